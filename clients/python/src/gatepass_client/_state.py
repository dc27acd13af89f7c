"""State as JSON, in the form that the Java and Rust libraries share."""

import json
from dataclasses import asdict, dataclass, fields
from typing import Any, Self, get_origin

from ._errors import ConfigError

OMIT_NONE = {"omit_none": True}
"""The metadata of a field that is not stored while it is None."""


@dataclass(frozen=True)
class State:
    def to_json(self) -> str:
        """Store the text as a secret."""
        members = asdict(self)
        for field in fields(self):
            if field.metadata == OMIT_NONE and members[field.name] is None:
                del members[field.name]
        return json.dumps(members)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Resumes from `to_json`, in any process."""
        return cls._from_object(json_object(text))

    @classmethod
    def _from_object(cls, stored: dict[str, Any]) -> Self:
        values = {}
        for field in fields(cls):
            value, kind = stored.get(field.name), field.type
            if isinstance(value, dict) and isinstance(kind, type) and issubclass(kind, State):
                value = kind._from_object(value)
            expected: Any = list if get_origin(kind) is list else kind
            if not isinstance(value, expected):
                raise ConfigError(f"the stored {cls.__name__} holds no {field.name}")
            values[field.name] = value
        return cls(**values)


def json_object(text: str | bytes) -> dict[str, Any]:
    """Empty for anything else. The parser's own error would hold the text, secrets and all."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}
