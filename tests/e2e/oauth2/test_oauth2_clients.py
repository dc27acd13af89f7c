"""OAuth 2 clients that are less strict than Authlib, and what stays refused all the same."""

import base64
import re
import secrets
from urllib.parse import urlencode
from xml.etree import ElementTree

import jwt
import pytest
import requests
from cryptography import x509
from harness.gateways.oauth1 import CALLBACK, certreq, query
from harness.gateways.oauth2 import GETCERT, RENEWABLE, Client, error, get, leaf
from harness.manual.recipe import Recipe
from harness.process import wait_until
from harness.servers.myproxy import ALICE
from harness.sites.dev import DevSite
from harness.users.forms import sign_in

OLD_SCOPE = "edu.uiuc.ncsa.myproxy"


@pytest.fixture(scope="module")
def client(site):
    return Client(site, "--renewal-days", "7", method="client_secret_post")


@pytest.fixture(scope="module")
def lax(site):
    return Client(site, "--pkce", "optional", "--token-by-get", "true", method="client_secret_post")


@pytest.fixture(scope="module")
def native(site):
    """A program on the user's machine, which listens on whichever port is free."""
    uris = ["http://[::1]/back", "http://127.0.0.1:8000/fixed?tab=1", CALLBACK]
    flags = [word for uri in uris for word in ("--redirect-uri", uri)]
    return Client(site, *flags, redirect_uri="http://127.0.0.1/back")


def authorize(client, **changes):
    """Asks without PKCE, and gives the answer. None leaves a parameter out."""
    asked = {"response_type": "code", "client_id": client.id, "redirect_uri": client.redirect_uri}
    asked |= {"scope": f"openid {GETCERT}", "state": "the state", "nonce": "the nonce"}
    return get(client.site, "/authorize", params=asked | changes)


def approve(client, **changes):
    """Gives the fields that redeem the code."""
    page = authorize(client, **changes).headers["Location"]
    assert "error" not in query(page), page
    returned = sign_in(client.site, page, ALICE).headers["Location"]
    fields = {"grant_type": "authorization_code", "code": query(returned)["code"]}
    return fields | {"redirect_uri": client.redirect_uri}


def refused(client, **changes):
    return query(authorize(client, **changes).headers["Location"]).get("error")


def by_get(client, route, **fields):
    credentials = {"client_id": client.id, "client_secret": client.secret}
    return get(client.site, route, params=credentials | fields)


def refresh(client, tokens, scope):
    fields = {"grant_type": "refresh_token", "refresh_token": tokens["refresh_token"]}
    return client.post("/token", **fields, scope=scope)


def granted(reply):
    assert reply.status_code == 200, reply.text
    return reply.json()


def test_oa4mp_s_client_gets_a_certificate_and_renews(site):
    recipe = Recipe(site, "OA4MP's client")
    client, xml = recipe.client, ElementTree.fromstring(*recipe.blocks("xml"))
    # From 5.3 it needs a store and sends only these scopes, from 5.5 it needs introspection, and 6
    # calls getcert only where it is told to.
    scope = " ".join(each.text for each in xml.iter("scope"))
    assert xml.find("memoryStore/assetStore") is not None
    assert xml.findtext("assetUri") == f"{site.oauth2_url}/getcert"
    metadata = requests.get(xml.findtext("wellKnownUri"), verify=site.ca, timeout=70).json()
    assert metadata["introspection_endpoint"] == f"{site.oauth2_url}/introspect"
    fields = approve(client, scope=scope, prompt="login")
    first = granted(by_get(client, "/token", **fields))
    assert client.claims(first)["nonce"] == "the nonce"
    fields = {"grant_type": "refresh_token", "refresh_token": first["refresh_token"]}
    second = granted(by_get(client, "/token", **fields, scope=OLD_SCOPE))
    for tokens in (first, second):
        claims, token = client.claims(tokens), {"access_token": tokens["access_token"]}
        assert claims["aud"] == client.id and claims["auth_time"]
        assert get(site, "/userinfo", params=token).json()["sub"] == "alice"
        leaf(by_get(client, "/getcert", **token, certreq=certreq()))


def test_the_two_settings_are_off_until_staff_set_them(site):
    def settings(*flags):
        if flags:
            site.cli("gateway", "set", key, *flags)
        shown = site.json("gateway", "show", key)
        return shown["pkce"], shown["token_by_get"]

    key = site.add_gateway().consumer_key
    assert settings() == ("required", False)
    assert settings("--pkce", "optional") == ("optional", False)
    assert settings("--token-by-get", "true") == ("optional", True)
    assert settings("--renewal-days", "1") == ("optional", True)
    assert settings("--pkce", "required", "--token-by-get", "false") == ("required", False)
    assert site.cli("gateway", "set", key, "--pkce", "never", check=False).returncode != 0


