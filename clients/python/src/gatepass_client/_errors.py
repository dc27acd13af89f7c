from dataclasses import dataclass
from datetime import timedelta


class GatepassError(Exception):
    """No error holds a token, a verifier or a key."""


class ConfigError(GatepassError):
    """The URL, the key, the CA file or the stored state cannot be used."""


class TransportError(GatepassError):
    """The connection, TLS or the time-out."""


@dataclass(eq=False)
class RefusedError(GatepassError):
    """The service said no."""

    problem: str
    """`oauth_problem`, or OAuth 2's `error`."""
    advice: str
    status: int | None = None
    """Absent when the refusal came in the callback."""
    retry_after: timedelta | None = None

    def __str__(self) -> str:
        return f"the service refused ({self.problem}): {self.advice}"


class CallbackMismatchError(GatepassError):
    """The callback belongs to another request, and may be forged."""


class KeyMismatchError(GatepassError):
    """The certificate is not for this request's key."""


class ProtocolError(GatepassError):
    """The service's answer makes no sense."""
