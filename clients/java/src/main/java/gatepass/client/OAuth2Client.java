package gatepass.client;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.security.GeneralSecurityException;
import java.security.MessageDigest;
import java.security.NoSuchAlgorithmException;
import java.time.Duration;
import java.time.Instant;
import java.util.Arrays;
import java.util.Base64;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;

/**
 * OAuth 2: one approval, then certificates that can be renewed with no user. It authenticates by
 * {@code private_key_jwt}, with the gateway's registered key. Threads can share one client.
 */
public final class OAuth2Client {
  /** The scope for X.509 certificates. */
  public static final String GETCERT = "edu.uiuc.ncsa.myproxy.getcert";

  /** The scope for SSH certificates for the cluster {@code default}. */
  public static final String SSH = "ssh";

  /** The scope for renewal. */
  public static final String OFFLINE_ACCESS = "offline_access";

  private final Gateway gateway;

  /**
   * Makes a client, and sends nothing.
   *
   * @param url the issuer's, such as {@code https://portal.example.org/oauth2}
   * @param privateKey the content of the gateway's key file
   */
  public OAuth2Client(String url, String consumerKey, byte[] privateKey, Options options)
      throws GatepassException.Config {
    gateway = new Gateway(url, consumerKey, privateKey, options);
  }

  /** The scope for SSH certificates for one cluster. */
  public static String sshScope(String cluster) {
    return "ssh:" + cluster;
  }

  /** The scope for Slurm tokens for one cluster. */
  public static String slurmScope(String cluster) {
    return "slurm:" + cluster;
  }

  /** The redirect URI must be exactly one that staff have registered. */
  public PendingAuthorization requestAuthorization(String redirectUri, String... scopes) {
    return requestAuthorizationFor(redirectUri, Arrays.asList(scopes), List.of());
  }

  /** The same, and also for storage or APIs. Each of the resources is an audience. */
  public PendingAuthorization requestAuthorizationFor(
      String redirectUri, List<String> scopes, List<String> resources) {
    return requestAuthorizationAs(redirectUri, scopes, resources, null);
  }

  /**
   * The same, to act as a project's shared account. The user must be one of its members.
   *
   * @param project null for the user's own account
   */
  public PendingAuthorization requestAuthorizationAs(
      String redirectUri, List<String> scopes, List<String> resources, String project) {
    var state = Gateway.randomText();
    var nonce = Gateway.randomText();
    var codeVerifier = Gateway.randomText();
    var query =
        Map.of(
            "response_type", "code",
            "client_id", gateway.consumerKey,
            "redirect_uri", redirectUri,
            "scope", ("openid " + String.join(" ", scopes)).strip(),
            "state", state,
            "nonce", nonce,
            "code_challenge", base64Url(sha256(codeVerifier.getBytes(UTF_8))),
            "code_challenge_method", "S256");
    var url = gateway.url + "/authorize?" + Form.write(query);
    for (var audience : resources) {
      url += "&resource=" + Form.escape(audience);
    }
    var runAs = project == null || project.isBlank() ? null : project.strip();
    if (runAs != null) {
      url += "&run_as=" + Form.escape(runAs);
    }
    return new PendingAuthorization(url, state, nonce, codeVerifier, redirectUri, runAs);
  }

  /** The callback is the URL at which the browser came back, or just its query. */
  public Grant getGrant(PendingAuthorization pending, String callback) throws GatepassException {
    var address = Objects.toString(callback, "").split("#", 2)[0];
    var answer = Form.read(address.substring(address.indexOf('?') + 1));
    if (!pending.state().equals(answer.get("state")) || !gateway.url.equals(answer.get("iss"))) {
      throw new GatepassException.CallbackMismatch();
    }
    if (!answer.containsKey("code")) {
      var problem = answer.getOrDefault("error", "invalid_request");
      var advice = answer.getOrDefault("error_description", "The request was not approved.");
      throw new GatepassException.Refused(problem, advice, null, null);
    }
    var form =
        Map.of(
            "grant_type", "authorization_code",
            "code", answer.get("code"),
            "redirect_uri", pending.redirectUri(),
            "code_verifier", pending.codeVerifier());
    var grant = redeem(form, pending.nonce());
    requireAccount(grant, pending.runAs());
    return withDefaultSshKey(grant, () -> SshKey.generate(SshKey.Type.ED25519));
  }

