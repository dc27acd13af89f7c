"""The Python, Java and Rust libraries, through their examples. Each step is a new process."""

import hashlib
import json
import re
import stat
import time
from datetime import UTC, datetime

import jwt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat
from harness.fakes.faulty_service import FaultyService, answer, certify, silence, trickle
from harness.gateways.examples import INSTALLERS, Example
from harness.gateways.oauth1 import CALLBACK, certreq, private_pem, query, rsa_key
from harness.process import run
from harness.servers.myproxy import ALICE, BOB
from harness.users.forms import Form, sign_in

PKCS1, PKCS8 = PrivateFormat.TraditionalOpenSSL, PrivateFormat.PKCS8
KEY = rsa_key("gateway")
OAUTH2 = ("--redirect-uri", CALLBACK, "--ssh", "true")
GRANT = {"username": "alice", "scope": [], "access_token": "ac-cess", "refresh_token": "re-fresh"}


@pytest.fixture(scope="module", params=INSTALLERS)
def installed(request, tmp_path_factory):
    return INSTALLERS[request.param](tmp_path_factory.mktemp(request.param))


@pytest.fixture(scope="module")
def gateway(site):
    """It refuses SHA-1, so whatever works with it is signed with SHA-256."""
    return site.add_gateway(*OAUTH2, "--renewal-days", "7", "--refuse-sha1", "true")


@pytest.fixture
def example(installed, site, gateway, tmp_path):
    (tmp_path / "key").write_text(private_pem(KEY, PKCS8))
    settings = {"url": site.url, "ca_file": site.ca, "consumer_key": gateway.consumer_key}
    return Example(installed, tmp_path, key_file="key", **settings)


@pytest.fixture
def example2(example, site):
    example.settings["url"] = site.oauth2_url
    return example


@pytest.fixture
def faulty(example, tmp_path):
    """The example talks to this in place of Gatepass."""
    with FaultyService(tmp_path) as service:
        example.settings |= {"url": service.url, "ca_file": service.ca}
        yield service


@pytest.fixture
def approved(example, gateway):
    """The callback of a request that another program began, and stored for the example."""
    token, verifier = gateway.approve(ALICE)
    example.state = {"url": "", "token": token, "key": user_key("user")}
    return f"{CALLBACK}?oauth_token={token}&oauth_verifier={verifier}"


def user_key(label):
    return {"pem": private_pem(rsa_key(label), PKCS1), "request": certreq(rsa_key(label))}


def approve(site, url, user=ALICE):
    return sign_in(site, url, user).headers["Location"]


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def check_credential(path, myproxy, user, hours, kind="end entity credential"):
    """Gives the public key."""
    assert mode(path) == 0o600
    info = run("grid-proxy-info", "-file", path).stdout
    assert f"identity : /DC=org/DC=example/CN={user.title()} Example\n" in info and kind in info
    run("openssl", "verify", "-allow_proxy_certs", "-CAfile", myproxy.ca, "-untrusted", path, path)
    leaf = x509.load_pem_x509_certificate(path.read_bytes())
    assert serialization.load_pem_private_key(path.read_bytes(), None).public_key() == (
        leaf.public_key()
    )
    left = leaf.not_valid_after_utc - datetime.now(UTC)
    assert left.total_seconds() == pytest.approx(hours * 3600, abs=300)
    return leaf.public_key()


def check_ssh_files(path, user, hours):
    """Gives the public key."""
    assert mode(path) == 0o600
    beside = path.with_name(f"{path.name}-cert.pub")
    assert re.search(rf"Principals: \s+{user}\s+Critical", run("ssh-keygen", "-Lf", beside).stdout)
    certificate = serialization.load_ssh_public_identity(beside.read_bytes().strip())
    assert certificate.valid_before - time.time() == pytest.approx(hours * 3600, abs=300)
    # A signature by way of the certificate shows that OpenSSH can use the two files together.
    signature = path.with_name("signature")
    signed = run("ssh-keygen", "-Y", "sign", "-n", "test", "-f", beside, input="text")
    signature.write_text(signed.stdout)
    run("ssh-keygen", "-Y", "check-novalidate", "-n", "test", "-s", signature, input="text")
    return certificate.public_key()


