"""The databases and configs of earlier releases."""

import json
import time

import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_public_identity
from harness.gateways.balancer import BalancedGateway
from harness.gateways.oauth1 import public_pem, rsa_key
from harness.gateways.oauth2 import error, leaf
from harness.process import BINARY, ROOT, run
from harness.servers.myproxy import ALICE, BOB
from harness.sites import records
from harness.sites.cluster import Cluster
from harness.sites.first_release import held_grant
from harness.sites.records import KINDS, kinds, sql
from harness.upgrades.checks import cut_to
from harness.users.forms import sign_in

SCHEMAS = sorted((ROOT / "tests/fixtures").glob("schema-*"))
# What the first release did not print. A gateway from then has these defaults.
NEW_SETTINGS = {"pkce": "required", "token_by_get": False, "clusters": [], "slurm": False}
NEW_FIELDS = ("grant_id", "ca", "method")


@pytest.fixture(params=["sqlite", "postgres"])
def engine(request):
    return request.param


@pytest.fixture
def cluster(tmp_path, postgres, myproxy, engine):
    """One of each component, not yet started."""
    with Cluster(tmp_path, postgres if engine == "postgres" else None, [myproxy], 1) as cluster:
        yield cluster


def assert_prints(cluster, expected):
    """Each command still prints every field that it did, with the same value."""
    printed = {command: cluster.json(*command.split()) for command in expected}
    assert cut_to(printed, expected) == expected
    return printed


def test_there_is_a_database_of_the_first_schema():
    assert SCHEMAS[0].name == "schema-1"


@pytest.mark.parametrize("schema", SCHEMAS, ids=lambda folder: folder.name)
def test_the_database_of_an_earlier_release_opens_whole(cluster, engine, schema):
    records.load(cluster, schema)
    cluster.start()

    expected = json.loads((schema / f"{engine}.json").read_text())
    assert all(expected.values())
    assert kinds(expected["ledger"]) == KINDS
    printed = assert_prints(cluster, expected)
    for each in printed["gateway list"]:
        assert cut_to(each, NEW_SETTINGS) == NEW_SETTINGS
    # Its two grants were made by password, and its one MyProxy server signed everything.
    grants = {each["username"]: each for each in printed["ledger"] if each["kind"] == "granted"}
    assert grants["alice"]["grant_id"] == expected["grant list"][0]["id"]
    issued = [each for each in printed["ledger"] if each["kind"] == "issued"]
    assert [each["grant_id"] for each in issued] == [
        *(grants[name]["grant_id"] for name in ("bob", "alice")),
        *("", ""),
    ]
    for entry in issued:
        assert entry["detail"].startswith(f"Signed by {entry['ca']}. ")
        assert entry["method"] == "password"

    cluster.staff_browser(*records.STAFF)
    # The fixture holds no private key, so the gateway gets a new one.
    key = cluster.json("gateway", "list", "--search", records.PORTAL)[0]["consumer_key"]
    gateway = BalancedGateway(cluster, key, rsa_key("gateway"))
    cluster.cli("gateway", "rotate-key", key, "--public-key", "-", input=public_pem(gateway.key))
    serial = gateway.flow(ALICE)[1][0].serial_number
    newest = cluster.json("ledger", "--kind", "issued")[0]
    assert int(newest["serial"], 16) == serial
    assert newest["id"] > expected["ledger"][0]["id"]
    assert "suspended" in sign_in(cluster, gateway.begin(), BOB).text


def test_every_config_of_the_first_release_still_loads(upgraded):
    configs = list(upgraded.setup.rglob("gatepass.toml"))
    assert len(configs) == 7
    for config in configs:
        checked = run(BINARY, "--config", config, "config", "check", check=False)
        assert checked.returncode == 0, checked.stderr


def test_an_upgrade_keeps_every_field_that_the_commands_printed(upgraded):
    expected = upgraded.kept["printed"]
    assert all(expected.values())
    assert kinds(expected["ledger"]) == KINDS
    assert cut_to(upgraded.printed, expected) == expected


