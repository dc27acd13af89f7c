"""docs/operators/tutorial.md, typed into one shell as it is written, against slapd and sshd."""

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
from harness.servers.ldap import ALICE, HPC, PEOPLE, SERVICE, Slapd
from harness.sites.site import Site
from harness.users.forms import sign_in

PAGE = Page.read("docs/operators/tutorial.md")
VARIABLES, *BLOCKS = PAGE.code("sh")
GATEPASS_PORTS, SSH_PORT = [7401, 7402, 7403, 8443, 8444], 2222
UID = 2001


class Shell:
    """A bash that exits at the first failure. It and its sshd have no privilege, and
    nss_wrapper gives its uid the name alice."""

    def __init__(self, folder):
        self.folder, self.transcript = folder / "empty", folder / "transcript"
        self.folder.mkdir()
        (folder / "passwd").write_text(f"alice:*:{UID}:{UID}::{folder}:/bin/sh\n")
        (folder / "group").write_text(f"alice:x:{UID}:\n")
        (folder / "bin").mkdir()
        (folder / "bin/gatepass").symlink_to(BINARY.resolve())
        env = {
            "PATH": f"{folder}/bin:/usr/bin:/bin",
            "HOME": folder,
            "LD_PRELOAD": "libnss_wrapper.so",
            "NSS_WRAPPER_PASSWD": folder / "passwd",
            "NSS_WRAPPER_GROUP": folder / "group",
        }
        user = ["unshare", f"--map-user={UID}", f"--map-group={UID}"]
        with self.transcript.open("w") as transcript:
            self.child = subprocess.Popen(
                [*user, "bash", "-eu", "-o", "pipefail"],
                cwd=self.folder,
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
        self.child.communicate()
        # sshd leaves the group, and removes this file when it is stopped.
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            os.kill(int((self.folder / "sshd.pid").read_text()), signal.SIGTERM)


@pytest.fixture
def empty_host():
    """The tutorial's ports are fixed, so it gets a network of its own where that can be had."""
    with contextlib.ExitStack() as stack:
        if os.geteuid() == 0:
            host = Namespace()
            stack.callback(os.close, host.descriptor)
            host.ip("link set lo up")
            stack.enter_context(host.entered())
        assert not any(map(is_listening, [*GATEPASS_PORTS, SSH_PORT])), "a port is in use"
        yield


@pytest.mark.usefixtures("empty_host")
def test_the_tutorial_leads_from_an_empty_host_to_a_login(tmp_path):
    with Slapd(tmp_path / "slapd") as slapd, Shell(tmp_path) as shell:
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
            if "read -rp" in block:
                link = shell.expect(r"(https://\S+)\n")
                back = sign_in(site, link, ALICE).headers["Location"]
                assert back.startswith("http://127.0.0.1/back?iss=")
                shell.type(back.split("code=")[1])
            printed.append(shell.finish())
            if "gatepass serve" in block:
                wait_until(lambda: site.cli("doctor", check=False).returncode == 0, "the start")

        assert re.search(r"user alice .* in good standing$", printed[1], re.MULTILINE)
        [promised] = PAGE.code("text")
        assert printed[-2].endswith(promised)
        assert "granted" in printed[-1] and "ssh_issued" in printed[-1]
        wait_until(lambda: not any(map(is_listening, [*GATEPASS_PORTS, SSH_PORT])), "both to stop")