@pytest.mark.parametrize("state", ["the state", None])
def test_a_nonce_can_take_the_place_of_pkce(client, state):
    tokens = granted(client.post("/token", **approve(client, state=state)))
    assert client.claims(tokens)["nonce"] == "the nonce"
    leaf(client.getcert(tokens))


@pytest.mark.parametrize(
    "change", [{"nonce": None}, {"nonce": ""}, {"scope": GETCERT}], ids=["none", "empty", "unused"]
)
def test_state_alone_is_enough_only_where_pkce_is_optional(client, lax, change):
    assert refused(client, **change) == "invalid_request"
    leaf(lax.getcert(granted(lax.post("/token", **approve(lax, **change)))))
    for state in (None, ""):
        assert refused(lax, **change, state=state) == "invalid_request"


@pytest.mark.parametrize(
    "change",
    [
        {"code_challenge": "c" * 43},
        {"code_challenge": "c" * 43, "code_challenge_method": "plain"},
        {"code_challenge": "short", "code_challenge_method": "S256"},
        {"code_challenge_method": "S256"},
    ],
    ids=str,
)
def test_bad_pkce_is_never_taken_for_none(client, lax, change):
    assert refused(client, **change) == refused(lax, **change) == "invalid_request"


@pytest.mark.parametrize("gateway", ["client", "lax"])
def test_a_verifier_is_refused_for_a_code_with_no_challenge(request, gateway):
    client = request.getfixturevalue(gateway)
    fields = approve(client)
    reply = client.post("/token", **fields, code_verifier=secrets.token_urlsafe(48))
    assert error(reply) == (400, "invalid_grant")
    granted(client.post("/token", **fields))


@pytest.mark.parametrize("gateway", ["client", "lax"])
def test_a_code_with_a_challenge_always_needs_its_verifier(request, gateway):
    client = request.getfixturevalue(gateway)
    returned = client.approve(ALICE)
    fields = {"grant_type": "authorization_code", "code": query(returned)["code"]}
    for verifier in (None, ""):
        reply = client.post("/token", **fields, redirect_uri=CALLBACK, code_verifier=verifier)
        assert error(reply) == (400, "invalid_request")
    assert client.redeem(returned)["access_token"]


def test_token_by_get_is_only_for_the_gateway_that_has_it(client, lax):
    fields = approve(client)
    assert by_get(client, "/token", **fields).status_code == 405
    assert error(by_get(lax, "/token", **fields)) == (400, "invalid_grant")
    granted(client.post("/token", **fields))


def test_token_by_get_still_needs_the_secret_and_is_not_cached(site, lax):
    fields = approve(lax)
    assert error(by_get(lax, "/token", **fields, client_secret="wrong")) == (401, "invalid_client")
    # A HEAD would spend the code for no answer.
    everything = urlencode(fields | {"client_id": lax.id, "client_secret": lax.secret})
    assert not requests.head(f"{site.oauth2_url}/token?{everything}", verify=site.ca, timeout=70).ok
    reply = by_get(lax, "/token", **fields)
    assert granted(reply)["access_token"] and "no-store" in reply.headers["Cache-Control"]


def test_no_log_has_the_query_of_a_get(site, client, lax):
    hidden = []
    for gateway, status in [(lax, 200), (client, 405)]:
        fields = approve(gateway) | {"unknown": secrets.token_hex()}
        assert by_get(gateway, "/token", **fields).status_code == status
        assert not by_get(gateway, "/token", **fields).ok
        hidden += [gateway.secret, fields["code"], fields["unknown"]]
    wait_until(lambda: "/oauth2/token" in site.log, "the log")
    assert [value for value in hidden if value in site.log] == []


@pytest.mark.parametrize("scope", [OLD_SCOPE, "profile email", "OPENID", " "], ids=repr)
def test_a_scope_with_no_known_name_renews_the_whole_grant(client, scope):
    tokens = granted(refresh(client, client.grant(ALICE, RENEWABLE), scope))
    assert tokens["scope"] == RENEWABLE
    assert client.claims(tokens)["sub"] == "alice"
    leaf(client.getcert(tokens))


def test_unknown_names_do_not_widen_a_narrower_scope(client):
    tokens = granted(refresh(client, client.grant(ALICE, RENEWABLE), f"{OLD_SCOPE} openid openid"))
    assert tokens["scope"] == "openid"
    assert error(client.getcert(tokens)) == (403, "insufficient_scope")
    assert granted(refresh(client, tokens, OLD_SCOPE))["scope"] == RENEWABLE


