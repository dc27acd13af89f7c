"""Every page and form of admin-ui, in Chromium, on a site that has been in use for a month."""

import csv
import re
import time

import pytest
from harness.gateways.oauth1 import CALLBACK, Gateway, private_pem, public_pem, rsa_key
from harness.gateways.oauth2 import approve_by_hand
from harness.gateways.registration import register
from harness.process import wait_until
from harness.servers.myproxy import ALICE, BOB
from harness.sites.dev import DevSite
from harness.sites.settings import BEHIND_PROXY, DEBUG_LOG
from harness.users.addresses import initiate_from
from harness.users.forms import sign_in
from harness.users.pages import inspect
from harness.users.staff import confirm, press, rows, signed_in_page
from playwright.sync_api import expect

DAY = 86400
RENEWING = "--redirect-uri", CALLBACK, "--renewal-days", "30"


def issued(days_ago):
    """More on weekdays."""
    return 9 + days_ago * 7 % 5 if days_ago % 7 in (1, 2) else 24 + days_ago * 11 % 15


def failed(days_ago):
    return 14 if days_ago == 9 else days_ago * 5 % 4


@pytest.fixture(scope="module")
def site(tmp_path_factory, myproxy):
    env = DEBUG_LOG | BEHIND_PROXY
    with DevSite(tmp_path_factory.mktemp("pages") / "dev", *myproxy.flags(True), env=env) as site:
        yield site


