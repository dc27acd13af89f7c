package gatepass.client;

import java.io.Serializable;
import java.util.HashMap;
import java.util.List;

/**
 * What the user approved. Store it as a secret.
 *
 * @param username the person who approved it
 * @param scope what was granted, which may be less than was asked
 * @param refreshToken null unless the grant is renewable
 * @param sshKey the private key of all its SSH certificates, in OpenSSH's format, or null
 * @param runAs the project's account that its credentials are for, or null for the person's own
 */
public record Grant(
    String username,
    List<String> scope,
    String accessToken,
    String refreshToken,
    String sshKey,
    String runAs)
    implements Serializable {
  public Grant {
    scope = List.copyOf(scope);
  }

  /** A grant for the person's own account. */
  public Grant(
      String username, List<String> scope, String accessToken, String refreshToken, String sshKey) {
    this(username, scope, accessToken, refreshToken, sshKey, null);
  }

  /** The same, with no SSH key yet. */
  public Grant(String username, List<String> scope, String accessToken, String refreshToken) {
    this(username, scope, accessToken, refreshToken, null);
  }

  /** Resumes from {@link #toJson}, in any process. */
  public static Grant fromJson(String text) throws GatepassException.Config {
    var json = Json.read(text);
    return new Grant(
        json.stored("username"),
        json.storedList("scope"),
        json.stored("access_token"),
        json.text("refresh_token").orElse(null),
        json.text("ssh_key").orElse(null),
        json.text("run_as").orElse(null));
  }

  public String toJson() {
    var members = new HashMap<String, Object>();
    members.put("username", username);
    members.put("scope", scope);
    members.put("access_token", accessToken);
    members.put("refresh_token", refreshToken);
    members.put("ssh_key", sshKey);
    if (runAs != null) {
      members.put("run_as", runAs);
    }
    return Json.write(members);
  }

  /** The account on the cluster: the project's, or else the person's own. */
  public String loginName() {
    return runAs == null ? username : runAs;
  }

  public boolean isRenewable() {
    return refreshToken != null;
  }

  /** Gives a grant whose SSH certificates are for this key. Store it in place of this one. */
  public Grant withSshKey(SshKey key) {
    return withSshPem(key.pem());
  }

  Grant withSshPem(String pem) {
    return new Grant(username, scope, accessToken, refreshToken, pem, runAs);
  }

  @Override
  public String toString() {
    var project = runAs == null ? "" : ", runAs=" + runAs;
    return "Grant[username=" + username + project + ", scope=" + scope + ", ...]";
  }
}
