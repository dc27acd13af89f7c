"""Renewal, and how users, staff and the demo gateway see and end a grant."""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import GETCERT, RENEWABLE, Client, account, error, get, leaf, refusal
from harness.process import wait_past
from harness.servers.myproxy import ALICE, BOB
from harness.sites.dev import DevSite
from harness.users.forms import Form, sign_in
from harness.users.pages import inspect
from playwright.sync_api import expect

DAY = 86_400
GRACE = 3


@pytest.fixture(scope="module")
def site(tmp_path_factory, myproxy):
    """Not the shared one, since these tests suspend its users."""
    env = {"GATEPASS_TRANSACTIONS__LIMITS__REFRESH_GRACE_SECONDS": GRACE}
    with DevSite(tmp_path_factory.mktemp("renewal") / "dev", *myproxy.flags(True), env=env) as dev:
        yield dev


@pytest.fixture
def client(site):
    return Client(site, "--renewal-days", "7")


def enter_password(page, user):
    page.fill("#username", user[0])
    page.fill("#password", user[1])
    page.press("#password", "Enter")


def test_each_renewal_gives_new_tokens_and_one_more_certificate(client):
    history = [client.grant(ALICE, RENEWABLE)]
    assert history[0]["refresh_expires_in"] == pytest.approx(7 * DAY, abs=120)
    for _ in range(3):
        history.append(client.renew(history[-1]))
    assert len({tokens["refresh_token"] for tokens in history}) == 4
    assert len({leaf(client.getcert(tokens)).serial_number for tokens in history}) == 4
    assert len(client.ledger("issued")) == 4
    first, last = client.claims(history[0]), client.claims(history[-1])
    assert (last["sub"], last["auth_time"]) == ("alice", first["auth_time"])
    assert history[-1]["refresh_expires_in"] <= history[0]["refresh_expires_in"]


def test_renewal_needs_both_staff_and_the_scope(site, client):
    assert "refresh_token" not in client.grant(ALICE)
    assert "Renew" not in Form(site, client.begin()).page.text
    site.cli("gateway", "set", client.id, "--renewal-days", "0")
    assert "Renew" not in Form(site, client.begin(RENEWABLE)).page.text
    tokens = client.grant(ALICE, RENEWABLE)
    assert (tokens["scope"], tokens.get("refresh_token")) == (f"openid {GETCERT}", None)


def test_the_sign_in_page_says_until_when(page, client):
    days = [datetime.now(UTC)]
    page.goto(client.begin(RENEWABLE))
    days.append(datetime.now(UTC))
    terms = page.inner_text("#terms")
    assert "Renew this access without asking you again" in terms
    assert any(f"{day + timedelta(7):%Y-%m-%d}" in terms for day in days), terms
    inspect(page, "sign-in-renewal")


def test_an_old_refresh_token_ends_the_grant_once_its_grace_is_over(client):
    first = client.grant(ALICE, RENEWABLE)
    latest = client.renew(client.renew(first))
    assert client.renew(first)["refresh_token"] == latest["refresh_token"]
    wait_past(time.time() + GRACE)
    assert refusal(client.renew, first) == refusal(client.renew, latest) == "invalid_grant"
    assert error(client.getcert(latest)) == (401, "invalid_token")
    assert client.grants() == []


def test_a_lost_reply_can_be_asked_for_again_after_the_grace(client):
    first = client.grant(ALICE, RENEWABLE)
    client.renew(first)
    wait_past(time.time() + GRACE + 1)
    assert client.getcert(client.renew(client.renew(first))).ok


def test_workers_that_renew_at_once_all_succeed_whichever_token_is_stored(client):
    tokens = client.grant(ALICE, RENEWABLE)
    for kept in (0, 7, 3):
        fields = {"grant_type": "refresh_token", "refresh_token": tokens["refresh_token"]}
        with ThreadPoolExecutor(8) as pool:
            replies = list(pool.map(lambda sent: client.post("/token", **sent), [fields] * 8))
        assert [client.getcert(reply.json()).status_code for reply in replies] == [200] * 8
        tokens = replies[kept].json()
    assert len(client.grants()) == 1