def test_two_calls_give_a_credential_file(example, site, myproxy):
    callback = f"{CALLBACK}?next=%2Fa+b*~&name=é"
    returned = approve(site, example.step("request", callback, lifetime=7200), BOB)
    assert (query(returned)["next"], query(returned)["name"]) == ("/a b*~", "é")
    assert mode(example.state_file) == 0o600
    example.out.write_text("an older file, which anyone may read")
    example.out.chmod(0o644)
    assert example.step("collect", returned) == "bob"
    check_credential(example.out, myproxy, "bob", hours=2)
    assert {file.name for file in example.folder.iterdir()} == {"key", "state", "out"}


def test_an_old_gateway_gets_a_limited_proxy_with_sha1_and_pkcs1(example, site, myproxy):
    (example.folder / "key").write_text(private_pem(KEY, PKCS1))
    old = site.add_gateway("--proxy-limited", "true")
    example.settings |= {"consumer_key": old.consumer_key, "signature": "RSA-SHA1"}
    example.settings["url"] = site.url.replace("localhost", "LocalHost") + "/"
    assert example.step("collect", approve(site, example.step("request", CALLBACK))) == "alice"
    check_credential(example.out, myproxy, "alice", 12, "RFC 3820 compliant limited proxy")


def test_the_sha1_option_reaches_the_wire(example):
    error = example.fail("Refused", "request", CALLBACK, signature="RSA-SHA1")
    assert "signature_method_rejected" in error


def test_a_callback_with_another_token_is_refused_and_spends_nothing(example, gateway, approved):
    example.fail("CallbackMismatch", "collect", approved.replace("oauth_token=", "oauth_token=x"))
    assert gateway.collect(*query(approved).values())[0] == "alice"


def test_a_certificate_for_another_key_is_not_written(example, approved):
    example.state |= {"key": user_key("another user")}
    example.fail("KeyMismatch", "collect", approved)
    assert not example.out.exists()


def test_damaged_state_is_named_and_not_quoted(example, request):
    example.state = {"url": "", "token": "to-ken", "key": {"pem": user_key("user")["pem"]}}
    # In Rust, reading the state is serde's job.
    kind = "Error" if request.node.callspec.params["installed"] == "rust" else "Config"
    assert "request" in example.fail(kind, "collect", CALLBACK)


def test_a_refusal_carries_the_problem_the_advice_and_the_status(example, site, approved):
    (example.folder / "key").write_text(private_pem(rsa_key("another gateway")))
    error = example.fail("Refused", "collect", approved)
    assert "signature_invalid" in error and f"{site.url}/token" in error
    assert re.search(r"\b401\b", error)


def test_a_grant_gives_both_credentials_and_renews_until_it_is_revoked(example2, site, myproxy):
    example, ssh = example2, example2.out.with_suffix(".ssh")
    assert example.step("finish", approve(site, example.step("authorize", CALLBACK))) == "alice"
    first = check_credential(example.out, myproxy, "alice", 12), check_ssh_files(ssh, "alice", 12)
    spent = example.state["refresh_token"]

    assert example.step("renew", lifetime=3600) == "alice"
    assert check_credential(example.out, myproxy, "alice", 1) != first[0]
    assert check_ssh_files(ssh, "alice", 1) == first[1]
    assert example.state["refresh_token"] != spent

    example.step("revoke")
    assert "invalid_grant" in example.fail("Refused", "renew")