@pytest.mark.parametrize("scope", ["offline_access", f"offline_access {OLD_SCOPE}"])
def test_no_token_is_made_that_is_good_for_nothing(client, scope):
    tokens = client.grant(ALICE, RENEWABLE)
    assert error(refresh(client, tokens, scope)) == (400, "invalid_scope")
    leaf(client.getcert(client.renew(tokens)))


@pytest.mark.parametrize(
    "uri",
    [
        "http://127.0.0.1/back",
        "http://127.0.0.1:49152/back",
        "http://127.0.0.1:65535/back",
        "http://[::1]:49152/back",
        "http://127.0.0.1:49152/fixed?tab=1",
    ],
)
def test_a_loopback_redirect_uri_takes_any_port(native, monkeypatch, uri):
    monkeypatch.setattr(native, "redirect_uri", uri)
    returned = native.approve(ALICE)
    assert returned.startswith(uri + ("&" if "?" in uri else "?"))
    # RFC 6749 §4.1.3: the code belongs to the very URI that was asked with.
    other = re.sub(r"(:\d+)?/(?=back|fixed)", ":49153/", uri)
    fields = {"code": query(returned)["code"], "code_verifier": native.verifier}
    reply = native.post("/token", grant_type="authorization_code", redirect_uri=other, **fields)
    assert error(reply) == (400, "invalid_grant")
    leaf(native.getcert(native.redeem(returned)))


@pytest.mark.parametrize(
    "uri",
    [
        "https://127.0.0.1:49152/back",
        "http://localhost:49152/back",
        "http://127.0.0.2:49152/back",
        "http://127.1:49152/back",
        "http://127.0.0.1.gateway.example:49152/back",
        "http://127.0.0.1:49152@gateway.example/back",
        "http://127.0.0.1:49152.gateway.example/back",
        "http://user@127.0.0.1:49152/back",
        "http://127.0.0.1:65536/back",
        "http://127.0.0.1:+80/back",
        "http://127.0.0.1:49152/Back",
        "http://127.0.0.1:49152/back/",
        "http://127.0.0.1:49152/other/../back",
        "http://127.0.0.1:49152/back?next=1",
        "http://127.0.0.1:49152/back#part",
        "http://127.0.0.1:49152/fixed",
        "http://[::1]:49152/fixed?tab=1",
        "https://gateway.example:49152/back",
    ],
)
def test_only_the_port_of_a_loopback_uri_may_differ(native, uri):
    reply = authorize(native, redirect_uri=uri)
    assert 400 <= reply.status_code < 500
    assert "Location" not in reply.headers


def test_plain_http_is_registered_only_for_loopback(site, gateway):
    def is_taken(uri):
        command = ["gateway", "set", gateway.consumer_key, "--redirect-uri", uri]
        return site.cli(*command, check=False).returncode == 0

    assert is_taken("http://127.0.0.1/back")
    for host in ["gateway.example", "127.0.0.1.gateway.example", "127.0.0.1@gateway.example"]:
        assert not is_taken(f"http://{host}/back"), host


def certificates(site):
    """Gives each key's certificate by its `kid`, having checked that it holds that key."""
    found = {}
    for key in get(site, "/jwks").json()["keys"]:
        # RFC 7517 §4.7: this is base64, and not base64url.
        certificate = x509.load_der_x509_certificate(base64.b64decode(key["x5c"][0], validate=True))
        assert certificate.public_key() == jwt.PyJWK(key).key
        found[key["kid"]] = certificate
    return found


def test_an_id_token_can_be_verified_with_x5c_alone(site, client):
    token = client.grant(ALICE)["id_token"]
    certificate = certificates(site)[jwt.get_unverified_header(token)["kid"]]
    claims = jwt.decode(token, certificate.public_key(), ["RS256"], audience=client.id, leeway=5)
    valid = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    assert valid[0].timestamp() <= claims["iat"] < claims["exp"] <= valid[1].timestamp()


def test_a_key_keeps_its_certificate_through_a_restart_and_a_rotation(tmp_path):
    with DevSite(tmp_path / "dev") as dev:
        first = certificates(dev)
        assert first and certificates(dev) == first
        dev.restart()
        assert certificates(dev) == first
        dev.cli("oauth2", "rotate-key")
        wait_until(lambda: certificates(dev).keys() != first.keys(), "the new key")
        assert first.items() < certificates(dev).items()
