"""Each component, MyProxy and PostgreSQL on a host of its own, under deploy/nftables as shipped."""

import contextlib
import functools
import re
import socket

import pytest
import requests
from harness.deploy.expected import BACKEND_PORTS, CALLS, COMPONENTS, DEPLOY, PORTS, SERVICES
from harness.deploy.network import Network
from harness.process import BINARY, Process, is_listening, run
from harness.servers.myproxy import ALICE, MyProxy
from harness.servers.postgres import Postgres
from harness.sites.site import Site

pytestmark = pytest.mark.root("network namespaces need root")

RULES = DEPLOY / "nftables"
ADDRESSES = {
    name.lower().replace("_", "-"): address
    for name, address in re.findall(r"^define (\w+) = (.+)", (RULES / "site.nft").read_text(), re.M)
} | {"stranger": "192.0.2.99"}
GUARDED = [*COMPONENTS, "myproxy", "database"]
SERVED = PORTS | BACKEND_PORTS
TELEMETRY = dict(
    zip(["edge", "admin-ui", "issuer", "registry", "transactions"], range(9401, 9406), strict=True)
)

# Where there is no real server, a socket listens, so that only a rule can refuse a connection.
UPKEEP = [("resolvers", 53), ("mirrors", 443), ("monitoring", 4318)]
STAND_INS = [
    *UPKEEP,
    *[(name, 22) for name in COMPONENTS],
    ("mail", 587),
    ("directory", 389),
    ("directory", 636),
    ("providers", 443),
    ("providers", 80),
    ("stranger", 443),
    ("stranger", 7512),
    ("edge/6", 443),
    ("myproxy/6", 7512),
    ("database/6", 5432),
]
TARGETS = {*SERVED.items(), *TELEMETRY.items(), *STAND_INS}
OUTSIDERS = ["staff", "operators", "monitoring", "stranger"]

# Every attempt that has a firewall at one end or both.
ATTEMPTS = {
    (source, target, port)
    for source in COMPONENTS + OUTSIDERS
    for target, port in TARGETS
    if source != (host := target.removesuffix("/6")) and (source in COMPONENTS or host in GUARDED)
}
ALLOWED = {
    *[(source, target, SERVED[target]) for source in CALLS for target in CALLS[source]],
    *[(source, *target) for source in COMPONENTS for target in UPKEEP],
    *[(source, edge, 443) for source in OUTSIDERS for edge in ["edge", "edge/6"]],
    *[("monitoring", *target) for target in TELEMETRY.items()],
    *[("operators", target, 22) for target in COMPONENTS],
    *[("operators", name, SERVED[name]) for name in [*SERVICES, "database"]],
    ("staff", "admin-ui", 8444),
    ("issuer", "directory", 389),
}


class OpenMyProxy(MyProxy):
    """The lab listens on loopback, so its host passes outside connections on to there."""

    def start(self):
        self.port = 7512
        super().start()
        with open("/proc/sys/net/ipv4/conf/eth0/route_localnet", "w") as setting:
            setting.write("1")
        rule = "type nat hook prerouting priority dstnat; tcp dport 7512 dnat to 127.0.0.1;"
        run("nft", f"table ip lab {{ chain forward_in {{ {rule} }}; }}")


class OpenPostgres(Postgres):
    """Takes any client, so that only the firewall keeps one out."""

    def start(self):
        (self.folder / "data/pg_hba.conf").write_text("host all all all trust\n")
        options = f"-p 5432 -h 0.0.0.0 -k {self.folder}"
        self._own("pg_ctl", "-D", "data", "-o", options, "-l", "log", "-w", "start")


def guard(network, names):
    for name in names:
        network[name].run("nft", "-I", RULES, "-f", RULES / f"{name}.nft")


@contextlib.contextmanager
def unguarded(network, names):
    for name in names:
        table = "gatepass" if name in COMPONENTS else f"gatepass_{name}"
        network[name].run("nft", "delete", "table", "inet", table)
    try:
        yield
    finally:
        guard(network, names)


@pytest.fixture(scope="module")
def network():
    with Network(ADDRESSES) as network, contextlib.ExitStack() as sockets:
        guard(network, GUARDED)
        for target, port in STAND_INS:
            family = socket.AF_INET6 if target.endswith("/6") else socket.AF_INET
            with network[target.removesuffix("/6")].entered():
                sockets.enter_context(socket.create_server(("", port), family=family))
        yield network


