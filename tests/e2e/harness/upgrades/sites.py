"""The sites that a fixture is made on, and is later opened on."""

import contextlib
import uuid

from harness.servers.ldap import ALPINE, Slapd, dn
from harness.servers.myproxy import MyProxy
from harness.sites.cluster import Cluster
from harness.upgrades import keys

# What checks passwords. The site with a directory signs with the built-in CA.
KINDS = ("myproxy", "directory")
ENGINES = ("sqlite", "postgres")
FEATURES = """
[personal]

[clusters.alpine]
name = "Alpine"
hosts = ["login.alpine.example"]
ssh.ca_key = "alpine.ca.key"
slurm.signing_keys = "alpine.slurm.key"
"""


def start_directory(folder):
    """Grants and suspensions are tied to entries, so these are the same entries in every run."""
    slapd = Slapd(folder)
    for name in ("alice", "bob", "carol"):
        entry_id = uuid.uuid5(uuid.NAMESPACE_X500, dn(name))
        slapd.set(dn(name), entryUUID=entry_id, createTimestamp="20200101000000Z")
    return slapd


@contextlib.contextmanager
def new_site(folder, kind, postgres, replicas=1):
    """Gives a site with personal grants and the cluster alpine. It has not started."""
    with contextlib.ExitStack() as stack:
        if kind == "directory":
            servers = {"directory": [stack.enter_context(start_directory(folder / "ldap"))]}
            features = f'{FEATURES}require_group = "{ALPINE}"\n'
        else:
            servers, features = {"myproxy": [stack.enter_context(MyProxy(folder / "ca"))]}, FEATURES
        site = stack.enter_context(Cluster(folder, postgres, replicas=replicas, **servers))
        keys.write_site_keys(site)
        for each in keys.folders(site, "edge") + keys.folders(site, "issuer"):
            with (each / "gatepass.toml").open("a") as config:
                config.write(features)
        yield site
