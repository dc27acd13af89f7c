package gatepass.client;

import static java.nio.charset.StandardCharsets.UTF_8;

import gatepass.client.GatepassException.Config;
import java.security.GeneralSecurityException;
import java.security.KeyFactory;
import java.security.PrivateKey;
import java.security.Signature;
import java.security.interfaces.ECPrivateKey;
import java.security.interfaces.RSAPrivateKey;
import java.security.spec.PKCS8EncodedKeySpec;
import java.util.ArrayList;
import java.util.List;
import java.util.Optional;

/** The private key with which a gateway proves who it is. */
final class GatewayKey {
  private static final String BAD_KEY =
      "the gateway's key must be an unencrypted private key as openssl writes it:"
          + " RSA of 2048 bits or more, Ed25519, or ECDSA on P-256 or P-384";

  final String jwtAlgorithm;
  private final String jdkAlgorithm;
  private final PrivateKey key;

  private GatewayKey(PrivateKey key, String jwtAlgorithm, String jdkAlgorithm) {
    this.key = key;
    this.jwtAlgorithm = jwtAlgorithm;
    this.jdkAlgorithm = jdkAlgorithm;
  }

  /** PKCS#8, PKCS#1 or SEC 1, as PEM or DER. */
  static GatewayKey read(byte[] file) throws Config {
    var blocks = new ArrayList<>(Pem.read("(?:EC )?PRIVATE KEY", file));
    blocks.add(file);
    return Rsa.read(file)
        .map(key -> new GatewayKey(key, "RS256", "SHA256withRSA"))
        .or(() -> blocks.stream().flatMap(der -> onCurve(der).stream()).findFirst())
        .orElseThrow(() -> new Config(BAD_KEY));
  }

  byte[] sign(SignatureMethod method, String message) throws Config {
    if (!(key instanceof RSAPrivateKey)) {
      throw new Config("OAuth 1.0a needs an RSA key");
    }
    try {
      return Rsa.sign(method, key, message.getBytes(UTF_8));
    } catch (GeneralSecurityException e) {
      throw new Config("cannot sign with " + method + ": " + e.getMessage());
    }
  }

  byte[] signJwt(String message) throws Config {
    try {
      var signer = Signature.getInstance(jdkAlgorithm);
      signer.initSign(key);
      signer.update(message.getBytes(UTF_8));
      return signer.sign();
    } catch (GeneralSecurityException e) {
      throw new Config("cannot sign with " + jwtAlgorithm + ": " + e.getMessage());
    }
  }

  /** Only this gateway can make it, and it is the same in every library. Hash it before use. */
  byte[] secretFor(String text) throws Config {
    // ECDSA's signatures are the only ones that do not repeat.
    if (key instanceof ECPrivateKey ec) {
      return (text + " " + ec.getS()).getBytes(UTF_8);
    }
    return signJwt(text);
  }

  private static Optional<GatewayKey> onCurve(byte[] der) {
    for (var curve : List.of(Curve.P256, Curve.P384)) {
      if (SshKeyFile.contains(der, curve.oid())) {
        var bits = curve == Curve.P256 ? 256 : 384;
        // RFC 7518 section 3.4 has the two numbers side by side, as P1363 does.
        var algorithm = "SHA" + bits + "withECDSAinP1363Format";
        return fromPkcs8("EC", der)
            .or(() -> fromPkcs8("EC", Rsa.pkcs8(curve, der)))
            .map(key -> new GatewayKey(key, "ES" + bits, algorithm));
      }
    }
    return fromPkcs8("Ed25519", der).map(key -> new GatewayKey(key, "EdDSA", "Ed25519"));
  }

  private static Optional<PrivateKey> fromPkcs8(String kind, byte[] der) {
    try {
      var spec = new PKCS8EncodedKeySpec(der);
      return Optional.of(KeyFactory.getInstance(kind).generatePrivate(spec));
    } catch (GeneralSecurityException | RuntimeException somethingElse) {
      return Optional.empty();
    }
  }
}
