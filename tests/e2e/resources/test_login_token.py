"""`gatepass-login token`, and the proof that a computer has its grant's key."""

import json
import os
import shutil
import time

import pytest
from harness.gateways.oauth2 import error
from harness.process import run
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.resources import ALICE, STORAGE, WithResources, claims, subject
from harness.users.login import Laptop, grant, post
from harness.users.security_key import SecurityKey


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("site") / "dev", clusters=WithResources()) as dev:
        yield dev


@pytest.fixture
def laptop(site, tmp_path):
    laptop = Laptop(tmp_path, site)
    laptop.env["XDG_RUNTIME_DIR"] = tmp_path
    (laptop.programs / "ssh-keygen").symlink_to(shutil.which("ssh-keygen"))
    return laptop


def scope_of(site, token):
    return claims(site, "data", STORAGE, token.strip())["scope"]


def test_a_person_gets_a_token_where_wlcg_clients_look(site, laptop, tmp_path):
    laptop.sign_in(user=ALICE)
    file, decoy = tmp_path / f"bt_u{os.getuid()}", tmp_path / "decoy"
    file.symlink_to(decoy)
    said = laptop.login("token", "data").stdout
    assert str(file) in said and "storage.modify:/users/alice/files" in scope_of(
        site, file.read_text()
    )
    assert file.stat().st_mode & 0o777 == 0o600 and not decoy.exists()
    laptop.env["BEARER_TOKEN_FILE"] = tmp_path / "mine"
    laptop.login("token", STORAGE + "/", "--scope", "storage.read:/public/a")
    assert scope_of(site, (tmp_path / "mine").read_text()) == "storage.read:/public/a"
    assert "It has: data, jobs" in laptop.fails("token", "api")
    assert "the grant has only" in laptop.fails("token", "data", "--scope", "storage.read:/")

    laptop.sign_in("--cluster", "default", user=ALICE)
    assert "--resource data" in laptop.fails("token", "data")


def test_a_renewal_is_one_exchange_and_keeps_its_token(laptop):
    laptop.sign_in(user=ALICE)
    [state] = laptop.dir.glob("*.json")
    before, certificate = json.loads(state.read_text()), laptop.certificate("default").read_text()
    assert laptop.login("renew", "--force").stderr == ""
    assert laptop.certificate("default").read_text() != certificate
    assert json.loads(state.read_text())["refresh_token"] == before["refresh_token"]


@pytest.mark.parametrize("kind", ["rsa", "ecdsa"])
def test_ssh_keygen_proves_a_key_of_the_users_own(site, laptop, tmp_path, kind):
    laptop.sign_in("--key", Key(tmp_path, f"-t {kind}").path, user=ALICE)
    assert scope_of(site, laptop.login("token", "data", "--print").stdout)


@pytest.mark.parametrize("kind", ["ed25519", "ecdsa"])
def test_a_fido_key_proves_itself(site, laptop, kind):
    with SecurityKey(kind) as key:
        laptop.env["SSH_AUTH_SOCK"] = f"{key.path}.socket"
        laptop.sign_in("--key", key.path, user=ALICE)
        assert scope_of(site, laptop.login("token", "data", "--print").stdout)


def test_a_copied_refresh_token_gets_no_token_without_the_key_or_from_elsewhere(site, tmp_path):
    key = Key(tmp_path)
    tokens = grant(site, key, ALICE, resource="data", source_network="192.0.2.0/24")
    secret = tokens["refresh_token"].removeprefix("gp_rt_").split("-")[0]

    def ask(signer, age=0, address="192.0.2.9", resource="data", **unsigned):
        now = int(time.time()) - age
        message = f"{site.oauth2_url}/resources/{resource}\n{secret}\n{now}\n\n0\n"
        flags = ["-Y", "sign", "-n", "gatepass-token", "-f", signer.path]
        proof = {
            "key_proof": run("ssh-keygen", *flags, input=message).stdout,
            "key_proof_time": now,
        }
        return post(site, "/token", address, resource="data", **subject(tokens), **proof | unsigned)

    assert ask(key).ok
    bare = post(site, "/token", "192.0.2.9", resource="data", **subject(tokens))
    changed = [ask(key, resource="jobs"), ask(key, scope="storage.read"), ask(key, lifetime=3600)]
    for refused in bare, ask(Key(tmp_path)), ask(key, age=300), *changed:
        assert error(refused) == (400, "invalid_request")
    assert error(ask(key, address="198.51.100.1")) == (403, "access_denied")


def test_under_a_forced_command_a_sign_in_leaves_out_a_service_that_logs_in(site, laptop):
    site.env["GATEPASS_PERSONAL__FORCE_COMMAND"] = "/usr/bin/id"
    try:
        site.restart()
        laptop.sign_in(user=ALICE)
        assert scope_of(site, laptop.login("token", "data", "--print").stdout)
        assert "no resource jobs" in laptop.fails("token", "jobs")
    finally:
        del site.env["GATEPASS_PERSONAL__FORCE_COMMAND"]
        site.restart()
