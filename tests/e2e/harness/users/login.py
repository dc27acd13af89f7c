"""A person's own computer with `gatepass-login`, and the public client's requests by hand."""

import contextlib
import json
import os
import pty
import re
import shutil
import signal
import subprocess
import tempfile
import threading
from pathlib import Path

import requests

from harness.process import BINARY, Process, children, run, wait_until
from harness.servers.ldap import ALICE
from harness.users.addresses import coming_from
from harness.users.forms import Form, sign_in

LOGIN = BINARY.with_name("gatepass-login")
CLIENT_ID = "gatepass-login"
INCLUDE = "Include gatepass/ssh_config\n"
PROMPT = r"Add the line .* \[y/N\] "
DEVICE_GRANT = "urn:ietf:params:oauth:grant-type:device_code"


def _target(link):
    """Gives None if the process has closed the file, or has exited."""
    with contextlib.suppress(OSError):
        return link.readlink()


class Terminal:
    """A command with a pseudo-terminal as its controlling terminal."""

    def __init__(self, *command):
        self.master, slave = pty.openpty()
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], slave)
        self.child = subprocess.Popen(["setsid", "--ctty", *map(str, command)], **streams)
        os.close(slave)
        self.shown = b""
        self.reader = threading.Thread(target=self._read, daemon=True)
        self.reader.start()

    def _read(self):
        # Linux reports the end as EIO.
        with contextlib.suppress(OSError):
            while chunk := os.read(self.master, 4096):
                self.shown += chunk

    @property
    def text(self):
        return self.shown.decode(errors="replace").replace("\r\n", "\n")

    def expect(self, pattern):
        def found():
            is_open = self.reader.is_alive()
            match = re.search(pattern, self.text)
            assert match or is_open, f"no {pattern} in:\n{self.text}"
            return match

        return wait_until(found, pattern)

    def type(self, text):
        os.write(self.master, text.encode())

    def wait(self):
        """Gives the exit status."""
        status = self.child.wait(30)
        self.reader.join(5)
        return status

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.child.kill()
        self.wait()
        os.close(self.master)


class Laptop:
    """A new home folder and an empty environment. `$BROWSER` only notes the URL that it is given.

    ssh finds the home folder by the account and not by `$HOME`, so nss_wrapper moves that too.
    """

    def __init__(self, folder, site, home="home"):
        self.site, self.home, self.opened = site, folder / home, folder / "opened"
        self.home.mkdir(parents=True)
        self.dir, self.user_config = self.home / ".ssh/gatepass", self.home / ".ssh/config"
        self.dir_flag, self.program = [], LOGIN
        (folder / "passwd").write_text(f"me:*:{os.getuid()}:{os.getgid()}::{self.home}:/bin/sh\n")
        (folder / "group").write_text(f"me:x:{os.getgid()}:\n")
        # With no other programs, the machine's own browser cannot be opened.
        self.programs = programs = folder / "bin"
        programs.mkdir()
        for name in "ssh", "scp", "ssh-add", "sh", "false":
            (programs / name).symlink_to(shutil.which(name))
        (programs / "browser").write_text(f"#!/bin/sh\necho \"$1\" > '{self.opened}'\n")
        (programs / "browser").chmod(0o700)
        self.env = {"HOME": self.home, "PATH": programs, "SHELL": "/bin/sh", "BROWSER": "browser"}
        self.env |= {"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_GROUP": folder / "group"}
        self.env |= {"NSS_WRAPPER_PASSWD": folder / "passwd"}

    def use_dir(self, folder):
        self.dir, self.dir_flag = folder, ["--dir", folder]

    def command(self, *words):
        return ["env", "-i", *(f"{name}={value}" for name, value in self.env.items()), *words]

    def run(self, *words, **options):
        return run(*self.command(*words), start_new_session=True, **options)

    def login(self, *arguments, **options):
        return self.run(self.program, *arguments, *self.dir_flag, **options)

    def runs(self):
        """The folders in /proc of the program's processes that are running now."""
        program = Path(self.program).resolve()
        return [child for child in children() if _target(child / "exe") == program]

    def runs_at_the_lock(self):
        """Those that hold the lock or wait in `flock` for it, and so have read the state."""
        lock = (self.dir / "gatepass.lock").resolve()
        return [each for each in self.runs() if lock in map(_target, each.glob("fd/*"))]

    def fails(self, *arguments):
        """Gives what it says."""
        done = self.login(*arguments, check=False, timeout=30)
        assert done.returncode == 1, done
        return done.stderr

    @property
    def to_site(self):
        return [self.site.oauth2_url, "--ca", self.site.ca]

    def terminal(self, *arguments):
        return Terminal(*self.command(self.program, *arguments, *self.dir_flag))

    def opened_url(self, is_running=lambda: True):
        def line():
            return self.opened.exists() and self.opened.read_text().endswith("\n")

        wait_until(lambda: line() or not is_running(), "the browser to open")
        url = self.opened.read_text().strip() if line() else None
        self.opened.unlink(missing_ok=True)
        return url

    def sign_in(self, *flags, user=ALICE, browse=None, check=True):
        """With no terminal. `browse` takes the URL that is opened, in place of the user."""
        command = self.command(self.program, *self.to_site, *flags, *self.dir_flag)
        with Process(self.opened.with_name("login"), *command, start_new_session=True) as process:
            if url := self.opened_url(lambda: process.child.poll() is None):
                browse(url) if browse else approve(self.site, url, user)
            status = process.child.wait(30)
        said = process.log
        process.log_file.unlink()
        assert not check or status == 0, said
        return subprocess.CompletedProcess(command, status, process.out_file.read_text(), said)

    def status(self, *flags):
        return json.loads(self.login("status", "--json", *flags).stdout)

    def include(self, rest=""):
        """Gives the user an ssh config with the line that the program asks for."""
        self.user_config.parent.mkdir(exist_ok=True)
        self.user_config.write_text(INCLUDE + rest)

    def whoami(self, host, *flags):
        """Logs in by the user's own ssh config. ssh must have said nothing else."""
        assert self.settings(host, *flags)["hostname"] in ("127.0.0.1", "localhost")
        done = self.run("ssh", "-oBatchMode=yes", *flags, host, "echo $LOGNAME", check=False)
        assert (done.returncode, done.stderr) == (0, ""), done
        return done.stdout.strip()

    def certificate(self, cluster):
        return self.dir / f"{cluster}-cert.pub"

    def describe(self, cluster):
        return run("ssh-keygen", "-L", "-f", self.certificate(cluster)).stdout

    def ssh(self, cluster, *flags):
        flags = ["-F", self.dir / "ssh_config", "-oBatchMode=yes", *flags]
        assert self.settings(cluster, *flags)["hostname"] == "127.0.0.1"
        return self.run("ssh", *flags, cluster, "echo $LOGNAME", check=False)

    def logs_in(self, cluster):
        """Gives the user's name. ssh must have said nothing else."""
        done = self.ssh(cluster)
        assert (done.returncode, done.stderr) == (0, ""), done
        return done.stdout.strip()

    def settings(self, host, *flags):
        """What ssh would use, without connecting."""
        lines = self.run("ssh", "-G", *flags, host).stdout.splitlines()
        return dict(line.split(" ", 1) for line in lines)

    @contextlib.contextmanager
    def agent(self):
        # The path of a socket must be short.
        with tempfile.TemporaryDirectory() as folder:
            socket = self.env["SSH_AUTH_SOCK"] = Path(folder, "agent")
            with Process(socket, "ssh-agent", "-D", "-a", socket) as agent:
                agent.wait_for(socket.exists, "ssh-agent")
                yield

    def in_agent(self):
        lines = self.run("ssh-add", "-L", check=False).stdout.splitlines()
        return {" ".join(line.split()[:2]) for line in lines if line.startswith("ssh-")}


