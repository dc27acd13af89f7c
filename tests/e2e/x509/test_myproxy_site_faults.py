"""A fault of the site is never a wrong password. Two real MyProxy servers show each fault."""

import json
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from harness.gateways.by_hand import alert, ledger
from harness.gateways.oauth2 import RENEWABLE, Client, error
from harness.process import free_port, wait_until
from harness.servers import grid
from harness.servers.myproxy import ALICE, BOB, MyProxy
from harness.sites.dev import DevSite
from harness.users.forms import sign_in

WRONG = (403, "The user name or password is not right.")
PAM_DOWN = "auth requisite pam_debug.so auth=authinfo_unavail"
MISTYPED = ("Tr0ub4dor", "a password went into the name field")


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    """They share a CA, and each has its own config and PAM rules."""
    with MyProxy(tmp_path_factory.mktemp("first")) as first:
        copy = shutil.copytree(first.folder, tmp_path_factory.mktemp("second"), dirs_exist_ok=True)
        with MyProxy(copy) as second:
            yield first, second


@pytest.fixture
def first(servers):
    return servers[0]


@pytest.fixture
def second(servers):
    return servers[1]


@pytest.fixture
def site(tmp_path, first, second):
    """A new one for each test, because an issuer remembers what servers have said."""
    flags, port = first.flags(retriever=True), free_port()
    env = {
        "GATEPASS_TELEMETRY__LISTEN": f"127.0.0.1:{port}",
        "GATEPASS_ISSUER__MYPROXY__REST_SECONDS": 1,
    }
    with DevSite(tmp_path / "dev", *flags, "--myproxy", second.address, env=env) as dev:
        dev.private_url = f"http://127.0.0.1:{port}"
        yield dev


@pytest.fixture
def gateway(site):
    return site.add_gateway()


def answer(gateway, user=ALICE):
    reply = sign_in(gateway.site, gateway.begin(), user)
    return reply.status_code, None if reply.status_code == 303 else alert(reply)


def is_site_fault(answer):
    return answer[0] == 503 and "fault is the site's" in answer[1]


def is_up(site, server):
    scrape = requests.get(f"{site.private_url}/metrics", timeout=30).text
    return re.search(f'gatepass_ca_up{{ca="{server.address}"}} (.)', scrape)[1] == "1"


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def adding(*lines):
    return lambda config: config + "".join(f"{line}\n" for line in lines)


def logins(server, file, then="true"):
    """Adds a line to `file` each time that the server asks PAM."""
    file.touch()
    program = script(file.with_suffix(".sh"), f"echo $PAM_USER >>{file}; {then}")
    return grid.pam(server, f"auth required pam_exec.so {program}")


def ldap_down(server):
    address = f'ca_ldap_server "ldap://127.0.0.1:{free_port()}"'
    return grid.configured(
        server, adding(address, "ca_ldap_uid_attribute a", "ca_ldap_searchbase b")
    )


