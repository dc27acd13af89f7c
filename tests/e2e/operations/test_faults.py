"""Two replicas of everything, on PostgreSQL, MyProxy, slapd and FreeRADIUS, while things die.

Through each fault, users run whole MyProxy flows and a gateway renews SSH certificates for others.
With GATEPASS_FAULT_FLOWS=N each fault comes three times, at least N flows and N renewals run in
all, and tables of the figures are printed.
"""

import math
import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from types import SimpleNamespace

import pytest
from harness.gateways.oauth1 import CALLBACK, certreq, form, problem, query
from harness.gateways.oauth2 import error, refusal
from harness.load import traffic
from harness.load.grants import SPENT, Keeper, enrol
from harness.process import wait_past, wait_until
from harness.servers import grid
from harness.servers.ldap import Slapd
from harness.servers.myproxy import ALICE, MyProxy
from harness.servers.postgres import Postgres
from harness.servers.radius import Radius, section
from harness.servers.sshd import Key
from harness.sites.cluster import COMPONENTS, Cluster
from harness.sites.tampering import verify, wait_until_signed
from harness.users.forms import Form

FLOWS = int(os.environ.get("GATEPASS_FAULT_FLOWS", 0))
ROUNDS = 3 if FLOWS else 1
OUTAGE_SECONDS = 1
RECOVERY_SECONDS = 5
# A grant may have 1,000 certificates, so a longer run needs more grants.
GRANTS = 8 + FLOWS // 50
# The usual run shares its cores with other tests, so it has fewer clients, and they rest.
WORKERS, RENEWAL_PAUSE, PROBE_PAUSE = (4, 0, 0.1) if FLOWS else (2, 0.3, 0.4)
# These concern one gateway, and a busy one that repeats its requests earns them.
EARNED_ALERTS = {"replays", "volume"}


@pytest.fixture(scope="module")
def names():
    """A user for each grant: those that last, and those that each fault uses up."""
    return [f"user{number}" for number in range(GRANTS + len(FAULTS) * 2 * ROUNDS)]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, names):
    folder = tmp_path_factory.mktemp("faults")
    with ExitStack() as stack:
        postgres = stack.enter_context(Postgres())
        myproxy = [stack.enter_context(MyProxy(folder / "ca")) for _ in range(2)]
        slapd = stack.enter_context(Slapd(folder / "ldap-1"))
        enrol(names, slapd, myproxy[0])
        directory = [slapd, stack.enter_context(slapd.copy(folder / "ldap-2"))]
        cluster = stack.enter_context(Cluster(folder, postgres, myproxy, directory=directory))
        cluster.radius = [stack.enter_context(Radius(folder / f"radius-{it}")) for it in (1, 2)]
        for issuer in cluster["issuer"]:
            # Users type no code, and the push that they then get is approved at once.
            with issuer.config.open("a") as config:
                config.write(f"\n{section(*cluster.radius, timeout_seconds=5)}")
            # A short rest, or a server that one fault stopped would not be asked during the next.
            issuer.env["GATEPASS_ISSUER__MYPROXY__REST_SECONDS"] = 2
            # So that every fault meets a sweep, which must end only the grants of those who left.
            issuer.env["GATEPASS_ISSUER__LDAP__SWEEP_SECONDS"] = 1
        cluster.start()
        # Until it has signed once, the CA has no count.
        cluster.add_gateway().flow(ALICE)
        yield cluster


@pytest.fixture
def gateway(cluster):
    cluster.wait_ready()
    return cluster.add_gateway()


@pytest.fixture(scope="module")
def keeper(cluster, names):
    cluster.wait_ready()
    return Keeper(cluster, names, Key(cluster.folder))


@pytest.fixture(scope="module")
def grants(cluster, keeper):
    """The same grants are renewed through one fault after another."""
    grants = [keeper.new_grant() for _ in range(GRANTS)]
    assert cluster.sql("SELECT count(*) FROM grants WHERE length(seal) > 0") == str(GRANTS)
    return grants


