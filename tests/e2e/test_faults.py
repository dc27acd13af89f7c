"""Two replicas of everything, on PostgreSQL, two MyProxy servers and two slapd, while things die.

With GATEPASS_FAULT_FLOWS=N each fault comes three times, at least N flows run in all, and a table
of the figures is printed.
"""

import math
import os
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

import pytest
from harness.cluster import COMPONENTS, Cluster
from harness.gateway import CALLBACK, certreq, form, problem, query
from harness.ldap import Slapd
from harness.load import Load
from harness.myproxy import ALICE, MyProxy
from harness.postgres import Postgres
from harness.process import wait_until
from harness.user import Form

FLOWS = int(os.environ.get("GATEPASS_FAULT_FLOWS", 0))
ROUNDS = 3 if FLOWS else 1
RECOVERY_SECONDS = 5


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    with (
        Postgres() as postgres,
        MyProxy(folder / "ca") as first,
        MyProxy(folder / "ca") as second,
        Slapd(folder / "ldap-1") as slapd,
        slapd.copy(folder / "ldap-2") as copy,
        Cluster(folder, postgres, [first, second], directory=[slapd, copy]) as cluster,
    ):
        # A short rest, or a server that one fault stopped would not be asked during the next.
        for issuer in cluster["issuer"]:
            issuer.env["GATEPASS_ISSUER__MYPROXY__REST_SECONDS"] = 2
        cluster.start()
        # Until it has signed once, the CA has no count.
        cluster.add_gateway().flow(ALICE)
        yield cluster


@pytest.fixture
def gateway(cluster):
    cluster.wait_ready()
    return cluster.add_gateway()


@pytest.fixture(scope="module")
def figures(pytestconfig):
    """A row for each fault."""
    rows = {}
    yield rows
    if FLOWS and rows:
        columns = list(next(iter(rows.values())))
        total = {name: sum(row[name] for row in rows.values()) for name in columns}
        rows["all"] = total | {"Back in (s)": max(row["Back in (s)"] for row in rows.values())}
        lines = [["Fault", *columns], ["---", *["--:"] * len(columns)]]
        lines += [[fault, *map(str, row.values())] for fault, row in rows.items()]
        with pytestconfig.pluginmanager.get_plugin("capturemanager").global_and_fixture_disabled():
            print("\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n")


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
    for server in cluster.myproxy[:count]:
        os.kill(server.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for server in cluster.myproxy[:count]:
            os.kill(server.pid, signal.SIGCONT)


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
        time.sleep(3 * len(cluster.directory[:count]))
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
    "rolling restart": (rolling_restart, NOTHING),
}
# Flows before each fault, and again after it.
BATCH = max(4, math.ceil(FLOWS / len(FAULTS) / ROUNDS / 2))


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


@pytest.mark.timeout(240 + FLOWS // 10)
@pytest.mark.parametrize("name", FAULTS)
def test_nothing_is_lost_or_used_twice_and_service_returns(cluster, gateway, figures, name):
    (fault, cost), signed_before, rounds = FAULTS[name], signed(cluster), []
    with Load(gateway) as load:
        for _ in range(ROUNDS):
            load.wait_for(BATCH)
            began = time.monotonic()
            with fault(cluster):
                if cost == OUTAGE:
                    time.sleep(1)
                else:
                    load.wait_for(4)
            ended = time.monotonic()
            served = load.wait_for(BATCH).ended
            cluster.wait_ready()
            rounds.append((began, ended, served))

    failures = [failure for flow in load.flows for failure in flow.failures]
    # Service is back once a new flow has gone through, and no later request fails.
    until = [began for began, _, _ in rounds[1:]] + [math.inf]
    recovery = max(
        max([served] + [at for at, _ in failures if at < limit]) - ended
        for (_, ended, served), limit in zip(rounds, until, strict=True)
    )
    wait_until(lambda: cluster.sql("SELECT count(*) FROM attempts") == "0", "attempts to close")
    delivered = [flow.serial for flow in load.flows if flow.serial]
    recorded = {int(entry["serial"], 16) for entry in ledger(gateway, "issued")}
    with ThreadPoolExecutor(4) as pool:
        twice = sum(pool.map(partial(honoured_again, gateway), load.flows))
    row = figures[name] = {
        "Flows": len(load.flows),
        "Met an error": sum(bool(flow.failures) for flow in load.flows),
        "Delivered": len(delivered),
        "Not on the ledger": len(set(delivered) - recorded),
        "Honoured twice": twice,
        "Signed, not recorded": signed(cluster) - signed_before - len(recorded),
        "Unfinished": len(ledger(gateway, "unfinished")),
        "Back in (s)": round(recovery, 1),
    }
    assert len(set(delivered)) == len(delivered)
    assert row["Not on the ledger"] == row["Honoured twice"] == 0
    assert 0 <= row["Signed, not recorded"] <= row["Unfinished"]
    assert recovery <= RECOVERY_SECONDS, failures[-5:]
    if cost == NOTHING:
        assert not failures
    elif cost == IN_FLIGHT:
        assert row["Met an error"] <= len(load.users) * ROUNDS, failures


@contextmanager
def sign_in_held_at_the_ca(cluster, gateway):
    """Gives a function that signs in, and a first call of it that is held until the block ends."""
    page = Form(cluster, gateway.begin(), cluster.browser())
    submit = partial(page.submit, username=ALICE[0], password=ALICE[1])
    with ThreadPoolExecutor() as pool, myproxy_frozen(cluster, 2):
        first = pool.submit(submit)
        wait_until(lambda: cluster.sql("SELECT count(*) FROM attempts") == "1", "the attempt")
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
    certificate = collect(gateway, submit())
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
    ("uses", "refusal"),
    [
        (uses_of_a_verifier, "token_used"),
        (uses_of_an_access_token, "token_used"),
        (uses_of_a_nonce, "nonce_used"),
    ],
)
def test_fifty_simultaneous_uses_give_one_success(cluster, gateway, uses, refusal):
    sign, together = uses(gateway), threading.Barrier(50)

    def use(index):
        request = sign()
        together.wait(60)
        return problem(gateway.send(request, cluster["edge"][index % 2]))

    with ThreadPoolExecutor(50) as pool:
        assert Counter(pool.map(use, range(50))) == {(200, None): 1, (401, refusal): 49}
