"""A confined grant has its folders, and nothing else of the account."""

import secrets

import paramiko
import pytest
from harness.process import run, wait_until
from harness.servers.login_node import PROGRAM
from harness.sites.with_node import Access, confined, long_sleep, run_in

pytestmark = pytest.mark.root("a login node needs namespaces and real accounts")

CONFIG = "/etc/gatepass/node.toml"


@pytest.fixture(scope="module")
def access(node):
    return confined(node, "--ssh-permit-pty", "true", access="files")


def as_alice(node, script):
    return node.run("runuser", "-l", "alice", "-c", script).stdout


def test_a_command_has_its_folder_an_empty_home_and_the_system(node, access):
    as_alice(node, "echo private >private; echo private >/tmp/private-$$; rm /tmp/private-$$")
    script = "echo kept >a; echo lost >~/b; id -un; ls -A ~ /home /tmp /var; touch /usr/a /etc/a /a"
    done = run_in(node, access, script, check=False)
    assert done.stdout.split() == [
        "alice",
        "/home:",
        "alice",
        "/home/alice:",
        "b",
        "gateways",
        "/tmp:",
    ]
    assert done.stderr.count("Read-only file system") == 3
    assert node.path(f"{access.folder}/a").read_text() == "kept\n"
    assert not node.path("/home/alice/b").exists()
    assert node.path(access.folder).stat().st_mode & 0o777 == 0o700


def test_exit_codes_streams_and_a_terminal_work(node, access):
    done = node.ssh(access, "cat; echo err >/dev/stderr; exit 7", input="é\n")
    assert (done.returncode, done.stdout, done.stderr) == (7, "é\n", "err\n")
    assert "SigBlk:\t0000000000000000" in node.ssh(access, "cat /proc/self/status").stdout
    done = node.ssh(access, flags=["-tt"], input="sleep 9 & jobs; kill %1; exit 3\n")
    assert done.returncode == 3 and "Running" in done.stdout
    command = "trap 'exit 42' INT; echo ready; while :; do sleep 0.1; done"
    ssh = node.connect(access, command, flags=["-tt"])
    assert ssh.child.stdout.readline() == "ready\n"
    print("\x03", end="", file=ssh.child.stdin, flush=True)
    assert ssh.child.wait(30) == 42


def test_sftp_scp_rsync_and_git_work(node, access, tmp_path):
    (sent := tmp_path / "sent").write_bytes(secrets.token_bytes(300_000))
    flags, there = node.ssh_flags(access), f"alice@127.0.0.1:{access.folder}"
    shell, relative = " ".join(["ssh", *flags]), access.folder.removeprefix("/home/alice/")
    run("sftp", *flags, "-b", "-", "alice@127.0.0.1", input=f"put {sent} {relative}/by-sftp\n")
    run("scp", "-O", *flags, sent, f"{there}/by-scp")
    run("rsync", "-a", "-e", shell, sent, f"{there}/by-rsync")
    run("rsync", "-a", "-e", shell, f"{there}/by-*", tmp_path)
    assert [it.read_bytes() for it in tmp_path.glob("by-*")] == [sent.read_bytes()] * 3

    run_in(node, access, "git init -q --bare -b main repo.git")
    git = ["git", "-c", f"core.sshCommand={shell}", "-c", "user.name=a", "-c", "user.email=a@b"]
    for words in ["init -q -b main", "add sent", "commit -qm a", f"push {there}/repo.git main"]:
        run(*git, *words.split(), cwd=tmp_path)
    run(*git, "clone", f"{there}/repo.git", tmp_path / "clone")
    assert (tmp_path / "clone/sent").read_bytes() == sent.read_bytes()


@pytest.mark.parametrize("place", ["lost", "/tmp/lost", "gateways/lost"])
def test_a_file_sent_outside_the_folders_is_refused_and_not_lost(node, access, place):
    client = paramiko.SSHClient()
    client.load_host_keys(str(node.known_hosts))
    login = {"key_filename": f"{access.path}-cert.pub", "look_for_keys": False}
    client.connect("127.0.0.1", node.port, "alice", allow_agent=False, **login)
    with client, client.open_sftp() as sftp, pytest.raises(OSError):
        sftp.open(place, "w")
    sent = run(
        "scp", "-O", *node.ssh_flags(access), __file__, f"alice@127.0.0.1:{place}", check=False
    )
    assert sent.returncode and "Read-only" in sent.stderr