def table(rows):
    total = {name: sum(row[name] for row in rows.values()) for name in next(iter(rows.values()))}
    total["Back in (s)"] = max(row["Back in (s)"] for row in rows.values())
    lines = [["Fault", *total], ["---", *["--:"] * len(total)]]
    lines += [[fault, *map(str, row.values())] for fault, row in (rows | {"all": total}).items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


@pytest.fixture(scope="module")
def figures(pytestconfig):
    """Each table has a row for each fault."""
    figures = SimpleNamespace(flows={}, renewals={}, notes=[])
    yield figures
    if FLOWS:
        tables = [table(rows) for rows in (figures.flows, figures.renewals) if rows]
        with pytestconfig.pluginmanager.get_plugin("capturemanager").global_and_fixture_disabled():
            print("", *tables, *figures.notes, sep="\n\n")


@contextmanager
def killed(cluster, name, count=None):
    """The fault ends when the processes are launched again, as their supervisor would."""
    victims = cluster[name][:count]
    for replica in victims:
        replica.stop(signal.SIGKILL)
    try:
        yield
    finally:
        for replica in victims:
            replica.start()


@contextmanager
def postgres_down(cluster, mode):
    cluster.postgres.stop(mode)
    try:
        yield
    finally:
        cluster.postgres.start()


@contextmanager
def myproxy_stopped(cluster):
    cluster.myproxy[0].stop()
    try:
        yield
    finally:
        cluster.myproxy[0].start()


@contextmanager
def myproxy_frozen(cluster, count=1):
    with ExitStack() as stack:
        for server in cluster.myproxy[:count]:
            stack.enter_context(grid.frozen(server))
        yield


@contextmanager
def directory_killed(cluster, count=None):
    with ExitStack() as stack:
        for server in cluster.directory[:count]:
            stack.enter_context(server.stopped(signal.SIGKILL))
        yield


@contextmanager
def directory_frozen(cluster, count=None):
    """It lasts until a search has waited out its three seconds at each of them."""
    with ExitStack() as stack:
        for server in cluster.directory[:count]:
            stack.enter_context(server.frozen())
        wait_past(time.time() + 3 * len(cluster.directory[:count]))
        yield


@contextmanager
def radius_fault(cluster, fault, count=None):
    with ExitStack() as stack:
        for server in cluster.radius[:count]:
            stack.enter_context(fault(server))
        yield


@contextmanager
def rolling_restart(cluster):
    for replica in cluster.replicas:
        replica.restart()
    yield


# What a fault may cost: no request at all, those that were under way, or all until it ends.
NOTHING, IN_FLIGHT, OUTAGE = "nothing", "in flight", "outage"
ON_THE_PATH = [name for name in COMPONENTS if name != "admin-ui"]
FAULTS = {
    **{f"kill one {n}": (partial(killed, name=n, count=1), IN_FLIGHT) for n in ON_THE_PATH},
    **{f"kill every {n}": (partial(killed, name=n), OUTAGE) for n in ON_THE_PATH},
    "kill every admin-ui": (partial(killed, name="admin-ui"), NOTHING),
    "restart PostgreSQL": (partial(postgres_down, mode="fast"), OUTAGE),
    "crash PostgreSQL": (partial(postgres_down, mode="immediate"), OUTAGE),
    "stop one MyProxy": (myproxy_stopped, NOTHING),
    "freeze one MyProxy": (myproxy_frozen, NOTHING),
    "kill one directory server": (partial(directory_killed, count=1), NOTHING),
    "freeze one directory server": (partial(directory_frozen, count=1), NOTHING),
    "kill every directory server": (directory_killed, OUTAGE),
    "freeze every directory server": (directory_frozen, OUTAGE),
    "kill one RADIUS server": (partial(radius_fault, fault=Radius.killed, count=1), IN_FLIGHT),
    "freeze one RADIUS server": (partial(radius_fault, fault=Radius.frozen, count=1), IN_FLIGHT),
    "kill every RADIUS server": (partial(radius_fault, fault=Radius.killed), OUTAGE),
    "rolling restart": (rolling_restart, NOTHING),
}
# Flows before each fault and again after it, and as many renewals.
BATCH = max(1, math.ceil(FLOWS / len(FAULTS) / ROUNDS / 2))


def signed(cluster):
    """The CA's own count, which goes up by one for each certificate that it signs."""
    return int(wait_until((cluster.myproxy[0].folder / "serial").read_text, "the serial"), 16)


def ledger(gateway, kind):
    return gateway.site.json("ledger", "--gateway", gateway.consumer_key, "--kind", kind)


def honoured_again(gateway, flow):
    replies = [gateway.token(flow.token, flow.verifier)]
    replies += [gateway.getcert(flow.access_token)] if flow.access_token else []
    assert {reply.status_code for reply in replies} <= {200, 401}
    return sum(reply.status_code == 200 for reply in replies)


def bought_again(keeper, renewal):
    reply = keeper.sshcert(renewal.tokens, keeper.key.public)
    assert reply.ok or error(reply) == SPENT, reply.text
    return reply.ok


def count(replay, done):
    with ThreadPoolExecutor(4) as pool:
        return sum(pool.map(replay, done))


def false_alarms(cluster):
    """The logs count too: an alert can be lost in a fault, and a metric dies with its issuer."""
    lines = (line for issuer in cluster["issuer"] for line in issuer.log.splitlines())
    alerts = [each for each in cluster.json("alert", "list") if each["rule"] not in EARNED_ALERTS]
    return alerts + [line for line in lines if "may have been tampered with" in line]


def one_round(cluster, name, loads, since, removed, revoked):
    """Just before the fault, one grant's user leaves the directory and another grant is revoked."""
    fault, cost = FAULTS[name]
    usual = [load.wait_for(BATCH, since) for load in loads]
    revoked.revoke()
    removed.remove_user()
    began = time.monotonic()
    with (
        traffic.probes(removed, PROBE_PAUSE) as as_removed,
        traffic.probes(revoked, PROBE_PAUSE) as as_revoked,
    ):

        def wait_for(count):
            now = time.monotonic()
            first = {load: load.wait_for(count, now) for load in loads}
            as_removed.wait_for(1, now)
            as_revoked.wait_for(1, now)
            return first

        with fault(cluster):
            if cost == OUTAGE:
                wait_past(time.time() + OUTAGE_SECONDS)
            else:
                wait_for(WORKERS)
        ended = time.monotonic()
        first = wait_for(BATCH)
    cluster.wait_ready()
    return SimpleNamespace(
        began=began,
        ended=ended,
        first=first,
        probes=as_removed.done + as_revoked.done,
        usual_seconds=max(each.ended - each.began for each in usual),
    )


def recovery(rounds, load):
    """Service is back once a new flow or renewal has gone through, and no later request fails."""
    failed = [at for each in load.done for at, _ in each.failures]
    until = [each.began for each in rounds[1:]] + [math.inf]
    return max(
        max([each.first[load].ended] + [at for at in failed if at < limit]) - each.ended
        for each, limit in zip(rounds, until, strict=True)
    )


def check_cost(name, rounds, load):
    _, cost = FAULTS[name]
    failures = [failure for each in load.done for failure in each.failures]
    # A machine so busy that a flow takes over a second with no fault is given that much longer.
    slowness = max(1, *(each.usual_seconds for each in rounds))
    assert recovery(rounds, load) <= RECOVERY_SECONDS * slowness, failures[-5:]
    if cost == NOTHING:
        assert not failures
    elif cost == IN_FLIGHT:
        assert sum(bool(each.failures) for each in load.done) <= WORKERS * ROUNDS, failures


def ssh_serials(cluster):
    serials = cluster.sql("SELECT serial FROM ledger WHERE kind = 'ssh_issued'")
    return {int(serial, 16) for serial in serials.split()}


@pytest.mark.timeout(240 + FLOWS // 10)
@pytest.mark.parametrize("name", FAULTS)
def test_nothing_is_lost_or_used_twice_and_service_returns(
    cluster, gateway, keeper, grants, figures, name
):
    # MyProxy signs as it checks a password, so these come before its count is read.
    doomed = [(keeper.new_grant(), keeper.new_grant()) for _ in range(ROUNDS)]
    signed_before, serials_before = signed(cluster), ssh_serials(cluster)
    # One grant sits out the fault, having lost a reply. The others take turns in a new order.
    forgetful, *busy = random.sample(grants, len(grants))
    lost_reply = forgetful.refresh().json()

    rounds, since = [], time.monotonic()
    with (
        traffic.flows(gateway, WORKERS) as load,
        traffic.renewals(busy, WORKERS, RENEWAL_PAUSE) as renewals,
    ):
        for removed, revoked in doomed:
            rounds.append(one_round(cluster, name, [load, renewals], since, removed, revoked))
            since = time.monotonic()
    wait_until(lambda: cluster.sql("SELECT count(*) FROM attempts") == "0", "attempts to close")

    delivered = [flow.serial for flow in load.done if flow.serial]
    recorded = {int(entry["serial"], 16) for entry in ledger(gateway, "issued")}
    flows = figures.flows[name] = {
        "Flows": len(load.done),
        "Met an error": sum(bool(flow.failures) for flow in load.done),
        "Delivered": len(delivered),
        "Not on the ledger": len(set(delivered) - recorded),
        "Honoured twice": count(partial(honoured_again, gateway), load.done),
        "Signed, not recorded": signed(cluster) - signed_before - len(recorded),
        "Unfinished": len(ledger(gateway, "unfinished")),
        "Back in (s)": round(recovery(rounds, load), 1),
    }
    ssh_delivered = [each.serial for each in renewals.done if each.serial]
    ssh_recorded, alarms = ssh_serials(cluster) - serials_before, false_alarms(cluster)
    probes = [probe for each in rounds for probe in each.probes]
    ssh = figures.renewals[name] = {
        "Renewals": len(renewals.done),
        "Met an error": sum(bool(each.failures) for each in renewals.done),
        "Delivered": len(ssh_delivered),
        "Not on the ledger": len(set(ssh_delivered) - ssh_recorded),
        "Honoured twice": count(partial(bought_again, keeper), renewals.done),
        "Grants lost": len({each.user for each in grants} - keeper.owners()),
        "Rightly refused": sum(probe.refused for probe in probes),
        "Wrongly served": sum(probe.served for probe in probes),
        "False alerts": len(alarms),
        "Back in (s)": round(recovery(rounds, renewals), 1),
    }

    assert len(set(delivered)) == len(delivered)
    assert flows["Not on the ledger"] == flows["Honoured twice"] == 0
    assert 0 <= flows["Signed, not recorded"] <= flows["Unfinished"]

    assert len(set(ssh_delivered)) == len(ssh_delivered)
    assert ssh["Not on the ledger"] == ssh["Honoured twice"] == 0
    # Each access token made one entry, even if its reply was lost, and nothing else made any.
    assert len(ssh_recorded) == ssh["Renewals"]
    assert ssh["Grants lost"] == ssh["Wrongly served"] == 0
    assert not alarms
    # A reply that was lost before the fault can be had after it.
    assert forgetful.refresh().json()["refresh_token"] == lost_reply["refresh_token"]

    check_cost(name, rounds, load)
    check_cost(name, rounds, renewals)


@contextmanager
def sign_in_held_at_the_ca(cluster, gateway):
    """Gives a function that signs in, and a first call of it that is held until the block ends."""

    def callers():
        return {caller for server in cluster.myproxy for caller in server.callers()}

    page = Form(cluster, gateway.begin(), cluster.browser())
    submit = partial(page.submit, username=ALICE[0], password=ALICE[1])
    with ThreadPoolExecutor() as pool, myproxy_frozen(cluster, 2):
        earlier = callers()
        first = pool.submit(submit)
        wait_until(lambda: cluster.sql("SELECT count(*) FROM attempts") == "1", "the attempt")
        # The attempt is committed before the issuer hears of it, so a kill now could be too soon.
        wait_until(lambda: callers() - earlier, "the issuer to call the CA")
        yield submit, first


def collect(gateway, answer):
    assert answer.status_code == 303, answer.text
    returned = query(answer.headers["Location"])
    return gateway.collect(returned["oauth_token"], returned["oauth_verifier"])[1][0]


def test_the_user_can_retry_a_sign_in_whose_issuer_died(cluster, gateway):
    with sign_in_held_at_the_ca(cluster, gateway) as (submit, first), killed(cluster, "issuer"):
        answer = first.result()
    assert answer.status_code == 503
    assert 'name="password"' in answer.text
    cluster.wait_ready()
    answer = submit()
    # A form that had to wait for the dead attempt may hold a code that the attempt spent.
    if answer.status_code == 409:
        assert "with a new code" in answer.text
        answer = submit()
    certificate = collect(gateway, answer)
    assert [int(e["serial"], 16) for e in ledger(gateway, "issued")] == [certificate.serial_number]


def test_a_sign_in_whose_answer_died_with_the_issuer_can_be_sent_again(cluster, gateway):
    page = Form(cluster, gateway.begin(), cluster.browser())
    submit = partial(page.submit, username=ALICE[0], password=ALICE[1])
    lost = submit()
    with killed(cluster, "issuer"):
        answer = submit()
    assert answer.status_code == 503
    assert page.hidden["page_secret"] in answer.text
    cluster.wait_ready()
    assert submit().headers["Location"] == lost.headers["Location"]
    assert len(ledger(gateway, "issued")) == 1


def thaw_and_wait_for_a_signature(cluster):
    before = signed(cluster)
    for server in cluster.myproxy:
        os.kill(server.pid, signal.SIGCONT)
    wait_until(lambda: signed(cluster) > before, "the CA to sign")


def test_a_certificate_that_nobody_recorded_shows_as_unfinished(cluster, gateway):
    with sign_in_held_at_the_ca(cluster, gateway), killed(cluster, "transactions"):
        thaw_and_wait_for_a_signature(cluster)
        with killed(cluster, "issuer"):
            pass
    cluster.wait_ready()
    # The user never comes back, so it is the sweep that notices. Both replicas run one.
    assert len(wait_until(lambda: ledger(gateway, "unfinished"), "the sweep")) == 1
    assert not ledger(gateway, "issued")


def test_a_certificate_signed_while_transactions_is_away_is_delivered(cluster, gateway):
    with sign_in_held_at_the_ca(cluster, gateway) as (_, first), killed(cluster, "transactions"):
        thaw_and_wait_for_a_signature(cluster)
    cluster.wait_ready()
    certificate = collect(gateway, first.result())
    assert [int(e["serial"], 16) for e in ledger(gateway, "issued")] == [certificate.serial_number]


@pytest.mark.parametrize("name", ["admin-ui", "registry"])
def test_a_staff_session_outlives_the_replica_that_opened_it(cluster, gateway, name):
    cluster.cli("staff", "add", f"before-{name}", input="a long staff password")
    browser = cluster.staff_browser(f"before-{name}", "a long staff password")
    for victim in cluster[name]:
        victim.stop(signal.SIGKILL)
        page = browser.get(f"{cluster.admin_url}/gateways", verify=cluster.ca, timeout=70)
        victim.start()
        victim.wait_ready()
        assert "Test Gateway" in page.text


def uses_of_a_verifier(gateway):
    token, verifier = gateway.approve(ALICE)
    return partial(gateway.sign, "token", resource_owner_key=token, verifier=verifier)


def uses_of_an_access_token(gateway):
    access_token = form(gateway.token(*gateway.approve(ALICE)).text)["oauth_token"]
    return partial(gateway.sign, "getcert", resource_owner_key=access_token)


def uses_of_a_nonce(gateway):
    request = gateway.sign("initiate", {"certreq": certreq()}, callback_uri=CALLBACK)
    return request.copy


@pytest.mark.parametrize(
    ("uses", "refused"),
    [
        (uses_of_a_verifier, "token_used"),
        (uses_of_an_access_token, "token_used"),
        (uses_of_a_nonce, "nonce_used"),
    ],
)
def test_fifty_simultaneous_uses_give_one_success(cluster, gateway, uses, refused):
    sign, together = uses(gateway), threading.Barrier(50)

    def use(index):
        request = sign()
        together.wait(60)
        return problem(gateway.send(request, cluster["edge"][index % 2]))

    with ThreadPoolExecutor(50) as pool:
        assert Counter(pool.map(use, range(50))) == {(200, None): 1, (401, refused): 49}


def test_in_the_end_the_right_grants_stand_and_the_ledger_verifies(
    cluster, keeper, grants, figures
):
    """It comes last, so that it looks at all that the others have done."""
    cluster.wait_ready()
    lasting = {grant.user for grant in grants}
    wait_until(lambda: keeper.owners() <= lasting, "the sweep to end the grants of those who left")
    assert all(grant.renew().serial for grant in grants)
    # No fault has made a used code good again.
    assert {refusal(grant.redeem) for grant in grants} == {"invalid_grant"}

    wait_until_signed(cluster)
    logs = cluster.folder / "issuers.log"
    logs.write_text("".join(issuer.log for issuer in cluster["issuer"]))
    report = verify(cluster, "--checkpoint", logs)
    assert report["valid"], report
    assert report["verified"] == int(cluster.sql("SELECT count(*) FROM ledger"))
    assert not false_alarms(cluster)
    figures.notes.append(
        f"All {len(grants)} grants renewed at the end, and `gatepass ledger verify` passed"
        f" with {report['verified']} entries."
    )
