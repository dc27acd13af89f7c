"""Runs commands and moves files on a cluster's first host, as the user. It needs asyncssh."""

import asyncio
import posixpath
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

import asyncssh
from gatepass_client import Keeper, SshKey, oauth2
from job import JobError

Result = TypeVar("Result")


class LoginNode:
    """Each call logs in afresh, because a job can outlast a connection and a certificate."""

    def __init__(self, client: oauth2.Client, keeper: Keeper, cluster_id: str) -> None:
        cluster = next((each for each in client.clusters() if each.id == cluster_id), None)
        if not (cluster and cluster.hosts and cluster.known_hosts):
            raise JobError(f"the site lists no host with a key for the cluster {cluster_id}")
        self._cluster, self._keeper = cluster, keeper

    def run(self, *command: str, stdin: str = "") -> str:
        """Gives what the command printed."""

        async def work(connection: asyncssh.SSHClientConnection) -> str:
            line = " ".join(map(_quote, command))
            process = await connection.create_process(line, errors="replace")
            # If it has already failed, its own message says more than a broken pipe does.
            with suppress(BrokenPipeError):
                process.stdin.write(stdin)
                process.stdin.write_eof()
            done = await process.wait(timeout=60)
            if done.exit_status != 0:
                raise JobError(f"{command[0]} failed: {done.stderr!s}".strip())
            return str(done.stdout)

        return self._logged_in(work)

    def stage(self, files: list[Path], directory: str) -> str:
        """Makes the directory if it is missing, and gives its whole path."""

        async def work(sftp: asyncssh.SFTPClient) -> str:
            await sftp.makedirs(directory or ".", exist_ok=True)
            for file in files:
                target = posixpath.join(directory, file.name)
                await sftp.put(file, target, preserve=True, follow_symlinks=True)
            return str(await sftp.realpath(directory or "."))

        return self._transfer(work, f"cannot stage files in {directory or 'the home'}")

    def fetch(self, directory: str, name: str, file: Path) -> None:
        source = posixpath.join(directory, name)
        # A link that the job made must not become a link on this machine.
        self._transfer(
            lambda sftp: sftp.get(source, file, follow_symlinks=True), f"cannot fetch {source}"
        )

    def _transfer(
        self, work: Callable[[asyncssh.SFTPClient], Awaitable[Result]], failure: str
    ) -> Result:
        async def with_sftp(connection: asyncssh.SSHClientConnection) -> Result:
            try:
                async with connection.start_sftp_client() as sftp:
                    return await work(sftp)
            except asyncssh.SFTPError as error:
                raise JobError(f"{failure}: {error}") from None

        return self._logged_in(with_sftp)

    def _logged_in(
        self, work: Callable[[asyncssh.SSHClientConnection], Awaitable[Result]]
    ) -> Result:
        credential = self._keeper.ssh(self._cluster.id)
        address = urlsplit(f"//{self._cluster.hosts[0]}")
        key = asyncssh.import_private_key(SshKey(credential.key).pem)

        async def connected() -> Result:
            async with asyncssh.connect(
                address.hostname or "",
                address.port or 22,
                username=credential.username,
                client_keys=[(key, asyncssh.import_certificate(credential.certificate))],
                known_hosts=asyncssh.import_known_hosts("\n".join(self._cluster.known_hosts)),
                connect_timeout=60,
                keepalive_interval=30,
                # Nothing of the gateway's account may stand in for the user, or vouch for the host.
                config=None,
                agent_path=None,
                gss_host=None,
                x509_trusted_certs=None,
                x509_trusted_cert_paths=[],
                preferred_auth="publickey",
            ) as connection:
                return await work(connection)

        try:
            return asyncio.run(connected())
        except asyncssh.Error as error:
            raise JobError(f"{type(error).__name__}: {error}") from None


def _quote(word: str) -> str:
    """The user's shell may be tcsh, which expands `!` within the quotes that shlex would write."""
    if re.fullmatch(r"[\w./=-]+", word, re.ASCII):
        return word
    return "'" + re.sub(r"['!\\]", r"'\\\g<0>'", word) + "'"
