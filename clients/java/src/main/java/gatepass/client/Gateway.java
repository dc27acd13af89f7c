package gatepass.client;

import static java.nio.charset.StandardCharsets.UTF_8;

import gatepass.client.GatepassException.Config;
import gatepass.client.GatepassException.Refused;
import gatepass.client.GatepassException.Transport;
import java.io.IOException;
import java.net.URI;
import java.net.URISyntaxException;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.net.http.HttpTimeoutException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.GeneralSecurityException;
import java.security.KeyStore;
import java.security.SecureRandom;
import java.time.Duration;
import java.util.HexFormat;
import java.util.Locale;
import java.util.Map;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;

/** What both protocols need: the gateway's identity, and an HTTPS client. */
final class Gateway {
  private static final SecureRandom RANDOM = new SecureRandom();
  private static final String BAD_URL = "the service's URL must be https, with no query";

  final String url;
  final String consumerKey;
  final GatewayKey key;
  private final Duration timeout;
  private final HttpClient http;

  Gateway(String url, String consumerKey, byte[] privateKey, Options options) throws Config {
    this.url = serviceUrl(url);
    this.consumerKey = consumerKey.strip();
    key = GatewayKey.read(privateKey);
    timeout = options.timeout();
    var builder = HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1);
    if (options.caFile() != null) {
      builder.sslContext(trusting(options.caFile()));
    }
    http = builder.followRedirects(HttpClient.Redirect.NEVER).build();
  }

  String get(String route) throws GatepassException {
    return send(HttpRequest.newBuilder(URI.create(url + route)));
  }

  String get(String route, Map<String, String> query) throws GatepassException {
    return send(HttpRequest.newBuilder(URI.create(url + route + "?" + Form.write(query))));
  }

  String post(String route, Map<String, String> form) throws GatepassException {
    return send(
        HttpRequest.newBuilder(URI.create(url + route))
            .header("Content-Type", "application/x-www-form-urlencoded")
            .POST(HttpRequest.BodyPublishers.ofString(Form.write(form))));
  }

  static String randomText() {
    var bytes = new byte[32];
    RANDOM.nextBytes(bytes);
    return HexFormat.of().formatHex(bytes);
  }

  /** 0 asks for the service's default, so less than a second must not round down to it. */
  static String seconds(Duration lifetime) {
    return Long.toString(lifetime == null ? 0 : Math.max(1, lifetime.toSeconds()));
  }

  /** Gives the body of a 200, and turns anything else into an exception. */
  private String send(HttpRequest.Builder request) throws GatepassException {
    // The request's own time-out would stop counting once the headers have come.
    var exchange = http.sendAsync(request.build(), HttpResponse.BodyHandlers.ofString(UTF_8));
    try {
      var response = exchange.get(TimeUnit.NANOSECONDS.convert(timeout), TimeUnit.NANOSECONDS);
      if (response.statusCode() != 200) {
        throw refusal(response);
      }
      return response.body();
    } catch (ExecutionException e) {
      throw new Transport(e.getCause());
    } catch (TimeoutException e) {
      throw new Transport(new HttpTimeoutException("timed out"));
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
      throw new Transport(e);
    } finally {
      exchange.cancel(true);
    }
  }

  private static Refused refusal(HttpResponse<String> response) {
    var form = Form.read(response.body());
    var json = Json.read(response.body());
    var problem = form.getOrDefault("oauth_problem", "http_" + response.statusCode());
    var advice = form.getOrDefault("oauth_problem_advice", "It gave no reason. Check the URL.");
    var wait = response.headers().firstValue("Retry-After").filter(s -> s.matches("\\d{1,9}"));
    return new Refused(
        json.text("error").orElse(problem),
        json.text("error_description").orElse(advice),
        response.statusCode(),
        wait.map(Long::parseLong).map(Duration::ofSeconds).orElse(null));
  }

  /** As it is signed: a lower-case host, no default port and no final slash. */
  private static String serviceUrl(String text) throws Config {
    try {
      var url = new URI(text.strip());
      if (!"https".equalsIgnoreCase(url.getScheme())
          || url.getHost() == null
          || url.getPort() > 65535
          || url.getRawQuery() != null
          || url.getRawFragment() != null) {
        throw new Config(BAD_URL);
      }
      var port = url.getPort() == -1 || url.getPort() == 443 ? "" : ":" + url.getPort();
      var path = url.getRawPath().replaceFirst("/+$", "");
      return "https://" + url.getHost().toLowerCase(Locale.ROOT) + port + path;
    } catch (URISyntaxException e) {
      throw new Config(BAD_URL);
    }
  }

  private static SSLContext trusting(Path caFile) throws Config {
    try {
      var roots = KeyStore.getInstance(KeyStore.getDefaultType());
      roots.load(null, null);
      for (var root : Pem.certificates(Files.readAllBytes(caFile))) {
        roots.setCertificateEntry("root-" + roots.size(), root);
      }
      if (roots.size() == 0) {
        throw new Config("cannot use " + caFile + ": it holds no PEM certificate");
      }
      var trust = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
      trust.init(roots);
      var context = SSLContext.getInstance("TLS");
      context.init(null, trust.getTrustManagers(), null);
      return context;
    } catch (IOException | GeneralSecurityException e) {
      throw new Config("cannot use " + caFile + ": " + e);
    }
  }
}
