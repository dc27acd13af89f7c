package gatepass.client;

import static java.nio.charset.StandardCharsets.ISO_8859_1;

import java.io.ByteArrayInputStream;
import java.security.cert.CertificateException;
import java.security.cert.CertificateFactory;
import java.security.cert.X509Certificate;
import java.util.ArrayList;
import java.util.Base64;
import java.util.List;
import java.util.regex.Pattern;

/** RFC 7468. */
final class Pem {
  private Pem() {}

  static String write(String label, byte[] content) {
    var body = Base64.getMimeEncoder(64, new byte[] {'\n'}).encodeToString(content);
    return "-----BEGIN " + label + "-----\n" + body + "\n-----END " + label + "-----\n";
  }

  /**
   * The content of each block whose label matches, or none if one is damaged. PEM is ASCII, so
   * dropping the NULs also reads UTF-16.
   */
  static List<byte[]> read(String label, byte[] file) {
    var block = Pattern.compile("-----BEGIN " + label + "-----([^-]+)-----END");
    var found = block.matcher(new String(file, ISO_8859_1).replace("\0", "")).results();
    try {
      return found.map(match -> Base64.getMimeDecoder().decode(match.group(1))).toList();
    } catch (IllegalArgumentException damaged) {
      return List.of();
    }
  }

  /** In the file's order, or none if one is damaged. */
  static List<X509Certificate> certificates(byte[] file) {
    var certificates = new ArrayList<X509Certificate>();
    try {
      var factory = CertificateFactory.getInstance("X.509");
      for (var der : read("CERTIFICATE", file)) {
        var certificate = factory.generateCertificate(new ByteArrayInputStream(der));
        certificates.add((X509Certificate) certificate);
      }
    } catch (CertificateException damaged) {
      return List.of();
    }
    return certificates;
  }
}