def test_a_grant_without_renewal_says_so(example2, site):
    example2.settings["consumer_key"] = site.add_gateway(*OAUTH2).consumer_key
    returned = approve(site, example2.step("authorize", CALLBACK))
    example2.step("finish", returned.partition("?")[2])
    assert example2.state["scope"] and "offline_access" not in example2.state["scope"]
    assert "not renewable" in example2.fail("Config", "renew")


def test_a_denial_is_believed_only_with_the_right_state_and_issuer(example2, site):
    returned = Form(site, example2.step("authorize", CALLBACK)).submit(deny="1").headers["Location"]
    for name in ("state=", "iss="):
        example2.fail("CallbackMismatch", "finish", returned.replace(name, f"{name}x"))
    assert "access_denied" in example2.fail("Refused", "finish", returned)


@pytest.mark.parametrize(
    "content",
    [
        KEY.private_bytes(Encoding.DER, PKCS1, serialization.NoEncryption()),
        f"Bag Attributes\n{private_pem(KEY)}".replace("\n", "\r\n  ").encode("utf-16"),
    ],
    ids=["der", "indented-utf16"],
)
def test_a_key_loads_in_other_forms(example2, content):
    (example2.folder / "key").write_bytes(content)
    example2.state = GRANT
    # RFC 7009 §2.2: with an unknown token, only the gateway's signature can fail.
    assert example2.step("revoke") == ""


@pytest.mark.parametrize(
    ("key", "form"),
    [
        (ed25519.Ed25519PrivateKey.generate(), PKCS8),
        (ec.generate_private_key(ec.SECP256R1()), PKCS8),
        (ec.generate_private_key(ec.SECP384R1()), PrivateFormat.TraditionalOpenSSL),
    ],
    ids=["ed25519", "p256", "p384-sec1"],
)
def test_a_key_on_a_curve_signs_for_oauth2(example2, site, key, form, request):
    (example2.folder / "key").write_text(private_pem(key, form))
    if request.node.callspec.params["installed"] == "rust":
        assert "RSA" in example2.fail("Config", "authorize", CALLBACK)
        return
    gateway = site.add_gateway(*OAUTH2, "--renewal-days", "7", key=key)
    example2.settings["consumer_key"] = gateway.consumer_key
    example2.grant(site, ALICE, "ssh offline_access")
    # Every worker must give a grant with no SSH key the same one, though ECDSA's signatures vary.
    example2.state = example2.state | {"ssh_key": None}
    text = f"gatepass ssh key {example2.state['refresh_token']}"
    if isinstance(key, ed25519.Ed25519PrivateKey):
        secret = key.sign(text.encode())
    else:
        secret = f"{text} {key.private_numbers().private_value}".encode()
    example2.step("ssh", "default", "id")
    written = serialization.load_ssh_private_key((example2.folder / "id").read_bytes(), None)
    assert written.private_bytes_raw() == hashlib.sha256(secret).digest()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"url": "http://localhost:1/oauth"}, "must be https"),
        ({"url": "https://localhost:1/oauth?a=b"}, "no query"),
        ({"key_file": "short"}, "2048 bits"),
        ({"key_file": "encrypted"}, "unencrypted"),
        ({"ca_file": "absent"}, "cannot use absent"),
        ({"ca_file": "key"}, "no PEM certificate"),
    ],
    ids=["http", "query", "short-key", "encrypted-key", "absent-ca", "not-a-ca"],
)
def test_a_bad_setting_is_named(example, settings, words):
    locked = KEY.private_bytes(Encoding.PEM, PKCS8, serialization.BestAvailableEncryption(b"x"))
    (example.folder / "encrypted").write_bytes(locked)
    (example.folder / "short").write_text(private_pem(rsa_key("short", 1024)))
    assert words in example.fail("Config", "request", CALLBACK, **settings)


@pytest.mark.parametrize("roots", ["the system's", "another CA"])
def test_an_untrusted_service_is_refused(example, myproxy, approved, roots):
    ca_file = myproxy.ca if roots == "another CA" else None
    error = example.fail("Transport", "collect", approved, ca_file=ca_file)
    assert "certificat" in error.lower()


