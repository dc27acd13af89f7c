package gatepass.client;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardCopyOption;
import java.nio.file.attribute.FileAttribute;
import java.nio.file.attribute.PosixFilePermissions;

/** A file that has mode 0600 from its first byte, and replaces any old one in a single step. */
final class PrivateFile {
  private static final FileAttribute<?> MODE =
      PosixFilePermissions.asFileAttribute(PosixFilePermissions.fromString("rw-------"));

  private PrivateFile() {}

  static void write(Path path, String content) throws IOException {
    var posix = path.getFileSystem().supportedFileAttributeViews().contains("posix");
    var mode = posix ? new FileAttribute<?>[] {MODE} : new FileAttribute<?>[0];
    var draft = Files.createTempFile(path.toAbsolutePath().getParent(), null, null, mode);
    try {
      Files.writeString(draft, content);
      Files.move(draft, path, StandardCopyOption.ATOMIC_MOVE);
    } finally {
      Files.deleteIfExists(draft);
    }
  }
}
