"""Runs the load generator of tests/load."""

import json
import os
import subprocess
import sys
import time

from harness.process import BINARY
from harness.servers.myproxy import ALICE

LOAD = BINARY.parent / "examples/load"
AT_ONCE = 16


def say(text):
    print(f"... {text}", file=sys.stderr, flush=True)


def generate(server, arguments, job=None, settle=0):
    """Gives its figures, with the rate and each process's milliseconds of CPU per round.

    The server's work within `settle` seconds of the last round is counted too.
    """

    def cpu():
        return server.cpu() | {"load": sum(os.times()[2:4])}

    before = cpu()
    env = os.environ | {"LOAD_PASSWORD": ALICE[1]}
    figures = json.loads(
        subprocess.check_output([LOAD, *arguments], input=json.dumps(job).encode(), env=env)
    )
    time.sleep(settle)
    if count := figures.get("count"):
        figures["cpu"] = {
            name: (used - before[name]) * 1000 / count for name, used in cpu().items()
        }
        figures["rate"] = count / figures["seconds"]
    return figures


def ssh_certificates(server, job, count, settle=0):
    """Gets them from a `Rig` or an `OpenBao`, with one of its own jobs. None may fail."""
    say(f"SSH certificates from {server.folder.name}: {count}, {AT_ONCE} at once")
    job = job | {"count": count, "concurrency": AT_ONCE, "port": server.port, "username": ALICE[0]}
    figures = generate(server, ["ssh"], job, settle)
    assert not figures["failures"]
    return figures
