"""`init`, `sshd-config` and `doctor`, also on a host that has settings of its own."""

import pytest
from harness.process import free_port, run, wait_until
from harness.servers.login_node import DROP_INS, PROGRAM, LoginNode
from harness.servers.sshd import DEPLOY, Key
from harness.sites.with_node import Access

pytestmark = pytest.mark.root("a login node needs namespaces and real accounts")

CONFIG = "/etc/gatepass/node.toml"


def failures(findings):
    return {name: it["detail"] for name, it in findings.items() if it["status"] == "failed"}


def certified(ca, principal, serial=1):
    key = Key(ca.path.parent)
    run(
        "ssh-keygen", "-s", ca.path, "-I", "staff", "-n", principal, "-z", serial, f"{key.path}.pub"
    )
    return key


def test_doctor_proves_a_good_set_up(cluster):
    findings = cluster.doctor("--user", "alice")
    assert {it["status"] for it in findings.values()} == {"ok"}, findings
    assert "was cut off" in findings["login"]["detail"]
    assert list(cluster.path("/run/gatepass-node/doctor").iterdir()) == []


def test_doctor_names_a_force_command_and_a_login_shows_it(node):
    with node.changed(f"{DROP_INS}/60.conf", lambda _: "ForceCommand /bin/true\n"):
        found = failures(node.doctor())
    assert "ForceCommand is /bin/true, so it replaces" in found["sshd"]
    assert "did not start through this program" in found["login"]


def test_doctor_names_lines_that_override_the_nodes(node):
    first = "RevokedKeys /dev/null\nAuthorizedPrincipalsFile /etc/hostname\n"
    first += "Match Group staff\n  ForceCommand /bin/menu\n"
    with node.changed(f"{DROP_INS}/00-a.conf", lambda _: first):
        found = failures(node.doctor("--user", "alice"))
    assert "RevokedKeys is /dev/null" in found["sshd"] and "cannot be closed" in found["sshd"]
    assert "00-a.conf line 4 sets ForceCommand for `Match Group staff`" in found["sshd"]


def test_doctor_names_a_stopped_watch(node):
    with node.watch_down():
        found = failures(node.doctor())
    assert found.keys() == {"watch", "login"} and "is not running" in found["watch"]
    assert "outlived its grant" in found["login"]


def test_a_second_watch_is_refused(node):
    assert "another `gatepass-node watch`" in node.cli("watch", check=False).stderr


def test_a_mistake_in_init_is_named_and_changes_nothing(node):
    before, other = node.path(CONFIG).read_text(), Key(node.folder)
    (empty := node.folder / "empty").write_text("\n")
    for flags, words in [
        (["--ca-keys", other.path], "holds a private key"),
        (["--ca-keys", f"{other.path}.pub"], "not among the CA keys"),
        (["--ca-keys", empty], "holds no key"),
        (["--ca-keys", node.site.ca], "line 1 is not an SSH public key"),
        (["--ca-keys", "/none"], "cannot read /none"),
        (["--cluster", "alpnie"], "cluster must be one of: default"),
        (["--site", "http://localhost"], "must be https"),
        (["--site", f"{node.site.url}-wrong"], "404"),
        (["--site-ca", empty], "holds no PEM certificate"),
        (["--site-ca", "/etc/ssl/certs/ca-certificates.crt"], "its certificate is not trusted"),
    ]:
        done = node.init(*flags, check=False)
        assert done.returncode == 1 and words in done.stderr, (flags, done.stderr)
        assert other.path.read_text().splitlines()[2] not in done.stderr
    assert node.path(CONFIG).read_text() == before
    as_user = node.run("runuser", "-u", "alice", PROGRAM, "watch", check=False)
    assert "run this as root" in as_user.stderr


def test_init_takes_input_as_people_save_it_and_a_site_that_is_down(node):
    before, keys = node.path(CONFIG).read_text(), node.ca_keys.read_text()
    saved = node.folder / "saved"
    for encoding in ["utf-8-sig", "utf-16"]:
        saved.write_text(f"# Gatepass\n\n  {keys}\n".replace("\n", "\r\n"), encoding, newline="")
        site = f"{node.site.oauth2_url.removeprefix('https://')}/krl "
        node.init("--no-slurm", "--ca-keys", saved, "--site", site)
        assert node.path(CONFIG).read_text() == before
    with node.changed(CONFIG, str):
        assert "will keep trying" in node.init("--site", f"localhost:{free_port()}").stderr


