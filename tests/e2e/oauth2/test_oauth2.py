"""The authorization code flow, with Authlib as the gateway and the real MyProxy as the CA."""

import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from harness.gateways.oauth1 import CALLBACK, certreq, form, problem, query, rsa_key
from harness.gateways.oauth2 import GETCERT, RENEWABLE, Client, error, get, leaf, refusal
from harness.process import BINARY, ROOT, run
from harness.servers.myproxy import ALICE, BOB, MyProxy
from harness.sites.dev import DevSite
from harness.users.forms import Form, sign_in

HOUR = 3600


@pytest.fixture(scope="module")
def client(site):
    return Client(site, "--renewal-days", "7")


@pytest.fixture(scope="module")
def other(site):
    return Client(site, "--renewal-days", "7", method="client_secret_post")


@pytest.mark.parametrize("method", ["private_key_jwt", "client_secret_basic", "client_secret_post"])
def test_authlib_gets_an_identity_and_a_certificate(site, myproxy, method):
    client = Client(site, method=method)
    assert method in client.metadata["token_endpoint_auth_methods_supported"]
    returned = client.approve(BOB)
    assert returned.startswith(f"{CALLBACK}?")
    assert query(returned)["iss"] == client.metadata["issuer"] == site.oauth2_url

    tokens = client.redeem(returned)
    assert (tokens["token_type"], tokens["expires_in"]) == ("Bearer", 900)
    assert "refresh_token" not in tokens
    claims = client.claims(tokens)
    assert (claims["sub"], claims["nonce"]) == ("bob", client.nonce)
    assert client.userinfo(tokens).json() == {"sub": "bob", "preferred_username": "bob"}

    reply = client.getcert(tokens)
    assert reply.text.startswith("-----BEGIN CERTIFICATE-----")
    assert reply.headers["Content-Type"].startswith("text/plain")
    assert "no-store" in reply.headers["Cache-Control"]
    run("openssl", "verify", "-CAfile", myproxy.ca, input=reply.text)
    assert leaf(reply).public_key() == rsa_key("user").public_key()
    [entry] = client.ledger("issued")
    assert (entry["username"], int(entry["serial"], 16)) == ("bob", leaf(reply).serial_number)
    assert entry["subject"].endswith("CN=Bob Example")


def test_state_and_a_registered_query_come_back_unaltered(site):
    client = Client(site, redirect_uri=f"{CALLBACK}?tab=1")
    returned = query(client.approve(ALICE, state="a b&c=d+é/%41"))
    assert (returned["tab"], returned["state"]) == ("1", "a b&c=d+é/%41")


def test_deny_returns_access_denied(site, client):
    returned = Form(site, client.begin()).submit(deny="1").headers["Location"]
    assert query(returned) == {
        "error": "access_denied",
        "state": client.state,
        "iss": site.oauth2_url,
    }


@pytest.mark.parametrize(
    "change",
    [
        {"client_id": "nobody"},
        {"redirect_uri": None},
        {"redirect_uri": f"{CALLBACK}/"},
        {"redirect_uri": f"{CALLBACK}?next=1"},
        {"redirect_uri": CALLBACK.replace("back", "Back")},
        {"redirect_uri": CALLBACK.replace("https", "http")},
        {"redirect_uri": CALLBACK.replace(".example", ".example.example")},
        {"redirect_uri": [CALLBACK, "https://other.example/"]},
    ],
    ids=str,
)
def test_the_browser_is_sent_only_to_a_registered_uri(site, client, change):
    reply = get(site, "/authorize", params=query(client.begin()) | change)
    assert 400 <= reply.status_code < 500
    assert "Location" not in reply.headers
    assert 'type="password"' not in reply.text


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"response_type": "token"}, "unsupported_response_type"),
        ({"response_type": "code id_token"}, "unsupported_response_type"),
        ({"response_mode": "fragment"}, "invalid_request"),
        ({"code_challenge": None, "code_challenge_method": None, "nonce": None}, "invalid_request"),
        ({"code_challenge_method": None}, "invalid_request"),
        ({"code_challenge_method": "plain"}, "invalid_request"),
        ({"code_challenge": "short"}, "invalid_request"),
        ({"nonce": "a\0b"}, "invalid_request"),
        ({"scope": None}, "invalid_scope"),
        ({"scope": "offline_access"}, "invalid_scope"),
        ({"scope": "openid ssh"}, "invalid_scope"),
        ({"prompt": "none"}, "login_required"),
        ({"request": "a.b.c"}, "request_not_supported"),
    ],
    ids=str,
)
def test_a_bad_authorization_request_goes_back_with_its_error(site, client, change, expected):
    returned = get(site, "/authorize", params=query(client.begin()) | change).headers["Location"]
    assert returned.startswith(f"{CALLBACK}?")
    assert query(returned).keys() == {"error", "error_description", "state", "iss"}
    assert (query(returned)["error"], query(returned)["state"]) == (expected, client.state)


