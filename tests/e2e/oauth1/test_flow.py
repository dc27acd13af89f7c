"""The three signed endpoints, with oauthlib as the gateway and myproxy-server as the CA."""

import base64
import random
import re
import secrets
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import quote, quote_plus

import pytest
from harness.gateways.by_hand import (
    advice,
    call,
    encode,
    ledger,
    pem,
    seconds_left,
    send,
    signed,
    stored,
)
from harness.gateways.oauth1 import CALLBACK, Gateway, certreq, form, problem, query, rsa_key
from harness.process import run
from harness.servers.myproxy import ALICE, BOB
from harness.users.forms import Form

HOUR = 3600


@pytest.fixture(scope="module")
def gateway(site):
    return site.add_gateway()


@pytest.fixture(scope="module")
def other(site):
    return site.add_gateway(key=rsa_key("other"))


def transactions_of(gateway):
    with closing(sqlite3.connect(gateway.site.folder / "transactions/transactions.db")) as database:
        count = "SELECT count(*) FROM transactions WHERE consumer_key = ?"
        return database.execute(count, [gateway.consumer_key]).fetchone()[0]


@pytest.mark.parametrize("method", ["RSA-SHA1", "RSA-SHA256"])
@pytest.mark.parametrize("place", ["QUERY", "AUTH_HEADER", "BODY"])
def test_a_gateway_gets_a_certificate_for_its_own_key(gateway, myproxy, place, method):
    name, chain = gateway.flow(ALICE, place=place, signature_method=method)
    assert name == "alice"
    assert chain[0].subject.rfc4514_string() == "CN=Alice Example,DC=example,DC=org"
    assert chain[0].public_key() == rsa_key("user").public_key()
    run("openssl", "verify", "-CAfile", myproxy.ca, input=pem(chain[0]))


def test_the_ledger_has_the_certificate_before_the_gateway_collects_it(site):
    gateway = site.add_gateway()
    approval = gateway.approve(BOB)
    [entry] = ledger(gateway, "issued")
    _, chain = gateway.collect(*approval)
    assert (entry["username"], int(entry["serial"], 16)) == ("bob", chain[0].serial_number)


@pytest.mark.parametrize(
    ("asked", "granted"),
    [(None, 12), ("", 12), (0, 12), (HOUR, 1), (264 * HOUR, 264), (300 * HOUR, 264), (10**30, 264)],
)
def test_a_lifetime_has_a_default_and_is_cut_to_the_limit(gateway, asked, granted):
    _, chain = gateway.flow(ALICE, {} if asked is None else {"certlifetime": asked})
    assert seconds_left(chain[0]) == pytest.approx(granted * HOUR, abs=60)


@pytest.mark.parametrize("minutes", [-14, 14])
def test_a_clock_may_be_nearly_15_minutes_out(gateway, minutes):
    assert gateway.initiate(timestamp=str(int(time.time()) + 60 * minutes)).status_code == 200


@pytest.mark.parametrize("offset", [-16 * 60, 16 * 60, -(10**9), -(2**62), 2**62])
def test_a_refused_timestamp_tells_the_servers_time(gateway, offset):
    reply = gateway.initiate(timestamp=str(int(time.time()) + offset))
    assert problem(reply) == (401, "timestamp_refused")
    assert int(re.search(r"\d{10}", advice(reply))[0]) == pytest.approx(time.time(), abs=60)


def test_a_nonce_works_once_whatever_the_timestamp_or_endpoint(gateway):
    nonce, earlier = secrets.token_hex(16), str(int(time.time()) - 60)
    approval = gateway.approve(ALICE, nonce=nonce)
    assert problem(gateway.initiate(nonce=nonce, timestamp=earlier)) == (401, "nonce_used")
    assert problem(gateway.token(*approval, nonce=nonce)) == (401, "nonce_used")
    assert gateway.collect(*approval)[0] == "alice"


def test_nobody_else_can_spend_a_gateways_nonce(site, gateway, other):
    nonce = secrets.token_hex(16)
    forger = Gateway(site, gateway.consumer_key, other.key)
    assert problem(forger.initiate(nonce=nonce)) == (401, "signature_invalid")
    assert other.initiate(nonce=nonce).status_code == 200
    assert gateway.initiate(nonce=nonce).status_code == 200