  /**
   * Gets a certificate for the grant's key, and leaves the grant as it is. Any number of workers can
   * call this at once, and none has anything to store. The service chooses the lifetime.
   *
   * @param grant must be the latest copy, if anyone calls {@link #renew}
   * @param cluster may be null if the grant has SSH for only one
   */
  public SshCredential exchangeForSsh(Grant grant, String cluster) throws GatepassException {
    return exchangeForSsh(grant, cluster, null);
  }

  /** The same, with a lifetime or null. */
  public SshCredential exchangeForSsh(Grant grant, String cluster, Duration lifetime)
      throws GatepassException {
    var key = sshKey(grant);
    var scope = cluster == null ? "" : sshScope(cluster);
    var wanted = Map.of("scope", scope, "public_key", key.publicLine());
    try {
      var answer = Json.read(exchange(grant, lifetime, wanted));
      var certificate =
          SshPublicKey.find(key.publicLine()).checkedCertificate(answer.answered("access_token"));
      return new SshCredential(answer.answered("username"), certificate, key.pem());
    } catch (GatepassException.Refused refusal) {
      return getSshCertificateOn(forOlderSite(grant, refusal), cluster, lifetime);
    }
  }

  /** Gets a token for a cluster's Slurm, in the way of {@link #exchangeForSsh(Grant, String)}. */
  public SlurmToken exchangeForSlurm(Grant grant, String cluster) throws GatepassException {
    return exchangeForSlurm(grant, cluster, null);
  }

  /** The same, with a lifetime or null. */
  public SlurmToken exchangeForSlurm(Grant grant, String cluster, Duration lifetime)
      throws GatepassException {
    var wanted = Map.of("scope", cluster == null ? "slurm" : slurmScope(cluster));
    try {
      return SlurmToken.read(exchange(grant, lifetime, wanted), "access_token");
    } catch (GatepassException.Refused refusal) {
      return getSlurmToken(forOlderSite(grant, refusal), cluster, lifetime);
    }
  }

  /**
   * Gets a token for storage or an API, in the way of {@link #exchangeForSsh(Grant, String)}. It has
   * all that the grant has of the resource.
   *
   * @param resource an audience
   */
  public ResourceToken exchangeForToken(Grant grant, String resource) throws GatepassException {
    return exchangeForToken(grant, resource, List.of(), null);
  }

  /** The same, with only these scopes if there are any, and with a lifetime or null. */
  public ResourceToken exchangeForToken(
      Grant grant, String resource, List<String> scopes, Duration lifetime)
      throws GatepassException {
    var wanted = Map.of("resource", resource, "scope", String.join(" ", scopes));
    return ResourceToken.read(exchange(grant, lifetime, wanted));
  }

  /**
   * Gives a grant that is good for one more credential of each kind for each cluster, with the same
   * SSH key. Store it in place of the old one. The old one can be renewed again, after a lost reply
   * or by another worker, until a minute after a newer one is renewed. Later, that ends the grant.
   */
  public Grant renew(Grant grant) throws GatepassException {
    if (!grant.isRenewable()) {
      throw new GatepassException.Config("this grant is not renewable");
    }
    var form = Map.of("grant_type", "refresh_token", "refresh_token", grant.refreshToken());
    var renewed = redeem(form, null);
    return grant.sshKey() == null
        ? withDefaultSshKey(renewed, () -> sshKey(grant))
        : renewed.withSshPem(grant.sshKey());
  }

  /** Makes a key, and gets a certificate for it. The service chooses the lifetime. */
  public Credential getCertificate(Grant grant) throws GatepassException {
    return getCertificate(grant, null);
  }

  /** The same, with a lifetime or null. */
  public Credential getCertificate(Grant grant, Duration lifetime) throws GatepassException {
    return getCertificate(grant, lifetime, UserKey.generate());
  }

  /** The same, for a key that was made ahead of time. */
  public Credential getCertificate(Grant grant, Duration lifetime, UserKey key)
      throws GatepassException {
    var form =
        Map.of(
            "access_token", grant.accessToken(),
            "certreq", key.request(),
            "certlifetime", Gateway.seconds(lifetime));
    return Credential.checked(grant.username(), post("/getcert", form), key);
  }

  /** Lists the site's clusters, with their hosts' keys. It needs no grant. */
  public List<Cluster> clusters() throws GatepassException {
    return Cluster.readList(gateway.get("/clusters"));
  }

