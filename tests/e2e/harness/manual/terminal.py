"""Types the manual's shell blocks, as its reader would."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from harness.manual.markdown import Page
from harness.process import BINARY, ROOT
from harness.servers.ldap import ALICE
from harness.users.forms import sign_in

LIBRARY = ROOT / "clients/python/src"
ADDRESS = r"https://\S+/authorize\?\S+"


class Terminal:
    """A shell at the top of the repository, with a user who opens each address that it prints."""

    def __init__(self, site, folder):
        self.site, self.folder = site, folder
        (folder / "bin").mkdir()
        (folder / "bin/gatepass").symlink_to(BINARY.resolve())
        (folder / "gatepass-dev").symlink_to(site.folder)
        for name in ["clients", "docs"]:
            (folder / name).symlink_to(ROOT / name)
        path = f"{folder}/bin:{Path(sys.executable).parent}"
        (folder / "state").write_text(f'export PATH="{path}:$PATH" PYTHONPATH={LIBRARY}\n')

    def type(self, block):
        """Gives what it printed. Where the browser stops is both typed in and put in RETURNED."""
        for origin in "https://localhost:8443", "https://portal.example.org":
            block = block.replace(origin, self.site.url.removesuffix("/oauth"))
        script = f". ./state\n{block}\n{{ export -p; declare -f; }} > state"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        printed, returned = "", None
        with subprocess.Popen(
            ["env", "PYTHONUNBUFFERED=1", "bash", "-euo", "pipefail", "-c", script],
            cwd=self.folder,
            **pipes,
        ) as shell:
            for line in map(bytes.decode, shell.stdout):
                printed += line
                if address := re.search(ADDRESS, line):
                    returned = sign_in(self.site, address[0], ALICE).headers["Location"]
                if "paste the address" in line:
                    shell.stdin.write(f"{returned}\n".encode())
        assert shell.returncode == 0, f"{block}\n{printed}"
        if returned:
            with (self.folder / "state").open("a") as state:
                print(f"export RETURNED={shlex.quote(returned)}", file=state)
        return printed

    def make_a_gateway(self):
        """As the guide says. Its first block only installs the library."""
        self.type(shell_blocks("docs/gateways/README.md")[1])


def shell_blocks(page):
    return Page.read(page).code("sh")