def test_a_renewal_can_narrow_the_scope_but_not_widen_it_or_change_hands(site, client):
    tokens = client.grant(ALICE, RENEWABLE)
    assert refusal(Client(site, "--renewal-days", "7").renew, tokens) == "invalid_grant"
    assert refusal(client.renew, tokens, scope=f"{RENEWABLE} ssh") == "invalid_scope"
    narrow = client.renew(tokens, scope="openid")
    assert error(client.getcert(narrow)) == (403, "insufficient_scope")
    assert client.getcert(client.renew(narrow)).status_code == 200


def test_no_certificate_outlives_its_grant(client):
    reply = client.getcert(client.grant(ALICE, RENEWABLE), certlifetime=10 * DAY)
    end = datetime.fromisoformat(client.grants()[0]["expires_at"])
    assert end - timedelta(minutes=10) < leaf(reply).not_valid_after_utc <= end


def test_a_new_limit_shortens_a_grant_but_never_lengthens_it(site, client):
    tokens = client.grant(ALICE, RENEWABLE)
    for limit, days in [(30, 7), (1, 1)]:
        site.cli("gateway", "set", client.id, "--renewal-days", limit)
        tokens = client.renew(tokens)
        assert tokens["refresh_expires_in"] == pytest.approx(days * DAY, abs=120)
    certificate = leaf(client.getcert(tokens, certlifetime=5 * DAY))
    assert certificate.not_valid_after_utc.timestamp() <= time.time() + DAY
    site.cli("gateway", "set", client.id, "--renewal-days", "0")
    assert refusal(client.renew, tokens) == "invalid_grant"


def test_staff_end_one_grant_or_all_of_a_user(site, client):
    first = client.grant(ALICE, RENEWABLE)
    [grant] = client.grants()
    assert (grant["username"], grant["scope"]) == ("alice", RENEWABLE.split())
    second, bobs = client.grant(ALICE, RENEWABLE), client.grant(BOB, RENEWABLE)

    assert site.json("grant", "end", grant["id"], "--reason", "job done") == {"grants_ended": 1}
    assert refusal(client.renew, first) == "invalid_grant"
    [entry] = client.ledger("grant-ended")
    assert entry["actor"] and "job done" in entry["detail"]
    assert "No standing grant" in site.cli("grant", "end", grant["id"], check=False).stderr

    second = client.renew(second)
    site.cli("grant", "end", "--user", "alice")
    assert refusal(client.renew, second) == "invalid_grant"
    assert site.json("grant", "list", "--user", "alice") == []
    assert client.getcert(client.renew(bobs)).status_code == 200


def test_a_suspended_user_gets_nothing_on_either_protocol(site, client):
    tokens, code = client.grant(BOB, RENEWABLE), client.approve(BOB)
    site.cli("user", "suspend", "Bob", "--reason", "lost laptop")
    try:
        [listed] = site.json("user", "list")
        assert (listed["username"], listed["reason"]) == ("bob", "lost laptop")
        assert refusal(client.renew, tokens) == refusal(client.redeem, code) == "invalid_grant"
        assert error(client.getcert(tokens)) == (401, "invalid_token")
        for url in [client.oauth1.begin(), client.begin()]:
            # Only the user may learn of it.
            assert "suspended" not in sign_in(site, url, ("bob", "wrong")).text
            answer = sign_in(site, url, BOB)
            assert (answer.status_code, "suspended" in answer.text) == (403, True)
    finally:
        resumed = site.cli("user", "resume", "bob").stdout
    assert resumed == "The user can sign in again.\n"
    assert refusal(client.renew, tokens) == "invalid_grant"
    assert client.getcert(client.grant(BOB)).status_code == 200


def test_revoking_a_gateway_ends_its_grants_for_good(site, client):
    tokens, url = client.grant(ALICE, RENEWABLE), client.begin()
    site.cli("gateway", "revoke", client.id)
    assert refusal(client.renew, tokens) == "invalid_client"
    assert error(client.userinfo(tokens)) == (401, "invalid_token")
    assert "Location" not in get(site, "/authorize", params=query(url)).headers
    site.cli("gateway", "reinstate", client.id)
    assert refusal(client.renew, tokens) == "invalid_grant"
    assert client.grants() == []


