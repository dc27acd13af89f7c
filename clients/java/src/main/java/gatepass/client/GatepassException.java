package gatepass.client;

import java.time.Duration;
import java.util.Optional;
import java.util.OptionalInt;

/** No exception holds a token, a verifier or a key. */
public abstract sealed class GatepassException extends Exception {
  private static final long serialVersionUID = 1;

  private GatepassException(String message, Throwable cause) {
    super(message, cause);
  }

  /** The URL, the key, the CA file or the stored state cannot be used. */
  public static final class Config extends GatepassException {
    private static final long serialVersionUID = 1;

    Config(String message) {
      super(message, null);
    }
  }

  /** The connection, TLS or the time-out. */
  public static final class Transport extends GatepassException {
    private static final long serialVersionUID = 1;

    Transport(Throwable cause) {
      super("cannot reach the service: " + cause, cause);
    }
  }

  /** The service said no. */
  public static final class Refused extends GatepassException {
    private static final long serialVersionUID = 1;
    private final String problem;
    private final String advice;
    private final Integer status;
    private final Duration retryAfter;

    Refused(String problem, String advice, Integer status, Duration retryAfter) {
      super("the service refused (" + problem + "): " + advice, null);
      this.problem = problem;
      this.advice = advice;
      this.status = status;
      this.retryAfter = retryAfter;
    }

    /** The {@code oauth_problem}, or OAuth 2's {@code error}. */
    public String problem() {
      return problem;
    }

    /** A sentence for the gateway's developer. */
    public String advice() {
      return advice;
    }

    /** Empty when the refusal came in the callback. */
    public OptionalInt status() {
      return status == null ? OptionalInt.empty() : OptionalInt.of(status);
    }

    /** How long the service asks the gateway to wait. */
    public Optional<Duration> retryAfter() {
      return Optional.ofNullable(retryAfter);
    }
  }

  /** The callback belongs to another request, and may be forged. */
  public static final class CallbackMismatch extends GatepassException {
    private static final long serialVersionUID = 1;

    CallbackMismatch() {
      super("the callback does not belong to this request", null);
    }
  }

  /** The certificate is not for this request's key. */
  public static final class KeyMismatch extends GatepassException {
    private static final long serialVersionUID = 1;

    KeyMismatch() {
      super("the certificate is not for this request's key", null);
    }
  }

  /** The service's answer makes no sense. */
  public static final class Protocol extends GatepassException {
    private static final long serialVersionUID = 1;

    Protocol(String message) {
      super(message, null);
    }
  }
}
