import static gatepass.client.OAuth2Client.GETCERT;
import static gatepass.client.OAuth2Client.OFFLINE_ACCESS;
import static gatepass.client.OAuth2Client.SSH;
import static java.nio.charset.StandardCharsets.UTF_8;
import static java.util.stream.Collectors.joining;

import gatepass.client.Client;
import gatepass.client.Cluster;
import gatepass.client.GatepassException;
import gatepass.client.Grant;
import gatepass.client.OAuth2Client;
import gatepass.client.Options;
import gatepass.client.PendingAuthorization;
import gatepass.client.PendingRequest;
import gatepass.client.SignatureMethod;
import gatepass.client.SlurmToken;
import gatepass.client.SshKey;
import java.io.IOException;
import java.net.URLDecoder;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardCopyOption;
import java.time.Duration;
import java.util.List;
import java.util.Locale;
import java.util.Optional;
import java.util.regex.Pattern;

/**
 * A gateway on the command line. Each step is a process of its own, and a file holds the state.
 *
 * <pre>
 * export GATEPASS_URL=https://localhost:8443/oauth GATEPASS_CA_FILE=gatepass-dev/ca.pem
 * export GATEPASS_CONSUMER_KEY=gatepass-... GATEPASS_KEY_FILE=private.pem
 * export CLASSPATH=gatepass-client-0.1.0.jar
 * java Gateway.java request STATE CALLBACK       # prints the URL for the browser
 * java Gateway.java collect STATE RETURNED_URL OUT
 * </pre>
 *
 * <p>With the /oauth2 URL, the steps are authorize, finish, renew, certify and revoke. Each logs
 * the library's objects, which show no secret. For clusters, give authorize its scopes in
 * GATEPASS_SCOPES, and use these:
 *
 * <pre>
 * java Gateway.java clusters STATE               # prints the list as JSON
 * java Gateway.java grant STATE RETURNED_URL     # prints the scope that was granted
 * java Gateway.java ssh STATE CLUSTER OUT        # writes a key and its certificate
 * java Gateway.java slurm STATE CLUSTER          # prints slurmrestd's URL and headers
 * </pre>
 *
 * <p>For storage or an API, give authorize its audience in GATEPASS_RESOURCES too:
 *
 * <pre>
 * java Gateway.java token STATE AUDIENCE SCOPES  # prints a token. SCOPES may be ""
 * </pre>
 *
 * <p>To act as a project's shared account, give authorize its name in GATEPASS_RUN_AS. It gets no
 * X.509 certificate, so use the steps for clusters.
 */
public final class Gateway {
  private static final String USAGE = "expected one of the steps at the top of Gateway.java";

  private final String url = required("GATEPASS_URL");
  private final String id = required("GATEPASS_CONSUMER_KEY");
  private final byte[] key = Files.readAllBytes(Path.of(required("GATEPASS_KEY_FILE")));
  private final Duration lifetime = duration("GATEPASS_LIFETIME").orElse(null);
  private final Options options =
      new Options(
          setting("GATEPASS_CA_FILE").map(Path::of).orElse(null),
          duration("GATEPASS_TIMEOUT").orElse(Options.DEFAULT.timeout()),
          setting("GATEPASS_SIGNATURE")
              .map(name -> SignatureMethod.valueOf(name.replace('-', '_')))
              .orElse(Options.DEFAULT.signatureMethod()));
  private final Optional<SshKey> sshKey = chosenSshKey();

  private Gateway() throws GatepassException, IOException {}

  public static void main(String[] arguments) {
    try {
      new Gateway().run(arguments);
      return;
    } catch (GatepassException.Refused e) {
      System.err.printf("Error: Refused: %s %s %s%n", e.getMessage(), e.status(), e.retryAfter());
    } catch (GatepassException | IOException | IllegalArgumentException e) {
      System.err.printf("Error: %s: %s%n", e.getClass().getSimpleName(), e.getMessage());
    }
    System.exit(1);
  }

  private void run(String[] words) throws GatepassException, IOException {
    if (words.length < 2) {
      throw new IllegalArgumentException(USAGE);
    }
    var state = Path.of(words[1]);
    switch (words[0] + "/" + (words.length - 1)) {
      case "request/2" -> {
        var pending = new Client(url, id, key, options).requestCertificate(words[2], lifetime);
        save(state, pending.toJson());
        System.err.println(pending);
        System.out.println(pending.url());
      }
      case "collect/3" -> {
        var pending = PendingRequest.fromJson(Files.readString(state));
        var token = parameter(words[2], "oauth_token");
        var verifier = parameter(words[2], "oauth_verifier");
        var credential = new Client(url, id, key, options).getCertificate(pending, token, verifier);
        credential.write(Path.of(words[3]));
        System.err.println(credential);
        System.out.println(credential.username());
      }
      case "authorize/2" -> {
        var client = new OAuth2Client(url, id, key, options);
        var usual = String.join(" ", GETCERT, SSH, OFFLINE_ACCESS);
        var scopes = names(setting("GATEPASS_SCOPES").orElse(usual));
        var resources = names(setting("GATEPASS_RESOURCES").orElse(""));
        var project = setting("GATEPASS_RUN_AS").orElse(null);
        var pending = client.requestAuthorizationAs(words[2], scopes, resources, project);
        save(state, pending.toJson());
        System.err.println(pending);
        System.out.println(pending.url());
      }
      case "finish/3" -> {
        var client = new OAuth2Client(url, id, key, options);
        var pending = PendingAuthorization.fromJson(Files.readString(state));
        fetch(client, client.getGrant(pending, words[2]), state, words[3]);
      }
      case "renew/2" -> {
        var client = new OAuth2Client(url, id, key, options);
        fetch(client, client.renew(load(state)), state, words[2]);
      }
      case "certify/2" -> {
        var client = new OAuth2Client(url, id, key, options);
        var grant = renewed(client, state);
        var publicKey = new String(Files.readAllBytes(Path.of(words[2])), UTF_8);
        System.out.println(client.certifySshKey(grant, publicKey, lifetime));
      }
      case "revoke/1" -> new OAuth2Client(url, id, key, options).revoke(load(state));
      default -> onClusters(new OAuth2Client(url, id, key, options), state, words);
    }
  }

