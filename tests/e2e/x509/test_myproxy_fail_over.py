"""The issuer with a list of two real MyProxy servers."""

import time

import pytest
from harness.gateways.by_hand import alert, ledger
from harness.process import wait_until
from harness.servers import grid
from harness.servers.myproxy import ALICE, MyProxy
from harness.sites.dev import DevSite
from harness.users.forms import sign_in

REST = 2
ONLY_AT_SECOND = ("bob", "what the second server takes")


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    with MyProxy(tmp_path_factory.mktemp("first")) as server:
        yield server


@pytest.fixture(scope="module")
def second(tmp_path_factory):
    with MyProxy(tmp_path_factory.mktemp("second")) as server:
        accounts = [f"{name}:{password}:myproxy\n" for name, password in [ALICE, ONLY_AT_SECOND]]
        (server.folder / "passwords").write_text("".join(accounts))
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, first, second):
    folder = tmp_path_factory.mktemp("site")
    (folder / "roots.pem").write_text(first.ca.read_text() + second.ca.read_text())
    flags = ["--myproxy", first.address, "--myproxy", second.address]
    settings = {"CONNECT": 2, "ANSWER": 3, "REST": REST}
    env = {f"GATEPASS_ISSUER__MYPROXY__{name}_SECONDS": value for name, value in settings.items()}
    with DevSite(folder / "dev", *flags, "--myproxy-trust", folder / "roots.pem", env=env) as dev:
        yield dev


def signer(gateway, user=ALICE):
    gateway.flow(user)
    return ledger(gateway, "issued")[0]["detail"].removeprefix("Signed by ").split(". ")[0]


@pytest.fixture
def gateway(site, first):
    """Every test begins with the first server in use."""
    gateway = site.add_gateway()
    wait_until(lambda: signer(gateway) == first.address, "the first server's rest to end")
    return gateway


def test_a_wrong_password_is_never_tried_at_another_server(site, gateway, first, second):
    assert sign_in(site, gateway.begin(), ONLY_AT_SECOND).status_code == 403
    assert signer(gateway) == first.address
    with grid.down(first):
        assert signer(gateway, ONLY_AT_SECOND) == second.address


@pytest.mark.parametrize(
    ("fault", "may_have_signed"),
    [(grid.frozen, False), (grid.unable_to_sign, True)],
)
def test_the_next_server_stands_in(gateway, first, second, fault, may_have_signed):
    with fault(first):
        assert signer(gateway) == second.address
    assert ledger(gateway, "failed-sign-in") == []
    assert len(ledger(gateway, "unfinished")) == may_have_signed


def test_a_password_that_gets_no_answer_is_not_sent_on(site, gateway, first, second):
    with grid.stuck_in_pam(first):
        reply = sign_in(site, gateway.begin(), ALICE)
        assert reply.status_code == 503 and "second factor" in alert(reply)
        assert signer(gateway) == second.address
    assert ledger(gateway, "failed-sign-in") == []


def test_a_server_that_was_down_is_left_alone_for_a_while(gateway, first, second):
    with grid.down(first):
        started = time.monotonic()
        assert signer(gateway) == second.address
    wait_until(lambda: signer(gateway) == first.address, "the rest to end")
    assert time.monotonic() - started >= REST


def test_a_resting_server_is_still_asked_when_no_other_answers(site, gateway, first, second):
    with grid.down(second):
        with grid.down(first):
            reply = sign_in(site, gateway.begin(), ALICE)
        assert reply.status_code == 503 and "not answering" in alert(reply)
        assert signer(gateway) == first.address
