"""The habits of OA4MP's clients, and what other OAuth 1.0a servers have got wrong."""

import base64
import hashlib
import json
import re
import secrets
import time
from urllib.parse import quote, unquote, urlencode

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from harness.gateways.by_hand import advice, alert, base_string, call, encode, send, signed
from harness.gateways.oauth1 import (
    CALLBACK,
    Gateway,
    certreq,
    form,
    private_pem,
    problem,
    query,
    rsa_key,
)
from harness.process import ROOT, run
from harness.servers.myproxy import ALICE
from harness.servers.oa4mp import approval, client, file_store
from harness.sites.site import Site
from harness.users.forms import Form, sign_in

REQUESTS = ROOT / "tests/inputs/certreq"
ACCEPTED = sorted(path.name for path in REQUESTS.glob("accept-*"))
REFUSED = {
    "refuse-1024-bit.txt": "2048",
    "refuse-bad-signature.txt": "signature does not match",
    "refuse-exponent-3.txt": "exponent",
    "refuse-truncated.txt": "truncated",
}
AWKWARD = {"a": "x y+z", "a1": "", "a-": "é网😀", "a b": "%41&=", "A": "~*!'()", "é": "\n"}


@pytest.fixture(scope="module")
def gateway(site, tmp_path_factory):
    """It has a consumer key from OA4MP, which is full of characters to escape."""
    old = client()
    site.cli("import", "oa4mp", file_store(tmp_path_factory.mktemp("old"), [old], [approval(old)]))
    return Gateway(site, old["oauth_consumer_key"], rsa_key("gateway"))


def header(parameters, escape=lambda value: quote(value, safe="")):
    pairs = (f'{n}="{escape(v)}"' for n, v in parameters.items() if n.startswith("oauth_"))
    return {"Authorization": "OAuth " + ", ".join(pairs)}


def test_the_java_clients_exchange(site, gateway):
    request = (REQUESTS / "accept-java-sha1.txt").read_text()
    first = call(gateway, "initiate", {"certreq": request, "certlifetime": 0}).text
    safe = "[A-Za-z0-9._~-]+"
    assert re.fullmatch(
        f"oauth_token={safe}&oauth_token_secret=&oauth_callback_confirmed=true", first
    )
    returned = query(sign_in(site, f"{site.url}/authorize?{first}", ALICE).headers["Location"])
    assert re.fullmatch(safe, returned["oauth_verifier"])

    # It sends no token here, and signs a callback into both of the later steps.
    stray = {"oauth_callback": "not even a URL"}
    second = call(gateway, "token", stray | {"oauth_verifier": returned["oauth_verifier"]}).text
    assert re.fullmatch(f"oauth_token={safe}&oauth_token_secret=", second)
    third = call(gateway, "getcert", stray | {"oauth_token": form(second)["oauth_token"]})
    assert third.headers["Content-Type"].startswith("text/plain")
    block = "-----BEGIN CERTIFICATE-----\n([A-Za-z0-9+/=]{1,64}\n)+-----END CERTIFICATE-----\n"
    assert re.fullmatch(f"username=alice\n({block})+", third.text)


def test_a_new_consumer_key_is_safe_unescaped(site):
    assert re.fullmatch("[A-Za-z0-9._~-]+", site.add_gateway().consumer_key)


def test_a_token_sent_with_a_verifier_must_match_it(gateway):
    (one, _), (_, verifier) = gateway.approve(ALICE), gateway.approve(ALICE)
    assert problem(gateway.token(one, verifier)) == (401, "token_rejected")


def test_the_php_library_may_paste_any_reply_into_the_url(site, gateway):
    good, bad = call(gateway, "initiate", AWKWARD), call(gateway, "initiate", {"certreq": "x"})
    assert not re.search(r"\s", good.text + bad.text)
    assert send(site, f"authorize?{good.text}").status_code == 200
    page = send(site, f"authorize?{bad.text}")
    assert page.status_code == 400 and "could not start" in alert(page)


