"""Binds that get no verdict, and a sweep by a clock that is wrong."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness.gateways.holding import Holding
from harness.process import wait_until
from harness.servers.ldap import ALICE, BOB, Slapd, dn
from harness.sites.clocks import SettableClock
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap, attempt
from harness.users.forms import Form

WRONG_PASSWORD, OTHER, DAY = 49, 80, 86400


@pytest.fixture(scope="module")
def slapd(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        server.add_scripted_users(olga=OTHER, hank=f"{WRONG_PASSWORD} sleeptime=5")
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, slapd):
    folder = tmp_path_factory.mktemp("site")
    clock = SettableClock(folder / "clock")
    env = clock.env | {"GATEPASS_ISSUER__CONNECTIONS": 3}
    with DevSite(folder / "dev", ldap=Ldap(slapd, sweep_seconds=1), env=env) as site:
        site.clock = clock
        yield site


def test_passwords_that_the_directory_answers_with_a_fault_are_limited(site):
    client = site.client()
    form = Form(site, client.begin("openid"))
    answers = [form.submit(username="olga", password=f"guess {index}") for index in range(63)]
    assert {answer.status_code for answer in answers} == {503}
    assert site.log.count("a password was not sent to be checked") == 3
    assert attempt(client, ALICE).status_code == 303


def test_one_user_whose_binds_hang_holds_two_slots(site):
    client = site.client()
    forms = [Form(site, client.begin("openid")) for _ in range(6)]

    def attempts():
        return site.sql("transactions", "SELECT count(*) FROM attempts")[0][0]

    with ThreadPoolExecutor(6) as pool:
        hanging = [pool.submit(form.submit, username="hank", password="any") for form in forms]
        wait_until(lambda: attempts() >= 2, "the first binds")
        assert attempt(client, ALICE).status_code == 303
        assert attempts() <= 2 and sum(each.done() for each in hanging) < 4


def test_a_clock_that_jumps_past_an_accounts_expiry_ends_no_grant(site, slapd):
    holding = Holding(site.client(), BOB)
    slapd.set(dn("bob"), shadowExpire=int(time.time()) // DAY + 10)
    with site.clock.wrong(40 * DAY):
        wait_until(lambda: "by a clock that is in doubt" in site.log, "the sweep to hold back")
    site.ldap.wait_for_sweep()
    assert holding.renew() == 200
