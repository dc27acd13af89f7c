"""The steps of docs/operators/ssh.md, followed on servers like Debian's and RHEL 8's."""

import pytest
from harness.gateways.oauth2 import Client
from harness.process import run
from harness.servers.myproxy import ALICE
from harness.servers.ssh_server import DEBIAN, RHEL_8, SshServer
from harness.servers.sshd import DEPLOY, Key

pytestmark = pytest.mark.root("mount namespaces need root")

CONFIG = "/etc/ssh/sshd_config"
FETCH = "systemctl start gatepass-krl.service"
# What the released page had a site do, apart from starting the timer.
RELEASED = """
install -m 644 gatepass-ca.pub /etc/ssh/
useradd --system --shell /usr/sbin/nologin gatepass-krl
install gatepass-fetch-krl /usr/local/bin/
install -m 644 gatepass-krl.service gatepass-krl.timer /etc/systemd/system/
echo KRL_URL={url}/krl > /etc/default/gatepass-krl
systemctl start gatepass-krl.service
install -m 644 gatepass.conf /etc/ssh/sshd_config.d/
systemctl reload ssh
"""


@pytest.fixture(scope="module")
def client(site):
    return Client(site, "--ssh", "true")


@pytest.fixture
def key(client, tmp_path):
    return Key(tmp_path).certify(client, client.grant(ALICE, "ssh"))


@pytest.fixture
def debian(site, tmp_path):
    with SshServer(site, tmp_path, DEBIAN) as server:
        yield server


@pytest.fixture
def rhel(site, tmp_path):
    with SshServer(site, tmp_path, RHEL_8, is_rhel=True) as server:
        yield server


def configs(server):
    files = [server.path(CONFIG), *server.path(f"{CONFIG}.d").glob("*")]
    return {file.name: (file.read_text(), file.stat().st_mode) for file in files}


def assert_revocation_works(server, client, key):
    assert server.admits(key, "alice")
    server.site.cli("grant", "end", client.ledger("granted")[0]["grant_id"])
    server.type(FETCH)
    assert (server.admits(key, "alice"), server.admits(server.admin, "admin")) == (False, True)


def refusal(server, command=None):
    """Gives the complaint of a step that must leave sshd as it was."""
    before = configs(server)
    done = server.type(command or server.block("Tell sshd"), check=False)
    assert done.returncode != 0 and configs(server) == before
    assert not server.path("/run/reloads").exists()
    return done.stderr


@pytest.mark.parametrize(
    ("config", "is_rhel", "edited"),
    [
        (DEBIAN, False, "gatepass.conf"),
        (RHEL_8, True, "sshd_config"),
        (f"Include {CONFIG}.d/*.conf\n{RHEL_8}", True, "gatepass.conf"),
        (f"{RHEL_8}Include {CONFIG}.d/*.conf\n", False, "sshd_config"),
    ],
    ids=["Debian", "RHEL 8", "RHEL 9", "an Include within Match"],
)
def test_the_steps_admit_certificates_until_they_are_revoked(
    site, client, key, tmp_path, config, is_rhel, edited
):
    with SshServer(site, tmp_path, config, is_rhel) as server:
        server.path(CONFIG).chmod(0o600)
        before = configs(server)
        steps = ["Install the files", *["With SELinux"] * is_rhel, "Tell sshd"]
        server.follow(*steps)
        after = configs(server)
        assert [name for name in after if after[name] != before.get(name)] == [edited]
        server.follow(*steps)
        assert configs(server) == after

        shown = server.follow("Check the settings").stdout.splitlines()
        folder = "/etc/ssh" if is_rhel else "/var/lib"
        assert f"revokedkeys {folder}/gatepass-krl/revoked.krl" in shown
        assert "trustedusercakeys /etc/ssh/gatepass-ca.pub" in shown
        logins = server.block("Test a login").replace("id_alice", str(key.path))
        logins = logins.replace("~/.ssh/id_ed25519", str(server.admin.path))
        assert server.type(logins).stdout == "it works\n" * 2
        assert_revocation_works(server, client, key)

        server.type(f"rm {folder}/gatepass-krl/revoked.krl")
        assert not server.admits(server.admin, "admin")
        server.follow("Undo it")
        assert configs(server) == before and server.admits(server.admin, "admin")


