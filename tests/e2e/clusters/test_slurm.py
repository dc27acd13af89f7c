"""Tokens for Slurm, against Debian's Slurm."""

import json
import time
from datetime import datetime

import pytest
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import error, get
from harness.process import wait_past, wait_until
from harness.servers.ldap import ALICE, BOB
from harness.sites.alpine_and_birch import AlpineAndBirch, config_error, replaced, slurmtoken
from harness.sites.dev import DevSite
from joserfc import jwt
from joserfc.jwk import KeySet

RENEWABLE = "slurm:alpine offline_access"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    env = {"GATEPASS_SSH__REFUSE": '["daemon"]'}
    clusters = AlpineAndBirch()
    with DevSite(tmp_path_factory.mktemp("slurm") / "dev", clusters=clusters, env=env) as site:
        yield site


@pytest.fixture(scope="module")
def client(site):
    return site.client()


def buy(client, user=ALICE, scope="slurm:alpine", **fields):
    reply = slurmtoken(client, client.grant(user, scope), **fields)
    assert reply.status_code == 200, reply.text
    assert reply.headers["Cache-Control"] == "no-store"
    return reply.json()


def jwks(site, cluster="alpine"):
    return json.loads(site.cli("slurm", "jwks", "--cluster", cluster).stdout)


def decode(site, bought):
    keys = KeySet.import_key_set(jwks(site, bought["cluster"]))
    return jwt.decode(bought["token"], keys, ["RS256"])


def seconds(site, bought):
    claims = decode(site, bought).claims
    assert claims["exp"] == bought["expires_at"]
    return claims["exp"] - claims["iat"]


@pytest.mark.root("slurmd needs root")
def test_slurm_takes_a_job_as_the_user_and_as_no_other(site, client):
    for user, other in (ALICE, "bob"), (BOB, "alice"):
        bought = buy(client, user, username=other, sun=other)
        assert (bought["username"], bought["url"]) == (user[0], site.slurm.url)
        assert site.slurm.accepts(bought["token"], user[0])
        assert not site.slurm.accepts(bought["token"], other)


@pytest.mark.root("slurmd needs root")
def test_slurm_refuses_another_clusters_token_and_an_id_token(site, client):
    birch = buy(client, scope="slurm:birch")
    assert (decode(site, birch).claims["sun"], birch["url"]) == ("alice", None)
    assert not site.slurm.accepts(birch["token"], "alice")
    tokens = client.grant(ALICE, "openid slurm:alpine")
    assert not site.slurm.accepts(tokens["id_token"], "alice")
    assert not site.slurm.accepts(tokens["access_token"], "alice")


@pytest.mark.root("slurmd needs root")
def test_slurm_refuses_an_expired_token(site, client):
    bought = buy(client, lifetime=1)
    assert seconds(site, bought) == 1
    wait_past(bought["expires_at"] + 1)
    assert not site.slurm.accepts(bought["token"], "alice")
    assert "expired" in site.slurm.controller.log


def test_no_key_serves_two_clusters_or_is_published(site):
    sets = [jwks(site), jwks(site, "birch"), get(site, "/jwks").json()]
    keys = [key for each in sets for key in each["keys"]]
    assert all(each["keys"] for each in sets)
    assert len({key["n"] for key in keys}) == len(keys)
    assert not [key for key in keys if "d" in key]


@pytest.mark.root("slurmd needs root")
def test_one_rotation_needs_no_change_to_slurm_and_a_second_does(site, client):
    def rotate():
        kid = site.json("slurm", "rotate-key", "--cluster", "alpine")["kid"]

        def signed_by_it():
            bought = buy(client)
            return decode(site, bought).header["kid"] == kid and bought["token"]

        return wait_until(signed_by_it, "the next key")

    first, second = buy(client)["token"], rotate()
    assert [site.slurm.accepts(token, "alice") for token in (first, second)] == [True, True]
    third = rotate()
    assert not site.slurm.accepts(third, "alice")
    site.slurm.refresh()
    accepted = [site.slurm.accepts(token, "alice") for token in (first, second, third)]
    assert accepted == [False, True, True]


@pytest.mark.parametrize(("asked", "given"), [(None, 600), (0, 600), (90, 90), (86_400, 3600)])
def test_the_lifetime_has_a_default_and_a_limit(site, client, asked, given):
    assert seconds(site, buy(client, scope=RENEWABLE, lifetime=asked)) == given


