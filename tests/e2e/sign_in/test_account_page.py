"""The user's own page in Chromium: it says what is so, and ends only the access that was named."""

import re
import secrets
import time

import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_public_identity
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.settings import shared_site_env
from harness.users.addresses import coming_from
from harness.users.login import begin_device, enter_code, fill_in, fingerprint, poll, post
from harness.users.pages import inspect
from playwright.sync_api import expect

MINUTE = 60


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("account") / "dev", env=shared_site_env()) as site:
        yield site


@pytest.fixture
def user(site):
    """Somebody with no history."""
    name, password = f"user{secrets.token_hex(3)}", secrets.token_urlsafe()
    site.cli("account", "add", name, input=password)
    return name, password


class Computer:
    """A personal grant to a computer that calls itself `laptop`, approved from its own address."""

    def __init__(self, site, user, folder, address="192.0.2.7", collect=True):
        self.site, self.key = site, Key(folder)
        self.fingerprint = fingerprint(self.key.path)
        begun = begin_device(site, self.key, address, computer="laptop")
        form = enter_code(site, begun["user_code"], address)
        form.submit(coming_from(address), username=user[0], password=user[1])
        [self.id] = [it["id"] for it in standing(site, user, key=self.fingerprint)]
        self.tokens = poll(site, begun).json() if collect else None

    def certify(self, address=None):
        """Gives the serial, as ssh shows it."""
        renewal = {"grant_type": "refresh_token", "refresh_token": self.tokens["refresh_token"]}
        self.tokens = post(self.site, "/token", **renewal).json()
        fields = {"access_token": self.tokens["access_token"], "public_key": self.key.public}
        reply = post(self.site, "/sshcert", address, **fields)
        assert reply.status_code == 200, reply.text
        return str(load_ssh_public_identity(reply.content).serial)

    def row(self, page):
        return page.locator("#grants tr", has_text=self.fingerprint)


def standing(site, user, key=None):
    grants = site.json("grant", "list", "--user", user[0])
    return [it for it in grants if key in (None, it["key_fingerprint"])]


def open_account(page, site, user):
    page.goto(f"{site.oauth2_url}/account")
    fill_in(page, user)
    page.wait_for_url(f"{site.oauth2_url}/account")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def state(page, serial):
    return page.locator("#certificates tr", has_text=serial).locator(".badge")


def test_two_laptops_of_one_name_are_told_apart_and_one_is_ended(page, site, user, tmp_path):
    lost = Computer(site, user, tmp_path, "192.0.2.7")
    kept = Computer(site, user, tmp_path, "192.0.2.8")
    lost_serial = lost.certify("198.51.100.9")
    open_account(page, site, user)
    expect(lost.row(page)).to_contain_text("Approved from 192.0.2.7")
    expect(lost.row(page)).to_contain_text(re.compile(r"Last used .* from 198\.51\.100\.9"))
    expect(kept.row(page)).to_contain_text("Approved from 192.0.2.8")
    expect(kept.row(page)).to_contain_text("Nothing issued yet")

    kept_serial = kept.certify()
    lost.row(page).get_by_role("link", name="What it was issued").click()
    expect(page.locator("#certificates code")).to_have_text([lost_serial])

    press(page, "End access")
    expect(page.get_by_role("heading")).to_have_text("End the access of Computer: laptop?")
    expect(page.locator("main")).to_contain_text(lost.fingerprint)
    inspect(page, "account-confirm")
    confirmation, too_long = page.url, "It was in the bag. " * 30
    page.get_by_label("Reason").fill(too_long)
    press(page, "End access")
    expect(page.get_by_role("alert")).to_contain_text("500")
    expect(page.get_by_label("Reason")).to_have_value(re.compile(too_long.strip()))
    assert len(standing(site, user)) == 2

    page.get_by_label("Reason").fill("Left on a train")
    press(page, "End access")
    expect(page.get_by_role("status")).to_contain_text("has ended: Computer: laptop")
    expect(state(page, lost_serial)).to_have_text("Revoked")
    expect(state(page, kept_serial)).to_have_text("Valid")
    inspect(page, "account-ended")
    assert [it["id"] for it in standing(site, user)] == [kept.id]
    [entry] = site.json("ledger", "--grant", lost.id, "--kind", "grant-ended")
    assert "Left on a train" in entry["detail"]

    page.goto(confirmation)
    expect(page.get_by_role("alert")).to_have_text("That access has ended already.")
    page.get_by_role("link", name="Go to your certificates").click()
    expect(kept.row(page)).to_be_visible()


