"""A Debian system under QEMU's software emulation, with no network card.

With GATEPASS_KEEP_GUESTS=1 a guest stays up after the tests, and the next run goes on with it. So
`-k` can retry one step, and `PYTHONPATH=../e2e python guest.py NAME COMMAND` looks around.
The command `poweroff` ends it. Its console and a transcript are in target/packages/guests/NAME.
"""

import base64
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

from harness.process import wait_until
from image import CACHE, base_image

KEEP = bool(os.environ.get("GATEPASS_KEEP_GUESTS"))
INBOX_BYTES = 1 << 30
KERNEL_FLAGS = "root=/dev/nvme0n1 rw rootwait console=ttyS0 quiet mitigations=off"


class Guest:
    def __init__(self, name):
        self.folder = CACHE / "guests" / name
        self.console, self.inbox = self.folder / "console.log", self.folder / "inbox"
        self.qemu = None

    def __enter__(self):
        if not (KEEP and self._is_up()):
            self._start()
        return self

    def __exit__(self, *_):
        if self.qemu and not KEEP:
            self.qemu.kill()
            self.qemu.wait()

    def run(self, script, check=True, seconds=300):
        """Runs it in a new bash that stops at the first failure."""
        request = secrets.token_hex(8).encode()
        with self._connect() as line:
            line.settimeout(seconds + 30)
            line.sendall(b"%s %d %s\n" % (request, seconds, base64.b64encode(script.encode())))
            # An interrupted run may have left an answer behind.
            answers = (each for each in line.makefile("rb") if each.startswith(request))
            answer = next(answers, None)
        assert answer, f"the guest has stopped; see {self.folder}"
        _, status, output = answer.split(b" ")
        output = base64.b64decode(output).decode(errors="replace")
        with (self.folder / "transcript.log").open("a") as transcript:
            transcript.write(f"$ {script.strip()}\n{output}[{int(status)}]\n\n")
        assert not check or int(status) == 0, f"{script}\n{output}"
        return subprocess.CompletedProcess(script, int(status), output)

    def read(self, script):
        return self.run(script).stdout.strip()

    def succeeds(self, script):
        return self.run(script, check=False).returncode == 0

    def put(self, *paths):
        """Copies files to /root, by way of a second disk."""
        with self.inbox.open("r+b") as disk, tarfile.open(fileobj=disk, mode="w") as archive:
            for path in paths:
                archive.add(path, Path(path).name)
        self.run("blockdev --flushbufs /dev/nvme0n2; tar --no-same-owner -xf /dev/nvme0n2")

    def reboot(self):
        boots = self._boots()
        self.run("systemd-run --on-active=1 --timer-property=AccuracySec=1ms systemctl reboot")
        self._wait_for_boot(boots + 1)

    def _start(self):
        image = base_image()
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)
        self.console.touch()
        with self.inbox.open("wb") as inbox:
            inbox.truncate(INBOX_BYTES)
        command = [
            *["qemu-system-x86_64", "-nodefaults", "-display", "none", "-nic", "none"],
            # With two emulated processors, the kernel has hung while it booted.
            *["-accel", "tcg", "-cpu", "max,la57=off", "-smp", "1", "-m", "2G"],
            *["-kernel", image / "kernel", "-append", KERNEL_FLAGS],
            *["-drive", f"id=root,if=none,format=raw,snapshot=on,file={image / 'disk'}"],
            *["-drive", "id=inbox,if=none,format=raw,file=inbox"],
            *["-device", "nvme,serial=disks"],
            *["-device", "nvme-ns,drive=root,nsid=1", "-device", "nvme-ns,drive=inbox,nsid=2"],
            *["-serial", "file:console.log", "-serial", "unix:agent,server=on,wait=off"],
            *["-pidfile", "pid"],
        ]
        with (self.folder / "qemu.log").open("w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self.qemu = subprocess.Popen(command, cwd=self.folder, **streams)
        try:
            self._wait_for_boot(1)
        except BaseException:
            self.__exit__()
            raise

    def _wait_for_boot(self, count):
        def is_booted():
            assert not self.qemu or self.qemu.poll() is None, (self.folder / "qemu.log").read_text()
            return self._boots() >= count

        wait_until(is_booted, f"a boot; see {self.console}", 300)
        # The tests look at failed units themselves.
        self.run("systemctl is-system-running --wait", check=False)

    def _boots(self):
        return self.console.read_bytes().count(b"agent ready")

    def _connect(self):
        line = socket.socket(socket.AF_UNIX)
        # A socket's path may have only 107 bytes, and the checkout can be deeper than that.
        folder = os.open(self.folder, os.O_PATH)
        try:
            line.connect(f"/proc/self/fd/{folder}/agent")
        finally:
            os.close(folder)
        return line

    def _is_up(self):
        try:
            self._connect().close()
        except OSError:
            return False
        return True


if __name__ == "__main__":
    done = Guest(sys.argv[1]).run(sys.argv[2], check=False)
    print(done.stdout, end="")
    sys.exit(done.returncode)
