"""Balancing, readiness, draining and reloading, with two replicas of everything."""

import http.client
import os
import shutil
import signal
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest
from harness.gateways.oauth1 import CALLBACK, certreq, form, problem
from harness.process import free_port, is_listening, wait_until
from harness.rpc import shuts_out
from harness.servers import grid
from harness.servers.myproxy import ALICE, MyProxy
from harness.servers.postgres import Postgres, tool
from harness.sites.cluster import SERVICES, Cluster
from harness.users.forms import Form


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replicas")
    with (
        Postgres() as postgres,
        MyProxy(folder / "ca") as myproxy,
        Cluster(folder, postgres, [myproxy]) as cluster,
    ):
        for issuer in cluster["issuer"]:
            shutil.copy(myproxy.ca, issuer.folder / "trust.pem")
            issuer.env["GATEPASS_ISSUER__MYPROXY__TRUST"] = "trust.pem"
            issuer.env["GATEPASS_ISSUER__MYPROXY__CONNECT_SECONDS"] = 30
        cluster.start()
        yield cluster


@pytest.fixture
def cluster(shared):
    """Whatever a test stops is started again."""
    yield shared
    for replica in shared.replicas:
        if replica.process.child.poll() is not None:
            replica.start()
    shared.wait_ready()


@pytest.fixture
def gateway(cluster):
    return cluster.add_gateway()


def initiate(gateway, edge):
    request = gateway.sign("initiate", {"certreq": certreq()}, callback_uri=CALLBACK)
    return gateway.send(request, edge)


def test_calls_are_spread_over_every_replica(cluster, gateway):
    replicas = [replica for replica in cluster.replicas if replica.name != "admin-ui"]
    # The registry also calls transactions by itself, so only the steps of a flow are counted.
    routes = ("Lookup", "FlowService", "SignIn", "/oauth/")

    def counts():
        samples = [replica.metrics().items() for replica in replicas]
        return [
            sum(n for s, n in each if "requests_total" in s and any(r in s for r in routes))
            for each in samples
        ]

    before = counts()

    def all_have_served():
        for _ in range(2):
            gateway.flow(ALICE)
        return all(now > then for now, then in zip(counts(), before, strict=True))

    wait_until(all_have_served, "every replica to serve")


def test_a_revocation_holds_at_once_on_every_replica(cluster, gateway):
    approved = gateway.approve(ALICE)
    access_token = form(gateway.token(*gateway.approve(ALICE)).text)["oauth_token"]
    page = Form(cluster, gateway.begin(), cluster.browser())
    cluster.cli("gateway", "revoke", gateway.consumer_key)
    # Four times each, so that every edge asks every replica behind it.
    for edge in cluster["edge"] * 4:
        token = gateway.sign("token", resource_owner_key=approved[0], verifier=approved[1])
        getcert = gateway.sign("getcert", resource_owner_key=access_token)
        replies = [initiate(gateway, edge), gateway.send(token, edge), gateway.send(getcert, edge)]
        assert {problem(reply) for reply in replies} == {(401, "consumer_key_refused")}
        assert page.submit(username=ALICE[0], password=ALICE[1]).status_code == 403
    assert len(cluster.json("ledger", "--gateway", gateway.consumer_key, "--kind", "issued")) == 2


def test_a_dns_name_finds_replicas_as_they_come_and_go(cluster, gateway, tmp_path):
    port, hosts = free_port(), tmp_path / "hosts"
    old, new, edge = (cluster.add_replica(name) for name in ("registry", "registry", "edge"))
    old.env["GATEPASS_REGISTRY__LISTEN"] = f"127.0.0.2:{port}"
    new.env["GATEPASS_REGISTRY__LISTEN"] = f"127.0.0.3:{port}"
    edge.env["GATEPASS_SERVICES__REGISTRY"] = f'["registry.test:{port}"]'
    edge.env |= {"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": hosts}

    def publish(*addresses):
        draft = tmp_path / "draft"
        draft.write_text("".join(f"{address} registry.test\n" for address in addresses))
        # nss_wrapper looks at whole seconds.
        os.utime(draft, (0, hosts.stat().st_mtime + 1 if hosts.exists() else 1))
        draft.rename(hosts)

    def shares():
        before = old.served(), new.served()
        assert {initiate(gateway, edge).status_code for _ in range(4)} == {200}
        return old.served() - before[0], new.served() - before[1]

    try:
        publish("127.0.0.2")
        for replica in (old, new, edge):
            replica.start()
        cluster.wait_ready()
        assert shares() == (4, 0)
        publish("127.0.0.2", "127.0.0.3")
        wait_until(lambda: shares() == (2, 2), "both to be used")
        publish("127.0.0.3")
        wait_until(lambda: shares() == (0, 4), "the old one to be dropped")
    finally:
        for replica in (old, new, edge):
            replica.stop(signal.SIGKILL)
            cluster.replicas.remove(replica)


