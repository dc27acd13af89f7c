"""OAuth 2: one approval, then certificates that can be renewed with no user."""

import base64
import contextlib
import hashlib
import json
import secrets
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self
from urllib.parse import parse_qsl, urlencode

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ._cluster import Cluster, SlurmToken, read_clusters, read_slurm_token
from ._credential import Credential, UserKey, checked_credential
from ._duration import Duration, seconds
from ._errors import CallbackMismatchError, ConfigError, GatepassError, ProtocolError, RefusedError
from ._gateway import DEFAULT_TIMEOUT, Gateway, StrPath
from ._resource import ResourceToken, read_resource_token
from ._ssh import PublicKey, SshCredential
from ._ssh_key import SshKey
from ._state import OMIT_NONE, State, json_object

__all__ = [
    "GETCERT",
    "OFFLINE_ACCESS",
    "SSH",
    "Client",
    "Grant",
    "PendingAuthorization",
    "slurm_scope",
    "ssh_scope",
]

GETCERT = "edu.uiuc.ncsa.myproxy.getcert"
"""The scope for X.509 certificates."""
SSH = "ssh"
"""The scope for SSH certificates for the cluster `default`."""
OFFLINE_ACCESS = "offline_access"
"""The scope for renewal."""
# An older site answers an exchange with this.
_NO_EXCHANGE = "unsupported_grant_type"


def ssh_scope(cluster: str) -> str:
    """The scope for SSH certificates for one cluster."""
    return f"ssh:{cluster}"


def slurm_scope(cluster: str) -> str:
    """The scope for Slurm tokens for one cluster."""
    return f"slurm:{cluster}"


@dataclass(frozen=True)
class PendingAuthorization(State):
    """The state while the user is away. Store it as a secret."""

    url: str = field(repr=False)
    """Where to send the user's browser."""
    state: str = field(repr=False)
    nonce: str = field(repr=False)
    code_verifier: str = field(repr=False)
    redirect_uri: str = field(repr=False)
    run_as: str | None = field(default=None, repr=False, metadata=OMIT_NONE)
    """The project that was asked for."""


@dataclass(frozen=True)
class Grant(State):
    """What the user approved. Store it as a secret."""

    username: str
    """The person who approved it."""
    scope: list[str]
    """What was granted, which may be less than was asked."""
    access_token: str = field(repr=False)
    refresh_token: str | None = field(repr=False)
    ssh_key: str | None = field(default=None, repr=False)
    """The private key of all its SSH certificates, in OpenSSH's format."""
    run_as: str | None = field(default=None, metadata=OMIT_NONE)
    """The project's account that its credentials are for, or None for the person's own."""

    @property
    def login_name(self) -> str:
        """The account on the cluster: the project's, or else the person's own."""
        return self.run_as or self.username

    @property
    def is_renewable(self) -> bool:
        return self.refresh_token is not None

    def with_ssh_key(self, key: SshKey) -> Self:
        """Gives a grant whose SSH certificates are for this key. Store it in place of this one."""
        return replace(self, ssh_key=key.pem)