def test_of_simultaneous_requests_for_one_step_only_one_succeeds(gateway):
    def race(step, refusal):
        with ThreadPoolExecutor(6) as pool:
            replies = sorted(pool.map(lambda _: step(), range(6)), key=lambda r: r.status_code)
        assert [problem(reply) for reply in replies] == [(200, None)] + [(401, refusal)] * 5
        return replies[0]

    request = gateway.sign("initiate", {"certreq": certreq()}, callback_uri=CALLBACK)
    race(lambda: gateway.send(request), "nonce_used")
    approval = gateway.approve(ALICE)
    access = form(race(lambda: gateway.token(*approval), "token_used").text)["oauth_token"]
    race(lambda: gateway.getcert(access), "token_used")


def test_no_step_can_be_skipped(gateway):
    waiting = query(gateway.begin())["oauth_token"]
    token, verifier = gateway.approve(ALICE)
    for reply in [
        gateway.token(waiting, verifier),
        gateway.token(token, secrets.token_hex(32)),
        gateway.token(token, token),
        gateway.getcert(waiting),
        gateway.getcert(token),
        gateway.getcert(verifier),
    ]:
        assert problem(reply) == (401, "token_rejected")
    assert gateway.collect(token, verifier)[0] == "alice"


def test_another_gateway_can_neither_use_nor_spoil_a_transaction(gateway, other):
    token, verifier = gateway.approve(ALICE)
    assert problem(other.token(token, verifier)) == (401, "token_rejected")
    assert problem(other.token(None, verifier)) == (401, "token_rejected")
    access = form(gateway.token(token, verifier).text)["oauth_token"]
    assert problem(other.getcert(access)) == (401, "token_rejected")
    assert gateway.getcert(access).status_code == 200


def test_only_an_approved_gateway_is_served(site):
    stranger = Gateway(site, "nobody", rsa_key("gateway"))
    assert problem(stranger.initiate()) == (401, "consumer_key_unknown")
    for decision in ["reject", "approve"]:
        gateway = site.add_gateway(approve=False)
        assert problem(gateway.initiate()) == (401, "consumer_key_refused")
        site.cli("gateway", decision, gateway.consumer_key)
        assert gateway.initiate().status_code == (200 if decision == "approve" else 401)


@pytest.mark.parametrize(
    "name", ["oauth_consumer_key", "oauth_signature_method", "oauth_timestamp", "oauth_nonce"]
)
@pytest.mark.parametrize("endpoint", ["initiate", "token", "getcert"])
def test_a_missing_protocol_parameter_is_named(gateway, endpoint, name):
    reply = call(gateway, endpoint, {name: None})
    assert problem(reply) == (400, "parameter_absent")
    assert name in advice(reply)


