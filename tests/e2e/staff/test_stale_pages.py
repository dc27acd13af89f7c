"""A button on the staff pages hits what the person saw, and only once."""

import pytest
import requests
from harness.gateways.oauth1 import CALLBACK, public_pem, rsa_key
from harness.gateways.oauth2 import Client, approve_by_hand
from harness.servers.myproxy import ALICE, BOB
from harness.users.addresses import coming_from
from harness.users.pages import inspect
from harness.users.staff import StaffClient, confirm, press, rows, signed_in_page
from playwright.sync_api import expect

RENEWING = "--redirect-uri", CALLBACK, "--renewal-days", "30"
NOTHING_DONE = "Nothing was done, since the gateway has changed"


@pytest.fixture(scope="module")
def site(staff_site):
    return staff_site


@pytest.fixture(scope="module")
def page(chromium, site):
    with signed_in_page(chromium, site) as page:
        yield page


def visit(page, gateway):
    page.goto(f"/gateway?key={gateway.consumer_key}")


def card(page, gateway):
    return page.locator(f"section[data-consumer-key='{gateway.consumer_key}']")


def click_twice(within, label):
    """The second click comes at the same spot, once the next page is there."""
    button = within.get_by_role("button", name=label, exact=True)
    button.scroll_into_view_if_needed()
    box, page = button.bounding_box(), button.page
    spot = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    with page.expect_navigation():
        page.mouse.click(*spot)
    # A click that lands on a button is waited for, and one that lands on nothing is not.
    page.locator("html").click(position=dict(zip("xy", spot, strict=True)), force=True)
    page.wait_for_load_state()


def new_token(gateway):
    made = gateway.site.json("gateway", "secret", gateway.consumer_key, "--registration")
    return made["registration_token"]


def ask_for_renewal(gateway, token):
    """As its operator would."""
    site, key = gateway.site, gateway.consumer_key
    return requests.put(
        f"{site.oauth2_url}/register?client_id={key}",
        json={"client_id": key, "renewal_days": 30},
        headers={"Authorization": f"Bearer {token}"} | coming_from(),
        verify=site.ca,
        timeout=70,
    )


def test_a_stale_form_is_told_what_changed_and_cannot_undo_it(page, site):
    gateway = site.add_gateway()
    visit(page, gateway)
    limits = "--ssh-force-command", "sbatch", "--ssh-source-address", "192.0.2.0/24"
    site.cli("gateway", "set", gateway.consumer_key, *limits)
    restricted = site.show(gateway)
    page.fill("#email", "new@gateway.example")
    press(page, "Save settings")
    expect(page.get_by_role("alert")).to_contain_text(NOTHING_DONE)
    expect(page.get_by_role("alert")).to_contain_text("SSH forced command: from none to sbatch")
    inspect(page, "staff-gateway-stale")
    assert site.show(gateway) == restricted

    press(page, "Save settings")
    saved = site.show(gateway)
    assert (saved["ssh_force_command"], saved["ssh_source_address"]) == ("sbatch", "192.0.2.0/24")
    assert (
        saved["history"][0]["note"] == f"Email: from {restricted['email']} to new@gateway.example"
    )


def test_a_stale_page_replaces_no_key(page, site):
    gateway = site.add_gateway()
    visit(page, gateway)
    site.cli("gateway", "revoke", gateway.consumer_key)
    revoked = site.show(gateway)
    page.get_by_label("New public key").fill(public_pem(rsa_key("next")))
    press(page, "Replace key")
    expect(page.get_by_role("alert")).to_contain_text(NOTHING_DONE)
    assert site.show(gateway) == revoked