class Client:
    """Authenticates by `private_key_jwt`, with the gateway's key. Threads can share one client."""

    def __init__(
        self,
        url: str,
        consumer_key: str,
        private_key: bytes | str,
        *,
        ca_file: StrPath | None = None,
        timeout: Duration = DEFAULT_TIMEOUT,
    ) -> None:
        """`url` is the issuer's, such as `https://portal.example.org/oauth2`.

        The rest is as for `gatepass_client.Client`.
        """
        self._gateway = Gateway(url, consumer_key, private_key, ca_file, timeout)

    def request_authorization(
        self,
        redirect_uri: str,
        scopes: Iterable[str],
        *,
        resources: Iterable[str] = (),
        authorization_details: Iterable[Mapping[str, Any]] = (),
        run_as: str | None = None,
    ) -> PendingAuthorization:
        """`redirect_uri` must be exactly one that staff have registered.

        Each of `resources` is the audience of storage or an API. `authorization_details` asks for
        a confined grant, as in RFC 9396. `run_as` names a project's shared account to act as, and
        the user must be one of its members.
        """
        state, nonce, code_verifier = (secrets.token_hex(32) for _ in range(3))
        query: dict[str, str | list[str]] = {
            "response_type": "code",
            "client_id": self._gateway.consumer_key,
            "redirect_uri": redirect_uri,
            "scope": " ".join(["openid", *_names(scopes)]),
            "state": state,
            "nonce": nonce,
            "code_challenge": _base64url(hashlib.sha256(code_verifier.encode()).digest()),
            "code_challenge_method": "S256",
            "resource": _names(resources),
        }
        if details := _details(authorization_details):
            query["authorization_details"] = json.dumps(details)
        if run_as := (run_as or "").strip() or None:
            query["run_as"] = run_as
        url = f"{self._gateway.url}/authorize?{urlencode(query, doseq=True)}"
        return PendingAuthorization(url, state, nonce, code_verifier, redirect_uri, run_as)

    def get_grant(self, pending: PendingAuthorization, callback: str) -> Grant:
        """`callback` is the URL at which the browser came back, or just its query."""
        answer = dict(parse_qsl(callback.split("#")[0].split("?", 1)[-1]))
        if answer.get("state") != pending.state or answer.get("iss") != self._gateway.url:
            raise CallbackMismatchError("the callback does not belong to this request")
        if "code" not in answer:
            raise RefusedError(
                answer.get("error", "invalid_request"),
                answer.get("error_description", "The request was not approved."),
            )
        grant = self._redeem(
            pending.nonce,
            grant_type="authorization_code",
            code=answer["code"],
            redirect_uri=pending.redirect_uri,
            code_verifier=pending.code_verifier,
        )
        # A site of an earlier release ignores `run_as`, and gives the user's own account.
        if (grant.run_as or "").lower() != (pending.run_as or "").lower():
            with contextlib.suppress(GatepassError):
                self.revoke(grant)
            raise ProtocolError("the grant is not for the account that was asked for")
        return _with_default_ssh_key(grant, SshKey.generate)

    def exchange_for_ssh(
        self, grant: Grant, lifetime: Duration | None = None, *, cluster: str | None = None
    ) -> SshCredential:
        """Gets a certificate for the grant's key, and leaves the grant as it is.

        Any number of workers can call this at once, and none has anything to store. `grant` must
        be the latest copy, if anyone calls `renew`. `cluster` may be left out if the grant has SSH
        for only one.
        """
        key, scope = self._ssh_key(grant), ssh_scope(cluster) if cluster else ""
        try:
            answer = self._exchange(grant, lifetime, scope=scope, public_key=key.public_line)
        except RefusedError as error:
            if error.problem != _NO_EXCHANGE:
                raise
        else:
            members = json_object(answer)
            line, username = _text(members, "access_token"), _text(members, "username")
            certificate = PublicKey.find(key.public_line).checked_certificate(line)
            return SshCredential(username, certificate, key.key)
        return self.get_ssh_certificate(self._renewed_copy(grant), lifetime, cluster=cluster)

    def exchange_for_slurm(
        self, grant: Grant, lifetime: Duration | None = None, *, cluster: str | None = None
    ) -> SlurmToken:
        """Gets a token for a cluster's Slurm, in the way of `exchange_for_ssh`."""
        scope = slurm_scope(cluster) if cluster else "slurm"
        try:
            return read_slurm_token(self._exchange(grant, lifetime, scope=scope), "access_token")
        except RefusedError as error:
            if error.problem != _NO_EXCHANGE:
                raise
        return self.get_slurm_token(self._renewed_copy(grant), lifetime, cluster=cluster)

    def exchange_for_token(
        self,
        grant: Grant,
        resource: str,
        scopes: Iterable[str] = (),
        lifetime: Duration | None = None,
    ) -> ResourceToken:
        """Gets a token for storage or an API, in the way of `exchange_for_ssh`.

        `resource` is an audience. With no `scopes`, the token has all that the grant has of it.
        """
        scope = " ".join(_names(scopes))
        return read_resource_token(self._exchange(grant, lifetime, resource=resource, scope=scope))

    def renew(self, grant: Grant) -> Grant:
        """Gives a grant that is good for one more credential of each kind for each cluster.

        It has the same SSH key. Store it in place of the old one. The old one can be renewed again,
        after a lost reply or by another worker, until a minute after a newer one is renewed.
        Later, that ends the grant.
        """
        if grant.refresh_token is None:
            raise ConfigError("this grant is not renewable")
        renewed = self._redeem(None, grant_type="refresh_token", refresh_token=grant.refresh_token)
        if grant.ssh_key is None:
            return _with_default_ssh_key(renewed, lambda: self._ssh_key(grant))
        return replace(renewed, ssh_key=grant.ssh_key)

    def get_certificate(
        self, grant: Grant, lifetime: Duration | None = None, *, key: UserKey | None = None
    ) -> Credential:
        """Makes a key, unless one is given, and gets a certificate for it."""
        key = key or UserKey.generate()
        chain = self._post(
            "/getcert",
            access_token=grant.access_token,
            certreq=key.request,
            certlifetime=seconds(lifetime),
        )
        return checked_credential(grant.username, chain, key)

    def clusters(self) -> list[Cluster]:
        """Lists the site's clusters, with their hosts' keys. It needs no grant."""
        return read_clusters(self._gateway.get("/clusters", {}))

    def get_ssh_certificate(
        self, grant: Grant, lifetime: Duration | None = None, *, cluster: str | None = None
    ) -> SshCredential:
        """Gets a certificate for the grant's key. See `Grant.with_ssh_key`.

        `cluster` may be left out if the grant has SSH for only one.
        """
        key = self._ssh_key(grant)
        certificate = self.certify_ssh_key(grant, key.public_line, lifetime, cluster=cluster)
        return SshCredential(grant.login_name, certificate, key.key)

    def certify_ssh_key(
        self,
        grant: Grant,
        public_key: bytes | str,
        lifetime: Duration | None = None,
        *,
        cluster: str | None = None,
    ) -> str:
        """Gives the certificate's line for a key that is kept elsewhere, such as in an agent.

        `public_key` is an OpenSSH line, as in a `.pub` file.
        """
        key = PublicKey.find(public_key)
        line = self._post(
            "/sshcert",
            access_token=grant.access_token,
            cluster=cluster or "",
            public_key=key.line,
            lifetime=seconds(lifetime),
        )
        return key.checked_certificate(line)

    def get_slurm_token(
        self, grant: Grant, lifetime: Duration | None = None, *, cluster: str | None = None
    ) -> SlurmToken:
        """`cluster` may be left out if the grant has Slurm for only one."""
        answer = self._post(
            "/slurmtoken",
            access_token=grant.access_token,
            cluster=cluster or "",
            lifetime=seconds(lifetime),
        )
        return read_slurm_token(answer)

    def revoke(self, grant: Grant) -> None:
        """Ends the grant, and so revokes its SSH certificates."""
        self._post("/revoke", token=grant.refresh_token or grant.access_token)

    def _exchange(self, grant: Grant, lifetime: Duration | None, **wanted: str) -> str:
        """RFC 8693."""
        kind = "refresh_token" if grant.is_renewable else "access_token"
        return self._post(
            "/token",
            grant_type="urn:ietf:params:oauth:grant-type:token-exchange",
            subject_token=grant.refresh_token or grant.access_token,
            subject_token_type=f"urn:ietf:params:oauth:token-type:{kind}",
            lifetime=seconds(lifetime),
            **wanted,
        )

    def _renewed_copy(self, grant: Grant) -> Grant:
        """The old refresh token stays good, since the new one is never used."""
        return self.renew(grant) if grant.is_renewable else grant

    def _ssh_key(self, grant: Grant) -> SshKey:
        if grant.ssh_key is not None:
            return SshKey.read(grant.ssh_key)
        # Every worker that loads a grant with no key must come to the same one, in any of the
        # three libraries.
        text = f"gatepass ssh key {grant.refresh_token or grant.access_token}"
        return SshKey(Ed25519PrivateKey.from_private_bytes(self._gateway.secret_for(text)))

    def _redeem(self, nonce: str | None, **form: str) -> Grant:
        tokens = json_object(self._post("/token", **form))
        # OpenID Connect Core §3.1.3.7: straight from the token endpoint, TLS vouches for it.
        claims = _claims(_text(tokens, "id_token"))
        end = claims.get("exp")
        if not (
            claims.get("iss") == self._gateway.url
            and claims.get("aud") == self._gateway.consumer_key
            and nonce in (None, claims.get("nonce"))
            and isinstance(end, int)
            and end > time.time()
        ):
            raise ProtocolError("the ID token has expired, or is not for this request")
        return Grant(
            _text(claims, "preferred_username" if "preferred_username" in claims else "sub"),
            _text(tokens, "scope").split(),
            _text(tokens, "access_token"),
            _text(tokens, "refresh_token") if tokens.get("refresh_token") else None,
            run_as=_text(tokens, "run_as") if tokens.get("run_as") else None,
        )

    def _post(self, route: str, **form: str) -> str:
        gateway = self._gateway
        claims = {
            "iss": gateway.consumer_key,
            "sub": gateway.consumer_key,
            "aud": gateway.url,
            "jti": secrets.token_hex(),
            "exp": int(time.time()) + 300,
        }
        parts = [{"alg": gateway.jwt_algorithm}, claims]
        signed = ".".join(_base64url(json.dumps(part).encode()) for part in parts)
        proof = {
            "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
            "client_assertion": f"{signed}.{_base64url(gateway.sign_jwt(signed))}",
        }
        return gateway.post(route, form | proof)


def _with_default_ssh_key(grant: Grant, make: Callable[[], SshKey]) -> Grant:
    if any(name.partition(":")[0] == SSH for name in grant.scope):
        # A host in FIPS mode may lack Ed25519. Its caller needs the grant, to give it another key.
        with contextlib.suppress(UnsupportedAlgorithm):
            return grant.with_ssh_key(make())
    return grant


def _names(given: Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _details(given: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    items = list(given)
    if not all(isinstance(item, Mapping) for item in items):
        raise TypeError("authorization_details must be a list of dicts")
    return [dict(item) for item in items]


def _base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def _claims(jwt: str) -> dict[str, Any]:
    try:
        return json_object(base64.urlsafe_b64decode(jwt.split(".")[1] + "=="))
    except (IndexError, ValueError):
        return {}


def _text(members: dict[str, Any], name: str) -> str:
    if isinstance(value := members.get(name), str):
        return value
    raise ProtocolError(f"the answer holds no {name}")
