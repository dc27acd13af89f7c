package gatepass.client;

import static java.nio.charset.StandardCharsets.UTF_8;
import static java.util.stream.Collectors.joining;

import java.io.IOException;
import java.nio.file.Path;
import java.security.cert.CertificateEncodingException;
import java.security.cert.X509Certificate;
import java.security.interfaces.RSAPublicKey;
import java.util.List;

/**
 * A user's certificate with its key.
 *
 * @param chain leaf first
 */
public record Credential(String username, List<X509Certificate> chain, UserKey key) {
  public Credential {
    chain = List.copyOf(chain);
  }

  static Credential checked(String username, String chainPem, UserKey key)
      throws GatepassException {
    var chain = Pem.certificates(chainPem.getBytes(UTF_8));
    if (chain.isEmpty()) {
      throw new GatepassException.Protocol("the answer holds no certificate");
    }
    var ours = key.privateKey();
    if (!(chain.get(0).getPublicKey() instanceof RSAPublicKey certified
        && certified.getModulus().equals(ours.getModulus())
        && certified.getPublicExponent().equals(ours.getPublicExponent()))) {
      throw new GatepassException.KeyMismatch();
    }
    return new Credential(username, chain, key);
  }

  public String chainPem() {
    return chain.stream().map(Credential::pem).collect(joining());
  }

  /** Writes a file for {@code X509_USER_PROXY}: the certificate, its key, then the rest. */
  public void write(Path path) throws IOException {
    var rest = chain.stream().skip(1).map(Credential::pem).collect(joining());
    PrivateFile.write(path, pem(chain.get(0)) + key.pem() + rest);
  }

  @Override
  public String toString() {
    var subject = chain.get(0).getSubjectX500Principal();
    return "Credential[username=" + username + ", subject=" + subject + ", ...]";
  }

  private static String pem(X509Certificate certificate) {
    try {
      return Pem.write("CERTIFICATE", certificate.getEncoded());
    } catch (CertificateEncodingException e) {
      throw new IllegalStateException("a parsed certificate keeps its encoding", e);
    }
  }
}
