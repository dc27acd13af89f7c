package gatepass.client;

import static java.nio.charset.StandardCharsets.US_ASCII;

import java.io.ByteArrayOutputStream;
import java.nio.BufferUnderflowException;
import java.nio.ByteBuffer;
import java.security.KeyPairGenerator;
import java.security.NoSuchAlgorithmException;
import java.security.interfaces.EdECPrivateKey;
import java.util.Arrays;
import java.util.Base64;
import java.util.stream.Stream;

/** A new Ed25519 key, in the formats of OpenSSH's PROTOCOL.key and PROTOCOL.certkeys. */
final class SshKey {
  private static final String TYPE = "ssh-ed25519";
  private static final String CERTIFICATE_SUFFIX = "-cert-v01@openssh.com";

  private final byte[] seed;
  private final byte[] point;

  SshKey() throws GatepassException.Config {
    try {
      var pair = KeyPairGenerator.getInstance("Ed25519").generateKeyPair();
      seed = ((EdECPrivateKey) pair.getPrivate()).getBytes().orElseThrow();
      // RFC 8410 section 4: the public key's encoding ends with the point.
      var encoded = pair.getPublic().getEncoded();
      point = Arrays.copyOfRange(encoded, encoded.length - 32, encoded.length);
    } catch (NoSuchAlgorithmException e) {
      throw new GatepassException.Config("this JDK has no Ed25519");
    }
  }

  String publicLine() {
    return TYPE + " " + Base64.getEncoder().encodeToString(publicBlob());
  }

  SshCredential withCertificate(String username, String line) throws GatepassException {
    if (!Arrays.equals(certifiedKey(line.strip()), point)) {
      throw new GatepassException.KeyMismatch();
    }
    return new SshCredential(username, line.strip(), privateFile());
  }

  private static byte[] certifiedKey(String line) throws GatepassException.Protocol {
    var nonsense = new GatepassException.Protocol("the answer holds no SSH certificate");
    try {
      var blob = ByteBuffer.wrap(Base64.getDecoder().decode(line.split(" ")[1]));
      if (!new String(next(blob), US_ASCII).endsWith(CERTIFICATE_SUFFIX)) {
        throw nonsense;
      }
      next(blob); // The nonce.
      return next(blob);
    } catch (IllegalArgumentException | IndexOutOfBoundsException | BufferUnderflowException e) {
      throw nonsense;
    }
  }

  private String privateFile() {
    // The two equal numbers test a passphrase, and there is none.
    var key = join(number(0), number(0), publicBlob(), string(join(seed, point)), string(""));
    var padding = Arrays.copyOf(new byte[] {1, 2, 3, 4, 5, 6, 7}, Math.floorMod(-key.length, 8));
    var magic = "openssh-key-v1\0".getBytes(US_ASCII);
    var unencrypted = join(string("none"), string("none"), string(""));
    var keys = join(number(1), string(publicBlob()), string(join(key, padding)));
    return Pem.write("OPENSSH PRIVATE KEY", join(magic, unencrypted, keys));
  }

  private byte[] publicBlob() {
    return join(string(TYPE), string(point));
  }

  private static byte[] next(ByteBuffer blob) {
    var length = blob.getInt();
    var start = blob.position();
    blob.position(start + length);
    return Arrays.copyOfRange(blob.array(), start, start + length);
  }

  private static byte[] number(int value) {
    return ByteBuffer.allocate(Integer.BYTES).putInt(value).array();
  }

  private static byte[] string(String text) {
    return string(text.getBytes(US_ASCII));
  }

  private static byte[] string(byte[] content) {
    return join(number(content.length), content);
  }

  private static byte[] join(byte[]... parts) {
    var out = new ByteArrayOutputStream();
    Stream.of(parts).forEach(out::writeBytes);
    return out.toByteArray();
  }
}
