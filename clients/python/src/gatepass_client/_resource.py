"""Tokens for a site's storage and APIs."""

import contextlib
from dataclasses import dataclass, field
from datetime import UTC, datetime

from ._errors import ProtocolError
from ._state import json_object


@dataclass(frozen=True)
class ResourceToken:
    """A JWT for one resource. It cannot be revoked."""

    token: str = field(repr=False)
    username: str
    scope: list[str]
    expires_at: datetime

    @property
    def headers(self) -> dict[str, str]:
        """For each request to the resource."""
        return {"Authorization": f"Bearer {self.token}"}


def read_resource_token(answer: str) -> ResourceToken:
    match json_object(answer):
        case {
            "access_token": str(token),
            "username": str(username),
            "scope": str(scope),
            "expires_at": int(end),
        }:
            with contextlib.suppress(ValueError, OverflowError, OSError):
                return ResourceToken(
                    token, username, scope.split(), datetime.fromtimestamp(end, UTC)
                )
    raise ProtocolError("the answer holds no token")
