"""Several grants on one computer, and the programs beside ssh that use them."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import paramiko
import pytest
from harness.fakes.hostile_site import HostileSite
from harness.servers.ldap import BOB
from harness.servers.sshd import Key
from harness.sites.alpine_and_birch import AlpineAndBirch
from harness.sites.dev import DevSite
from harness.users.login import CLIENT_ID, INCLUDE, LOGIN, Laptop, reconfigure

ALPINE, WORK = ("--cluster", "alpine"), ("--profile", "work")
# What the release before profiles wrote.
RELEASED_STATE = "url ca flags refresh_token ends_at public_key identity lifetime agent clusters"
RELEASED_CONFIG = """\
# Written by gatepass-login, which will overwrite any change.

Match originalhost alpine exec "'{program}' 'renew' --cluster alpine"
Host alpine
    HostName 127.0.0.1
    Port {port}
    User alice
    IdentityFile "{dir}/gatepass-key"
    IdentitiesOnly yes
    CertificateFile "{dir}/alpine-cert.pub"
    UserKnownHostsFile "{dir}/alpine.known_hosts"
    StrictHostKeyChecking yes
    UpdateHostKeys no
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    clusters = AlpineAndBirch(with_slurm=False)
    with DevSite(tmp_path_factory.mktemp("profiles") / "dev", clusters=clusters) as site:
        for sshd in site.sshd.values():
            # Paramiko knows this exchange only by its older name.
            reconfigure(sshd, "KexAlgorithms .*", "KexAlgorithms curve25519-sha256@libssh.org")
        yield site


@pytest.fixture
def laptop(site, tmp_path):
    laptop = Laptop(tmp_path, site)
    laptop.include()
    return laptop


@pytest.fixture
def released(site, laptop):
    """A laptop whose folder is as the release before profiles left it."""
    laptop.sign_in(*ALPINE)
    file = laptop.dir / "gatepass-grant.json"
    state = json.loads(file.read_text())
    state["clusters"][0].pop("route", None)
    file.write_text(json.dumps({name: state[name] for name in RELEASED_STATE.split()}))
    config = RELEASED_CONFIG.format(program=LOGIN, port=site.sshd["alpine"].port, dir=laptop.dir)
    (laptop.dir / "ssh_config").write_text(config)
    for link in [path for path in laptop.dir.iterdir() if path.is_symlink()]:
        link.unlink()
    return laptop


def grants(site):
    return {each["id"] for each in site.json("grant", "list", "--gateway", CLIENT_ID)}


def paramiko_user(sshd, key):
    with paramiko.SSHClient() as client:
        client.load_host_keys(str(sshd.known_hosts))
        only_this = {"key_filename": key, "allow_agent": False, "look_for_keys": False}
        client.connect("127.0.0.1", sshd.port, "alice", **only_this)
        return client.exec_command("echo $LOGNAME")[1].read().decode().strip()


def test_two_accounts_work_at_once_and_each_command_keeps_to_its_profile(site, laptop):
    before = grants(site)
    laptop.sign_in(*ALPINE)
    assert "type: ssh alpine.work\n" in laptop.sign_in(*ALPINE, *WORK, user=BOB).stdout
    assert len(grants(site) - before) == 2
    assert [laptop.whoami(it) for it in ("alpine", "alpine.work")] == ["alice", "bob"]
    assert laptop.status()["profiles"] == ["default", "work"]
    assert "--profile: work" in laptop.login("status").stdout
    assert laptop.status("--profile", "default") == laptop.status()

    [cluster] = laptop.status(*WORK)["clusters"]
    assert (cluster["alias"], cluster["username"]) == ("alpine.work", "bob")
    untouched = laptop.certificate("alpine").read_text()
    (laptop.dir / "profiles/work/alpine-cert.pub").unlink()
    assert laptop.whoami("alpine.work") == "bob"
    assert laptop.certificate("alpine").read_text() == untouched

    laptop.login("logout")
    assert len(grants(site) - before) == 1 and laptop.whoami("alpine.work") == "bob"
    assert laptop.settings("alpine")["hostname"] == "alpine"
    assert "--profile: work" in laptop.fails("renew")
    laptop.login("logout", *WORK)
    assert grants(site) == before
    assert not laptop.dir.exists() and laptop.user_config.read_text() == ""


