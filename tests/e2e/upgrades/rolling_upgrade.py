"""Upgrades a site from the release 3f92302, one process at a time, while it serves.

It needs that release's programs, so pytest collects it only by name. `tests/run upgrade` runs it.
"""

import contextlib
import filecmp
import os
import re
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_public_identity
from harness.gateways.balancer import balanced
from harness.gateways.oauth1 import query
from harness.load import traffic
from harness.load.flow import LoadedForm
from harness.load.grants import Keeper, Renewal
from harness.process import BINARY
from harness.servers.ldap import ALICE
from harness.sites import records
from harness.sites.cluster import SQL
from harness.upgrades.checks import assert_ledger_verifies, assert_no_alarm
from harness.upgrades.crossing import (
    CALLERS,
    cross_device,
    cross_oauth1,
    cross_oauth2,
    only,
    reaching,
)
from harness.upgrades.holder import ALLOWED, JOB_KEY, Holder
from harness.upgrades.release import installed
from harness.upgrades.sites import new_site
from harness.users.login import Laptop

ORDER = ("transactions", "registry", "issuer", "edge", "admin-ui")
USERS = [f"user{number}" for number in range(8)]


@pytest.fixture
def old_binary():
    binary = Path(os.environ["GATEPASS_OLD_BINARY"]).resolve()
    assert not filecmp.cmp(binary, BINARY), "the old program and the new one are the same"
    return binary


@pytest.fixture
def site(tmp_path, postgres, old_binary):
    """The release has made it, with its gateways, and runs it."""
    with contextlib.ExitStack() as stack:
        with installed(old_binary):
            site = stack.enter_context(new_site(tmp_path, "directory", postgres, replicas=2))
            site.start()
            site.gateway, site.client = add_gateway(site)
            site.staff_cookies = site.staff_browser(*site.add_staff()).cookies
            site.keeper = Keeper(site, USERS, SimpleNamespace(public=JOB_KEY))
        for name in USERS:
            site.directory[0].add_user(name)
        yield site


def add_gateway(site):
    """Gives it with its id and secret, which are from the registry that is upgraded first."""
    with mock.patch.dict(os.environ, only(site["registry"][0])):
        gateway, secret = records.add_oauth2_gateway(site)
        site.cli("gateway", "set", gateway.consumer_key, *ALLOWED)
    return gateway, (gateway.consumer_key, secret)


def new_grant(site):
    """Signs in and gets a certificate. A request that fails is noted, and repeated."""
    job, holder = Renewal(), Holder(site, site.client, session=site.browser())

    def step(status, send):
        reply, _ = job.persist(send)
        assert reply.status_code == status, f"{reply.url} {reply.status_code} {reply.text}"
        return reply

    page = step(200, partial(holder.session.get, holder.begin(), verify=site.ca, timeout=70))
    form = LoadedForm(site, page, holder.session)
    answer = step(303, partial(form.submit, username=ALICE[0], password=ALICE[1]))
    proof = {"redirect_uri": records.CALLBACK, "code_verifier": records.VERIFIER}
    proof |= {"grant_type": "authorization_code", "code": query(answer.headers["Location"])["code"]}
    job.tokens = holder.tokens = step(200, partial(holder.send, "token", **proof)).json()
    reply = step(200, holder.sshcert)
    job.serial = load_ssh_public_identity(reply.content.strip()).serial
    return job


def migrate(site):
    site.cli("migrate")
    site.sql((SQL / "grants.sql").read_text())


def program(replica):
    return Path(replica.process.child.args[0]).resolve()


def assert_tokens_cross(site, new, old, old_binary):
    """The callers of a component come after it in the order, so they still run the release."""
    assert (program(new), program(old)) == (BINARY.resolve(), old_binary)
    with installed(old_binary):
        gateway, client = add_gateway(site)
    assert client[1].startswith("gp_cs_") == (new.name != "transactions")

    with reaching(site, new, old_binary) as at_new, reaching(site, old, old_binary) as at_old:
        for first, second in (at_new, at_old), (at_old, at_new):
            tokens = cross_oauth2(site, client, first, second)
            cross_oauth1(site, gateway, first, second)
            device_code = cross_device(site, first, second)
            # An old issuer could not read a prefix, so only a new edge may add one.
            given = tokens["access_token"], tokens["refresh_token"], device_code
            is_from_new_edge = new.name == "edge" and first is at_new
            assert {each.startswith("gp_") for each in given} == {is_from_new_edge}