def init(folder, myproxy):
    flags = ["--public-url", f"https://{ADDRESSES['edge']}/oauth"]
    flags += ["--admin-url", f"https://{ADDRESSES['admin-ui']}:8444"]
    flags += [f"--host={name}={ADDRESSES[name]}" for name in SERVICES]
    flags += ["--database", f"postgres://postgres@{ADDRESSES['database']}/postgres"]
    flags += ["--myproxy", ADDRESSES["myproxy"], "--myproxy-trust", myproxy.folder / "certificates"]
    run(BINARY, "init", "--dir", folder, *flags)
    # The lab's certificate is for localhost, so its subject is pinned.
    config, address = folder / "issuer/gatepass.toml", f'"{ADDRESSES["myproxy"]}:7512"'
    pinned = f'{{ address = {address}, subject = "/DC=org/DC=example/CN=localhost" }}'
    config.write_text(config.read_text().replace(address, pinned))


@pytest.fixture(scope="module")
def site(network, tmp_path_factory):
    folder = tmp_path_factory.mktemp("isolation")
    with contextlib.ExitStack() as servers:

        def start(name, server, *arguments, **options):
            with network[name].entered():
                started = server(*arguments, **options)
            servers.callback(network[name].entered()(started.__exit__))
            return started

        start("database", OpenPostgres)
        init(folder / "site", start("myproxy", OpenMyProxy, folder / "myproxy"))
        for name in ["transactions", "registry", "issuer", "admin-ui", "edge"]:
            command = [BINARY, "--config", folder / f"site/{name}/gatepass.toml", "serve", name]
            env = {"GATEPASS_TELEMETRY__LISTEN": f"0.0.0.0:{TELEMETRY[name]}"}
            process = start(name, Process, folder / name, *command, env=env)
            with network[name].entered():
                process.wait_for(functools.partial(is_ready, name), f"{name} to be ready")
        url = f"https://{ADDRESSES['edge']}/oauth"
        yield Site(folder / "site/admins/admin/gatepass.toml", url, folder / "site/ca.pem")


def is_ready(name):
    port = TELEMETRY[name]
    return is_listening(port) and requests.get(f"http://127.0.0.1:{port}/readyz", timeout=30).ok


def test_a_gateway_gets_a_certificate_from_myproxy(network, site):
    with network["operators"].entered():
        gateway = site.add_gateway()
    with network["stranger"].entered():
        name, chain = gateway.flow(ALICE)
    assert name == "alice"
    assert "CN=Lab CA" in chain[0].issuer.rfc4514_string()


@pytest.mark.parametrize("name", [*COMPONENTS, "operators"])
def test_doctor_passes_behind_the_firewall(network, site, name):
    own = site.config.parents[2] / name / "gatepass.toml"
    network[name].run(BINARY, "--config", own if name in COMPONENTS else site.config, "doctor")


def test_without_the_rules_every_attempt_connects(network, site):
    with unguarded(network, GUARDED):
        assert network.connections(ATTEMPTS, ATTEMPTS) == ATTEMPTS


def test_the_rules_allow_what_the_design_needs_and_nothing_else(network, site):
    assert network.connections(ATTEMPTS, ALLOWED) == ALLOWED


@pytest.mark.parametrize("lost", [COMPONENTS, ["myproxy", "database"]], ids=["callers", "servers"])
def test_either_end_alone_keeps_others_from_myproxy_and_the_database(network, site, lost):
    attempts = {
        (source, target, port)
        for source, target, port in ATTEMPTS
        if source in COMPONENTS and target.startswith(("myproxy", "database"))
    }
    allowed = {
        ("issuer", "myproxy", 7512),
        ("registry", "database", 5432),
        ("transactions", "database", 5432),
    }
    with unguarded(network, lost):
        assert network.connections(attempts, allowed) == allowed


@pytest.mark.parametrize("name", ["edge", "myproxy"])
def test_loading_the_rules_again_adds_nothing(network, name):
    def rules():
        return network[name].run("nft", "--stateless", "list", "ruleset").stdout.splitlines()

    before = rules()
    guard(network, [name])
    assert sorted(rules()) == sorted(before)
