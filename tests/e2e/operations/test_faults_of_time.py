"""Clocks jump and a backup is restored, under renewals, with two replicas of everything."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pytest
import requests
from harness.gateways.holding import Holding, ssh_client
from harness.process import wait_past, wait_until
from harness.servers.node import Node, listed
from harness.sites.backup import back_up, lose_and_restore, recover
from harness.sites.clocks import give_clocks
from harness.sites.cluster import SERVICES, SQL
from harness.sites.tampering import alarms, sealed_site, sql, verify, wait_until_signed

HOUR, DAY = 3600, 86400
# A sweep comes within five seconds, and a program sees its clock change within two.
JUMP_SECONDS = 8


@pytest.fixture(scope="module")
def site(tmp_path_factory, postgres):
    env = {"GATEPASS_TRANSACTIONS__LIMITS__LEDGER_DAYS": 30}
    with sealed_site(tmp_path_factory.mktemp("time"), postgres, replicas=2, env=env) as site:
        site.clocks = give_clocks(site, *SERVICES)
        start(site)
        yield site


def start(site):
    site.start()
    site.sql((SQL / "retention.sql").read_text())


@pytest.fixture(scope="module")
def held(site):
    """Through every fault, the same grants are renewed and the same node follows the log."""
    client = ssh_client(site)
    live = [Holding(client) for _ in range(3)]
    return SimpleNamespace(
        client=client, live=live, revoked=[Holding(client).end()], node=Node(site)
    )


@contextmanager
def renewing(held):
    """A gateway throws a grant away if it hears that it has ended, so none may hear that."""
    stop, statuses = threading.Event(), set()

    def renew():
        while not stop.wait(0.2):
            for holding in held.live:
                with suppress(requests.ConnectionError, requests.exceptions.ChunkedEncodingError):
                    statuses.add(holding.renew())

    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(renew)
        try:
            yield
        finally:
            stop.set()
        work.result()
    assert 200 in statuses and statuses <= {200, 503}


def wait_for_steady_clocks(site):
    def is_steady():
        return not any(each.metrics()["gatepass_clock_doubted"] for each in site["transactions"])

    wait_until(is_steady, "the clocks to agree")


def assert_nothing_is_lost(site, held):
    serials = {each.serial for each in held.revoked}
    wait_until(lambda: held.node.knows(*serials), "the node to have every revocation")
    wait_until(lambda: listed(site) == serials, "the list to have every revocation")
    wait_until(lambda: all(each.renew() == 200 for each in held.live), "renewals")
    assert {each.renew() for each in held.revoked} == {400}


@pytest.mark.parametrize(
    ("name", "ahead", "words"),
    [
        ("transactions", 13 * HOUR, "transactions has jumped to 13 hours ahead of"),
        ("transactions", 40 * DAY, "transactions has jumped to 40 days ahead of"),
        ("issuer", 40 * DAY, "an issuer is 40 days ahead of"),
        ("registry", -120, "a registry is 2 minutes behind"),
    ],
)
def test_a_wrong_clock_loses_no_revocation_no_grant_and_no_entry(site, held, name, ahead, words):
    during, after = Holding(held.client), Holding(held.client)
    first_entry = sql(site, "SELECT min(id) FROM ledger")
    with renewing(held), site.clocks[name].wrong(ahead):
        began = time.time()
        wait_until(lambda: words in site.cli("alert", "list").stdout, "the alert")
        held.revoked.append(during.end())
        wait_past(began + JUMP_SECONDS)
    wait_for_steady_clocks(site)
    held.revoked.append(after.end())

    assert_nothing_is_lost(site, held)
    assert sql(site, "SELECT min(id) FROM ledger") == first_entry
    wait_until_signed(site)
    assert verify(site)["valid"] and alarms(site) == 0


def test_a_slow_registry_spares_none_of_a_revoked_gateways_grants(site, held):
    other, stopped = ssh_client(site), site["registry"][1]
    stopped.stop()
    with site.clocks["registry"].wrong(-120):
        wait_until(
            lambda: any(it.metrics()["gatepass_clock_doubted"] for it in site["transactions"]),
            "the doubt",
        )
        newest = Holding(other)
        site.cli("gateway", "revoke", other.id)
    stopped.start()
    site.cli("gateway", "reinstate", other.id)
    held.revoked.append(newest)
    assert_nothing_is_lost(site, held)


def test_a_service_that_starts_with_a_wrong_clock_deletes_nothing(site, held):
    with site.clocks["transactions"].wrong(40 * DAY):
        site["transactions"][0].restart()
        wait_until(lambda: "at which it last ran" in site.cli("alert", "list").stdout, "the alert")
    wait_for_steady_clocks(site)
    assert_nothing_is_lost(site, held)


def test_a_restore_loses_no_revocation_and_no_grant(site, held, tmp_path):
    older = Holding(held.client)
    with renewing(held):
        back_up(site, tmp_path)
        held.revoked += [older.end(), Holding(held.client).end()]
        serials = {each.serial for each in held.revoked}
        wait_until(lambda: held.node.knows(*serials), "an issuer to see the ends")
        tokens = held.live[0].tokens["refresh_token"]
        wait_until(lambda: held.live[0].tokens["refresh_token"] != tokens, "a renewal")
        site.stop()
        lose_and_restore(site, tmp_path)
        recover(site)
        start(site)
    assert_nothing_is_lost(site, held)
    assert "replays" not in [alert["rule"] for alert in site.alerts(held.client.oauth1)]
