"""A site whose default cluster has a node, and grants that reach it."""

import json
import secrets

from harness.servers.ldap import ALICE, BOB
from harness.servers.login_node import WITH_NODE
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.settings import shared_site_env

PEOPLE = dict([ALICE, BOB])


def site_with_node(folder, env=None):
    site = DevSite(folder, env=shared_site_env() | WITH_NODE | (env or {}))
    for name, password in PEOPLE.items():
        site.cli("account", "add", name, input=password)
    site.restart()
    return site


class Access(Key):
    """A new grant, with a key that has its certificate. `settings` are for a new gateway.

    `asks` is its `authorization_details`, for the default cluster.
    """

    def __init__(
        self, node, *settings, user="alice", client=None, renews=True, asks=None, **fields
    ):
        super().__init__(node.folder)
        self.site, self.client = node.site, client or node.site.client(*settings)
        scope = "ssh offline_access" if renews else "ssh"
        self.tokens = self.client.grant((user, PEOPLE[user]), scope, **details(asks))
        self.certify(self.client, self.tokens, **fields)
        self.entry = int(self.certificate.key_id.split(b"ledger=")[1])
        [entry] = self.site.json("ledger", "--entry", self.entry)
        self.grant = entry["grant_id"]
        self.label = f"gatepass:gateway={self.client.id},grant={self.grant},ledger={self.entry}"

    def end(self, *flags):
        return self.site.cli("grant", "end", self.grant, *flags)


def long_sleep():
    """A command line that no other process has."""
    return f"sleep {600_000 + secrets.randbelow(100_000)}"


def details(asks):
    return {"authorization_details": json.dumps([{"type": "cluster"} | asks])} if asks else {}


def confined(node, *settings, access="jobs", **options):
    """An `Access` to a new folder of its own. `folder` is that as the cluster has it."""
    name = f"gateways/{secrets.token_hex(4)}"
    made = Access(node, "--access", access, "--folder", f"~/{name}", *settings, **options)
    made.folder = f"/home/{options.get('user', 'alice')}/{name}"
    return made


def run_in(node, access, script, check=True, **options):
    """Runs bash in the grant's folder. `finish` is sbatch, which then waits for the job."""
    finish = """finish() {
        job=$(sbatch --parsable "$@") || return
        while [ -n "$(squeue -h -j $job)" ]; do sleep 0.1; done
    }"""
    return node.ssh(access, f"{finish}; cd {access.folder}\n{script}", check=check, **options)
