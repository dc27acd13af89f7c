"""A cluster's login node: real accounts, sshd with PAM, the journal, Slurm and gatepass-node.

It has namespaces of its own for mounts, processes and its name, so it changes nothing on this host,
and all that it started ends with it. It needs root.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from harness.process import BINARY, Process, free_port, is_listening, run, wait_until
from harness.servers.slurm import LAB, free_ports_in_a_row
from harness.servers.sshd import Key

NODE = Path(os.environ.get("GATEPASS_NODE", BINARY.with_name("gatepass-node")))
PROGRAM = "/usr/local/sbin/gatepass-node"
# Gives a `DevSite`'s default cluster a node.
WITH_NODE = {"GATEPASS_CLUSTERS__DEFAULT__NODE": PROGRAM}
DROP_INS = "/etc/ssh/sshd_config.d"
USERS = {"alice": 3001, "bob": 3002, "admin": 3003}

SET_UP = f"""
set -e
hostname localhost
for each in etc var/lib; do
    mkdir -p upper/$each work/$each
    layers=lowerdir=/$each,upperdir=$PWD/upper/$each,workdir=$PWD/work/$each
    mount -t overlay overlay -o $layers /$each
done
mkdir dev && mount -t tmpfs -o mode=755 tmpfs dev && mkdir dev/pts dev/shm && chmod 1777 dev/shm
cp -a /dev/null /dev/zero /dev/full /dev/*random /dev/tty /dev/fd /dev/std* dev
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts && ln -s pts/ptmx dev/ptmx
ln -s /run/systemd/journal/dev-log dev/log
mount --rbind dev /dev
for each in /run /home /var/log /usr/local/sbin; do mount -t tmpfs -o mode=755 tmpfs $each; done
install -m 755 "$1" {PROGRAM}
mkdir -p /run/sshd /run/log/journal /etc/slurm
rm -rf /etc/gatepass /var/lib/gatepass-node {DROP_INS}/* /etc/update-motd.d/*
rm -f /etc/machine-id && tr -d - </proc/sys/kernel/random/uuid >/etc/machine-id
touch ready
exec {sys.executable} -c 'import signal as s; s.signal(s.SIGCHLD, s.SIG_IGN); s.pause()'
"""


class Ssh:
    """An `ssh` that runs in the background."""

    def __init__(self, command):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        self.child = subprocess.Popen([str(word) for word in command], text=True, **pipes)

    @property
    def is_open(self):
        return self.child.poll() is None

    def answers(self):
        """For one that runs `cat`."""
        print("ping", file=self.child.stdin, flush=True)
        return self.child.stdout.readline() == "ping\n"

    def closes_within(self, seconds):
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.child.wait(seconds) == 255
        return False


class LoginNode:
    """`before` is called with it ahead of `init`, to give sshd the site's own settings."""

    def __init__(self, site, slurm=False, before=None, cluster="default"):
        self.site, self.cluster, self.port, self.daemons = site, cluster, free_port(), {}
        with contextlib.ExitStack() as self._stack:
            # Not under pytest's folder, which another account cannot enter.
            self.folder = Path(tempfile.mkdtemp(prefix="gatepass-node-"))
            self._stack.callback(shutil.rmtree, self.folder)
            self.folder.chmod(0o755)
            self._boot()
            if slurm:
                self._start_slurm()
            if before:
                before(self)
            self.ca_keys = self.folder / "gatepass-ca.pub"
            self.ca_keys.write_text(site.cli("ssh", "ca-key", "--cluster", cluster).stdout)
            self.init(*([] if slurm else ["--no-slurm"]))
            self.start_watch()
            self.write(f"{DROP_INS}/00-gatepass-node.conf", self.cli("sshd-config").stdout)
            self.start_sshd()
            self._stack = self._stack.pop_all()

    def _boot(self):
        flags = ["--mount", "--uts", "--pid", "--mount-proc", "--kill-child"]
        command = ["unshare", *flags, "sh", "-c", SET_UP, "-", NODE]
        first = Process(self.folder / "boot", *command, cwd=self.folder)
        self._stack.callback(self._shut_down, first)
        first.wait_for((self.folder / "ready").exists, "the node's namespaces")
        pid = first.child.pid
        self.pid = int(Path(f"/proc/{pid}/task/{pid}/children").read_text())
        self.root = Path(f"/proc/{self.pid}/root")
        self._enter = ["nsenter", "--target", self.pid, "--mount", "--uts", "--pid"]

        self.start("journald", "/lib/systemd/systemd-journald")
        wait_until((self.root / "run/systemd/journal/dev-log").exists, "the journal")
        for name, uid in USERS.items():
            self.sh(f"useradd --create-home --uid {uid} --shell /bin/bash --password '*' {name}")
        host = Key(self.folder)
        self.known_hosts = self.folder / "known_hosts"
        self.known_hosts.write_text(f"[127.0.0.1]:{self.port} {host.public}")
        self.write(
            f"{DROP_INS}/50-test.conf",
            f"ListenAddress 127.0.0.1:{self.port}\nHostKey {host.path}\nMaxStartups 200\n"
            "KexAlgorithms curve25519-sha256@libssh.org\n",
        )

    def _shut_down(self, first):
        # The kernel ends every process of a namespace along with its first.
        if hasattr(self, "pid"):
            os.kill(self.pid, 9)
        first.child.wait(60)
        for daemon in self.daemons.values():
            daemon.child.wait(60)

    def _start_slurm(self):
        self.lab = self.folder / "slurm"
        self.sh("echo 127.0.0.2 second >>/etc/hosts")
        self.run(LAB, self.lab, free_ports_in_a_row(5), env={"TWO_NODES": "1"})
        self.sh(f"ln -sf {self.lab}/slurm.conf /etc/slurm/slurm.conf")
        self.sh("sacctmgr -i add user alice,bob account=chem,astro defaultaccount=chem")
        known = "scontrol show assoc_mgr flags=assoc"
        wait_until(lambda: "UserName=bob(" in self.sh(known), "slurmctld to hear of the users")

    def run(self, *command, **options):
        """As root."""
        return run(*self._enter, *command, **options)

    def sh(self, script, **options):
        return self.run("sh", "-ec", script, **options).stdout

    def cli(self, *arguments, **options):
        return self.run(PROGRAM, *arguments, **options)

    def init(self, *flags, **options):
        """A flag that is given replaces the usual one."""
        usual = {"--site": self.site.url, "--site-ca": self.site.ca, "--cluster": self.cluster}
        usual["--ca-keys"] = self.ca_keys
        words = [word for flag in usual if flag not in flags for word in (flag, usual[flag])]
        return self.cli("init", *words, *flags, **options)

    def path(self, path):
        return self.root / str(path).lstrip("/")

    def write(self, path, text):
        self.path(path).write_text(text)

    @contextlib.contextmanager
    def changed(self, path, change):
        """Gives a file other text for a while. `change` makes that from the old."""
        file = self.path(path)
        before = file.read_text() if file.exists() else None

        def replace(text):
            (new := file.with_name(".new")).write_text(text)
            new.replace(file)

        replace(change(before or ""))
        try:
            yield
        finally:
            file.unlink() if before is None else replace(before)

    def start(self, name, *command):
        # nsenter passes no signal on, so the daemon says its number.
        pid_file = self.folder / f"{name}.pid"
        pid_file.unlink(missing_ok=True)
        wrapped = ["sh", "-c", f'echo $$ >{pid_file}; exec "$@"', "-", *command]
        self.daemons[name] = Process(self.folder / name, *self._enter, *wrapped)
        wait_until(pid_file.exists, name)
        return self.daemons[name]

    def pid_of(self, name):
        return int((self.folder / f"{name}.pid").read_text())

    def stop(self, name, signal="TERM"):
        self.sh(f"kill -{signal} {self.pid_of(name)}")
        return self.daemons[name].child.wait(60)

    def start_watch(self):
        before = self.log.count("following") if "watch" in self.daemons else 0
        watch = self.start("watch", PROGRAM, "watch")
        watch.wait_for(lambda: self.log.count("following") > before, "watch")

    @contextlib.contextmanager
    def watch_down(self):
        self.stop("watch", "KILL")
        try:
            yield
        finally:
            self.start_watch()

    def start_sshd(self):
        if "sshd" in self.daemons:
            self.stop("sshd")
        sshd = self.start("sshd", "/usr/sbin/sshd", "-D")
        sshd.wait_for(lambda: is_listening(self.port), "sshd")

    @property
    def log(self):
        """What `watch` has said."""
        return self.daemons["watch"].log

    def doctor(self, *flags):
        """The findings, by the name of each check."""
        done = self.cli("doctor", "--json", *flags, check=False)
        findings = {it["check"]: it for it in json.loads(done.stdout)}
        assert bool(done.returncode) == any(it["status"] == "failed" for it in findings.values())
        return findings

    def own_key(self, user):
        """A plain key in the user's `authorized_keys`."""
        key = Key(self.folder)
        add = f"mkdir -p ~/.ssh && cat {key.path}.pub >>~/.ssh/authorized_keys"
        self.run("runuser", "-l", user, "-c", f"umask 077 && {add}")
        return key

    def ssh_flags(self, key):
        options = ["BatchMode=yes", "IdentitiesOnly=yes", "IdentityAgent=none", "LogLevel=error"]
        options += [f"UserKnownHostsFile={self.known_hosts}", f"Port={self.port}"]
        options += ["SetEnv=LANG=C.UTF-8"]
        return ["-F", "none", "-i", str(key.path), *(f"-o{option}" for option in options)]

    def ssh(self, key, *command, user="alice", flags=(), **options):
        words = ["ssh", *flags, *self.ssh_flags(key), f"{user}@127.0.0.1", *command]
        return run(*words, **{"check": False} | options)

    def admits(self, key, user="alice"):
        """Anything but a login or a refusal of the key is an error."""
        done = self.ssh(key, "echo $LOGNAME", user=user)
        refusals = ["Permission denied", "this access has ended", "closed by remote host"]
        assert done.stdout == f"{user}\n" or any(it in done.stderr for it in refusals), done
        return done.returncode == 0

    def connect(self, key, command="exec cat", user="alice", flags=()):
        """Gives a connection once it has logged in. With no `command`, it runs none."""
        flags = [*flags, *self.ssh_flags(key), "-oPermitLocalCommand=yes", "-oLocalCommand=echo in"]
        what = [command] if command else ["-N"]
        ssh = Ssh(["ssh", *flags, f"{user}@127.0.0.1", *what])
        self._stack.callback(lambda: (ssh.child.kill(), ssh.child.communicate()))
        assert ssh.child.stdout.readline() == "in\n", ssh.child.stderr.read()
        assert not (command or "").endswith("cat") or ssh.answers()
        return ssh

    def is_running(self, command_line):
        return self.run("pgrep", "-fx", command_line, check=False).returncode == 0

    def submit(self, key, *flags, user="alice", script="sleep 600"):
        """Gives the id of a job that was submitted over SSH."""
        command = f"sbatch --parsable -o /dev/null {' '.join(flags)} --wrap '{script}'"
        return int(self.ssh(key, command, user=user, check=True).stdout)

    def job(self, job, field):
        """One of `squeue --Format`'s fields, as each of the job's records has it."""
        lines = self.sh(f"squeue -h --states=all -j {job} -O '{field}:'").splitlines()
        return " ".join(sorted({line.strip() for line in lines}))

    def wait_for_label(self, job):
        return wait_until(lambda: "gatepass:" in (it := self.job(job, "admin_comment")) and it, job)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()