@pytest.mark.parametrize(
    ("endpoint", "name", "value", "expected"),
    [
        ("initiate", "oauth_callback", None, "parameter_absent"),
        ("initiate", "oauth_callback", "oob", "parameter_rejected"),
        ("initiate", "oauth_callback", "http://gateway.example/", "parameter_rejected"),
        ("initiate", "oauth_callback", "javascript:alert(1)", "parameter_rejected"),
        ("initiate", "oauth_callback", f"{CALLBACK}\r\nSet-Cookie: a=b", "parameter_rejected"),
        ("initiate", "oauth_callback", f"{CALLBACK}?{'x' * 5000}", "parameter_rejected"),
        ("initiate", "certreq", None, "parameter_absent"),
        ("initiate", "certreq", "not base64!", "parameter_rejected"),
        ("initiate", "certreq", "AAAA", "parameter_rejected"),
        ("initiate", "certreq", "A" * 20_000, "parameter_rejected"),
        ("initiate", "certlifetime", "-1", "parameter_rejected"),
        ("initiate", "certlifetime", "12h", "parameter_rejected"),
        ("initiate", "certlifetime", "1\nUSERNAME=bob", "parameter_rejected"),
        ("initiate", "oauth_timestamp", "noon", "parameter_rejected"),
        ("initiate", "oauth_timestamp", "9" * 30, "parameter_rejected"),
        ("initiate", "oauth_version", "2.0", "version_rejected"),
        ("initiate", "oauth_signature_method", "PLAINTEXT", "signature_method_rejected"),
        ("initiate", "oauth_signature_method", "HMAC-SHA1", "signature_method_rejected"),
        ("token", "oauth_verifier", None, "parameter_absent"),
        ("getcert", "oauth_token", None, "parameter_absent"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_parameter_is_named_and_begins_nothing(gateway, endpoint, name, value, expected):
    before = transactions_of(gateway)
    reply = call(gateway, endpoint, {name: value})
    assert problem(reply) == (400, expected)
    assert name in advice(reply)
    assert transactions_of(gateway) == before


@pytest.mark.parametrize(
    ("request_", "status", "cause"),
    [
        ({"target": "initiate?a=" + "x" * 33_000}, 414, "32 KiB"),
        ({"verb": "POST", "headers": {"Content-Length": "70000"}}, 413, "64 KiB"),
        ({"target": "token?" + "&".join(f"p{n}=" for n in range(101))}, 400, "100 parameters"),
        ({"verb": "PUT"}, 405, "method"),
        ({"headers": {"Authorization": 'OAuth a="1'}}, 400, "quotation mark"),
        ({"headers": {"Authorization": 'OAuth a="1" b="2"'}}, 400, "comma"),
        ({"target": "getcert?oauth_consumer_key=%ff"}, 400, "UTF-8"),
    ],
)
def test_a_malformed_request_gets_a_4xx_that_names_the_cause(site, request_, status, cause):
    reply = send(site, **{"target": "initiate"} | request_)
    assert problem(reply) == (status, "parameter_rejected")
    assert cause in advice(reply)


def test_head_spends_no_token(site, gateway):
    access = form(gateway.token(*gateway.approve(ALICE)).text)["oauth_token"]
    parameters = signed(gateway, "getcert", {"oauth_token": access}, "HEAD")
    assert send(site, f"getcert?{encode(parameters)}", "HEAD").status_code == 405
    assert gateway.getcert(access).status_code == 200


def test_odd_values_under_a_good_signature_never_cause_a_5xx(gateway):
    odd = ["", "\0", "a\0b", "\n", "'; --", "%", "é" * 300, "\u202e", "😀", "-0", str(-(2**63))]
    names = {
        "initiate": ["oauth_consumer_key", "oauth_nonce", "oauth_timestamp", "certlifetime"],
        "token": ["oauth_token", "oauth_verifier"],
        "getcert": ["oauth_token"],
    }
    for endpoint, name, value in [(e, n, v) for e in names for n in names[e] for v in odd]:
        reply = call(gateway, endpoint, {"oauth_verifier": "x", name: value})
        assert reply.status_code in (200, 400, 401), (endpoint, name, value, reply.text)


def test_a_request_with_any_byte_changed_is_refused(gateway):
    chance, good = random.Random(5849), base64.b64decode(certreq())
    for _ in range(40):
        damaged = bytearray(good)
        damaged[chance.randrange(len(good))] ^= chance.randrange(1, 256)
        reply = gateway.initiate({"certreq": base64.b64encode(damaged).decode()})
        assert problem(reply) == (400, "parameter_rejected"), damaged.hex()


def test_no_password_or_token_reaches_a_database_or_the_log(site, gateway):
    mistyped, misplaced = f"wrong-{secrets.token_hex(8)}", f"name-{secrets.token_hex(8)}"
    page = Form(site, gateway.begin())
    assert page.submit(username=BOB[0], password=mistyped).status_code == 403
    # People type their password into the name field too.
    assert page.submit(username=misplaced, password=mistyped).status_code == 403
    answer = page.submit(username=BOB[0], password=BOB[1])
    token, verifier = query(answer.headers["Location"]).values()
    access = form(gateway.token(token, verifier).text)["oauth_token"]
    assert gateway.getcert(access).status_code == 200

    everything = stored(site)
    # These show that the search sees this very transaction, in a database and in the log.
    assert gateway.consumer_key.encode() in everything
    assert answer.headers["X-Request-Id"].encode() in everything
    tokens = [token, verifier, access, page.hidden["page_secret"]]
    for secret in [BOB[1], mistyped, misplaced, *tokens]:
        raw = secret.encode()
        forms = [secret, quote(secret), quote_plus(secret), raw.hex(), str(list(raw))[1:-1]]
        assert not [each for each in forms if each.encode() in everything]
    assert not [each for each in tokens if bytes.fromhex(each) in everything]
