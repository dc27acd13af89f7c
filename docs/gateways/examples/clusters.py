"""Gets both kinds of credential for the cluster `alpine`."""

from pathlib import Path

from gatepass_client import oauth2

SCOPES = [oauth2.ssh_scope("alpine"), oauth2.slurm_scope("alpine"), oauth2.OFFLINE_ACCESS]


def prepare_ssh(client, grant):
    alpine = next(cluster for cluster in client.clusters() if cluster.id == "alpine")
    Path("known_hosts").write_text("".join(f"{line}\n" for line in alpine.known_hosts))
    client.exchange_for_ssh(grant, cluster="alpine").write("id_alpine")
    return alpine.hosts


def prepare_slurm(client, grant):
    token = client.exchange_for_slurm(grant, cluster="alpine")
    return token.url, token.headers
