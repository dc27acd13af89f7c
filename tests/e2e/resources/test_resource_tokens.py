"""Tokens for storage and APIs: what is approved, what they hold, and what they buy."""

import time
from pathlib import Path

import jwt
import pytest
import requests
from cryptography.hazmat.primitives.serialization import load_ssh_public_identity
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import account, error
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.resources import (
    ALICE,
    API,
    BOB,
    JOBS,
    STORAGE,
    WithResources,
    claims,
    exchange,
    token_for,
)
from harness.users.pages import inspect

OWN = "/users/alice/files"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("site") / "dev", clusters=WithResources()) as dev:
        yield dev


@pytest.fixture
def client(site):
    return site.client()


@pytest.fixture(scope="module")
def writer(site):
    """A gateway, and its tokens for reading and changing all of alice's files."""
    client = site.client()
    scope = "storage.read:/ storage.modify offline_access"
    return client, client.grant(ALICE, scope, resource=STORAGE)


def refusal(site, client, scope, **parameters):
    url = client.begin(scope, **parameters)
    back = requests.get(url, verify=site.ca, allow_redirects=False).headers["Location"]
    return query(back).get("error")


def sign(site, token, key, **headers):
    body = {"PublicKey": key.public.strip(), "OTT": token}
    url = f"{site.oauth2_url}/resources/jobs/sign"
    return requests.post(url, json=body, headers=headers, verify=site.ca)


def test_the_page_says_which_service_which_folders_and_what_may_be_done(client, page):
    scope = "storage.read storage.modify:/users/{user}/files/out usage:read jobs offline_access"
    page.goto(client.begin(scope, resource=STORAGE) + f"&resource={API}&resource={JOBS}")
    terms = page.inner_text("#terms")
    for words in [
        "Use Project storage as you",
        "Read files in /public and /users/(your user name)/files.",
        "Add, change and delete files in /users/(your user name)/files/out.",
        "See your usage.",
        "The service logs in as you by SSH",
        "even if you end its access",
    ]:
        assert words in terms
    assert "Move hours" not in terms
    inspect(page, "sign-in-resources")


def test_a_storage_token_has_the_wlcg_profile_and_is_on_the_ledger(site, writer):
    client, tokens = writer
    whole = f"storage.read:/public storage.read:{OWN} storage.modify:{OWN}"
    assert tokens["scope"] == f"{whole} offline_access"
    reply = exchange(client, tokens, resource=STORAGE).json()
    assert (reply["token_type"], reply["scope"]) == ("Bearer", whole)
    found = claims(site, "data", STORAGE, reply["access_token"])
    assert (found["scope"], found["sub"], found["wlcg.ver"]) == (whole, "alice", "1.0")
    assert found["client_id"] == client.id and 590 < found["exp"] - time.time() <= 600
    assert jwt.get_unverified_header(reply["access_token"])["typ"] == "at+jwt"
    [entry] = site.json("ledger", "--serial", found["jti"])
    assert (entry["kind"], entry["subject"], entry["username"]) == ("jwt_issued", "data", "alice")
    assert found["jti"] in account(site, ALICE).page.text
    assert reply["access_token"].split(".")[2].encode() not in site.everything_kept()


@pytest.mark.parametrize(
    ("asked", "given"),
    [
        (f"storage.read:{OWN}//run1/./", f"storage.read:{OWN}/run1"),
        ("storage.create:/users/{user}/files/a", f"storage.create:{OWN}/a"),
        ("storage.modify openid offline_access", f"storage.modify:{OWN}"),
    ],
)
def test_an_exchange_narrows_a_path(writer, asked, given):
    assert exchange(*writer, resource=STORAGE, scope=asked).json()["scope"] == given


def test_an_exchange_never_widens_one_however_it_is_spelt(writer):
    paths = ["/", "/users/alice", "/users/bob/files", f"{OWN}2", "/USERS/alice/files", "", "x"]
    endings = ["/..", "/../../bob/files", "/%2e%2e", "%2f..", "/\\..", ":/", ",/", "/*", "/\0"]
    scopes = [f"storage.read:{path}" for path in [*paths, *(OWN + end for end in endings)]]
    scopes += ["storage.modify:/public", "storage.stage", "STORAGE.READ:/", "usage:read"]
    scopes += [f"storage.read:{OWN} storage.read:/", "jwt:data:storage.read:/"]
    for scope in scopes:
        assert error(exchange(*writer, resource=STORAGE, scope=scope)) == (400, "invalid_scope"), (
            scope
        )