  /**
   * Gets a certificate for the grant's key, if the grant has SSH for one cluster: see {@link
   * Grant#withSshKey}. The service chooses the lifetime.
   */
  public SshCredential getSshCertificate(Grant grant) throws GatepassException {
    return getSshCertificate(grant, null);
  }

  /** The same, with a lifetime or null. */
  public SshCredential getSshCertificate(Grant grant, Duration lifetime) throws GatepassException {
    return getSshCertificateOn(grant, null, lifetime);
  }

  /** The same, for one of the grant's clusters. The service chooses the lifetime. */
  public SshCredential getSshCertificateOn(Grant grant, String cluster) throws GatepassException {
    return getSshCertificateOn(grant, cluster, null);
  }

  /** The same, with a lifetime or null. */
  public SshCredential getSshCertificateOn(Grant grant, String cluster, Duration lifetime)
      throws GatepassException {
    var key = sshKey(grant);
    var certificate = certifySshKeyOn(grant, cluster, key.publicLine(), lifetime);
    return new SshCredential(grant.loginName(), certificate, key.pem());
  }

  /**
   * Gives the certificate's line for a key that is kept elsewhere, such as in an agent. The service
   * chooses the lifetime.
   *
   * @param publicKey an OpenSSH line, as in a .pub file
   */
  public String certifySshKey(Grant grant, String publicKey) throws GatepassException {
    return certifySshKey(grant, publicKey, null);
  }

  /** The same, with a lifetime or null. */
  public String certifySshKey(Grant grant, String publicKey, Duration lifetime)
      throws GatepassException {
    return certifySshKeyOn(grant, null, publicKey, lifetime);
  }

  /** The same, for one of the grant's clusters. The service chooses the lifetime. */
  public String certifySshKeyOn(Grant grant, String cluster, String publicKey)
      throws GatepassException {
    return certifySshKeyOn(grant, cluster, publicKey, null);
  }

  /** The same, with a lifetime or null. */
  public String certifySshKeyOn(Grant grant, String cluster, String publicKey, Duration lifetime)
      throws GatepassException {
    var key = SshPublicKey.find(publicKey);
    var form =
        Map.of(
            "access_token", grant.accessToken(),
            "cluster", Objects.toString(cluster, ""),
            "public_key", key.line(),
            "lifetime", Gateway.seconds(lifetime));
    return key.checkedCertificate(post("/sshcert", form));
  }

  /**
   * Gets a token for a cluster's Slurm. The service chooses the lifetime.
   *
   * @param cluster may be null if the grant has Slurm for only one
   */
  public SlurmToken getSlurmToken(Grant grant, String cluster) throws GatepassException {
    return getSlurmToken(grant, cluster, null);
  }

  /** The same, with a lifetime or null. */
  public SlurmToken getSlurmToken(Grant grant, String cluster, Duration lifetime)
      throws GatepassException {
    var form =
        Map.of(
            "access_token", grant.accessToken(),
            "cluster", Objects.toString(cluster, ""),
            "lifetime", Gateway.seconds(lifetime));
    return SlurmToken.read(post("/slurmtoken", form), "token");
  }

  /** Ends the grant, and so revokes its SSH certificates. */
  public void revoke(Grant grant) throws GatepassException {
    post("/revoke", Map.of("token", longestLivedToken(grant)));
  }

  /** A site of an earlier release ignores {@code run_as}, and gives the user's own account. */
  private void requireAccount(Grant grant, String project) throws GatepassException.Protocol {
    if (Objects.toString(grant.runAs(), "").equalsIgnoreCase(Objects.toString(project, ""))) {
      return;
    }
    var mismatch =
        new GatepassException.Protocol("the grant is not for the account that was asked for");
    try {
      revoke(grant);
    } catch (GatepassException e) {
      mismatch.addSuppressed(e);
    }
    throw mismatch;
  }

  /** RFC 8693. */
  private String exchange(Grant grant, Duration lifetime, Map<String, String> wanted)
      throws GatepassException {
    var kind = grant.isRenewable() ? "refresh_token" : "access_token";
    var form = new HashMap<>(wanted);
    form.put("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange");
    form.put("subject_token", longestLivedToken(grant));
    form.put("subject_token_type", "urn:ietf:params:oauth:token-type:" + kind);
    form.put("lifetime", Gateway.seconds(lifetime));
    return post("/token", form);
  }

