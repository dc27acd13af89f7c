"""A host with real accounts, the journal and perhaps Slurm, and with gatepass-node installed.

It has namespaces of its own for mounts, processes and its name, so it changes nothing on this host,
and all that it started ends with it. It needs root.
"""

import contextlib
import os
import shutil
import sys
import tempfile
from pathlib import Path

from harness.process import BINARY, Process, run, wait_until
from harness.servers.slurm import LAB, free_ports_in_a_row

NODE = Path(os.environ.get("GATEPASS_NODE", BINARY.with_name("gatepass-node")))
PROGRAM = "/usr/local/sbin/gatepass-node"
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


class Host:
    def __init__(self, slurm=False):
        self.daemons = {}
        with contextlib.ExitStack() as self._stack:
            # Not under pytest's folder, which another account cannot enter.
            self.folder = Path(tempfile.mkdtemp(prefix="gatepass-node-"))
            self._stack.callback(shutil.rmtree, self.folder)
            self.folder.chmod(0o755)
            self._boot()
            if slurm:
                self._start_slurm()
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
        self.enter = ["nsenter", "--target", self.pid, "--mount", "--uts", "--pid"]

        self.start("journald", "/lib/systemd/systemd-journald")
        wait_until((self.root / "run/systemd/journal/dev-log").exists, "the journal")
        for name, uid in USERS.items():
            self.sh(f"useradd --create-home --uid {uid} --shell /bin/bash --password '*' {name}")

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
        return run(*self.enter, *command, **options)

    def sh(self, script, **options):
        return self.run("sh", "-ec", script, **options).stdout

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
        self.daemons[name] = Process(self.folder / name, *self.enter, *wrapped)
        wait_until(pid_file.exists, name)
        return self.daemons[name]

    def pid_of(self, name):
        return int((self.folder / f"{name}.pid").read_text())

    def stop(self, name, signal="TERM"):
        self.sh(f"kill -{signal} {self.pid_of(name)}")
        return self.daemons[name].child.wait(60)

    def is_running(self, command_line):
        return self.run("pgrep", "-fx", command_line, check=False).returncode == 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()
