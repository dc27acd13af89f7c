"""When a grant ends, its connections close, and no others."""

import base64
import contextlib
import shutil
import time
from pathlib import Path

import pytest
from harness.gateways.oauth2 import account
from harness.process import run, wait_until
from harness.servers.ldap import ALICE, ALPINE, Slapd, dn
from harness.servers.login_node import DROP_INS, PROGRAM, LoginNode
from harness.servers.sshd import Key
from harness.sites.alpine_and_birch import BOTH, AlpineAndBirch
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap
from harness.sites.with_node import Access, long_sleep

pytestmark = pytest.mark.root("a login node needs namespaces and real accounts")

ENDINGS = {
    "staff": lambda it: it.end(),
    "the gateway's revocation": lambda it: it.site.cli("gateway", "revoke", it.client.id),
    "the user": lambda it: account(it.site, ALICE).submit(end=it.grant),
    "the gateway": lambda it: it.client.revoke(it.tokens["refresh_token"]),
    "its serial": lambda it: it.site.cli("ssh", "revoke", it.certificate.serial),
}


def all_close(connections, seconds=5):
    deadline = time.monotonic() + seconds
    return all(it.closes_within(max(0, deadline - time.monotonic())) for it in connections)


@pytest.fixture(scope="module")
def others(node):
    """Alice's own login, her other gateway's, and bob's."""
    keys = [(node.own_key("alice"), "alice"), (Access(node), "alice")]
    keys += [(Access(node, user="bob"), "bob")]
    return [node.connect(key, user=user) for key, user in keys]


@pytest.mark.parametrize("ended_by", ENDINGS)
def test_every_connection_closes_within_five_seconds(node, others, ended_by):
    access = Access(node, "--ssh-permit-pty", "true")
    connections = [node.connect(access), node.connect(access, None)]
    connections += [node.connect(access, long_sleep(), flags=["-tt"])]
    ENDINGS[ended_by](access)
    assert all_close(connections)
    wait_until(lambda: "Permission denied" in node.ssh(access, "true").stderr, "sshd's list", 5)
    assert all(it.answers() for it in others)
    wait_until(lambda: node.log.count(access.label) == 3, "a line for each")


def test_nothing_that_the_user_runs_keeps_a_connection(node, others):
    access = Access(node)
    # The start-up file keeps later commands from ever reaching the node's program.
    with node.changed("/home/alice/.bashrc", lambda _: "exec env -i cat\n"):
        connections = [node.connect(access)]
    tricks = "rm -rf /run/gatepass-node /var/lib/gatepass-node; pkill gatepass-node"
    tricks += "; trap '' HUP TERM; echo done; sleep 0.2; kill -STOP $PPID; sleep 600"
    connections.append(node.connect(access, tricks))
    assert connections[1].child.stdout.readline() == "done\n"
    wait_until(lambda: "T" in node.sh("ps -o state= -C sshd"), "sshd to be stopped")
    access.end()
    assert all_close(connections) and all(it.answers() for it in others)


def test_a_connection_that_has_outlived_its_certificate_still_closes(node):
    access = Access(node, lifetime=4)
    ssh = node.connect(access)
    wait_until(lambda: not node.admits(access), "the certificate to expire")
    assert ssh.answers()
    # The site drops a certificate from its records soon after that.
    node.site.sql("transactions", "DELETE FROM ssh_certificates WHERE grant_id = ?", access.grant)
    access.end()
    assert ssh.closes_within(5)


def test_no_connection_outlives_a_grant_that_runs_out(node):
    access = Access(node, renews=False, lifetime=6)
    connections = [node.connect(access), node.connect(access, None)]
    assert all_close(connections, 6 + 5)
    assert time.time() >= access.certificate.valid_before


def test_a_renewable_grants_connection_may_last_as_long_as_the_grant(node):
    access = Access(node)
    until = int(access.certificate.critical_options[b"force-command"].split(b"until=")[1])
    assert abs(until - time.time() - 7 * 86400) < 60


