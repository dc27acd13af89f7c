"""The device flow (RFC 8628) on the wire, and what it does against phishing."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from harness.gateways.by_hand import alert, asks_for_password
from harness.gateways.oauth2 import error, get
from harness.load.rig import Rig
from harness.process import wait_past
from harness.servers import myproxy
from harness.servers.campus import Campus
from harness.servers.ldap import ALICE
from harness.servers.sshd import Key
from harness.sites.alpine_and_birch import AlpineAndBirch
from harness.sites.dev import DevSite
from harness.users.addresses import coming_from
from harness.users.login import (
    CLIENT_ID,
    DEVICE_GRANT,
    begin_device,
    enter_code,
    fill_in,
    fingerprint,
    poll,
    post,
)
from harness.users.pages import inspect
from oauthlib.oauth2 import DeviceClient
from playwright.sync_api import expect

PENDING, WRONG = (400, "authorization_pending"), "BBBB-BBBB"
PER_ADDRESS = 20


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    env = {"GATEPASS_TRANSACTIONS__LIMITS__PENDING_PER_ADDRESS": PER_ADDRESS}
    clusters = AlpineAndBirch(with_slurm=False)
    with DevSite(tmp_path_factory.mktemp("device") / "dev", clusters=clusters, env=env) as site:
        yield site


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


def approve(form):
    return form.submit(username=ALICE[0], password=ALICE[1])


def test_oauthlib_completes_the_flow(site, key):
    metadata, client = (
        get(site, "/.well-known/openid-configuration").json(),
        DeviceClient(CLIENT_ID),
    )
    assert client.grant_type in metadata["grant_types_supported"]

    def send(url, body=None):
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        return requests.post(url, body, headers=headers, verify=site.ca, timeout=70)

    scope = ["ssh:alpine", "offline_access"]
    endpoint = metadata["device_authorization_endpoint"]
    begun = send(client.prepare_request_uri(endpoint, scope, public_key=key.public)).json()
    body = client.prepare_request_body(begun["device_code"], include_client_id=True)
    assert error(send(metadata["token_endpoint"], body)) == PENDING
    approve(enter_code(site, begun["user_code"]))
    client.parse_request_body_response(send(metadata["token_endpoint"], body).text, scope)
    body = client.prepare_refresh_body(client_id=CLIENT_ID)
    client.parse_request_body_response(send(metadata["token_endpoint"], body).text, scope)

    url, headers, _ = client.add_token(f"{site.oauth2_url}/sshcert", "POST")
    fields = {"client_id": CLIENT_ID, "public_key": key.public}
    line = requests.post(url, fields, headers=headers, verify=site.ca, timeout=70).text
    key.path.with_name(f"{key.path.name}-cert.pub").write_text(line)
    assert site.sshd["alpine"].admits(key, "alice")


def test_polling_too_fast_gets_slow_down(site, key):
    begun = begin_device(site, key)
    assert error(poll(site, begun)) == PENDING
    assert error(poll(site, begun)) == (400, "slow_down")
    wait_past(time.time() + begun["interval"])
    assert error(poll(site, begun)) == PENDING


def test_a_poll_that_is_sent_in_both_styles_counts_once(site, key):
    """Go's x/oauth2 tries a Basic header, and after any error sends the same as a form."""

    def by_basic():
        fields = {"client_id": CLIENT_ID, "grant_type": DEVICE_GRANT}
        fields["device_code"] = begun["device_code"]
        url, auth = f"{site.oauth2_url}/token", (CLIENT_ID, "")
        return requests.post(url, fields, auth=auth, verify=site.ca, timeout=70)

    begun = begin_device(site, key)
    assert [error(by_basic()), error(poll(site, begun))] == [PENDING] * 2
    assert [error(by_basic()), error(poll(site, begun))] == [(400, "slow_down")] * 2
    approve(enter_code(site, begun["user_code"]))
    assert by_basic().json()["access_token"]


def test_each_code_works_once(site, key):
    begun = begin_device(site, key)
    assert approve(enter_code(site, begun["user_code"])).status_code == 200
    assert "has been used" in alert(enter_code(site, begun["user_code"]).page)
    with ThreadPoolExecutor(5) as pool:
        answers = list(pool.map(lambda _: poll(site, begun), range(5)))
    assert sorted(answer.status_code for answer in answers) == [200, 400, 400, 400, 400]


