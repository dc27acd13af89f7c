package gatepass.client;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.Serializable;
import java.security.GeneralSecurityException;
import java.security.KeyPairGenerator;
import java.security.interfaces.RSAPrivateCrtKey;
import java.util.Base64;

/**
 * The private key of a user's certificate, which never leaves the gateway, and its request.
 *
 * @param pem PKCS#1, since older grid software reads nothing else
 * @param request base64 of the DER
 */
public record UserKey(String pem, String request) implements Serializable {
  /** Makes a 2048-bit RSA key. */
  public static UserKey generate() {
    try {
      var generator = KeyPairGenerator.getInstance("RSA");
      generator.initialize(2048);
      var pair = generator.generateKeyPair();
      return new UserKey(
          Pem.write("RSA PRIVATE KEY", Rsa.pkcs1((RSAPrivateCrtKey) pair.getPrivate())),
          Base64.getEncoder().encodeToString(Rsa.request(pair)));
    } catch (GeneralSecurityException e) {
      throw new IllegalStateException("every JDK has RSA", e);
    }
  }

  /** The key, for a {@link java.security.KeyStore} or a grid library. */
  public RSAPrivateCrtKey privateKey() throws GatepassException.Config {
    return Rsa.read(pem.getBytes(UTF_8))
        .orElseThrow(() -> new GatepassException.Config("the stored key is damaged"));
  }

  @Override
  public String toString() {
    return "UserKey[...]";
  }
}
