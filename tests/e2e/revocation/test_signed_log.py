"""The numbered log of revocations, the list that comes of it, and what staff can put on it."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness.gateways.holding import Holding, ssh_client
from harness.gateways.oauth2 import error
from harness.load.filling import copies_of
from harness.load.nodes import Nodes
from harness.process import wait_until
from harness.servers.myproxy import BOB
from harness.servers.node import Node, listed
from harness.servers.sshd import Sshd
from harness.sites.tampering import (
    ENGINES,
    alarms,
    change_grant,
    sealed_site,
    sql,
    verify,
    wait_for_alert,
    wait_until_signed,
)


@pytest.fixture(scope="module", params=ENGINES)
def site(request, tmp_path_factory):
    postgres = request.getfixturevalue("postgres") if request.param == "postgres" else None
    with sealed_site(tmp_path_factory.mktemp("log"), postgres) as site:
        site.start()
        yield site


@pytest.fixture(scope="module")
def client(site):
    return ssh_client(site)


@pytest.fixture
def node(site):
    """It has read the whole log."""
    node = Node(site)
    newest = int(sql(site, "SELECT coalesce(max(number), 0) FROM revocations"))
    wait_until(lambda: node.read() and node.last >= newest, "the whole log")
    return node


def calls(site, method):
    metrics = site.issuer.metrics().items()
    return sum(count for name, count in metrics if "requests_total" in name and method in name)


def test_a_waiting_node_hears_of_an_ended_grant_within_seconds(client, node):
    holding, before = Holding(client), node.last
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(node.read, wait=25)
        holding.end()
        page = waiting.result(10)
    [entry] = page["entries"]
    assert (entry["grant"], entry["ended"]) == (holding.id, True)
    assert (page["after"], page["last"], page["newest"]) == (before, before + 1, before + 1)
    assert holding.serial in node.serials and abs(page["signed_at"] - time.time()) < 15


def test_with_no_news_a_node_gets_a_new_signature_when_its_wait_is_over(node):
    began = time.time()
    page = node.read(wait=3)
    assert page["entries"] == [] and page["signed_at"] >= int(began) and time.time() - began >= 3


def test_a_changed_page_does_not_verify_and_a_node_that_is_ahead_can_tell(client, node):
    serial = Holding(client).end().serial
    wait_until(lambda: node.knows(serial), "the entry")
    text = node.ask(after=node.last - 1).text
    assert node.is_signed(text) and not node.is_signed(
        text.replace('"ended":true', '"ended":false')
    )
    ahead = json.loads(node.ask(after=node.last + 5).text.split("\n")[0])
    assert ahead["newest"] == ahead["last"] == node.last


@pytest.mark.parametrize("query", [{"after": "-1"}, {"wait": "soon"}, {"cluster": "elsewhere"}])
def test_a_bad_parameter_is_named(node, query):
    reply = node.ask(**query)
    assert error(reply) == (400, "invalid_request")
    assert reply.json()["error_description"].startswith(f"{next(iter(query))} must be")


def test_nothing_is_signed_while_the_log_cannot_be_read(site, node):
    [transactions] = site["transactions"]
    transactions.stop()
    try:
        wait_until(lambda: node.read() is None, "the log to go stale")
        assert listed(site) is None
    finally:
        transactions.start()
        site.wait_ready()
    wait_until(node.read, "the log to come back")


def test_an_access_token_that_the_site_has_forgotten_still_ends_its_grant(site, client):
    holding = Holding(client)
    sql(site, f"DELETE FROM access_tokens WHERE grant_id = '{holding.id}'")
    assert ssh_client(site).revoke(holding.tokens["access_token"]).ok and holding.renew() == 200
    sql(site, f"DELETE FROM access_tokens WHERE grant_id = '{holding.id}'")
    assert client.revoke(holding.tokens["access_token"]).ok
    assert holding.serial in listed(site) and holding.renew() == 400


def test_staff_revoke_one_certificate_by_the_serial_that_sshd_logs(site, client, node):
    holding, other = Holding(client), Holding(client)
    with Sshd(site) as sshd:
        assert sshd.admits(holding.key, "alice") and f"(serial {holding.serial})" in sshd.log
        said = site.cli("ssh", "revoke", holding.serial, "--reason", "Seen abroad").stdout
        sshd.refresh()
        assert not sshd.admits(holding.key, "alice") and sshd.admits(other.key, "alice")
    assert f"gatepass grant end {holding.id}" in said and holding.renew() == 200
    wait_until(lambda: node.knows(holding.serial), "the entry")
    assert holding.id not in node.ended
    [entry] = site.json("ledger", "--kind", "staff-action", "--limit", "1")
    assert entry["detail"] == f"revoked the SSH certificate {holding.serial:X} (Seen abroad)"


def test_a_serial_with_no_record_is_revoked_only_by_force(site):
    assert "19 decimal digits" in site.cli("ssh", "revoke", "17", check=False).stderr
    assert "No unexpired SSH" in site.cli("ssh", "revoke", "5" * 16, check=False).stderr
    assert site.json("ssh", "revoke", "5" * 16, "--force") == {"revoked": True, "grant": None}
    assert int("5" * 16, 16) in listed(site)


def test_a_grant_that_the_database_brings_back_is_refused_and_ended_again(site, client, node):
    holding = Holding(client).end()
    wait_until(lambda: node.knows(holding.serial), "the issuer to see the end")
    change_grant(site, holding.id, "ended = false")
    assert holding.renew() == 400
    assert holding.id in wait_for_alert(site, "revocations_lost")["summary"]
    assert holding.id not in [grant["id"] for grant in client.grants()]


def test_what_is_cut_from_the_log_is_put_back_though_every_service_restarts(site, client, node):
    holding = Holding(client).end()
    wait_until(lambda: node.knows(holding.serial), "the issuer to see the end")
    site.stop()
    sql(site, f"DELETE FROM revocations WHERE number = {node.last}")
    change_grant(site, holding.id, "ended = false")
    site.start()
    assert holding.renew() == 400
    wait_until(lambda: holding.serial in (listed(site) or ()), "the serial to come back")
    wait_until(lambda: alarms(site, "revocations_lost"), "the alert")
    later = Holding(client).end()
    wait_until(lambda: node.knows(later.serial), "the node to go on")


def test_a_large_gateway_is_revoked_in_batches_and_not_reinstated_meanwhile(site, client):
    large, count = ssh_client(site), 10_000
    model, bystander, before = Holding(large), Holding(client, BOB), len(listed(site))
    sql(site, copies_of(model.id, count, site.postgres))
    with ThreadPoolExecutor() as pool:
        revoking = pool.submit(site.cli, "gateway", "revoke", large.id)
        wait_until(lambda: sql(site, "SELECT count(*) FROM revoked_gateways") == "1", "the start")
        refused = site.cli("gateway", "reinstate", large.id, check=False)
        assert "still being ended" in refused.stderr
        assert bystander.renew() == 200
        said = revoking.result().stderr
    assert "Grants ended so far" in said and said.endswith("done.\n")
    assert len(listed(site)) == before + count + 1
    assert site["transactions"][0].metrics()["gatepass_revoked_certificates"] == before + count + 1

    node = Node(site)
    wait_until(lambda: node.read() and len(node.ended) > count, "every page", 60)
    site.cli("gateway", "reinstate", large.id)
    assert model.renew() == 400 and Holding(large).renew() == 200
    wait_until_signed(site)
    assert verify(site)["valid"]


def test_many_nodes_fetch_and_wait_and_the_issuer_signs_for_few(site, client, node):
    nodes, before = Nodes(site, 300), calls(site, "SignPage")
    assert nodes.fetch_lists(2) == 0
    missed, _ = nodes.follow(node.last, lambda: Holding(client).end().serial)
    assert missed == 0 and calls(site, "SignPage") - before <= 10


def test_a_stranger_who_asks_for_many_odd_pages_keeps_out_no_node(site, node):
    with ThreadPoolExecutor() as pool:
        flood, failures = pool.submit(Nodes(site, 600).ask_for_pages, 1000), []
        while not flood.done():
            failures.append(Nodes(site, 1, "127.0.0.2").ask_for_pages(5000 + len(failures)))
    assert flood.result() > 0 and set(failures) == {0}


def test_a_waiting_node_does_not_hold_up_the_edges_stop(site, node):
    before, began = calls(site, "GetNewestNumber"), time.time()
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(node.ask, wait=25)
        wait_until(lambda: calls(site, "GetNewestNumber") > before + 1, "the node to wait")
        site["edge"][0].restart()
        assert waiting.result().ok and time.time() - began < 20