def test_the_computer_learns_of_a_denial(page, site, key):
    begun = begin_device(site, key)
    page.goto(begun["verification_uri"])
    page.get_by_label("Code").fill(begun["user_code"])
    page.get_by_role("button", name="Continue").click()
    page.get_by_role("button", name="Deny").click()
    expect(page.locator("main")).to_contain_text("denied")
    inspect(page, "device-denied")
    assert error(poll(site, begun)) == (400, "access_denied")


def test_the_computer_learns_of_five_wrong_passwords(site, key):
    begun = begin_device(site, key)
    form = enter_code(site, begun["user_code"])
    answers = [form.submit(coming_from(), username="no one", password=it) for it in "abcde"]
    assert "may be locked" in answers[-1].text and not asks_for_password(answers[-1])
    assert error(poll(site, begun)) == (400, "access_denied")


def test_a_code_that_is_unknown_or_old_is_refused(site, key):
    assert error(poll(site, {"device_code": "unknown"})) == (400, "invalid_grant")
    assert error(poll(site, {"device_code": "gone.1"})) == (400, "expired_token")
    begun = begin_device(site, key)
    site.sql("transactions", "UPDATE transactions SET expires_at = 1")
    assert "has expired" in alert(enter_code(site, begun["user_code"]).page)


def test_no_link_carries_the_code_or_leads_past_it(site, key):
    begun = begin_device(site, key)
    code = begun["user_code"]
    assert "verification_uri_complete" not in begun
    assert begun["verification_uri"] == f"{site.oauth2_url}/device"
    linked = get(site, "/device", params={"user_code": code})
    assert code not in linked.text and not asks_for_password(linked)

    form = enter_code(site, code)
    assert form.page.status_code == 200 and asks_for_password(form.page)
    linked = requests.get(form.action, form.hidden, verify=site.ca, timeout=70)
    assert "type its code yourself" in alert(linked) and not asks_for_password(linked)


def test_another_sites_page_cannot_post_the_code(page, site, key):
    code = begin_device(site, key)["user_code"]
    trap = f'<form method=post action="{site.oauth2_url}/device">'
    trap += f"<input type=hidden name=user_code value={code}><button>Win</button></form>"
    page.route("https://trap.example/", lambda it: it.fulfill(content_type="text/html", body=trap))
    page.goto("https://trap.example/")
    page.get_by_role("button").click()
    page.wait_for_url(f"{site.oauth2_url}/device")
    expect(page.locator("main")).to_contain_text("This form was sent from another site.")


@pytest.mark.parametrize(
    ("computer", "browser", "warnings"),
    [
        ("192.0.2.7", "192.0.2.200", 0),
        ("2001:db8::7", "2001:db8::8", 0),
        ("2001:db8:0:1::7", "2001:db8::8", 1),
        ("198.51.100.7", "192.0.2.200", 1),
    ],
)
def test_the_page_names_the_computer_and_warns_if_it_is_elsewhere(
    page, site, key, computer, browser, warnings
):
    begun = begin_device(site, key, computer, computer="<b>lab-7</b>")
    page.set_extra_http_headers(coming_from(browser))
    page.goto(begun["verification_uri"])
    page.get_by_label("Code").fill(begun["user_code"])
    page.get_by_role("button", name="Continue").click()
    expect(page.get_by_role("heading")).to_have_text("Let a computer log in as you?")
    for fact in "<b>lab-7</b>", computer, fingerprint(key.path):
        expect(page.locator("#computer")).to_contain_text(fact)
    expect(page.locator("#elsewhere")).to_have_count(warnings)
    if computer == "198.51.100.7":
        inspect(page, "computer-elsewhere")
        page.fill("#username", "alice")
        page.fill("#password", "not it")
        page.press("#password", "Enter")
        expect(page.get_by_role("alert")).to_contain_text("not right")
        expect(page.locator("#elsewhere")).to_contain_text(browser)


def test_a_phone_shows_the_warning_before_the_form(page, site, key):
    begun = begin_device(site, key, "198.51.100.8")
    page.set_viewport_size({"width": 375, "height": 600})
    page.goto(begun["verification_uri"])
    page.get_by_label("Code").fill(begun["user_code"])
    page.get_by_role("button", name="Continue").click()
    page.locator("#password").wait_for()
    # A field that takes the focus scrolls the page within two frames.
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    expect(page.locator("#elsewhere")).to_be_in_viewport(timeout=500)
    expect(page.get_by_role("heading")).to_be_in_viewport(timeout=500)


