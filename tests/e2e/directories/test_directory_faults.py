"""A directory that is down, slow or not to be trusted, and the servers beside it."""

import signal
import time

import pytest
import requests
from harness.gateways.by_hand import alert, asks_for_password
from harness.gateways.oauth2 import error
from harness.process import run, wait_past, wait_until
from harness.servers.ldap import ALICE, BOB, SERVICE, Slapd, dn
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.directory import (
    EVERYTHING,
    Ldap,
    attempt,
    every_sign_in,
    refresh,
    renewals,
    statuses,
)
from harness.users.forms import Form

SITES_FAULT = "cannot reach its directory of users just now. The fault is the site's"
# A grant keeps this many, and drops the oldest.
ACCESS_TOKENS = 200
ONLY_AT_SECOND = ("bob", "what the second server takes")


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("first")) as server:
        yield server


@pytest.fixture(scope="module")
def second(tmp_path_factory, first):
    with first.copy(tmp_path_factory.mktemp("second") / "ldap") as server:
        server.set(dn("bob"), userPassword=ONLY_AT_SECOND[1])
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, first, second):
    env = {"GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_NAME": 3}
    env["GATEPASS_TRANSACTIONS__LIMITS__REFRESH_GRACE_SECONDS"] = 1
    folder = tmp_path_factory.mktemp("site")
    ldap = Ldap(first, first.url, second.url, timeout_seconds=1)
    with DevSite(folder / "dev", ldap=ldap, env=env) as site:
        yield site


@pytest.fixture
def client(site, first, second):
    """Every test begins with both servers in use."""
    wait_until(lambda: site.ldap.is_up(first.url) and site.ldap.is_up(second.url), "both servers")
    return site.client()


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


def test_a_wrong_password_is_never_tried_at_another_server(site, client, first, second):
    assert attempt(client, ONLY_AT_SECOND).status_code == 403
    assert len(first.read(dn("bob"), "pwdFailureTime")) == 1
    assert site.ldap.is_up(first.url) == 1
    with first.stopped():
        assert attempt(client, ONLY_AT_SECOND).status_code == 303
    wait_until(lambda: site.ldap.is_up(first.url), "the first server to be found again")
    assert attempt(client, BOB).status_code == 303


@pytest.mark.parametrize("fault", ["killed", "frozen"])
def test_the_second_server_serves_while_the_first_fails(site, client, first, second, key, fault):
    tokens = client.grant(ALICE, EVERYTHING)
    with first.frozen() if fault == "frozen" else first.stopped(signal.SIGKILL):
        assert statuses(renewals(client, tokens, key)) == [200] * 3
        assert (site.ldap.is_up(first.url), site.ldap.is_up(second.url)) == (0, 1)
        assert statuses(every_sign_in(client, ALICE)) == [303] * 3


def test_a_server_that_has_restarted_costs_no_request(site, client, first, second):
    tokens = client.grant(ALICE, EVERYTHING)
    with second.stopped():
        with first.stopped():
            pass
        assert refresh(client, tokens).status_code == 200


def test_an_outage_is_the_sites_fault_and_costs_no_try(site, client, first, second):
    page = Form(site, client.begin())
    with first.stopped(), second.stopped():
        answers = [page.submit(username="alice", password="a guess") for _ in range(6)]
        for answer in answers + every_sign_in(client, ALICE):
            assert answer.status_code == 503 and SITES_FAULT in alert(answer)
            assert asks_for_password(answer)
        assert (site.ldap.is_up(first.url), site.ldap.is_up(second.url)) == (0, 0)
    assert page.submit(username=ALICE[0], password=ALICE[1]).status_code == 303
    assert not client.ledger("failed-sign-in")


@pytest.mark.parametrize("fault", ["stopped", "frozen"])
def test_an_outage_issues_nothing_and_spends_nothing(client, first, second, key, fault):
    tokens, returned = client.grant(ALICE, EVERYTHING), client.approve(ALICE, EVERYTHING)
    with getattr(first, fault)(), getattr(second, fault)():
        for answer in renewals(client, tokens, key):
            assert error(answer) == (503, "temporarily_unavailable")
            assert answer.headers["Retry-After"]
        with pytest.raises(requests.HTTPError, match="503"):
            client.redeem(returned)
        # Longer than the grace for a refresh token that is used twice.
        wait_past(time.time() + 1.1)
    assert not client.ledger("issued") and not client.ledger("unfinished")
    assert statuses(renewals(client, tokens, key)) == [200] * 3
    assert client.claims(client.redeem(returned))["preferred_username"] == "alice"


