package gatepass.client;

import java.io.IOException;
import java.nio.file.Path;

/**
 * A user's SSH certificate with its key.
 *
 * @param certificate one OpenSSH line
 * @param privateKey in OpenSSH's format, unencrypted
 */
public record SshCredential(String username, String certificate, String privateKey) {
  /** Writes the key to path and the certificate to path-cert.pub, as {@code ssh -i} expects. */
  public void write(Path path) throws IOException {
    PrivateFile.write(path, privateKey);
    PrivateFile.write(path.resolveSibling(path.getFileName() + "-cert.pub"), certificate + "\n");
  }

  @Override
  public String toString() {
    return "SshCredential[username=" + username + ", ...]";
  }
}
