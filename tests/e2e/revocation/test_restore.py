"""A backup is restored, by the manual."""

import re
from contextlib import contextmanager

import pytest
from harness.gateways.holding import Holding, ssh_client
from harness.process import wait_until
from harness.servers.myproxy import BOB
from harness.servers.node import Node, listed
from harness.servers.sshd import Key
from harness.sites.backup import back_up, lose_and_restore, recover
from harness.sites.tampering import ENGINES, alarms, sealed_site, wait_for_alert

NO_GRACE = {"GATEPASS_TRANSACTIONS__LIMITS__REFRESH_GRACE_SECONDS": 0}


@pytest.fixture(params=ENGINES)
def site(request, tmp_path):
    postgres = request.getfixturevalue("postgres") if request.param == "postgres" else None
    with sealed_site(tmp_path, postgres, env=NO_GRACE) as site:
        site.start()
        yield site


@contextmanager
def issuer_last(site):
    """Starts the site. The block runs before the issuer does."""
    if site.postgres:
        site.migrate()
    for name in "transactions", "registry", "admin-ui", "edge":
        site[name][0].start()
    site["admin-ui"][0].wait_ready()
    wait_until(lambda: site["edge"][0].probe("/healthz"), "the edge")
    yield
    site.issuer.start()
    site.wait_ready()


def test_one_step_keeps_revocations_renewed_grants_and_ledger_ids(site, tmp_path):
    client, node = ssh_client(site), Node(site)
    ended, renewed, idle = (Holding(client) for _ in range(3))
    back_up(site, tmp_path)

    newer, stolen = Holding(client, BOB), dict(renewed.tokens)
    assert [renewed.renew() for _ in range(3)] == [200] * 3
    site.cli("grant", "end", ended.id, "--reason", "Asked by the user")
    site.cli("user", "suspend", "bob")
    wait_until(lambda: node.knows(ended.serial, newer.serial), "the issuer to see the ends")
    site.stop()
    lose_and_restore(site, tmp_path)
    recover(site)

    with issuer_last(site):
        assert listed(site) is None
    assert wait_until(lambda: listed(site), "the list") == {ended.serial, newer.serial}
    assert (ended.renew(), renewed.renew(), renewed.renew(), idle.renew()) == (400, 200, 200, 200)
    assert site.alerts(client.oauth1) == [] and alarms(site, "revocations_lost") == 0

    key_id = Key(tmp_path).certify(client, renewed.tokens).certificate.key_id.decode()
    assert int(key_id.split("ledger=")[1]) > newer.entry["id"] + 10**9
    assert site.json("ledger", "--entry", newer.entry["id"]) == []
    wait_until(lambda: node.knows(idle.end().serial), "the node to go on")

    acted = re.findall(
        r'staff acted actor="\w+" action="(.+?)" target="(.*?)"', site["registry"][0].log
    )
    assert acted[-2:] == [("grant ended", ended.id), ("user suspended", "bob")]
    assert ("approved", client.id) in acted

    # An old token is taken for theft again.
    current, renewed.tokens = renewed.tokens, stolen
    assert renewed.renew() == 400
    renewed.tokens = current
    assert renewed.renew() == 400


def test_without_the_step_revocations_still_come_back_and_staff_are_told(site, tmp_path):
    client, node = ssh_client(site), Node(site)
    ended, later = Holding(client), Holding(client)
    back_up(site, tmp_path)
    wait_until(lambda: node.knows(ended.end().serial), "the issuer to see the end")
    site.stop()
    lose_and_restore(site, tmp_path)

    # This end takes a number that the node has passed.
    with issuer_last(site):
        site.cli("grant", "end", later.id)
    wait_until(lambda: listed(site) == {ended.serial, later.serial}, "the whole list")
    wait_until(lambda: node.knows(later.serial), "the node to hear of both")
    assert "put back" in wait_for_alert(site, "revocations_lost")["summary"]
