"""The site that the first release left in tests/fixtures, and the grants that it gave out."""

import datetime
import time

from harness.gateways.oauth1 import Gateway
from harness.process import ROOT
from harness.sites import records
from harness.sites.records import sql

RELEASE = ROOT / "tests/fixtures/release-17aa103"


def make_young(cluster, kept):
    """Moves the times of grants and tokens, as if the fixture had been made just now."""
    age = int(time.time()) - kept["made_at"]
    for table, columns in {
        "grants": ["created_at", "expires_at", "matters_until"],
        "access_tokens": ["expires_at"],
        "ssh_certificates": ["expires_at"],
    }.items():
        moved = ", ".join(f"{column} = {column} + {age}" for column in columns)
        sql(cluster, "transactions", f"UPDATE {table} SET {moved}")
    for grant in kept["printed"]["grant list"]:
        for name in ("created_at", "expires_at"):
            then = datetime.datetime.fromisoformat(grant[name]) + datetime.timedelta(seconds=age)
            grant[name] = f"{then:%Y-%m-%dT%H:%M:%SZ}"


def held_grant(upgraded, tokens=None):
    """As the gateway that the fixture's tokens were given to."""
    held = upgraded.kept["held"]
    grant = records.Grant(Gateway(upgraded, held["consumer_key"], None), held["secret"])
    grant.tokens = tokens
    return grant
