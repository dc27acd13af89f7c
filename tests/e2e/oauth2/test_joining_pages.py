"""A gateway's developer and staff at their pages, in Chromium."""

from harness.gateways.oauth1 import CALLBACK
from harness.gateways.registration import Record, fill_in, register, registration
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap
from harness.users.pages import inspect
from harness.users.staff import open_staff_pages
from playwright.sync_api import expect

REDIRECTS, DAYS = "OAuth 2 redirect URIs", "Days of renewal"


def press(scope, label):
    scope.get_by_role("button", name=label, exact=True).click()


def in_the_queue(site, page, key):
    open_staff_pages(site, page)
    page.goto(f"{site.admin_url}/queue")
    return page.locator(f"[data-consumer-key='{key}']")


def test_the_form_reports_every_mistake_and_a_reload_shows_the_same_secrets(site, page):
    fill_in(site, page, registration(email="nobody", public_key=""))
    page.get_by_label("needs a client secret").check()
    page.get_by_label("default cluster").check()
    page.get_by_label(REDIRECTS).fill("http://gateway.example/back")
    page.get_by_label(DAYS).fill("a week")
    press(page, "Register")
    expect(page.locator("[aria-invalid]")).to_have_count(3)
    inspect(page, "register-mistakes")

    for label, text in ("Email", "ops@gateway.example"), (REDIRECTS, CALLBACK), (DAYS, "7"):
        page.get_by_label(label).fill(text)
    press(page, "Register")
    expect(page.locator("#request")).to_contain_text("default cluster")
    shown = page.locator("pre.key").all_inner_texts()
    page.reload()
    assert len(shown) == 3 and page.locator("pre.key").all_inner_texts() == shown
    headers = {"Authorization": f"Bearer {page.inner_text('#registration-token')}"}
    record = page.request.get(page.inner_text("#record"), headers=headers).json()
    assert (record["client_id"], record["scope"]) == (shown[0], "openid ssh offline_access")


def test_nobody_is_given_a_registration_whose_token_a_stranger_holds(site, page):
    fields, keys = registration(), set()
    for _ in range(2):
        fill_in(site, page, fields)
        press(page, "Register")
        keys.add(page.inner_text("#consumer-key"))
    assert len(keys) == 2


def test_staff_approve_with_changes_in_one_step(site, page):
    record = Record(site, scope="ssh", renewal_days=300)
    card = in_the_queue(site, page, record.id)
    expect(card).to_contain_text("whole account")
    press(card, "Approve")
    page.get_by_text("Or approve it with changes").click()
    page.get_by_label(DAYS).fill("400")
    press(page, "Approve with these changes")
    expect(page.get_by_text("Nothing was approved")).to_be_visible()
    inspect(page, "approve-with-changes")
    assert record.read()["status"] == "pending"

    page.get_by_label(DAYS).fill("30")
    page.locator("#changes").get_by_label("Reason").fill("A month will do.")
    press(page, "Approve with these changes")
    expect(page.get_by_role("status")).to_contain_text(f"{record.first['client_name']} is approved")
    now = record.read()
    assert (now["waiting"], now["terms"]["renewal_days"], now["terms"]["ssh"]) == ([], 30, True)
    [message] = record.mail()
    assert f"{DAYS}: 30\n" in message.get_content().replace("\r", "")
    assert "A month will do." in message.get_content()


def test_staff_see_a_request_beside_the_terms_and_approve_only_what_they_saw(site, page):
    record = Record(site, renewal_days=7).approve()
    record.change(renewal_days=30)
    card = in_the_queue(site, page, record.id)
    expect(card.get_by_role("row", name=DAYS)).to_contain_text("Now7Asks for30")
    press(card, "Approve")
    inspect(page, "approve-request")
    record.change(redirect_uris=["https://elsewhere.example/back"])
    press(page, "Approve as asked")
    expect(page.get_by_role("alert")).to_contain_text("Nothing was done")

    press(page, "Decline")
    expect(page.locator("#confirm")).to_contain_text("elsewhere.example")
    press(page, "Decline")
    expect(page.get_by_role("status")).to_contain_text("declined")
    now = record.read()
    assert (now["waiting"], now["renewal_days"], now["redirect_uris"]) == ([], 7, [CALLBACK])


def test_the_last_page_and_the_mail_have_no_address_of_a_protocol_that_is_off(
    site, slapd, tmp_path
):
    assert f"<code>{site.url}</code>" in register(site).text
    with DevSite(tmp_path / "dev", "--no-x509", ldap=Ldap(slapd)) as ssh_only:
        reply = register(ssh_only, redirect_uris=CALLBACK)
        key = reply.by_id["consumer-key"]
        ssh_only.cli("gateway", "approve", key, "--as-requested")
        ssh_only.wait_for_empty_outbox()
        for text in reply.text, ssh_only.mail(key)[-1].get_content():
            assert ssh_only.oauth2_url in text and "1.0a" not in text
