"""Child processes, ports and waiting."""

import contextlib
import functools
import itertools
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
BINARY = Path(os.environ.get("GATEPASS_BINARY", ROOT / "target/ci/gatepass"))
# `tests/run` installs tests/package.json here.
NODE_MODULES = Path(os.environ.get("GATEPASS_NODE_MODULES", ROOT / "target/node/node_modules"))
# The Fetch standard lists it as a bad port, so Chromium will not connect to it.
BLOCKED_BY_BROWSERS = 10_080


def run(*command, check=True, env=None, timeout=120, **options):
    """Runs a command to its end. A failure shows what it printed."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    done = subprocess.run(
        [str(word) for word in command],
        env={**os.environ, **{name: str(value) for name, value in (env or {}).items()}},
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert not check or done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done


@functools.cache
def claim_ports():
    """Gives a claim on a range of ports, which lasts as long as this process, and the ports.

    They are below those that the system hands out, and apart from any other worker's or run's. So
    nothing takes a port between its choice and its use, or while its server restarts.
    """
    for first in range(10_000, 32_000, 2000):
        claim = socket.socket(socket.AF_UNIX)
        with contextlib.suppress(OSError):
            claim.bind(f"\0gatepass-test-ports-{first}")
            ports = [port for port in range(first, first + 2000) if port != BLOCKED_BY_BROWSERS]
            return claim, itertools.cycle(ports)
        claim.close()
    raise AssertionError("other test runs have taken every range of ports")


def free_port():
    for port in claim_ports()[1]:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, what, seconds=30):
    """Gives the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def wait_past(moment):
    """Waits until the clock has passed `moment`. It is only for tests of what time itself does."""
    wait_until(lambda: time.time() > moment, "the clock", moment - time.time() + 30)


def children():
    """The folders in /proc of this process's children."""
    found = []
    for task in Path("/proc/self/task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            found += (task / "children").read_text().split()
    return [Path("/proc", pid) for pid in found]


class Process:
    """A server whose output is added to `stem.out` and `stem.log`."""

    def __init__(self, stem, *command, env=None, **options):
        self.out_file, self.log_file = Path(f"{stem}.out"), Path(f"{stem}.log")
        with self.out_file.open("w") as out, self.log_file.open("a") as log:
            self.child = subprocess.Popen(
                [str(word) for word in command],
                env={**os.environ, **{name: str(value) for name, value in (env or {}).items()}},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=log,
                **options,
            )

    @property
    def log(self):
        return self.log_file.read_text(errors="replace")

    def wait_for(self, condition, what):
        """Like `wait_until`, but fails at once, with the log, if the server exits."""

        def check():
            assert self.child.poll() is None, f"exited before {what}:\n{self.log}"
            return condition()

        return wait_until(check, what, 60)

    def stop(self, sign=signal.SIGTERM):
        """Gives the exit status."""
        self.child.send_signal(sign)
        try:
            return self.child.wait(70)
        finally:
            self.child.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
