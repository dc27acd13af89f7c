package gatepass.client;

import java.io.Serializable;
import java.util.HashMap;
import java.util.List;

/**
 * What the user approved. Store it as a secret.
 *
 * @param scope what was granted, which may be less than was asked
 * @param refreshToken null unless the grant is renewable
 */
public record Grant(String username, List<String> scope, String accessToken, String refreshToken)
    implements Serializable {
  public Grant {
    scope = List.copyOf(scope);
  }

  /** Resumes from {@link #toJson}, in any process. */
  public static Grant fromJson(String text) throws GatepassException.Config {
    var json = Json.read(text);
    return new Grant(
        json.stored("username"),
        json.storedList("scope"),
        json.stored("access_token"),
        json.text("refresh_token").orElse(null));
  }

  public String toJson() {
    var members = new HashMap<String, Object>();
    members.put("username", username);
    members.put("scope", scope);
    members.put("access_token", accessToken);
    members.put("refresh_token", refreshToken);
    return Json.write(members);
  }

  public boolean isRenewable() {
    return refreshToken != null;
  }

  @Override
  public String toString() {
    return "Grant[username=" + username + ", scope=" + scope + ", ...]";
  }
}