def test_an_upgrade_keeps_every_setting_of_a_gateway(upgraded):
    [gateway] = [each for each in upgraded.printed["gateway list"] if "Every" in each["name"]]
    settings = NEW_SETTINGS | {
        "max_lifetime_seconds": 5400,
        "callback_origins": ["https://a.example", "https://b.example:8443"],
        "refuse_sha1": True,
        "proxy_limited": True,
        "redirect_uris": [
            "https://gateway.example/back",
            r"https://a.example/back?dir=c:\new\\u005c",
            'https://b.example/back?say="it\'s"&end=\\',
        ],
        "renewal_days": 366,
        "ssh": True,
        "ssh_source_address": "192.0.2.0/24,192.0.2.9/32",
        "ssh_force_command": 'printf "it\'s\\n" \\\\ é',
        "ssh_permit_pty": True,
        "ssh_permit_forwarding": True,
    }
    assert cut_to(gateway, settings) == settings


def test_an_upgrade_gives_old_entries_their_grant_ca_and_method(upgraded):
    """The fixture noted these as things happened. Its reasons and forced commands imitate them."""
    entries, expected = upgraded.printed["ledger"], upgraded.kept["ledger_fields"]
    fields = {str(entry["id"]): [entry[name] for name in NEW_FIELDS] for entry in entries}
    assert cut_to(fields, expected) == expected
    imitations = [entry for entry in entries if "decoy.example" in entry["detail"]]
    assert kinds(imitations) == {"staff_action", "grant_ended", "ssh_issued"}
    for entry in entries:
        if entry["kind"] == "staff_action":
            assert fields[str(entry["id"])] == ["", "", ""], entry


def test_an_upgrade_gives_old_ssh_certificates_and_grants_the_cluster_default(upgraded):
    entries = upgraded.printed["ledger"]
    named = {(each["kind"], each["cluster"]) for each in entries}
    assert named == {(kind, "default" if kind == "ssh_issued" else "") for kind in KINDS}
    with_ssh = [each for each in upgraded.json("grant", "list") if "ssh" in each["scope"]]
    assert with_ssh and upgraded.json("grant", "list", "--cluster", "default") == with_ssh


def test_the_ledger_is_append_only_after_an_upgrade(upgraded):
    with pytest.raises(AssertionError, match="the ledger is append-only"):
        sql(upgraded, "transactions", "UPDATE ledger SET method = NULL")


@pytest.mark.parametrize("which", [0, 1], ids=["password", "provider"])
def test_a_grant_of_the_first_release_renews(upgraded, which):
    held = upgraded.kept["held"]["grants"][which]
    spent = held_grant(upgraded, held["latest"])
    for reply in spent.sshcert(), spent.getcert():
        assert error(reply) == (401, "invalid_token")
        assert "has had its one credential" in reply.text
    assert held_grant(upgraded, held["earlier"]).sshcert().status_code == 200

    grant = held_grant(upgraded, held["latest"])
    for _ in range(2):
        before = grant.tokens
        grant.renew()
        assert all(grant.tokens[name] != before[name] for name in held["latest"])
    certificate = load_ssh_public_identity(grant.sshcert().content.strip())
    assert certificate.valid_principals == [b"alice"]
    assert certificate.valid_after <= time.time() < certificate.valid_before
    serial = leaf(grant.getcert()).serial_number

    entries = upgraded.json("ledger", "--grant", held["id"])
    assert [int(each["serial"], 16) for each in entries[:2]] == [serial, certificate.serial]
    assert [each["cluster"] for each in entries[:2]] == ["", "default"]
    assert entries[-1]["kind"] == "granted"
    assert {each["method"] for each in entries} == {held["method"]}

    # The token that was used before the upgrade is still taken for theft.
    old = held["earlier"]["refresh_token"]
    reply = grant.send("token", grant_type="refresh_token", refresh_token=old)
    assert error(reply) == (400, "invalid_grant")
    assert upgraded.json("ledger", "--grant", held["id"])[0]["kind"] == "grant_ended"


def test_a_code_of_the_first_release_can_be_redeemed(upgraded):
    grant = held_grant(upgraded)
    grant.redeem(upgraded.kept["held"]["code"])
    assert grant.sshcert().status_code == 200
