"""Sizes, slow clients, connections, pending transactions and overload."""

import http.client
import re
import resource
import signal
import socket
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
import requests
from harness.gateways.oauth1 import CALLBACK, certreq, problem
from harness.process import wait_until
from harness.servers.myproxy import ALICE
from harness.sites.cluster import Cluster
from harness.users.forms import sign_in

KIB = 1024
FORM = {"Content-Type": "application/x-www-form-urlencoded"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, postgres, myproxy):
    """The second edge has no TLS, as behind a proxy, which makes thousands of connections cheap."""
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    with Cluster(tmp_path_factory.mktemp("limits"), postgres, [myproxy], replicas=1) as cluster:
        config = cluster.add_replica("edge").config
        proxied = re.sub("(?m)^tls = .*", 'trusted_proxies = ["127.0.0.0/8"]', config.read_text())
        config.write_text(proxied)
        cluster.start()
        yield cluster


@pytest.fixture
def plain(cluster):
    return cluster["edge"][1]


@pytest.fixture
def connect():
    with ExitStack() as stack:
        yield lambda replica, source="127.0.0.1": stack.enter_context(
            socket.create_connection(("127.0.0.1", replica.port), 60, (source, 0))
        )


def answer(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response


def is_answered(connection):
    try:
        return answer(connection).status == 204
    except ConnectionError:
        return False


def memory_peak(replica):
    status = Path(f"/proc/{replica.process.child.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * KIB


def pairs(count):
    return "&".join(f"p{index}=1" for index in range(count))


@pytest.mark.parametrize(
    ("request_of", "within", "past", "status"),
    [
        (lambda n: {"params": "p=" + "x" * n}, 31 * KIB, 32 * KIB, 414),
        (lambda n: {"headers": {"X-Padding": "x" * n}}, 47 * KIB, 64 * KIB, 431),
        (lambda n: {"headers": {f"X-{i}": "x" for i in range(n)}}, 90, 101, 431),
        (lambda n: {"data": "x" * n}, 64 * KIB, 64 * KIB + 1, 413),
        (lambda n: {"data": iter([b"x" * n])}, 64 * KIB, 64 * KIB + 1, 413),
        (lambda n: {"params": pairs(n)}, 100, 101, 400),
        (lambda n: {"params": pairs(50), "data": pairs(n), "headers": FORM}, 50, 51, 400),
    ],
    ids=["url", "header size", "header count", "body", "chunked body", "query", "query and form"],
)
@pytest.mark.parametrize("front", ["edge", "admin-ui"])
def test_a_request_past_a_limit_is_refused(cluster, front, request_of, within, past, status):
    url = f"{cluster.url}/register" if front == "edge" else f"{cluster.admin_url}/sign-in"
    replies = [
        requests.get(url, verify=cluster.ca, timeout=30, **request_of(size))
        for size in (within, past)
    ]
    assert [reply.status_code for reply in replies] == [200, status]


def test_each_protocol_words_a_refusal_in_its_own_way(cluster):
    first, second = (
        requests.post(f"{base}/token", pairs(101), headers=FORM, verify=cluster.ca, timeout=30)
        for base in (cluster.url, cluster.oauth2_url)
    )
    assert problem(first) == (400, "parameter_rejected")
    assert (second.status_code, second.json()["error"]) == (400, "invalid_request")


def test_a_huge_body_is_refused_before_it_is_sent(plain, connect):
    client = connect(plain)
    client.sendall(b"POST /oauth/token HTTP/1.1\r\nHost: a\r\nContent-Length: 9000000000\r\n\r\n")
    assert answer(client).status == 413


def test_slow_clients_are_cut_off_after_ten_seconds(cluster, plain, connect):
    def drip(replica, start, more):
        """Gives the first bytes that come back."""
        client, began = connect(replica), time.monotonic()
        client.sendall(start)
        client.settimeout(0.7)
        for _ in range(40):
            try:
                reply = client.recv(12)
            except TimeoutError:
                client.sendall(more)
                continue
            except ConnectionResetError:
                reply = b""
            assert time.monotonic() - began > 9
            return reply
        pytest.fail(f"{start} is still connected")

    head = b"POST /oauth/token HTTP/1.1\r\nHost: a\r\n"
    handshake = b"\x16\x03\x01\x02\x00"
    slow = {
        (plain, b"", b""): b"",
        (cluster["edge"][0], handshake, b"\0"): b"",
        (cluster["registry"][0], handshake, b"\0"): b"",
        (plain, head + b"X-Slow: ", b"x"): b"",
        (plain, head + b"Content-Length: 1000\r\n\r\n", b"x"): b"HTTP/1.1 408",
    }
    with ThreadPoolExecutor(len(slow)) as pool:
        assert list(pool.map(lambda case: drip(*case), slow)) == list(slow.values())


def test_connections_are_limited_and_one_address_cannot_take_them_all(plain, connect):
    def admitted(source, count):
        """Each is pinged, which also keeps the listener's backlog from filling."""
        clients = [connect(plain, source) for _ in range(count)]
        for client in clients:
            with suppress(ConnectionError):
                client.sendall(b"GET /oauth/token?ping HTTP/1.1\r\nHost: a\r\n\r\n")
        return sum(map(is_answered, clients))

    plain.restart()
    assert sum(admitted("127.0.1.1", 400) for _ in range(8)) == 3072
    others = [admitted(f"127.0.2.{host}", 33) for host in range(1, 34)]
    assert others == [32] * 32 + [0]


def test_overload_is_shed_with_503_and_memory_stays_bounded(cluster, plain, connect):
    plain.restart()
    clients, frozen = [connect(plain) for _ in range(3000)], cluster["transactions"][0]
    frozen.signal(signal.SIGSTOP)
    try:
        for client in clients:
            client.sendall(b"GET /oauth/authorize?oauth_token=x HTTP/1.1\r\nHost: a\r\n\r\n")
        replies = [answer(client) for client in clients]
    finally:
        frozen.signal(signal.SIGCONT)
    assert {(reply.status, reply.headers["Retry-After"]) for reply in replies} == {(503, "5")}
    shed = Counter(b"The service is busy" in reply.read() for reply in replies)
    assert 0 < shed[True] <= 3000 - 2048
    assert memory_peak(plain) < 512 * KIB * KIB
    url = f"http://127.0.0.1:{plain.port}/oauth/authorize?oauth_token=x"
    wait_until(lambda: requests.get(url, timeout=30).status_code == 400, "the edge to recover")


def test_a_gateway_can_have_ten_thousand_pending_transactions(cluster):
    def initiate(gateway):
        request = gateway.sign("initiate", {"certreq": certreq()}, callback_uri=CALLBACK)
        return gateway.send(request, cluster["edge"][0])

    busy, other = cluster.add_gateway(), cluster.add_gateway()
    token = initiate(busy).text
    cluster.sql(f"""
        INSERT INTO transactions
        SELECT (jsonb_populate_record(real, jsonb_build_object('token_hash', copy::text))).*
        FROM transactions AS real, generate_series(2, 9999) AS copy
        WHERE consumer_key = '{busy.consumer_key}'
    """)
    assert initiate(busy).status_code == 200
    refused = initiate(busy)
    assert problem(refused) == (429, "rate_limited")
    assert int(refused.headers["Retry-After"]) > 0
    assert initiate(other).status_code == 200

    assert sign_in(cluster, f"{cluster.url}/authorize?{token}", ALICE).status_code == 303
    assert initiate(busy).status_code == 200


def test_an_address_can_open_two_hundred_unsigned_transactions(plain):
    def open_account_page(address):
        url, headers = f"http://127.0.0.1:{plain.port}/oauth2/account", {"X-Forwarded-For": address}
        return requests.get(url, headers=headers, timeout=30, allow_redirects=False).status_code

    assert [open_account_page("192.0.2.1") for _ in range(201)] == [303] * 200 + [429]
    assert open_account_page("192.0.2.2") == 303
