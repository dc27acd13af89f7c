"""SSH certificates, against Debian's sshd."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import GETCERT, Client, account, error, get
from harness.servers.myproxy import ALICE, BOB
from harness.servers.sshd import Key, Sshd
from harness.sites.dev import DevSite
from harness.users.pages import inspect

HOUR = 3600


@pytest.fixture(scope="module")
def site(tmp_path_factory, myproxy):
    """Without the retriever's credential, which SSH does not need."""
    with DevSite(tmp_path_factory.mktemp("ssh") / "dev", *myproxy.flags()) as dev:
        yield dev


@pytest.fixture(scope="module")
def strict_site(tmp_path_factory):
    env = {"GATEPASS_SSH__REFUSE": '["backup"]', "GATEPASS_SSH__MAX_HOURS": 72}
    with DevSite(tmp_path_factory.mktemp("ssh-strict") / "dev", env=env) as dev:
        yield dev


@pytest.fixture(scope="module")
def sshd(site):
    with Sshd(site) as server:
        yield server


@pytest.fixture(scope="module")
def client(site):
    return new_client(site)


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


def new_client(site, *settings):
    return Client(site, "--ssh", "true", "--renewal-days", "1", *settings)


def certify(key, client, user=ALICE, scope="ssh", **fields):
    return key.certify(client, client.grant(user, scope), **fields)


def test_a_certificate_logs_in_as_its_user_and_as_no_other(sshd, client, key):
    assert not sshd.admits(key, "alice")
    certify(key, client, principal="bob", principals="bob", username="bob")
    assert key.certificate.valid_principals == [b"alice"]
    assert (sshd.admits(key, "alice"), sshd.admits(key, "bob")) == (True, False)
    certify(key, client, BOB)
    assert (sshd.admits(key, "alice"), sshd.admits(key, "bob")) == (False, True)


@pytest.mark.parametrize("kind", ["ecdsa -b 256", "ecdsa -b 384", "ecdsa -b 521", "rsa -b 2048"])
def test_every_kind_of_key_logs_in(sshd, client, tmp_path, kind):
    assert sshd.admits(certify(Key(tmp_path, f"-t {kind}"), client), "alice")


def test_a_bad_key_is_refused_and_leaves_the_token_unspent(client, key, tmp_path):
    tokens = client.grant(ALICE, "ssh")
    certified = certify(Key(tmp_path), client).certificate
    for text, advice in [
        ("", "missing"),
        ("ssh-ed25519", "one OpenSSH public key line"),
        (key.public[:60], "one OpenSSH public key line"),
        (key.path.read_text(), "private key"),
        (key.public + Key(tmp_path).public, "several keys"),
        (certified.public_bytes(), "not a certificate"),
        (Key(tmp_path, "-t rsa -b 2047").public, "2047 bits"),
    ]:
        reply = client.sshcert(tokens, text)
        assert error(reply) == (400, "invalid_request")
        assert advice in reply.text
        assert "AAAA" not in reply.text.replace("ssh-ed25519 AAAA", "")
    assert error(client.sshcert(tokens, key.public, lifetime="long")) == (400, "invalid_request")
    key.certify(client, tokens)


def test_the_log_of_sshd_leads_to_the_ledger_entry(site, sshd, client, key):
    assert sshd.admits(certify(key, client), "alice")
    accepted = r"Accepted .* (\S+) ID user=(\S+) gateway=(\S+) ledger=(\d+) \(serial (\d+)\)"
    fingerprint, user, gateway, entry, serial = re.findall(accepted, sshd.log)[-1]
    [entry] = site.json("ledger", "--entry", entry)
    assert (entry["username"], entry["consumer_key"]) == (user, gateway) == ("alice", client.id)
    assert (entry["subject"], int(entry["serial"], 16)) == (fingerprint, int(serial))
    assert any(grant["id"] in entry["detail"] for grant in client.grants())


@pytest.mark.parametrize("permitted", [None, "pty", "forwarding"])
def test_a_terminal_and_forwarding_need_the_word_of_staff(site, sshd, key, permitted):
    certify(key, new_client(site, *([f"--ssh-permit-{permitted}", "true"] if permitted else [])))
    terminal = sshd.ssh(key, "alice", "-tt", command="tty")
    forwarding = sshd.ssh(key, "alice", "-R", f"127.0.0.1:0:127.0.0.1:{sshd.port}")
    assert ("/dev/pts/" in terminal.stdout) == (permitted == "pty")
    assert ("Allocated port" in forwarding.stderr) == (permitted == "forwarding")
    assert sshd.admits(key, "alice")