def test_a_gateway_gets_only_what_staff_allow_the_site_offers_and_its_user_owns(site, client):
    assert (
        refusal(site, client, "storage.read", resource="https://other.example") == "invalid_target"
    )
    assert refusal(site, client, "storage.read:/etc", resource=STORAGE) == "invalid_scope"
    assert refusal(site, client, "storage.create:/public", resource=STORAGE) == "invalid_scope"
    assert refusal(site, client, "openid", resource=STORAGE) == "invalid_scope"
    assert refusal(site, client, "openid jwt:data:storage.read:/") == "invalid_scope"
    alices = client.grant(BOB, f"storage.read:{OWN} offline_access", resource=STORAGE)
    assert error(exchange(client, alices, resource=STORAGE)) == (400, "invalid_scope")

    tokens = client.grant(BOB, "Usage:move offline_access")
    found = claims(site, "api", API, token_for(client, tokens, API))
    assert found["scope"] == "Usage:move" and "wlcg.ver" not in found
    assert client.renew(tokens, scope="Usage:move offline_access")["scope"] == tokens["scope"]
    assert error(exchange(client, tokens, resource=STORAGE)) == (400, "invalid_scope")
    site.cli("gateway", "set", client.id, "--resource", "data")
    assert error(exchange(client, tokens, resource=API)) == (400, "invalid_scope")
    assert refusal(site, client, "usage:read", resource=API) == "invalid_target"


def test_a_token_never_outlives_its_grant_and_is_inactive_once_that_has_ended(site, client):
    tokens = client.grant(ALICE, "usage:read", resource=API)
    reply = exchange(client, tokens, "access_token", resource=API, lifetime=3600).json()
    assert 1100 < reply["expires_in"] <= 1200
    token = reply["access_token"]

    def at(resource, token=token):
        url = f"{site.oauth2_url}/resources/{resource}/introspect"
        return requests.post(url, {"token": token}, verify=site.ca).json()

    assert at("api") == client.post("/introspect", token=token).json()
    assert (at("api")["active"], at("api")["scope"], at("api")["aud"]) == (True, "usage:read", API)
    inactive = [at("data"), at("api", token[:-6]), at("api", tokens["access_token"])]
    inactive.append(site.client().post("/introspect", token=token).json())
    client.revoke(tokens["access_token"])
    inactive += [at("api"), client.post("/introspect", token=token).json()]
    assert inactive == [{"active": False}] * 6


def test_a_service_trades_its_token_for_a_short_login_from_its_own_address(site, client, tmp_path):
    tokens, key = client.grant(ALICE, "jobs usage:read offline_access"), Key(tmp_path)
    token = token_for(client, tokens, JOBS)
    assert sign(site, token, key).ok
    reply = sign(site, token, key)
    certificate = load_ssh_public_identity(reply.content)
    assert 110 < certificate.valid_before - time.time() <= 120 and not certificate.extensions
    assert certificate.critical_options == {b"source-address": b"127.0.0.1/32"}
    Path(f"{key.path}-cert.pub").write_text(reply.text)
    assert site.sshd.admits(key, "alice") and len(client.ledger("ssh_issued")) == 2

    elsewhere = sign(site, token, key, **{"X-Forwarded-For": "192.0.2.7"})
    assert error(elsewhere) == (403, "access_denied")
    for other in token_for(client, tokens, API), tokens["access_token"], token[:-6]:
        assert error(sign(site, other, key)) == (401, "invalid_token")
    assert error(exchange(client, tokens, scope="ssh", public_key=key.public))[0] == 400

    client.revoke(tokens["refresh_token"])
    assert error(sign(site, token, key)) == (401, "invalid_token")
    site.sshd.refresh()
    assert not site.sshd.admits(key, "alice")


def test_a_confined_grant_gets_no_token_with_which_a_service_logs_in(site, client, tmp_path):
    tokens = client.grant(ALICE, "jobs storage.read offline_access")
    token = token_for(client, tokens, JOBS)
    site.cli("gateway", "set", client.id, "--access", "files")
    assert refusal(site, client, "jobs", resource=JOBS) == "invalid_target"
    assert "confined" in exchange(client, tokens, resource=JOBS).text
    assert error(sign(site, token, Key(tmp_path))) == (403, "insufficient_scope")
    assert token_for(client, tokens, STORAGE)


def test_what_the_site_adds_after_an_approval_is_not_given(site, client):
    tokens = client.grant(ALICE, "storage.read usage:read offline_access")
    config = site.config.read_text()
    changed = config.replace('["/public"]', '["/public/new", "/secret"]')
    site.config.write_text(changed.replace("personal = false", 'sign.from = ["127.0.0.1"]'))
    try:
        site.restart()
        given = exchange(client, tokens, resource=STORAGE).json()["scope"]
        assert given == f"storage.read:/public/new storage.read:{OWN}"
        assert "has not approved" in exchange(client, tokens, resource=API).text
    finally:
        site.config.write_text(config)
        site.restart()


def test_a_service_that_logs_in_is_held_to_its_clusters_rules(site, client):
    tokens = client.grant(ALICE, "jobs usage:read offline_access")
    config = site.config.read_text()
    site.config.write_text(config.replace("\n[ssh]\n", '\n[ssh]\nrefuse = ["alice"]\n'))
    try:
        site.restart()
        assert "cannot have" in exchange(client, tokens, resource=JOBS).text
        assert token_for(client, tokens, API)
    finally:
        site.config.write_text(config)
        site.restart()
