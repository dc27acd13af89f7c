"""A site's clusters, and tokens for their Slurm."""

import json
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from ._errors import ProtocolError
from ._state import json_object


@dataclass(frozen=True)
class Cluster:
    id: str
    name: str
    """For people."""
    hosts: list[str]
    """Each is `HOST` or `HOST:PORT`."""
    known_hosts: list[str]
    """Lines for a `known_hosts` file, with which to check those hosts."""
    scopes: list[str]
    """What the cluster offers, such as `ssh:alpine`."""


@dataclass(frozen=True)
class SlurmToken:
    """It can run any job as its user, and cannot be revoked."""

    token: str = field(repr=False)
    """As Slurm's commands read it from `SLURM_JWT`."""
    username: str
    cluster: str
    expires_at: datetime
    url: str | None
    """Of slurmrestd, if the site has named it."""

    @property
    def headers(self) -> dict[str, str]:
        """For each request to slurmrestd."""
        return {"X-SLURM-USER-NAME": self.username, "X-SLURM-USER-TOKEN": self.token}


def read_clusters(answer: str) -> list[Cluster]:
    try:
        return [_cluster(members) for members in _list_of(dict, json.loads(answer))]
    except (ValueError, RecursionError):
        raise ProtocolError("the answer holds no list of clusters") from None


def read_slurm_token(answer: str, member: str = "token") -> SlurmToken:
    members = json_object(answer)
    names = [member, "username", "cluster"]
    try:
        token, username, cluster = _list_of(str, [members.get(name) for name in names])
        end = datetime.fromtimestamp(members["expires_at"], UTC)
    except (ValueError, KeyError, TypeError, OverflowError, OSError):
        raise ProtocolError("the answer holds no Slurm token") from None
    url = members.get("url")
    return SlurmToken(token, username, cluster, end, url if isinstance(url, str) else None)


def _cluster(members: dict[str, Any]) -> Cluster:
    cluster_id, name = _list_of(str, [members.get("id"), members.get("name")])
    lists = (_list_of(str, members.get(key)) for key in ["hosts", "known_hosts", "scopes"])
    return Cluster(cluster_id, name, *lists)


def _list_of(kind: type, value: object) -> list[Any]:
    if isinstance(value, list) and all(isinstance(item, kind) for item in value):
        return value
    raise ValueError(f"not a list of {kind.__name__}")
