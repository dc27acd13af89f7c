"""A provider's `max_age`, with oidc-provider as the campus."""

import time

import pytest
import requests
from harness.campus import Campus
from harness.gateway import query
from harness.rpc import Service
from harness.site import Dev
from harness.user import Form
from test_federation import Attempt


@pytest.fixture(scope="module")
def campus(tmp_path_factory):
    with Dev(tmp_path_factory.mktemp("max-age") / "dev") as site, Campus(site) as campus:
        site.cli("account", "add", "alice", "--no-password")
        always = campus.section("Always", max_age=0)
        site.restart(campus.section("Campus", max_age=300) + always)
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
