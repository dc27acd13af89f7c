package gatepass.client;

import java.time.Duration;
import java.time.Instant;
import java.util.Base64;
import java.util.HashMap;
import java.util.Map;
import java.util.Objects;

/** The paper's two calls, over OAuth 1.0a. Threads can share one client. */
public final class Client {
  private static final String USERNAME = "username=";

  private final Gateway gateway;
  private final SignatureMethod method;

  /**
   * Makes a client, and sends nothing.
   *
   * @param url the service's, such as {@code https://portal.example.org/oauth}
   * @param privateKey the content of the gateway's key file
   */
  public Client(String url, String consumerKey, byte[] privateKey, Options options)
      throws GatepassException.Config {
    gateway = new Gateway(url, consumerKey, privateKey, options);
    method = options.signatureMethod();
  }

  /** Makes a key and asks for its certificate. The service chooses the lifetime. */
  public PendingRequest requestCertificate(String callback) throws GatepassException {
    return requestCertificate(callback, null);
  }

  /** The same, with a lifetime or null. */
  public PendingRequest requestCertificate(String callback, Duration lifetime)
      throws GatepassException {
    return requestCertificate(callback, lifetime, UserKey.generate());
  }

  /** The same, for a key that was made ahead of time. */
  public PendingRequest requestCertificate(String callback, Duration lifetime, UserKey key)
      throws GatepassException {
    var asked =
        Map.of(
            "oauth_callback", callback,
            "certreq", key.request(),
            "certlifetime", Gateway.seconds(lifetime));
    var token = tokenIn(call("/initiate", asked));
    var url = gateway.url + "/authorize?oauth_token=" + Form.escape(token);
    return new PendingRequest(url, token, key);
  }

  /**
   * Collects the certificate, given the callback's {@code oauth_token} and {@code oauth_verifier}.
   * One that the callback lacked may be null.
   */
  public Credential getCertificate(PendingRequest pending, String token, String verifier)
      throws GatepassException {
    if (!pending.token().equals(token)) {
      throw new GatepassException.CallbackMismatch();
    }
    var proof = Map.of("oauth_token", token, "oauth_verifier", Objects.toString(verifier, ""));
    var accessToken = tokenIn(call("/token", proof));
    var parts = call("/getcert", Map.of("oauth_token", accessToken)).split("\n", 2);
    if (parts.length < 2 || !parts[0].startsWith(USERNAME)) {
      throw new GatepassException.Protocol("the answer names no user");
    }
    var username = parts[0].substring(USERNAME.length()).stripTrailing();
    return Credential.checked(username, parts[1], pending.key());
  }

  /** A GET with everything in the query, which OA4MP takes too. */
  private String call(String route, Map<String, String> own) throws GatepassException {
    var query = new HashMap<>(own);
    query.put("oauth_consumer_key", gateway.consumerKey);
    query.put("oauth_signature_method", method.toString());
    query.put("oauth_timestamp", Long.toString(Instant.now().getEpochSecond()));
    query.put("oauth_nonce", Gateway.randomText());
    query.put("oauth_version", "1.0");
    var base = "GET&" + Form.escape(gateway.url + route) + "&" + Form.escape(Form.write(query));
    var signature = gateway.key.sign(method, base);
    query.put("oauth_signature", Base64.getEncoder().encodeToString(signature));
    return gateway.get(route, query);
  }

  private static String tokenIn(String answer) throws GatepassException.Protocol {
    var token = Form.read(answer).get("oauth_token");
    if (token == null) {
      throw new GatepassException.Protocol("the answer holds no oauth_token");
    }
    return token;
  }
}
