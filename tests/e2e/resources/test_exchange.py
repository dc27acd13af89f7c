"""RFC 8693's exchange, for SSH certificates and Slurm tokens."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlencode

import jwt
import pytest
import requests
from harness.gateways.oauth2 import error, get
from harness.process import wait_past
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.resources import ALICE, BOB, EXCHANGE, WithResources, exchange, subject

EVERYTHING = "openid ssh slurm:alpine offline_access"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("site") / "dev", clusters=WithResources()) as dev:
        yield dev


@pytest.fixture
def client(site):
    return site.client()


@pytest.fixture(scope="module")
def ssh(site):
    """The fields that ask for a certificate."""
    return {"scope": "ssh", "public_key": Key(site.folder).public}


def test_one_request_gives_a_certificate_that_logs_in_until_the_grant_ends(site, client, tmp_path):
    assert EXCHANGE in client.metadata["grant_types_supported"]
    tokens, key = client.grant(ALICE, EVERYTHING), Key(tmp_path)
    reply = exchange(client, tokens, scope="ssh", public_key=key.public, lifetime=300).json()
    assert (reply["token_type"], reply["scope"], reply["username"]) == ("N_A", "ssh", "alice")
    assert 295 <= reply["expires_in"] <= 300 and "refresh_token" not in reply
    Path(f"{key.path}-cert.pub").write_text(reply["access_token"])
    assert site.sshd.admits(key, "alice") and len(client.ledger("ssh_issued")) == 1

    client.revoke(tokens["refresh_token"])
    site.sshd.refresh()
    assert not site.sshd.admits(key, "alice")
    again = exchange(client, tokens, scope="ssh", public_key=key.public)
    assert error(again) == (400, "invalid_grant")


def test_workers_share_one_token_that_is_never_replaced(site, client, ssh):
    tokens, state = client.grant(ALICE, EVERYTHING), "SELECT * FROM access_tokens ORDER BY 1"
    before = site.sql("transactions", state)
    with ThreadPoolExecutor(8) as pool:
        replies = pool.map(lambda _: exchange(client, tokens, **ssh).json(), range(16))
    assert len({reply["access_token"] for reply in replies}) == 16
    assert site.sql("transactions", state) == before
    slurm = exchange(client, tokens, scope="slurm:alpine").json()
    claims = jwt.decode(slurm["access_token"], options={"verify_signature": False})
    assert claims["sun"] == "alice" and client.ledger("slurm_issued")[0]["serial"] == claims["jti"]
    assert client.renew(tokens)["refresh_token"] != tokens["refresh_token"]


def test_an_access_token_buys_one_certificate_by_either_way(client, ssh):
    tokens = client.grant(ALICE, "ssh")
    assert exchange(client, tokens, "access_token", **ssh).ok
    assert error(exchange(client, tokens, "access_token", **ssh)) == (400, "invalid_grant")
    assert error(client.sshcert(tokens, ssh["public_key"])) == (401, "invalid_token")


def test_what_a_refresh_takes_for_theft_ends_the_grant_and_a_damaged_token_does_not(client, ssh):
    first = dict(client.grant(ALICE, EVERYTHING))
    second = dict(client.renew(first))
    assert exchange(client, first, **ssh).ok and exchange(client, second, **ssh).ok
    third = client.renew(second)
    wait_past(time.time() + 1)
    damaged = {"refresh_token": first["refresh_token"][:-3]}
    assert error(exchange(client, damaged, **ssh)) == (400, "invalid_grant")
    assert exchange(client, third, **ssh).ok
    assert "already used" in exchange(client, first, **ssh).text
    assert error(exchange(client, third, **ssh)) == (400, "invalid_grant") and not client.grants()


def test_an_exchange_with_a_token_retires_the_one_before_it(client, ssh):
    first = dict(client.grant(ALICE, EVERYTHING))
    assert exchange(client, client.renew(first), **ssh).ok
    wait_past(time.time() + 1)
    assert "already used" in exchange(client, first, **ssh).text and not client.grants()


def test_every_check_of_the_longer_way_stays(site, client, ssh):
    tokens = client.grant(BOB, "ssh offline_access")
    assert error(exchange(site.client(), tokens, **ssh)) == (400, "invalid_grant")
    assert error(exchange(client, tokens, scope="slurm:alpine")) == (400, "invalid_scope")
    assert error(exchange(client, tokens, scope="ssh slurm:alpine")) == (400, "invalid_scope")
    assert error(exchange(client, tokens, scope="ssh")) == (400, "invalid_request")
    url = f"{site.oauth2_url}/token"
    stranger = requests.post(url, subject(tokens) | ssh | {"client_id": client.id}, verify=site.ca)
    assert error(stranger) == (401, "invalid_client")

    sent = exchange(client, tokens, **ssh).request
    replay = requests.post(url, sent.body, headers=sent.headers, verify=site.ca)
    assert error(replay) == (401, "invalid_client")
    refused = exchange(client, tokens, scope="ssh").request
    mended = f"{refused.body}&{urlencode({'public_key': ssh['public_key']})}"
    replay = requests.post(url, mended, headers=sent.headers, verify=site.ca)
    assert error(replay) == (401, "invalid_client")
    site.cli("gateway", "set", client.id, "--max-lifetime", "1m")
    assert exchange(client, tokens, **ssh).json()["expires_in"] <= 60
    change = "UPDATE grants SET username = ? WHERE consumer_key = ?"
    site.sql("transactions", change, "alice", client.id)
    assert "cannot be trusted" in exchange(client, tokens, **ssh).text
    site.sql("transactions", change, "bob", client.id)
    site.cli("gateway", "set", client.id, "--ssh", "false")
    assert error(exchange(client, tokens, **ssh)) == (400, "invalid_scope")
    assert len(client.ledger("ssh_issued")) == 2 and get(site, "/krl").ok
    assert tokens["refresh_token"][20:80].encode() not in site.everything_kept()