@pytest.mark.parametrize("level", ["INFO", "VERBOSE"])
def test_a_login_that_only_showed_the_certificate_is_not_the_grants(node, tmp_path, level):
    node.write(f"{DROP_INS}/60-log.conf", f"LogLevel {level}\n")
    node.start_sshd()
    access, own = Access(node), node.own_key("alice")
    shown = ["-v", f"-oCertificateFile={shutil.copy(f'{access.path}-cert.pub', tmp_path)}"]
    assert "Server accepts key: " + str(tmp_path) in node.ssh(own, "true", flags=shown).stderr
    own_login, real = node.connect(own, flags=shown[1:]), node.connect(access)
    access.end("--stop-jobs")
    assert real.closes_within(5) and not own_login.closes_within(2) and own_login.answers()


def test_the_certificate_that_logs_in_counts_and_not_one_shown_before_it(node, tmp_path):
    shown, used = Access(node), Access(node)
    first = shutil.copy(f"{shown.path}-cert.pub", tmp_path)
    flags = [f"-oCertificateFile={first}", f"-oCertificateFile={used.path}-cert.pub"]
    ssh, witness = node.connect(used, None, flags=flags), node.connect(shown)
    shown.end()
    assert witness.closes_within(5) and not ssh.closes_within(1)
    used.end()
    assert ssh.closes_within(5)


@pytest.mark.parametrize(("network", "works"), [("127.0.0.0/8", True), ("192.0.2.0/24", False)])
def test_a_certificate_for_another_network_is_refused_and_not_recorded(node, network, works):
    access = Access(node, "--ssh-source-address", network)
    with node.watch_down():
        assert node.admits(access) == works
        records = node.path("/run/gatepass-node/connections").glob(f"*-{access.certificate.serial}")
        assert len(list(records)) == works


def test_a_node_that_was_down_catches_up(node, others):
    access = Access(node)
    connections = [node.connect(access)]
    with node.watch_down():
        connections += [node.connect(access), node.connect(access, None)]
        access.end()
        assert not connections[0].closes_within(2)
    assert all_close(connections) and all(it.answers() for it in others)


def test_the_records_of_closed_connections_go(node):
    access = Access(node)
    assert node.admits(access)
    records = node.path("/run/gatepass-node/connections")
    wait_until(lambda: not list(records.glob(f"*-{access.certificate.serial}")), "the record to go")


def test_with_no_node_in_the_sites_config_a_revoked_certificate_still_closes(tmp_path):
    with DevSite(tmp_path / "dev") as site:
        site.cli("account", "add", "alice", input=ALICE[1])
        site.restart()
        with LoginNode(site) as node:
            client = site.client()
            key = Key(tmp_path).certify(client, client.grant(ALICE, "ssh"))
            assert key.certificate.critical_options == {}
            ssh = node.connect(key)
            site.cli("gateway", "revoke", client.id)
            assert ssh.closes_within(5)


def test_a_certificate_whose_signature_only_sshd_can_read_is_refused(node):
    access = Access(node)
    assert node.admits(access)
    file = Path(f"{access.path}-cert.pub")
    kind, text = file.read_text().split()[:2]
    # The signature is not itself signed, and OpenSSH overlooks a NUL at the end of its name.
    blob, name = base64.b64decode(text), b"ssh-ed25519\0"
    signature = len(name).to_bytes(4) + name + blob[-68:]
    altered = blob[:-87] + len(signature).to_bytes(4) + signature
    file.write_text(f"{kind} {base64.b64encode(altered).decode()}\n")
    assert "Signing CA" in run("ssh-keygen", "-Lf", file).stdout
    assert not node.admits(access)


def test_a_cluster_that_a_grant_loses_closes_a_connection_older_than_its_certificate(tmp_path):
    clusters = AlpineAndBirch(with_slurm=False)
    with contextlib.ExitStack() as stack:
        (tmp_path / "ldap").mkdir()
        directory = stack.enter_context(Slapd(tmp_path / "ldap"))
        site = DevSite(tmp_path / "dev", ldap=Ldap(directory), clusters=clusters)
        stack.enter_context(site).env["GATEPASS_CLUSTERS__ALPINE__NODE"] = PROGRAM
        site.restart()
        node = stack.enter_context(LoginNode(site, cluster="alpine"))
        client = site.client()
        tokens = client.grant(ALICE, f"{BOTH} offline_access")
        ssh = node.connect(Key(tmp_path).certify(client, tokens, cluster="alpine"))
        site.sql("transactions", "DELETE FROM ssh_certificates")
        directory.set(ALPINE, member=[dn("bob")])
        site.restart()
        assert ssh.closes_within(30)
        assert set(client.grants()[0]["scope"]) == {"ssh:birch", "offline_access"}
