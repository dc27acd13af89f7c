package gatepass.client;

import java.math.BigDecimal;
import java.time.DateTimeException;
import java.time.Instant;
import java.util.Map;
import java.util.NoSuchElementException;

/**
 * A token for one cluster's Slurm. It can run any job as its user, and cannot be revoked.
 *
 * @param token as Slurm's commands read it from SLURM_JWT
 * @param url of slurmrestd, or null if the site has not named it
 */
public record SlurmToken(
    String token, String username, String cluster, Instant expiresAt, String url) {
  /** For each request to slurmrestd. */
  public Map<String, String> headers() {
    return Map.of("X-SLURM-USER-NAME", username, "X-SLURM-USER-TOKEN", token);
  }

  @Override
  public String toString() {
    return "SlurmToken[username=%s, cluster=%s, expiresAt=%s, ...]"
        .formatted(username, cluster, expiresAt);
  }

  static SlurmToken read(String answer) throws GatepassException.Protocol {
    var json = Json.read(answer);
    return new SlurmToken(
        json.answered("token"),
        json.answered("username"),
        json.answered("cluster"),
        expiry(json),
        json.text("url").orElse(null));
  }

  private static Instant expiry(Json json) throws GatepassException.Protocol {
    try {
      var seconds = json.get("expires_at", BigDecimal.class).orElseThrow();
      return Instant.ofEpochSecond(seconds.longValueExact());
    } catch (NoSuchElementException | ArithmeticException | DateTimeException e) {
      throw new GatepassException.Protocol("the answer holds no expires_at");
    }
  }
}