@pytest.mark.parametrize("is_confirming", [False, True])
def test_a_stale_approval_does_not_undo_a_rejection(page, site, is_confirming):
    gateway = site.add_gateway(approve=False)
    page.goto("/queue")
    if is_confirming:
        press(card(page, gateway), "Approve")
    site.cli("gateway", "reject", gateway.consumer_key, "--reason", "An impostor")
    press(page if is_confirming else card(page, gateway), "Approve")
    expect(page.get_by_role("alert")).to_contain_text(NOTHING_DONE)
    expect(page.get_by_role("alert")).to_contain_text("An impostor")
    assert site.show(gateway)["status"] == "rejected"


@pytest.mark.parametrize(
    ("button", "colleague", "days"),
    [("Decline", ["approve", "--as-requested"], 30), ("Approve", ["reject", "--request"], 0)],
)
def test_a_request_that_a_colleague_decided_otherwise_is_not_reported_as_done(
    page, site, button, colleague, days
):
    gateway = site.add_gateway()
    assert ask_for_renewal(gateway, new_token(gateway)).ok
    visit(page, gateway)
    press(page, button)
    seen = "--if-version", str(site.show(gateway)["version"])
    site.cli("gateway", *colleague, gateway.consumer_key, *seen)
    with page.expect_navigation():
        page.locator("#confirm button").click()
    expect(page.locator("main .notice").first).to_contain_text(NOTHING_DONE)
    assert site.show(gateway)["renewal_days"] == days


@pytest.mark.parametrize(
    ("button", "is_confirming", "status"),
    [("Revoke", True, "revoked"), ("Reject", False, "rejected"), ("Approve", True, "pending")],
)
def test_an_operators_change_holds_off_an_approval_but_not_a_refusal(
    page, site, button, status, is_confirming
):
    gateway = site.add_gateway(approve=button == "Revoke")
    token = new_token(gateway)
    visit(page, gateway)
    if is_confirming:
        press(page, button)
    assert ask_for_renewal(gateway, token).ok
    (press if is_confirming else confirm)(page, button)
    assert site.show(gateway)["status"] == status


def test_a_double_click_on_revoke_after_saving_reinstates_nothing(page, site):
    gateway = site.add_gateway(name="Twice Portal")
    visit(page, gateway)
    press(page, "Save settings")
    click_twice(page, "Revoke")
    assert site.show(gateway)["status"] == "approved"

    visit(page, gateway)
    press(page, "Revoke")
    expect(page.locator("h1")).to_have_text("Revoke Twice Portal?")
    inspect(page, "staff-confirm-revoke")
    click_twice(page, "Revoke")
    history = [each["action"] for each in site.show(gateway)["history"]]
    assert history == ["revoked", "approved", "added"]


def test_a_double_click_in_the_queue_approves_no_other_gateway(page, site):
    other, meant = (site.add_gateway(name=name, approve=False) for name in ("Unread", "Meant"))
    page.goto("/queue")
    click_twice(card(page, meant), "Approve")
    assert [site.show(each)["status"] for each in (meant, other)] == ["pending"] * 2

    page.goto("/queue")
    press(card(page, meant), "Approve")
    expect(page.locator("h1")).to_have_text("Approve Meant?")
    inspect(page, "staff-confirm-approve")
    click_twice(page, "Approve")
    assert [site.show(each)["status"] for each in (meant, other)] == ["approved", "pending"]


def test_a_double_click_on_end_ends_no_other_users_grant(page, site):
    gateway = site.add_gateway(*RENEWING, name="Shared Portal")
    for user in ALICE, BOB:
        approve_by_hand(site, gateway, user)
    listed, grants = f"/users?gateway={gateway.consumer_key}", rows(page, "Standing grants")

    def standing():
        return [
            it["username"] for it in site.json("grant", "list", "--gateway", gateway.consumer_key)
        ]

    first, second = standing()
    page.goto(listed)
    click_twice(grants.first, "End")
    assert standing() == [first, second]

    page.goto(listed)
    press(grants.first, "End")
    expect(page.locator("h1")).to_have_text(f"End the grant of {first} at Shared Portal?")
    click_twice(page, "End")
    assert standing() == [second]


