"""Sign-in at a campus: oidc-provider in Chromium, and ID tokens sent straight to the issuer."""

import pytest
import requests
from harness.fakes.edge import Attempt
from harness.gateways.oauth1 import query, rsa_key
from harness.gateways.oauth2 import RENEWABLE, Client, leaf, refusal
from harness.process import free_port, run, wait_until
from harness.rpc import Service
from harness.servers.campus import CLIENT_ID, Campus
from harness.servers.myproxy import ALICE
from harness.servers.sshd import Key, Sshd
from harness.sites.dev import DevSite
from harness.users.forms import Form, sign_in
from harness.users.pages import inspect
from playwright.sync_api import expect


@pytest.fixture(scope="module")
def campus(tmp_path_factory, myproxy):
    folder = tmp_path_factory.mktemp("federation") / "dev"
    with DevSite(folder, *myproxy.flags(True)) as site, Campus(site) as campus:
        offline = campus.section("Offline", issuer=f"https://localhost:{free_port()}")
        site.restart(campus.section("Campus") + campus.section("MFA", acr=["mfa"]) + offline)
        yield campus


@pytest.fixture(scope="module")
def site(campus):
    return campus.site


@pytest.fixture(scope="module")
def client(site, campus):
    return Client(site, redirect_uri=f"{campus.url}/gateway")


def press(page, name):
    """Waits for the page that the button leads to."""
    with page.expect_navigation():
        page.get_by_role("button", name=name).click()


def visit_campus(page, url, subject, provider="Campus", button="password"):
    page.goto(url)
    press(page, f"Sign in with {provider}")
    page.fill("[name=subject]", subject)
    press(page, button)


def test_a_campus_user_is_renewed_across_a_restart_until_they_end_it(page, site, campus, myproxy):
    client = Client(site, "--renewal-days", "7", redirect_uri=f"{campus.url}/gateway")
    visit_campus(page, client.begin(RENEWABLE), "u-alice")
    assert "Renew this access" in page.inner_text("#terms")
    inspect(page, "federated-approve")
    press(page, "Approve")
    tokens = client.redeem(page.url)
    first = leaf(client.getcert(tokens))
    assert f"As u-alice at {campus.url}" in client.ledger("granted")[0]["detail"]

    site.restart()
    tokens = client.renew(tokens)
    renewed = client.getcert(tokens)
    run("openssl", "verify", "-CAfile", myproxy.ca, input=renewed.text)
    assert leaf(renewed).serial_number != first.serial_number
    assert leaf(renewed).subject.rfc4514_string().startswith("CN=Alice Example")

    page.goto(f"{site.oauth2_url}/account")
    press(page, "Sign in with Campus")
    press(page, "Continue")
    serials = {int(text, 16) for text in page.locator("#certificates code").all_inner_texts()}
    assert {first.serial_number, leaf(renewed).serial_number} <= serials
    # The newest grant is first.
    page.get_by_role("button", name="End access").first.click()
    page.locator(".confirm").get_by_role("button", name="End access").click()
    page.get_by_role("status").wait_for()
    assert refusal(client.renew, tokens) == "invalid_grant"


def test_an_oauth1_gateway_gets_the_user_that_the_file_names(page, client):
    page.goto(client.oauth1.begin(callback=client.redirect_uri))
    inspect(page, "federated-sign-in")
    visit_campus(page, page.url, "u-listed")
    press(page, "Approve")
    returned = query(page.url)
    name, chain = client.oauth1.collect(returned["oauth_token"], returned["oauth_verifier"])
    assert (name, chain[0].subject.rfc4514_string()[:14]) == ("bob", "CN=Bob Example")


def test_a_campus_user_logs_in_by_ssh(page, site, campus, tmp_path):
    client = Client(site, "--ssh", "true", redirect_uri=f"{campus.url}/gateway")
    visit_campus(page, client.begin("ssh"), "u-alice")
    press(page, "Approve")
    with Sshd(site) as sshd:
        assert sshd.admits(Key(tmp_path).certify(client, client.redeem(page.url)), "alice")