  private void onClusters(OAuth2Client client, Path state, String[] words)
      throws GatepassException, IOException {
    switch (words[0] + "/" + (words.length - 1)) {
      case "clusters/1" ->
          System.out.println(
              client.clusters().stream().map(Cluster::toJson).collect(joining(",", "[", "]")));
      case "grant/2" -> {
        var pending = PendingAuthorization.fromJson(Files.readString(state));
        var grant = client.getGrant(pending, words[2]);
        save(state, grant.toJson());
        System.out.println(String.join(" ", grant.scope()));
      }
      case "ssh/3" ->
          client.exchangeForSsh(load(state), words[2], lifetime).write(Path.of(words[3]));
      case "slurm/2" -> {
        var token = client.exchangeForSlurm(load(state), words[2], lifetime);
        System.err.println(token);
        System.out.println(json(token));
      }
      case "token/3" -> {
        var token = client.exchangeForToken(load(state), words[2], names(words[3]), lifetime);
        System.err.println(token);
        System.out.println(token.token());
      }
      default -> throw new IllegalArgumentException(USAGE);
    }
  }

  private static Grant load(Path state) throws GatepassException, IOException {
    return Grant.fromJson(Files.readString(state));
  }

  private static List<String> names(String text) {
    return text.isBlank() ? List.of() : List.of(text.strip().split(" +"));
  }

  private static Grant renewed(OAuth2Client client, Path state)
      throws GatepassException, IOException {
    var grant = client.renew(load(state));
    save(state, grant.toJson());
    return grant;
  }

  /** URLs, account names and tokens hold nothing that JSON must escape. */
  private static String json(SlurmToken token) {
    var headers =
        token.headers().entrySet().stream()
            .map(header -> "\"%s\":\"%s\"".formatted(header.getKey(), header.getValue()))
            .collect(joining(","));
    var url = token.url() == null ? "null" : "\"" + token.url() + "\"";
    return "{\"url\":%s,\"headers\":{%s},\"expires_at\":%s}"
        .formatted(url, headers, token.expiresAt().getEpochSecond());
  }

  private static Optional<SshKey> chosenSshKey() throws GatepassException, IOException {
    var file = setting("GATEPASS_SSH_KEY_FILE");
    if (file.isPresent()) {
      return Optional.of(SshKey.read(Files.readAllBytes(Path.of(file.get()))));
    }
    var type = setting("GATEPASS_SSH_KEY_TYPE").map(name -> name.toUpperCase(Locale.ROOT));
    if (type.isPresent()) {
      return Optional.of(SshKey.generate(SshKey.Type.valueOf(type.get())));
    }
    return Optional.empty();
  }

  private void fetch(OAuth2Client client, Grant granted, Path state, String out)
      throws GatepassException, IOException {
    sshKey.ifPresent(System.err::println);
    var grant = sshKey.map(granted::withSshKey).orElse(granted);
    // This comes first, so that the grant and its SSH key are kept even if what follows fails.
    save(state, grant.toJson());
    var credential = client.getCertificate(grant, lifetime);
    credential.write(Path.of(out));
    var ssh = client.getSshCertificate(grant, lifetime);
    ssh.write(Path.of(out + ".ssh"));
    System.err.printf("%s%n%s%n%s%n", grant, credential, ssh);
    System.out.println(grant.username());
  }

  private static void save(Path path, String json) throws IOException {
    // A temporary file has mode 0600.
    var draft = Files.createTempFile(path.toAbsolutePath().getParent(), null, null);
    Files.move(Files.writeString(draft, json), path, StandardCopyOption.ATOMIC_MOVE);
  }

  private static String parameter(String url, String name) {
    var match = Pattern.compile("[?&]" + name + "=([^&#]*)").matcher(url);
    return match.find() ? URLDecoder.decode(match.group(1), UTF_8) : null;
  }

  private static Optional<String> setting(String name) {
    return Optional.ofNullable(System.getenv(name));
  }

  private static String required(String name) {
    return setting(name).orElseThrow(() -> new IllegalArgumentException("set " + name));
  }

  private static Optional<Duration> duration(String name) {
    return setting(name).map(Long::parseLong).map(Duration::ofSeconds);
  }
}
