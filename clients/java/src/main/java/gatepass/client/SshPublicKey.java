package gatepass.client;

import static gatepass.client.SshWire.join;
import static gatepass.client.SshWire.require;
import static gatepass.client.SshWire.string;

import java.util.Base64;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.regex.Pattern;

/** An OpenSSH public key, with no options and no comment. */
record SshPublicKey(String line) {
  /** PROTOCOL.certkeys and PROTOCOL.u2f: each type of key is this many strings. */
  private static final Map<String, Integer> FIELDS =
      Map.of(
          "ssh-ed25519", 1,
          "ssh-rsa", 2,
          "ecdsa-sha2-nistp256", 2,
          "ecdsa-sha2-nistp384", 2,
          "ecdsa-sha2-nistp521", 2,
          "sk-ssh-ed25519@openssh.com", 2,
          "sk-ecdsa-sha2-nistp256@openssh.com", 3);

  private static final String CERTIFICATE_SUFFIX = "-cert-v01@openssh.com";

  static SshPublicKey of(byte[] blob) {
    var type = new SshWire(blob).nextText();
    return new SshPublicKey(type + " " + Base64.getEncoder().encodeToString(blob));
  }

  /** Only the key is kept, so nothing else in the text can be sent. */
  static SshPublicKey find(String content) throws GatepassException.Config {
    var text = content.replace("\0", "");
    if (text.contains("PRIVATE KEY")) {
      throw new GatepassException.Config(
          "this is a private key, and only its public key may be sent");
    }
    var words = Pattern.compile("(?<!\\S)AAAA\\S+").matcher(text).results();
    List<SshPublicKey> keys = words.flatMap(word -> decode(word.group()).stream()).toList();
    if (keys.stream().distinct().count() != 1) {
      throw new GatepassException.Config(
          "the SSH public key must be one line, such as `ssh-ed25519 AAAA...`");
    }
    return keys.get(0);
  }

  String checkedCertificate(String answer) throws GatepassException {
    if (!equals(certifiedBy(answer.strip()))) {
      throw new GatepassException.KeyMismatch();
    }
    return answer.strip();
  }

  private static Optional<SshPublicKey> decode(String word) {
    try {
      var blob = new SshWire(Base64.getDecoder().decode(word));
      var key = read(blob.nextText(), blob);
      blob.end();
      return Optional.of(key);
    } catch (IllegalArgumentException somethingElse) {
      return Optional.empty();
    }
  }

  private static SshPublicKey certifiedBy(String line) throws GatepassException.Protocol {
    try {
      var blob = new SshWire(Base64.getDecoder().decode(line.split(" ")[1]));
      var name = blob.nextText();
      require(name.endsWith(CERTIFICATE_SUFFIX));
      var type = name.replace(CERTIFICATE_SUFFIX, name.startsWith("sk-") ? "@openssh.com" : "");
      blob.next(); // The nonce.
      var key = read(type, blob);
      blob.take(12); // The serial and the type.
      blob.next(2); // The id and the principals.
      blob.take(16); // The dates.
      blob.next(5); // The rest, up to the signature.
      blob.end();
      return key;
    } catch (IllegalArgumentException | IndexOutOfBoundsException e) {
      throw new GatepassException.Protocol("the answer holds no SSH certificate");
    }
  }

  private static SshPublicKey read(String type, SshWire blob) {
    require(FIELDS.containsKey(type));
    return of(join(string(type), blob.next(FIELDS.get(type))));
  }
}