def test_a_gateway_that_keeps_trying_does_not_lose_its_access_token(site, first, second, key):
    client = site.client(method="client_secret_basic")
    tokens, session = client.grant(ALICE, EVERYTHING), client.session()
    fields = {"grant_type": "refresh_token", "refresh_token": tokens["refresh_token"]}
    with first.stopped(), second.stopped():
        # Tokens are dropped in the order of their expiry, which is in seconds.
        wait_past(time.time() + 1)
        for _ in range(ACCESS_TOKENS + 1):
            answer = session.post(
                f"{site.oauth2_url}/token", fields, auth=(client.id, client.secret)
            )
            assert answer.status_code == 503
    assert statuses(renewals(client, tokens, key)) == [200] * 3


def give_certificate(slapd, name):
    """One from the lab's own CA, for another name."""
    folder = slapd.folder
    request = run("openssl", "req", "-new", "-key", folder / "host.key", "-subj", f"/CN={name}")
    (folder / "names").write_text(f"subjectAltName=DNS:{name}\n")
    flags = ["-CA", slapd.ca, "-CAkey", folder / "ca.key", "-extfile", folder / "names"]
    with slapd.stopped():
        run("openssl", "x509", "-req", *flags, "-out", folder / "host.pem", input=request.stdout)


@pytest.mark.parametrize(
    ("fault", "logged"),
    [
        ("untrusted", "its certificate is not trusted"),
        ("wrong name", "not valid for name"),
        ("no TLS", "cannot start TLS"),
    ],
)
def test_no_password_is_sent_without_verified_tls(tmp_path, slapd, first, fault, logged):
    urls = [slapd.starttls_url] if fault == "no TLS" else [slapd.url, slapd.starttls_url]
    if fault == "wrong name":
        give_certificate(slapd, "another.example")
    elif fault == "no TLS":
        slapd.reconfigure("TLSCertificate", "#TLSCertificate")
    # slapd would count a wrong password that reached it.
    (secret := tmp_path / "secret").write_text("a wrong service password")
    ca = first.ca if fault == "untrusted" else None
    with DevSite(tmp_path / "dev", ldap=Ldap(slapd, *urls, ca=ca, secret=secret)) as site:
        answer = attempt(site.client(), ("alice", "a guess"))
        assert answer.status_code == 503 and SITES_FAULT in alert(answer)
        for url in urls:
            assert site.ldap.is_up(url) == 0
            assert any(url in line and logged in line for line in site.log.splitlines()), site.log
    assert slapd.read(SERVICE, "pwdFailureTime") == slapd.read(dn("alice"), "pwdFailureTime") == []


def test_a_base_that_cannot_be_read_is_an_outage_and_not_a_departure(client, first, second, key):
    tokens, rule = client.grant(ALICE, EVERYTHING), "to * by * none"
    with second.stopped():
        first.restrict(rule)
        try:
            assert statuses(renewals(client, tokens, key)) == [503] * 3
            assert SITES_FAULT in alert(attempt(client, ALICE))
        finally:
            first.reconfigure(f"access {rule}\n", "")
    assert statuses(renewals(client, tokens, key)) == [200] * 3


def test_a_wrong_service_password_does_not_lock_the_service_account(tmp_path, slapd):
    """The lab locks an account after five, and the issuer would try with every request."""
    (secret := tmp_path / "secret").write_text("a wrong service password")
    with DevSite(tmp_path / "dev", ldap=Ldap(slapd, secret=secret)) as site:
        client = site.client()
        for _ in range(6):
            assert SITES_FAULT in alert(attempt(client, ALICE))
        assert "refused the service account" in site.log
        assert b"a wrong service password" not in site.everything_kept()
        (site.folder / "issuer/ldap.secret").write_text(slapd.secret.read_text())
        assert attempt(client, ALICE).status_code == 303
