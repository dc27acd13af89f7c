package gatepass.client;

import java.io.Serializable;
import java.util.Map;

/**
 * The state while the user is away. Store it as a secret.
 *
 * @param url where to send the user's browser
 */
public record PendingAuthorization(
    String url, String state, String nonce, String codeVerifier, String redirectUri)
    implements Serializable {
  /** Resumes from {@link #toJson}, in any process. */
  public static PendingAuthorization fromJson(String text) throws GatepassException.Config {
    var json = Json.read(text);
    return new PendingAuthorization(
        json.stored("url"),
        json.stored("state"),
        json.stored("nonce"),
        json.stored("code_verifier"),
        json.stored("redirect_uri"));
  }

  public String toJson() {
    return Json.write(
        Map.of(
            "url", url,
            "state", state,
            "nonce", nonce,
            "code_verifier", codeVerifier,
            "redirect_uri", redirectUri));
  }

  @Override
  public String toString() {
    return "PendingAuthorization[...]";
  }
}
