"""Every sign-in by password also needs a code or a push, which FreeRADIUS checks."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from harness.gateways.by_hand import alert
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import Client
from harness.process import wait_until
from harness.servers.ldap import ALICE, BOB, Slapd
from harness.servers.myproxy import ALICE as GRID_ALICE
from harness.servers.myproxy import MyProxy
from harness.servers.radius import QUESTION, Radius, code, section, wrong_code
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap
from harness.sites.settings import shared_site_env
from harness.users import login
from harness.users.addresses import coming_from
from harness.users.forms import Form, next_form, sign_in
from harness.users.pages import inspect

MANY_FAILURES = {"GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_NAME": 1000}


@pytest.fixture(scope="module")
def radius(tmp_path_factory):
    with Radius(tmp_path_factory.mktemp("radius") / "a") as server:
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, radius):
    folder = tmp_path_factory.mktemp("second-factor")
    env = MANY_FAILURES | {"GATEPASS_ISSUER__CONNECTIONS": 2}
    with (
        Slapd(folder / "ldap") as slapd,
        DevSite(folder / "dev", ldap=Ldap(slapd), env=env) as site,
    ):
        site.restart(section(radius))
        yield site


@pytest.fixture
def client(site):
    return site.client()


def own_site(tmp_path, *servers, env=None, **more):
    """It has the accounts file, whose user is `site.user`."""
    site = DevSite(tmp_path / "dev", env=shared_site_env() | (env or {}))
    site.restart(section(*servers, **more))
    return site


def each_form(site, client, key):
    """Of OAuth 2, OAuth 1.0a, the account page and the device flow."""
    urls = [client.begin("openid"), client.oauth1.begin(), f"{site.oauth2_url}/account"]
    device = login.enter_code(site, login.begin_device(site, key)["user_code"])
    return [*(Form(site, url, requests.Session()) for url in urls), device]


def test_no_form_takes_a_password_alone_or_a_wrong_code(site, client, tmp_path):
    for form in each_form(site, client, Key(tmp_path)):
        assert 'autocomplete="one-time-code"' in form.page.text
        given = {"username": ALICE[0], "password": ALICE[1]}
        refused = form.submit(**given, code=wrong_code())
        assert refused.status_code == 403 and "password or code is not right" in alert(refused)
        assert form.submit(**given, code=code()).status_code in (200, 303)
    assert len(client.ledger("issued")) == 1
    assert "second factor was refused" in client.ledger("failed_sign_in")[0]["detail"]


def test_a_wrong_password_never_reaches_the_server_and_reads_like_a_wrong_code(
    site, client, radius
):
    before = radius.asked
    answers = [
        sign_in(site, client.begin("openid"), user, code="push")
        for user in [("bob", "wrong"), ("nobody", "a"), ("locked", ALICE[1])]
    ]
    assert radius.asked == before
    answers.append(sign_in(site, client.begin("openid"), BOB, code=wrong_code()))
    assert len({(it.status_code, alert(it).split("Request id")[0]) for it in answers}) == 1


@pytest.mark.parametrize(
    ("typed", "amr"),
    [
        (code, ["pwd", "otp", "mfa"]),
        (lambda: f" {code()[:3]} {code()[3:]}\u00a0", ["pwd", "otp", "mfa"]),
        (lambda: "".join(chr(ord(it) + 0xFEE0) for it in code()), ["pwd", "otp", "mfa"]),
        (str, ["pwd", "mfa"]),
    ],
)
def test_how_the_user_signed_in_is_in_amr_and_on_the_ledger(site, client, typed, amr):
    answer = sign_in(site, client.begin("openid offline_access"), ALICE, code=typed())
    tokens = client.renew(client.redeem(answer.headers["Location"]))
    assert client.claims(tokens)["amr"] == amr
    assert "By password. With a second factor." in client.ledger("granted")[0]["detail"]


def test_a_challenge_is_shown_as_text_and_carries_no_password(page, site, client):
    page.goto(client.begin("openid"))
    inspect(page, "sign-in-code")
    for label, text in [("User name", "alice"), ("Password", ALICE[1]), ("Code", "ask")]:
        page.get_by_label(label).fill(text)
    page.get_by_role("button", name="Sign In").click()
    assert page.inner_text("#challenge") == QUESTION
    assert ALICE[1] not in page.content() and page.locator("[type=password]").count() == 0
    inspect(page, "sign-in-challenge")
    page.get_by_label("Code").fill(code())
    with page.expect_request(lambda it: "code=" in it.url) as back:
        page.keyboard.press("Enter")
    assert client.claims(client.redeem(back.value.url))["amr"] == ["pwd", "otp", "mfa"]
    assert ALICE[1] not in site.log


def test_a_challenge_holds_only_for_its_own_request_and_page(site, client):
    form = next_form(site, sign_in(site, client.begin("openid"), ALICE, code="ask"))
    other = Form(site, client.begin("openid"))
    sealed = form.hidden["challenge"]
    for answer in [
        other.submit(challenge=sealed, code=code()),
        form.submit(page_secret=other.hidden["page_secret"], code=code()),
        form.submit(challenge=sealed[:-2], code=code()),
    ]:
        assert "That question has expired" in alert(answer)
    assert "code is not right" in alert(form.submit(code=wrong_code()))
    assert form.submit(code=code(), username="bob").status_code == 303
    assert [it["username"] for it in client.ledger("granted")] == ["alice"]


def test_a_push_may_take_a_minute_is_sent_once_and_holds_up_nobody(site, client, radius):
    def slowly(form, user):
        fields = form.hidden | {"username": user[0], "password": user[1], "code": "push-21"}
        return requests.post(
            form.action, fields, verify=site.ca, timeout=120, allow_redirects=False
        )

    forms, began = [Form(site, client.begin("openid")) for _ in range(2)], time.monotonic()
    with ThreadPoolExecutor() as pool:
        waiting = [
            pool.submit(slowly, form, user) for form, user in zip(forms, [ALICE, BOB], strict=True)
        ]
        wait_until(lambda: sum("push-21" in it for it in radius.asked) == 2, "both pushes")
        waiting.append(pool.submit(slowly, forms[0], ALICE))
        # Both of the issuer's connections would be taken by now.
        assert sign_in(site, client.begin("openid"), ("carol", ALICE[1])).status_code == 303
        assert not any(it.done() for it in waiting)
        first, _, second_click = (it.result().headers["Location"] for it in waiting)
    assert first == second_click and time.monotonic() - began > 60
    assert sum("push-21" in it for it in radius.asked) == 2


def test_wrong_codes_are_counted_like_wrong_passwords(tmp_path, radius):
    with own_site(
        tmp_path, radius, env={"GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_NAME": 3}
    ) as site:
        client = site.client()

        def attempt(typed):
            form = Form(site, client.begin("openid"))
            return form.submit(
                coming_from(None), username=site.user[0], password=site.user[1], code=typed
            ).status_code

        assert [attempt(wrong_code()) for _ in range(3)] == [403] * 3
        before = radius.asked
        assert attempt(code()) == 429 and radius.asked == before


@pytest.mark.parametrize("has_retriever", [True, False])
def test_myproxy_signs_nothing_before_both_factors(tmp_path, radius, has_retriever):
    with (
        MyProxy(tmp_path / "ca") as ca,
        DevSite(tmp_path / "dev", *ca.flags(has_retriever)) as site,
    ):
        gateway = site.add_gateway()
        gateway.flow(GRID_ALICE)
        site.restart(section(radius))
        signed, url = (ca.folder / "serial").read_text(), gateway.begin()
        assert sign_in(site, url, GRID_ALICE, code=wrong_code()).status_code == 403
        form = next_form(site, sign_in(site, url, GRID_ALICE, code="ask"))
        assert (ca.folder / "serial").read_text() == signed
        assert ('name="password"' in form.page.text) != has_retriever
        again = {} if has_retriever else {"password": GRID_ALICE[1]}
        for answer in [
            form.submit(code=code(), **again),
            sign_in(site, gateway.begin(), GRID_ALICE, code=code()),
        ]:
            back = query(answer.headers["Location"])
            assert gateway.collect(back["oauth_token"], back["oauth_verifier"])[0] == "alice"


def test_servers_fail_over_and_only_one_sees_a_code(tmp_path):
    with (
        Radius(tmp_path / "a") as first,
        Radius(tmp_path / "b") as second,
        own_site(tmp_path, first, second) as site,
    ):
        client = Client(site)

        def is_up():
            return site.metric(f'gatepass_radius_up{{server="{first.address}"}}')

        def attempt(typed):
            return sign_in(site, client.begin("openid"), site.user, code=typed)

        assert attempt(code()).status_code == 303 and (len(first.asked), second.asked) == (1, [])
        challenge = next_form(site, attempt("ask"))
        for count, fault in enumerate([first.frozen, first.killed], 1):
            with fault():
                assert attempt(code()).status_code == 303 and not is_up()
                assert challenge.submit(code=code()).status_code == 503
            wait_until(is_up, "the probe")
            assert (len(first.asked), len(second.asked)) == (2, count)
        with first.killed(), second.killed():
            answer = attempt(code())
            assert answer.status_code == 503 and "fault is the site's" in alert(answer)
            assert [it["status"] for it in findings(site)] == ["failed"] * 2
        assert client.ledger("failed_sign_in") == []
        assert [it["status"] for it in findings(site)] == ["ok"] * 2


def findings(site):
    found = json.loads(site.cli("doctor", "--json", check=False).stdout)
    return [it for it in found if it["check"].startswith("RADIUS")]


def test_a_silent_server_that_may_have_the_code_is_not_failed_over(tmp_path):
    with (
        Radius(tmp_path / "a", status_server=False) as first,
        Radius(tmp_path / "b", status_server=False) as second,
        own_site(tmp_path, first, second, timeout_seconds=2) as site,
    ):
        form = Form(site, Client(site).begin("openid"))
        given = {"username": site.user[0], "password": site.user[1]}
        with first.frozen():
            assert form.submit(**given, code=code()).status_code == 503 and second.asked == []
            assert form.submit(**given, code=code()).status_code == 303


@pytest.mark.parametrize(
    ("signs", "settings", "said"),
    [(False, {}, "no Message-Authenticator"), (True, {"secret": "another"}, "shared secret")],
)
def test_a_reply_that_does_not_verify_lets_nobody_in(tmp_path, signs, settings, said):
    with (
        Radius(tmp_path / "a", signs) as server,
        own_site(tmp_path, server, timeout_seconds=2, **settings) as site,
    ):
        client = Client(site)
        assert sign_in(site, client.begin("openid"), site.user, code=code()).status_code == 503
        assert client.ledger("granted") == client.ledger("failed_sign_in") == []
        assert said in findings(site)[0]["detail"]


def test_the_password_cannot_be_the_code_too(site, client, radius):
    before = radius.asked
    answer = sign_in(site, client.begin("openid"), ALICE, code=f" {ALICE[1]}")
    assert "not your password" in alert(answer) and radius.asked == before


def test_a_second_click_sends_no_code_again_after_a_first_that_failed(tmp_path):
    with (
        Radius(tmp_path / "a", status_server=False) as first,
        Radius(tmp_path / "b", status_server=False) as second,
        own_site(tmp_path, first, second, timeout_seconds=4) as site,
        ThreadPoolExecutor() as pool,
        first.frozen(),
    ):
        client = Client(site)
        form, given = Form(site, client.begin("openid")), {"username": site.user[0], "code": code()}
        clicks = [pool.submit(form.submit, **given, password=site.user[1]) for _ in range(2)]
        assert sorted(it.result().status_code for it in clicks) == [409, 503]
        assert second.asked == [] and site.metric(f'gatepass_radius_up{{server="{first.address}"}}')
        assert client.ledger("failed_sign_in") == []


def test_a_push_that_nobody_answers_is_on_the_ledger(tmp_path, radius):
    with own_site(tmp_path, radius, timeout_seconds=2) as site:
        client = Client(site)
        assert sign_in(site, client.begin("openid"), site.user, code="push-2").status_code == 503
        assert "no answer in time" in client.ledger("failed_sign_in")[0]["detail"]


def test_challenges_come_to_an_end(site, client):
    answer = sign_in(site, client.begin("openid"), ALICE, code="ask")
    for _ in range(3):
        assert answer.status_code == 200
        answer = next_form(site, answer).submit(code="ask")
    assert answer.status_code == 403 and len(client.ledger("failed_sign_in")) == 1