def test_the_user_sees_what_was_issued_and_ends_a_grant(page, site, client):
    site.cli("gateway", "set", client.id, "--name", "Protein <b>Folding</b>")
    tokens = client.grant(ALICE, RENEWABLE)
    own = [leaf(client.getcert(tokens)), client.oauth1.flow(ALICE)[1][0]]
    bobs = leaf(client.getcert(client.grant(BOB, RENEWABLE)))

    page.goto(f"{site.oauth2_url}/account")
    inspect(page, "account-sign-in")
    enter_password(page, ALICE)
    page.wait_for_url(f"{site.oauth2_url}/account")
    serials = {int(text, 16) for text in page.locator("#certificates code").all_inner_texts()}
    assert {each.serial_number for each in own} <= serials
    assert bobs.serial_number not in serials
    inspect(page, "account")

    row = page.locator("#grants tr", has_text="Protein <b>Folding</b>")
    row.get_by_role("button", name="End access").click()
    expect(page.get_by_role("heading")).to_contain_text("Protein <b>Folding</b>")
    page.get_by_role("button", name="End access").click()
    assert "ended" in page.get_by_role("status").inner_text()
    assert row.count() == 0
    assert refusal(client.renew, tokens) == "invalid_grant"
    assert [grant["username"] for grant in client.grants()] == ["bob"]

    [cookie] = [each for each in page.context.cookies() if each["name"].endswith("-account")]
    assert cookie["secure"] and cookie["httpOnly"]
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_role("heading")).to_have_text("You have signed out")
    inspect(page, "account-signed-out")
    assert get(site, "/account", cookies={cookie["name"]: cookie["value"]}).status_code == 303


def test_only_its_owner_ends_a_grant_and_only_from_the_page(site, client):
    client.grant(ALICE, RENEWABLE)
    [grant] = client.grants()
    alice, bob = account(site, ALICE), account(site, BOB)
    bob.submit(end=grant["id"])
    for csrf in ["", bob.hidden["csrf"]]:
        assert alice.submit(end=grant["id"], csrf=csrf).status_code in (401, 403)
    assert alice.submit({"Sec-Fetch-Site": "cross-site"}, end=grant["id"]).status_code == 403
    assert client.grants() == [grant]
    alice.submit(end=grant["id"])
    assert client.grants() == []


def test_the_session_of_the_page_approves_no_request(site, client):
    form = Form(site, client.begin(), account(site, ALICE).session)
    assert 'type="password"' in form.page.text
    assert "Location" not in form.submit(username="alice").headers


def test_the_demo_gateway_renews_until_the_user_ends_its_access(page, site):
    page.goto(site.demo_url)
    page.get_by_role("button", name="Get an SSH certificate").click()
    expect(page.locator("#terms")).to_contain_text("Log in as you by SSH")
    inspect(page, "sign-in-oauth2")
    enter_password(page, BOB)
    page.wait_for_url(f"{site.demo_url}/")
    assert page.inner_text("#subject").endswith("CN=Bob Example")
    serial, line = page.inner_text("#serial"), page.text_content("#ssh-certificate")
    assert "-cert-v01@openssh.com " in line
    inspect(page, "demo-oauth2")

    page.get_by_role("button", name="Renew").click()
    expect(page.locator("#serial")).not_to_have_text(serial, timeout=30_000)
    assert page.text_content("#ssh-certificate") != line

    opened_earlier = page.context.new_page()
    opened_earlier.goto(site.demo_url)
    page.get_by_role("link", name="issued in your name").click()
    enter_password(page, BOB)
    page.wait_for_url(f"{site.oauth2_url}/account")
    assert page.locator("#certificates tr", has_text="SSH").count() == 2
    page.locator("#grants tr", has_text="Demo Gateway").get_by_role("button").click()
    expect(page.get_by_role("heading")).to_contain_text("Demo Gateway")
    page.get_by_role("button", name="End access").click()
    page.get_by_role("status").wait_for()
    opened_earlier.get_by_role("button", name="Renew").click()
    assert "ended" in opened_earlier.get_by_role("alert").inner_text()
    inspect(opened_earlier, "demo-renewal-refused")


def test_the_demo_gateway_reports_a_denial(page, site):
    page.goto(site.demo_url)
    page.get_by_role("button", name="Get an SSH certificate").click()
    page.get_by_role("button", name="Deny").click()
    assert "denied" in page.get_by_role("alert").inner_text()