def test_a_second_site_with_the_same_cluster_id_takes_no_name_of_the_first(site, laptop, tmp_path):
    laptop.sign_in(*ALPINE, *WORK)
    with HostileSite(tmp_path) as laptop.site:
        laptop.site.principal = "mallory"
        laptop.site.cluster["hosts"] = [f"127.0.0.1:{site.sshd['alpine'].port}", "alpine.work"]
        laptop.sign_in("--profile", "a", browse=laptop.site.browse)
    assert laptop.settings("alpine.a")["user"] == "mallory"
    # RHEL's own config has such a line, which makes ssh read everything again by the real name.
    laptop.include("Match final all\n")
    for name, profile in ("127.0.0.1", "work"), ("alpine.work", "work"), ("alpine.a", "a"):
        said = laptop.run("ssh", "-G", name).stdout.splitlines()
        offered = [line for line in said if line.startswith("certificatefile")]
        assert offered == [f"certificatefile {laptop.dir}/profiles/{profile}/alpine-cert.pub"]


def test_profiles_that_renew_at_once_all_stay_in_the_config(laptop):
    laptop.use_dir(laptop.home / "centre")
    names = ["default", "a", "b", "c"]
    for name in names:
        laptop.sign_in(*ALPINE, "--profile", name)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: laptop.login("renew", "--force", "--profile", name), names * 2))
    laptop.login("logout", "--profile", "b")
    (laptop.dir / "profiles/c/gatepass-grant.json").write_text("{")
    laptop.login("logout", "--force", "--profile", "c")
    assert [path.name for path in (laptop.dir / "profiles").iterdir()] == ["a"]
    (laptop.dir / "profiles/a/alpine-cert.pub").unlink()
    assert [laptop.logs_in(it) for it in ("alpine", "alpine.a")] == ["alice", "alice"]
    assert laptop.user_config.read_text() == INCLUDE


@pytest.mark.parametrize("name", ["../a", "a.b", "a b", "*", ""])
def test_a_profiles_name_is_one_plain_word(laptop, name):
    done = laptop.login(*laptop.to_site, "--profile", name, check=False)
    assert done.returncode == 2 and "a profile's name is" in done.stderr


def test_a_released_folder_is_the_default_profile(site, released):
    certificate = released.certificate("alpine").read_text()
    assert released.whoami("alpine") == released.whoami("127.0.0.1") == "alice"
    assert released.certificate("alpine").read_text() == certificate
    assert paramiko_user(site.sshd["alpine"], released.status()["key"]) == "alice"
    released.login("renew", "--force")
    assert released.whoami("alpine") == "alice"


def test_a_released_folder_outlasts_a_new_profile(released):
    released.sign_in(*ALPINE, *WORK, user=BOB)
    names = ["alpine.work", "127.0.0.1", "alpine"]
    assert [released.whoami(name) for name in names] == ["bob", "alice", "alice"]
    for flags in (), WORK:
        released.login("logout", *flags)
    assert not released.dir.exists()


def test_paramiko_finds_each_certificate_by_the_keys_path(site, laptop, monkeypatch):
    # Paramiko runs the config's commands in this process's environment, and hands them its input.
    monkeypatch.setattr("sys.stdin", io.StringIO())
    laptop.use_dir(laptop.home / "centre")
    laptop.sign_in(*ALPINE, "--cluster", "birch")
    assert paramiko_user(site.sshd["alpine"], laptop.status()["key"]) == "alice"
    laptop.login("renew", "--force")
    config = paramiko.SSHConfig.from_path(laptop.dir / "ssh_config")
    for cluster in laptop.status()["clusters"]:
        assert paramiko_user(site.sshd[cluster["id"]], cluster["key"]) == "alice"
        assert config.lookup(cluster["id"])["identityfile"] == [cluster["key"]]


def test_paramiko_can_use_a_key_of_ones_own_and_nothing_is_put_beside_it(site, laptop):
    key = Key(laptop.home)
    laptop.sign_in(*ALPINE, *WORK, "--key", key.path)
    assert paramiko_user(site.sshd["alpine"], laptop.status(*WORK)["clusters"][0]["key"]) == "alice"
    laptop.login("logout", *WORK)
    assert key.path.exists() and not list(laptop.home.rglob("*-cert.pub"))
