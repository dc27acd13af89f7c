"""docs/operators/tutorial.md, typed into one shell as it is written, against real servers."""

import contextlib
import os
import re
import shlex
import signal
import subprocess

import pytest
from harness.deploy.network import Namespace
from harness.manual.markdown import Page
from harness.process import BINARY, is_listening, wait_until
from harness.servers.host import Host
from harness.servers.ldap import ALICE, HPC, PEOPLE, SERVICE, Slapd
from harness.sites.site import Site
from harness.users.forms import sign_in

PAGE = Page.read("docs/operators/tutorial.md")
VARIABLES, *BLOCKS = PAGE.code("sh")
GATEPASS_PORTS, SSH_PORT = [7401, 7402, 7403, 8443, 8444], 2222


class Shell:
    """Root's bash on `host`, which exits at the first failure."""

    def __init__(self, host):
        self.folder, self.transcript = host.folder / "empty", host.folder / "transcript"
        self.folder.mkdir()
        host.sh(f"ln -s {BINARY.resolve()} /usr/local/sbin/gatepass")
        env = {"PATH": "/usr/local/sbin:/usr/bin:/bin", "HOME": self.folder}
        with self.transcript.open("w") as transcript:
            self.child = subprocess.Popen(
                [*map(str, host.enter), "env", "-C", self.folder, "bash", "-eu", "-o", "pipefail"],
                env=env,
                stdin=subprocess.PIPE,
                stdout=transcript,
                stderr=transcript,
                text=True,
                start_new_session=True,
            )

    def type(self, text):
        print(text, file=self.child.stdin, flush=True)

    def begin(self, block):
        # In braces the whole block is read before any of it runs, as when it is pasted.
        self.start = len(self.transcript.read_text())
        self.type(f"{{\n{block}}}; echo END-OF-BLOCK")

    def expect(self, pattern):
        """Waits for the block to print this, and gives the first group."""

        def find():
            running, text = self.child.poll() is None, self.transcript.read_text()
            found = re.search(pattern, text[self.start :])
            assert found or running, text
            return found

        return wait_until(find, pattern, 90)[1]

    def finish(self):
        """Gives what the block printed."""
        return self.expect(r"(?s)(.*)END-OF-BLOCK")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.child.pid, signal.SIGKILL)
        self.child.stdin.close()
        self.child.wait()


@pytest.fixture
def empty_host():
    """The tutorial's ports are fixed, so it gets a network of its own."""
    with contextlib.ExitStack() as stack:
        network = Namespace()
        stack.callback(os.close, network.descriptor)
        network.ip("link set lo up")
        network.ip("addr add 127.0.0.2/8 dev lo")
        stack.enter_context(network.entered())
        yield stack.enter_context(Host(slurm=True))


@pytest.mark.root("the node needs namespaces and real accounts")
def test_the_tutorial_leads_from_an_empty_host_to_a_confined_job(empty_host, tmp_path):
    with Slapd(tmp_path / "slapd") as slapd, Shell(empty_host) as shell:
        ours = {
            "LDAP": slapd.url,
            "LDAP_CA": slapd.ca,
            "BASE": PEOPLE,
            "GROUP": HPC,
            "BIND_DN": SERVICE,
            "BIND_PASSWORD_FILE": slapd.secret,
            "LOGIN": ALICE[0],
        }
        assert [line.split("=")[0] for line in VARIABLES.splitlines()] == list(ours)
        for name, value in ours.items():
            shell.type(f"{name}={shlex.quote(str(value))}")
        made = shell.folder / "gatepass"
        site = Site(made / "gatepass.toml", "https://localhost:8443/oauth", made / "ca.pem")

        printed = []
        for block in BLOCKS:
            shell.begin(block)
            # The reader's own steps: to sign in with a browser, and to let the server start.
            if block.endswith("approve\n"):
                link = shell.expect(r"(https://localhost:\S+)\n")
                back = sign_in(site, link, ALICE).headers["Location"]
                assert back.startswith("http://127.0.0.1/back?iss=")
                shell.type(back.split("code=")[1])
            printed.append(shell.finish())
            if "gatepass serve" in block:
                wait_until(lambda: site.cli("doctor", check=False).returncode == 0, "the start")

        assert re.search(r"user alice .* in good standing$", printed[1], re.MULTILINE)
        logged_in, confined = PAGE.code("text")
        assert printed[5].endswith(logged_in) and printed[-3] == confined
        assert "Grants ended: 2." in printed[-2] and printed[-2].endswith("Shut out\n")
        assert "granted" in printed[-1] and "ssh_issued" in printed[-1]
        wait_until(lambda: not any(map(is_listening, [*GATEPASS_PORTS, SSH_PORT])), "all to stop")
