package gatepass.client;

import java.io.Serializable;
import java.util.Map;

/**
 * The state between the two calls. It holds a private key, so store it as a secret.
 *
 * @param url where to send the user's browser
 */
public record PendingRequest(String url, String token, UserKey key) implements Serializable {
  /** Resumes from {@link #toJson}, in any process. */
  public static PendingRequest fromJson(String text) throws GatepassException.Config {
    var json = Json.read(text);
    var key = json.object("key");
    return new PendingRequest(
        json.stored("url"),
        json.stored("token"),
        new UserKey(key.stored("pem"), key.stored("request")));
  }

  public String toJson() {
    var keyMembers = Map.of("pem", key.pem(), "request", key.request());
    return Json.write(Map.of("url", url, "token", token, "key", keyMembers));
  }

  @Override
  public String toString() {
    return "PendingRequest[...]";
  }
}