def test_a_code_needs_its_gateway_its_verifier_and_its_redirect_uri(client, other):
    returned = client.approve(ALICE)
    right = {"grant_type": "authorization_code", "code": query(returned)["code"]}
    right |= {"redirect_uri": CALLBACK, "code_verifier": client.verifier}
    assert error(other.post("/token", **right)) == (400, "invalid_grant")
    for change, expected in [
        ({"code_verifier": "x" * 64}, "invalid_grant"),
        ({"code_verifier": None}, "invalid_request"),
        ({"redirect_uri": f"{CALLBACK}/"}, "invalid_grant"),
        ({"code": "0" * 64}, "invalid_grant"),
        ({"code": [right["code"]] * 2}, "invalid_request"),
        ({"grant_type": "password"}, "unsupported_grant_type"),
        ({"grant_type": "client_credentials"}, "unsupported_grant_type"),
    ]:
        assert error(client.post("/token", **right | change)) == (400, expected), change
    assert client.claims(client.redeem(returned))["sub"] == "alice"


def test_a_reused_code_ends_the_grant(client):
    returned = client.approve(ALICE, RENEWABLE)
    tokens = client.redeem(returned)
    assert refusal(client.redeem, returned) == "invalid_grant"
    assert error(client.getcert(tokens)) == (401, "invalid_token")
    assert refusal(client.renew, tokens) == "invalid_grant"
    assert "code was used twice" in client.ledger("grant-ended")[0]["detail"]


def test_an_access_token_buys_one_certificate_however_many_ask_at_once(client):
    tokens = client.grant(ALICE)
    before = len(client.ledger("issued"))
    with ThreadPoolExecutor(6) as pool:
        replies = pool.map(client.getcert, [tokens] * 6)
    assert sorted(reply.status_code for reply in replies) == [200] + [401] * 5
    assert len(client.ledger("issued")) == before + 1


def test_a_refused_getcert_leaves_the_token_unspent(site, client, other):
    tokens = client.grant(ALICE)
    for path in (ROOT / "tests/inputs/certreq").glob("refuse-*"):
        assert error(client.getcert(tokens, certreq=path.read_text())) == (400, "invalid_request")
    assert error(client.getcert(tokens, certreq=None)) == (400, "invalid_request")
    assert error(client.getcert(tokens, certlifetime="soon")) == (400, "invalid_request")
    assert error(other.getcert(tokens)) == (401, "invalid_token")
    anonymous = {"access_token": tokens["access_token"], "certreq": certreq()}
    assert error(get(site, "/getcert", params=anonymous)) == (401, "invalid_client")
    assert client.getcert(tokens).status_code == 200


def test_getcert_takes_a_get_with_a_bearer_header_as_oa4mp_does(site, other):
    bearer = {"Authorization": f"Bearer {other.grant(ALICE)['access_token']}"}
    fields = {"client_id": other.id, "client_secret": other.secret, "certreq": certreq()}
    subject = leaf(get(site, "/getcert", params=fields, headers=bearer)).subject
    assert "CN=Alice Example" in subject.rfc4514_string()


@pytest.mark.parametrize(("asked", "hours"), [(None, 12), (0, 12), (HOUR, 1), (2**32 + 5, 264)])
def test_certlifetime_has_a_default_and_a_limit(client, asked, hours):
    certificate = leaf(client.getcert(client.grant(ALICE), certlifetime=asked))
    left = certificate.not_valid_after_utc.timestamp() - time.time()
    assert left == pytest.approx(hours * HOUR, abs=120)


def test_a_token_does_only_what_its_scope_says(client):
    identity, certificate = client.grant(ALICE, "openid profile"), client.grant(ALICE, GETCERT)
    assert identity["scope"] == "openid"
    assert error(client.getcert(identity)) == (403, "insufficient_scope")
    assert "id_token" not in certificate
    reply = client.userinfo(certificate)
    assert error(reply) == (403, "insufficient_scope")
    assert reply.headers["WWW-Authenticate"] == 'Bearer error="insufficient_scope"'


@pytest.mark.parametrize("kind", ["access_token", "refresh_token"])
def test_a_gateway_revokes_its_own_grant_and_no_other(client, other, kind):
    tokens = client.grant(ALICE, RENEWABLE)
    # RFC 7009 §2.2: a token that is not known is no error.
    assert other.revoke(tokens[kind]).status_code == client.revoke("unknown").status_code == 200
    assert client.userinfo(tokens).status_code == 200
    assert client.revoke(tokens[kind]).status_code == 200
    assert error(client.userinfo(tokens)) == (401, "invalid_token")
    assert refusal(client.renew, tokens) == "invalid_grant"


