"""Somebody who is refused, late or lost is told where to go next."""

import re

import pytest
import requests
from harness.process import BINARY, run
from harness.sites.dev import DevSite
from harness.sites.settings import shared_site_env
from harness.users.login import fill_in
from harness.users.pages import inspect
from playwright.sync_api import expect

SUPPORT, HELP = "GATEPASS_SITE__SUPPORT", "https://help.example.org/accounts"


@pytest.fixture(scope="module")
def supported(tmp_path_factory):
    env = shared_site_env() | {SUPPORT: HELP}
    with DevSite(tmp_path_factory.mktemp("support") / "dev", env=env) as site:
        yield site


def origin(site):
    return site.url.rsplit("/", 1)[0]


def expect_help(page):
    expect(page.get_by_role("link", name=HELP)).to_have_attribute("href", HELP)


def test_every_failure_says_that_the_account_may_be_locked_and_who_can_help(page, supported):
    page.goto(supported.add_gateway().begin())
    for left, name in zip([4, 3, 2, 1], [supported.user[0], "nobody"] * 2, strict=True):
        fill_in(page, (name, "a guess"))
        expect(page.locator("#help")).to_contain_text(f"Tries left for this request: {left}")
        expect(page.locator("#help")).to_contain_text("your account may be locked")
        expect_help(page)
    inspect(page, "sign-in-help")

    fill_in(page, ("nobody", "a guess"))
    expect(page.get_by_role("heading")).to_have_text("This request cannot go on")
    expect(page.locator("main")).to_contain_text("your account may be locked")
    expect(page.get_by_role("link", name="Test Gateway")).to_be_visible()
    expect_help(page)


def test_a_site_with_no_address_for_help_names_itself(page, site, gateway):
    page.goto(gateway.begin())
    fill_in(page, ("nobody", "a guess"))
    expect(page.locator("#help")).to_contain_text(re.compile("For help, ask .+'s support"))


@pytest.mark.parametrize("address", ["help@example.org", "ftp://help.example.org"])
def test_an_address_for_help_that_is_no_link_is_refused(supported, address):
    command = BINARY, "--config", supported.config, "config", "check"
    done = run(*command, env={SUPPORT: address}, check=False)
    assert done.returncode == 1 and "`site.support`" in done.stderr
    run(*command, env={SUPPORT: "mailto:help@example.org"})


@pytest.mark.parametrize(
    "change", ["UPDATE transactions SET expires_at = 1", "DELETE FROM transactions"]
)
def test_an_expired_request_says_so_and_leads_on(page, supported, change):
    page.goto(f"{supported.oauth2_url}/account")
    supported.sql("transactions", change)
    fill_in(page, supported.user)
    expect(page.get_by_role("alert")).to_contain_text("This request has expired")
    expect_help(page)
    page.reload()
    expect(page.get_by_role("alert")).to_contain_text("This request has expired")
    page.get_by_role("link", name="See and end access").click()
    expect(page.get_by_role("heading")).to_have_text("Sign in to see your certificates")


@pytest.mark.parametrize(("path", "status"), [("/", 200), ("/login", 404)])
def test_the_bare_address_and_a_wrong_one_list_the_pages(page, supported, path, status):
    assert page.goto(origin(supported) + path).status == status
    expect_help(page)
    inspect(page, f"lost-{status}")
    for link, heading in [
        ("See and end access", "Sign in to see your certificates"),
        ("Enter a code", "Enter the code from your terminal"),
        ("Register a gateway", "Register"),
    ]:
        page.get_by_role("link", name=link).click()
        expect(page.get_by_role("heading", level=1)).to_contain_text(heading)
        page.go_back()


def test_a_near_miss_leads_to_the_page_that_was_meant(supported):
    def get(url):
        return requests.get(url, verify=supported.ca, timeout=70, allow_redirects=False)

    for parent in origin(supported), supported.url, supported.oauth2_url:
        assert ['id="pages"' in get(parent + end).text for end in ("", "/")] == [True] * 2
        for name in "account", "device":
            meant = f"{supported.oauth2_url}/{name}"
            for url in {f"{parent}/{name}", f"{parent}/{name}/"} - {meant}:
                assert get(url).headers["Location"] == meant, url