def test_a_silent_sign_in_still_needs_an_approval(page, site, client):
    visit_campus(page, client.begin(), "u-alice")
    press(page, "Approve")
    before = site.json("ledger")
    for url in [client.oauth1.begin(), client.begin()]:
        page.goto(url)
        press(page, "Sign in with Campus")
        assert page.inner_text("#username") == "alice"
    assert site.json("ledger") == before
    press(page, "Deny")
    assert query(page.url)["error"] == "access_denied"


@pytest.mark.parametrize(
    ("subject", "advice"),
    [
        ("u-unverified", "has not been verified"),
        ("u-visitor", "not linked to an account here"),
        ("u-no-email", "did not say enough"),
    ],
)
def test_an_unmapped_identity_is_told_what_to_give_support(page, client, subject, advice):
    visit_campus(page, client.begin(), subject)
    alert = page.get_by_role("alert").inner_text()
    assert advice in alert and f"identifier: {subject}" in alert
    assert page.get_by_role("button", name="Approve").count() == 0
    if subject == "u-unverified":
        inspect(page, "federated-unmapped")


def test_a_site_can_demand_an_acr(page, client):
    visit_campus(page, client.begin(), "u-alice", "MFA")
    assert "stronger sign-in" in page.get_by_role("alert").inner_text()
    page.context.clear_cookies()
    visit_campus(page, client.begin(), "u-alice", "MFA", "mfa")
    press(page, "Approve")
    assert client.claims(client.redeem(page.url))["acr"] == "mfa"


def test_the_password_still_works_when_a_provider_does_not(page, site, client):
    visit_campus(page, client.begin(), "", button="cancel")
    assert "did not sign you in" in page.get_by_role("alert").inner_text()
    press(page, "Sign in with Offline")
    assert "Offline is not answering" in page.get_by_role("alert").inner_text()
    page.fill("#username", ALICE[0])
    page.fill("#password", ALICE[1])
    page.press("#password", "Enter")
    page.wait_for_url(f"{client.redirect_uri}?*")
    assert client.claims(client.redeem(page.url))["sub"] == "alice"

    report = site.cli("doctor", check=False).stdout
    assert "ok       provider campus" in report and "failed   provider offline" in report


def test_only_the_browser_that_left_can_return_and_only_once(site, client):
    def arrive(session, **change):
        return session.get(f"{site.url}/federated", params=answer | change, verify=site.ca).text

    browser, other = requests.Session(), requests.Session()
    departure = Form(site, client.begin(), browser).submit(depart="campus")
    # From a campus on another site, a Strict cookie would not come back.
    assert "SameSite=Lax" in departure.headers["Set-Cookie"]
    assert query(departure.headers["Location"])["code_challenge_method"] == "S256"
    resume = Form(site, departure.headers["Location"], browser).submit(subject="u-alice", acr="mfa")
    back = browser.get(resume.headers["Location"], verify=site.ca, allow_redirects=False)
    answer = query(back.headers["Location"])

    Form(site, client.begin(), other).submit(depart="campus")
    for page in [arrive(other), arrive(browser, state="0" * 64), arrive(browser, state="")]:
        assert "did not begin in this browser" in page
    for copy, change, expected in [
        (other, {"iss": "https://elsewhere.example"}, "came from another provider"),
        (other, {}, "You are signed in as"),
        (other, {}, "has been used"),
    ]:
        copy.cookies.update(browser.cookies)
        assert expected in arrive(copy, **change)


