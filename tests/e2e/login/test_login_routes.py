"""How ssh gets to a cluster: by jumps, real names and proxies, and past a change of host keys."""

import contextlib
import re
import shutil

import pytest
from harness.fakes.hostile_site import HostileSite
from harness.gateways.oauth2 import get
from harness.process import Process, free_port, is_listening, run
from harness.servers.ldap import ALICE, BOB
from harness.servers.sshd import Key, Sshd
from harness.sites.alpine_and_birch import AlpineAndBirch, config_error, new_ca_key, replaced
from harness.sites.dev import DevSite
from harness.users.login import LOGIN, Laptop, begin_device, enter_code, reconfigure

BIRCH = ("--cluster", "birch")
PORTS_ALONE = "GATEPASS_PERSONAL__PERMIT_PORT_FORWARDING"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Alpine is behind birch, which is also `localhost`. Cedar is behind a bastion."""
    folder, env = tmp_path_factory.mktemp("routes"), {PORTS_ALONE: "true"}
    clusters = AlpineAndBirch(with_slurm=False)
    with (
        DevSite(folder / "dev", clusters=clusters, env=env) as site,
        contextlib.ExitStack() as stack,
    ):
        birch, cedar, bastion = site.sshd["birch"].port, free_port(), free_port()
        text = site.config.read_text().replace('name = "Alpine"', 'name = "Alpine"\njump = "birch"')
        text = text.replace(f':{birch}"]', f':{birch}", "localhost:{birch}"]')
        text += f'[clusters.cedar]\nhosts = ["127.0.0.1:{cedar}"]\njump = "127.0.0.1:{bastion}"\n'
        text += 'known_hosts = "issuer/cedar.known_hosts"\nssh.ca_key = "issuer/cedar.ca.key"\n'
        site.config.write_text(text)
        new_ca_key(site.clusters.file("cedar", "ca.key"))
        for name, port in ("cedar", cedar), ("bastion", bastion):
            site.sshd[name] = stack.enter_context(Sshd(site, "cedar", port))
        lines = [site.sshd[name].known_hosts.read_text() for name in ("cedar", "bastion")]
        site.clusters.file("cedar", "known_hosts").write_text("".join(lines))
        site.clusters.file("birch", "known_hosts").write_text(bare_key(site.sshd["birch"]))
        site.restart()
        yield site


@pytest.fixture
def laptop(site, tmp_path):
    laptop = Laptop(tmp_path, site)
    laptop.include()
    return laptop


def bare_key(sshd):
    return sshd.known_hosts.read_text().split(" ", 1)[1]


@contextlib.contextmanager
def passing_through(sshd, user="alice"):
    before = len(sshd.log)
    yield
    assert f"Accepted publickey for {user} " in sshd.log[before:]


def test_a_cluster_is_reached_through_its_jump_with_the_same_profile(site, laptop):
    listed = {each["id"]: each.get("jump") for each in get(site, "/clusters").json()}
    assert (listed["alpine"], listed["birch"]) == ("birch", None)
    assert "through" not in laptop.sign_in("--cluster", "alpine").stderr
    laptop.sign_in("--cluster", "alpine", "--profile", "work", user=BOB)
    laptop.certificate("birch").unlink()
    for name, user in ("alpine", "alice"), ("alpine.work", "bob"), ("127.0.0.1", "alice"):
        with passing_through(site.sshd["birch"], user):
            assert laptop.whoami(name) == user


def test_a_bastion_is_offered_the_certificate_of_the_cluster_behind_it(site, laptop):
    laptop.sign_in("--cluster", "cedar")
    with passing_through(site.sshd["bastion"]):
        assert laptop.whoami("cedar") == laptop.logs_in("cedar") == "alice"


def test_the_users_own_settings_for_a_bastion_are_used(site, laptop, tmp_path):
    port = site.sshd["bastion"].port
    laptop.include("Host localhost\n    User myself\n")
    with HostileSite(tmp_path) as laptop.site:
        laptop.site.cluster["jump"] = f"localhost:{port}"
        laptop.sign_in(browse=laptop.site.browse)
    assert laptop.settings("alpine")["proxyjump"] == f"localhost:{port}"
    assert laptop.settings("localhost")["user"] == "myself"


def test_real_names_work_as_the_id_does(site, laptop):
    laptop.sign_in()
    laptop.certificate("birch").unlink()
    assert laptop.whoami("localhost") == laptop.whoami("LocalHost") == "alice"
    assert laptop.whoami("127.0.0.1", "-p", site.sshd["cedar"].port) == "alice"
    with passing_through(site.sshd["birch"]):
        assert laptop.whoami("cedar", "-J", "localhost") == "alice"


def test_ports_can_be_forwarded_without_an_agent_or_x11(site, laptop, tmp_path):
    laptop.sign_in(*BIRCH)
    extensions = laptop.describe("birch").split("Extensions:")[1].split()
    assert extensions == ["permit-port-forwarding", "permit-pty"]
    key = Key(tmp_path)
    page = enter_code(site, begin_device(site, key)["user_code"]).page.text
    assert "with a terminal and port forwarding." in page

    client = site.client("--ssh-permit-port-forwarding", "true")
    tokens = client.grant(ALICE, "ssh:birch offline_access")
    site.cli("gateway", "set", client.id, "--ssh-permit-forwarding", "true")
    assert list(key.certify(client, tokens).certificate.extensions) == [b"permit-port-forwarding"]


def test_a_jump_that_cannot_forward_is_named_to_staff_and_to_the_user(site, laptop):
    site.env[PORTS_ALONE] = "false"
    try:
        site.restart()
        assert "permit_port_forwarding = true" in site.cli("config", "check", env=site.env).stderr
        assert "Alpine is reached through birch" in laptop.sign_in("--cluster", "alpine").stderr
        assert "administratively prohibited" in laptop.ssh("alpine").stderr
    finally:
        site.env[PORTS_ALONE] = "true"
        site.restart()


def test_jumps_that_go_round_in_a_circle_are_refused(site):
    said = config_error(site, 'name = "Birch"', 'jump = "alpine"')
    assert "circle: alpine to birch to alpine" in said


def test_a_socks_proxy_is_used_whichever_variable_names_it(site, laptop, tmp_path):
    laptop.sign_in(*BIRCH)
    port, other = free_port(), Laptop(tmp_path / "other", site)
    command = laptop.command("ssh", "-vv", "-N", "-D", f"127.0.0.1:{port}", "birch")
    with Process(tmp_path / "socks", *command) as proxy:
        proxy.wait_for(lambda: is_listening(port), "the proxy")
        for variable, scheme in [
            ("HTTPS_PROXY", "socks5h"),
            ("https_proxy", "socks5"),
            ("ALL_PROXY", "socks4a"),
            ("all_proxy", "socks"),
        ]:
            other.env[variable], before = f"{scheme}://127.0.0.1:{port}", len(proxy.log)
            other.sign_in(*BIRCH)
            assert "dynamic request: socks" in proxy.log[before:], scheme
            other.env[variable] = ""


@contextlib.contextmanager
def rekeyed(sshd, kind="ed25519", ca=None):
    """Gives sshd another host key for a while, which `ca` may certify. Yields its public half."""
    key = Key(sshd.folder, f"-t {kind}")
    shutil.chown(key.path, sshd.folder.stat().st_uid)
    lines = f"HostKey {key.path}"
    if ca:
        run("ssh-keygen", "-s", ca.path, "-h", "-I", "host", "-n", "127.0.0.1", f"{key.path}.pub")
        lines += f"\nHostCertificate {key.path}-cert.pub"
    original = reconfigure(sshd, "HostKey .*", lines)
    try:
        yield key.public
    finally:
        reconfigure(sshd, re.escape(lines), original)


def publishing(site, line):
    return replaced(site, site.clusters.file("birch", "known_hosts"), line.encode())


def test_the_next_ssh_takes_a_new_host_key_once_the_site_publishes_it(site, tmp_path):
    laptop = Laptop(tmp_path, site, "o'neil 100%")
    laptop.program = shutil.copy(LOGIN, laptop.home)
    laptop.use_dir(laptop.home / "centre")
    laptop.sign_in(*BIRCH, "--profile", "work")
    before = laptop.status("--profile", "work")
    with rekeyed(site.sshd["birch"], "ecdsa") as key:
        assert "Host key verification failed" in laptop.ssh("birch.work").stderr
        with publishing(site, key):
            assert laptop.logs_in("birch.work") == "alice"
    assert laptop.status("--profile", "work") == before


def test_a_new_host_ca_is_taken_and_a_known_one_needs_no_site(site, laptop, tmp_path):
    laptop.sign_in(*BIRCH)
    ca = Key(tmp_path)
    with rekeyed(site.sshd["birch"], ca=ca), publishing(site, f"@cert-authority * {ca.public}"):
        assert laptop.whoami("birch") == "alice"
        laptop.env["HTTPS_PROXY"] = "http://127.0.0.1:1"
        assert laptop.whoami("birch") == "alice"


def test_an_ssh_from_before_known_hosts_command_gets_new_keys_too(site, laptop):
    laptop.sign_in(*BIRCH)
    # Debian has no such ssh, so this one is made to refuse the word as that would.
    ssh = laptop.programs / "ssh"
    ssh.unlink()
    refuse = 'case "$*" in *KnownHostsCommand*) exit 255;; esac'
    ssh.write_text(f'#!/bin/sh\n{refuse}\nexec {shutil.which("ssh")} "$@"\n')
    ssh.chmod(0o700)
    laptop.login("renew", "--force")
    assert "KnownHostsCommand" not in (laptop.dir / "ssh_config").read_text()
    with rekeyed(site.sshd["birch"]) as key, publishing(site, key):
        assert laptop.whoami("birch") == "alice"
