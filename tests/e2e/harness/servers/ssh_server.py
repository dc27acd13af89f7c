"""A login node whose root follows docs/operators/ssh.md, in a mount namespace. It needs root.

Its /etc and /usr/local are overlays, and its /run and /var/lib start empty, so the page's own paths
are used and the machine is left alone.
"""

import contextlib
import os
import shutil
import sys
from pathlib import Path

from harness.manual.markdown import Page
from harness.process import Process, free_port, is_listening, run
from harness.servers.sshd import DEPLOY, Key

PAGE = Page.read("docs/operators/ssh.md")
DEBIAN = Path("/usr/share/openssh/sshd_config").read_text()
# It has no Include, and it ends in a Match block, as a site's often does.
RHEL_8 = """\
HostKey /etc/ssh/ssh_host_ed25519_key
SyslogFacility AUTHPRIV
PermitRootLogin yes
#RevokedKeys none
AuthorizedKeysFile\t.ssh/authorized_keys
PasswordAuthentication yes
ChallengeResponseAuthentication no
UsePAM yes
Subsystem\tsftp\t/usr/libexec/openssh/sftp-server

Match User anoncvs
\tX11Forwarding no
\tForceCommand cvs server
"""

MOUNTS = """
mount -t tmpfs -o mode=755 none /run
for folder in /etc /usr/local; do
    mkdir -p /run/upper$folder /run/work$folder
    mount -t overlay -o lowerdir=$folder,upperdir=/run/upper$folder,workdir=/run/work$folder \
        none $folder
done
for folder in /etc/ssh /var/lib /var/log /var/mail; do mount -t tmpfs -o mode=755 none $folder; done
# Debian has this alias only while the unit is enabled.
rm -f /etc/systemd/system/sshd.service
mkdir /run/sshd /run/bin /run/home
ssh-keygen -q -N '' -t ed25519 -f /etc/ssh/ssh_host_ed25519_key
for name in alice admin; do
    id $name || useradd -m -b /run/home -p '*' $name
done
touch /run/ready
exec sleep infinity
"""


class SshServer:
    """With `is_rhel`, the unit is `sshd`, SELinux is said to be on, and sshd has no /var/lib.

    The account admin has the plain key `admin`.
    """

    def __init__(self, site, folder, config, is_rhel=False):
        self.site, self.folder, self.port, self.is_rhel = site, folder, free_port(), is_rhel
        with contextlib.ExitStack() as stack:
            holder = Process(folder / "namespace", "unshare", "--mount", "sh", "-ec", MOUNTS)
            self._holder = stack.enter_context(holder).child.pid
            self._enter = ["nsenter", f"--target={self._holder}", "--mount", f"--wdns={folder}"]
            holder.wait_for(self.path("/run/ready").exists, "the namespace")
            self._write_files(config)
            self.sshd = stack.enter_context(self._start_sshd())
            self.sshd.wait_for(lambda: is_listening(self.port), "sshd")
            self._stack = stack.pop_all()

    def path(self, name):
        return Path(f"/proc/{self._holder}/root{name}")

    def _write_files(self, config):
        shutil.copytree(DEPLOY, self.folder, dirs_exist_ok=True)
        (self.folder / "gatepass-ca.pub").write_text(self.site.cli("ssh", "ca-key").stdout)
        self.path("/etc/ssh/sshd_config").write_text(config)
        if not self.is_rhel:
            self.path("/etc/ssh/sshd_config.d").mkdir()
        self.admin = Key(self.folder)
        self.path("/run/home/admin/.ssh").mkdir()
        self.path("/run/home/admin/.ssh/authorized_keys").write_text(self.admin.public)
        self.path("/run/site-ca.pem").write_bytes(Path(self.site.ca).read_bytes())
        host_key = self.path("/etc/ssh/ssh_host_ed25519_key.pub").read_text()
        self.path("/etc/ssh/ssh_known_hosts").write_text(f"[127.0.0.1]:{self.port} {host_key}")
        self.path("/etc/ssh/ssh_config").write_text(
            f"HostName 127.0.0.1\nPort {self.port}\nBatchMode yes\nIdentityAgent none\n"
            "IdentitiesOnly yes\nKexAlgorithms curve25519-sha256\nUserKnownHostsFile none\n"
        )

        systemctl = Path(__file__).with_name("systemctl.py")
        unit = "sshd" if self.is_rhel else "ssh"
        programs = {"systemctl": f'exec {sys.executable} -I {systemctl} {unit} "$@"'}
        programs["selinuxenabled"] = "true" if self.is_rhel else "false"
        programs["restorecon"] = "true"
        for name, line in programs.items():
            self.path(f"/run/bin/{name}").write_text(f"#!/bin/sh\n{line}\n")
            self.path(f"/run/bin/{name}").chmod(0o755)

    def _start_sshd(self):
        sshd = ["/usr/sbin/sshd", "-D", "-e", f"-oListenAddress=127.0.0.1:{self.port}"]
        hide = ["unshare", "--mount", "sh", "-ec", 'mount -t tmpfs none /var/lib; exec "$@"', "-"]
        return Process(self.folder / "sshd", *self._enter, *(hide if self.is_rhel else []), *sshd)

    def type(self, script, check=True):
        """Runs it as root, and waits for any reload that it has asked for."""
        env = {"PATH": f"/run/bin:/usr/local/bin:{os.environ['PATH']}"}
        done = run(*self._enter, "bash", "-euo", "pipefail", "-c", script, env=env, check=check)
        reloads = self.path("/run/reloads")
        starts = 1 + (reloads.stat().st_size if reloads.exists() else 0)
        self.sshd.wait_for(lambda: self.sshd.log.count("Server listening") == starts, "a reload")
        return done

    def block(self, heading):
        [block] = PAGE.section(heading).code("sh")
        return block.replace("https://gatepass.example.org/oauth2", self.site.oauth2_url)

    def follow(self, *headings, check=True):
        return self.type("".join(map(self.block, headings)), check)

    def admits(self, key, user):
        """Anything but a login or a refusal of the key is an error."""
        done = self.type(f"ssh -i {key.path} {user}@login 'echo $LOGNAME'", check=False)
        assert done.stdout == f"{user}\n" or "Permission denied" in done.stderr, done.stderr
        return done.returncode == 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()
