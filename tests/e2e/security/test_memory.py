"""A password does not stay in the server's memory."""

import contextlib
import re
from pathlib import Path

import pytest
from harness.process import wait_until
from harness.servers.myproxy import ALICE
from harness.sites.dev import DevSite


def holds(pid, pattern):
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            span, rights = line.split()[:2]
            start, end = (int(address, 16) for address in span.split("-"))
            # A mapping may go while it is being read.
            with contextlib.suppress(OSError):
                if rights.startswith("rw"):
                    memory.seek(start)
                    if re.search(pattern.encode(), memory.read(end - start)):
                        return True
    return False


@pytest.mark.root("only root can read the server's memory")
def test_a_password_is_gone_from_memory_soon_after_the_sign_in(tmp_path, myproxy):
    with DevSite(tmp_path / "dev", *myproxy.flags(True)) as site:
        site.add_gateway().flow(ALICE)
        pid = site.process.child.pid
        assert holds(pid, site.url)
        wait_until(lambda: not holds(pid, ALICE[1].replace(" ", "[ +]")), "the wipe", 45)
