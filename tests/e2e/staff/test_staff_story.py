"""A gateway's whole life, in Chromium."""

import re

from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key
from harness.gateways.oauth1 import Gateway, problem, query
from harness.process import run
from harness.servers.myproxy import ALICE
from harness.servers.smtp import Smtp
from harness.sites.dev import DevSite
from harness.sites.settings import BEHIND_PROXY, DEBUG_LOG
from harness.users.pages import inspect
from harness.users.staff import confirm, open_staff_pages
from playwright.sync_api import expect

NAME = "Coastal Flood Portal"
FINGERPRINT = (
    "openssl pkey -pubin -in public.pem -outform DER | openssl dgst -sha256 -binary | base64"
)


def register(page, site, folder):
    """Follows the form's own instructions, with one slip. Gives the consumer key."""
    page.goto(f"{site.url}/register")
    inspect(page, "register")
    run("sh", "-ec", page.inner_text("pre"), cwd=folder)
    page.get_by_label("Gateway name").fill(NAME)
    page.get_by_label("Home URL").fill("https://gateway.example/")
    page.get_by_label("Help URL").fill("https://gateway.example/help")
    page.get_by_label("Email").fill("ops@gateway.example")
    key = page.locator("#public_key")
    key.fill((folder / "private.pem").read_text())
    page.get_by_role("button", name="Register").click()
    expect(page.get_by_role("alert")).to_contain_text("private key")
    expect(key).to_be_focused()
    expect(key).to_be_empty()
    inspect(page, "register-wrong")

    key.fill((folder / "public.pem").read_text())
    page.get_by_role("button", name="Register").click()
    consumer_key = page.inner_text("#consumer-key")
    inspect(page, "registered")
    return consumer_key


def test_a_gateway_registers_is_approved_gets_a_certificate_and_is_revoked(page, tmp_path, myproxy):
    env = DEBUG_LOG | BEHIND_PROXY
    with (
        Smtp(tmp_path) as smtp,
        DevSite(tmp_path / "dev", *myproxy.flags(), env=env | smtp.env) as site,
    ):
        consumer_key = register(page, site, tmp_path)
        fingerprint = "SHA256:" + run("sh", "-ec", FINGERPRINT, cwd=tmp_path).stdout.strip()
        assert fingerprint in page.inner_text("main")
        key = load_pem_private_key((tmp_path / "private.pem").read_bytes(), None)
        gateway = Gateway(site, consumer_key, key)
        assert problem(gateway.initiate()) == (401, "consumer_key_refused")
        assert fingerprint in smtp.wait_for(f"registered: {NAME}")[0].get_content()

        open_staff_pages(site, page, site.add_staff("bob"))
        page.get_by_role("link", name="Waiting for review").click()
        expect(page.locator("section.gateway")).to_contain_text(fingerprint)
        confirm(page, "Approve")
        expect(page.get_by_text("No gateway is waiting")).to_be_visible()
        [message] = smtp.wait_for(f"approved: {NAME}")
        assert message.recipients == ["ops@gateway.example"]

        page.goto(gateway.begin(callback=f"{site.url}/back"))
        page.get_by_label("User name").fill(ALICE[0])
        page.get_by_label("Password").fill(ALICE[1])
        page.get_by_role("button", name="Sign In").click()
        page.wait_for_url(f"{site.url}/back?*")
        returned = query(page.url)
        _, [leaf, *_] = gateway.collect(returned["oauth_token"], returned["oauth_verifier"])
        run(
            "openssl",
            "verify",
            "-CAfile",
            myproxy.ca,
            input=leaf.public_bytes(Encoding.PEM).decode(),
        )

        page.goto(f"{site.admin_url}/ledger")
        row = page.get_by_role("row").filter(has_text="Alice Example")
        expect(row).to_contain_text(re.compile(f"Serial 0?{leaf.serial_number:X},"))
        row.get_by_role("link", name=NAME).click()
        expect(page.locator("#history")).to_contain_text(re.compile(r"bob\s*approved"))

        unfinished = gateway.begin()
        confirm(page, "Revoke", "The key was left in a public repository.")
        expect(page.get_by_role("status")).to_contain_text("revoked")
        assert problem(gateway.initiate()) == (401, "consumer_key_refused")
        assert "public repository" in smtp.wait_for(f"revoked: {NAME}")[0].get_content()
        page.goto(unfinished)
        expect(page.get_by_role("alert")).to_contain_text("revoked")
        expect(page.get_by_label("Password")).to_have_count(0)
