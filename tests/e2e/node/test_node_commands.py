"""What a certificate runs through gatepass-node behaves as it does without it."""

import secrets

import paramiko
import pytest
from harness.process import run, wait_until
from harness.servers.login_node import PROGRAM
from harness.sites.with_node import Access

pytestmark = pytest.mark.root("a login node needs namespaces and real accounts")


@pytest.fixture(scope="module")
def access(node):
    return Access(node, "--ssh-permit-pty", "true")


@pytest.fixture(scope="module")
def own_key(node):
    return node.own_key("alice")


def test_the_certificate_names_the_node_and_the_ledger_says_so(node, access):
    command = access.certificate.critical_options[b"force-command"].decode()
    assert command.startswith(f"exec {PROGRAM} run {access.label} until=")
    assert "through gatepass-node" in node.site.json("ledger", "--entry", access.entry)[0]["detail"]
    assert node.ssh(access, "printenv GATEPASS_LABEL").stdout == f"{access.label}\n"


@pytest.mark.parametrize("shell", ["bash", "dash", "zsh", "tcsh", "fish"])
def test_each_shell_gives_what_it_gives_a_plain_key(node, access, own_key, shell):
    node.sh(f"usermod --shell $(command -v {shell}) alice")
    try:
        for command in [
            """echo 'a  b' "$HOME" é; pwd; umask; cat; echo err >/dev/stderr; exit 7""",
            "printenv SSH_ORIGINAL_COMMAND",
            "grep -E '^Sig(Ign|Blk)' /proc/self/status",
            "ls /proc/self/fd",
            "exec sh -c 'kill -TERM $$'",
            "no-such-command",
        ]:
            ours, plain = (node.ssh(key, command, input="in\n") for key in (access, own_key))
            assert (ours.returncode, ours.stdout) == (plain.returncode, plain.stdout), command
            assert ours.stderr == plain.stderr, command
    finally:
        node.sh("usermod --shell /bin/bash alice")


def test_a_terminal_gets_a_login_shell_with_job_control_and_the_message_of_the_day(node, access):
    typed = "shopt -q login_shell && echo is-$0; tty; sleep 9 & jobs; kill %1; exit 3\n"
    with node.changed("/etc/motd", lambda _: "Maintenance on Monday\n"):
        done = node.ssh(access, flags=["-tt"], input=typed)
    assert done.returncode == 3
    assert all(it in done.stdout for it in ["is--bash", "/dev/pts/", "Running", "on Monday"])


def test_an_interrupt_at_the_terminal_reaches_the_command(node, access):
    command = "trap 'exit 42' INT; echo ready; while :; do sleep 0.1; done"
    ssh = node.connect(access, command, flags=["-tt"])
    assert ssh.child.stdout.readline() == "ready\n"
    print("\x03", end="", file=ssh.child.stdin, flush=True)
    assert ssh.child.wait(30) == 42


@pytest.mark.parametrize("server", ["/usr/lib/openssh/sftp-server", "internal-sftp -u 077"])
def test_sftp_and_scp_work_with_either_server(node, access, tmp_path, server):
    (sent := tmp_path / "sent").write_bytes(secrets.token_bytes(300_000))
    flags, name = node.ssh_flags(access), secrets.token_hex(4)
    with node.changed(
        "/etc/ssh/sshd_config", lambda it: it.replace("/usr/lib/openssh/sftp-server", server)
    ):
        node.start_sshd()
        run("sftp", *flags, "-b", "-", "alice@127.0.0.1", input=f"put {sent} {name}\n")
        for protocol in ["-O", "-s"]:
            run("scp", protocol, *flags, f"alice@127.0.0.1:{name}", tmp_path / protocol)
            assert (tmp_path / protocol).read_bytes() == sent.read_bytes()
    assert (node.path(f"/home/alice/{name}").stat().st_mode & 0o077 == 0) == ("077" in server)


def test_rsync_and_git_work(node, access, tmp_path):
    ssh = " ".join(["ssh", *node.ssh_flags(access)])
    run("git", "init", "-q", "-b", "main", here := tmp_path / "here")
    (here / "a file").write_text("data")
    run("rsync", "-a", "--no-o", "--no-g", "-e", ssh, here / "a file", "alice@127.0.0.1:copied/")
    assert node.path("/home/alice/copied/a file").read_text() == "data"

    node.ssh(access, "git init -q --bare -b main r.git", check=True)
    git = [
        "git",
        "-c",
        "user.name=a",
        "-c",
        "user.email=a@example.org",
        "-c",
        f"core.sshCommand={ssh}",
    ]
    for command in ["add .", "commit -qm a", "push -q alice@127.0.0.1:r.git main"]:
        run(*git, *command.split(), cwd=here)
    run(*git, "clone", "-q", "alice@127.0.0.1:r.git", tmp_path / "clone")
    assert (tmp_path / "clone/a file").read_text() == "data"


def test_a_gateways_forced_command_still_replaces_the_clients(node):
    access = Access(node, "--ssh-force-command", """echo "Ran é for $SSH_ORIGINAL_COMMAND" '$x'""")
    assert node.ssh(access, "rm -rf ~").stdout == "Ran é for rm -rf ~ $x\n"
    assert node.ssh(access).stdout == "Ran é for  $x\n"


def test_a_gateway_that_is_held_to_sftp_gets_no_command(node):
    access = Access(node, "--ssh-force-command", "internal-sftp")
    listed = run("sftp", *node.ssh_flags(access), "-b", "-", "alice@127.0.0.1", input="pwd\n")
    assert "/home/alice" in listed.stdout
    assert node.ssh(access, "echo ran").stdout == ""
    assert "only SFTP" in node.ssh(access).stderr


def test_paramiko_runs_commands_and_is_cut_off_though_it_asks_only_once(node):
    access = Access(node)
    with paramiko.SSHClient() as busy, paramiko.SSHClient() as idle:
        for client in (busy, idle):
            client.load_host_keys(str(node.known_hosts))
            login = {"key_filename": f"{access.path}-cert.pub", "look_for_keys": False}
            client.connect("127.0.0.1", node.port, "alice", allow_agent=False, **login)
        assert busy.exec_command("echo $LOGNAME")[1].read() == b"alice\n"
        access.end()
        transports = [client.get_transport() for client in (busy, idle)]
        wait_until(lambda: not any(it.is_active() for it in transports), "both to close", 5)


def test_a_term_that_the_node_does_not_know_runs_nothing(node, access):
    done = node.cli("run", access.label, "until=1", "quota=1", check=False)
    assert done.returncode == 1 and "may need an upgrade" in done.stderr
