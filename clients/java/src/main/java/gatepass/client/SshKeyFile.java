package gatepass.client;

import static gatepass.client.SshWire.join;
import static gatepass.client.SshWire.number;
import static gatepass.client.SshWire.require;
import static gatepass.client.SshWire.string;
import static java.nio.charset.StandardCharsets.ISO_8859_1;

import java.math.BigInteger;
import java.security.GeneralSecurityException;
import java.security.KeyFactory;
import java.security.interfaces.EdECPrivateKey;
import java.security.spec.PKCS8EncodedKeySpec;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.regex.Pattern;

/** The files that an SSH key comes in: OpenSSH's PROTOCOL.key, PKCS#8, PKCS#1 and SEC 1. */
final class SshKeyFile {
  private static final byte[] MAGIC = "openssh-key-v1\0".getBytes(ISO_8859_1);
  private static final byte[] NO_CIPHER = join(MAGIC, string("none"));
  /** There is also no KDF and no KDF option, and there is one key. */
  private static final byte[] PLAIN = join(NO_CIPHER, string("none"), string(""), number(1));

  private static final Pattern ENCRYPTED =
      Pattern.compile("BEGIN ENCRYPTED|Proc-Type: *4,ENCRYPTED");

  private SshKeyFile() {}

  static String write(byte[] publicBlob, byte[] privateBlob) {
    // The two equal numbers test a passphrase, and there is none.
    var key = join(number(0), number(0), privateBlob, string(""));
    var padding = Arrays.copyOf(new byte[] {1, 2, 3, 4, 5, 6, 7}, Math.floorMod(-key.length, 8));
    return Pem.write(
        "OPENSSH PRIVATE KEY", join(PLAIN, string(publicBlob), string(join(key, padding))));
  }

  static SshKey read(byte[] file) throws GatepassException.Config {
    var blocks = new ArrayList<>(Pem.read("(?:OPENSSH |RSA |EC )?PRIVATE KEY", file));
    if (ENCRYPTED.matcher(latin(file).replace("\0", "")).find()
        || blocks.stream().anyMatch(one -> starts(one, MAGIC) && !starts(one, NO_CIPHER))) {
      throw new GatepassException.Config(
          "the SSH key is encrypted: remove its passphrase, or certify its public key");
    }
    blocks.add(file);
    for (var block : blocks) {
      try {
        return starts(block, PLAIN) ? fromOpenSsh(new SshWire(block)) : fromDer(block);
      } catch (GeneralSecurityException | RuntimeException somethingElse) {
        // The next block may be the key. The cause is dropped, since it may quote this one.
      }
    }
    throw new GatepassException.Config(
        "the SSH key must be a whole private key: Ed25519, ECDSA, or RSA of 2048 to 8192 bits");
  }

  private static SshKey fromOpenSsh(SshWire file) throws GeneralSecurityException {
    file.take(PLAIN.length);
    var stated = SshPublicKey.of(file.next());
    var secret = new SshWire(file.next());
    require(secret.nextNumber() == secret.nextNumber());
    var key = fromPrivateBlob(secret);
    require(key.publicLine().equals(stated.line()));
    return key;
  }

  private static SshKey fromPrivateBlob(SshWire blob) throws GeneralSecurityException {
    var type = blob.nextText();
    if (type.equals("ssh-ed25519")) {
      blob.next(); // The public key.
      return SshKey.ed25519(Arrays.copyOf(blob.next(), 32));
    }
    if (type.equals("ssh-rsa")) {
      var n = blob.nextInteger();
      var e = blob.nextInteger();
      var d = blob.nextInteger();
      blob.next(); // The coefficient.
      return SshKey.rsa(n, e, d, blob.nextInteger(), blob.nextInteger());
    }
    for (var curve : Curve.values()) {
      if (type.equals("ecdsa-sha2-" + curve.sshName())) {
        blob.next(2); // The curve and the public key.
        return SshKey.ecdsa(curve, blob.nextInteger());
      }
    }
    throw new IllegalArgumentException("another type");
  }

  private static SshKey fromDer(byte[] der) throws GeneralSecurityException {
    var rsa = Rsa.read(der);
    if (rsa.isPresent()) {
      return SshKey.rsa(rsa.get());
    }
    for (var curve : Curve.values()) {
      // LibreSSL, as on macOS, spells out the curve in place of naming it.
      if (contains(der, curve.oid()) || contains(der, curve.fixed(curve.parameters().getOrder()))) {
        return fromEcDer(curve, der);
      }
    }
    var key = KeyFactory.getInstance("Ed25519").generatePrivate(new PKCS8EncodedKeySpec(der));
    return SshKey.ed25519(((EdECPrivateKey) key).getBytes().orElseThrow());
  }

  /** RFC 5915 section 3, on its own or inside PKCS#8. */
  private static SshKey fromEcDer(Curve curve, byte[] der) throws GeneralSecurityException {
    var members = members(der);
    if (members.get(1).tag() == Element.SEQUENCE) {
      members = members(members.get(2).content());
    }
    var secret = new BigInteger(1, members.get(1).content());
    var last = members.get(members.size() - 1);
    if (last.tag() == Element.PUBLIC_KEY) {
      // Only x is compared, since the point may be compressed.
      var point = curve.point(secret);
      require(contains(last.content(), Arrays.copyOfRange(point, 1, 1 + point.length / 2)));
    }
    return SshKey.ecdsa(curve, secret);
  }

  private record Element(int tag, byte[] content) {
    static final int SEQUENCE = 0x30;
    static final int PUBLIC_KEY = 0xa1;
  }

  private static List<Element> members(byte[] sequence) {
    return elements(elements(sequence).get(0).content());
  }

  private static List<Element> elements(byte[] der) {
    var elements = new ArrayList<Element>();
    var reader = new SshWire(der);
    while (!reader.isAtEnd()) {
      var tag = reader.take(1)[0] & 0xff;
      var length = reader.take(1)[0] & 0xff;
      if (length > 0x7f) {
        length = new BigInteger(1, reader.take(length & 0x7f)).intValueExact();
      }
      elements.add(new Element(tag, reader.take(length)));
    }
    return elements;
  }

  private static boolean starts(byte[] whole, byte[] part) {
    return latin(whole).startsWith(latin(part));
  }

  static boolean contains(byte[] whole, byte[] part) {
    return latin(whole).contains(latin(part));
  }

  private static String latin(byte[] bytes) {
    return new String(bytes, ISO_8859_1);
  }
}
