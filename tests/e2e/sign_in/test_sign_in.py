"""The sign-in page, its limits on guessing, and who gets to learn the verifier."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from harness.gateways.by_hand import alert, asks_for_password, encode, ledger, load, send
from harness.gateways.oauth1 import problem, query
from harness.servers.myproxy import ALICE, BOB, MyProxy
from harness.sites.dev import DevSite
from harness.users.forms import Form, sign_in

HELP = 'href="https://gateway.example/help"'
LOGO = '<svg xmlns="http://www.w3.org/2000/svg"><circle r="9"/></svg>'
PER_NAME, PER_ADDRESS = 3, 4


@pytest.fixture(scope="module")
def own_ca(tmp_path_factory):
    with MyProxy(tmp_path_factory.mktemp("myproxy")) as server:
        yield server


@pytest.fixture(scope="module")
def strict(tmp_path_factory, own_ca):
    """A branded site with low limits. Each test comes to it from addresses of its own."""
    folder = tmp_path_factory.mktemp("strict")
    (folder / "logo.svg").write_text(LOGO)
    (folder / "site.css").write_text("h1 { color: teal }")
    env = {
        "GATEPASS_SITE__NAME": "Example Grid",
        "GATEPASS_SITE__LOGO": folder / "logo.svg",
        "GATEPASS_SITE__STYLESHEET": folder / "site.css",
        "GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_NAME": PER_NAME,
        "GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_ADDRESS": PER_ADDRESS,
    }
    with DevSite(folder / "dev", *own_ca.flags(), env=env) as dev:
        yield dev


def attempt(gateway, user, source, page=None, headers=()):
    page = page or Form(gateway.site, gateway.begin())
    body = encode(page.hidden | {"username": user[0], "password": user[1]})
    return send(gateway.site, "authorize", "POST", headers, body, source)


def test_the_page_says_who_asks_and_for_how_long(site):
    gateway = site.add_gateway(name="<script>Fold & Co")
    page = load(site, gateway.begin({"certlifetime": 36 * 3600})).text
    assert "&lt;script&gt;Fold &amp; Co" in page and "<script" not in page
    assert 'href="https://gateway.example/"' in page
    assert "1 day and 12 hours" in page
    assert page.index(">Sign In<") < page.index(">Deny<")


def test_every_answer_carries_the_protective_headers(site, gateway):
    url = gateway.begin()
    answers = [load(site, url), sign_in(site, url, ALICE), load(site, url), send(site, "nowhere")]
    assert [answer.status_code for answer in answers] == [200, 303, 400, 404]
    for headers in (answer.headers for answer in answers):
        assert headers["X-Frame-Options"] == "DENY"
        assert headers["Cache-Control"] == "no-store"
        assert headers["Referrer-Policy"] == "no-referrer"
        assert headers["Strict-Transport-Security"] == "max-age=31536000"
        assert "default-src 'none'" in headers["Content-Security-Policy"]
        assert "unsafe" not in headers["Content-Security-Policy"]


def test_a_site_sets_its_name_logo_and_stylesheet(strict):
    page = load(strict, strict.add_gateway().begin()).text
    assert "your Example Grid account" in page
    assert 'src="/oauth/assets/logo"' in page and 'href="/oauth/assets/style.css"' in page
    logo = send(strict, "assets/logo")
    assert (logo.headers["Content-Type"], logo.text) == ("image/svg+xml", LOGO)
    assert send(strict, "assets/style.css").text.endswith("h1 { color: teal }")


@pytest.mark.parametrize("ending", ["", "?oauth_token=", "?oauth_token=0a", "?oauth_token=%00%ff"])
def test_a_request_with_no_transaction_gets_no_password_field(site, ending):
    body = "username=alice&password=correct+horse"
    for page in [
        send(site, f"authorize{ending}"),
        send(site, f"authorize{ending}", "POST", (), body),
    ]:
        assert page.status_code == 400 and not asks_for_password(page)
        assert page.headers["X-Request-Id"] in page.text


def test_a_page_left_open_issues_nothing_once_its_gateway_is_revoked(site, gateway):
    url = gateway.begin()
    page = Form(site, url)
    site.cli("gateway", "revoke", gateway.consumer_key)
    for answer in [load(site, url), page.submit(username=ALICE[0], password=ALICE[1])]:
        assert answer.status_code == 403 and not asks_for_password(answer)
        assert HELP in answer.text and answer.headers["X-Request-Id"] in answer.text
    assert ledger(gateway, "issued") == []


def test_a_wrong_password_and_an_unknown_user_look_the_same(site, gateway):
    def refusal(name):
        page = Form(site, gateway.begin())
        answer = page.submit(username=name, password="not it")
        text = answer.text.replace(answer.headers["X-Request-Id"], "")
        for particular in [*page.hidden.values(), name]:
            text = text.replace(particular, "")
        return answer.status_code, sorted(answer.headers), text

    assert refusal("alice") == refusal("zelda")
    assert "not it" not in refusal("alice")[2]


@pytest.mark.parametrize(("failures", "status"), [(4, 303), (5, 403)])
def test_a_transaction_allows_five_tries(site, gateway, failures, status):
    page = Form(site, gateway.begin())
    for count in range(1, failures + 1):
        answer = page.submit(username="alice", password="not it")
        assert (answer.status_code, asks_for_password(answer)) == (403, count < 5)
    assert page.submit(username=ALICE[0], password=ALICE[1]).status_code == status


def test_simultaneous_guesses_get_no_more_than_five_tries(site, gateway):
    page = Form(site, gateway.begin())
    with ThreadPoolExecutor(10) as pool:
        answers = pool.map(lambda n: page.submit(username="alice", password=f"no {n}"), range(10))
    assert {answer.status_code for answer in answers} == {403}
    assert len(ledger(gateway, "failed-sign-in")) == 5
    token = page.hidden["oauth_token"]
    assert problem(gateway.token(token, "guess")) == (401, "permission_denied")


def test_failures_are_limited_by_name_from_any_address_and_across_a_restart(strict):
    gateway = strict.add_gateway()
    for n, name in enumerate(["bob", "BOB", " bob"]):
        assert attempt(gateway, (name, "not it"), f"127.0.1.{n + 1}").status_code == 403
    strict.restart()
    answer = attempt(gateway, BOB, "127.0.1.9")
    assert answer.status_code == 429 and "too many" in alert(answer)
    assert 0 < int(answer.headers["Retry-After"]) <= 15 * 60
    assert attempt(gateway, ALICE, "127.0.1.9").status_code == 303


def test_failures_are_limited_by_address_whatever_it_claims_to_be(strict):
    gateway = strict.add_gateway()
    for n in range(PER_ADDRESS):
        claim = {"X-Forwarded-For": f"192.0.2.{n}"}
        assert attempt(gateway, (f"user{n}", "no"), "127.0.2.1", headers=claim).status_code == 403
    answer = attempt(gateway, ALICE, "127.0.2.1")
    assert answer.status_code == 429 and int(answer.headers["Retry-After"]) > 0
    assert attempt(gateway, ALICE, "127.0.2.2").status_code == 303


def test_successes_are_not_limited(strict):
    gateway = strict.add_gateway()
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda _: attempt(gateway, ALICE, "127.0.3.1"), range(3 * PER_ADDRESS))
    assert {answer.status_code for answer in answers} == {303}


def test_a_ca_that_is_down_says_so_and_costs_no_try(strict, own_ca):
    gateway = strict.add_gateway()
    page = Form(strict, gateway.begin())
    own_ca.stop()
    try:
        answers = [attempt(gateway, ALICE, "127.0.4.1", page) for _ in range(6)]
    finally:
        own_ca.start()
    for answer in answers:
        assert answer.status_code == 503 and "Retry-After" in answer.headers
        assert "not answering" in alert(answer) and asks_for_password(answer)
    assert HELP in answers[0].text and answers[0].headers["X-Request-Id"] in answers[0].text
    assert attempt(gateway, ALICE, "127.0.4.1", page).status_code == 303
    assert ledger(gateway, "failed-sign-in") == []


def test_a_form_sent_several_times_gives_one_certificate_and_one_way_back(site, gateway):
    page = Form(site, gateway.begin())

    def click(_):
        return page.submit(username=ALICE[0], password=ALICE[1]).headers["Location"]

    with ThreadPoolExecutor(4) as pool:
        [callback] = {*pool.map(click, range(4)), click("later")}
    assert gateway.collect(*query(callback).values())[0] == "alice"
    assert len(ledger(gateway, "issued")) == 1


def test_someone_who_holds_only_the_url_never_learns_the_verifier(site, gateway):
    url = gateway.begin()
    theirs = Form(site, url)
    token, verifier = query(sign_in(site, url, ALICE).headers["Location"]).values()
    for answer in [
        load(site, url),
        theirs.submit(username="alice", password="a guess"),
        theirs.submit(username=BOB[0], password=BOB[1]),
        theirs.submit(username="alice", password="a guess", page_secret=""),
        theirs.submit(username="alice", password="a guess", page_secret=token),
        theirs.submit(deny="1"),
    ]:
        assert answer.status_code == 400
        assert verifier not in f"{answer.headers}{answer.text}"
    assert gateway.collect(token, verifier)[0] == "alice"


def test_a_password_in_the_query_signs_nobody_in(site, gateway):
    url = f"{gateway.begin()}&username=alice&password=correct+horse"
    assert load(site, url).status_code == 200
    assert send(site, url.removeprefix(f"{site.url}/"), "POST").status_code == 400
    assert ledger(gateway, "issued") == []