def test_a_site_keeps_its_own_ca_and_revoked_keys_even_if_the_node_breaks(node_site, tmp_path):
    ca, stolen = Key(tmp_path), []

    def before(node):
        stolen.extend(node.own_key("admin") for _ in range(2))
        node.write("/etc/ssh/ca.pub", ca.public)
        node.write("/etc/ssh/revoked", stolen[0].public)
        own = "TrustedUserCAKeys /etc/ssh/ca.pub\nRevokedKeys /etc/ssh/revoked\n"
        node.write(f"{DROP_INS}/60-site.conf", own)

    with LoginNode(node_site, before=before) as node:
        access = Access(node)
        # Another CA may use the same serial.
        staff = certified(ca, "admin", access.certificate.serial)
        assert node.admits(access) and node.admits(stolen[1], "admin")
        assert not node.admits(stolen[0], "admin") and not node.admits(staff, "alice")
        ssh = node.connect(staff, user="admin")
        access.end()
        wait_until(lambda: "Permission denied" in node.ssh(access, "true").stderr, "the list")
        assert node.admits(staff, "admin") and ssh.answers()

        node.sh(
            f"ssh-keygen -k -f /etc/ssh/new {stolen[1].path}.pub; mv /etc/ssh/new /etc/ssh/revoked"
        )
        wait_until(lambda: not node.admits(stolen[1], "admin"), "the site's new list")
        node.path("/etc/ssh/revoked").write_bytes(b"SSHKRL\n\0damaged")
        wait_until(lambda: "cannot use the site's own list" in node.log, "a complaint")
        later = Access(node)
        later.end()
        wait_until(lambda: "Permission denied" in node.ssh(later, "true").stderr, "the list")
        assert not node.admits(stolen[1], "admin") and node.admits(staff, "admin")

        lines = node.cli("sshd-config").stdout
        node.init("--no-slurm")
        assert node.cli("sshd-config").stdout == lines and "ca.pub" in node.path(CONFIG).read_text()
        node.write(CONFIG, "broken")
        assert node.admits(staff, "admin") and not node.admits(Access(node))


def test_a_site_keeps_its_own_principals(node_site, tmp_path):
    ca = Key(tmp_path)

    def before(node):
        node.write("/etc/ssh/ca.pub", ca.public)
        node.sh("""
            mkdir /etc/ssh/principals && echo 'no-pty ops # staff' >/etc/ssh/principals/admin
            echo alice >/etc/ssh/principals/alice
            echo '#!/bin/sh' >/etc/ssh/who
            echo '[ "$(id -un) $1 $2" != "nobody admin staff" ] || echo oncall' >>/etc/ssh/who
            chmod 755 /etc/ssh/who""")
        own = "TrustedUserCAKeys /etc/ssh/ca.pub\nAuthorizedPrincipalsFile /etc/ssh/principals/%u\n"
        own += "AuthorizedPrincipalsCommand /etc/ssh/who %u %i\n"
        node.write(f"{DROP_INS}/60-site.conf", f"{own}AuthorizedPrincipalsCommandUser nobody\n")

    with LoginNode(node_site, before=before) as node:
        lines = node.cli("sshd-config").stdout
        node.init("--no-slurm")
        assert node.cli("sshd-config").stdout == lines
        ops = certified(ca, "ops")
        assert node.admits(ops, "admin") and node.admits(certified(ca, "oncall"), "admin")
        assert not node.admits(certified(ca, "admin"), "admin")
        assert (
            "PTY allocation request failed"
            in node.ssh(ops, "true", user="admin", flags=["-tt"]).stderr
        )
        assert not node.admits(Access(node, user="bob"), "bob")

        access = Access(node)
        ssh = node.connect(access, None)
        access.end()
        assert ssh.closes_within(5)
        assert failures(node.doctor("--user", "alice")) == {}
        node.sh("chmod 666 /etc/ssh/principals/admin")
        assert not node.admits(ops, "admin")


def test_the_node_takes_the_place_of_the_fetch_script(node_site):
    def before(node):
        node.write("/etc/ssh/gatepass-ca.pub", node_site.cli("ssh", "ca-key").stdout)
        node.write(f"{DROP_INS}/gatepass.conf", (DEPLOY / "gatepass.conf").read_text())

    with LoginNode(node_site, before=before) as node:
        config = node.path(CONFIG).read_text()
        assert "gatepass-krl" not in config and "gatepass-ca.pub" not in config
        assert node.admits(Access(node))
