"""What real providers send, beyond the plainest ID token. oidc-provider plays them."""

import base64
import re

import pytest
import requests
from harness.gateways.oauth1 import query, rsa_key
from harness.gateways.oauth2 import Client
from harness.servers.campus import KEY_ID, Campus
from harness.sites.dev import DevSite
from harness.users.forms import Form

ALICE, BOB = "alice@campus.example", "bob@campus.example"
PEOPLE = {
    "plain": {"email": ALICE, "email_verified": True},
    "capital": {"email": "Alice@Campus.example", "email_verified": True},
    "list": {"eppn": [ALICE], "email": [ALICE], "email_verified": ["true"]},
    "two-names": {"eppn": [ALICE, BOB]},
    "no-flag": {"email": ALICE},
    "false-flag": {"email": ALICE, "email_verified": False},
    "userinfo": {"userinfo": {"eppn": ALICE, "email": ALICE, "email_verified": True}},
    "userinfo-bob": {"userinfo": {"email": BOB, "email_verified": True}},
    "flag-in-userinfo": {"email": ALICE, "userinfo": {"email_verified": True}},
    "flag-apart": {"id_token": {"email_verified": True}, "userinfo": {"email": ALICE}},
}
PROVIDERS = {
    "campus": {},
    "eppn": {"rule.claim": "eppn"},
    "signed": {"client_id": "signed"},
    "exact": {"rule.keep_case": True},
    "trusting": {"rule.trust_unverified": True},
    # Only one test uses this, so its keys are fetched then.
    "java": {},
}


@pytest.fixture(scope="module")
def campus(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("habits") / "dev") as site, Campus(site, PEOPLE) as campus:
        for name in ("alice", "Alice", "bob"):
            site.cli("account", "add", name, "--no-password", check=False)
        site.restart("".join(campus.section(name, **keys) for name, keys in PROVIDERS.items()))
        yield campus


@pytest.fixture(scope="module")
def client(campus):
    return Client(campus.site)


def come_back(client, subject, provider="campus", **changes):
    """The form that Gatepass shows after the provider, whose answer is changed by `changes`."""
    site, browser = client.site, requests.Session()
    leaving = Form(site, client.begin(), browser).submit(depart=provider)
    resume = Form(site, leaving.headers["Location"], browser).submit(subject=subject, acr="mfa")
    back = browser.get(resume.headers["Location"], verify=site.ca, allow_redirects=False)
    browser.params = query(back.headers["Location"]) | changes
    form = Form(site, f"{site.url}/federated", browser)
    browser.params = {}
    return form


def approve(client, form):
    """Gives the user name that the gateway learns."""
    answer = form.submit()
    assert answer.status_code == 303, form.page.text
    return client.claims(client.redeem(answer.headers["Location"]))["sub"]


def jwks(key, length):
    n = base64.urlsafe_b64encode(key.public_key().public_numbers().n.to_bytes(length))
    return {"keys": [{"kty": "RSA", "kid": KEY_ID, "n": n.decode().rstrip("="), "e": "AQAB"}]}


@pytest.mark.parametrize(
    ("subject", "provider", "username"),
    [
        ("capital", "campus", "alice"),
        ("capital", "exact", "Alice"),
        ("list", "eppn", "alice"),
        ("list", "campus", "alice"),
        ("no-flag", "trusting", "alice"),
        ("userinfo", "eppn", "alice"),
        ("userinfo", "campus", "alice"),
        ("userinfo", "signed", "alice"),
        ("flag-in-userinfo", "campus", "alice"),
    ],
)
def test_an_identity_gets_its_user_name(client, subject, provider, username):
    assert approve(client, come_back(client, subject, provider)) == username


@pytest.mark.parametrize(
    ("subject", "provider", "cause"),
    [
        ("two-names", "eppn", "eppn claim gives more than one user name"),
        ("plain", "eppn", "no eppn claim"),
        ("no-flag", "campus", "no email_verified claim"),
        ("flag-apart", "campus", "no email_verified claim"),
        ("false-flag", "trusting", "email_verified is not true"),
    ],
)
def test_the_page_and_the_log_say_why_an_identity_has_no_name(client, subject, provider, cause):
    form = come_back(client, subject, provider)
    assert cause in form.page.text and "id_token" not in form.hidden
    assert re.search(f'subject="{subject}".*{cause}', client.site.log)


def test_a_modulus_may_have_a_leading_zero(campus, client):
    with campus.answering("/jwks", jwks(campus.key, 257)):
        assert approve(client, come_back(client, "plain", "java")) == "alice"


def test_doctor_fails_when_no_published_key_is_usable(campus):
    with campus.answering("/jwks", jwks(rsa_key("weak", 1024), 128)):
        report = campus.site.cli("doctor", check=False)
    assert "failed   provider campus: it publishes no usable key" in report.stdout
    assert report.returncode != 0


def test_userinfo_about_someone_else_is_refused_at_return_and_at_approval(campus, client):
    form = come_back(client, "userinfo")
    with campus.answering("/me", {"sub": "another", "email": BOB, "email_verified": True}):
        assert "about another subject" in come_back(client, "userinfo").page.text
        assert "about another subject" in form.submit().text


def test_the_page_holds_a_sealed_access_token_that_works_only_with_its_id_token(campus, client):
    assert "sealed_access_token" not in come_back(client, "plain").hidden
    bobs, form = come_back(client, "userinfo-bob"), come_back(client, "userinfo")
    for other in (bobs.hidden["sealed_access_token"], "made-up"):
        assert "belongs to another sign-in" in form.submit(sealed_access_token=other).text
    assert "not linked" in form.submit(sealed_access_token=None).text
    campus.site.restart()
    assert approve(client, form) == "alice"


def test_an_error_at_the_redirect_is_logged_as_one_short_line(client):
    words = "No licence\nWARN forged" + "x" * 3000
    page = come_back(client, "plain", error="access_denied", error_description=words).page.text
    assert "did not sign you in" in page and "licence" not in page
    [line] = [line for line in client.site.log.splitlines() if "forged" in line]
    assert "access_denied" in line and "No licence" in line and len(line) < 700


@pytest.mark.parametrize(
    ("path", "error", "shown"),
    [
        ("/token", "invalid_grant", "has been used"),
        ("/token", "invalid_client", "is not answering"),
        ("/me", "invalid_token", "is not answering"),
    ],
)
def test_an_error_from_an_endpoint_is_logged_without_the_token(campus, client, path, error, shown):
    words, logged = "Ask the help desk", "Ask the help desk"
    if path == "/me":
        words, logged = "Bad AUTHORIZATION", "Bad Bearer [secret]"
    with campus.answering(path, {"error": error, "error_description": words}, 400):
        assert shown in come_back(client, "userinfo").page.text
    assert f"{error}: {logged}" in client.site.log
