"""The kinds and forms of the CA's key and of a gateway's, against Debian's sshd."""

from pathlib import Path

import pytest
from harness.gateways.oauth2 import Client
from harness.process import run
from harness.servers.sshd import Key, Sshd
from harness.sites.dev import DevSite
from harness.users.security_key import SecurityKey

PASSWORD = "a long password"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("ssh-keys") / "dev") as dev:
        dev.cli("account", "add", "bob", input=PASSWORD)
        dev.restart()
        yield dev


@pytest.fixture(scope="module")
def client(site):
    return Client(site, "--ssh", "true")


@pytest.fixture
def tokens(client):
    return client.grant(("bob", PASSWORD), "ssh")


@pytest.mark.parametrize(
    "flags", ["-t ecdsa -b 521", "-t ecdsa -b 384", "-t ecdsa", "-t rsa -b 2048"]
)
def test_each_kind_of_ca_signs_and_revokes(site, client, tmp_path, flags):
    ca = Key(tmp_path, flags)
    (site.folder / "issuer/ssh-ca.key").write_text(ca.path.read_text())
    site.restart()
    tokens = client.grant(("bob", PASSWORD), "ssh")
    key = Key(tmp_path).certify(client, tokens)
    algorithm = ca.public.split()[0].replace("ssh-rsa", "rsa-sha2-512")
    assert f"(using {algorithm})" in run("ssh-keygen", "-L", "-f", f"{key.path}-cert.pub").stdout
    with Sshd(site) as sshd:
        assert sshd.admits(key, "bob")
        client.revoke(tokens["access_token"])
        sshd.refresh()
        assert not sshd.admits(key, "bob")


@pytest.mark.parametrize("kind", ["rsa -b 2048", "ecdsa -b 256", "ecdsa -b 521"])
@pytest.mark.parametrize("form", ["RFC4716", "PEM", "PKCS8"])
def test_a_ca_key_is_read_in_each_form_unless_it_has_a_passphrase(site, tmp_path, kind, form):
    key = Key(tmp_path, f"-t {kind} -m {form}")
    env = {"GATEPASS_SSH__CA_KEY": key.path}
    assert site.cli("ssh", "ca-key", env=env).stdout.split()[:2] == key.public.split()[:2]
    run("ssh-keygen", "-p", "-a", "1", "-m", form, "-N", "a passphrase", "-f", key.path)
    assert "has a passphrase" in site.cli("ssh", "ca-key", env=env, check=False).stderr


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        ("ed25519", "RFC4716"),
        ("ecdsa -b 384", "PKCS8"),
        ("rsa -b 2048", "PKCS8"),
        ("rsa -b 2048", "PEM"),
    ],
)
def test_a_key_logs_in_whatever_form_it_was_sent_in(site, client, tokens, tmp_path, kind, form):
    key = Key(tmp_path, f"-t {kind}")
    key.public = run("ssh-keygen", "-e", "-m", form, "-f", key.path).stdout
    with Sshd(site) as sshd:
        assert sshd.admits(key.certify(client, tokens), "bob")
        assert client.ledger("ssh-issued")[0]["subject"] in sshd.log


@pytest.mark.parametrize("kind", ["ed25519", "ecdsa"])
def test_a_fido_key_logs_in(site, client, tokens, kind):
    with SecurityKey(kind) as key, Sshd(site) as sshd:
        reply = client.sshcert(tokens, key.public)
        assert reply.status_code == 200, reply.text
        Path(f"{key.path}-cert.pub").write_text(reply.text)
        assert sshd.admits(key, "bob", key.agent_flag)
