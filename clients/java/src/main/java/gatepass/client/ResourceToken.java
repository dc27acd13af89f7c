package gatepass.client;

import java.time.Instant;
import java.util.List;
import java.util.Map;

/** A JWT for storage or an API. It cannot be revoked. */
public record ResourceToken(String token, String username, List<String> scope, Instant expiresAt) {
  public ResourceToken {
    scope = List.copyOf(scope);
  }

  /** For each request to the resource. */
  public Map<String, String> headers() {
    return Map.of("Authorization", "Bearer " + token);
  }

  @Override
  public String toString() {
    return "ResourceToken[username=%s, scope=%s, expiresAt=%s, ...]"
        .formatted(username, scope, expiresAt);
  }

  static ResourceToken read(String answer) throws GatepassException.Protocol {
    var json = Json.read(answer);
    return new ResourceToken(
        json.answered("access_token"),
        json.answered("username"),
        List.of(json.answered("scope").split(" ")),
        json.answeredTime("expires_at"));
  }
}