def test_a_frozen_replica_is_passed_over(cluster, gateway):
    frozen = cluster["registry"][0]
    frozen.signal(signal.SIGSTOP)
    try:
        # A look-up is safe to repeat, so even those that were sent to it are answered.
        assert {gateway.initiate().status_code for _ in range(8)} == {200}
    finally:
        frozen.signal(signal.SIGCONT)


def test_a_replica_frozen_with_a_lock_does_not_hold_up_the_others(cluster, gateway):
    frozen, other = cluster["transactions"]
    held, page = (Form(cluster, gateway.begin()) for _ in range(2))
    other.stop()
    psql = [tool("psql"), "-Xq", cluster.postgres.url(cluster.database)]

    def locks(which):
        return int(cluster.sql(f"SELECT count(*) FROM pg_locks WHERE {which}"))

    with ThreadPoolExecutor() as pool:
        # This stalls a sign-in just after it has taken the lock on its user's name.
        with subprocess.Popen(psql, stdin=subprocess.PIPE, text=True) as blocker:
            print("BEGIN; LOCK attempts IN SHARE MODE;", file=blocker.stdin, flush=True)
            wait_until(lambda: locks("mode = 'ShareLock' AND locktype = 'relation'"), "the stall")
            pool.submit(held.submit, username=ALICE[0], password=ALICE[1])
            wait_until(lambda: locks("locktype = 'advisory'") >= 2, "the name's lock")
            frozen.signal(signal.SIGSTOP)
        try:
            other.start()
            submit = partial(page.submit, username=ALICE[0], password=ALICE[1])
            wait_until(lambda: submit().status_code == 303, "a sign-in by the same user")
        finally:
            frozen.signal(signal.SIGCONT)


def unready(cluster):
    return {replica.name for replica in cluster.replicas if replica.probe("/readyz") != 200}


def test_without_the_ca_only_the_issuer_is_not_ready(cluster, gateway):
    approved = gateway.approve(ALICE)
    cluster.myproxy[0].stop()
    try:
        wait_until(lambda: {each.probe("/readyz") for each in cluster["issuer"]} == {503}, "news")
        assert unready(cluster) == {"issuer"}
        assert gateway.collect(*approved)[0] == "alice"
    finally:
        cluster.myproxy[0].start()


def test_without_the_database_all_are_alive_and_none_is_ready(cluster, gateway):
    cluster.postgres.stop()
    try:
        with ThreadPoolExecutor(12) as pool:
            reply = pool.submit(gateway.initiate)
            assert set(pool.map(lambda each: each.probe("/readyz"), cluster.replicas)) == {503}
        assert {replica.probe("/healthz") for replica in cluster.replicas} == {200}
        assert problem(reply.result()) == (503, "service_unavailable")
        assert int(reply.result().headers["Retry-After"]) > 0
    finally:
        cluster.postgres.start()


@pytest.mark.parametrize("name", ["edge", "issuer"])
def test_sigterm_finishes_a_sign_in_that_has_begun(cluster, gateway, name):
    page = Form(cluster, gateway.begin())
    with ThreadPoolExecutor() as pool, grid.frozen(cluster.myproxy[0]):
        answer = pool.submit(page.submit, username=ALICE[0], password=ALICE[1])
        wait_until(lambda: cluster.sql("SELECT count(*) FROM attempts") == "1", "the attempt")
        for replica in cluster[name]:
            replica.signal(signal.SIGTERM)
        wait_until(lambda: not any(is_listening(r.port) for r in cluster[name]), "the drain")
    assert answer.result().status_code == 303
    assert [replica.process.child.wait(70) for replica in cluster[name]] == [0, 0]


def test_sigterm_answers_a_client_that_has_only_just_connected(cluster):
    edge = cluster["edge"][0]
    context = ssl.create_default_context(cafile=cluster.ca)
    client = http.client.HTTPSConnection("localhost", edge.port, context=context, timeout=30)
    client.connect()
    edge.signal(signal.SIGTERM)
    try:
        wait_until(lambda: not is_listening(edge.port), "the drain")
        client.request("GET", "/oauth/register")
        assert client.getresponse().status == 200
    finally:
        client.close()
        edge.process.child.wait(70)


@contextmanager
def logs(replicas, message):
    """Waits, after the block, until each replica has logged `message` once more."""
    before = [replica.log.count(message) for replica in replicas]
    yield
    pairs = list(zip(replicas, before, strict=True))
    wait_until(lambda: all(each.log.count(message) > count for each, count in pairs), message)


def presented(replica):
    with socket.create_connection(("127.0.0.1", replica.port), timeout=30) as plain:
        context = ssl.create_default_context()
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        return context.wrap_socket(plain).getpeercert(binary_form=True)


def leaf(path):
    return ssl.PEM_cert_to_DER_cert("".join(path.read_text().partition(ssl.PEM_FOOTER)[:2]))


def install(source, replica, *names):
    for name in names:
        shutil.copy(Path(source, name), replica.folder)


