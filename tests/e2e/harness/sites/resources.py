"""A site with storage, an API, and an API that logs in as its users."""

import jwt

from harness.gateways.oauth2 import get
from harness.servers.sshd import Sshd
from harness.sites.settings import shared_site_env

ALICE, BOB = ("alice", "a long password"), ("bob", "another password")
STORAGE, API, JOBS = (f"https://{name}.example.org" for name in ("storage", "api", "jobs"))
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
DATA = f"""
[resources.data]
name = "Project storage"
audience = "{STORAGE}"
profile = "wlcg"
signing_keys = "issuer/data.key"
paths = ["/users/{{user}}/files"]
"""
CONFIG = f"""
[clusters.alpine]
name = "Alpine"
slurm.signing_keys = "issuer/alpine.slurm.key"

{DATA}
read_paths = ["/public"]

[resources.api]
name = "Allocations"
audience = "{API}"
profile = "api"
signing_keys = "issuer/api.key"
scopes = {{ "usage:read" = "See your usage", "Usage:move" = "Move hours between projects" }}
personal = false

[resources.jobs]
name = "Job service"
audience = "{JOBS}"
profile = "api"
signing_keys = "issuer/jobs.key"
scopes.jobs = "Run jobs and move files"
sign.from = ["127.0.0.1"]
"""


class WithResources:
    """Give it to a `DevSite` as `clusters`. It has an `sshd` for the default cluster."""

    def __init__(self):
        self.flags, self.env = [], shared_site_env()
        self.env["GATEPASS_TRANSACTIONS__LIMITS__REFRESH_GRACE_SECONDS"] = 0

    def attach(self, site, stack):
        site.config.write_text(site.config.read_text() + CONFIG)
        site.cli("slurm", "rotate-key")
        for resource in "data", "api", "jobs":
            site.cli("resource", "rotate-key", resource, "--algorithm", "ES256")
        for name, password in ALICE, BOB:
            site.cli("account", "add", name, input=password)
        site.restart()
        self.sshd = stack.enter_context(Sshd(site))

    def gateway_flags(self):
        resources = [f"--resource={each}" for each in ("data", "api", "jobs")]
        return ["--ssh", "true", "--cluster", "alpine", "--slurm", "true", *resources]


def subject(tokens, kind="refresh_token"):
    kind_of_token = f"urn:ietf:params:oauth:token-type:{kind}"
    fields = {"subject_token": tokens[kind], "subject_token_type": kind_of_token}
    return {"grant_type": EXCHANGE} | fields


def exchange(client, tokens, kind="refresh_token", **fields):
    return client.post("/token", **subject(tokens, kind), **fields)


def token_for(client, tokens, resource, **fields):
    reply = exchange(client, tokens, resource=resource, **fields)
    assert reply.status_code == 200, reply.text
    return reply.json()["access_token"]


def claims(site, resource, audience, token):
    """Verifies a token as its service would, from the discovery document."""
    metadata = get(site, f"/resources/{resource}/.well-known/openid-configuration").json()
    keys = get(site, metadata["jwks_uri"].removeprefix(site.oauth2_url)).json()
    key = jwt.PyJWKSet.from_dict(keys)[jwt.get_unverified_header(token)["kid"]]
    return jwt.decode(token, key.key, ["ES256"], audience=audience, issuer=metadata["issuer"])
