"""A site with the clusters alpine and birch beside `default`, and their real servers."""

import contextlib
import os
import shutil

from .directory import Centre
from .ldap import ALICE, ALPINE, BOB
from .oauth2 import Client
from .process import BINARY, free_port, run, wait_until
from .slurm import Slurm
from .sshd import Sshd

NAMES = {"alpine": "Alpine", "birch": "Birch"}
BOTH = "ssh:alpine ssh:birch"


def new_ca_key(path):
    run("ssh-keygen", "-q", "-N", "", "-t", "ed25519", "-f", path)


class Clusters(Centre):
    """`sshd` has a server for each cluster, and `slurm` is alpine's. Birch only signs for Slurm.

    Only root gets `slurm`, so a test that uses it needs the mark `root`.

    With `slapd`, alpine is for the group `ALPINE`, which has alice and not bob. Without, both are
    accounts of the built-in CA, with the same passwords. Alpine refuses the account `backup`.
    `settings` are keys of `[issuer.ldap]`.

        @pytest.fixture(scope="module")
        def site(tmp_path_factory):
            with Clusters(tmp_path_factory.mktemp("clusters")) as site:
                yield site
    """

    def __init__(self, folder, slapd=None, env=None, with_slurm=True, **settings):
        super().__init__(folder, *(slapd.flags() if slapd else []), env=env, **settings)
        with contextlib.ExitStack() as stack:
            stack.callback(lambda: self.process.stop())
            ports, slurm_port = {cluster: free_port() for cluster in NAMES}, free_port()
            more = {"alpine": f'slurm.url = "http://127.0.0.1:{slurm_port}"\nrefuse = ["backup"]\n'}
            more["alpine"] += f'require_group = "{ALPINE}"\n' if slapd else ""
            self.sshd = {}
            for cluster, port in ports.items():
                self._add(cluster, port, more.get(cluster, ""))
                self.sshd[cluster] = sshd = stack.enter_context(Sshd(self, cluster, port))
                self.file(cluster, "known_hosts").write_text(sshd.known_hosts.read_text())
            if with_slurm and os.geteuid() == 0:
                self.slurm = stack.enter_context(Slurm(self, "alpine", slurm_port))
            for name, password in [] if slapd else [ALICE, BOB]:
                self.cli("account", "add", name, input=password)
            self.restart()
            self._stack = stack.pop_all()

    def file(self, cluster, name):
        """`name` is `ca.key`, `slurm.key` or `known_hosts`."""
        return self.folder / f"issuer/{cluster}.{name}"

    def _add(self, cluster, port, more):
        with self.config.open("a") as config:
            config.write(
                f'\n[clusters.{cluster}]\nname = "{NAMES[cluster]}"\nhosts = ["127.0.0.1:{port}"]\n'
                f'known_hosts = "issuer/{cluster}.known_hosts"\n'
                f'ssh.ca_key = "issuer/{cluster}.ca.key"\n'
                f'slurm.signing_keys = "issuer/{cluster}.slurm.key"\n{more}'
            )
        new_ca_key(self.file(cluster, "ca.key"))
        self.cli("slurm", "rotate-key", "--cluster", cluster)

    def client(self, *settings, **options):
        """A gateway that may renew, and have SSH and Slurm on alpine and birch."""
        allowed = ["--cluster", "alpine", "--cluster", "birch", "--slurm", "true"]
        client = Client(self, *allowed, "--renewal-days", "7", **options)
        if settings:
            self.cli("gateway", "set", client.id, *settings)
        return client

    def __exit__(self, *_):
        self._stack.close()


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