def test_an_https_certificate_reloads_and_a_bad_one_is_ignored(cluster):
    edge = cluster["edge"][1]
    old, other = leaf(edge.folder / "https.pem"), cluster.setup / "admin-ui"
    with logs([edge], "keeping the old files"):
        install(other, edge, "https.pem")
    assert presented(edge) == old
    install(other, edge, "https.key")
    wait_until(lambda: presented(edge) == leaf(other / "https.pem") != old, "the new certificate")


def wait_until_shut_out(cluster, holder):
    """Asks each service, because a reload in its log may be that of an earlier list."""
    services = [replica for replica in cluster.replicas if replica.name in SERVICES]
    wait_until(lambda: all(shuts_out(each, holder) for each in services), "the revocation")


def test_renewed_identities_are_used_with_no_restart(cluster, gateway, tmp_path):
    old = (cluster.setup / "authority/issued.txt").read_text()
    old_edge = shutil.copytree(cluster.setup / "edge", tmp_path / "edge")
    cluster.identity("renew")
    for replica in cluster.replicas:
        install(cluster.setup / replica.name, replica, "identity.pem", "identity.key")
    services = [replica for replica in cluster.replicas if replica.name in SERVICES]
    wait_until(lambda: all(presented(r) == leaf(r.folder / "identity.pem") for r in services), "it")
    # A caller that kept its old connections would stop working on the day that the old identity
    # expires. Shutting the old ones out shows that today.
    try:
        for replica in services:
            (replica.folder / "revoked.txt").write_text(old)
        wait_until_shut_out(cluster, old_edge)
        wait_until(lambda: not unready(cluster), "callers to use their new identities", 10)
        assert gateway.flow(ALICE)[0] == "alice"
    finally:
        for replica in services:
            (replica.folder / "revoked.txt").write_text("")


@pytest.mark.parametrize("name", ["edge", "issuer"])
def test_a_revoked_component_is_shut_out_until_it_has_a_new_identity(cluster, gateway, name):
    page = Form(cluster, gateway.begin())
    cluster.identity("revoke", name)
    # These serve no gRPC that could be asked, so only their logs show that they read the list.
    with logs(cluster["edge"] + cluster["admin-ui"], "revoked.txt"):
        for replica in cluster.replicas:
            install(cluster.setup / replica.name, replica, "revoked.txt")
    try:
        wait_until_shut_out(cluster, cluster.setup / name)
        assert page.submit(username=ALICE[0], password=ALICE[1]).status_code in (403, 503)
        assert not cluster.json("ledger", "--gateway", gateway.consumer_key, "--kind", "issued")
    finally:
        cluster.identity("renew", name)
        for replica in cluster[name]:
            install(cluster.setup / name, replica, "identity.pem", "identity.key")
    cluster.wait_ready()
    assert page.submit(username=ALICE[0], password=ALICE[1]).status_code == 303


@pytest.mark.parametrize("file", ["identity.pem", "ca.pem"])
def test_a_damaged_file_leaves_the_old_one_in_use(cluster, gateway, file):
    running = cluster["registry"] + cluster["transactions"]
    try:
        with logs(running, "keeping the old files"):
            for replica in running:
                (replica.folder / file).write_text("-----BEGIN CERTIFICATE-----\nMIIB")
        # The command makes new connections.
        assert cluster.json("ledger", "--gateway", gateway.consumer_key)
        assert gateway.flow(ALICE)[0] == "alice"
    finally:
        for replica in running:
            install(cluster.setup / replica.name, replica, file)


def test_the_internal_ca_reloads(cluster, tmp_path):
    stranger, registry = Cluster(tmp_path, replicas=1), cluster["registry"][0]
    env = {
        "GATEPASS_SERVICES__CA": registry.folder / "ca.pem",
        "GATEPASS_SERVICES__REGISTRY": f'["127.0.0.1:{registry.port}"]',
    }
    assert stranger.cli("gateway", "list", env=env, check=False).returncode == 1
    with logs([registry], "reloaded"), (registry.folder / "ca.pem").open("a") as roots:
        roots.write((stranger.setup / "authority/ca.pem").read_text())
    wait_until(lambda: not stranger.cli("gateway", "list", env=env, check=False).returncode, "it")


def test_myproxy_s_trust_roots_reload_and_bad_ones_are_ignored(cluster, gateway):
    def trust(text, message):
        with logs(cluster["issuer"], message):
            for issuer in cluster["issuer"]:
                (issuer.folder / "trust.new").write_text(text)
                (issuer.folder / "trust.new").rename(issuer.folder / "trust.pem")
        return Form(cluster, gateway.begin()).submit(username=ALICE[0], password=ALICE[1])

    assert trust("no certificate", "keeping the old files").status_code == 303
    assert trust(Path(cluster.ca).read_text(), 'trust.pem"]').status_code == 503
    assert trust(cluster.myproxy[0].ca.read_text(), 'trust.pem"]').status_code == 303