def test_a_read_folder_cannot_be_changed_but_for_a_folder_inside_it(node):
    as_alice(node, "mkdir -p 'my data/é' && echo 1 >'my data/in'")
    settings = ["--read-folder", "~/my data", "--folder", "~/my data/é", "--access", "files"]
    done = node.ssh(Access(node, *settings), "cd 'my data'; cat in | tee é/out; rm in")
    assert done.stdout == "1\n" and "Read-only" in done.stderr
    assert node.path("/home/alice/my data/é/out").read_text() == "1\n"


def test_each_user_gets_their_own_folder_behind_the_sites_link(node):
    node.sh("mkdir -p /home/lustre/bob && chown bob /home/lustre/bob && ln -s lustre /home/scratch")
    access = Access(node, "--access", "files", "--folder", "/home/scratch/{user}/a/b", user="bob")
    node.ssh(access, "touch /home/scratch/bob/a/b/c", user="bob", check=True)
    assert node.path("/home/lustre/bob/a/b/c").exists()


@pytest.mark.parametrize(
    ("prepare", "folder", "reason"),
    [
        ("", "/home/alice", "the home itself"),
        ("", "/home/alice/.config/x", "runs or trusts"),
        ("ln -s . self", "~/self", "the home itself"),
        ("ln -s / root", "~/root", "above it"),
        ("mkdir -p .ssh; ln -s .ssh keys", "~/keys", "runs or trusts"),
        ("mkdir -p up; ln -s ~ up/link", "~/up/link", "is a link"),
        ("mkdir -p mid; ln -s ~/.ssh mid/link", "~/mid/link/below", "is a link"),
        ("mkdir -p dots/vim; ln -s dots/vim .vim", "~/dots", ".vim leads into it"),
        ("mkdir -p moved/x; ln -s moved .emacs.d", "~/moved/x", "runs or trusts"),
        ("ln -s later/rc .zshrc", "~/later", ".zshrc leads into it"),
        ("mkdir -p .ssh hop; ln -s /etc/hosts hop/a; ln -s ../hop/a .ssh/x", "~/hop", "leads into"),
        ("touch file", "~/file", "not a folder"),
        ("ln -s loop loop", "~/loop", "too many links"),
        ("", "/srv/nowhere/a", "cannot make"),
    ],
)
def test_the_node_checks_what_a_folder_really_is(node, prepare, folder, reason):
    as_alice(node, prepare or "true")
    done = node.ssh(Access(node, "--access", "files", "--folder", folder), "echo ran")
    assert (done.returncode, done.stdout) == (1, "")
    assert "nothing has run" in done.stderr and reason in done.stderr, done.stderr


def test_a_link_that_another_grant_keeps_swapping_in_is_never_followed(node):
    outer = confined(node, access="files")
    inner = Access(node, "--access", "files", "--folder", f"{outer.folder}/inner")
    as_alice(node, "echo private >private")
    swap = "import ctypes; c = ctypes.CDLL(None)\n"
    swap += "while 1: c.renameat2(-100, b'inner', -100, b'link', 2)"
    script = f'mkdir inner; ln -s /home/alice link; echo go; timeout 20 python3 -c "{swap}"'
    swapping = node.connect(outer, f"cd {outer.folder}; {script}")
    assert swapping.child.stdout.readline() == "go\n"
    tries = [node.ssh(inner, f"ls {outer.folder}/inner/") for _ in range(12)]
    swapping.child.kill()
    assert [it.stdout for it in tries] == [""] * 12
    assert any("nothing has run" in it.stderr for it in tries)


def test_nothing_outlives_its_command_or_its_grant(node):
    access, (left, running) = confined(node, access="files"), (long_sleep(), long_sleep())
    node.ssh(access, f"setsid nohup {left} &>/dev/null & sleep 0.2", check=True)
    wait_until(lambda: not node.is_running(left), "the process to end")
    ssh = node.connect(access, f"trap '' HUP TERM; setsid {running} & wait")
    wait_until(lambda: node.is_running(running), "the process")
    access.end()
    assert ssh.closes_within(5)
    wait_until(lambda: not node.is_running(running), "the process to end", 5)


