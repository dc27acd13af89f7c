"""`gatepass dev` with its built-in CA, and that CA's accounts."""

import re
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from cryptography import x509
from harness.gateways.by_hand import alert, ledger, pem, seconds_left, stored
from harness.gateways.oauth1 import problem, rsa_key
from harness.process import BINARY, run
from harness.sites.dev import DevSite
from harness.users.forms import Form, sign_in

PASSWORD = "p&ss wörd, long enough "


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    env = {
        "GATEPASS_ISSUER__BUILTIN__SUBJECT": "/DC=org/DC=example/OU=People/CN=User {username}",
        "GATEPASS_LIFETIME__DEFAULT_HOURS": 2,
        "GATEPASS_LIFETIME__MAX_HOURS": 48,
        "GATEPASS_LOG__LEVEL": "debug",
    }
    with DevSite(tmp_path_factory.mktemp("builtin") / "dev", env=env) as dev:
        yield dev


@pytest.fixture(scope="module")
def gateway(site):
    return site.add_gateway()


def add(site, name, password=PASSWORD, **options):
    return site.cli("account", "add", name, input=f"{password}\n", **options)


def status(gateway, *user):
    return sign_in(gateway.site, gateway.begin(), user).status_code


def test_dev_once_prints_a_certificate_from_the_real_flow_and_exits(tmp_path):
    printed = run(BINARY, "dev", "--once", "--port", "0", cwd=tmp_path).stdout
    assert printed.splitlines()[-1].startswith("ready")
    ca = tmp_path / "gatepass-dev/issuer/user-ca.pem"
    run("openssl", "verify", "-CAfile", ca, input=printed)
    assert seconds_left(x509.load_pem_x509_certificate(printed.encode())) > 11 * 3600
    keys = list(tmp_path.rglob("*.key"))
    assert keys and {key.stat().st_mode & 0o077 for key in keys} == {0}


def test_dev_once_saves_an_ssh_certificate_that_openssh_reads_as_it_was_described(tmp_path):
    printed = run(BINARY, "dev", "--once", "--port", "0", cwd=tmp_path).stdout
    shown = dict(re.findall(r"^  (\w[\w ]*?)  +(.*)$", printed.split("An SSH")[1], re.MULTILINE))
    listed = run("ssh-keygen", "-L", "-f", shown["saved in"], cwd=tmp_path).stdout
    assert shown["logs in as"] == "demo" and re.search(r"Principals: \n\s+demo\n", listed)
    assert f'Key ID: "{shown["key id"]}"' in listed and f"Serial: {shown['serial']}\n" in listed


def test_dev_listens_on_loopback_only(site):
    announced = re.findall(r"listening .*address=.*:(\d+)", site.log)
    ports = {int(port) for port in [*announced, urlsplit(site.demo_url).port]}
    lines = "".join(table.read_text() for table in Path("/proc/net").glob("tcp*")).splitlines()
    listening = [row[1].split(":") for row in map(str.split, lines) if row[3] == "0A"]
    hosts = [host for host, port in listening if int(port, 16) in ports]
    assert hosts == ["0100007F"] * 6, "five components and the demo gateway, on 127.0.0.1"


def test_a_second_dev_on_the_same_folder_is_refused(site):
    done = run(BINARY, "dev", "--dir", site.folder, "--port", "0", check=False)
    assert done.returncode == 1 and "another `gatepass dev`" in done.stderr


def test_a_certificate_follows_the_template_and_is_good_for_a_client(site, gateway):
    add(site, "zoë+lab@example.org")
    name, [leaf] = gateway.flow(("zoë+lab@example.org", PASSWORD))
    assert [each.value for each in leaf.subject] == ["org", "example", "People", f"User {name}"]
    assert leaf.public_key() == rsa_key("user").public_key()
    assert not leaf.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    strictly = [
        "-x509_strict",
        "-purpose",
        "sslclient",
        "-CAfile",
        site.folder / "issuer/user-ca.pem",
    ]
    run("openssl", "verify", *strictly, input=pem(leaf))


