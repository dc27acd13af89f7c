"""Traces, metrics and logs, from a process for each component."""

import json
import secrets
import statistics
import time
from urllib.parse import quote_plus

import pytest
import requests
from cryptography import x509
from harness.gateways.oauth1 import form, query
from harness.process import wait_until
from harness.servers.collector import Collector
from harness.servers.myproxy import ALICE, BOB, MyProxy
from harness.sites import records
from harness.sites.cluster import Cluster
from harness.users.forms import Form, sign_in


@pytest.fixture(scope="module")
def collector():
    with Collector() as collector:
        yield collector


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, postgres, myproxy, collector):
    """Its first MyProxy server is down."""
    env = {
        "GATEPASS_LOG__FORMAT": "json",
        "GATEPASS_LOG__LEVEL": "debug",
        "GATEPASS_TELEMETRY__OTLP_ENDPOINT": collector.url,
        "OTEL_BSP_SCHEDULE_DELAY": 100,
    }
    with MyProxy(myproxy.folder) as dead:
        folder = tmp_path_factory.mktemp("telemetry")
    with Cluster(folder, postgres, [dead, myproxy], replicas=1, env=env) as cluster:
        cluster["issuer"][0].env["GATEPASS_ISSUER__MYPROXY__REST_SECONDS"] = 1
        cluster.start()
        yield cluster


@pytest.fixture
def gateway(cluster):
    return cluster.add_gateway()


def get(cluster, path, **options):
    return requests.get(cluster.url + path, verify=cluster.ca, timeout=70, **options)


def lineages(spans):
    """For each span whose ancestors have all arrived, the steps from the root down to it."""
    by_id = {span.id: span for span in spans}

    def lineage(span):
        step = span.attributes.get("db.system.name", span.name.rsplit("/")[-1])
        above = lineage(by_id[span.parent]) if span.parent in by_id else "?" * bool(span.parent)
        return f"{above} > {span.service.removeprefix('gatepass-')} {step}".removeprefix(" > ")

    return {lineage(span) for span in spans}


def test_one_trace_runs_from_the_edge_to_the_database_and_myproxy(cluster, gateway, collector):
    request_id = sign_in(cluster, gateway.begin(), ALICE).headers["X-Request-Id"]
    issuer = "edge authorize > issuer SignIn"
    expected = {
        f"{issuer} > transactions OpenAttempt > transactions postgresql",
        f"{issuer} > registry Lookup > registry postgresql",
        f"{issuer} > issuer MyProxy GET",
        f"{issuer} > transactions CloseAttempt > transactions postgresql",
    }
    wait_until(lambda: expected <= lineages(collector.trace_of(request_id)), "the whole trace")
    spans = collector.trace_of(request_id)
    assert len({span.trace for span in spans}) == 1
    asked = {s.attributes["server.address"]: s.failed for s in spans if s.name == "MyProxy GET"}
    dead, alive = (server.address for server in cluster.myproxy)
    assert asked.pop(alive) is False
    assert asked in ({}, {dead: True})


def test_an_outsider_cannot_choose_the_trace_or_the_request_id(cluster, collector):
    claimed = {"traceparent": f"00-{'ab' * 16}-{'cd' * 8}-01", "X-Request-Id": "ef" * 8}
    request_id = get(cluster, "/register", headers=claimed).headers["X-Request-Id"]
    assert request_id != claimed["X-Request-Id"]
    (span,) = wait_until(lambda: collector.trace_of(request_id), "the span")
    assert not span.parent


def test_every_log_line_is_json_and_each_hop_logs_the_request_id(cluster, gateway):
    request_id = sign_in(cluster, gateway.begin(), ALICE).headers["X-Request-Id"]
    found = set()
    for replica in cluster.replicas:
        for line in map(json.loads, replica.log.split("\n")[:-1]):
            assert {"timestamp", "level", "message"} <= line.keys()
            if line.get("span", {}).get("id") == request_id and line["message"] == "answered":
                found.add((line["span"]["component"], line["outcome"]))
    assert found == {("edge", "303"), ("issuer", "ok"), ("registry", "ok"), ("transactions", "ok")}


def test_metrics_count_requests_outcomes_and_latency(cluster, gateway):
    edge, issuer = cluster["edge"][0], cluster["issuer"][0]
    before = edge.metrics() | issuer.metrics()
    gateway.flow(ALICE)
    sign_in(cluster, gateway.begin(), (ALICE[0], "wrong"))
    grown = {s: n - before.get(s, 0) for s, n in (edge.metrics() | issuer.metrics()).items()}

    initiate = 'component="edge",route="/oauth/initiate"'
    signing_in = 'component="issuer",route="/gatepass.issuer.v1.IssuerService/SignIn"'
    assert grown[f'gatepass_requests_total{{{initiate},outcome="200"}}'] == 2
    assert grown[f'gatepass_requests_total{{{signing_in},outcome="ok"}}'] == 1
    assert grown[f'gatepass_requests_total{{{signing_in},outcome="wrong_password"}}'] == 1
    assert grown[f"gatepass_request_duration_seconds_count{{{initiate}}}"] == 2
    assert grown[f"gatepass_request_duration_seconds_sum{{{initiate}}}"] > 0