def test_a_confirmation_that_is_sent_twice_acts_once(site):
    gateway, staff = site.add_gateway(), StaffClient(site)
    fields = {"csrf": staff.csrf, "action": "revoke", "version": site.show(gateway)["version"]}
    path = f"/gateway?key={gateway.consumer_key}"
    assert [staff.send("POST", path, data=fields).status_code for _ in range(2)] == [303, 303]
    site.cli("gateway", "reinstate", gateway.consumer_key)
    assert staff.send("POST", path, data=fields).status_code == 409
    history = [each["action"] for each in site.show(gateway)["history"]]
    assert history == ["reinstated", "revoked", "approved", "added"]


def test_a_reload_keeps_the_secret_that_was_just_made(page, site):
    client = Client(site)
    visit(page, client.oauth1)
    confirm(page, "Make a secret")
    client.method, client.secret = "client_secret_basic", page.inner_text("#secret")
    page.reload()
    expect(page.get_by_role("alert")).to_contain_text("secret made")
    expect(page.locator("#secret")).to_have_count(0)
    assert client.grant(ALICE, "openid")["access_token"]


def test_a_reload_keeps_the_registration_token_until_it_is_removed(page, site):
    gateway = site.add_gateway()
    visit(page, gateway)
    confirm(page, "Make a token")
    token = page.inner_text("#secret")
    page.reload()
    assert ask_for_renewal(gateway, token).ok and not site.show(gateway)["has_secret"]
    visit(page, gateway)
    confirm(page, "Remove the token")
    assert ask_for_renewal(gateway, token).status_code == 401


def test_enter_chooses_no_action_and_a_name_never_seen_gets_a_warning(page, site):
    page.goto("/users")
    page.get_by_label("User name").fill("alcie")
    page.get_by_label("User name").press("Enter")
    expect(page.get_by_label("Suspend", exact=True)).to_be_focused()
    expect(page.locator("[name=action]:checked")).to_have_count(0)

    page.get_by_label("Suspend", exact=True).check()
    press(page, "Continue")
    expect(page.get_by_role("alert")).to_contain_text("Nobody has ever signed in under this name")
    inspect(page, "staff-confirm-suspend")
    assert "alcie" not in site.cli("user", "list").stdout
    press(page, "Suspend")
    expect(page.locator(".warn[role=status]")).to_contain_text("check its spelling")
    site.cli("user", "resume", "alcie")


def test_the_commands_warn_of_a_name_never_seen_each_time(site):
    site.add_gateway().flow(BOB)
    for command in ["user", "suspend"], ["grant", "end", "--user"]:
        assert "nobody has ever signed in as bbo" in site.cli(*command, "bbo").stderr
    site.cli("user", "resume", "bbo")
    for name in "bob", "BOB":
        assert site.cli("grant", "end", "--user", name).stderr == ""


@pytest.mark.parametrize("is_confirming", [False, True])
def test_a_button_pressed_after_the_session_ended_says_so_and_leads_back(page, site, is_confirming):
    gateway = site.add_gateway(name="Late Portal")
    visit(page, gateway)
    if is_confirming:
        press(page, "Revoke")
    site.sql("registry", "UPDATE staff_sessions SET seen_at = 0 WHERE name = ?", site.staff[0])
    press(page, "Revoke")
    expect(page.locator("#undone")).to_contain_text("nothing was done")
    if is_confirming:
        inspect(page, "staff-sign-in-undone")
    page.get_by_label("User name").fill(site.staff[0])
    page.get_by_label("Password").fill(site.staff[1])
    press(page, "Sign In")
    expect(page.locator("h1")).to_contain_text("Late Portal")
    expect(page.locator("#undone")).to_contain_text("nothing was done")
    assert site.show(gateway)["status"] == "approved"

    (confirm if is_confirming else press)(page, "Revoke")
    expect(page.get_by_role("status")).to_contain_text("Late Portal is revoked")
    expect(page.locator("#undone")).to_have_count(0)
