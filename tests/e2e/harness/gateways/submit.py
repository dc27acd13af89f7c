"""Runs submit_ssh.py and submit_slurm.py with the settings and the grant of an `Example`."""

import os
import subprocess
import sys

from harness.gateways.examples import Example, install_python, settings_for
from harness.process import ROOT, run
from harness.servers.ldap import ALICE

SCRIPT = "#!/bin/sh\ntrue\n"


def granted_example(site, folder, scopes):
    """It has alice's grant, and `SCRIPT` in job.sh."""
    example = Example(install_python(folder), folder, **settings_for(site.client(), folder))
    example.grant(site, ALICE, scopes)
    (folder / "job.sh").write_text(SCRIPT)
    return example


def _command(example, way, cluster, more, script, env):
    settings = {f"GATEPASS_{name.upper()}": value for name, value in example.settings.items()}
    program = ROOT / f"clients/python/examples/submit_{way}.py"
    command = [sys.executable, program, example.state_file, cluster, script, *more]
    return command, example.env | settings | env


def submit(example, way, cluster, *more, script="job.sh", **env):
    """`way` is `ssh` or `slurm`."""
    command, env = _command(example, way, cluster, more, script, env)
    return run(*command, check=False, env=env, cwd=example.folder)


def start_submit(example, way, cluster, *more, script="job.sh"):
    command, env = _command(example, way, cluster, more, script, {})
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, env=os.environ | env, cwd=example.folder, **pipes)


def last_line(done):
    """Importing asyncssh can print warnings first."""
    return done.stderr.strip().splitlines()[-1]
