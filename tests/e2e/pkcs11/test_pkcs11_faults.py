"""A token that is lost, slow, hung, or given the wrong PIN."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness.gateways.oauth2 import GETCERT, error, get, leaf
from harness.process import wait_past, wait_until
from harness.servers.softhsm import P256, Shim, SoftHsm, Token
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.pkcs11 import ALICE, Pkcs11

EVERYTHING = f"{GETCERT} ssh ssh:alpine ssh:birch offline_access"
UNAVAILABLE = (503, "temporarily_unavailable")
# The issuer waits this long for a token, so whatever queued behind one would take longer.
PATIENCE = 4


@pytest.fixture(scope="module")
def shim(tmp_path_factory):
    return Shim(tmp_path_factory.mktemp("token") / "shim")


@pytest.fixture(scope="module")
def token(tmp_path_factory, shim):
    return Token(SoftHsm(tmp_path_factory.mktemp("softhsm")), "alpine", shim.module)


@pytest.fixture(scope="module")
def site(tmp_path_factory, token, shim):
    """Alpine's key and the built-in CA's are in `token`. Birch has another, of the same module."""
    birch = Token(token.hsm, "birch", shim.module)
    keys = {each.label: {"ssh.ca_key": each.generate("ssh")} for each in (token, birch)}
    env = {"GATEPASS_ISSUER__BUILTIN__CA__KEY": token.generate("x509", P256)}
    env["GATEPASS_ISSUER__BUILTIN__CA__CERT"] = token.self_signed("x509")
    pkcs11 = Pkcs11(token.hsm, keys)
    with DevSite(tmp_path_factory.mktemp("faults") / "dev", pkcs11=pkcs11, env=env) as site:
        site.birch = birch
        yield site
        assert token.pin not in site.log and birch.pin not in site.log


@pytest.fixture(scope="module")
def client(site):
    return site.client()


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


@pytest.fixture
def tokens(site, client, token):
    wait_for_tokens(site, token)
    return client.grant(ALICE, EVERYTHING)


def wait_for_tokens(site, token):
    site.pkcs11.wait_for_keys(token, "ssh", "x509")
    site.pkcs11.wait_for_keys(site.birch, "ssh")


def check_the_rest_is_quick(site, client, key):
    started = time.monotonic()
    tokens = client.renew(client.grant(ALICE, EVERYTHING))
    key.certify(client, tokens, cluster="default")
    assert "alpine" in [cluster["id"] for cluster in get(site, "/clusters").json()]
    assert site.is_ready()
    assert time.monotonic() - started < PATIENCE - 1


def test_a_lost_token_gives_503_and_is_picked_up_again(site, client, token, tokens, key):
    with token.lost():
        for _ in range(2):
            assert error(client.sshcert(tokens, key.public, cluster="alpine")) == UNAVAILABLE
            assert error(client.getcert(tokens)) == UNAVAILABLE
        assert site.pkcs11.token_up(token, "ssh") == site.pkcs11.token_up(token, "x509") == 0
        assert "a token cannot sign" in site.log
        check_the_rest_is_quick(site, client, key)
    wait_for_tokens(site, token)
    assert "a token has come back" in site.log
    key.certify(client, tokens, cluster="alpine")
    assert leaf(client.getcert(tokens)).issuer.rfc4514_string() == "CN=x509"


def test_a_token_that_is_absent_at_the_start_spoils_no_other(site, client, token, tokens, key):
    def renew_for_a_while(tokens):
        """Long enough for the issuer to restart the module that both tokens use."""
        statuses, end = set(), time.monotonic() + 2.5
        while time.monotonic() < end:
            tokens = client.renew(tokens)
            for cluster in "alpine", "birch":
                reply = client.sshcert(tokens, key.public, cluster=cluster)
                statuses.add((cluster, reply.status_code))
        return statuses

    with token.lost():
        site.restart()
        check_the_rest_is_quick(site, client, key)
        assert error(client.sshcert(tokens, key.public, cluster="alpine")) == UNAVAILABLE
        grants = [client.grant(ALICE, EVERYTHING) for _ in range(3)]
        with ThreadPoolExecutor(3) as pool:
            seen = set().union(*pool.map(renew_for_a_while, grants))
        assert seen == {("alpine", 503), ("birch", 200)}
    wait_for_tokens(site, token)
    key.certify(client, tokens, cluster="alpine")


def test_a_signature_that_fails_is_in_the_ledger_and_spends_nothing(site, shim, token, key):
    wait_for_tokens(site, token)
    client = site.client()
    tokens = client.grant(ALICE, "ssh:alpine")
    with shim.made_to("fail"):
        assert error(client.sshcert(tokens, key.public)) == UNAVAILABLE
    [recorded], [unfinished] = client.ledger("ssh-issued"), client.ledger("unfinished")
    assert str(recorded["id"]) in unfinished["detail"]
    key.certify(client, tokens)
    assert error(client.sshcert(tokens, key.public)) == (401, "invalid_token")


def test_a_slow_token_still_signs(client, shim, tokens, key):
    with shim.made_to("slow"):
        started = time.monotonic()
        key.certify(client, tokens, cluster="alpine")
    assert time.monotonic() - started > 1


def test_a_hung_token_gives_503_and_blocks_nothing_else(site, client, shim, token, tokens, key):
    grants = [tokens, *(client.grant(ALICE, EVERYTHING) for _ in range(7))]
    before = shim.count("waiting")
    with shim.made_to("hang"), ThreadPoolExecutor(9) as pool:
        replies = [pool.submit(client.sshcert, it, key.public, cluster="alpine") for it in grants]
        replies.append(pool.submit(client.getcert, tokens))
        wait_until(lambda: shim.count("waiting") == before + 2, "both keys to hang")
        check_the_rest_is_quick(site, client, key)
        assert {error(reply.result()) for reply in replies} == {UNAVAILABLE}
        assert max(it.result().elapsed.total_seconds() for it in replies) < 2 * PATIENCE

        again = client.sshcert(tokens, key.public, cluster="alpine")
        assert error(again) == UNAVAILABLE and again.elapsed.total_seconds() < PATIENCE - 1
        assert site.pkcs11.token_up(token, "ssh") == 0
        assert shim.count("waiting") == before + 2, "calls must not pile up in the token"
    wait_for_tokens(site, token)
    for each in grants:
        key.certify(client, each, cluster="alpine")
    assert leaf(client.getcert(tokens)).issuer.rfc4514_string() == "CN=x509"


def test_the_issuer_starts_and_stops_while_a_token_hangs(site, client, shim, key):
    assert site.process.stop() == 0
    before = shim.count("waiting")
    with shim.made_to("hang"):
        site.start()
        wait_until(lambda: shim.count("waiting") > before, "the token to hang")
        check_the_rest_is_quick(site, client, key)
        started = time.monotonic()
        status, seconds = site.process.stop(), time.monotonic() - started
    site.start()
    assert status == 0 and seconds < PATIENCE + 2


def test_a_wrong_pin_is_tried_once_and_a_corrected_file_is_read(site, client, shim, token, key):
    assert site.process.stop() == 0
    token.pin_file.write_text("not the PIN\n")
    before = shim.count("logins")
    # Without the other token, every login is to this one.
    with site.birch.lost():
        try:
            site.start()
            tokens, end = client.grant(ALICE, EVERYTHING), time.monotonic() + 2.5
            while time.monotonic() < end:
                assert error(client.sshcert(tokens, key.public, cluster="alpine")) == UNAVAILABLE
                assert error(client.getcert(tokens)) == UNAVAILABLE
                wait_past(time.time() + 0.5)
            assert shim.count("logins") == before + 1
            assert "the token refused the PIN" in site.log
        finally:
            token.pin_file.write_text(token.pin)
        key.certify(client, tokens, cluster="alpine")
    shown = site.all_that_it_shows()
    assert "not the PIN" not in shown and token.pin not in shown
