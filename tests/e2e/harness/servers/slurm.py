"""The cluster that tests/slurm-lab starts, which runs jobs. It needs root."""

import contextlib
import pwd
import shutil
import tempfile
from pathlib import Path

import requests

from harness.process import ROOT, free_port, run, wait_until

LAB = ROOT / "tests/slurm-lab"
API = "v0.0.38"
NOBODY = pwd.getpwnam("nobody")
# Alice's number is the one that a login to `Sshd` has, so her jobs and her logins share files.
UIDS = {"alice": NOBODY.pw_uid, "bob": 2002}


def free_ports_in_a_row(count):
    """Gives the first."""
    while True:
        ports = [free_port() for _ in range(count)]
        if ports[-1] - ports[0] == count - 1:
            return ports[0]


class Daemon:
    def __init__(self, log_file):
        self.log_file = log_file

    @property
    def log(self):
        return self.log_file.read_text(errors="replace")


class Slurm:
    """It trusts the keys of `cluster`. `url` is slurmrestd's, and `env` is for Slurm's commands.

    nss_wrapper shows it alice and bob. Each may use the accounts astro and chem, the default.
    """

    def __init__(self, site, cluster, port=None):
        self.site, self.cluster, self.port = site, cluster, port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        with contextlib.ExitStack() as stack:
            # Not under pytest's folder, which another account cannot enter.
            self.folder = Path(tempfile.mkdtemp(prefix="gatepass-slurm-"))
            stack.callback(shutil.rmtree, self.folder)
            self.folder.chmod(0o755)
            self.controller = Daemon(self.folder / "slurmctld.log")
            self._write_accounts()
            self._write_keys()

            stack.callback(self._lab, "stop")
            self._lab(free_ports_in_a_row(4), CLUSTER=cluster, REST_PORT=self.port)
            accounts = ["account=chem,astro", "defaultaccount=chem"]
            self.command("sacctmgr", "-i", "add", "user", ",".join(UIDS), *accounts)
            wait_until(self._knows_the_users, "slurmctld to hear of the users")
            self._stack = stack.pop_all()

    def _write_accounts(self):
        folder, gid = self.folder, NOBODY.pw_gid
        ids = {name: f"{uid}:{gid}" for name, uid in UIDS.items()}
        ids |= {"root": "0:0", "nobody": f"{NOBODY.pw_uid}:{gid}"}
        (folder / "passwd").write_text("".join(f"{it}:*:{ids[it]}::/tmp:/bin/sh\n" for it in ids))
        (folder / "group").write_text(f"root:x:0:\nnogroup:x:{gid}:\n")
        self.env = {"LD_PRELOAD": "libnss_wrapper.so", "SLURM_CONF": folder / "slurm.conf"}
        self.env |= {f"NSS_WRAPPER_{it.upper()}": folder / it for it in ("passwd", "group")}

    def _write_keys(self):
        jwks = self.site.cli("slurm", "jwks", "--cluster", self.cluster).stdout
        (self.folder / "jwks.json").write_text(jwks)

    def _knows_the_users(self):
        known = self.command("scontrol", "show", "assoc_mgr", "flags=assoc")
        return all(f"UserName={name}({uid})" in known for name, uid in UIDS.items())

    def _lab(self, *arguments, **env):
        run(LAB, self.folder, *arguments, env=self.env | env)

    def command(self, *command):
        """Runs one of Slurm's commands as root, and gives what it printed."""
        return run(*command, env=self.env, cwd=self.folder).stdout

    def restart(self, *daemons, **env):
        self._lab("restart", *daemons, **env)

    def refresh(self):
        """Installs the keys and restarts, as after a rotation."""
        self._write_keys()
        self.restart("slurmdbd", "slurmctld")

    def forget_jobs(self):
        """slurmctld would do so itself, but only after minutes. Its ids go on from the last."""
        with (self.folder / "slurm.conf").open("a") as config:
            print(f"FirstJobId={max(self.owners()) + 1}", file=config)
        self.restart("slurmctld", SLURMCTLD_OPTIONS="-c")

    def call(self, method, path, token, user, **options):
        """Gives slurmrestd's answer."""
        headers = {"X-SLURM-USER-NAME": user, "X-SLURM-USER-TOKEN": token}
        url = f"{self.url}/{path}"
        return requests.request(method, url, headers=headers, timeout=60, **options)

    def submit(self, token, user, script="#!/bin/sh\ntrue\n", **job):
        """Gives slurmrestd's answer."""
        usual = {"name": "test", "current_working_directory": "/", "standard_output": "/dev/null"}
        usual["environment"] = {"PATH": "/usr/bin:/bin"}
        body = {"script": script, "job": usual | job}
        return self.call("POST", f"slurm/{API}/job/submit", token, user, json=body)

    def jobs(self, field):
        """One of squeue's fields, such as `%a`, by the id of each job."""
        lines = self.command("squeue", "--noheader", "--states=all", f"--format=%A {field}")
        return {int(job): value for job, value in map(str.split, lines.splitlines())}

    def owners(self):
        return self.jobs("%u")

    def accepts(self, token, user):
        """Anything but a job of this user's or a refusal of the token is an error."""
        before, logged = self.owners(), len(self.controller.log)
        reply = self.submit(token, user)
        new = {job: owner for job, owner in self.owners().items() if job not in before}
        if reply.ok:
            assert reply.json()["errors"] == [], reply.text
            assert new == {reply.json()["job_id"]: user}, reply.text
        else:
            assert new == {}
            assert "authentication" in self.controller.log[logged:].lower(), reply.text
        return reply.ok

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()