def test_a_gateways_own_forced_command_runs_inside(node):
    command = 'echo "$SSH_ORIGINAL_COMMAND"; ls -A ~'
    access = confined(node, "--ssh-force-command", command, access="files")
    assert node.ssh(access, "asked").stdout == "asked\ngateways\n"


def test_the_site_lists_more_software(node, access):
    node.sh("mkdir -p /home/apps && echo tool >/home/apps/tool && chmod 777 /home/apps")
    assert node.ssh(access, "cat /home/apps/tool").returncode
    with node.changed(
        CONFIG, lambda it: it.replace("read_only = []", 'read_only = ["/home", "/no"]')
    ):
        done = node.ssh(access, "cat /home/apps/tool; ls -A ~; touch /home/apps/a")
    assert done.stdout == "tool\ngateways\n" and "Read-only" in done.stderr


def test_where_no_sandbox_can_be_made_nothing_runs_and_doctor_says_why(node, access):
    # This stands for a host on which only root may make namespaces.
    strict = (
        '#!/bin/sh\nexec /usr/bin/bwrap --dev-bind / / --unshare-user --disable-userns bwrap "$@"'
    )
    node.write("/etc/strict-bwrap", strict)
    node.path("/etc/strict-bwrap").chmod(0o755)
    for path, reason in [("/etc/strict-bwrap", "namespace"), ("/etc/none", "no bubblewrap")]:
        with node.changed(CONFIG, lambda it, path=path: it.replace("/usr/bin/bwrap", path)):
            done = node.ssh(access, "echo ran")
            assert (done.returncode, done.stdout) == (1, "")
            assert "nothing has run" in done.stderr and reason in done.stderr
            checked = node.run("runuser", "-u", "bob", PROGRAM, "check-sandbox", check=False)
            assert checked.returncode and reason in checked.stderr
            if reason == "namespace":
                finding = node.doctor("--user", "alice")["sandbox"]
                assert finding["status"] == "failed" and "user namespaces" in finding["detail"]
    node.run("runuser", "-u", "bob", PROGRAM, "check-sandbox")


def test_a_client_that_hangs_up_before_its_command_starts_runs_nothing(node):
    access, sleep = confined(node, access="files"), long_sleep()
    slow = "touch ~/began; until [ -e ~/go ]; do sleep 0.1; done; rm ~/began ~/go\n"
    with node.changed("/home/alice/.bashrc", lambda _: slow):
        ssh = node.connect(access, sleep)
        wait_until(node.path("/home/alice/began").exists, "the start-up file")
    shell = node.sh(f"pgrep -f '^bash -c exec .*grant={access.grant}'").strip()
    ssh.child.kill()
    wait_until(lambda: node.sh(f"ps -o ppid= -p {shell}").strip() == "1", "sshd to go")
    node.write("/home/alice/go", "")
    wait_until(lambda: not node.path(f"/proc/{shell}").exists(), "the shell to end")
    assert not node.is_running(sleep)


def test_a_folder_on_the_logins_path_is_refused(node):
    as_alice(node, "mkdir -p conda/bin")
    with node.changed("/home/alice/.bashrc", lambda _: "PATH=~/conda/bin:$PATH\n"):
        done = node.ssh(Access(node, "--access", "files", "--folder", "~/conda"), "true")
    assert "conda/bin leads into it" in done.stderr


def test_another_users_sockets_stop_nobody_and_show_nothing(node, access):
    bind = "import socket as s, sys; all = [s.socket(s.AF_UNIX) for _ in 'abc']"
    bind += "; names = ['\\0x /usr/bin/s', '\\0x\\n /usr/bin/s', '/home/shared/bob/s']"
    bind += "; [it.bind(name) for it, name in zip(all, names)]; print(flush=True); input()"
    node.sh("mkdir -p /home/shared/bob && touch /home/shared/bob/a && chown bob /home/shared/bob")
    bobs = node.connect(node.own_key("bob"), f'python3 -c "{bind}"', user="bob")
    assert bobs.child.stdout.readline() == "\n"
    listed = 'read_only = ["/home/shared"]'
    with node.changed(CONFIG, lambda it: it.replace("read_only = []", listed)):
        assert node.ssh(access, "find /home/shared/*").stdout == "/home/shared/bob\n"
    bobs.child.kill()