def test_a_trusted_certificate_for_another_name_is_refused(example, faulty):
    example.state = GRANT
    error = example.fail("Transport", "revoke", url=faulty.url.replace("localhost", "127.0.0.1"))
    assert "127.0.0.1" in error or "NotValidForName" in error
    assert faulty.asked == []


@pytest.mark.parametrize("stall", [silence, trickle])
def test_a_stalled_call_times_out(example, faulty, stall):
    faulty.answers["/revoke"], example.state = stall, GRANT
    started = time.monotonic()
    assert re.search("(?i)timed ?out", example.fail("Transport", "revoke", timeout=1))
    assert 1 <= time.monotonic() - started < 40


@pytest.mark.parametrize(
    ("reply", "kind", "pattern"),
    [
        (answer("", 302, {"Location": "/elsewhere"}), "Refused", "http_302"),
        (answer("<h1>100%</h1>", 502, {"Retry-After": 37}), "Refused", r"http_502.*\D37\D"),
        (answer("<h1>Welcome</h1>"), "Protocol", "no oauth_token"),
        (answer("oauth_token=cut", headers={"Content-Length": 99}), "Transport", ""),
    ],
    ids=["redirect", "proxy-error", "wrong-site", "cut-short"],
)
def test_a_strange_answer_is_a_typed_error(example, faulty, reply, kind, pattern):
    faulty.answers["/token"] = reply
    example.state = {"url": "", "token": "to-ken", "key": user_key("user")}
    error = example.fail(kind, "collect", f"{CALLBACK}?oauth_token=to-ken&oauth_verifier=veri-fier")
    assert re.search(pattern, error)
    assert faulty.asked == ["/token"]


def finish_with(example, faulty, kind, **changed):
    """Ends an OAuth 2 flow at the faulty service, whose ID token is right but for `changed`."""
    claims = {"iss": faulty.url, "aud": example.settings["consumer_key"], "nonce": "n-once"}
    claims |= {"sub": 'zoë "\\😀', "exp": int(time.time()) + 600, **changed}
    tokens = {"id_token": jwt.encode(claims, KEY, "RS256"), "access_token": "ac-cess"}
    tokens |= {"scope": "openid", "unknown": [{}, [], -1.5e30, True, None]}
    faulty.answers["/token"] = answer(json.dumps(tokens, indent=1))
    pending = {"url": "", "state": "st-ate", "nonce": "n-once", "code_verifier": "veri-fier"}
    example.state = pending | {"redirect_uri": CALLBACK}
    return example.fail(kind, "finish", f"code=co-de&state=st-ate&iss={faulty.url}")


@pytest.mark.parametrize("claim", [{"iss": "x"}, {"aud": "x"}, {"nonce": "x"}, {"exp": 1}], ids=str)
def test_an_id_token_for_another_request_is_refused(example, faulty, claim):
    assert "ID token" in finish_with(example, faulty, "Protocol", **claim)


def test_a_good_id_token_gives_a_grant_that_survives_a_failed_certificate(example, faulty):
    faulty.answers["/getcert"] = answer("-----BEGIN CERTIFICATE-----\nAAAA\n-----END")
    assert "no certificate" in finish_with(example, faulty, "Protocol")
    assert example.state["username"] == 'zoë "\\😀'


def test_an_ssh_certificate_for_another_key_is_not_written(example, faulty):
    run("ssh-keygen", "-t", "ed25519", "-N", "", "-f", "other", cwd=example.folder)
    run("ssh-keygen", "-s", "other", "-I", "id", "-n", "alice", "other.pub", cwd=example.folder)
    line = (example.folder / "other-cert.pub").read_text()
    faulty.answers |= {"/getcert": certify, "/sshcert": answer(line)}
    finish_with(example, faulty, "KeyMismatch")
    assert example.out.exists() and not example.out.with_suffix(".ssh").exists()
