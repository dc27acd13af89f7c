"""Runs a user's commands on a login node."""

import asyncio
import contextlib
import re
import secrets
import shlex
from collections.abc import Mapping
from urllib.parse import urlsplit

import asyncssh

from .._cluster import Cluster
from .._duration import Duration
from .._errors import ConfigError, GatepassError
from .._kept import KeptCredential
from .._ssh import SshCredential
from .._ssh_key import SshKey
from ..oauth2 import Client, Grant

_CONNECT_SECONDS = 15
_COMMAND_SECONDS = 60


class UnreachableError(GatepassError):
    """No login node ran the command to its end, so nothing is known of the job."""


class Login:
    """One grant's way into one cluster. Its certificate is kept only in memory."""

    def __init__(self, client: Client, grant: Grant, cluster_id: str, lifetime: Duration) -> None:
        self.grant = grant
        self._client, self._cluster_id, self._lifetime = client, cluster_id, lifetime
        self._lock = asyncio.Lock()
        self._kept: tuple[KeptCredential, str, Cluster] | None = None

    async def credential(self) -> tuple[SshCredential, Cluster]:
        """Asks the site only when the certificate nears its end."""
        async with self._lock:
            if self._kept is None or not self._kept[0].lasts(None):
                self._kept = await asyncio.to_thread(self._fetch)
            credential, username, cluster = self._kept
        return credential.as_ssh(username), cluster

    async def run(self, command: str, stdin: str, env: Mapping[str, str]) -> tuple[int, str, str]:
        """Gives the exit status of a line for `sh`, its output and its errors."""
        # The user's start-up files may print something first.
        marker = secrets.token_hex(16)
        script = _script(marker, command, stdin, env)
        try:
            async with await self._connect() as connection, asyncio.timeout(_COMMAND_SECONDS):
                # Other users can read a command line, and the environment holds the hub's token.
                done = await connection.run("/bin/sh", input=script, errors="replace")
        except (asyncssh.Error, OSError) as error:
            raise UnreachableError(f"the login failed: {_describe(error)}") from None
        _, began, output = str(done.stdout).partition(marker)
        errors = str(done.stderr).split(marker)[-1].strip()
        if not began or done.returncode is None or done.returncode < 0:
            raise UnreachableError(f"the login ended early: {errors}")
        return done.returncode, output.strip(), errors

    def _fetch(self) -> tuple[KeptCredential, str, Cluster]:
        cluster = next((it for it in self._client.clusters() if it.id == self._cluster_id), None)
        if not (cluster and cluster.hosts and cluster.known_hosts):
            raise ConfigError(f"the site lists no host with a key for {self._cluster_id}")
        bought = self._client.exchange_for_ssh(self.grant, self._lifetime, cluster=cluster.id)
        return KeptCredential.of_ssh(bought), bought.username, cluster

    async def _connect(self) -> asyncssh.SSHClientConnection:
        try:
            return await _first_that_answers(*await self.credential())
        except asyncssh.PermissionDenied:
            # The site then says whether the grant has ended, or only this certificate.
            self._kept = None
            return await _first_that_answers(*await self.credential())


async def _first_that_answers(
    credential: SshCredential, cluster: Cluster
) -> asyncssh.SSHClientConnection:
    for host in cluster.hosts[:-1]:
        with contextlib.suppress(asyncssh.Error, OSError):
            return await _connect_to(host, credential, cluster)
    return await _connect_to(cluster.hosts[-1], credential, cluster)


async def _connect_to(
    host: str, credential: SshCredential, cluster: Cluster
) -> asyncssh.SSHClientConnection:
    address = urlsplit(f"//{host}")
    key = asyncssh.import_private_key(SshKey(credential.key).pem)
    return await asyncssh.connect(
        address.hostname or "",
        address.port or 22,
        username=credential.username,
        client_keys=[(key, asyncssh.import_certificate(credential.certificate))],
        known_hosts=asyncssh.import_known_hosts("\n".join(cluster.known_hosts)),
        connect_timeout=_CONNECT_SECONDS,
        # Nothing of the hub's account may stand in for the user, or vouch for the host.
        config=None,
        agent_path=None,
        gss_host=None,
        x509_trusted_certs=None,
        x509_trusted_cert_paths=[],
        preferred_auth="publickey",
    )


def _script(marker: str, command: str, stdin: str, env: Mapping[str, str]) -> str:
    lines = [f"echo {marker}; echo {marker} >&2"]
    for name, value in env.items():
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            raise ConfigError(f"{name!r} cannot be the name of a variable")
        lines.append(f"export {name}={shlex.quote(str(value))}")
    return "\n".join([*lines, f"printf %s {shlex.quote(stdin)} | {{ {command}", "}", ""])


def _describe(error: Exception) -> str:
    """A time-out has no text of its own."""
    return str(error) or type(error).__name__
