"""Debian's slurmctld and slurmrestd on loopback. No node runs, so no job ever starts."""

import contextlib
import os
import pwd
import shutil
import tempfile
from pathlib import Path

import requests

from .process import Process, free_port, is_listening, run

API = "slurm/v0.0.38"
UIDS = {"alice": 2001, "bob": 2002}

CONFIG = """\
ClusterName={cluster}
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=slurm
SlurmctldPidFile={folder}/slurmctld.pid
StateSaveLocation={folder}/state
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
AuthAltTypes=auth/jwt
AuthAltParameters=jwks={folder}/jwks.json
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/linear
# A node that is for ever booting. With one that is down, each submission's reply has an error.
ResumeProgram=/bin/true
SuspendProgram=/bin/true
ResumeTimeout=3600
SuspendTime=3600
NodeName=node NodeAddr=127.0.0.1 Port={node_port} State=CLOUD
PartitionName=batch Nodes=node Default=YES
"""


class Slurm:
    """It trusts the keys of `cluster`. `url` is slurmrestd's.

    It runs without privilege, and nss_wrapper shows it alice, bob and Slurm's own user.
    """

    def __init__(self, site, cluster, port=None):
        self.site, self.cluster = site, cluster
        self.port, self.controller_port = port or free_port(), free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        with contextlib.ExitStack() as stack:
            # Not under pytest's folder, which another account cannot enter.
            self.folder = folder = Path(tempfile.mkdtemp(prefix="gatepass-slurm-"))
            stack.callback(shutil.rmtree, folder)
            self._write_files()

            command = ["/usr/sbin/munged", "--foreground", "--force", "--origin=127.0.0.1"]
            command += [f"--{it}-file={folder}/munge.{it}" for it in ("key", "pid", "seed")]
            munge = stack.enter_context(self._start(*command, f"--socket={folder}/munge.socket"))
            munge.wait_for((folder / "munge.socket").exists, "munged")

            self._start_controller()
            stack.callback(lambda: self.controller.stop())

            # With SLURM_JWT set, it passes on each caller's token. Containers forbid `unshare`.
            relaxed = "disable_user_check,disable_unshare_sysv,disable_unshare_files"
            command = ["/usr/sbin/slurmrestd", "-a", "rest_auth/jwt", "-s", "openapi/v0.0.38"]
            command += [f"127.0.0.1:{self.port}"]
            self.rest = self._start(*command, SLURM_JWT="daemon", SLURMRESTD_SECURITY=relaxed)
            stack.enter_context(self.rest)
            self.rest.wait_for(lambda: is_listening(self.port), "slurmrestd")
            self._stack = stack.pop_all()

    def _write_files(self):
        folder = self.folder
        owner = pwd.getpwnam("nobody") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())
        uid, gid = owner.pw_uid, owner.pw_gid
        groups = [] if os.geteuid() == 0 else None
        self._owner = {"user": uid, "group": gid, "extra_groups": groups}

        uids = {"root": 0, "slurm": uid} | UIDS
        accounts = [f"{name}:*:{number}:{gid}::/tmp:/bin/sh\n" for name, number in uids.items()]
        (folder / "passwd").write_text("".join(accounts))
        (folder / "group").write_text(f"root:x:0:\nusers:x:{gid}:\n")
        (folder / "hosts").write_text("127.0.0.1 localhost\n")
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "state").mkdir()
        ports = {"port": self.controller_port, "node_port": free_port()}
        config = CONFIG.format(cluster=self.cluster, folder=folder, **ports)
        (folder / "slurm.conf").write_text(config)
        for path in [folder, *folder.iterdir()]:
            os.chown(path, uid, gid)

        # slurmctld listens at the address of the machine's name, so that name is localhost.
        self.env = {"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTNAME": "localhost"}
        self.env |= {
            f"NSS_WRAPPER_{it.upper()}": folder / it for it in ("passwd", "group", "hosts")
        }
        self.env["SLURM_CONF"] = folder / "slurm.conf"

    def _start(self, *command, **env):
        stem = self.folder / Path(command[0]).name
        return Process(stem, *command, env=self.env | env, cwd=self.folder, **self._owner)

    def _start_controller(self):
        jwks = self.folder / "jwks.json"
        jwks.write_text(self.site.cli("slurm", "jwks", "--cluster", self.cluster).stdout)
        jwks.chmod(0o400)
        os.chown(jwks, self._owner["user"], self._owner["group"])
        self.controller = self._start("/usr/sbin/slurmctld", "-D", "-c")
        self.controller.wait_for(lambda: is_listening(self.controller_port), "slurmctld")

    def refresh(self):
        """Installs the keys and restarts, as after a rotation. The jobs are forgotten."""
        self.controller.stop()
        (self.folder / "jwks.json").unlink()
        self._start_controller()

    def submit(self, token, user):
        """Gives slurmrestd's answer."""
        job = {"name": "test", "current_working_directory": "/tmp"}
        job["environment"] = {"PATH": "/usr/bin:/bin"}
        headers = {"X-SLURM-USER-NAME": user, "X-SLURM-USER-TOKEN": token}
        body = {"script": "#!/bin/sh\ntrue\n", "job": job}
        return requests.post(f"{self.url}/{API}/job/submit", json=body, headers=headers, timeout=60)

    def owners(self):
        """Each job's owner by its id, as squeue shows Slurm's own user."""
        command = ["squeue", "--noheader", "--states=all", "--format=%i %u"]
        lines = run(*command, env=self.env, cwd=self.folder, **self._owner).stdout.splitlines()
        return {int(job): owner for job, owner in map(str.split, lines)}

    def accepts(self, token, user):
        """Anything but a job of this user's or a refusal of the token is an error."""
        before, logged = self.owners(), len(self.controller.log)
        reply = self.submit(token, user)
        if reply.ok:
            assert reply.json()["errors"] == [], reply.text
            assert self.owners() == before | {reply.json()["job_id"]: user}, reply.text
        else:
            assert self.owners() == before
            assert "authentication" in self.controller.log[logged:].lower(), reply.text
        return reply.ok

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()