@pytest.fixture(scope="module")
def attempt(site, campus, client):
    issuer = Service(site, "issuer")
    return lambda: Attempt(issuer, campus, client.oauth1.begin())


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"iss": "https://elsewhere.example"}, "another issuer"),
        ({"iss": None}, "another issuer"),
        ({"aud": "another"}, "another audience"),
        ({"aud": [CLIENT_ID, "another"]}, "another audience"),
        ({"azp": "another"}, "another audience"),
        ({"aud": None}, "no audience"),
        ({"nonce": "0" * 64}, "another sign-in"),
        ({"nonce": None}, "another sign-in"),
        ({"alg": "none"}, "public-key algorithm"),
        ({"alg": "HS256"}, "public-key algorithm"),
        ({"exp": -600}, "has expired"),
        ({"exp": None}, "no expiry"),
        ({"nbf": 500}, "not valid yet"),
        ({"iat": 500}, "in the future"),
        ({"sub": None}, "no subject"),
        ({"email_verified": None}, "not been verified"),
        ({"email_verified": "false"}, "not been verified"),
        ({"email": "alice@sub.campus.example"}, "not linked"),
        ({"email": "alice@elsewhere.example@campus.example"}, "not linked"),
        ({"email": "alice @campus.example"}, "not linked"),
        ({"email": "zed\nUSERNAME=alice@campus.example"}, "not linked"),
    ],
    ids=str,
)
def test_the_issuer_refuses_a_bad_id_token_from_the_edge(attempt, change, reason):
    attempt = attempt()
    assert reason in attempt.send(attempt.id_token(**change))
    assert attempt.send(attempt.id_token()) == "approved"


def test_times_may_have_fractions(attempt):
    attempt = attempt()
    assert attempt.send(attempt.id_token(iat=0.25, nbf=-0.5, exp=600.75)) == "approved"


def test_the_issuer_checks_the_signature_and_the_acr_itself(attempt):
    attempt = attempt()
    assert "signature" in attempt.send(attempt.id_token(key=rsa_key("gateway")))
    assert "stronger sign-in" in attempt.send(attempt.id_token(acr="password"), "mfa")
    assert "does not offer" in attempt.send(attempt.id_token(), "unknown")
    assert attempt.send(attempt.id_token(acr="mfa"), "mfa") == "approved"


def test_a_replayed_id_token_gets_nothing_more(client, attempt):
    first, second = attempt(), attempt()
    id_token = first.id_token()
    assert first.send(id_token) == "approved"
    issued = client.ledger("issued")
    assert "another sign-in" in second.send(id_token)
    assert "another sign-in" in second.send(id_token, page_secret=first.claim["page_secret"])
    assert "another sign-in" in first.send(id_token, page_secret=second.claim["page_secret"])
    # The same page may ask again, as after a double click, but only for the same result.
    first.send(id_token)
    assert client.ledger("issued") == issued


def test_a_mapped_name_that_the_ca_does_not_know_gets_no_certificate(client, attempt):
    attempt, issued = attempt(), client.ledger("issued")
    assert "will not issue" in attempt.send(attempt.id_token(email="zed@campus.example"))
    assert client.ledger("issued") == issued


def test_the_mapping_file_is_read_again_when_it_changes(campus, attempt):
    attempt = attempt()
    id_token = attempt.id_token(sub="new user", email=None)
    assert "not linked" in attempt.send(id_token)
    campus.map_file.write_text(f'{campus.map_file.read_text()}"new user" bob  # by request\n')
    wait_until(lambda: attempt.send(id_token) == "approved", "the new line")


def test_a_site_can_do_without_passwords(page, tmp_path):
    with DevSite(tmp_path / "dev") as site, Campus(site) as campus:
        user = site.user
        site.cli("account", "add", "bob", "--no-password")
        site.restart(f"[federation]\npasswords = false\n{campus.section('Campus')}")
        client = Client(site, redirect_uri=f"{campus.url}/gateway")
        assert "does not take passwords" in sign_in(site, client.begin(), user).text
        page.goto(client.begin())
        expect(page.locator("input[type=password]")).to_have_count(0)
        inspect(page, "federated-only")
        visit_campus(page, page.url, "u-listed")
        press(page, "Approve")
        assert "CN=bob" in leaf(client.getcert(client.redeem(page.url))).subject.rfc4514_string()
