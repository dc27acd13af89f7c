"""What the staff pages say of grants, the ledger and a gateway's history is true and enough."""

import re
import time

import pytest
from harness.gateways.oauth1 import query
from harness.servers.sshd import Key
from harness.sites import records
from harness.sites.dev import DevSite
from harness.sites.settings import BEHIND_PROXY, DEBUG_LOG
from harness.users import login
from harness.users.pages import inspect
from harness.users.staff import press, rows, signed_in_page
from playwright.sync_api import expect

DAY = 86400
LONG_REASON = "It was seen on an unknown host. " * 40


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("true") / "dev", env=DEBUG_LOG | BEHIND_PROXY) as site:
        yield site


@pytest.fixture(scope="module")
def page(chromium, site):
    with signed_in_page(chromium, site) as page:
        yield page


def test_two_laptops_of_one_name_are_told_apart_and_one_is_ended_with_a_reason(
    page, site, tmp_path_factory
):
    lost, kept = (Key(tmp_path_factory.mktemp("laptop")) for _ in range(2))
    tokens, _ = (login.grant(site, key, site.user, computer="laptop") for key in (lost, kept))
    asked = {"access_token": tokens["access_token"], "public_key": lost.public}
    assert login.post(site, "/sshcert", "198.51.100.9", **asked).ok
    listed = site.json("grant", "list", "--gateway", login.CLIENT_ID)
    unused, used = sorted(listed, key=lambda grant: bool(grant["last_used_at"]))
    assert (used["last_address"], unused["last_used_at"]) == ("198.51.100.9", None)
    table = site.cli("grant", "list").stdout
    assert used["key_fingerprint"] in table and used["last_used_at"] in table

    page.goto(f"/users?gateway={login.CLIENT_ID}")
    grants = rows(page, "Standing grants")
    expect(grants).to_contain_text(["Computer: laptop"] * 2)
    expect(grants.filter(has_text=unused["key_fingerprint"])).to_contain_text("Nothing issued yet")
    row = grants.filter(has_text=used["key_fingerprint"])
    expect(row).to_contain_text(f"Approved from {used['user_address']}")
    expect(row).to_contain_text(re.compile(r"Last used \d{4}-.* from 198\.51\.100\.9"))
    inspect(page, "staff-users-laptops")
    row.get_by_role("link", name="Its entries").click()
    expect(rows(page, "Ledger entries")).to_contain_text(["ssh issued", "granted"])
    assert query(page.url) == {"grant": used["id"]}
    page.go_back()

    press(row, "End")
    expect(page.locator("#confirm")).to_contain_text(used["key_fingerprint"])
    page.get_by_label("Reason").fill(LONG_REASON)
    press(page, "End")
    expect(page.locator("#reason-error")).to_contain_text("at most 500")
    expect(page.get_by_label("Reason")).to_have_value(LONG_REASON)
    inspect(page, "staff-confirm-end")
    page.get_by_label("Reason").fill("Left on a train")
    press(page, "End")
    expect(grants).to_contain_text([unused["key_fingerprint"]])
    [ended] = site.json("ledger", "--grant", used["id"], "--kind", "grant_ended")
    assert "Left on a train" in ended["detail"]


def test_a_reason_that_is_too_long_for_a_decision_is_kept(page, site):
    gateway = site.add_gateway()
    page.goto(f"/gateway?key={gateway.consumer_key}")
    press(page, "Revoke")
    page.get_by_label("Reason").fill(LONG_REASON)
    press(page, "Revoke")
    expect(page.locator("#reason-error")).to_contain_text("at most 1000")
    expect(page.get_by_label("Reason")).to_have_value(LONG_REASON)
    assert site.show(gateway)["status"] == "approved"


def test_the_history_uses_the_forms_words(page, site):
    gateway = site.add_gateway("--max-lifetime", "2h", "--ssh-permit-pty", "true")
    page.goto(f"/gateway?key={gateway.consumer_key}")
    expect(rows(page, "History").first.locator("td").last).to_have_text(
        "Longest lifetime: from none to 2 hours; Allow an SSH terminal: from no to yes"
    )


def test_issued_means_every_kind_of_credential_on_the_page_and_x509_to_scripts(page, site):
    gateway, secret = records.add_oauth2_gateway(site)
    records.Grant(gateway, secret, site.user).take_certificates()
    page.goto(f"/ledger?gateway={gateway.consumer_key}")
    for choice, kinds in ("issued", ["ssh issued", "X.509 issued"]), ("x509", ["X.509 issued"]):
        page.get_by_label("Kind").select_option(choice)
        press(page, "Search")
        expect(rows(page, "Ledger entries").locator(".badge")).to_have_text(kinds)
    for kind, kinds in ("credential", ["ssh_issued", "issued"]), ("issued", ["issued"]):
        assert [entry["kind"] for entry in site.ledger(gateway, "--kind", kind)] == kinds


@pytest.mark.parametrize(
    ("figure", "kinds"),
    [
        ("Issued today", ["issued", "ssh_issued"]),
        ("Failures today", ["failed_sign_in", "unfinished"]),
    ],
)
def test_a_figure_for_today_opens_the_entries_that_it_counts(page, site, figure, kinds):
    now = int(time.time())
    site.add_past_entries({"at": at, "kind": kind} for at in (now - DAY, now) for kind in kinds)
    page.goto("/")
    count = int(page.locator(".figures section", has_text=figure).locator("b").inner_text())
    page.get_by_role("link", name=figure).click()
    expect(page.locator("h1")).to_have_text("Ledger")
    expect(rows(page, "Ledger entries")).to_have_count(count)
    assert count >= len(kinds) or time.time() // DAY > now // DAY


def test_reversed_dates_are_explained(page):
    page.goto("/ledger?since=2020-03-02&until=2020-03-01")
    expect(page.locator("#until-error")).to_have_text("The last date is before the first.")


def test_more_than_500_grants_are_all_listed(page, site):
    gateway, secret = records.add_oauth2_gateway(site)
    records.Grant(gateway, secret, site.user)
    [grant] = site.json("grant", "list", "--gateway", gateway.consumer_key)
    names = [name for _, name, *_ in site.sql("transactions", "PRAGMA table_info(grants)")]
    fresh = {name: "randomblob(32)" for name in names if name.endswith("_hash")}
    fresh["id"] = "lower(hex(randomblob(16)))"
    values = [fresh.get(name, f'"{name}"') for name in names]
    numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n WHERE i < 500)"
    copies = f"INSERT INTO grants SELECT {','.join(values)} FROM grants, n WHERE id = ?"
    site.sql("transactions", f"{numbers} {copies}", grant["id"])

    listed = site.json("grant", "list", "--gateway", gateway.consumer_key)
    assert len({each["id"] for each in listed}) == len(listed) == 501
    page.goto(f"/users?gateway={gateway.consumer_key}")
    expect(page.locator("#grants tbody tr")).to_have_count(500)
    page.locator("[rel=next]").click()
    expect(page.locator("#grants tbody tr")).to_have_count(1)