def test_no_token_outlives_its_grant_or_the_limit_of_its_gateway(site):
    client = site.client()
    bought = buy(client, lifetime=3600)
    [end] = site.sql("transactions", "SELECT expires_at FROM grants WHERE id = ?", grant(client))
    assert bought["expires_at"] == end[0] < time.time() + 1800

    tokens, soon = client.grant(ALICE, RENEWABLE), int(time.time()) + 120
    site.sql("transactions", "UPDATE grants SET expires_at = ? WHERE id = ?", soon, grant(client))
    assert slurmtoken(client, tokens).json()["expires_at"] == soon

    site.cli("gateway", "set", client.id, "--max-lifetime", "5m")
    assert seconds(site, buy(client, scope=RENEWABLE, lifetime=3600)) == 300


def grant(client):
    """The id of the newest."""
    return client.ledger("granted")[0]["grant_id"]


def test_accounts_that_could_be_anyone_and_refused_ones_get_no_token(site):
    client, password = site.client(), "a long password"
    # `backup` is refused by alpine, and `daemon` by `[ssh]`, which holds for every cluster.
    for name in "root", "Root", "slurm", "SLURM", "0", "64030", "backup", "daemon":
        site.cli("account", "add", name, input=password)
        reply = slurmtoken(client, client.grant((name, password), "slurm:alpine"))
        assert error(reply) == (403, "access_denied"), name
    assert client.ledger("slurm-issued") == []
    assert buy(client, ("backup", password), "slurm:birch")["username"] == "backup"


def test_slurm_needs_its_own_scope_and_its_own_word_from_staff(site, client):
    own = site.client()
    for scope in "ssh:alpine", "slurm:birch":
        reply = slurmtoken(own, own.grant(ALICE, scope), cluster="alpine")
        assert error(reply) == (403, "insufficient_scope")
    tokens = own.grant(ALICE, "slurm:alpine")
    assert error(slurmtoken(client, tokens)) == (401, "invalid_token")
    assert error(slurmtoken(own, tokens, lifetime="long")) == (400, "invalid_request")

    site.cli("gateway", "set", own.id, "--slurm", "false")
    assert error(slurmtoken(own, tokens)) == (403, "insufficient_scope")
    reply = get(site, "/authorize", params=query(own.begin("ssh:alpine slurm:alpine")))
    assert query(reply.headers["Location"])["error"] == "invalid_scope"

    site.cli("gateway", "set", own.id, "--slurm", "true")
    assert slurmtoken(own, tokens).status_code == 200


@pytest.mark.root("slurmd needs root")
def test_an_ended_grant_buys_no_token_and_revokes_none(site, client):
    tokens = client.grant(ALICE, RENEWABLE)
    token, renewed = slurmtoken(client, tokens).json()["token"], client.renew(tokens)
    site.cli("grant", "end", grant(client))
    assert error(slurmtoken(client, renewed)) == (401, "invalid_token")
    assert site.slurm.accepts(token, "alice")


def test_the_ledger_has_the_jti_and_nothing_keeps_the_token(site, client):
    bought = buy(client)
    token = decode(site, bought)
    [entry] = site.json("ledger", "--serial", token.claims["jti"])
    expected = {"kind": "slurm_issued", "cluster": "alpine", "serial": token.claims["jti"]}
    expected |= {"username": "alice", "consumer_key": client.id, "grant_id": grant(client)}
    expected |= {"ca": token.header["kid"]}
    assert {name: entry[name] for name in expected} == expected
    assert datetime.fromisoformat(entry["not_after"]).timestamp() == bought["expires_at"]

    kept = site.everything_kept()
    assert token.claims["jti"].encode() in kept
    assert not [part for part in bought["token"].split(".")[1:] if part.encode() in kept]


@pytest.mark.parametrize(
    ("other", "words"),
    [("birch.slurm.key", "share a key"), ("id-token.key", "also signs ID tokens")],
)
@pytest.mark.root("slurmd needs root")
def test_a_shared_key_is_refused_at_the_start_and_after_a_reload(site, client, other, words):
    assert words in config_error(site, "alpine.slurm.key", other)

    own, tokens = site.clusters.file("alpine", "slurm.key"), client.grant(ALICE, "slurm:alpine")
    # Slurm would trust every key in the file, and not only the one that signs.
    with replaced(site, own, own.read_bytes() + own.with_name(other).read_bytes()):
        assert error(slurmtoken(client, tokens)) == (503, "temporarily_unavailable")
        assert words in site.log
    assert site.slurm.accepts(slurmtoken(client, tokens).json()["token"], "alice")


def test_the_commands_ask_which_cluster(site):
    for command in "jwks", "rotate-key":
        for which in [], ["--cluster", "default"]:
            done = site.cli("slurm", command, *which, check=False)
            assert done.returncode == 1 and "alpine, birch" in done.stderr