def test_the_forced_command_and_source_address_are_shown_and_hold(page, site, sshd, key):
    command = 'echo "asked for $SSH_ORIGINAL_COMMAND"'
    client = new_client(site, "--ssh-force-command", command, "--ssh-source-address", "127.0.0.2")
    page.goto(client.begin("ssh"))
    terms = page.inner_text("#terms")
    assert f"only from 127.0.0.2/32, only to run {command}, with no terminal" in terms
    inspect(page, "sign-in-ssh")

    certify(key, client)
    assert sshd.ssh(key, "alice", "-b", "127.0.0.2", command="id").stdout == "asked for id\n"
    assert not sshd.admits(key, "alice", "-b", "127.0.0.3")


def test_ssh_needs_the_scope_the_gateway_and_the_word_of_staff(site, client, key):
    own = new_client(site)
    assert error(own.sshcert(own.grant(ALICE, "openid"), key.public)) == (403, "insufficient_scope")
    tokens = own.grant(ALICE, "ssh")
    assert error(client.sshcert(tokens, key.public)) == (401, "invalid_token")
    site.cli("gateway", "set", own.id, "--ssh", "false")
    assert error(own.sshcert(tokens, key.public)) == (403, "insufficient_scope")


def test_without_the_retriever_credential_getcert_is_not_offered(site, client):
    assert GETCERT not in client.metadata["scopes_supported"]
    reply = get(site, "/authorize", params=query(client.begin(f"ssh {GETCERT}")))
    assert query(reply.headers["Location"])["error"] == "invalid_scope"


def test_an_access_token_buys_one_credential_of_each_kind(strict_site, key):
    client = new_client(strict_site)
    tokens = client.grant(strict_site.user, f"ssh {GETCERT} offline_access")
    with ThreadPoolExecutor(4) as pool:
        replies = pool.map(lambda _: client.sshcert(tokens, key.public), range(4))
    assert sorted(reply.status_code for reply in replies) == [200, 401, 401, 401]
    assert [client.getcert(tokens).status_code for _ in range(2)] == [200, 401]
    key.certify(client, client.renew(tokens))
    assert len(client.ledger("ssh-issued")) == 2


def test_root_and_the_listed_accounts_get_no_certificate(strict_site, key):
    users = [(name, "a long password") for name in ("root", "Root", "backup")]
    for name, password in users:
        strict_site.cli("account", "add", name, input=password)
    strict_site.restart()
    client = new_client(strict_site)
    for user in users:
        assert error(client.sshcert(client.grant(user, "ssh"), key.public)) == (
            403,
            "access_denied",
        )
    assert client.ledger("ssh-issued") == []


@pytest.mark.parametrize(("asked", "hours"), [(None, 12), (0, 12), (HOUR, 1), (2**32 + 5, 24)])
def test_the_lifetime_has_a_default_and_a_limit(client, key, asked, hours):
    certificate = certify(key, client, lifetime=asked).certificate
    assert certificate.valid_before - time.time() == pytest.approx(hours * HOUR, abs=120)
    assert time.time() - 600 < certificate.valid_after < time.time()


def test_no_certificate_outlives_a_renewable_grant_or_the_limit_of_its_gateway(strict_site, key):
    def hours(scope):
        certify(key, client, strict_site.user, scope, lifetime=100 * HOUR)
        return round((key.certificate.valid_before - time.time()) / HOUR)

    client = new_client(strict_site)
    assert hours("ssh offline_access") == 24
    end = datetime.fromisoformat(client.grants()[0]["expires_at"])
    assert key.certificate.valid_before == end.timestamp()
    assert hours("ssh") == 72
    strict_site.cli("gateway", "set", client.id, "--max-lifetime", "2h")
    assert hours("ssh") == 2


@pytest.mark.parametrize("who", ["user", "gateway", "staff", "suspension", "revocation"])
def test_sshd_refuses_the_certificates_of_an_ended_grant(site, sshd, client, tmp_path, who):
    own = new_client(site)
    tokens = own.grant(BOB, "ssh offline_access")
    first = Key(tmp_path).certify(own, tokens)
    renewed = Key(tmp_path).certify(own, own.renew(tokens))
    bystander = certify(Key(tmp_path), client)
    sshd.refresh()
    assert sshd.admits(renewed, "bob")

    [grant] = own.grants()
    match who:
        case "user":
            account(site, BOB).submit(end=grant["id"])
        case "gateway":
            own.revoke(tokens["access_token"])
        case "staff":
            site.cli("grant", "end", grant["id"])
        case "suspension":
            site.cli("user", "suspend", "bob")
            site.cli("user", "resume", "bob")
        case "revocation":
            site.cli("gateway", "revoke", own.id)
    sshd.refresh()
    assert not sshd.admits(first, "bob")
    assert not sshd.admits(renewed, "bob")
    assert sshd.admits(bystander, "alice")