def test_serials_are_random(site, gateway):
    one, other = (gateway.flow(site.user)[1][0].serial_number for _ in range(2))
    assert min(one, other) > 0 and abs(one - other) > 2**64


@pytest.mark.parametrize(("asked", "hours"), [(0, 2), (3600, 1), (2**32 + 5, 48)])
def test_the_default_lifetime_and_the_limit_are_settings(site, gateway, asked, hours):
    leaf = gateway.flow(site.user, {"certlifetime": asked})[1][0]
    assert seconds_left(leaf) == pytest.approx(hours * 3600, abs=60)


def test_a_limited_gateway_gets_a_proxy_from_this_ca_too(site, tmp_path):
    proxy, user = site.add_gateway("--proxy-limited", "true").flow(site.user)[1]
    (tmp_path / "user.pem").write_text(pem(user))
    trust = ["-CAfile", site.folder / "issuer/user-ca.pem", "-untrusted", tmp_path / "user.pem"]
    run("openssl", "verify", "-allow_proxy_certs", *trust, input=pem(proxy))


def test_a_change_to_an_account_holds_at_once(site, gateway, tmp_path):
    add(site, "alice")
    assert {"name": "alice", "has_password": True} in site.json("account", "list")
    assert [status(gateway, "alice", each) for each in [PASSWORD, PASSWORD.strip()]] == [303, 403]

    (tmp_path / "new").write_text("another long password\n")
    site.cli("account", "password", "alice", "--password-file", tmp_path / "new")
    assert status(gateway, "alice", PASSWORD) == 403
    assert status(gateway, "alice", "another long password") == 303

    site.cli("account", "remove", "alice")
    assert status(gateway, "alice", "another long password") == 403


def test_a_password_is_kept_only_as_a_private_argon2id_hash(site, gateway):
    add(site, "bob")
    assert status(gateway, "bob", PASSWORD) == 303
    accounts = site.folder / "issuer/accounts"
    assert "bob:$argon2id$" in accounts.read_text() and accounts.stat().st_mode & 0o077 == 0
    assert PASSWORD.encode() not in accounts.read_bytes() + stored(site)


def test_an_unknown_name_and_an_account_with_no_password_look_like_a_wrong_password(site, gateway):
    site.cli("account", "add", "federated", "--no-password")
    users = [(site.user[0], "not it"), ("zelda", "not it"), ("federated", "!")]
    answers = [sign_in(site, gateway.begin(), user) for user in users]
    assert len({(each.status_code, alert(each)) for each in answers}) == 1
    assert answers[0].status_code == 403


@pytest.mark.parametrize(
    ("name", "password", "cause"),
    [
        ("demo", PASSWORD, "already"),
        ("x/CN=demo", PASSWORD, "letters, digits"),
        ("x:y", PASSWORD, "letters, digits"),
        ("carol", "", "password"),
    ],
)
def test_a_bad_account_is_refused_and_changes_nothing(site, name, password, cause):
    before = (site.folder / "issuer/accounts").read_text()
    done = add(site, name, password, check=False)
    assert done.returncode == 1 and cause in done.stderr
    assert (site.folder / "issuer/accounts").read_text() == before


def test_a_restart_keeps_keys_accounts_gateways_transactions_and_nonces(site):
    add(site, "dana")
    gateway, dana = site.add_gateway(), ("dana", PASSWORD)
    approval, waiting = gateway.approve(dana, nonce="once"), Form(site, gateway.begin())
    before = site.url, site.user, Path(site.ca).read_text()
    site.restart()
    assert (site.url, site.user, Path(site.ca).read_text()) == before
    assert problem(gateway.initiate(nonce="once")) == (401, "nonce_used")
    leaf = gateway.collect(*approval)[1][0]
    run("openssl", "verify", "-CAfile", site.folder / "issuer/user-ca.pem", input=pem(leaf))
    assert waiting.submit(username="dana", password=PASSWORD).status_code == 303
    assert len(ledger(gateway, "issued")) == 2