def assert_staff_stay_signed_in(site):
    is_ledger_old = all(program(it) != BINARY.resolve() for it in site["transactions"])
    for replica in site["admin-ui"]:
        # An old admin-ui goes around the registry's check of roles, which new transactions refuses.
        path = "/ledger" if is_ledger_old or program(replica) == BINARY.resolve() else "/queue"
        options = {"cookies": site.staff_cookies, "verify": site.ca, "timeout": 70}
        page = balanced([replica.port]).get(site.admin_url + path, **options)
        assert (page.status_code, page.history) == (200, [])


def assert_all_on_the_ledger(site, jobs):
    """The issuers' logs also have the certificates whose replies were lost."""
    received = {job.serial for job in jobs if job.serial is not None}
    logs = "".join(issuer.log for issuer in site["issuer"])
    signed = {int(it, 16) for it in re.findall(r'signed a credential.* serial="(\w+)"', logs)}
    ledger = site.json("ledger")
    recorded = {int(each["serial"], 16) for each in ledger if each["serial"]}
    assert received and received <= signed & recorded
    # A request that failed after the signing leaves only the record of its intent.
    kinds = [each["kind"] for each in ledger]
    intents = kinds.count("unfinished") + int(site.sql("SELECT count(*) FROM attempts"))
    assert len(signed - recorded) <= intents
    assert "failed_sign_in" not in kinds
    print(f"{len(signed)} certificates, and {len(ledger)} entries on the ledger")


def failed_requests(steps, streams):
    """Gives the step at which each one failed, and how."""
    failures = [each for stream in streams for job in stream.done for each in job.failures]
    return [([name for began, name in steps if began < at][-1], how) for at, how in failures]


@pytest.mark.timeout(900)
def test_a_site_is_upgraded_one_process_at_a_time(site, old_binary, tmp_path):
    # Nobody uses the first grant until the upgrade is over.
    idle, *busy = (site.keeper.new_grant() for _ in USERS)
    laptop = Laptop(tmp_path / "laptop", site)
    laptop.program = old_binary.with_name("gatepass-login")
    laptop.sign_in()
    steps = [(0, "start")]

    with (
        traffic.renewals(busy, workers=2, pause=0.1) as renewals,
        traffic.Traffic("sign-ins", [partial(new_grant, site)], pause=0.1) as sign_ins,
        traffic.flows(site.gateway, workers=1) as flows,
    ):
        streams = renewals, sign_ins, flows

        def take(step, action):
            steps.append((time.monotonic(), step))
            action()
            site.wait_ready()
            # The release's own programs go on working, for a user and for an administrator.
            laptop.login("renew", "--force")
            with installed(old_binary):
                assert site.keeper.owners() == set(USERS)
            assert_staff_stay_signed_in(site)
            finished = time.monotonic()
            for stream in streams:
                stream.wait_for(4, since=finished)

        take("before", site.wait_ready)
        take("migrate", partial(migrate, site))
        for name in ORDER:
            first, second = site[name]
            take(first.folder.name, first.restart)
            if name in CALLERS:
                assert_tokens_cross(site, first, second, old_binary)
            take(second.folder.name, second.restart)

    print(", ".join(f"{len(stream.done)} {stream.what}" for stream in streams))
    assert failed_requests(steps, streams) == []
    assert {program(replica) for replica in site.replicas} == {BINARY.resolve()}
    laptop.sign_in()

    # No grant is lost, whichever mix of programs made it.
    last = [grant.renew() for grant in (idle, *busy)]
    for job in sign_ins.done:
        Holder(site, site.client, job.tokens).renew()

    assert_all_on_the_ledger(site, [*last, *(job for each in streams for job in each.done)])
    logs = [f"--checkpoint={issuer.process.log_file}" for issuer in site["issuer"]]
    assert_ledger_verifies(site, *logs)
    assert_no_alarm(site)