  /**
   * Gives a renewed copy if the site has no exchange, and throws any other refusal. The old refresh
   * token stays good, since the new one is never used.
   */
  private Grant forOlderSite(Grant grant, GatepassException.Refused refusal)
      throws GatepassException {
    if (!refusal.problem().equals("unsupported_grant_type")) {
      throw refusal;
    }
    return grant.isRenewable() ? renew(grant) : grant;
  }

  private SshKey sshKey(Grant grant) throws GatepassException.Config {
    if (grant.sshKey() != null) {
      return SshKey.read(grant.sshKey().getBytes(UTF_8));
    }
    // Every worker that loads a grant with no key must come to the same one, in any of the three
    // libraries.
    var text = "gatepass ssh key " + longestLivedToken(grant);
    try {
      return SshKey.ed25519(sha256(gateway.key.secretFor(text)));
    } catch (GeneralSecurityException e) {
      throw new GatepassException.Config("this JDK has no Ed25519");
    }
  }

  private interface SshKeySource {
    SshKey get() throws GatepassException.Config;
  }

  private static Grant withDefaultSshKey(Grant grant, SshKeySource source) {
    var hasSsh = grant.scope().stream().anyMatch(name -> name.split(":", 2)[0].equals(SSH));
    try {
      return hasSsh ? grant.withSshKey(source.get()) : grant;
    } catch (GatepassException.Config noEd25519) {
      // A JDK in FIPS mode may lack Ed25519. Its caller needs the grant, to give it another key.
      return grant;
    }
  }

  private static String longestLivedToken(Grant grant) {
    return grant.isRenewable() ? grant.refreshToken() : grant.accessToken();
  }

  private Grant redeem(Map<String, String> form, String nonce) throws GatepassException {
    var tokens = Json.read(post("/token", form));
    // OpenID Connect Core section 3.1.3.7: straight from the token endpoint, TLS vouches for it.
    var claims = claims(tokens.answered("id_token"));
    var ours =
        claims.answered("iss").equals(gateway.url)
            && claims.answered("aud").equals(gateway.consumerKey)
            && (nonce == null || claims.answered("nonce").equals(nonce));
    var end = claims.get("exp", Number.class).orElse(0).doubleValue();
    if (!ours || end <= Instant.now().getEpochSecond()) {
      throw new GatepassException.Protocol("the ID token has expired, or is not for this request");
    }
    return new Grant(
        claims.text("preferred_username").orElse(claims.answered("sub")),
        List.of(tokens.answered("scope").split(" ")),
        tokens.answered("access_token"),
        tokens.text("refresh_token").orElse(null),
        null,
        tokens.text("run_as").orElse(null));
  }

  private String post(String route, Map<String, String> own) throws GatepassException {
    var claims =
        Map.of(
            "iss", gateway.consumerKey,
            "sub", gateway.consumerKey,
            "aud", gateway.url,
            "jti", Gateway.randomText(),
            "exp", Instant.now().getEpochSecond() + 300);
    var signed = jwtPart(Map.of("alg", gateway.key.jwtAlgorithm)) + "." + jwtPart(claims);
    var signature = base64Url(gateway.key.signJwt(signed));
    var form = new HashMap<>(own);
    form.put("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer");
    form.put("client_assertion", signed + "." + signature);
    return gateway.post(route, form);
  }

  private static Json claims(String jwt) throws GatepassException.Protocol {
    try {
      return Json.read(new String(Base64.getUrlDecoder().decode(jwt.split("\\.")[1]), UTF_8));
    } catch (IllegalArgumentException | IndexOutOfBoundsException e) {
      throw new GatepassException.Protocol("the ID token is not a JWT");
    }
  }

  private static String jwtPart(Map<String, ?> members) {
    return base64Url(Json.write(members).getBytes(UTF_8));
  }

  private static String base64Url(byte[] bytes) {
    return Base64.getUrlEncoder().withoutPadding().encodeToString(bytes);
  }

  private static byte[] sha256(byte[] bytes) {
    try {
      return MessageDigest.getInstance("SHA-256").digest(bytes);
    } catch (NoSuchAlgorithmException e) {
      throw new IllegalStateException("every JDK has SHA-256", e);
    }
  }
}