def test_a_double_click_ends_only_what_was_confirmed(page, site, user, tmp_path):
    computers = [Computer(site, user, tmp_path) for _ in range(2)]
    open_account(page, site, user)
    top = next(it for it in computers if it.id == standing(site, user)[0]["id"])

    def click_twice(then):
        """The second click lands on the next page, as a slow hand's does."""
        button = page.get_by_role("button", name="End access").first
        button.scroll_into_view_if_needed()
        box = button.bounding_box()
        spot = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        page.mouse.click(*spot)
        then.wait_for()
        page.mouse.click(*spot)

    click_twice(then=page.locator(".confirm"))
    expect(page.locator(".confirm")).to_contain_text(top.fingerprint)
    assert len(standing(site, user)) == 2

    # A quick hand sends the form twice.
    form = {it.get_attribute("name"): it.input_value() for it in page.locator("main input").all()}
    click_twice(then=page.get_by_role("status"))
    again = page.request.post(f"{site.oauth2_url}/account", form=form | {"end": top.id})
    assert "That access has ended" in again.text()
    assert [it["id"] for it in standing(site, user)] == [it.id for it in computers if it != top]


def test_a_revoked_or_expired_certificate_says_so(page, site, user, tmp_path):
    computer = Computer(site, user, tmp_path)
    revoked, good = computer.certify(), computer.certify("198.51.100.9")
    site.cli("ssh", "revoke", revoked)
    now = int(time.time())
    site.add_past_entries([{"username": user[0], "serial": "C0FFEE", "at": now, "not_after": now}])
    open_account(page, site, user)
    for serial, word in (revoked, "Revoked"), (good, "Valid"), ("C0FFEE", "Expired"):
        expect(state(page, serial)).to_have_text(word)
    # What staff did is no use of the grant.
    expect(computer.row(page)).to_contain_text("from 198.51.100.9")


def test_an_approval_that_was_never_collected_goes_with_its_code(page, site, user, tmp_path):
    collected = Computer(site, user, tmp_path)
    left = Computer(site, user, tmp_path, collect=False)
    open_account(page, site, user)
    expect(left.row(page)).to_be_visible()
    older = "UPDATE grants SET created_at = created_at - ? WHERE username = ?"
    site.sql("transactions", older, 6 * MINUTE, user[0])
    page.reload()
    expect(collected.row(page)).to_be_visible()
    expect(left.row(page)).to_have_count(0)


def test_no_address_makes_the_page_deny_access_that_stands(page, site, user, tmp_path):
    computer = Computer(site, user, tmp_path)
    open_account(page, site, user)
    page.get_by_label("Credential").select_option("x509")
    press(page, "Filter")
    expect(page.locator("#grants")).to_contain_text("matches this filter")
    expect(page.locator("main")).not_to_contain_text("No gateway has standing access")
    page.get_by_role("link", name="Show everything").click()
    expect(computer.row(page)).to_be_visible()

    page.goto(f"{site.oauth2_url}/account?ended={computer.id}")
    expect(computer.row(page)).to_be_visible()
    expect(page.get_by_role("status")).to_have_count(0)


def test_every_grant_past_the_five_hundredth_can_be_reached(page, site, user, tmp_path):
    computer = Computer(site, user, tmp_path)
    columns = [row[1] for row in site.sql("transactions", "PRAGMA table_info(grants)")]
    own = {name: "randomblob(32)" for name in ("code_hash", "family_hash", "refresh_hash")}
    values = ", ".join((own | {"id": "printf('%032x', n)"}).get(it, it) for it in columns)
    numbers = "WITH RECURSIVE copies(n) AS (SELECT 1 UNION SELECT n + 1 FROM copies WHERE n < 502)"
    copy = f"{numbers} INSERT INTO grants SELECT {values} FROM grants, copies WHERE id = ?"
    site.sql("transactions", copy, computer.id)

    def listed():
        return page.locator("#grants [name=end]").evaluate_all("all => all.map(it => it.value)")

    open_account(page, site, user)
    first = listed()
    page.get_by_text("Older access").click()
    page.wait_for_url("**grants_page=*")
    assert (len(first), len(listed()), len({*first, *listed()})) == (500, 3, 503)
    expect(page.get_by_text("Older access")).to_have_count(0)


def test_the_session_counts_from_the_sign_in(page, site, user, tmp_path):
    def let_pass(minutes):
        site.sql(
            "transactions", "UPDATE transactions SET expires_at = expires_at - ?", minutes * MINUTE
        )

    computer = Computer(site, user, tmp_path)
    page.goto(f"{site.oauth2_url}/account")
    let_pass(13)
    fill_in(page, user)
    computer.row(page).wait_for()
    let_pass(13)
    press(page, "End access")
    expect(page.locator(".confirm")).to_contain_text(computer.fingerprint)

    let_pass(3)
    press(page, "End access")
    expect(page.get_by_role("alert")).to_contain_text("nothing was changed")
    assert len(standing(site, user)) == 1
    page.get_by_role("link", name="Go to your certificates").click()
    expect(page.get_by_role("heading")).to_have_text("Sign in to see your certificates")


def test_the_demo_gateway_says_when_its_access_has_ended(page, site, user):
    page.goto(site.demo_url)
    press(page, "Get an SSH certificate")
    fill_in(page, user)
    expect(page.locator(".notice.good")).to_be_visible(timeout=30_000)
    site.cli("grant", "end", standing(site, user)[0]["id"])
    page.reload()
    expect(page.locator("#ended")).to_contain_text("Its access has ended")
    expect(page.locator(".notice.good")).to_have_count(0)
