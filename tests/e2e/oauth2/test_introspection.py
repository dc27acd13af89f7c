"""`/introspect`, RFC 8414's address, and `/revoke` as OA4MP's client calls it."""

import time

import pytest
import requests
from harness.gateways.oauth2 import error, leaf
from harness.servers.ldap import ALICE, Slapd
from harness.sites.dev import DevSite
from harness.sites.directory import EVERYTHING, Ldap, refresh

INACTIVE = {"active": False}


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, directory):
    env = {"GATEPASS_TRANSACTIONS__LIMITS__REFRESH_GRACE_SECONDS": 0}
    ldap = Ldap(directory)
    with DevSite(tmp_path_factory.mktemp("site") / "dev", ldap=ldap, env=env) as site:
        yield site


@pytest.fixture(scope="module")
def client(site):
    return site.client()


def introspect(client, token):
    """By Authlib's own call."""
    answer = client.session().introspect_token(client.metadata["introspection_endpoint"], token)
    assert answer.status_code == 200, answer.text
    return answer.json()


def with_bearer(site, route, bearer, token):
    headers = {"Authorization": f"Bearer {bearer}"} if bearer else {}
    fields = {"token": token, "token_type_hint": "refresh_token"}
    return requests.post(
        site.oauth2_url + route, fields, headers=headers, verify=site.ca, timeout=70
    )


def test_a_gateway_learns_of_its_own_tokens_and_spends_none(site, client):
    tokens = client.grant(ALICE, EVERYTHING)
    access, renewal = (introspect(client, tokens[it]) for it in ("access_token", "refresh_token"))
    expected = {"active": True, "iss": site.oauth2_url, "client_id": client.id, "username": "alice"}
    expected |= {"sub": client.claims(tokens)["sub"], "scope": tokens["scope"]}
    assert access == expected | {
        "token_type": "Bearer",
        "exp": pytest.approx(time.time() + 900, abs=60),
    }
    assert renewal == expected | {"exp": pytest.approx(time.time() + 7 * 86_400, abs=60)}
    leaf(client.getcert(tokens))

    other = site.client()
    for token in tokens["access_token"], tokens["refresh_token"]:
        assert introspect(other, token) == INACTIVE
    for token in "unknown", "0" * 64, tokens["id_token"]:
        assert introspect(client, token) == INACTIVE
    assert error(with_bearer(site, "/introspect", None, tokens["access_token"]))[0] == 401


def test_an_old_refresh_token_is_inactive_and_asking_is_no_theft(client):
    first = client.grant(ALICE, EVERYTHING)
    third = client.renew(client.renew(first))
    assert introspect(client, first["refresh_token"]) == INACTIVE
    assert refresh(client, third).status_code == 200


@pytest.mark.parametrize("end", ["revoked", "locked"])
def test_a_token_that_would_be_refused_is_inactive(directory, client, end):
    tokens = client.grant(directory.add_user(f"soon-{end}"), EVERYTHING)
    if end == "revoked":
        client.revoke(tokens["access_token"])
    else:
        directory.disable("soon-locked")
    for token in tokens["access_token"], tokens["refresh_token"]:
        assert introspect(client, token) == INACTIVE


def test_an_outage_is_not_called_an_inactive_token(directory, client):
    tokens = client.grant(ALICE, EVERYTHING)
    with directory.stopped():
        assert client.post("/introspect", token=tokens["access_token"]).status_code == 503


def test_an_assertion_works_once_there_too(site, client):
    sent = client.post("/introspect", token="unknown").request
    again = requests.post(sent.url, sent.body, headers=sent.headers, verify=site.ca, timeout=70)
    assert error(again) == (401, "invalid_client")


def test_a_bearer_token_describes_only_itself(site, client):
    tokens = client.grant(ALICE, EVERYTHING)
    access, renewal = tokens["access_token"], tokens["refresh_token"]
    assert with_bearer(site, "/introspect", access, access).json() == introspect(client, access)
    assert with_bearer(site, "/introspect", renewal, renewal).json() == INACTIVE
    assert error(with_bearer(site, "/introspect", access, renewal)) == (401, "invalid_client")


@pytest.mark.parametrize("kind", ["access_token", "refresh_token"])
def test_a_bearer_token_ends_its_own_grant_and_no_other(site, client, kind):
    tokens, other = client.grant(ALICE, EVERYTHING), client.grant(ALICE, EVERYTHING)
    assert error(with_bearer(site, "/revoke", "unknown", tokens[kind])) == (401, "invalid_token")
    assert with_bearer(site, "/revoke", other["access_token"], tokens[kind]).status_code == 200
    assert introspect(client, tokens[kind])["active"]

    for _ in range(2):
        assert with_bearer(site, "/revoke", tokens["access_token"], tokens[kind]).status_code == 200
    assert error(refresh(client, tokens)) == (400, "invalid_grant")
    assert refresh(client, other).status_code == 200


def test_the_metadata_is_at_rfc_8414s_address_too(site, client):
    origin, name = (
        site.oauth2_url.removesuffix("/oauth2"),
        "/.well-known/oauth-authorization-server",
    )
    for url in f"{origin}{name}/oauth2", site.oauth2_url + name:
        assert requests.get(url, verify=site.ca, timeout=70).json() == client.metadata
