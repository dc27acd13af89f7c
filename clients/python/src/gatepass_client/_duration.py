"""A length of time, as a caller may give it."""

from datetime import timedelta

from ._errors import ConfigError

Duration = timedelta | float
"""A number is in seconds."""


def as_timedelta(name: str, value: Duration) -> timedelta:
    if isinstance(value, timedelta):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        kind = type(value).__name__
        raise TypeError(f"{name} must be a timedelta or a number of seconds, not {kind}")
    try:
        return timedelta(seconds=value)
    except (ValueError, OverflowError):
        raise ConfigError(f"{name} is out of range") from None


def optional(name: str, value: Duration | None) -> timedelta | None:
    return None if value is None else as_timedelta(name, value)


def seconds(lifetime: Duration | None) -> str:
    """0 asks for the service's default, so less than a second must not round down to it."""
    if lifetime is None:
        return "0"
    return str(max(1, int(as_timedelta("lifetime", lifetime).total_seconds())))