def test_a_released_set_up_goes_on_with_todays_files_and_can_move_its_list(debian, client, key):
    debian.type(RELEASED.format(url=debian.site.oauth2_url))
    before = configs(debian)
    assert debian.admits(key, "alice")
    debian.follow("Install the files", "Tell sshd")
    assert configs(debian) == before and debian.admits(key, "alice")
    debian.follow("Undo it")
    debian.follow("With SELinux", "Tell sshd")
    assert_revocation_works(debian, client, key)


def test_sshd_is_not_given_a_list_or_keys_that_it_cannot_read(rhel):
    rhel.follow("Install the files")
    assert "SELinux may keep sshd from reading /var/lib" in refusal(rhel)
    rhel.follow("With SELinux")
    assert "is not a revocation list" in refusal(rhel, "gatepass-configure-sshd")
    assert "must be a plain path" in refusal(rhel, "gatepass-configure-sshd '/a b'")
    assert "usage" in refusal(rhel, "gatepass-configure-sshd --help")
    rhel.path("/etc/ssh/gatepass-ca.pub").write_text("")
    assert "has no public key" in refusal(rhel)


def test_no_setting_of_the_sites_is_hidden_and_none_hides_ours(debian):
    debian.follow("Install the files")
    debian.type(FETCH)
    debian.path("/etc/ssh/more").write_text('Match Group staff\n  revokedkeys="/etc/ssh/staff"\n')
    for name, line, complaint in [
        (".d/10-site.conf", "TrustedUserCAKeys /etc/ssh/site", "TrustedUserCAKeys /etc/ssh/site"),
        ("", "TrustedUserCAKeys /etc/ssh/site", "TrustedUserCAKeys /etc/ssh/site"),
        (".d/site.conf", "RevokedKeys /etc/ssh/lost", "RevokedKeys /etc/ssh/lost"),
        ("", "Match User alice\nRevokedKeys none", "RevokedKeys none"),
        ("", "Include more", "RevokedKeys /etc/ssh/staff"),
        ("", "NoSuchKeyword yes", "refuses its config as it stands"),
        (".d/10-site.conf", "TrustedUserCAKeys none", "did not take the lines"),
    ]:
        debian.path(f"{CONFIG}{name}").write_text(f"{'' if name else DEBIAN}{line}\n")
        assert complaint in refusal(debian, "gatepass-configure-sshd")
        debian.path(f"{CONFIG}{name}").unlink()
        debian.path(CONFIG).write_text(DEBIAN)


def test_a_site_keeps_its_own_ca(rhel, client, key, tmp_path):
    ca, staff = Key(tmp_path), Key(tmp_path)
    run("ssh-keygen", "-s", ca.path, "-I", "staff", "-n", "admin", f"{staff.path}.pub")
    rhel.path("/etc/ssh/site-ca.pub").write_text(ca.public)
    rhel.path(CONFIG).write_text(f"TrustedUserCAKeys /etc/ssh/site-ca.pub\n{RHEL_8}")
    rhel.follow("Install the files", "With SELinux")
    assert "give it as CA_KEYS" in refusal(rhel)
    configure = "gatepass-configure-sshd /etc/ssh/site-ca.pub"
    assert "lacks a key" in refusal(rhel, configure)

    rhel.type("cat gatepass-ca.pub >> /etc/ssh/site-ca.pub")
    rhel.type("echo KRL_CA_KEYS=/etc/ssh/gatepass-ca.pub >> /etc/default/gatepass-krl")
    rhel.type(configure)
    assert_revocation_works(rhel, client, key)
    assert rhel.admits(staff, "admin")


def test_shellcheck_accepts_the_scripts():
    run("shellcheck", DEPLOY / "gatepass-configure-sshd", DEPLOY / "gatepass-fetch-krl")
