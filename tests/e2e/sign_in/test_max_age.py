"""A site's and a gateway's demands for a recent sign-in, with oidc-provider as the campus."""

import time

import pytest
import requests
from harness.fakes.edge import Attempt
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import Client, get
from harness.process import wait_past
from harness.rpc import Service
from harness.servers.campus import Campus
from harness.sites.dev import DevSite
from harness.users.forms import Form


@pytest.fixture(scope="module")
def campus(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("max-age") / "dev") as site, Campus(site) as campus:
        site.cli("account", "add", "alice", "--no-password")
        always = campus.section("Always", max_age=0)
        others = campus.section("Easy") + campus.section("Unable", reauthenticates=False)
        others += campus.section("Silent")
        site.restart(campus.section("Campus", max_age=300) + always + others)
        yield campus


@pytest.fixture(scope="module")
def gateway(campus):
    return campus.site.add_gateway()


def test_the_campus_asks_again_once_its_own_sign_in_is_too_old(campus, gateway):
    site, browser = campus.site, requests.Session()

    def depart(provider):
        return Form(site, gateway.begin(), browser).submit(depart=provider).headers["Location"]

    def sign_in_at(url):
        resume = Form(site, url, browser).submit(subject="u-alice", acr="password")
        return browser.get(resume.headers["Location"], verify=site.ca).text

    url = depart("campus")
    assert query(url)["max_age"] == "300"
    assert "You are signed in as" in sign_in_at(url)
    assert "You are signed in as" in browser.get(depart("campus"), verify=site.ca).text
    assert "You are signed in as" in sign_in_at(depart("always"))

    # An edge that drops the parameter gets a silent sign-in, whose token has no auth_time.
    stripped = depart("always").replace("&max_age=0", "")
    assert "did not ask you to sign in again" in browser.get(stripped, verify=site.ca).text


@pytest.mark.parametrize("age", [None, 340, 86400, -600])
def test_the_issuer_checks_auth_time_itself(campus, gateway, age):
    attempt = Attempt(Service(campus.site, "issuer"), campus, gateway.begin())
    now = int(time.time())
    stale = attempt.id_token(auth_time=age and now - age)
    assert "did not ask you to sign in again" in attempt.send(stale)
    assert attempt.send(attempt.id_token(auth_time=now - 320)) == "approved"


@pytest.fixture(scope="module")
def client(campus):
    return Client(campus.site, "--renewal-days", "7")


def leave(client, browser, **asked):
    page = Form(client.site, client.begin("openid offline_access", **asked), browser)
    return page.submit(depart="easy").headers["Location"]


def come_back(client, browser, url, sign_in):
    """Approves, and gives the tokens."""
    if sign_in:
        at_campus = Form(client.site, url, browser).submit(subject="u-alice", acr="password")
        url = at_campus.headers["Location"]
    return client.redeem(Form(client.site, url, browser).submit().headers["Location"])


def test_a_gateways_demands_are_passed_on_and_auth_time_is_the_campuss(client):
    browser = requests.Session()
    url = leave(client, browser, max_age=600)
    assert (query(url)["max_age"], "prompt" in query(url)) == ("600", False)
    signed_in = client.claims(come_back(client, browser, url, True))["auth_time"]
    wait_past(signed_in + 1)

    silent = come_back(client, browser, leave(client, browser, max_age=600), False)
    assert [client.claims(it)["auth_time"] for it in (silent, client.renew(silent))] == [
        signed_in
    ] * 2
    assert not query(leave(client, browser)).keys() & {"max_age", "prompt"}

    url = leave(client, browser, prompt="login")
    assert query(url)["prompt"] == "login"
    assert client.claims(come_back(client, browser, url, True))["auth_time"] > signed_in

    stripped = leave(client, browser, prompt="login").split("&prompt=")[0]
    assert "as the gateway demands" in browser.get(stripped, verify=client.site.ca).text


def begin(campus, client, **asked):
    page = get(campus.site, client.begin(**asked).removeprefix(campus.site.oauth2_url))
    return Attempt(Service(campus.site, "issuer"), campus, page.headers["Location"])


@pytest.mark.parametrize(("asked", "stale"), [({"prompt": "login"}, 90), ({"max_age": 100}, 190)])
def test_the_issuer_holds_a_token_to_the_gateways_demand_itself(campus, client, asked, stale):
    attempt, now = begin(campus, client, **asked), int(time.time())
    for auth_time in None, now - stale:
        assert "as the gateway demands" in attempt.send(
            attempt.id_token(auth_time=auth_time), "easy"
        )
    assert attempt.send(attempt.id_token(auth_time=now - stale + 60), "easy") == "approved"
    attempt = begin(campus, client, **asked)
    assert attempt.send(attempt.id_token(), "unable") == "approved"


def test_a_max_age_that_is_no_number_is_refused(client):
    asked = client.begin(max_age="soon").removeprefix(client.site.oauth2_url)
    assert query(get(client.site, asked).headers["Location"])["error"] == "invalid_request"


def test_prompt_login_still_works_at_a_provider_that_never_says_when(campus, client):
    path = "/.well-known/openid-configuration"
    metadata = requests.get(campus.url + path, verify=campus.site.ca, timeout=70).json()
    metadata["claims_supported"].remove("auth_time")
    with campus.answering(path, metadata):
        for asked, outcome in ({"prompt": "login"}, "approved"), ({"max_age": 9}, "demands"):
            attempt = begin(campus, client, **asked)
            assert outcome in attempt.send(attempt.id_token(), "silent")
