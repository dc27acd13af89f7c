"""Each file in deploy/, checked by its own tool and, where it can be, against the real binary."""

import ipaddress
import itertools
import json
import re
import resource
import shutil
import sys
import tomllib
from fnmatch import fnmatch
from pathlib import Path

import pytest
import requests
import yaml
from harness.deploy.compose import leads_out, read_compose
from harness.deploy.expected import (
    BACKEND_PORTS,
    CALLS,
    COMPONENTS,
    CONDA_TOOLS,
    DEPLOY,
    PORTS,
    SERVICES,
    UDP_PORTS,
)
from harness.gateways.oauth1 import CALLBACK, problem
from harness.process import BINARY, ROOT, Process, free_port, is_listening, run, wait_until
from harness.servers.ldap import Slapd
from harness.servers.myproxy import ALICE
from harness.sites.dev import DevSite
from harness.sites.site import Site

PYTHON_TOOLS = Path(sys.executable).parent
UNIT = (DEPLOY / "systemd/gatepass@.service").read_text()
DRAIN_SECONDS = 125
# An empty network of its own: `nft -c` needs rights over one, and some kubectls look for a cluster.
OFFLINE = ["unshare", "--net", "--map-root-user"]


@pytest.fixture(scope="module")
def folders(tmp_path_factory, myproxy):
    """What `gatepass init` makes."""
    folder = tmp_path_factory.mktemp("init")
    flags = ["--public-url", "https://gatepass.example.org/oauth", "--ssh", *myproxy.flags(True)]
    flags += ["--myproxy-names-are-accounts", "--database", "postgres://gatepass@db/gatepass"]
    run(BINARY, "init", "--dir", folder, *flags)
    return folder


@pytest.fixture(scope="module")
def dev(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("deploy") / "dev") as dev:
        yield dev


def check_config(folder):
    run(BINARY, "--config", folder / "gatepass.toml", "config", "check")


def localised(text, replacements):
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


# systemd


def settings(key):
    return re.findall(rf"^{key}=(.*)", UNIT, re.M)


def test_systemd_verifies_every_unit(tmp_path):
    units = [path for kind in ["service", "timer"] for path in DEPLOY.rglob(f"*.{kind}")]
    assert len(units) >= 4
    # The commands must exist, and ours are not installed.
    ours = {path.name: path for path in DEPLOY.rglob("*") if path.is_file()} | {"gatepass": BINARY}
    ours["gatepass-node"] = BINARY.with_name("gatepass-node")
    for unit in units:
        text = re.sub(
            r"(?<==)/\S+/([\w.-]+)", lambda path: str(ours.get(path[1], path[0])), unit.read_text()
        )
        (tmp_path / unit.name).write_text(text)
    names = [tmp_path / unit.name.replace("@", "@edge") for unit in units]
    done = run("systemd-analyze", "verify", "--man=no", *names)
    # A misspelt setting is only a warning.
    assert str(tmp_path) not in done.stderr and "gatepass" not in done.stderr, done.stderr


def test_systemd_rates_the_sandbox_as_tight():
    unit = DEPLOY / "systemd/gatepass@.service"
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
    assert settings("LimitCORE") == settings("MemorySwapMax") == ["0"]
    assert int(settings("TimeoutStopSec")[0]) > DRAIN_SECONDS


def test_the_sandbox_allows_every_system_call_of_a_whole_flow(tmp_path, myproxy):
    listing = run("systemd-analyze", "syscall-filter").stdout
    groups = dict(re.findall(r"^(@\S+)\n((?: .*\n)+)", listing, re.M))

    def expand(text):
        words = re.sub("#.*", "", text).split()
        return set().union(*[expand(groups[w]) if w in groups else {w} for w in words])

    allowed = set()
    for line in settings("SystemCallFilter"):
        allowed = allowed - expand(line[1:]) if line[0] == "~" else allowed | expand(line)

    # Not as root, for whom SQLite makes more calls.
    user, trace = ["unshare", "--map-user=1000", "--map-group=1000"], tmp_path / "trace"
    strace = ["strace", "--daemonize", "--follow-forks", "--output", trace]
    with DevSite(tmp_path / "dev", *myproxy.flags()) as dev:
        gateway = dev.add_gateway()
    serve = [BINARY, "--config", dev.config, "serve", "all"]
    with Process(tmp_path / "serve", *user, *strace, *serve) as server:
        server.wait_for(lambda: server.log.count("listening") == len(COMPONENTS), "the components")
        assert gateway.flow(ALICE)[0] == "alice"
    wait_until(lambda: "exit_group(" in trace.read_text(), "the end of the trace")
    made = set(re.findall(r"^\d+ +(\w+)\(", trace.read_text(), re.M))
    assert "accept4" in made
    assert made - allowed == set()
    families = set(re.findall(r" socket\((\w+)", trace.read_text()))
    assert families <= set(settings("RestrictAddressFamilies")[0].split())


