"""Rotating an SSH CA key as docs/operators/keys.md says, against Debian's sshd."""

import os
import re
import time

import pytest
from harness.process import run, wait_until
from harness.servers.softhsm import P256, SoftHsm, Token
from harness.servers.sshd import Key, Sshd, fetch_krl
from harness.sites.alpine_and_birch import new_ca_key
from harness.sites.dev import DevSite
from harness.sites.pkcs11 import ALICE, Pkcs11

HOUR = 3600


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rotation")
    new_ca_key(folder / "alpine.key")
    keys = {"alpine": {"ssh.ca_key": str(folder / "alpine.key")}}
    with DevSite(folder / "dev", pkcs11=Pkcs11(SoftHsm(folder / "softhsm"), keys)) as site:
        yield site


class Logins:
    """The certificates of one cluster, each from a grant of its own, and its server."""

    def __init__(self, site, sshd, cluster, folder):
        self.site, self.sshd, self.cluster, self.folder = site, sshd, cluster, folder
        self.client = site.client()

    def certify(self):
        key = Key(self.folder)
        key.tokens = self.client.grant(ALICE, f"ssh:{self.cluster}")
        key.certify(self.client, key.tokens)
        shown = run("ssh-keygen", "-L", "-f", f"{key.path}-cert.pub").stdout
        key.ca = re.search(r"Signing CA: \S+ (\S+)", shown)[1]
        return key

    def step(self, ca):
        """Waits until this key signs. Every certificate on the way must log in."""

        def signed_by_it():
            key = self.certify()
            assert self.sshd.admits(key, "alice")
            return key.ca == ca and key

        return wait_until(signed_by_it, f"{ca} to sign")

    def admitted(self, *keys):
        return [self.sshd.admits(key, "alice") for key in keys]

    def install(self):
        """What an administrator does on each server. Gives the fingerprints."""
        trusted = self.sshd.folder / "gatepass-ca.pub"
        trusted.write_text(self.site.cli("ssh", "ca-key", "--cluster", self.cluster).stdout)
        return [line.split()[1] for line in run("ssh-keygen", "-lf", trusted).stdout.splitlines()]

    def revoke(self, *keys):
        for key in keys:
            self.client.revoke(key.tokens["access_token"])
        self.sshd.refresh()


def test_a_key_file_is_rotated_with_no_failed_login(site, tmp_path):
    file = site.folder / "issuer/ssh-ca.key"
    with Sshd(site) as sshd:
        logins = Logins(site, sshd, "default", tmp_path)
        [first] = logins.install()
        old = logins.step(first)

        rotated = site.json("ssh", "rotate-key")
        second = rotated["next"]
        assert rotated["in_use"] == first
        doomed_old = logins.step(first)
        assert logins.install() == [first, second]

        rotated = site.json("ssh", "rotate-key")
        third = rotated["next"]
        assert rotated["in_use"] == second
        doomed_new = logins.step(second)
        assert sshd.admits(old, "alice")
        assert logins.install() == [second, third, first]
        new = logins.step(second)
        assert file.stat().st_mode & 0o077 == 0

        logins.revoke(doomed_old, doomed_new)
        assert logins.admitted(old, new, doomed_old, doomed_new) == [True, True, False, False]
        # The same, on a server that binds the list to Gatepass's keys.
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("KRL_CA_KEYS", str(sshd.folder / "gatepass-ca.pub"))
            fetch_krl(f"{site.oauth2_url}/krl", sshd.folder / "revoked.krl", site.ca)
        assert logins.admitted(old, new, doomed_old, doomed_new) == [True, True, False, False]

        # A certificate may last 24 hours, and the file's date says when the last key stopped.
        before = file.read_text()
        for hours in 0, 24:
            os.utime(file, (time.time() - hours * HOUR,) * 2)
            done = site.cli("ssh", "rotate-key", check=False)
            assert done.returncode == 1 and "would drop the last key" in done.stderr
        assert file.read_text() == before

        os.utime(file, (time.time() - 25 * HOUR,) * 2)
        fourth = site.json("ssh", "rotate-key")["next"]
        newest = logins.step(third)
        assert logins.install() == [third, fourth, second]
        assert logins.admitted(old, new, newest) == [False, True, True]


def test_force_drops_the_last_key_at_once_and_the_next_is_of_the_same_kind(site, tmp_path):
    """A site has ECDSA or RSA because its servers take no Ed25519."""
    for flags in "-t ecdsa -b 384", "-t rsa -b 2048 -m PEM":
        ca = Key(tmp_path, flags)
        env, (kind, first, *_) = {"GATEPASS_SSH__CA_KEY": ca.path}, ca.public.split()
        for _ in range(2):
            site.cli("ssh", "rotate-key", env=env)
        assert first in site.cli("ssh", "ca-key", env=env).stdout
        site.cli("ssh", "rotate-key", "--force", env=env)
        lines = site.cli("ssh", "ca-key", env=env).stdout
        assert first not in lines
        assert [line.split()[0] for line in lines.splitlines()] == [kind] * 3


def test_a_file_of_several_keys_is_read_as_an_editor_may_save_it(site, tmp_path):
    keys = [Key(tmp_path, flags) for flags in ("-t ed25519", "-t ecdsa -m PEM", "-t ed25519")]
    text, file = "\n".join(key.path.read_text() for key in keys), tmp_path / "keys"
    file.touch(0o600)
    file.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    published = site.json("ssh", "ca-key", env={"GATEPASS_SSH__CA_KEY": file})["public_keys"]
    assert [line.split()[1] for line in published] == [key.public.split()[1] for key in keys]


def test_a_list_moves_the_ca_from_a_file_to_a_token_with_no_failed_login(site, tmp_path):
    def use(*keys):
        site.pkcs11.use({"alpine": {"ssh.ca_key": keys}})
        site.pkcs11.wait_for_keys(token, "ssh")

    token = Token(site.pkcs11.hsm, "ca")
    file, uri = site.pkcs11.keys["alpine"]["ssh.ca_key"], token.generate("ssh", P256)
    with Sshd(site, "alpine") as sshd:
        logins = Logins(site, sshd, "alpine", tmp_path)
        [in_file] = logins.install()
        old = logins.step(in_file)

        use(file, uri)
        doomed_old = logins.step(in_file)
        signing, in_token = logins.install()
        assert signing == in_file

        use(uri, file)
        doomed_new = logins.step(in_token)
        assert sshd.admits(old, "alice")
        assert logins.install() == [in_token, in_file]
        new = logins.step(in_token)
        logins.revoke(doomed_old, doomed_new)
        assert logins.admitted(old, new, doomed_old, doomed_new) == [True, True, False, False]

        use(uri)
        assert logins.install() == [in_token]
        assert logins.admitted(old, new, logins.certify()) == [False, True, True]