def test_metrics_tell_each_ca_s_health_and_each_certificate_s_expiry(cluster, gateway):
    gateway.flow(ALICE)
    issuer = cluster["issuer"][0]
    metrics = issuer.metrics()
    assert [metrics[f'gatepass_ca_up{{ca="{ca.address}"}}'] for ca in cluster.myproxy] == [0, 1]
    assert metrics['gatepass_ready{component="issuer"}'] == 1
    retriever = cluster.myproxy[0].folder / "retriever.pem"
    for path in (issuer.folder / "identity.pem", issuer.folder / "ca.pem", retriever):
        end = x509.load_pem_x509_certificate(path.read_bytes()).not_valid_after_utc.timestamp()
        assert metrics[f'gatepass_certificate_expiry_timestamp_seconds{{file="{path}"}}'] == end


@pytest.mark.parametrize("path", ["/metrics", "/readyz", "/oauth/metrics"])
def test_the_public_port_has_no_metrics(cluster, path):
    url = cluster.url.removesuffix("/oauth") + path
    assert requests.get(url, verify=cluster.ca, timeout=70).status_code == 404


def test_no_request_can_add_a_label(cluster):
    def series_after_new_values():
        word = secrets.token_hex(8)
        gateway = cluster.add_gateway(name=word)
        gateway.flow(ALICE)
        sign_in(cluster, gateway.begin(), (word, word))
        get(cluster, f"/{word}")
        get(cluster, f"/authorize?oauth_token={word}")
        requests.request(word.upper(), f"{cluster.url}/token", verify=cluster.ca, timeout=70)
        requests.get(f"{cluster.admin_url}/gateways/{word}", verify=cluster.ca, timeout=70)
        # The registry relays in its own time.
        every = {series for replica in cluster.replicas for series in replica.metrics()}
        return {series for series in every if "RelayService" not in series}

    assert series_after_new_values() == series_after_new_values()


def test_no_trace_metric_or_log_holds_a_secret_or_a_query(cluster, collector):
    gateway, client_secret = records.add_oauth2_gateway(cluster)
    page = Form(cluster, gateway.begin({"marker": "only-in-a-query"}))
    page.submit(username="typed-as-a-name", password="a-wrong-password")
    returned = query(page.submit(username=BOB[0], password=BOB[1]).headers["Location"])
    access_token = form(gateway.token(*returned.values()).text)["oauth_token"]
    assert [gateway.getcert(access_token).status_code for _ in range(2)] == [200, 401]
    grant = records.Grant(gateway, client_secret, ALICE)
    grant.take_certificates()
    cluster.cli("staff", "add", records.STAFF[0], input=records.STAFF[1])
    cookies = cluster.staff_browser(*records.STAFF).cookies.values()
    get(cluster, "/nowhere?marker=only-in-a-query")
    last = sign_in(cluster, gateway.begin(), ALICE).headers["X-Request-Id"]
    wait_until(lambda: len({s.service for s in collector.trace_of(last)}) == 4, "the last spans")

    hidden = ["only-in-a-query", "oauth_signature=", "typed-as-a-name", "a-wrong-password"]
    hidden += [ALICE[1], BOB[1], records.STAFF[1], *cookies, client_secret, grant.code]
    hidden += [*returned.values(), access_token, page.hidden["page_secret"], "PRIVATE KEY"]
    hidden += [grant.tokens[f"{kind}_token"] for kind in ("access", "refresh", "id")]
    outputs = {
        "traces": b"".join(collector.bodies).decode(errors="replace"),
        "metrics": str([replica.metrics() for replica in cluster.replicas]),
        "logs": "".join(replica.log for replica in cluster.replicas),
    }
    for name, text in outputs.items():
        assert "/oauth/getcert" in text
        assert not [word for word in hidden if word in text or quote_plus(word) in text], name


def test_a_collector_that_never_answers_slows_nothing(cluster, gateway, collector):
    def typical_flow():
        seconds = []
        for _ in range(7):
            began = time.monotonic()
            gateway.flow(ALICE)
            seconds.append(time.monotonic() - began)
        return statistics.median(seconds)

    usual, edge = typical_flow(), cluster["edge"][0]
    collector.awake.clear()
    try:
        wait_until(lambda: gateway.flow(ALICE) and collector.ignored, "an export to hang")
        # Waiting for even one export would cost two seconds.
        assert typical_flow() < 2 * usual + 1
        edge.restart()
    finally:
        collector.awake.set()
    request_id = get(cluster, "/register").headers["X-Request-Id"]
    wait_until(lambda: collector.trace_of(request_id), "traces to flow again")