@pytest.mark.parametrize("name", COMPONENTS)
def test_the_unit_names_a_config_that_init_makes(folders, name):
    command = settings("ExecStart")[0].replace("%i", name).replace("/etc/gatepass", str(folders))
    arguments = localised(command, {f"serve {name}": "config check"}).split()[1:]
    assert name in run(BINARY, *arguments).stdout


def test_a_component_forbids_its_own_core_dumps(tmp_path):
    """Kubernetes has no setting for it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_CORE)
    resource.setrlimit(resource.RLIMIT_CORE, (hard, hard))
    try:
        with DevSite(tmp_path / "dev") as dev:
            limits = Path(f"/proc/{dev.process.child.pid}/limits").read_text()
    finally:
        resource.setrlimit(resource.RLIMIT_CORE, (soft, hard))
    assert re.search(r"Max core file size +(\w+)", limits)[1] == "0"


# nftables, which test_isolation.py runs


@pytest.mark.parametrize("host", [*COMPONENTS, "all", "myproxy", "database"])
@pytest.mark.parametrize("form", [r"\1", r"{ \1, 198.51.100.0/24 }"], ids=["single", "lists"])
def test_nft_accepts_the_rules(tmp_path, host, form):
    rules = shutil.copytree(DEPLOY / "nftables", tmp_path / "rules")
    site = rules / "site.nft"
    site.write_text(re.sub(r"(?<== )([\d.]+)", form, site.read_text()))
    run(*OFFLINE, "nft", "--check", "-I", rules, "-f", rules / f"{host}.nft")


# Docker, whose containers test_containers.py runs


@pytest.fixture(scope="module")
def compose(folders):
    return read_compose({"GATEPASS_DIR": folders, "COMPOSE_FILE": DEPLOY / "docker/compose.yaml"})


def test_hadolint_accepts_the_dockerfile_and_its_user_is_not_root():
    dockerfile = DEPLOY / "docker/Dockerfile"
    run(PYTHON_TOOLS / "hadolint", dockerfile)
    assert re.findall("^USER (.*)", dockerfile.read_text(), re.M) == ["10001:10001"]
    workspace = (ROOT / "Cargo.toml").read_text()
    assert (
        f"FROM rust:{re.search('rust-version = .(.*).', workspace)[1]}-" in dockerfile.read_text()
    )


def test_the_build_context_has_every_file_that_the_source_includes_and_no_secret(folders):
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    patterns = [line for line in lines if line and not line.startswith("#")]

    def is_left_out(path):
        # Unlike git, Docker matches a pattern from the top unless it begins with `**/`.
        return any(
            fnmatch(each.name, pattern[3:]) if pattern[:3] == "**/" else str(each) == pattern
            for each in [path, *path.parents]
            for pattern in patterns
        )

    members = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["members"]
    sources = [path for member in members for path in ROOT.glob(f"{member}/src/**/*.rs")]
    needed = [
        (source.parent / name).resolve()
        for source in sources
        for name in re.findall(r'include_(?:str|bytes)!\(\s*"(.*?)"', source.read_text())
    ]
    assert needed
    needed += [*sources, *ROOT.glob("proto/**/*.proto")]
    assert [path for path in needed if is_left_out(path.relative_to(ROOT))] == []
    private = [path for path in folders.rglob("*.*") if not path.stat().st_mode & 0o044]
    assert private
    assert [path for path in private if not is_left_out(path.relative_to(folders.parent))] == []


@pytest.mark.parametrize("name", [*COMPONENTS, "admin", "keys"])
def test_each_container_sees_only_its_own_folder_and_cannot_dump_or_swap(compose, folders, name):
    service = compose["services"][name]
    [config] = [each for each in service["volumes"] if each["source"].startswith(str(folders))]
    own = {"admin": "admins/admin", "keys": "issuer"}.get(name, name)
    assert config["source"] == str(folders / own)
    assert config.get("read_only", False) == (name != "keys")
    # Compose leaves a limit of zero out of what it prints.
    assert service["ulimits"]["core"] == {} and service["memswap_limit"] == service["mem_limit"]


def test_compose_joins_callers_and_lets_only_the_issuer_and_the_registry_out(compose):
    joined = {name: set(compose["services"][name]["networks"]) for name in COMPONENTS}
    for caller, callees in CALLS.items():
        assert all(joined[caller] & joined[callee] for callee in callees & set(COMPONENTS))
    neighbours = {name for name in COMPONENTS if joined[name] & joined["admin-ui"]}
    assert neighbours == {"admin-ui", *CALLS["admin-ui"]}

    ways_out = {name for name, network in compose["networks"].items() if leads_out(network)}
    assert {name for name in COMPONENTS if joined[name] & ways_out} == {"issuer", "registry"}


# Kubernetes, whose pods test_containers.py runs


@pytest.fixture(scope="module")
def manifests():
    return run(*OFFLINE, CONDA_TOOLS / "kubectl", "kustomize", DEPLOY / "kubernetes").stdout


def of_kind(manifests, kind):
    documents = yaml.load_all(manifests, yaml.CSafeLoader)
    return {each["metadata"]["name"]: each["spec"] for each in documents if each["kind"] == kind}


def selects(selector, labels):
    expressions = selector.get("matchExpressions", [])
    assert all(each["operator"] == "In" for each in expressions)
    return selector.get("matchLabels", {}).items() <= labels.items() and all(
        labels.get(each["key"]) in each["values"] for each in expressions
    )


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_the_manifests_fit_the_kubernetes_schemas(manifests, tmp_path, version):
    (tmp_path / "all.yaml").write_text(manifests)
    done = run(
        PYTHON_TOOLS / "kubernetes-validate", "--strict", "-k", version, tmp_path / "all.yaml"
    )
    # A kind that it does not know is only a warning.
    assert done.stdout.count(" passed ") == len(re.findall("^kind:", manifests, re.M))


@pytest.mark.parametrize("name", COMPONENTS)
def test_each_pod_has_its_own_secret_a_budget_and_time_to_drain(manifests, name):
    deployment, service = (of_kind(manifests, kind)[name] for kind in ["Deployment", "Service"])
    labels, pod = deployment["template"]["metadata"]["labels"], deployment["template"]["spec"]
    [container] = pod["containers"]
    assert [each["secret"]["secretName"] for each in pod["volumes"] if "secret" in each] == [name]

    budget = of_kind(manifests, "PodDisruptionBudget")[name]
    assert selects(budget["selector"], labels) and service["selector"].items() <= labels.items()
    assert deployment["replicas"] > budget["maxUnavailable"]
    pause = int(container["lifecycle"]["preStop"]["exec"]["command"][1])
    assert pod["terminationGracePeriodSeconds"] > pause + DRAIN_SECONDS


@pytest.mark.parametrize("ldap_port", [389, 636])
def test_the_network_policies_allow_what_the_design_needs_and_nothing_else(manifests, ldap_port):
    """No cluster enforces them here, so this evaluates them as the API's reference says to."""
    policies = of_kind(manifests, "NetworkPolicy").values()
    deployments = of_kind(manifests, "Deployment").items()
    pods = {name: each["template"]["metadata"]["labels"] for name, each in deployments}
    site = (DEPLOY / "nftables/site.nft").read_text().lower()
    outside = dict(re.findall(r"define (\w+) = (.+)", site)) | {"stranger": "203.0.113.1"}

    def matches(peer, other):
        if "ipBlock" in peer:
            network = ipaddress.ip_network(peer["ipBlock"]["cidr"])
            return other not in pods and ipaddress.ip_address(outside[other]) in network
        in_namespace = other in pods and "namespaceSelector" not in peer
        return in_namespace and selects(peer["podSelector"], pods[other])

    def permits(pod, direction, side, other, port):
        own = [each for each in policies if pod in pods and selects(each["podSelector"], pods[pod])]
        own = [each for each in own if direction in each["policyTypes"]]
        wanted = port, "UDP" if port in UDP_PORTS else "TCP"
        return not own or any(
            any((each["port"], each.get("protocol", "TCP")) == wanted for each in rule["ports"])
            and (not rule.get(side) or any(matches(peer, other) for peer in rule[side]))
            for policy in own
            for rule in policy.get(direction.lower(), [])
        )

    ports = PORTS | BACKEND_PORTS | {"edge": 8443, "stranger": 443, "directory": ldap_port}
    allowed = {
        (source, target)
        for source, target in itertools.product([*pods, "staff", "stranger"], ports)
        if (source in pods or target in pods)
        and permits(source, "Egress", "to", target, ports[target])
        and permits(target, "Ingress", "from", source, ports[target])
    }
    inbound = {("stranger", "edge"), ("staff", "edge"), ("staff", "admin-ui")}
    assert allowed == {(source, target) for source in CALLS for target in CALLS[source]} | inbound


