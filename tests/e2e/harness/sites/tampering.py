"""Write access to a test site's own databases, and what the site then reports."""

import contextlib
import hashlib
import json
import re
import time

from cryptography.hazmat.primitives.serialization import load_ssh_public_identity

from harness.process import wait_until
from harness.servers.myproxy import ALICE, BOB
from harness.sites import records
from harness.sites.cluster import Cluster

ENGINES = ("sqlite", "postgres")
EVERYTHING = "openid ssh edu.uiuc.ncsa.myproxy.getcert offline_access"


def sealed_site(folder, postgres=None, replicas=1, env=None):
    """Gives a `Cluster` with the built-in CA, alice and bob, and personal grants, not started."""
    site = Cluster(folder, postgres, replicas=replicas, env=env)
    for replica in site["edge"] + site["issuer"]:
        replica.config.write_text(f"{replica.config.read_text()}\n[personal]\n")
    for name, password in ALICE, BOB:
        site.issuer.cli("account", "add", name, input=password)
    for other in site["issuer"][1:]:
        (other.folder / "accounts").write_text((site.issuer.folder / "accounts").read_text())
    return site


def sql(site, statements):
    """On the transactions database, as its owner."""
    return records.sql(site, "transactions", statements)


def blob(site, content):
    return f"'\\x{content.hex()}'::bytea" if site.postgres else f"x'{content.hex()}'"


def stored_hash(site, token):
    """As SQL. The store never sees a token's prefix or tag."""
    secret = re.sub("^gp_[ar]t_", "", token).partition("-")[0]
    return blob(site, hashlib.sha256(secret.encode()).digest())


def grant_of(site, tokens):
    found = f"FROM access_tokens WHERE hash = {stored_hash(site, tokens['access_token'])}"
    return sql(site, f"SELECT grant_id {found}")


def change_grant(site, grant_id, assignments):
    changed = sql(site, f"UPDATE grants SET {assignments} WHERE id = '{grant_id}' RETURNING id")
    assert changed == grant_id


def copy_row(site, table, where, assignments):
    sql(
        site,
        f"""CREATE TEMPORARY TABLE copied AS SELECT * FROM {table} WHERE {where};
        UPDATE copied SET {assignments}; INSERT INTO {table} SELECT * FROM copied;""",
    )


def ssh_certificate(reply):
    assert reply.status_code == 200, reply.text
    return load_ssh_public_identity(reply.content.strip())


def alarms(site, rule="bad_seal"):
    series = f'gatepass_tampering_total{{rule="{rule}"}}'
    return sum(issuer.metrics()[series] for issuer in site["issuer"])


@contextlib.contextmanager
def noticed(site):
    """The block must make an issuer find a bad seal."""
    before = alarms(site)
    yield
    assert alarms(site) > before


def wait_for_alert(site, rule):
    def find():
        return next((each for each in site.json("alert", "list") if each["rule"] == rule), None)

    return wait_until(find, f"the alert {rule}")


def add_entry(at=None, entry_id=None):
    """SQL for a plausible ledger entry."""
    named, value = ("id, ", f"{entry_id}, ") if entry_id is not None else ("", "")
    return f"""
        INSERT INTO ledger ({named}at, kind, username, consumer_key, gateway_name, serial, subject,
            not_before, not_after, user_address, gateway_address, actor, detail)
        VALUES ({value}{int(at or time.time())}, 'issued', 'bob', '', '', '', '', 0, 0,
            '', '', '', '') RETURNING id;"""


def checkpoints(site):
    """The lines of the issuers' logs that hold one, by its last entry."""
    lines = (line for issuer in site["issuer"] for line in issuer.log.splitlines())
    found = (re.search(r".*signed the ledger.*last_entry=(\d+).*", line) for line in lines)
    return {int(each[1]): each[0] for each in found if each}


def wait_until_signed(site):
    """Gives the line of the log that covers the whole ledger."""

    def line():
        return checkpoints(site).get(int(sql(site, "SELECT max(id) FROM ledger") or 0))

    return wait_until(line, "a checkpoint")


def verify(site, *flags):
    done = site.cli("ledger", "verify", "--json", *flags, check=False)
    assert done.stdout, done.stderr
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["valid"] else 1), done.stderr
    return report


def problems(site, *flags):
    return [(each["kind"], each["entry"]) for each in verify(site, *flags)["problems"]]


def seals_check(issuer):
    [line] = [it for it in issuer.cli("doctor", check=False).stdout.splitlines() if " seals" in it]
    return line


def seal(issuer, *arguments):
    tally = json.loads(issuer.cli("seal", *arguments, "--json").stdout)
    return tally["sealed"], tally["unsealed"], tally["bad"]
