package gatepass.client;

import static gatepass.client.SshWire.join;

import java.math.BigInteger;
import java.security.AlgorithmParameters;
import java.security.GeneralSecurityException;
import java.security.InvalidKeyException;
import java.security.KeyFactory;
import java.security.Signature;
import java.security.spec.ECFieldFp;
import java.security.spec.ECGenParameterSpec;
import java.security.spec.ECParameterSpec;
import java.security.spec.ECPoint;
import java.security.spec.ECPrivateKeySpec;
import java.security.spec.ECPublicKeySpec;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.List;
import javax.crypto.KeyAgreement;

/** The curves of ECDSA in SSH: RFC 5656 section 10.1. */
enum Curve {
  P256(256, "06082a8648ce3d030107"),
  P384(384, "06052b81040022"),
  P521(521, "06052b81040023");

  private final int bits;
  private final String oid;

  Curve(int bits, String oid) {
    this.bits = bits;
    this.oid = oid;
  }

  String sshName() {
    return "nistp" + bits;
  }

  /** The DER of its name. */
  byte[] oid() {
    return HexFormat.of().parseHex(oid);
  }

  ECParameterSpec parameters() throws GeneralSecurityException {
    var parameters = AlgorithmParameters.getInstance("EC");
    parameters.init(new ECGenParameterSpec("secp" + bits + "r1"));
    return parameters.getParameterSpec(ECParameterSpec.class);
  }

  /**
   * The public key, uncompressed. A key file may lack it, and the JDK has no call for it. ECDH with
   * the generator gives x, and a signature shows which of the two values of y is right.
   */
  byte[] point(BigInteger secret) throws GeneralSecurityException {
    var spec = parameters();
    SshWire.require(secret.signum() > 0 && secret.compareTo(spec.getOrder()) < 0);
    var factory = KeyFactory.getInstance("EC");
    var key = factory.generatePrivate(new ECPrivateKeySpec(secret, spec));
    var ecdh = KeyAgreement.getInstance("ECDH");
    ecdh.init(key);
    ecdh.doPhase(factory.generatePublic(new ECPublicKeySpec(spec.getGenerator(), spec)), true);
    var x = new BigInteger(1, ecdh.generateSecret());

    var curve = spec.getCurve();
    var p = ((ECFieldFp) curve.getField()).getP();
    var square = x.pow(3).add(curve.getA().multiply(x)).add(curve.getB());
    // Each of the three primes is 3 modulo 4, so this power is a square root.
    var root = square.modPow(p.add(BigInteger.ONE).shiftRight(2), p);

    var ecdsa = Signature.getInstance("SHA256withECDSA");
    ecdsa.initSign(key);
    var signature = ecdsa.sign();
    for (var y : List.of(root, p.subtract(root))) {
      var verifier = Signature.getInstance("SHA256withECDSA");
      verifier.initVerify(factory.generatePublic(new ECPublicKeySpec(new ECPoint(x, y), spec)));
      if (verifier.verify(signature)) {
        return join(new byte[] {4}, fixed(x), fixed(y));
      }
    }
    throw new InvalidKeyException("the key has no public point");
  }

  /** Big-endian, and as wide as the curve. */
  byte[] fixed(BigInteger value) {
    var width = (bits + 7) / 8;
    var padded = join(new byte[width], value.toByteArray());
    return Arrays.copyOfRange(padded, padded.length - width, padded.length);
  }
}