# nginx


def test_every_shipped_config_passes_config_check(folders, tmp_path):
    configs = list(DEPLOY.rglob("*.toml"))
    assert configs
    for config in configs:
        folder = shutil.copytree(folders / config.stem, tmp_path / config.stem, dirs_exist_ok=True)
        made, shipped = (
            tomllib.loads(each.read_text()) for each in (folder / "gatepass.toml", config)
        )
        # Without `revoked`, for one, a host would go on trusting what has been shut out.
        assert shipped["services"].keys() == made["services"].keys()
        shutil.copy(config, folder / "gatepass.toml")
        check_config(folder)


def test_a_flow_works_through_nginx_and_its_logs_hold_no_token(dev, tmp_path):
    public, private = free_port(), free_port()
    url, keys = f"https://localhost:{public}/oauth", dev.folder / "edge"
    services = tomllib.loads(dev.config.read_text())["services"]
    shared = {"127.0.0.1:8080": f"127.0.0.1:{private}"}
    edge = shared | {"https://gatepass.example.org/oauth": url, "0.0.0.0:9401": "127.0.0.1:0"}
    for number, name in enumerate(SERVICES, 13):
        edge[f'["192.0.2.{number}:{PORTS[name]}"]'] = json.dumps(services[name])
    (keys / "proxied.toml").write_text(localised((DEPLOY / "nginx/edge.toml").read_text(), edge))
    for name in ("ca", "revoked"):
        shutil.copy(dev.folder / services[name], keys)

    paths = {"/etc/gatepass/edge": keys, "/var/log/nginx": tmp_path}
    server = shared | paths | {"listen 443": f"listen 127.0.0.1:{public}"}
    server = localised((DEPLOY / "nginx/gatepass.conf").read_text(), server)
    spools = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    spools = "".join(f"{each}_temp_path spool;" for each in spools)
    main = f"daemon off; pid nginx.pid; events {{}} http {{ {spools}\n{server} }}"
    (tmp_path / "nginx.conf").write_text(main)
    nginx = ["nginx", "-e", "stderr", "-p", tmp_path, "-c", "nginx.conf"]
    run(*nginx, "-t")

    gateway = Site(dev.config, url, dev.ca).add_gateway()
    with Process(tmp_path / "nginx", *nginx) as proxy:
        with Process(tmp_path / "edge", BINARY, "--config", keys / "proxied.toml", "serve", "edge"):
            proxy.wait_for(lambda: is_listening(public) and is_listening(private), "both ports")
            # Long enough to overflow nginx's default buffers on the way in and on the way out.
            long = {"callback": f"{CALLBACK}?state={'s' * 1900}"}
            token, verifier = gateway.approve(dev.user, {"extra": "x" * 20_000}, **long)
            assert gateway.collect(token, verifier)[0] == dev.user[0]
            assert problem(gateway.token(token, verifier)) == (401, "token_used")
        assert gateway.token(token, verifier).status_code == 502
    logs = "".join(path.read_text() for path in tmp_path.glob("*.log"))
    assert '"GET /oauth/token" 502' in logs
    assert token not in logs and verifier not in logs


