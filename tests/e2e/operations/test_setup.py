"""`init`, `identity`, `config check` and `doctor`."""

import json
import shutil
import stat
import time
from datetime import datetime

import pytest
from harness.process import BINARY, Process, free_port, run, wait_until
from harness.servers.myproxy import ALICE, MyProxy
from harness.sites.clocks import shifted
from harness.sites.cluster import COMPONENTS, SERVICES, Cluster
from harness.sites.site import Site

PASSWORD = "hunter2-hunter2"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, postgres, myproxy):
    with Cluster(tmp_path_factory.mktemp("setup"), postgres, [myproxy], replicas=1) as cluster:
        cluster.start()
        yield cluster


@pytest.fixture(scope="module")
def unused(tmp_path_factory):
    """On SQLite and the built-in CA, and never started."""
    return Cluster(tmp_path_factory.mktemp("unused"), replicas=1)


def fails(*arguments, **options):
    done = run(BINARY, *arguments, check=False, **options)
    assert done.returncode in (1, 2), done.stdout
    return done.stderr


def test_what_init_makes_serves_a_flow_on_one_host(tmp_path):
    made = Cluster(tmp_path, replicas=1)
    site = Site(made.config, made.url, made.ca)
    site.cli("account", "add", ALICE[0], input=ALICE[1])
    with Process(tmp_path / "all", BINARY, "--config", site.config, "serve", "all") as process:
        process.wait_for(lambda: process.log.count("listening") == len(COMPONENTS), "all five")
        name, chain = site.add_gateway().flow(ALICE)
        assert (name, chain[0].subject.rfc4514_string()) == ("alice", "CN=alice,O=Gatepass")
        assert {each["status"] for each in site.json("doctor")} == {"ok", "warning"}


def test_each_host_s_folder_is_complete_and_holds_only_its_own_keys(unused):
    own = {"edge": ["https"], "admin-ui": ["https"], "registry": [], "transactions": ["name"]}
    own["issuer"] = ["user-ca", "id-token", "seal", "ssh-ca"]
    for replica in unused.replicas:
        assert json.loads(replica.cli("config", "check", "--json").stdout)["roles"] == [
            replica.name
        ]
        assert {key.stem for key in replica.folder.glob("*.key")} == {
            "identity",
            *own[replica.name],
        }


def test_secrets_are_private_and_stay_out_of_the_configs(tmp_path):
    url = f"postgres://gatepass:{PASSWORD}@127.0.0.1:{free_port()}/gatepass"
    assert PASSWORD not in run(BINARY, "init", "--dir", tmp_path, "--database", url).stdout
    files = {path: path.read_text() for path in tmp_path.rglob("*") if path.is_file()}
    secret = [path for path, text in files.items() if PASSWORD in text or "PRIVATE KEY" in text]
    assert {path.suffix for path in secret} == {".key", ".url"}
    assert {stat.S_IMODE(path.stat().st_mode) for path in secret} == {0o600}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--host", "registry=a.example", "--host", "registry=b.example"], "give --database"),
        (["--host", "edge=a.example"], "expected registry=, transactions= or issuer="),
        (["--public-url", "http://a.example/oauth"], "https"),
        (["--admin", "../alice"], "an administrator's name"),
        (["--database", f"mysql://u:{PASSWORD}@a.example/x"], "postgres://"),
    ],
)
def test_init_refuses_what_could_not_work_and_leaves_nothing(tmp_path, flags, message):
    error = fails("init", "--dir", tmp_path, *flags)
    assert message in error
    assert PASSWORD not in error
    assert not list(tmp_path.iterdir())


def test_dev_names_the_flag_for_missing_trust_roots(tmp_path):
    flags = ["--myproxy", f"localhost:{free_port()}", "--myproxy-trust", tmp_path / "roots"]
    assert "--myproxy-trust" in fails("dev", "--dir", tmp_path / "dev", *flags)
    assert not list(tmp_path.iterdir())


def test_init_never_overwrites_a_set_up(unused):
    assert "is not empty" in fails("init", "--dir", unused.setup)


