"""Submits a job over SSH, as the user of a stored grant, and prints its id. It needs asyncssh.

    python submit_ssh.py STATE CLUSTER SCRIPT

The settings are those of gateway.py, whose `grant` step writes STATE.
"""

import asyncio
import os
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import asyncssh
from gatepass_client import Cluster, FileStore, GatepassError, Keeper, SshCredential, SshKey, oauth2


async def submit(cluster: Cluster, credential: SshCredential, script: str) -> str:
    address = urlsplit(f"//{cluster.hosts[0]}")
    key = asyncssh.import_private_key(SshKey(credential.key).pem)
    async with asyncssh.connect(
        address.hostname or "",
        address.port or 22,
        username=credential.username,
        client_keys=[(key, asyncssh.import_certificate(credential.certificate))],
        known_hosts=asyncssh.import_known_hosts("\n".join(cluster.known_hosts)),
        connect_timeout=60,
        # Nothing of the gateway's own account may stand in for the user, or vouch for the host.
        config=None,
        agent_path=None,
        gss_host=None,
        x509_trusted_certs=None,
        x509_trusted_cert_paths=[],
        preferred_auth="publickey",
    ) as connection:
        sbatch = await connection.create_process("sbatch --parsable")
        # If it has already failed, its own message says more than a broken pipe does.
        with suppress(BrokenPipeError):
            sbatch.stdin.write(script)
            sbatch.stdin.write_eof()
        done = await sbatch.wait(timeout=60)
    if done.exit_status != 0:
        sys.exit(f"Error: sbatch failed: {done.stderr!s}")
    return str(done.stdout).strip()


def main(state: str, cluster_id: str, script: str) -> None:
    client = oauth2.Client(
        os.environ["GATEPASS_URL"],
        os.environ["GATEPASS_CONSUMER_KEY"],
        Path(os.environ["GATEPASS_KEY_FILE"]).read_bytes(),
        ca_file=os.getenv("GATEPASS_CA_FILE"),
    )
    cluster = next((each for each in client.clusters() if each.id == cluster_id), None)
    if not (cluster and cluster.hosts and cluster.known_hosts):
        sys.exit(f"Error: the site lists no host with a key for the cluster {cluster_id}")
    credential = Keeper(client, FileStore(state)).ssh(cluster.id)
    print(asyncio.run(submit(cluster, credential, Path(script).read_text())))


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:])
    except (GatepassError, asyncssh.Error, OSError) as error:
        sys.exit(f"Error: {type(error).__name__}: {error}")
