"""Fills a site with one of everything that it stores, and reads it all back."""

import base64
import hashlib
from urllib.parse import urlencode

import requests
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519

from harness.gateways.oauth1 import CALLBACK, Gateway, certreq, query, rsa_key
from harness.process import run, wait_until
from harness.servers.myproxy import ALICE, BOB
from harness.servers.postgres import tool
from harness.sites.cluster import COMPONENTS, OWNER, STORES
from harness.users.forms import Form, sign_in

STAFF = ("alice", "a long staff password")
PORTAL = "Climate Portal"
VERIFIER = "v" * 43
# The kinds of ledger entry that `fill` makes.
KINDS = {"issued", "ssh_issued", "denied", "failed_sign_in", "unfinished"}
KINDS |= {"granted", "grant_ended", "staff_action"}
# Settings that switch on the outbox.
MAIL = {
    "GATEPASS_REGISTRY__MAIL__FROM": "gatepass@example.org",
    "GATEPASS_REGISTRY__MAIL__STAFF": '["staff@example.org"]',
    "GATEPASS_REGISTRY__MAIL__FOLDER": "mail",
}


class Grant:
    """An OAuth 2 grant with every scope, to a gateway that has `secret`.

    With a `user` it is approved and redeemed at once.
    """

    def __init__(self, gateway, secret, user=None):
        self.site, self.auth = gateway.site, (gateway.consumer_key, secret)
        if user:
            self.redeem(self.approve(user))

    def begin(self, redirect_uri=CALLBACK):
        """Gives the URL for the browser."""
        challenge = base64.urlsafe_b64encode(hashlib.sha256(VERIFIER.encode()).digest())
        asked = {
            "response_type": "code",
            "client_id": self.auth[0],
            "redirect_uri": redirect_uri,
            "scope": "openid offline_access ssh edu.uiuc.ncsa.myproxy.getcert",
            "code_challenge": challenge.rstrip(b"="),
            "code_challenge_method": "S256",
        }
        return f"{self.site.oauth2_url}/authorize?{urlencode(asked)}"

    def approve(self, user):
        """Gives the code."""
        return query(sign_in(self.site, self.begin(), user).headers["Location"])["code"]

    def redeem(self, code, redirect_uri=CALLBACK):
        self.code = code
        proof = {"code": code, "redirect_uri": redirect_uri, "code_verifier": VERIFIER}
        self.tokens = self.post("token", grant_type="authorization_code", **proof).json()

    def send(self, endpoint, **fields):
        url = f"{self.site.oauth2_url}/{endpoint}"
        return requests.post(url, fields, auth=self.auth, verify=self.site.ca, timeout=70)

    def post(self, endpoint, **fields):
        reply = self.send(endpoint, **fields)
        assert reply.status_code == 200, reply.text
        return reply

    def renew(self):
        token = self.tokens["refresh_token"]
        self.tokens = self.post("token", grant_type="refresh_token", refresh_token=token).json()

    def getcert(self):
        return self.send("getcert", access_token=self.tokens["access_token"], certreq=certreq())

    def sshcert(self):
        key = ed25519.Ed25519PrivateKey.generate().public_key()
        line = key.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
        return self.send("sshcert", access_token=self.tokens["access_token"], public_key=line)

    def take_certificates(self):
        for reply in self.getcert(), self.sshcert():
            assert reply.status_code == 200, reply.text


def add_oauth2_gateway(site, **options):
    """Gives the gateway and its client secret."""
    settings = ["--redirect-uri", CALLBACK, "--renewal-days", "30", "--ssh", "true"]
    gateway = site.add_gateway(*settings, **options)
    return gateway, site.json("gateway", "secret", gateway.consumer_key)["client_secret"]


