"""The three libraries ask to act as a project, and give its account as the name to log in as."""

import importlib
import json
import sys

import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_public_identity
from harness.gateways.examples import Example, install_rust, settings_for
from harness.gateways.oauth1 import CALLBACK, private_pem
from harness.process import ROOT, run
from harness.servers.ldap import ALICE, GROUPS, PEOPLE, Slapd, dn, entry
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap
from harness.users.forms import sign_in

PYTHON, JAVA = ROOT / "clients/python", ROOT / "clients/java"
SCOPES = "ssh offline_access"
QUICK = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
# The example prints no login name.
NAMES = """
import gatepass.client.*;
import java.nio.file.*;
import java.util.List;

class Names {
  public static void main(String[] words) throws Exception {
    var options = Options.DEFAULT.withCaFile(Path.of(words[1]));
    var key = Files.readAllBytes(Path.of(words[3]));
    var client = new OAuth2Client(words[0], words[2], key, options);
    var pending = PendingAuthorization.fromJson(Files.readString(Path.of(words[4])));
    var first = client.getGrant(pending, words[5]);
    var stored = Grant.fromJson(first.toJson());
    for (var ssh : List.of(
        client.getSshCertificate(first),
        client.exchangeForSsh(stored, null),
        client.getSshCertificate(Grant.fromJson(client.renew(stored).toJson())))) {
      System.out.println(ssh.username() + " " + ssh.certificate());
    }
    Files.writeString(Path.of(words[4]), stored.toJson());
    var own = new Grant("alice", List.of(), "token", null, null);
    assert own.loginName().equals("alice") && !own.toJson().contains("run_as");
    var plain = new PendingAuthorization("a", "b", "c", "d", "e");
    assert !plain.toJson().contains("run_as");
    assert PendingAuthorization.fromJson(plain.toJson()).equals(plain);
  }
}
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, group = tmp_path_factory.mktemp("libraries"), f"cn=tide,{GROUPS}"
    account = {"objectClass": ["account", "posixAccount"], "uid": "tide", "cn": "tide"}
    account |= {"uidNumber": 7000, "gidNumber": 7000, "homeDirectory": "/home/tide"}
    with Slapd(folder / "ldap") as slapd:
        slapd.add(
            entry(f"uid=tide,{PEOPLE}", **account),
            entry(group, objectClass="groupOfNames", cn="tide", member=dn("alice")),
        )
        env = {"GATEPASS_PROJECTS__TIDE__GROUP": group}
        with DevSite(folder / "dev", ldap=Ldap(slapd), env=env) as site:
            yield site


@pytest.fixture(scope="module")
def gateway(site):
    return site.client("--run-as", "tide")


@pytest.fixture(scope="module")
def library():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(PYTHON / "src")
        return importlib.import_module("gatepass_client")


@pytest.fixture
def client(library, site, gateway):
    key = private_pem(gateway.oauth1.key)
    return library.oauth2.Client(site.oauth2_url, gateway.id, key, ca_file=site.ca)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Straight from the sources, since other tests cover the packages."""
    folder = tmp_path_factory.mktemp("examples")
    (folder / "Names.java").write_text(NAMES)
    sources = [*JAVA.glob("src/**/*.java"), JAVA / "examples/Gateway.java", folder / "Names.java"]
    run("javac", *(f"-J{flag}" for flag in QUICK), "-d", folder, *sources)
    return {
        "python": (
            [sys.executable, PYTHON / "examples/gateway.py"],
            {"PYTHONPATH": PYTHON / "src"},
        ),
        "java": (["java", *QUICK, "-ea", "-cp", folder, "Gateway"], {}),
        "rust": install_rust(folder),
    }


@pytest.fixture
def examples(installed, gateway, tmp_path):
    """They share one state file."""
    settings = settings_for(gateway, tmp_path)
    return {name: Example(each, tmp_path, **settings) for name, each in installed.items()}


def approve(site, url):
    return sign_in(site, url, ALICE).headers["Location"]


def ask(examples, language):
    """The cluster spells it in lower case. Rust's example cannot ask, so it resumes Python's."""
    example = examples["python" if language == "rust" else language]
    return example.step("authorize", CALLBACK, scopes=SCOPES, run_as="Tide")


def principals(line):
    return [name.decode() for name in load_ssh_public_identity(line.encode()).valid_principals]


def test_python_logs_in_as_the_project(library, client, site, tmp_path):
    def reloaded(state):
        return type(state).from_json(state.to_json())

    pending = client.request_authorization(CALLBACK, SCOPES.split(), run_as="Tide")
    grant = client.get_grant(reloaded(pending), approve(site, pending.url))
    assert (grant.username, grant.run_as, grant.login_name) == ("alice", "tide", "tide")
    got = [client.get_ssh_certificate(grant), client.exchange_for_ssh(reloaded(grant))]
    renewed = reloaded(client.renew(reloaded(grant)))
    keeper = library.Keeper(client, library.FileStore(tmp_path / "kept"))
    keeper.put(renewed)
    got += [client.get_ssh_certificate(renewed), keeper.ssh("default"), keeper.ssh("default")]
    assert [(it.username, principals(it.certificate)) for it in got] == [("tide", ["tide"])] * 5


def test_python_stores_no_run_as_for_ones_own_account(library, client, site, tmp_path):
    pending = client.request_authorization(CALLBACK, SCOPES.split())
    grant = client.get_grant(pending, approve(site, pending.url))
    keeper = library.Keeper(client, library.FileStore(tmp_path / "kept"))
    keeper.put(grant)
    assert (keeper.grant().run_as, keeper.ssh("default").username) == (None, "alice")
    for text in pending.to_json(), grant.to_json(), (tmp_path / "kept").read_text():
        assert "run_as" not in json.loads(text)
    assert type(pending).from_json(pending.to_json()) == pending


def test_java_logs_in_as_the_project(examples, site):
    java = examples["java"]
    returned = approve(site, ask(examples, "java"))
    printed = run(*java.command[:-1], "Names", *java.settings.values(), java.state_file, returned)
    got = [line.split(" ", 1) for line in printed.stdout.splitlines()]
    assert [(name, principals(line)) for name, line in got] == [("tide", ["tide"])] * 3
    assert (java.state["username"], java.state["run_as"]) == ("alice", "tide")


def test_rust_keeps_the_project_through_a_renewal(library, client, examples, site, tmp_path):
    rust, public = examples["rust"], tmp_path / "key.pub"
    rust.step("grant", approve(site, ask(examples, "rust")))
    public.write_text(library.SshKey.generate().public_line)
    assert principals(rust.step("certify", str(public))) == ["tide"]
    grant = library.oauth2.Grant.from_json(rust.state_file.read_text())
    assert (grant.username, grant.run_as) == ("alice", "tide")
    assert client.exchange_for_ssh(grant).username == "tide"


@pytest.mark.parametrize("language", ["python", "java", "rust"])
def test_a_site_that_ignores_the_project_is_caught(examples, site, gateway, language):
    url, before = ask(examples, language), len(gateway.grants())
    returned = approve(site, url.replace("&run_as=Tide", ""))
    assert "not for the account" in examples[language].fail("Protocol", "grant", returned)
    assert len(gateway.grants()) == before, "the grant was not revoked"
