"""A site with the clusters alpine and birch beside `default`, and their real servers."""

import contextlib
import os
import shutil

from harness.process import BINARY, free_port, run, wait_until
from harness.servers.ldap import ALICE, ALPINE, BOB
from harness.servers.slurm import Slurm
from harness.servers.sshd import Sshd
from harness.sites.settings import shared_site_env

NAMES = {"alpine": "Alpine", "birch": "Birch"}
BOTH = "ssh:alpine ssh:birch"


def new_ca_key(path):
    run("ssh-keygen", "-q", "-N", "", "-t", "ed25519", "-f", path)


class AlpineAndBirch:
    """Gives a `DevSite` an `sshd` for each cluster, and alpine's `slurm`.

    Birch only signs for Slurm. Only root gets `slurm`, so a test that uses it needs the mark
    `root`.

    If the site has a directory, alpine is for the group `ALPINE`, which has alice and not bob.
    If not, both are accounts of the built-in CA, with the same passwords. Alpine refuses the
    account `backup`.
    """

    def __init__(self, with_slurm=True):
        self.with_slurm, self.sshd = with_slurm, {}
        self.flags, self.env = [], shared_site_env()

    def attach(self, site, stack):
        self.site = site
        ports, slurm_port = {cluster: free_port() for cluster in NAMES}, free_port()
        more = {"alpine": f'slurm.url = "http://127.0.0.1:{slurm_port}"\nrefuse = ["backup"]\n'}
        more["alpine"] += f'require_group = "{ALPINE}"\n' if site.ldap else ""
        for cluster, port in ports.items():
            self._add(cluster, port, more.get(cluster, ""))
            self.sshd[cluster] = sshd = stack.enter_context(Sshd(site, cluster, port))
            self.file(cluster, "known_hosts").write_text(sshd.known_hosts.read_text())
        if self.with_slurm and os.geteuid() == 0:
            self.slurm = stack.enter_context(Slurm(site, "alpine", slurm_port))
        for name, password in [] if site.ldap else [ALICE, BOB]:
            site.cli("account", "add", name, input=password)
        site.restart()

    def file(self, cluster, name):
        """`name` is `ca.key`, `slurm.key` or `known_hosts`."""
        return self.site.folder / f"issuer/{cluster}.{name}"

    def _add(self, cluster, port, more):
        with self.site.config.open("a") as config:
            config.write(
                f'\n[clusters.{cluster}]\nname = "{NAMES[cluster]}"\nhosts = ["127.0.0.1:{port}"]\n'
                f'known_hosts = "issuer/{cluster}.known_hosts"\n'
                f'ssh.ca_key = "issuer/{cluster}.ca.key"\n'
                f'slurm.signing_keys = "issuer/{cluster}.slurm.key"\n{more}'
            )
        new_ca_key(self.file(cluster, "ca.key"))
        self.site.cli("slurm", "rotate-key", "--cluster", cluster)

    def gateway_flags(self):
        return ["--cluster", "alpine", "--cluster", "birch", "--slurm", "true"]


def slurmtoken(client, tokens, **fields):
    return client.post("/slurmtoken", access_token=tokens["access_token"], **fields)


def scope_of(tokens):
    return set(tokens["scope"].split())


def add_ssh_cluster(deployed, cluster, more=""):
    """To the configs of the edges and the issuers of a `Cluster` that has not started.

    Only the issuers get the key.
    """
    key = deployed.folder / f"{cluster}.key"
    new_ca_key(key)
    for replica in deployed["edge"] + deployed["issuer"]:
        with replica.config.open("a") as config:
            config.write(f'\n[clusters.{cluster}]\nssh.ca_key = "{key.name}"\n{more}\n')
    for issuer in deployed["issuer"]:
        shutil.copy(key, issuer.folder)


def config_error(site, old, new):
    """What `config check` says of the site's config with `old` replaced."""
    text, changed = site.config.read_text(), site.config.with_name("changed.toml")
    assert old in text
    changed.write_text(text.replace(old, new))
    done = run(BINARY, "--config", changed, "config", "check", check=False)
    assert done.returncode == 1, done.stdout
    return done.stderr


@contextlib.contextmanager
def replaced(site, path, content):
    """Gives a file other content for a while, and waits each time for the issuer to read it."""

    def write(content):
        def reloads():
            return sum("reload" in it and path.name in it for it in site.log.splitlines())

        before, new = reloads(), path.with_name("new")
        new.touch(0o600)
        new.write_bytes(content)
        new.replace(path)
        wait_until(lambda: reloads() > before, f"{path.name} to be read")

    original = path.read_bytes()
    write(content)
    try:
        yield
    finally:
        write(original)