def test_a_lost_administrator_is_shut_out_until_given_a_new_identity(cluster, tmp_path):
    def share_revocations():
        for replica in cluster.replicas:
            shutil.copy(cluster.setup / "authority/revoked.txt", replica.folder)

    def admitted(folder):
        commands = (["gateway", "list"], ["ledger"])
        config = ["--config", folder / "gatepass.toml"]
        return {run(BINARY, *config, *each, check=False).returncode == 0 for each in commands}

    cluster.identity("add-admin", "bob")
    lost = shutil.copytree(cluster.setup / "admins/bob", tmp_path / "laptop")
    bob = Site(lost / "gatepass.toml", cluster.url, cluster.ca)
    key = bob.add_gateway().consumer_key
    assert "bob" in cluster.json("gateway", "show", key)["approver"]

    # Renewing in between must not let the older certificate slip through.
    cluster.identity("renew", "admin:bob")
    assert len(cluster.identity("revoke", "admin:bob")["revoked"]) == 2
    share_revocations()
    wait_until(lambda: admitted(lost) == {False}, "both services to refuse")
    assert "revoked" in fails("--config", bob.config, "gateway", "list")
    assert admitted(cluster.setup) == {True}
    assert [each["name"] for each in cluster.identity("list") if each["revoked"]] == ["admin:bob"]

    assert "admin:bob" not in cluster.identity("renew")["renewed"]
    cluster.identity("renew", "admin:bob")
    assert (admitted(cluster.setup / "admins/bob"), admitted(lost)) == ({True}, {False})


def test_renewal_makes_a_new_key_for_only_those_named(tmp_path):
    site = Cluster(tmp_path, replicas=1)
    before, key = site.identity("list"), (site.setup / "edge/identity.key").read_text()
    site.identity("renew", "edge", "--days", "7")
    (changed,) = [each for each in site.identity("list") if each not in before]
    days = (datetime.fromisoformat(changed["not_after"]).timestamp() - time.time()) / 86400
    assert (changed["name"], round(days)) == ("edge", 7)
    assert (site.setup / "edge/identity.key").read_text() != key
    assert site.json("config", "check")["valid"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("add-admin admin", "admin:admin exists"),
        ("renew admin:bob", "there is no identity admin:bob"),
        ("revoke admin:bob", "there is no identity admin:bob"),
        ("revoke bob", "admin:NAME"),
    ],
)
def test_identity_says_what_is_wrong_with_a_name(unused, command, message):
    assert message in fails("identity", "--dir", unused.setup, *command.split())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("name_key", "name_kee", "`transactions.name_kee`; the nearest valid one is `name_key`"),
        ("[ssh]", "[shh]", "`shh`; the nearest valid one is `ssh`"),
        ("[ssh]", f'[ssh]\nx = "{PASSWORD}', "changed.toml, line "),
        ("renewal = true", f'renewal = "{PASSWORD}"', "`oauth2.renewal` must be a boolean"),
        ("edge/https.key", "edge/gone.key", "edge/gone.key"),
        ("edge/https.key", "admin-ui/https.key", "is not a usable key for"),
        ("edge/identity", "issuer/identity", "CN=issuer, not of edge"),
        ("authority/ca.pem", "issuer/accounts", "holds no PEM certificate"),
        ("authority/ca.pem", "ca.pem", "edge/identity.pem"),
        ("authority/revoked.txt", "ca.pem", "line 1: expected a serial number"),
        ("sqlite:registry/", f"mysql://u:{PASSWORD}@h/", "a database is sqlite:PATH or postgres"),
        ('{ file = "transactions/name.key" }', f'"{PASSWORD}"', "name_key` is too short"),
        ("\ntls = ", "\n# tls = ", "edge needs `tls`, or `trusted_proxies`"),
        ("\nregistry = ", "\n# registry = ", "`services.registry` needs at least one address"),
    ],
)
def test_config_check_names_the_mistake_and_quotes_no_secret(unused, old, new, message):
    changed = unused.setup / "changed.toml"
    changed.write_text(unused.config.read_text().replace(old, new))
    error = fails("--config", changed, "config", "check")
    assert message in error
    assert PASSWORD not in error


def test_config_check_needs_no_server_and_makes_no_database(unused):
    assert set(unused.json("config", "check")["roles"]) == {*COMPONENTS, "admin"}
    assert not list(unused.setup.rglob("*.db"))


