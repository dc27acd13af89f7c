"""Debian's myproxy-server, as a CA on loopback."""

import contextlib
import os
import signal
from pathlib import Path

from harness.process import ROOT, free_port, is_listening, run, wait_until

ALICE = ("alice", "correct horse")
BOB = ("bob", "p&ss=w%rd+ é")


class MyProxy:
    """Servers made on one folder share a CA. `host` names the host certificate in that folder."""

    def __init__(self, folder, host="host", env=None):
        self.folder, self.host, self.env = Path(folder), host, env
        self.port = free_port()
        self.address = f"localhost:{self.port}"
        self.ca = self.folder / "ca.pem"
        self.start()

    def start(self):
        run(ROOT / "tests/myproxy-lab", self.folder, self.port, self.host, env=self.env)
        self.pid = int((self.folder / f"{self.port}.pid").read_text())
        wait_until(lambda: is_listening(self.port), "myproxy-server")

    def stop(self):
        if self.pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGTERM)
                os.kill(self.pid, signal.SIGCONT)
            self.pid = None
            wait_until(lambda: not is_listening(self.port), "myproxy-server to stop")

    def callers(self):
        """Gives the other end of each open connection, which a frozen server also has."""
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
        return {row[1] for row in rows if row[2:4] == [f"0100007F:{self.port:04X}", "01"]}

    def flags(self, retriever=False):
        """For `gatepass dev` and `gatepass init`."""
        flags = ["--myproxy", self.address, "--myproxy-trust", self.folder / "certificates"]
        if retriever:
            flags += ["--myproxy-retriever-cert", self.folder / "retriever.pem"]
            flags += ["--myproxy-retriever-key", self.folder / "retriever.key"]
        return flags

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