def test_no_token_works_in_the_place_of_another(site, client):
    old = client.oauth1
    token, verifier = old.approve(ALICE)
    access = form(old.token(*old.approve(ALICE)).text)["oauth_token"]
    tokens = client.grant(ALICE, RENEWABLE)
    page = Form(site, client.begin())
    returned = page.submit(username=ALICE[0], password=ALICE[1]).headers["Location"]
    cookies = sign_in(site, f"{site.oauth2_url}/account", ALICE).cookies
    [session] = [cookie for cookie in cookies if cookie.name == "__Host-gatepass-account"]

    def as_code(value):
        fields = {"code": value, "redirect_uri": CALLBACK, "code_verifier": client.verifier}
        return client.post("/token", grant_type="authorization_code", **fields)

    def as_refresh_token(value):
        return client.post("/token", grant_type="refresh_token", refresh_token=value)

    # Each value, with the one place that takes it.
    places = {
        verifier: lambda value: old.token(None, value),
        access: old.getcert,
        query(returned)["code"]: as_code,
        tokens["access_token"]: lambda value: client.getcert({"access_token": value}),
        tokens["refresh_token"]: as_refresh_token,
        session.value: lambda value: get(site, "/account", cookies={session.name: value}),
    }
    for own, place in places.items():
        for value in {*places, token, page.hidden["oauth_token"], tokens["id_token"]} - {own}:
            assert place(value).status_code in (303, 400, 401), place
    mixed = old.token(page.hidden["oauth_token"], query(returned)["code"])
    assert problem(mixed) == (401, "token_rejected")
    for own, place in places.items():
        assert place(own).status_code == 200, place


@pytest.mark.parametrize("password", ["wrong", "", " ", BOB[1]])
def test_the_retriever_credential_never_excuses_a_password(site, client, password):
    before = site.json("ledger", "--limit", "1")
    for url in [client.oauth1.begin(), client.begin(), f"{site.oauth2_url}/account"]:
        answer = sign_in(site, url, ("alice", password))
        assert 400 <= answer.status_code < 500
        assert 'type="password"' in answer.text
        assert not answer.cookies
    last = max((entry["id"] for entry in before), default=0)
    since = [entry for entry in site.json("ledger", "--limit", "9") if entry["id"] > last]
    assert {entry["kind"] for entry in since} <= {"failed_sign_in"}


def test_doctor_checks_that_a_wrong_password_is_refused(site):
    [check] = [c for c in site.json("doctor", "--user", "alice") if "passwords" in c["check"]]
    assert (check["status"], check["detail"]) == ("ok", "refuses a wrong password for alice")


def test_doctor_fails_on_a_myproxy_that_takes_any_password(site, myproxy, tmp_path):
    folder = shutil.copytree(myproxy.folder, tmp_path / "lax")
    (folder / "pam/myproxy").write_text(
        "auth required pam_permit.so\naccount required pam_permit.so\n"
    )
    with MyProxy(folder) as lax:
        servers = {"GATEPASS_ISSUER__MYPROXY__SERVERS": f'["{lax.address}"]'}
        done = site.cli("doctor", "--user", "alice", env=servers, check=False)
    assert done.returncode != 0
    assert "ACCEPTS a wrong password for alice" in done.stdout


def test_oauth2_on_myproxy_needs_the_retriever_and_trustworthy_names(myproxy, tmp_path):
    def check(**overrides):
        env = {f"GATEPASS_{key.upper()}": value for key, value in overrides.items()}
        config = tmp_path / "gatepass.toml"
        return run(BINARY, "--config", config, "config", "check", env=env, check=False)

    init = [BINARY, "init", "--dir", tmp_path, "--oauth2", *myproxy.flags()]
    assert "--myproxy-names-are-accounts" in run(*init, check=False).stderr
    run(*init, "--myproxy-names-are-accounts")
    assert check().returncode == 0
    assert "names_are_accounts" in check(issuer__myproxy__names_are_accounts="false").stderr
    assert "issuer.myproxy.retriever" in check(oauth2__getcert="true").stderr


def test_each_feature_is_off_until_configured(tmp_path):
    def edit(pattern, replacement=""):
        dev.config.write_text(re.sub(pattern, replacement, dev.config.read_text()))

    with DevSite(tmp_path / "dev") as dev:
        client = Client(dev, "--renewal-days", "7", "--ssh", "true")
        tokens = client.grant(dev.user, f"{RENEWABLE} ssh")
        assert client.getcert(client.renew(tokens)).status_code == 200
        tokens = client.grant(dev.user, RENEWABLE)

        edit(r"\[ssh\]\n[^\[]*|renewal = true\n")
        dev.restart()
        metadata = get(dev, "/.well-known/openid-configuration").json()
        assert metadata["scopes_supported"] == ["openid", GETCERT]
        assert metadata["grant_types_supported"] == ["authorization_code"]
        assert refusal(client.renew, tokens) == "invalid_grant"
        assert "refresh_token" not in client.grant(dev.user, RENEWABLE)
        assert client.post("/sshcert").status_code == get(dev, "/krl").status_code == 404

        edit(r"\[oauth2\]\n[^\[]*")
        dev.restart()
        for route in ["/.well-known/openid-configuration", "/authorize", "/token", "/account"]:
            assert get(dev, route).status_code == 404
        assert "Sign in with" not in requests.get(client.oauth1.begin(), verify=dev.ca).text
        assert client.oauth1.flow(dev.user)[0] == dev.user[0]