FAULTS = {
    "cannot retrieve authentication info": lambda server: grid.pam(server, PAM_DOWN),
    "Module is unknown": lambda server: grid.pam(server, "auth required pam_absent.so"),
    "ldap_sasl_bind() failed": ldap_down,
    "authorized_retrievers": lambda server: grid.configured(
        server, lambda config: config.replace('"*"', '"/CN=nobody"')
    ),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_broken_server_is_passed_over_and_never_blamed_on_the_user(
    site, gateway, first, second, cause
):
    with FAULTS[cause](first):
        assert answer(gateway) == (303, None)
        assert (is_up(site, first), is_up(site, second)) == (False, True)
        with grid.down(second):
            assert is_site_fault(answer(gateway))
            assert answer(gateway, MISTYPED) == answer(gateway)
    assert ledger(gateway, "failed-sign-in") == []
    assert cause in site.log and MISTYPED[0] not in site.log


def test_only_a_sign_in_shows_that_pam_is_back_even_on_a_standby(site, gateway, first, second):
    client = Client(site)
    tokens = client.grant(ALICE)
    with grid.pam(first, PAM_DOWN), grid.pam(second, PAM_DOWN):
        with grid.down(first), grid.down(second):
            assert answer(gateway)[0] == 503
            assert not requests.get(f"{site.private_url}/readyz", timeout=30).ok
        assert is_site_fault(answer(gateway))
        assert client.getcert(tokens).ok
        assert requests.get(f"{site.private_url}/readyz", timeout=30).ok
        assert not is_up(site, first) and not is_up(site, second)

    def both_are_up():
        assert answer(gateway) == (303, None)
        return is_up(site, first) and is_up(site, second)

    wait_until(both_are_up, "both servers to be tried")


def test_a_stack_that_calls_wrong_passwords_a_fault_gives_few_guesses(
    gateway, first, second, tmp_path
):
    url, file = gateway.begin(), tmp_path / "logins"
    with grid.down(second), grid.pam(first, PAM_DOWN), logins(first, file):
        for guess in range(65):
            assert sign_in(gateway.site, url, ("alice", f"guess {guess}")).status_code == 503
    assert 60 <= len(file.read_text().split()) <= 61


def test_a_name_cannot_pass_for_a_fault(site, gateway, first):
    names = ["ldap_sasl_bind() failed", "PAM authentication failed: Module is unknown"]
    names += ["/a not executable", "a PASSPHRASE=", "a ERROR=ldap_sasl_bind() failed"]
    assert {answer(gateway, (name, "a guess")) for name in names} == {WRONG}
    assert len(ledger(gateway, "failed-sign-in")) == len(names) and is_up(site, first)


@pytest.mark.parametrize(
    ("result", "shown", "logged"),
    [
        ("new_authtok_reqd", "Your password has expired", "new one required"),
        ("acct_expired", "Your account has expired", "User account has expired"),
        ("perm_denied", WRONG[1], "Permission denied"),
    ],
)
def test_an_expiry_is_told_only_for_the_right_password(site, gateway, first, result, shown, logged):
    with grid.pam(first, f"account requisite pam_debug.so acct={result}"):
        assert answer(gateway, ("alice", "not it")) == WRONG
        status, text = answer(gateway)
    assert status == 403 and shown in text
    assert logged in site.log and is_up(site, first)


def test_a_call_out_that_fails_is_a_fault_but_not_for_an_unknown_name(
    site, gateway, first, second, tmp_path
):
    broken = 'echo "no database for $1" >&2; exit 1'
    working = '[ "$1" = alice ] && echo /DC=org/DC=example/CN=Alice || { echo "who?"; exit 1; }'
    program = script(tmp_path / "map", broken)
    with grid.down(second), grid.configured(first, adding(f"certificate_mapapp {program}")):
        assert is_site_fault(answer(gateway)) and is_site_fault(answer(gateway, MISTYPED))
        script(program, working)
        assert answer(gateway) == (303, None)
        assert answer(gateway, MISTYPED) == answer(gateway, ("alice", "not it")) == WRONG
        assert is_up(site, first)
        script(program, "exit 1")
        assert is_site_fault(answer(gateway)) and is_site_fault(answer(gateway, BOB))
    assert len(ledger(gateway, "failed-sign-in")) == 2
    assert "no database for" in site.log and MISTYPED[0] not in site.log


REFUSALS = {
    "pam required": lambda config: config.replace("pam sufficient", "pam required"),
    "trusted_retrievers": lambda config: config.replace("issuer.example", "another.example"),
}


def retriever_findings(site, *flags):
    findings = json.loads(site.cli("doctor", "--json", *flags, check=False).stdout)
    return [each for each in findings if each["check"].startswith("retriever of")]


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_server_that_refuses_the_retriever_is_named_and_left_alone(
    site, first, second, tmp_path, cause
):
    client, file = Client(site, "--renewal-days", "7"), tmp_path / "logins"
    tokens = client.grant(ALICE, RENEWABLE)
    with grid.configured(first, REFUSALS[cause]):
        bad, good = retriever_findings(site, "--user", "alice")
        assert (bad["status"], good["status"]) == ("failed", "ok") and cause in bad["detail"]
        with logins(first, file):
            assert all(client.getcert(client.renew(tokens)).ok for _ in range(3))
            with grid.down(second):
                assert error(client.getcert(tokens)) == (503, "temporarily_unavailable")
        assert len(file.read_text().split()) == (cause == "pam required")
        assert cause in site.log and not is_up(site, first)
    wait_until(
        lambda: client.getcert(client.renew(tokens)).ok and is_up(site, first), "the rest to end"
    )


def test_doctor_says_that_it_needs_a_user_to_try_the_retriever_fully(site, first):
    """MyProxy turns away a made-up name before it looks at who is asking."""
    with FAULTS["authorized_retrievers"](first):
        assert all("add --user" in each["detail"] for each in retriever_findings(site))
        findings = retriever_findings(site, "--user", "alice")
        assert [each["status"] for each in findings] == ["failed", "ok"]


def test_a_dropped_connection_never_sends_the_password_on(gateway, first, second, tmp_path):
    with logins(first, tmp_path / "first", "kill -KILL $PPID"), logins(second, tmp_path / "second"):
        assert answer(gateway)[0] == 503
    assert [(tmp_path / name).read_text() for name in ("first", "second")] == ["alice\n", ""]


def test_a_slow_second_factor_is_waited_for_while_others_sign_in(gateway, first, second, tmp_path):
    push = '[ "$PAM_USER" = bob ] || /bin/sleep 17'
    with logins(first, tmp_path / "first", push), logins(second, tmp_path / "second"):
        with ThreadPoolExecutor() as pool:
            started, slow = time.monotonic(), pool.submit(answer, gateway)
            wait_until((tmp_path / "first").read_text, "the push")
            assert answer(gateway, BOB) == (303, None) and not slow.done()
        assert slow.result() == (303, None) and time.monotonic() - started >= 17
    assert (tmp_path / "second").read_text() == ""
    assert ledger(gateway, "unfinished") == []
