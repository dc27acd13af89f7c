package gatepass.client;

import java.time.Instant;
import java.util.Map;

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

  static SlurmToken read(String answer, String member) throws GatepassException.Protocol {
    var json = Json.read(answer);
    return new SlurmToken(
        json.answered(member),
        json.answered("username"),
        json.answered("cluster"),
        json.answeredTime("expires_at"),
        json.text("url").orElse(null));
  }
}
