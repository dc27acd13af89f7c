"""Debian's sshd on loopback, set up with the files in deploy/ssh."""

import os
import pwd
import secrets
import shutil
import tempfile
from pathlib import Path

from cryptography.hazmat.primitives.serialization import load_ssh_public_identity

from harness.process import ROOT, Process, free_port, is_listening, run

DEPLOY = ROOT / "deploy/ssh"


def fetch_krl(url, file, ca, **options):
    env = {"CURL_CA_BUNDLE": ca, "no_proxy": "*"}
    return run(DEPLOY / "gatepass-fetch-krl", url, file, env=env, **options)


class Key:
    """A new key in `folder`. `flags` are ssh-keygen's."""

    def __init__(self, folder, flags="-t ed25519"):
        self.path = folder / secrets.token_hex(4)
        run("ssh-keygen", "-q", "-N", "", "-f", self.path, *flags.split())
        self.public = Path(f"{self.path}.pub").read_text()

    def certify(self, client, tokens, **fields):
        """Puts the certificate where ssh finds it."""
        reply = client.sshcert(tokens, self.public, **fields)
        assert reply.status_code == 200, reply.text
        Path(f"{self.path}-cert.pub").write_text(reply.text)
        self.certificate = load_ssh_public_identity(reply.content)
        self.certificate.verify_cert_signature()
        return self


class Sshd(Process):
    """It runs without privilege, and nss_wrapper shows it alice and bob as names of its own uid.

    It trusts the CA of `cluster`, or else of the default cluster.
    """

    def __init__(self, site, cluster=None, port=None):
        self.site, self.port = site, port or free_port()
        # Not under pytest's folder, which another account cannot enter.
        self.folder = folder = Path(tempfile.mkdtemp(prefix="gatepass-sshd-"))
        owner = pwd.getpwnam("nobody") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())
        uid, gid = owner.pw_uid, owner.pw_gid
        accounts = [f"{name}:*:{uid}:{gid}::{folder}:/bin/sh\n" for name in ("alice", "bob")]
        (folder / "passwd").write_text("".join(accounts))
        (folder / "group").write_text(f"users:x:{gid}:\n")

        host = Key(folder)
        self.known_hosts = folder / "known_hosts"
        self.known_hosts.write_text(f"[127.0.0.1]:{self.port} {host.public}")
        which = ["--cluster", cluster] if cluster else []
        (folder / "gatepass-ca.pub").write_text(site.cli("ssh", "ca-key", *which).stdout)
        self.refresh()
        config = (DEPLOY / "gatepass.conf").read_text()
        for installed in ("/etc/ssh", "/var/lib/gatepass-krl"):
            config = config.replace(installed, str(folder))
        (folder / "config").write_text(
            f"{config}ListenAddress 127.0.0.1:{self.port}\nHostKey {host.path}\nPidFile none\n"
            "AuthenticationMethods publickey\nAuthorizedKeysFile none\nStrictModes no\n"
            "KexAlgorithms curve25519-sha256\nSubsystem sftp internal-sftp\n"
        )
        for path in [folder, *folder.iterdir()]:
            os.chown(path, uid, gid)

        env = {"LD_PRELOAD": "libnss_wrapper.so"}
        env |= {"NSS_WRAPPER_PASSWD": folder / "passwd", "NSS_WRAPPER_GROUP": folder / "group"}
        command = ["/usr/sbin/sshd", "-D", "-e", "-f", folder / "config"]
        groups = [] if os.geteuid() == 0 else None
        super().__init__(
            folder / "sshd", *command, env=env, user=uid, group=gid, extra_groups=groups
        )
        self.wait_for(lambda: is_listening(self.port), "sshd")

    def refresh(self):
        """What the timer does."""
        fetch_krl(f"{self.site.oauth2_url}/krl", self.folder / "revoked.krl", self.site.ca)

    def ssh(self, key, user, *flags, command="echo $LOGNAME"):
        options = ["BatchMode=yes", "IdentitiesOnly=yes", "IdentityAgent=none"]
        options += [f"UserKnownHostsFile={self.known_hosts}", "ExitOnForwardFailure=yes"]
        flags = [*flags, "-F", "none", "-i", key.path, "-p", self.port]
        flags += [f"-o{option}" for option in options]
        return run("ssh", *flags, f"{user}@127.0.0.1", command, check=False)

    def admits(self, key, user, *flags):
        """Anything but a login or a refusal of the key is an error."""
        done = self.ssh(key, user, *flags)
        assert done.stdout == f"{user}\n" or "Permission denied" in done.stderr, done.stderr
        return done.returncode == 0

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)
