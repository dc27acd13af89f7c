package gatepass.client;

import static java.nio.charset.StandardCharsets.US_ASCII;

import java.io.ByteArrayOutputStream;
import java.math.BigInteger;
import java.nio.ByteBuffer;
import java.util.Arrays;
import java.util.stream.Stream;

/** RFC 4251 section 5. An instance reads, and throws IllegalArgumentException at any damage. */
final class SshWire {
  private final byte[] bytes;
  private int at;

  SshWire(byte[] bytes) {
    this.bytes = bytes;
  }

  byte[] take(int length) {
    require(length >= 0 && length <= bytes.length - at);
    at += length;
    return Arrays.copyOfRange(bytes, at - length, at);
  }

  int nextNumber() {
    return ByteBuffer.wrap(take(Integer.BYTES)).getInt();
  }

  byte[] next() {
    return take(nextNumber());
  }

  /** Gives that many strings as they were, with their lengths. */
  byte[] next(int count) {
    return join(Stream.generate(() -> string(next())).limit(count).toArray(byte[][]::new));
  }

  String nextText() {
    return new String(next(), US_ASCII);
  }

  BigInteger nextInteger() {
    return new BigInteger(1, next());
  }

  boolean isAtEnd() {
    return at == bytes.length;
  }

  void end() {
    require(isAtEnd());
  }

  static void require(boolean condition) {
    if (!condition) {
      throw new IllegalArgumentException("damaged");
    }
  }

  static byte[] number(int value) {
    return ByteBuffer.allocate(Integer.BYTES).putInt(value).array();
  }

  static byte[] integer(BigInteger value) {
    return string(value.toByteArray());
  }

  static byte[] string(String text) {
    return string(text.getBytes(US_ASCII));
  }

  static byte[] string(byte[] content) {
    return join(number(content.length), content);
  }

  static byte[] join(byte[]... parts) {
    var out = new ByteArrayOutputStream();
    Stream.of(parts).forEach(out::writeBytes);
    return out.toByteArray();
  }
}
