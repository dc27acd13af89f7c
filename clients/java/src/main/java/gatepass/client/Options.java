package gatepass.client;

import java.nio.file.Path;
import java.time.Duration;
import java.util.Objects;

/**
 * A client's settings. Begin from {@link #DEFAULT}.
 *
 * @param caFile roots for the service's HTTPS, or null for the JDK's
 * @param timeout for each request
 * @param signatureMethod for OAuth 1.0a
 */
public record Options(Path caFile, Duration timeout, SignatureMethod signatureMethod) {
  public static final Options DEFAULT =
      new Options(null, Duration.ofMinutes(1), SignatureMethod.RSA_SHA256);

  public Options {
    Objects.requireNonNull(signatureMethod, "signatureMethod");
    if (timeout.isNegative() || timeout.isZero()) {
      throw new IllegalArgumentException("the time-out must be more than zero");
    }
  }

  public Options withCaFile(Path caFile) {
    return new Options(caFile, timeout, signatureMethod);
  }

  public Options withTimeout(Duration timeout) {
    return new Options(caFile, timeout, signatureMethod);
  }

  public Options withSignatureMethod(SignatureMethod signatureMethod) {
    return new Options(caFile, timeout, signatureMethod);
  }
}
