"""The 15 security considerations in section 5 of the paper, as far as software can hold them.

Expiry needs a clock that moves, so services/transactions/tests has that part of points 9 and 10.
"""

import hashlib
import socket
import ssl
import time
from urllib.parse import urlsplit

import pytest
import requests
from harness.gateways.by_hand import (
    asks_for_password,
    encode,
    ledger,
    load,
    seconds_left,
    send,
    signed,
    stored,
)
from harness.gateways.oauth1 import Gateway, certreq, form, private_pem, problem, query, rsa_key
from harness.process import wait_until
from harness.servers.myproxy import ALICE
from harness.sites.dev import DevSite
from harness.users.forms import Form, sign_in


def address(site):
    return "127.0.0.1", urlsplit(site.url).port


def secrets_of_a_flow(gateway):
    token, verifier = gateway.approve(ALICE)
    return token, verifier, form(gateway.token(token, verifier).text)["oauth_token"]


def test_point_01_a_revoked_key_stops_working_at_once(site, gateway):
    approval, access = gateway.approve(ALICE), secrets_of_a_flow(gateway)[2]
    site.cli("gateway", "revoke", gateway.consumer_key)
    for reply in [gateway.initiate(), gateway.token(*approval), gateway.getcert(access)]:
        assert problem(reply) == (401, "consumer_key_refused")


