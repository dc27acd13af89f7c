"""What a `Keeper` stores: a grant's own JSON, with its credentials as further members."""

import contextlib
import json
import time
from dataclasses import asdict, dataclass, field
from datetime import timedelta
from typing import Self

from cryptography.hazmat.primitives.serialization import SSHCertificate, load_ssh_public_identity

from ._cluster import SlurmToken, read_slurm_token
from ._credential import Credential, UserKey, checked_credential
from ._errors import ConfigError, ProtocolError
from ._resource import ResourceToken, read_resource_token
from ._ssh import SshCredential
from ._ssh_key import SshKey
from ._state import State, json_object
from .oauth2 import SSH, Grant, ssh_scope

_MARGIN = timedelta(minutes=5)


@dataclass(frozen=True)
class KeptCredential(State):
    """A credential of any kind. Its times are in Unix seconds."""

    text: str = field(repr=False)
    key: str = field(repr=False)
    expires_at: int
    got_at: int = field(default_factory=lambda: int(time.time()))

    def lasts(self, min_left: timedelta | None) -> bool:
        if min_left is None:
            # With a fixed margin, a short credential would be replaced at every call.
            min_left = min(_MARGIN, timedelta(seconds=self.expires_at - self.got_at) / 2)
        return self.expires_at - time.time() > max(0, min_left.total_seconds())

    @classmethod
    def of_ssh(cls, credential: SshCredential) -> Self:
        certificate = load_ssh_public_identity(credential.certificate.encode())
        if not isinstance(certificate, SSHCertificate):
            raise ProtocolError("the answer holds no SSH certificate")
        return cls(credential.certificate, SshKey(credential.key).pem, certificate.valid_before)

    def as_ssh(self, username: str) -> SshCredential:
        return SshCredential(username, self.text, SshKey.read(self.key).key)

    @classmethod
    def of_slurm(cls, token: SlurmToken) -> Self:
        end = int(token.expires_at.timestamp())
        return cls(json.dumps(asdict(token) | {"expires_at": end}), "", end)

    def as_slurm(self) -> SlurmToken:
        return read_slurm_token(self.text)

    @classmethod
    def of_token(cls, token: ResourceToken) -> Self:
        end = int(token.expires_at.timestamp())
        members = {"access_token": token.token, "username": token.username, "expires_at": end}
        return cls(json.dumps(members | {"scope": " ".join(token.scope)}), "", end)

    def as_token(self) -> ResourceToken:
        return read_resource_token(self.text)

    @classmethod
    def of_x509(cls, credential: Credential) -> Self:
        end = min(certificate.not_valid_after_utc for certificate in credential.chain)
        return cls(credential.chain_pem, credential.key.to_json(), int(end.timestamp()))

    def as_x509(self, username: str) -> Credential:
        return checked_credential(username, self.text, UserKey.from_json(self.key))


@dataclass
class KeptGrant:
    grant: Grant
    credentials: dict[str, KeptCredential] = field(default_factory=dict)
    """By the scope that bought each, which for a resource comes after its audience."""
    spent: list[str] = field(default_factory=list)
    """The scopes for which the access token is known to have had its one credential."""

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Also takes a bare grant, from any of the libraries."""
        kept, stored = cls(Grant.from_json(text)), json_object(text)
        if isinstance(spent := stored.get("spent"), list):
            kept.spent = spent
        if isinstance(credentials := stored.get("credentials"), dict):
            for scope, members in credentials.items():
                # One that cannot be read can be bought again.
                with contextlib.suppress(ConfigError):
                    kept.credentials[scope] = KeptCredential.from_json(json.dumps(members))
        return kept

    def to_json(self) -> str:
        members = asdict(self)
        del members["grant"]
        return json.dumps(json_object(self.grant.to_json()) | members)

    def add(self, name: str, credential: KeptCredential) -> None:
        """Drops those that have expired, since each path of a resource can have its own."""
        live = {key: each for key, each in self.credentials.items() if each.lasts(timedelta(0))}
        self.credentials = live | {name: credential}

    def renewed(self, grant: Grant) -> Self:
        """Leaves out resources' tokens, and the credentials of any cluster that it has lost."""
        scopes = [ssh_scope("default") if name == SSH else name for name in grant.scope]
        still = {scope: each for scope, each in self.credentials.items() if scope in scopes}
        return type(self)(grant, still)
