"""A cluster's login node: a `Host` with sshd and gatepass-node."""

import contextlib
import json
import subprocess

from harness.process import free_port, is_listening, run, wait_until
from harness.servers.host import DROP_INS, PROGRAM, Host
from harness.servers.sshd import Key

# Gives a `DevSite`'s default cluster a node.
WITH_NODE = {"GATEPASS_CLUSTERS__DEFAULT__NODE": PROGRAM}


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


class LoginNode(Host):
    """`before` is called with it ahead of `init`, to give sshd the site's own settings."""

    def __init__(self, site, slurm=False, before=None, cluster="default"):
        super().__init__(slurm)
        self.site, self.cluster, self.port = site, cluster, free_port()
        with self._stack:
            self._prepare_sshd()
            if before:
                before(self)
            self.ca_keys = self.folder / "gatepass-ca.pub"
            self.ca_keys.write_text(site.cli("ssh", "ca-key", "--cluster", cluster).stdout)
            self.init(*([] if slurm else ["--no-slurm"]))
            self.start_watch()
            self.write(f"{DROP_INS}/00-gatepass-node.conf", self.cli("sshd-config").stdout)
            self.start_sshd()
            self._stack = self._stack.pop_all()

    def _prepare_sshd(self):
        host = Key(self.folder)
        self.known_hosts = self.folder / "known_hosts"
        self.known_hosts.write_text(f"[127.0.0.1]:{self.port} {host.public}")
        self.write(
            f"{DROP_INS}/50-test.conf",
            f"ListenAddress 127.0.0.1:{self.port}\nHostKey {host.path}\nMaxStartups 200\n"
            "KexAlgorithms curve25519-sha256@libssh.org\n",
        )

    def cli(self, *arguments, **options):
        return self.run(PROGRAM, *arguments, **options)

    def init(self, *flags, **options):
        """A flag that is given replaces the usual one."""
        usual = {"--site": self.site.url, "--site-ca": self.site.ca, "--cluster": self.cluster}
        usual["--ca-keys"] = self.ca_keys
        words = [word for flag in usual if flag not in flags for word in (flag, usual[flag])]
        return self.cli("init", *words, *flags, **options)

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
