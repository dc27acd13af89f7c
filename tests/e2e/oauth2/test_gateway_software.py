"""The software that gateways are built on, set up as docs/gateways/software.md says."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from harness.gateways.galaxy import Galaxy
from harness.gateways.jupyterhub import Browser, JupyterHub
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import leaf
from harness.gateways.ondemand import OnDemand
from harness.process import wait_until
from harness.servers.myproxy import ALICE
from harness.sites.dev import DevSite
from harness.upgrades.clock import faketime
from harness.users.forms import sign_in
from social_core.exceptions import SocialAuthBaseException


def restart_later(dev, offset):
    dev.env = faketime() | {"FAKETIME": offset}
    dev.restart()


def end_access(client):
    [grant] = client.grants()
    client.site.cli("grant", "end", grant["id"])


def generic_hub(site, folder):
    settings = {"GenericOAuthenticator.http_request_kwargs": {"ca_certs": site.ca}}
    return JupyterHub(site, folder, "JupyterHub with another spawner", settings)


def test_jupyterhub_signs_in_renews_and_notices_the_end(tmp_path):
    with DevSite(tmp_path / "dev") as dev, generic_hub(dev, tmp_path) as hub:
        hub.wait_ready()
        browser, home, name = Browser(dev), f"{hub.url}/hub/home", dev.user[0]
        page = browser.sign_in(f"{hub.url}/hub/oauth_login?next=/hub/home", dev.user)
        assert (page.status_code, page.url) == (200, home), hub.log
        first = hub.auth_state(name)
        leaf(hub.client.getcert(first))

        # The hub renews only when /userinfo refuses its access token.
        restart_later(dev, "+16m")

        def renewed():
            assert browser.is_let_in(home), hub.log
            return hub.auth_state(name)["refresh_token"] != first["refresh_token"]

        wait_until(renewed, "the hub to renew")
        leaf(hub.client.getcert(hub.auth_state(name)))

        end_access(hub.client)
        wait_until(lambda: not browser.is_let_in(home), "the hub to ask for a sign-in")


def test_mod_auth_openidc_signs_in_and_logs_out(site):
    with OnDemand(site) as portal:
        browser = Browser(site)
        page = browser.sign_in(portal.dashboard, ALICE)
        assert (page.text, page.headers["Remote-User"]) == ("The dashboard", "alice")
        leaf(portal.client.getcert({"access_token": page.headers["Access-Token"]}))

        assert len(portal.client.grants()) == 1
        assert browser.get(f"{portal.url}/logout").url == f"{portal.url}/"
        assert portal.client.grants() == []
        assert not browser.is_let_in(portal.dashboard)


def test_mod_auth_openidc_renews_for_many_requests_at_once_and_notices_the_end(site):
    # No access token lasts an hour, so every request renews.
    with OnDemand(site, OIDCRefreshAccessTokenBeforeExpiry="3600 logout_on_error") as portal:
        browser = Browser(site)
        browser.sign_in(portal.dashboard, ALICE)

        def access_token(_=None):
            page = browser.get(portal.dashboard)
            assert page.text == "The dashboard"
            return page.headers["Access-Token"]

        first = access_token()
        with ThreadPoolExecutor(8) as pool:
            others = list(pool.map(access_token, range(8)))
        last = access_token()
        assert first not in others and last not in others
        leaf(portal.client.getcert({"access_token": last}))

        end_access(portal.client)
        assert "Logged Out" in browser.get(portal.dashboard).text
        assert not browser.is_let_in(portal.dashboard)


def test_python_social_auth_signs_in_renews_and_notices_the_end(site):
    galaxy = Galaxy(site)
    url = galaxy.authenticate()
    assert "code_challenge" not in query(url)
    social = galaxy.callback(sign_in(site, url, ALICE).headers["Location"])
    assert (social.uid, social.user.username) == ("alice", "alice")
    # Galaxy makes no account without the first, and never renews without the second.
    assert social.user.email and social.extra_data["expires_in"]

    for _ in range(2):
        leaf(galaxy.client.getcert(social.extra_data))
        social.refresh_token(galaxy.strategy)
    assert galaxy.client.claims(social.extra_data)["sub"] == "alice"

    end_access(galaxy.client)
    with pytest.raises((SocialAuthBaseException, requests.HTTPError)):
        social.refresh_token(galaxy.strategy)