@pytest.fixture(scope="module", autouse=True)
def flood(site):
    """The gateway with the history."""
    gateway = site.add_gateway(*RENEWING, name="Coastal Flood Portal")
    known = {"consumer_key": gateway.consumer_key, "gateway_name": "Coastal Flood Portal"}
    known |= {"username": "bob", "user_address": "203.0.113.24", "gateway_address": "192.0.2.10"}
    for ago in range(29, 0, -1):
        at = int(time.time()) - ago * DAY
        certificate = {"subject": "/DC=org/DC=example/CN=Bob Example", "not_after": at + DAY // 2}
        entries = [certificate | {"serial": f"5E{ago:02X}{n:02X}"} for n in range(issued(ago))]
        entries += [{"kind": "failed_sign_in"}] * failed(ago)
        site.add_past_entries(known | {"at": at} | entry for entry in entries)
    for user in ALICE, BOB, ALICE:
        gateway.flow(user)
    sign_in(site, gateway.begin(), (BOB[0], "not it"))
    initiate_from(gateway, "198.51.100.7")
    forger = Gateway(site, site.add_gateway(name="Genome Workbench").consumer_key, rsa_key("user"))
    for _ in range(10):
        forger.initiate()
    for name, host in ("Seismic Hazard Hub", "seismic"), ("Coastal flood portal", "flood"):
        urls = {"home_url": f"https://{host}.example/", "error_url": f"https://{host}.example/help"}
        register(site, name=name, email=f"ops@{host}.example", **urls)
    return gateway


@pytest.fixture(scope="module")
def page(chromium, site):
    with signed_in_page(chromium, site) as page:
        yield page


def test_the_overview_has_the_chart_and_alerts_to_dismiss(page, site):
    wait_until(lambda: len(site.json("alert", "list")) == 2, "the alerts")
    page.goto("/")
    inspect(page, "staff-overview")
    pending = len(site.json("gateway", "list", "--status", "pending"))
    expect(page.locator(".figures section").nth(2)).to_have_text(f"{pending}Waiting for review")
    for kind, count in ("issued", issued), ("failed", failed):
        bars = page.locator(f"svg rect.{kind}")
        counts = [int(title.split()[2]) for title in bars.locator("title").all_text_contents()]
        # Midnight may have passed since the entries were made.
        expected = [count(ago) for ago in range(28, 0, -1)]
        assert expected in (counts[1:-1], counts[:-2])
        heights = bars.evaluate_all("bars => bars.map(bar => bar.getBBox().height)")
        scale = max(heights) / max(counts)
        assert heights == pytest.approx([each * scale for each in counts], abs=1)

    press(rows(page, "Open alerts").filter(has_text="198.51.100.0/24"), "Dismiss")
    expect(page.locator("h1")).to_contain_text(re.compile("new network.*Coastal Flood Portal"))
    inspect(page, "staff-confirm-dismiss")
    assert len(site.json("alert", "list")) == 2
    press(page, "Dismiss")
    expect(page.get_by_role("status")).to_contain_text("Coastal Flood Portal")
    expect(rows(page, "Open alerts")).to_have_text([re.compile("Genome Workbench")])


def test_the_ledger_is_searched_paged_and_exported(page, site):
    page.goto("/ledger")
    inspect(page, "staff-ledger")
    week_ago = time.strftime("%F", time.gmtime(time.time() - 7 * DAY))
    page.get_by_label("User", exact=True).fill("bob")
    page.get_by_label("Gateway", exact=True).fill("coastal")
    page.get_by_label("Kind").select_option("issued")
    page.get_by_label("From").fill(week_ago)
    page.get_by_label("To (UTC)").fill("2999-01-01")
    press(page, "Search")
    wanted = site.json("ledger", "--user", "bob", "--kind", "issued", "--since", week_ago)
    wanted, serials = [entry["serial"] for entry in wanted], page.locator("td code")
    expect(serials).to_have_text(wanted[:50])
    page.get_by_role("link", name="Older entries").click()
    expect(serials).to_have_text(wanted[50:100])

    with page.expect_download() as download:
        page.get_by_role("link", name="Export as CSV").click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        assert [row["serial"] for row in csv.DictReader(file)] == wanted

    page.get_by_label("Serial").fill("5e:02:03")
    press(page, "Search")
    expect(serials).to_have_text(["5E0203"])
    page.get_by_label("Serial").fill("five")
    press(page, "Search")
    expect(page.locator("#serial-error")).to_contain_text("hexadecimal")
    inspect(page, "staff-ledger-wrong")


def test_the_queue_warns_of_a_repeated_name_and_each_decision_names_its_gateway(page, site):
    copy, hub = site.json("gateway", "list", "--status", "pending")
    page.goto("/queue")
    inspect(page, "staff-queue")
    cards = page.locator("section.gateway")
    expect(cards).to_contain_text([copy["key_fingerprint"], hub["key_fingerprint"]])
    expect(cards.filter(has_text="Another gateway has this name")).to_contain_text(copy["name"])

    confirm(cards.first, "Reject", "Not the real portal.")
    expect(page.get_by_role("status")).to_have_text("The gateway Coastal flood portal is rejected.")
    confirm(cards, "Approve")
    expect(page.get_by_role("status")).to_have_text("The gateway Seismic Hazard Hub is approved.")
    decided = [site.json("gateway", "show", each["consumer_key"]) for each in (copy, hub)]
    assert [(each["status"], each["approver"], each["history"][0]["note"]) for each in decided] == [
        ("rejected", "staff", "Not the real portal."),
        ("approved", "staff", ""),
    ]
    inspect(page, "staff-queue-empty")


def test_gateways_are_searched(page, site):
    page.goto("/gateways")
    inspect(page, "staff-gateways")
    expect(rows(page, "Gateways")).to_have_count(len(site.json("gateway", "list")))
    page.get_by_label("Name, key").fill("FLOOD")
    page.get_by_label("Status").select_option("approved")
    press(page, "Search")
    expect(rows(page, "Gateways")).to_have_text([re.compile("Coastal Flood Portal")])


def test_a_gateways_page_has_its_activity_and_history(page, flood):
    page.goto(f"/gateway?key={flood.consumer_key}")
    inspect(page, "staff-gateway")
    expect(rows(page, "Ledger entries").filter(has_text="Alice Example")).to_have_count(2)
    confirm(page, "Revoke")
    assert flood.initiate().status_code == 401
    confirm(page, "Reinstate")
    assert flood.initiate().status_code == 200
    expect(rows(page, "History")).to_contain_text(["reinstated", "revoked", "edited", "approved"])


def test_every_setting_is_saved_and_mistakes_are_shown_together_and_lose_none(page, site):
    gateway = site.add_gateway()
    page.goto(f"/gateway?key={gateway.consumer_key}")
    plain = {"name": "Renamed", "home_url": "https://a.example/", "error_url": "http://b.example/"}
    plain |= {"ssh_source_address": "192.0.2.0/24", "ssh_force_command": 'run "$1"'}
    typed = {"max_lifetime": "12", "renewal_days": "400", "email": "nobody"}
    typed |= {"callback_origins": "https://a.example\nhttps://b.example", "redirect_uris": CALLBACK}
    boxes = ["refuse_sha1", "proxy_limited", "ssh", "ssh_permit_pty", "ssh_permit_forwarding"]
    boxes += ["slurm"]
    for name, value in (plain | typed).items():
        page.fill(f"#{name}", value)
    for name in boxes:
        page.check(f"[name={name}]")
    press(page, "Save settings")
    wrong = page.locator("[aria-invalid]").evaluate_all("all => all.map(each => each.id)")
    assert wrong == ["email", "max_lifetime", "renewal_days"]
    expect(page.locator("#max_lifetime-error")).to_contain_text("such as 12 hours")
    expect(page.locator("#callback_origins")).to_have_value(typed["callback_origins"])
    inspect(page, "staff-gateway-wrong")
    for name, value in zip(wrong, ["new@gateway.example", "90m", "7"], strict=True):
        page.fill(f"#{name}", value)
    press(page, "Save settings")

    saved = site.show(gateway)
    expected = plain | dict.fromkeys(boxes, True) | {"email": "new@gateway.example"}
    expected |= {"max_lifetime_seconds": 5400, "renewal_days": 7, "redirect_uris": [CALLBACK]}
    expected |= {"callback_origins": ["https://a.example", "https://b.example"]}
    assert {name: saved[name] for name in expected} == expected
    press(page, "Save settings")
    expect(page.get_by_role("status")).to_contain_text("Renamed has the settings that you saved")
    assert site.show(gateway) == saved


def test_a_key_is_replaced_and_a_secret_is_shown_once(page, site):
    old = site.add_gateway()
    new = Gateway(site, old.consumer_key, rsa_key("next"))
    page.goto(f"/gateway?key={old.consumer_key}")
    page.get_by_label("New public key").fill(private_pem(new.key))
    page.get_by_label("Overlap").fill("7d")
    press(page, "Replace key")
    expect(page.locator("#public_key-error")).to_contain_text("private key")
    assert "BEGIN PRIVATE" not in page.content()
    page.get_by_label("New public key").fill(public_pem(new.key))
    page.get_by_label("Overlap").fill("7")
    press(page, "Replace key")
    expect(page.locator("#overlap-error")).to_contain_text("Give a unit")
    page.get_by_label("Overlap").fill("7d")
    press(page, "Replace key")
    expect(page.get_by_text("Old key works until")).to_be_visible()
    assert [each.initiate().status_code for each in (old, new)] == [200, 200]

    confirm(page, "Make a secret")
    secret = page.inner_text("#secret")
    inspect(page, "staff-gateway-secret")
    page.goto(f"/gateway?key={old.consumer_key}")
    assert site.show(old)["has_secret"] and secret not in page.content()
    confirm(page, "Remove the secret")
    assert not site.show(old)["has_secret"]


def test_grants_are_ended_and_users_suspended(page, site, flood):
    gateway = site.add_gateway(*RENEWING, name="Protein Folding Gateway")
    for each, user in (flood, ALICE), (gateway, ALICE), (flood, BOB), (gateway, BOB):
        approve_by_hand(site, each, user)
    page.goto("/users")
    grants = rows(page, "Standing grants")
    confirm(grants.filter(has_text="alice").filter(has_text="Flood"), "End")
    expect(page.get_by_role("status")).to_contain_text("alice at Coastal Flood Portal")
    expect(grants).to_have_count(3)

    page.get_by_label("User name").fill("Alice")
    page.get_by_label("Suspend", exact=True).check()
    confirm(page, "Continue", "Laptop stolen")
    expect(page.get_by_role("status")).to_have_text("The user Alice is suspended. Grants ended: 1.")
    expect(rows(page, "Suspended users")).to_contain_text("by staffLaptop stolen")
    inspect(page, "staff-users")
    assert sign_in(site, gateway.begin(), ALICE).status_code == 403
    confirm(page, "Resume")
    assert gateway.flow(ALICE)[0] == "alice"

    page.get_by_label("User", exact=True).fill("BOB")
    page.get_by_label("Consumer key").fill(gateway.consumer_key)
    press(page, "Search")
    expect(grants).to_have_text([re.compile("bobProtein Folding Gateway")])
    page.get_by_label("User name").fill("bob")
    page.get_by_label("End all grants").check()
    confirm(page, "Continue")
    assert site.json("grant", "list") == []


def test_an_unknown_gateway_leads_back_to_the_overview(page):
    answer = page.goto("/gateway?key=nobody")
    inspect(page, "staff-error")
    assert answer.status == 404
    expect(page.get_by_role("navigation")).to_contain_text("Queue")
    page.get_by_role("link", name="Go to the overview").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("Overview")


def test_staff_sign_out_and_in_again(page, site):
    page.goto("/")
    press(page, "Sign out")
    page.goto("/ledger")
    inspect(page, "staff-sign-in")
    page.get_by_label("User name").fill(site.staff[0])
    page.get_by_label("Password").fill("not it")
    press(page, "Sign In")
    expect(page.get_by_role("alert")).to_contain_text("not right")
    inspect(page, "staff-sign-in-wrong")
    page.get_by_label("Password").fill(site.staff[1])
    press(page, "Sign In")
    expect(page.get_by_role("heading", level=1)).to_have_text("Ledger")
    expect(page.locator("#undone")).to_have_count(0)
