"""Tokens that want the PIN for each signature, or have no read-only sessions."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from harness.gateways.oauth2 import error
from harness.servers.softhsm import ED25519, P256, RSA, Shim, SoftHsm, Token
from harness.servers.sshd import Key
from harness.sites.alpine_and_birch import slurmtoken
from harness.sites.dev import DevSite
from harness.sites.pkcs11 import ALICE, Pkcs11

KINDS = {"ed25519": ED25519, "p256": P256, "rsa": RSA}


@pytest.fixture(scope="module")
def shim(tmp_path_factory):
    return Shim(tmp_path_factory.mktemp("token") / "shim")


@pytest.fixture(scope="module")
def token(tmp_path_factory, shim):
    return Token(SoftHsm(tmp_path_factory.mktemp("softhsm")), "card", shim.module)


@pytest.fixture(scope="module")
def site(tmp_path_factory, token):
    """Only the cluster `plain` has a key that does not ask for the PIN again."""
    keys = {id: {"ssh.ca_key": token.generate(id, it, "--always-auth")} for id, it in KINDS.items()}
    keys["rsa"]["slurm.signing_keys"] = token.generate("slurm", RSA, "--always-auth")
    keys["plain"] = {"ssh.ca_key": token.generate("plain")}
    with DevSite(tmp_path_factory.mktemp("habits") / "dev", pkcs11=Pkcs11(token.hsm, keys)) as site:
        yield site
        assert token.pin not in site.all_that_it_shows()


@pytest.fixture(scope="module")
def client(site):
    return site.client()


def test_each_kind_of_key_that_always_authenticates_signs_again_and_again(site, client, tmp_path):
    grants = [client.grant(ALICE, f"ssh:{cluster}") for cluster in [*KINDS, "plain"] * 2]
    with ThreadPoolExecutor(4) as pool:
        keys = list(pool.map(lambda tokens: Key(tmp_path).certify(client, tokens), grants))
    assert len({key.certificate.serial for key in keys}) == 8
    assert slurmtoken(client, client.grant(ALICE, "slurm:rsa")).json()["username"] == "alice"


def test_a_wrong_pin_for_a_signature_is_tried_once(site, client, shim, token, tmp_path):
    site.pkcs11.wait_for_keys(token, *KINDS, "slurm", "plain")
    tokens, key = client.grant(ALICE, "ssh:p256"), Key(tmp_path)
    before = shim.count("logins")
    token.pin_file.write_text("not the PIN\n")
    try:
        for _ in range(3):
            assert error(client.sshcert(tokens, key.public)) == (503, "temporarily_unavailable")
        assert shim.count("logins") == before + 1
    finally:
        token.pin_file.write_text(token.pin)
    key.certify(client, tokens)


def test_a_token_with_no_read_only_sessions_signs(site, client, shim, tmp_path):
    with shim.made_to("rw-only"):
        site.restart()
        key = Key(tmp_path).certify(client, client.grant(ALICE, "ssh:plain"))
    assert key.certificate.valid_principals == [b"alice"]