def fill(cluster):
    """The cluster needs a MyProxy server of its own."""
    gateway, secret = add_oauth2_gateway(cluster, name=PORTAL)
    settings = ["--max-lifetime", "48h", "--callback-origin", "https://gateway.example"]
    cluster.cli("gateway", "set", gateway.consumer_key, *settings, "--ssh-force-command", "sbatch")
    cluster.add_gateway(name="Génome Workbench", approve=False)
    for decision, name in (("reject", "Unknown Portal"), ("revoke", "Retired Portal")):
        key = cluster.add_gateway(name=name, approve=decision == "revoke").consumer_key
        cluster.cli("gateway", decision, key, "--reason", "Nobody answers its mail.")

    cluster.cli("staff", "add", STAFF[0], input="the first staff password")
    cluster.cli("staff", "password", STAFF[0], input=STAFF[1])
    cluster.cli("staff", "add", "bob", input=STAFF[1])
    cluster.staff_browser("bob", STAFF[1]).get(cluster.admin_url, verify=cluster.ca, timeout=70)
    cluster.cli("staff", "remove", "bob")

    gateway.flow(ALICE)
    gateway.flow(BOB)
    Form(cluster, gateway.begin()).submit(deny="1")
    sign_in(cluster, gateway.begin(), (ALICE[0], "not her password"))
    # Without its key the CA takes the password and the request, and then fails.
    key = cluster.myproxy[0].folder / "ca.key"
    hidden = key.rename(key.with_suffix(".hidden"))
    sign_in(cluster, gateway.begin(), ALICE)
    hidden.rename(key)

    for user in (ALICE, BOB):
        grant = Grant(gateway, secret, user)
        grant.renew()
        grant.take_certificates()
    cluster.cli("user", "suspend", "bob")
    cluster.cli("user", "resume", "bob")
    cluster.cli("user", "suspend", "bob", "--reason", "Left the project.")

    wrong_key = Gateway(cluster, gateway.consumer_key, rsa_key("another"))
    replayed = gateway.sign("initiate", {"certreq": certreq()}, callback_uri=CALLBACK)
    for _ in range(10):
        wrong_key.initiate()
        gateway.send(replayed)
    wait_until(lambda: len(cluster.json("alert", "list")) == 2, "two alerts")
    cluster.cli("alert", "dismiss", cluster.json("alert", "list")[0]["id"])
    actions = ("ledger", "--kind", "staff-action", "--limit", "1")
    wait_until(lambda: "dismiss" in cluster.json(*actions)[0]["detail"], "the last staff action")


def read(site):
    """What each command that shows stored data prints."""
    commands = [f"{noun} list" for noun in ("gateway", "staff", "grant", "user", "alert")]
    commands += [f"gateway show {each['consumer_key']}" for each in site.json("gateway", "list")]
    return {command: site.json(*command.split()) for command in [*commands, "ledger"]}


def sqlite_file(cluster, store):
    return cluster[store][0].folder / f"{store}.db"


def sql(cluster, store, statements):
    if cluster.postgres:
        return cluster.sql(statements)
    command = ["sqlite3", "-bail", "-cmd", ".timeout 5000", sqlite_file(cluster, store)]
    return run(*command, input=statements).stdout.strip()


def load(cluster, folder):
    """Reads what `dump` gave into a cluster that has not started."""
    if cluster.postgres:
        cluster.sql((folder / "postgres.sql").read_text())
    else:
        for store in STORES:
            sql(cluster, store, (folder / f"sqlite-{store}.sql").read_text())


def placeholders(cluster):
    """What differs between two runs of `init` in these tests, by its name in a kept config."""
    values = {name.replace("-", "_"): f":{cluster[name][0].port}" for name in COMPONENTS}
    values = {f"{name}_port": port for name, port in values.items()}
    for server in cluster.myproxy:
        values |= {"myproxy": server.address, "myproxy_folder": str(server.folder)}
    return values


def dump(cluster):
    """Gives plain SQL by file name."""
    if not cluster.postgres:
        dumps = {store: run("sqlite3", sqlite_file(cluster, store), ".dump") for store in STORES}
        return {f"sqlite-{store}.sql": done.stdout for store, done in dumps.items()}
    url = cluster.postgres.url(cluster.database, OWNER)
    lines = run(tool("pg_dump"), "--no-owner", "--no-privileges", url).stdout.splitlines()
    # Comments name the versions, and only recent releases of psql know `\restrict`.
    noise = ("--", "\\restrict", "\\unrestrict")
    kept = [f"{line}\n" for line in lines if line and not line.startswith(noise)]
    return {"postgres.sql": "".join(kept)}


def kinds(ledger):
    return {entry["kind"] for entry in ledger}