# Prometheus


def test_promtool_accepts_the_rules_and_their_tests_cover_every_alert():
    folder = DEPLOY / "prometheus"
    run("promtool", "check", "config", folder / "prometheus.yml")
    run("promtool", "test", "rules", folder / "alerts.test.yml")
    tests = yaml.safe_load((folder / "alerts.test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    fired = {case["alertname"] for case in cases if case.get("exp_alerts")}
    assert fired == set(re.findall(r"alert: (\w+)", (folder / "alerts.yml").read_text()))


def test_the_rules_use_only_metrics_and_outcomes_that_exist(tmp_path):
    rules, port = (DEPLOY / "prometheus/alerts.yml").read_text(), free_port()
    env = {"GATEPASS_TELEMETRY__LISTEN": f"127.0.0.1:{port}"}
    with (
        Slapd(tmp_path / "slapd") as slapd,
        DevSite(tmp_path / "dev", *slapd.flags(), env=env) as dev,
    ):
        assert dev.add_gateway().flow(ALICE)[0] == "alice"
        scrape = requests.get(f"http://127.0.0.1:{port}/metrics", timeout=30).text
    exported = set(re.findall(r"^\w+", scrape, re.M))
    # Only a site with a PKCS#11 token or a RADIUS server has these.
    optional = {"gatepass_token_up", "gatepass_radius_up"}
    assert set(re.findall(r"gatepass_\w+", rules)) - exported == optional
    for component in re.findall(r'"component", "(\w+)"', rules):
        assert f'gatepass_ready{{component="{component}"}}' in scrape

    reasons = (ROOT / "proto/gatepass/fault/v1/reason.proto").read_text().lower()
    outcomes = "|".join(re.findall(r'outcome=~?"(.*?)"', rules)).split("|")
    assert set(outcomes) - set(re.findall(r"reason_(\w+)", reasons)) == {"5..", "internal"}


def test_prometheus_scrapes_the_ports_that_init_chooses(folders):
    scrapes = (DEPLOY / "prometheus/prometheus.yml").read_text()
    for name in COMPONENTS:
        config = tomllib.loads((folders / name / "gatepass.toml").read_text())
        port = config["telemetry"]["listen"].split(":")[1]
        assert f":{port} # {name}\n" in scrapes