@pytest.mark.parametrize(
    "habit",
    [
        lambda: {"oauth_timestamp": time.time_ns() // 10**6},
        lambda: {"oauth_nonce": secrets.randbits(63)},
        lambda: {"oauth_nonce": -secrets.randbits(63)},
        lambda: {"oauth_nonce": secrets.token_hex(128)},
        lambda: {"oauth_version": None},
        lambda: {"oauth_token": ""},
    ],
    ids=["milliseconds", "decimal", "negative", "long", "no version", "empty token"],
)
def test_timestamps_nonces_and_versions_vary(gateway, habit):
    assert call(gateway, "initiate", habit()).status_code == 200


def test_stale_milliseconds_are_refused_too(gateway):
    reply = call(gateway, "initiate", {"oauth_timestamp": (int(time.time()) - 16 * 60) * 1000})
    assert problem(reply) == (401, "timestamp_refused")


@pytest.mark.parametrize("digest", [hashlib.sha1, hashlib.sha256])
def test_a_body_hash_is_accepted_and_checked(site, gateway, digest):
    def post(body):
        hashed = {"oauth_body_hash": base64.b64encode(digest(b"{}").digest()).decode()}
        target = f"initiate?{encode(signed(gateway, 'initiate', hashed, 'POST'))}"
        return send(site, target, "POST", {"Content-Type": "application/json"}, body)

    assert post("{}").status_code == 200
    assert problem(post("[]")) == (401, "signature_invalid")


def test_the_signed_url_is_never_taken_from_a_header(site, gateway):
    claims = {"Host": "other.example", "X-Forwarded-Host": "other.example"}
    claims |= {"X-Forwarded-Proto": "http", "Forwarded": "host=other.example"}
    assert call(gateway, "initiate", headers=claims).status_code == 200
    elsewhere = Gateway(
        Site(site.config, "https://other.example/oauth", site.ca), gateway.consumer_key, gateway.key
    )
    reply = send(site, f"initiate?{encode(signed(elsewhere, 'initiate'))}", headers=claims)
    assert problem(reply) == (401, "signature_invalid")


def test_a_repeated_name_is_refused_wherever_its_copies_are(site, gateway):
    parameters = signed(gateway, "initiate", {"a": 1}, "POST")
    target = f"initiate?{encode(parameters)}"
    for reply in [
        send(site, f"{target}&a=1", "POST"),
        send(site, f"{target}&%61=2", "POST"),
        send(site, target, "POST", body="a=1"),
        send(site, target, "POST", header({"oauth_nonce": parameters["oauth_nonce"]})),
    ]:
        assert problem(reply) == (400, "parameter_rejected") and "more than once" in advice(reply)


@pytest.mark.parametrize("place", ["QUERY", "AUTH_HEADER", "BODY"])
def test_unknown_parameters_come_back_except_from_getcert(site, gateway, place):
    extra = AWKWARD | {"username": "root"}
    first = gateway.initiate(extra, place=place)
    answer = sign_in(site, f"{site.url}/authorize?{first.text}", ALICE)
    token, verifier = query(answer.headers["Location"]).values()
    second = gateway.token(token, verifier, parameters=extra, place=place)
    for reply in [first, second]:
        assert {n: v for n, v in form(reply.text).items() if not n.startswith("oauth_")} == extra
    third = gateway.getcert(form(second.text)["oauth_token"], parameters=extra, place=place).text
    assert third.startswith("username=alice\n-----BEGIN") and third.endswith("CERTIFICATE-----\n")
    assert "username=root" not in third


@pytest.mark.parametrize(
    "write",
    [
        urlencode,
        encode,
        lambda parameters: re.sub("%..", lambda escape: escape[0].lower(), encode(parameters)),
        lambda parameters: encode(parameters).replace("a1=&", "a1&&"),
    ],
    ids=["plus", "%20", "lower case", "no equals sign"],
)
def test_every_spelling_of_a_query_has_one_signature(site, gateway, write):
    assert send(site, f"initiate?{write(signed(gateway, 'initiate', AWKWARD))}").status_code == 200


def test_a_plus_may_be_bare_in_a_signature(site, gateway):
    def with_a_plus():
        tries = iter(lambda: signed(gateway, "initiate"), None)
        return next(each for each in tries if "+" in each["oauth_signature"])

    parameters = with_a_plus()
    bare = header(parameters, lambda value: quote(value, safe="+/="))
    target = f"initiate?{encode({'certreq': parameters['certreq']})}"
    assert send(site, target, headers=bare).status_code == 200

    parameters = with_a_plus()
    ending = f"oauth_signature={parameters.pop('oauth_signature')}"
    assert send(site, f"initiate?{encode(parameters)}&{ending}").status_code == 200


@pytest.mark.parametrize(
    ("callback", "expected"),
    [
        ("https://g.example", "https://g.example?{}"),
        ("https://G.example:8443/a/../%7Eb%2f", "https://G.example:8443/a/../%7Eb%2f?{}"),
        ("https://g.example/?s=a%20b+c%26&e=&s=2", "https://g.example/?s=a%20b+c%26&e=&s=2&{}"),
        ("https://g.example/;j=1?x=1#/tab?y=%23", "https://g.example/;j=1?x=1&{}#/tab?y=%23"),
        ("https://[2001:db8::1]/#top", "https://[2001:db8::1]/?{}#top"),
        ("https://g.example/é?q=é é", "https://g.example/%C3%A9?q=%C3%A9%20%C3%A9&{}"),
    ],
)
def test_a_callback_comes_back_intact(site, gateway, callback, expected):
    url = f"{site.url}/authorize?{call(gateway, 'initiate', {'oauth_callback': callback}).text}"
    location = sign_in(site, url, ALICE).headers["Location"]
    ours = f"oauth_token={query(url)['oauth_token']}&oauth_verifier="
    assert location == expected.format(ours + query(location)["oauth_verifier"])


def test_deny_links_home_and_never_calls_back(site, gateway):
    page = Form(site, gateway.begin())
    answer = page.submit(deny="1")
    assert answer.status_code == 200 and 'href="https://old.example/"' in answer.text
    assert CALLBACK not in answer.text
    assert problem(gateway.token(page.hidden["oauth_token"], "x")) == (401, "permission_denied")


@pytest.mark.parametrize("endpoint", ["initiate", "token", "getcert"])
def test_a_signed_endpoint_refuses_with_a_form_and_never_redirects(site, endpoint):
    reply = send(site, endpoint)
    assert problem(reply) == (400, "parameter_absent") and advice(reply).endswith(".")
    assert reply.headers["Content-Type"] == "application/x-www-form-urlencoded"
    assert send(site, f"{endpoint}/").status_code == 404


@pytest.mark.parametrize("endpoint", ["initiate", "authorize", "token", "getcert", "register"])
def test_ping_answers_204(site, endpoint):
    assert [send(site, f"{endpoint}?ping", verb).status_code for verb in ["GET", "HEAD"]] == [
        204
    ] * 2


def test_every_sample_request_has_a_test():
    assert ACCEPTED and {path.name for path in REQUESTS.glob("*.txt")} == {*ACCEPTED, *REFUSED}


@pytest.mark.parametrize("name", ACCEPTED)
def test_each_form_of_request_ends_in_a_certificate_for_its_key(gateway, name):
    text = (REQUESTS / name).read_bytes().decode()
    leaf = gateway.flow(ALICE, {"certreq": text})[1][0]
    der = base64.urlsafe_b64decode(re.sub(r"-----.*?-----|\s", "", text) + "==")
    pkcs1 = serialization.Encoding.DER, serialization.PublicFormat.PKCS1
    assert leaf.public_key().public_bytes(*pkcs1) in der


@pytest.mark.parametrize(("name", "cause"), REFUSED.items())
def test_each_bad_request_is_refused_with_its_cause(gateway, name, cause):
    reply = gateway.initiate({"certreq": (REQUESTS / name).read_bytes().decode()})
    assert problem(reply) == (400, "parameter_rejected") and cause in advice(reply)


def test_one_request_made_from_the_gateways_own_key_may_be_used_for_ever(gateway):
    request = {"certreq": certreq(gateway.key)}
    first, second = (gateway.flow(ALICE, request)[1][0] for _ in range(2))
    assert first.public_key() == second.public_key() == gateway.key.public_key()
    assert first.serial_number != second.serial_number


def test_a_bad_signature_is_explained_by_the_url_and_the_base_string(site, gateway):
    wrong = Gateway(site, gateway.consumer_key, rsa_key("other"))
    parameters = signed(wrong, "initiate", AWKWARD)
    reply = send(site, f"initiate?{encode(parameters)}")
    assert problem(reply) == (401, "signature_invalid") and "WWW-Authenticate" in reply.headers
    assert f" {site.url}/initiate " in advice(reply)
    assert advice(reply).endswith(" " + base_string(f"{site.url}/initiate", parameters))

    token, verifier = gateway.approve(ALICE)
    told = unquote(advice(wrong.token(token, verifier)))
    assert "oauth_verifier=HIDDEN" in told and token not in told and verifier not in told


@pytest.mark.parametrize("place", ["url", "header", "body"])
def test_perls_net_oauth_is_a_gateway_too(site, gateway, tmp_path, place):
    (tmp_path / "key").write_text(private_pem(gateway.key))

    def step(endpoint, kind, extra, **given):
        verb = "POST" if place == "body" else "GET"
        given |= {"kind": kind, "request_method": verb, "request_url": f"{site.url}/{endpoint}"}
        given |= {"consumer_key": gateway.consumer_key, "nonce": secrets.token_hex(16)}
        script = ["perl", ROOT / "tests/e2e/harness/gateways/sign.pl", tmp_path / "key"]
        made = run(*script, input=json.dumps(given | {"extra_params": extra})).stdout
        made = json.loads(made)[place]
        match place:
            case "url":
                return send(site, made.removeprefix(f"{site.url}/"))
            case "header":
                return send(site, f"{endpoint}?{encode(extra)}", headers={"Authorization": made})
        return send(site, endpoint, verb, body=made)

    extra = {"certreq": certreq(), "note": "x y+z 网", "empty": ""}
    first = step("initiate", "request token", extra, callback=f"{CALLBACK}?a=b%20c")
    assert first.status_code == 200, advice(first)
    answer = sign_in(site, f"{site.url}/authorize?{first.text}", ALICE)
    _, token, verifier = query(answer.headers["Location"]).values()
    second = step("token", "access token", {}, token=token, token_secret="", verifier=verifier)
    access = form(second.text)["oauth_token"]
    third = step("getcert", "protected resource", {}, token=access, token_secret="")
    leaf = x509.load_pem_x509_certificate(third.content.split(b"\n", 1)[1])
    assert leaf.public_key() == rsa_key("user").public_key()