def doctor(site, *flags, env=None, clock=None):
    """Gives the findings that are not `ok`, each as a line."""
    before = shifted(clock) if clock else []
    command = [*before, BINARY, "--config", site.config, "doctor", "--json", *flags]
    done = run(*command, env=env, check=False)
    findings = json.loads(done.stdout)
    assert done.returncode == any(each["status"] == "failed" for each in findings)
    assert PASSWORD not in done.stdout + done.stderr
    line = "{status} {check}: {detail} | {advice}"
    lines = [line.format(**each) for each in findings if each["status"] != "ok"]
    return [line for line in lines if not line.startswith("warning mail: not configured")]


def test_doctor_passes_on_every_host_of_a_healthy_site(cluster):
    assert [doctor(each, env=each.env) for each in cluster.replicas] == [[]] * len(COMPONENTS)
    checks = " ".join(each["check"] for each in cluster.json("doctor", "--user", "alice"))
    for subject in ("certificate", "database of", "mail", "clock of", "passwords of MyProxy"):
        assert subject in checks


def test_doctor_says_how_to_mend_a_site_that_is_not_running(unused):
    found = doctor(unused)
    subjects = ["database of registry", "database of transactions"]
    subjects += [
        f"{name} at" for name in ("registry", "transactions", "issuer", "edge", "admin-ui")
    ]
    for subject, line in zip(subjects, found, strict=True):
        assert line.startswith(f"failed {subject}")
        assert "start" in line.split(" | ")[1].lower()


MAIL = {"REGISTRY__MAIL__FROM": "a@example.org", "REGISTRY__MAIL__STAFF": '["b@example.org"]'}


@pytest.mark.parametrize(
    ("settings", "subject", "advice"),
    [
        ({"SERVICES__ISSUER": '["{issuer}", "{dead}"]'}, "issuer at {dead}", "Start it"),
        ({"SERVICES__REGISTRY": '["{issuer}"]'}, "registry at {issuer}", "identities"),
        ({"ISSUER__MYPROXY__SERVERS": '["{myproxy}", "{dead}"]'}, "MyProxy at {dead}", "Start"),
        ({"ISSUER__MYPROXY__TRUST": "ca.pem"}, "MyProxy at {myproxy}", "issuer.myproxy.trust"),
        ({"REGISTRY__DATABASE": "{empty}"}, "database of registry", "gatepass migrate"),
        ({"REGISTRY__DATABASE": "{missing}"}, "database of registry", "`registry.database`"),
        (MAIL | {"REGISTRY__MAIL__SMTP__SERVER": "{dead}"}, "mail", "[registry.mail]"),
    ],
)
def test_doctor_finds_the_one_thing_that_is_wrong(cluster, postgres, settings, subject, advice):
    places = {
        "dead": f"127.0.0.1:{free_port()}",
        "issuer": f"127.0.0.1:{cluster['issuer'][0].port}",
        "myproxy": cluster.myproxy[0].address,
        "empty": postgres.url(),
        "missing": postgres.url("missing", f"postgres:{PASSWORD}"),
    }
    env = {f"GATEPASS_{key}": value.format(**places) for key, value in settings.items()}
    (line,) = doctor(cluster, env=env)
    assert line.startswith(f"failed {subject.format(**places)}:")
    assert advice in line.split(" | ")[1]


def test_doctor_notices_a_clock_that_is_off(cluster):
    found = doctor(cluster["edge"][0], clock="+60s")
    assert len(found) == len(SERVICES)
    assert all(line.startswith("failed clock of") and "NTP" in line for line in found)


@pytest.mark.parametrize(("clock", "status"), [("+360d", "warning"), ("+366d", "failed")])
def test_doctor_notices_an_identity_at_the_end_of_its_life(cluster, clock, status):
    (line,) = [line for line in doctor(cluster["edge"][0], clock=clock) if "certificate /" in line]
    assert line.startswith(f"{status} certificate")
    assert "gatepass identity renew" in line


def test_doctor_notices_a_ca_that_takes_any_password(cluster, tmp_path):
    with MyProxy(tmp_path) as lax:
        (lax.folder / "pam/myproxy").write_text(
            "auth required pam_permit.so\naccount required pam_permit.so\n"
        )
        lax.stop()
        lax.start()
        env = {"GATEPASS_ISSUER__MYPROXY__SERVERS": f'["{lax.address}"]'}
        env["GATEPASS_ISSUER__MYPROXY__TRUST"] = lax.ca
        failed = doctor(cluster["issuer"][0], "--user", "alice", env=env)
    (line,) = [line for line in failed if "retriever of" not in line]
    assert "ACCEPTS a wrong password" in line
    assert "stop the issuer now" in line