def reconfigure(sshd, pattern, lines):
    """Restarts sshd with `lines` in the place of what fits the pattern, which it gives."""
    config, before = sshd.folder / "config", sshd.log.count("Server listening")
    old = re.search(pattern, config.read_text())[0]
    config.write_text(config.read_text().replace(old, lines))
    sshd.child.send_signal(signal.SIGHUP)
    sshd.wait_for(lambda: sshd.log.count("Server listening") > before, "sshd to restart")
    return old


def approve(site, url, user):
    """Signs in, and follows the redirect to loopback."""
    answer = sign_in(site, url, user)
    assert answer.status_code == 303, answer.text
    return requests.get(answer.headers["Location"], timeout=30)


def fill_in(page, user):
    page.fill("#username", user[0])
    page.fill("#password", user[1])
    page.get_by_role("button", name="Sign In").click()


def fingerprint(file):
    return run("ssh-keygen", "-l", "-f", file).stdout.split()[1]


def post(site, route, address=None, **fields):
    """As the public client, from a new address unless one is given."""
    options = {"headers": coming_from(address), "verify": site.ca, "timeout": 70}
    return requests.post(site.oauth2_url + route, {"client_id": CLIENT_ID} | fields, **options)


def begin_device(site, key, address=None, **fields):
    answer = post(site, "/device_authorization", address, public_key=key.public, **fields)
    assert answer.status_code == 200, answer.text
    return answer.json()


def poll(site, begun):
    return post(site, "/token", grant_type=DEVICE_GRANT, device_code=begun["device_code"])


class CodeEntry:
    """A session in which the device page's answer stands for the page that `Form` loads."""

    def __init__(self, site, code, address=None):
        self.site, self.code, self.headers = site, code, coming_from(address)

    def get(self, url, **_):
        return Form(self.site, url).submit(self.headers, user_code=self.code)

    post = staticmethod(requests.post)


def enter_code(site, code, address=None):
    """Gives the form on the page that follows: the sign-in form, or the code's again."""
    return Form(site, f"{site.oauth2_url}/device", CodeEntry(site, code, address))


def grant(site, key, user=ALICE, address=None, **fields):
    """Gives the tokens of a new personal grant."""
    begun = begin_device(site, key, address, **fields)
    answer = enter_code(site, begun["user_code"]).submit(username=user[0], password=user[1])
    assert answer.status_code == 200, answer.text
    tokens = poll(site, begun)
    assert tokens.status_code == 200, tokens.text
    return tokens.json()
