"""The main job in Chromium, from the demo gateway and back."""

from harness.process import run
from harness.servers.myproxy import ALICE
from harness.users.pages import inspect
from playwright.sync_api import expect


def start(page, site):
    page.goto(site.demo_url)
    page.get_by_role("button", name="Get only X.509").click()
    page.wait_for_url(f"{site.url}/authorize?*")


def test_the_demo_gateway_gets_a_certificate_that_openssl_verifies(page, site, myproxy):
    page.goto(site.demo_url)
    inspect(page, "demo-home")
    start(page, site)
    assert (
        page.get_by_role("link", name="Demo Gateway")
        .get_attribute("href")
        .startswith(site.demo_url)
    )
    assert "12 hours" in page.inner_text("#terms")
    inspect(page, "sign-in")

    page.fill("#username", ALICE[0])
    page.fill("#password", "not it")
    page.get_by_role("button", name="Sign In").click()
    assert "not right" in page.get_by_role("alert").inner_text()
    assert page.input_value("#password") == ""
    inspect(page, "sign-in-wrong")

    page.fill("#password", ALICE[1])
    page.press("#password", "Enter")
    page.wait_for_url(f"{site.demo_url}/")
    assert page.inner_text("#subject") == "/DC=org/DC=example/CN=Alice Example"
    run("openssl", "verify", "-CAfile", myproxy.ca, input=page.text_content("#certificate"))
    inspect(page, "demo-certificate")


def test_deny_leads_home_and_ends_the_request(page, site):
    start(page, site)
    url = page.url
    page.get_by_role("button", name="Deny").click()
    assert page.get_by_role("link", name="Return to").get_attribute("href") == f"{site.demo_url}/"
    inspect(page, "denied")

    page.goto(url)
    assert "denied" in page.get_by_role("alert").inner_text()
    assert page.locator("input[type=password]").count() == 0
    assert page.inner_text("#request-id") in site.log
    inspect(page, "error")


def test_a_double_click_ends_at_the_gateway_with_one_certificate(page, site):
    before = len(site.json("ledger", "--kind", "issued"))
    start(page, site)
    page.fill("#username", ALICE[0])
    page.fill("#password", ALICE[1])
    # The second click must come after the first request has left.
    page.evaluate(
        "b = document.querySelector('button'); b.click(); setTimeout(() => b.click(), 15)"
    )
    expect(page.locator("span#username")).to_have_text("alice", timeout=30_000)
    assert len(site.json("ledger", "--kind", "issued")) == before + 1
