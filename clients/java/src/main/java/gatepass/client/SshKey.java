package gatepass.client;

import static gatepass.client.SshWire.integer;
import static gatepass.client.SshWire.join;
import static gatepass.client.SshWire.require;
import static gatepass.client.SshWire.string;
import static java.math.BigInteger.ONE;

import java.math.BigInteger;
import java.security.GeneralSecurityException;
import java.security.KeyPairGenerator;
import java.security.PrivateKey;
import java.security.SecureRandom;
import java.security.interfaces.ECPrivateKey;
import java.security.interfaces.EdECPrivateKey;
import java.security.interfaces.RSAPrivateCrtKey;
import java.security.spec.NamedParameterSpec;
import java.util.Arrays;
import java.util.stream.Stream;

/** The private key of a user's SSH certificates, which never leaves the gateway. */
public final class SshKey {
  /** What {@link #generate} can make. */
  public enum Type {
    ED25519,
    /** On P-256. */
    ECDSA,
    /** Of 3072 bits. */
    RSA
  }

  private final String publicLine;
  private final String pem;

  private SshKey(byte[] publicBlob, byte[] privateBlob) {
    publicLine = SshPublicKey.of(publicBlob).line();
    pem = SshKeyFile.write(publicBlob, privateBlob);
  }

  public static SshKey generate(Type type) throws GatepassException.Config {
    try {
      return switch (type) {
        case ED25519 -> ed25519(((EdECPrivateKey) make("Ed25519", 255)).getBytes().orElseThrow());
        case ECDSA -> ecdsa(Curve.P256, ((ECPrivateKey) make("EC", 256)).getS());
        case RSA -> rsa((RSAPrivateCrtKey) make("RSA", 3072));
      };
    } catch (GeneralSecurityException e) {
      throw new GatepassException.Config("this JDK makes no " + type + " key");
    }
  }

  /** Takes the content of an unencrypted key file: OpenSSH's, PKCS#8, PKCS#1 or SEC 1. */
  public static SshKey read(byte[] file) throws GatepassException.Config {
    return SshKeyFile.read(file);
  }

  public String publicLine() {
    return publicLine;
  }

  /** The private key in OpenSSH's format, unencrypted. */
  public String pem() {
    return pem;
  }

  @Override
  public String toString() {
    return "SshKey[...]";
  }

  static SshKey ed25519(byte[] seed) throws GeneralSecurityException {
    // The JDK works out a public key only as it generates a pair, so it is handed this seed.
    var generator = KeyPairGenerator.getInstance("Ed25519");
    generator.initialize(NamedParameterSpec.ED25519, new Fixed(seed));
    var pair = generator.generateKeyPair();
    if (!Arrays.equals(((EdECPrivateKey) pair.getPrivate()).getBytes().orElse(null), seed)) {
      throw new GeneralSecurityException("the provider did not take the seed");
    }
    // RFC 8410 section 4: the public key's encoding ends with the point.
    var encoded = pair.getPublic().getEncoded();
    var point = Arrays.copyOfRange(encoded, encoded.length - 32, encoded.length);
    var blob = join(string("ssh-ed25519"), string(point));
    return new SshKey(blob, join(blob, string(join(seed, point))));
  }

  static SshKey ecdsa(Curve curve, BigInteger secret) throws GeneralSecurityException {
    var name = curve.sshName();
    var blob = join(string("ecdsa-sha2-" + name), string(name), string(curve.point(secret)));
    return new SshKey(blob, join(blob, integer(secret)));
  }

  static SshKey rsa(RSAPrivateCrtKey key) {
    return rsa(
        key.getModulus(),
        key.getPublicExponent(),
        key.getPrivateExponent(),
        key.getPrimeP(),
        key.getPrimeQ());
  }

  static SshKey rsa(BigInteger n, BigInteger e, BigInteger d, BigInteger p, BigInteger q) {
    require(n.bitLength() >= 2048 && n.bitLength() <= 8192 && p.multiply(q).equals(n));
    require(Stream.of(p, q).allMatch(prime -> e.multiply(d).mod(prime.subtract(ONE)).equals(ONE)));
    var type = string("ssh-rsa");
    var secret = join(integer(d), integer(q.modInverse(p)), integer(p), integer(q));
    return new SshKey(
        join(type, integer(e), integer(n)), join(type, integer(n), integer(e), secret));
  }

  private static PrivateKey make(String algorithm, int bits) throws GeneralSecurityException {
    var generator = KeyPairGenerator.getInstance(algorithm);
    generator.initialize(bits);
    return generator.generateKeyPair().getPrivate();
  }

  private static final class Fixed extends SecureRandom {
    private static final long serialVersionUID = 1;
    private final byte[] seed;

    Fixed(byte[] seed) {
      this.seed = seed;
    }

    @Override
    public void nextBytes(byte[] bytes) {
      System.arraycopy(seed, 0, bytes, 0, Math.min(seed.length, bytes.length));
    }
  }
}