def test_a_phone_shows_why_the_sign_in_failed(page, site, key):
    begun = begin_device(site, key, "198.51.100.9")
    page.set_viewport_size({"width": 375, "height": 600})
    page.goto(begun["verification_uri"])
    page.get_by_label("Code").fill(begun["user_code"])
    page.get_by_role("button", name="Continue").click()
    fill_in(page, ("nobody", "a guess"))
    page.locator("#help").wait_for()
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    expect(page.get_by_role("alert")).to_be_in_viewport(ratio=1)
    expect(page.locator("#help")).to_be_in_viewport(ratio=1)
    inspect(page, "device-sign-in-wrong")


def test_a_campus_user_approves_a_computer(page, key, tmp_path):
    with DevSite(tmp_path / "dev") as site, Campus(site) as campus:
        site.restart(campus.section("Campus"))
        begun = begin_device(site, key)
        page.goto(begun["verification_uri"])
        page.get_by_label("Code").fill(begun["user_code"])
        page.get_by_role("button", name="Continue").click()
        page.get_by_role("button", name="Sign in with Campus").click()
        page.fill("[name=subject]", "u-alice")
        page.get_by_role("button", name="password").click()
        expect(page.locator("#computer")).to_contain_text(fingerprint(key.path))
        assert error(poll(site, begun)) == PENDING
        page.get_by_role("button", name="Approve").click()
        expect(page.get_by_role("heading")).to_have_text("The computer can now log in")
        assert "ssh" in poll(site, begun).json()["scope"]


def test_the_flow_and_its_limit_hold_on_postgresql(postgres, key, tmp_path):
    with Rig(tmp_path / "site", None, postgres, personal=True) as rig:
        site = rig.site
        begun = begin_device(site, key)
        assert [error(poll(site, begun)) for _ in range(2)] == [PENDING, (400, "slow_down")]
        enter_code(site, begun["user_code"]).submit(username=ALICE[0], password=myproxy.ALICE[1])
        token = poll(site, begun).json()["access_token"]
        assert post(site, "/sshcert", access_token=token, public_key=key.public).status_code == 200
        with ThreadPoolExecutor(16) as pool:
            answers = list(pool.map(lambda _: post(site, "/device", user_code=WRONG), range(16)))
        assert sum(answer.status_code == 429 for answer in answers) == 6


def test_one_address_gets_ten_guesses(site, key):
    code = begin_device(site, key)["user_code"]
    with ThreadPoolExecutor(8) as pool:
        forms = list(pool.map(lambda _: enter_code(site, WRONG, "203.0.113.1"), range(16)))
    assert sum(form.page.status_code == 429 for form in forms) == 6
    assert enter_code(site, code, "203.0.113.1").page.status_code == 429
    assert asks_for_password(enter_code(site, code, "203.0.113.2").page)


def test_one_network_gets_a_hundred_guesses(site):
    def guess(number):
        return post(site, "/device", f"198.18.0.{number}", user_code=WRONG).status_code

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(guess, range(1, 104))).count(429) == 3


def test_what_one_address_can_store_is_bounded(site, key):
    def begin(address=None, **fields):
        return post(site, "/device_authorization", address, **{"public_key": key.public} | fields)

    answers = [begin("203.0.113.9") for _ in range(PER_ADDRESS + 1)]
    assert [answer.status_code for answer in answers] == [200] * PER_ADDRESS + [429]
    assert begin().status_code == 200
    for fields in [
        {"computer": "a" * 65},
        {"public_key": ""},
        {"public_key": key.path.read_text()},
        {"days": "0"},
        {"days": "soon"},
        {"source_network": "0.0.0.0/0"},
    ]:
        assert error(begin(**fields)) == (400, "invalid_request"), fields


def test_an_ipv6_site_counts_as_one_address(site, key):
    addresses = [f"3fff:0:1:{number}::1" for number in range(PER_ADDRESS + 1)]
    answers = [post(site, "/device_authorization", it, public_key=key.public) for it in addresses]
    assert [answer.status_code for answer in answers] == [200] * PER_ADDRESS + [429]


def test_neither_code_is_kept(site, key):
    begun = begin_device(site, key)
    assert re.fullmatch("[B-Z]{4}-[B-Z]{4}", begun["user_code"])
    approve(enter_code(site, begun["user_code"]))
    secrets = [begun["user_code"], begun["device_code"], poll(site, begun).json()["refresh_token"]]
    kept = site.everything_kept()
    assert not [secret for secret in secrets if secret.encode() in kept]


def test_a_gateway_cannot_use_the_flow(site, key):
    client = site.client(method="client_secret_post")
    answer = client.post("/device_authorization", public_key=key.public)
    assert error(answer) == (400, "unauthorized_client")
