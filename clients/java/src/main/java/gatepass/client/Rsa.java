package gatepass.client;

import java.io.ByteArrayOutputStream;
import java.math.BigInteger;
import java.security.GeneralSecurityException;
import java.security.KeyFactory;
import java.security.KeyPair;
import java.security.PrivateKey;
import java.security.Signature;
import java.security.interfaces.RSAPrivateCrtKey;
import java.security.spec.PKCS8EncodedKeySpec;
import java.util.ArrayList;
import java.util.HexFormat;
import java.util.Optional;
import java.util.stream.Stream;
import javax.security.auth.x500.X500Principal;

/** The RSA formats that the JDK lacks: PKCS#1 keys and PKCS#10 requests. */
final class Rsa {
  private static final int INTEGER = 0x02;
  private static final int BIT_STRING = 0x03;
  private static final int OCTET_STRING = 0x04;
  private static final int SEQUENCE = 0x30;
  private static final int ATTRIBUTES = 0xa0;
  private static final byte[] VERSION_0 = der(INTEGER, new byte[] {0});
  private static final byte[] RSA_ENCRYPTION =
      HexFormat.of().parseHex("300d06092a864886f70d0101010500");
  private static final byte[] SHA256_WITH_RSA =
      HexFormat.of().parseHex("300d06092a864886f70d01010b0500");
  private static final byte[] EC_PUBLIC_KEY = HexFormat.of().parseHex("06072a8648ce3d0201");

  private Rsa() {}

  /** An unencrypted key of 2048 bits or more: PKCS#1 or PKCS#8, as PEM or DER. */
  static Optional<RSAPrivateCrtKey> read(byte[] file) {
    var candidates = new ArrayList<>(Pem.read("(?:RSA )?PRIVATE KEY", file));
    candidates.add(file);
    return candidates.stream()
        .flatMap(key -> Stream.of(key, pkcs8(key)))
        .flatMap(key -> fromPkcs8(key).stream())
        .filter(key -> key.getModulus().bitLength() >= 2048)
        .findFirst();
  }

  /** RFC 8017 appendix A.1.2. */
  static byte[] pkcs1(RSAPrivateCrtKey key) {
    var numbers =
        Stream.of(
            BigInteger.ZERO,
            key.getModulus(),
            key.getPublicExponent(),
            key.getPrivateExponent(),
            key.getPrimeP(),
            key.getPrimeQ(),
            key.getPrimeExponentP(),
            key.getPrimeExponentQ(),
            key.getCrtCoefficient());
    return der(SEQUENCE, numbers.map(n -> der(INTEGER, n.toByteArray())).toArray(byte[][]::new));
  }

  /** RFC 2986 section 4. The CA chooses the subject. */
  static byte[] request(KeyPair pair) throws GeneralSecurityException {
    var subject = new X500Principal("CN=ignore").getEncoded();
    var info = der(SEQUENCE, VERSION_0, subject, pair.getPublic().getEncoded(), der(ATTRIBUTES));
    var signature = sign(SignatureMethod.RSA_SHA256, pair.getPrivate(), info);
    return der(SEQUENCE, info, SHA256_WITH_RSA, der(BIT_STRING, new byte[] {0}, signature));
  }

  static byte[] sign(SignatureMethod method, PrivateKey key, byte[] message)
      throws GeneralSecurityException {
    var signer = Signature.getInstance(method.algorithm);
    signer.initSign(key);
    signer.update(message);
    return signer.sign();
  }

  /** RFC 5915 section 1: the same wrapping serves for a key on a curve. */
  static byte[] pkcs8(Curve curve, byte[] sec1) {
    var algorithm = der(SEQUENCE, EC_PUBLIC_KEY, curve.oid());
    return der(SEQUENCE, VERSION_0, algorithm, der(OCTET_STRING, sec1));
  }

  private static byte[] pkcs8(byte[] pkcs1) {
    return der(SEQUENCE, VERSION_0, RSA_ENCRYPTION, der(OCTET_STRING, pkcs1));
  }

  private static Optional<RSAPrivateCrtKey> fromPkcs8(byte[] der) {
    try {
      var key = KeyFactory.getInstance("RSA").generatePrivate(new PKCS8EncodedKeySpec(der));
      return key instanceof RSAPrivateCrtKey whole ? Optional.of(whole) : Optional.empty();
    } catch (GeneralSecurityException somethingElse) {
      return Optional.empty();
    }
  }

  private static byte[] der(int tag, byte[]... parts) {
    var length = Stream.of(parts).mapToInt(part -> part.length).sum();
    var out = new ByteArrayOutputStream();
    out.write(tag);
    if (length < 0x80) {
      out.write(length);
    } else {
      var octets = Integer.BYTES - Integer.numberOfLeadingZeros(length) / 8;
      out.write(0x80 | octets);
      while (octets-- > 0) {
        out.write(length >> (8 * octets));
      }
    }
    Stream.of(parts).forEach(out::writeBytes);
    return out.toByteArray();
  }
}
