"""What a cluster's node can learn of revocations: the list for sshd, and the signed log."""

import json
import struct
import tempfile
from pathlib import Path

from harness.gateways.oauth2 import get
from harness.process import run


def listed(site):
    """The serials at `/krl`, or None while there is no list."""
    reply = get(site, "/krl")
    if reply.status_code == 503:
        return None
    assert reply.status_code == 200, reply.text
    first = 44 + reply.content[43] + 18
    return {serial for (serial,) in struct.iter_unpack(">Q", reply.content[first:])}


class Node:
    """It has only the CA keys that sshd trusts, and checks each page with OpenSSH."""

    def __init__(self, site, cluster="default"):
        self.site, self.cluster = site, cluster
        self.ca_keys = site.cli("ssh", "ca-key", "--cluster", cluster).stdout.splitlines()
        self.last, self.serials, self.ended = 0, set(), set()

    def is_signed(self, text):
        line, signature = text.split("\n", 1)
        with tempfile.TemporaryDirectory() as folder:
            signers, file = Path(folder, "signers"), Path(folder, "signature")
            signers.write_text("".join(f"gatepass {key}\n" for key in self.ca_keys))
            file.write_text(signature)
            flags = ["-f", signers, "-I", "gatepass", "-n", "gatepass-revocations", "-s", file]
            return not run(
                "ssh-keygen", "-Y", "verify", *flags, input=f"{line}\n", check=False
            ).returncode

    def ask(self, **query):
        return get(
            self.site, "/revocations", params={"cluster": self.cluster, "after": self.last} | query
        )

    def read(self, wait=0):
        """Takes in the next page and gives it. Gives None while the site cannot sign one."""
        reply = self.ask(wait=wait)
        if reply.status_code == 503:
            return None
        assert reply.status_code == 200 and self.is_signed(reply.text), reply.text
        page = json.loads(reply.text.split("\n")[0])
        assert page["cluster"] == self.cluster and page["after"] <= self.last
        self.last = max(self.last, page["last"])
        for entry in page["entries"]:
            self.serials |= {int(each["serial"], 16) for each in entry["certificates"]}
            self.ended |= {entry["grant"]} if entry["ended"] else set()
        return page

    def knows(self, *serials):
        return self.read(wait=1) and self.serials >= set(serials)
