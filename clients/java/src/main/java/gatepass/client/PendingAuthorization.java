package gatepass.client;

import java.io.Serializable;
import java.util.HashMap;

/**
 * The state while the user is away. Store it as a secret.
 *
 * @param url where to send the user's browser
 * @param runAs the project that was asked for, or null
 */
public record PendingAuthorization(
    String url, String state, String nonce, String codeVerifier, String redirectUri, String runAs)
    implements Serializable {
  /** A request for the user's own account. */
  public PendingAuthorization(
      String url, String state, String nonce, String codeVerifier, String redirectUri) {
    this(url, state, nonce, codeVerifier, redirectUri, null);
  }

  /** Resumes from {@link #toJson}, in any process. */
  public static PendingAuthorization fromJson(String text) throws GatepassException.Config {
    var json = Json.read(text);
    return new PendingAuthorization(
        json.stored("url"),
        json.stored("state"),
        json.stored("nonce"),
        json.stored("code_verifier"),
        json.stored("redirect_uri"),
        json.text("run_as").orElse(null));
  }

  public String toJson() {
    var members = new HashMap<String, Object>();
    members.put("url", url);
    members.put("state", state);
    members.put("nonce", nonce);
    members.put("code_verifier", codeVerifier);
    members.put("redirect_uri", redirectUri);
    if (runAs != null) {
      members.put("run_as", runAs);
    }
    return Json.write(members);
  }

  @Override
  public String toString() {
    return "PendingAuthorization[...]";
  }
}