def test_point_02_nothing_is_served_without_tls(site):
    with socket.create_connection(address(site), 30) as plain:
        plain.sendall(b"GET /oauth/initiate?ping HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert plain.recv(1) == b"\x15", "the answer is a TLS alert"
    assert send(site, "initiate?ping").status_code == 204


def test_point_03_the_server_proves_its_name(site, myproxy):
    def shake_hands(ca, name):
        with socket.create_connection(address(site), 30) as plain:
            trust = ssl.create_default_context(cafile=ca)
            trust.wrap_socket(plain, server_hostname=name).close()

    shake_hands(site.ca, "localhost")
    for ca, name in [(site.ca, "portal.example"), (myproxy.ca, "localhost")]:
        with pytest.raises(ssl.SSLCertVerificationError):
            shake_hands(ca, name)


def test_point_04_no_step_may_be_cached(site, gateway):
    initiated = gateway.initiate()
    page = Form(site, f"{site.url}/authorize?{initiated.text}")
    approved = page.submit(username=ALICE[0], password=ALICE[1])
    exchanged = gateway.token(*query(approved.headers["Location"]).values())
    collected = gateway.getcert(form(exchanged.text)["oauth_token"])
    for reply in [initiated, page.page, approved, exchanged, collected]:
        assert reply.ok and reply.headers["Cache-Control"] == "no-store"


def test_point_05_the_server_stores_no_secret_in_the_clear(site, gateway):
    secrets, everything = secrets_of_a_flow(gateway), stored(site)
    for secret in secrets:
        assert hashlib.sha256(secret.encode()).digest() in everything
        assert secret.encode() not in everything

    private = private_pem(rsa_key("pasted by mistake"))
    fields = {"name": "Careless", "email": "ops@gateway.example", "public_key": private}
    fields |= dict.fromkeys(["home_url", "error_url"], "https://gateway.example/")
    assert Form(site, f"{site.url}/register").submit(**fields).status_code == 400
    assert private.splitlines()[10].encode() not in stored(site)


def test_point_06_misuse_of_a_gateways_name_raises_an_alert(site, gateway):
    forger = Gateway(site, gateway.consumer_key, rsa_key("other"))
    for _ in range(10):
        assert problem(forger.initiate()) == (401, "signature_invalid")

    def alerts():
        every = site.json("alert", "list")
        return [each for each in every if each["consumer_key"] == gateway.consumer_key]

    assert "bad signature" in wait_until(alerts, "the alert")[0]["summary"]


def test_point_07_the_password_is_typed_only_at_the_sites_own_address(site, gateway):
    page = Form(site, gateway.begin(callback="https://elsewhere.example/back"))
    assert page.action == f"{site.url}/authorize"
    assert "elsewhere.example" in page.page.text, "the user is told where they will be sent"
    answer = page.submit(username=ALICE[0], password=ALICE[1])
    assert list(query(answer.headers["Location"])) == ["oauth_token", "oauth_verifier"]


def test_point_08_access_lasts_at_most_264_hours_and_less_if_staff_say_so(site, gateway):
    year = {"certlifetime": 365 * 86400}
    assert "11 days" in load(site, gateway.begin(year)).text
    assert seconds_left(gateway.flow(ALICE, year)[1][0]) == pytest.approx(264 * 3600, abs=60)
    site.cli("gateway", "set", gateway.consumer_key, "--max-lifetime", "2h")
    assert seconds_left(gateway.flow(ALICE, year)[1][0]) == pytest.approx(2 * 3600, abs=60)


def test_point_09_tokens_and_verifiers_have_at_least_128_varying_bits(gateway):
    for kind in zip(*(secrets_of_a_flow(gateway) for _ in range(8)), strict=True):
        assert len(set(kind)) == len(kind)
        varying = 0
        for secret in kind:
            varying |= int(secret, 16) ^ int(kind[0], 16)
        assert varying.bit_count() >= 128


def test_point_10_only_fresh_requests_of_known_gateways_take_up_bounded_room(tmp_path):
    env = {"GATEPASS_TRANSACTIONS__LIMITS__PENDING_PER_GATEWAY": 2}
    with DevSite(tmp_path / "dev", env=env) as site:
        gateway = site.add_gateway()
        assert Gateway(site, "stranger", gateway.key).initiate().status_code == 401
        assert Gateway(site, gateway.consumer_key, rsa_key("other")).initiate().status_code == 401
        assert gateway.initiate(timestamp=str(int(time.time()) - 16 * 60)).status_code == 401
        replies = [gateway.initiate() for _ in range(3)]
        assert [problem(each) for each in replies] == [(200, None)] * 2 + [(429, "rate_limited")]
        assert int(replies[2].headers["Retry-After"]) > 0
        assert site.add_gateway().initiate().status_code == 200


def test_point_11_a_gateway_can_be_held_to_sha_256(site):
    gateway = site.add_gateway("--refuse-sha1", "true")
    reply = gateway.initiate(signature_method="RSA-SHA1")
    assert problem(reply) == (400, "signature_method_rejected")
    assert gateway.flow(ALICE, signature_method="RSA-SHA256")[0] == "alice"


def test_point_12_nothing_that_the_server_acts_on_escapes_the_signature(site, gateway):
    good = signed(gateway, "initiate", {"certlifetime": 60})
    changes = {
        "certreq": certreq(rsa_key("other")),
        "certlifetime": 86400,
        "oauth_callback": "https://elsewhere.example/",
        "added": "1",
    }
    replies = [send(site, f"initiate?{encode(good | {n: v})}") for n, v in changes.items()]
    replies += [
        send(site, f"token?{encode(good)}"),
        send(site, "initiate", "POST", (), encode(good)),
    ]
    assert {problem(reply) for reply in replies} == {(401, "signature_invalid")}
    assert send(site, f"initiate?{encode(good)}").status_code == 200


def test_point_13_another_site_cannot_make_a_browser_approve(site, gateway):
    page = Form(site, gateway.begin())
    assert page.submit().status_code == 400
    forged = page.submit({"Sec-Fetch-Site": "cross-site"}, username=ALICE[0], password=ALICE[1])
    assert forged.status_code == 403
    assert ledger(gateway, "issued") == []


def test_point_14_the_page_cannot_be_framed(site, gateway):
    headers = load(site, gateway.begin()).headers
    assert headers["X-Frame-Options"] == "DENY"
    assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]


def test_point_15_every_certificate_needs_its_own_sign_in(site, gateway):
    with requests.Session() as browser:
        url = gateway.begin()
        answer = Form(site, url, browser).submit(username=ALICE[0], password=ALICE[1])
        # This one only keeps strangers from locking the browser out.
        assert browser.cookies.keys() == ["__Host-gatepass-browser"]
        again = Form(site, gateway.begin(), browser)
        assert asks_for_password(again.page)
        assert again.submit(username=ALICE[0]).status_code == 400
    assert sign_in(site, gateway.begin(), (ALICE[0], "not it")).status_code == 403

    approval = query(answer.headers["Location"]).values()
    access = form(gateway.token(*approval).text)["oauth_token"]
    assert gateway.getcert(access).status_code == 200
    assert problem(gateway.token(*approval)) == (401, "token_used")
    assert problem(gateway.getcert(access)) == (401, "token_used")
    assert not asks_for_password(load(site, url))
