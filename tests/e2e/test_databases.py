"""Roles, migrations, backups, and the databases and configs of earlier releases."""

import datetime
import json
import string
import time

import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_public_identity
from harness import records
from harness.balancer import BalancedGateway
from harness.cluster import OWNER, SQL, STORES, Cluster
from harness.gateway import Gateway, problem, public_pem, rsa_key
from harness.myproxy import ALICE, BOB, MyProxy
from harness.oauth2 import error, leaf
from harness.postgres import tool
from harness.process import BINARY, ROOT, run, wait_until
from harness.records import sql
from harness.user import sign_in

KINDS = {"issued", "ssh_issued", "denied", "failed_sign_in", "unfinished"}
KINDS |= {"granted", "grant_ended", "staff_action"}
SCHEMAS = sorted((ROOT / "tests/fixtures").glob("schema-*"))
RELEASE = ROOT / "tests/fixtures/release-17aa103"
# What the first release did not print. A gateway from then has these defaults.
NEW_SETTINGS = {"pkce": "required", "token_by_get": False, "clusters": [], "slurm": False}
NEW_FIELDS = ("grant_id", "ca", "method")


@pytest.fixture(scope="module")
def filled(tmp_path_factory, postgres):
    """Runs under the shipped roles, and has been through every kind of write."""
    folder = tmp_path_factory.mktemp("filled")
    with (
        MyProxy(folder / "ca") as myproxy,
        Cluster(folder, postgres, [myproxy]) as cluster,
    ):
        for registry in cluster["registry"]:
            registry.env |= records.MAIL
        cluster.start()
        records.fill(cluster)
        yield cluster


@pytest.fixture(params=["sqlite", "postgres"])
def engine(request):
    return request.param


@pytest.fixture
def cluster(tmp_path, postgres, myproxy, engine):
    """One of each component, not yet started."""
    with Cluster(tmp_path, postgres if engine == "postgres" else None, [myproxy], 1) as cluster:
        yield cluster


def kinds(ledger):
    return {entry["kind"] for entry in ledger}


def test_the_shipped_grants_are_enough_for_everything(filled):
    assert kinds(filled.json("ledger")) == KINDS
    wait_until(lambda: filled.sql("SELECT count(*) FROM outbox") == "0", "the mail to go")
    connected = "SELECT DISTINCT usename FROM pg_stat_activity WHERE datname = current_database()"
    assert set(filled.sql(connected).split()) == {OWNER, *(f"gatepass_{s}" for s in STORES)}
    assert not [replica.log for replica in filled.replicas if "permission denied" in replica.log]


def test_each_table_is_open_to_exactly_one_service(filled):
    services = filled.sql("""
        SELECT count(DISTINCT grantee), tablename FROM pg_tables
        LEFT JOIN information_schema.table_privileges
            ON table_name = tablename AND grantee <> tableowner
        WHERE schemaname = 'public' GROUP BY tablename
    """)
    assert {line.split("|")[0] for line in services.splitlines()} == {"1"}, services


@pytest.mark.parametrize(
    ("role", "statement"),
    [
        ("transactions", "UPDATE ledger SET username = 'bob'"),
        ("transactions", "DELETE FROM ledger"),
        ("transactions", "TRUNCATE ledger"),
        ("transactions", "UPDATE approvals SET status = 'approved'"),
        ("transactions", "SELECT * FROM staff"),
        ("transactions", "CREATE TABLE mine ()"),
        ("registry", "SELECT * FROM transactions"),
        ("registry", "INSERT INTO ledger DEFAULT VALUES"),
        ("registry", "UPDATE staff_actions SET actor = 'bob'"),
        ("registry", "DELETE FROM clients"),
        ("registry", "DELETE FROM registry_migrations"),
    ],
)
def test_a_service_can_do_no_more_than_it_needs(filled, role, statement):
    done = filled.postgres.sql(statement, filled.database, f"gatepass_{role}", check=False)
    assert "permission denied" in done.stderr


def test_not_even_the_owner_can_update_the_ledger(filled):
    done = filled.postgres.sql("UPDATE ledger SET actor = ''", filled.database, OWNER, check=False)
    assert "append-only" in done.stderr


def test_replicas_raise_each_alert_and_send_each_message_once(filled):
    wait_until(lambda: filled.sql("SELECT count(*) FROM outbox") == "0", "the mail to go")
    assert filled.sql("SELECT rule FROM alerts ORDER BY 1").split() == ["bad_signatures", "replays"]
    sent = [path for each in filled["registry"] for path in each.folder.glob("mail/*")]
    assert len(sent) == int(filled.sql("SELECT max(last_value) FROM outbox_id_seq")) > 0


def test_old_entries_go_only_with_the_grant_for_retention(tmp_path, postgres):
    with Cluster(tmp_path, postgres) as cluster:
        cluster.migrate()
        cluster.sql("""
            INSERT INTO ledger (at, kind, username, consumer_key, gateway_name, serial, subject,
                not_before, not_after, user_address, gateway_address, actor, detail)
            SELECT extract(epoch FROM now()) - days * 86400, 'issued', days, '', '', '', '',
                0, 0, '', '', '', '' FROM unnest(ARRAY[29, 31]) AS days
        """)
        for replica in cluster["transactions"]:
            replica.env["GATEPASS_TRANSACTIONS__LIMITS__LEDGER_DAYS"] = 30
            replica.start()
        wait_until(lambda: "permission denied for table ledger" in replica.log, "the warning")
        cluster.sql((SQL / "retention.sql").read_text())
        wait_until(lambda: cluster.sql("SELECT username FROM ledger") == "29", "the sweep")


def test_a_service_that_may_not_migrate_says_who_can(tmp_path, postgres):
    registry = Cluster(tmp_path, postgres, replicas=1)["registry"][0]
    assert "run `gatepass migrate` as" in registry.cli("serve", "registry", check=False).stderr


def test_a_refused_login_is_told_at_once_in_the_server_s_words(filled, postgres):
    env, started = {"GATEPASS_REGISTRY__DATABASE": postgres.url("nowhere")}, time.monotonic()
    said = filled["registry"][0].cli("migrate", env=env, check=False).stderr
    assert said.endswith('database "nowhere" does not exist\n')
    assert time.monotonic() - started < 4


def test_connections_that_died_while_idle_cost_no_request(filled):
    gateway = filled.add_gateway()
    others = "pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
    kill = f"SELECT pg_terminate_backend(pid) FROM {others} AND state = 'idle'"
    assert "t" in filled.sql(kill, "postgres")
    # A plain gateway, which does not try again.
    plain = Gateway(filled, gateway.consumer_key, gateway.key)
    assert [plain.initiate().status_code for _ in range(4)] == [200] * 4


def test_replicas_that_start_together_migrate_once(tmp_path, postgres):
    with Cluster(tmp_path, postgres, replicas=4) as cluster:
        replicas = cluster["registry"] + cluster["transactions"]
        for replica in replicas:
            (replica.folder / "database.url").write_text(postgres.url(cluster.database, OWNER))
            replica.start()
        for replica in replicas:
            replica.wait_ready()
        assert cluster.json("migrate") == {"migrated": list(STORES)}
        for store in STORES:
            versions = cluster.sql(f"SELECT version FROM {store}_migrations").split()
            assert len(versions) == len(list(ROOT.glob(f"services/{store}/src/migrations/m0*")))


def test_a_newer_schema_is_refused(cluster):
    if cluster.postgres:
        cluster.migrate()
    for store in STORES:
        replica = cluster[store][0]
        replica.cli("migrate")
        sql(cluster, store, f"INSERT INTO {store}_migrations VALUES ('m9999_later', 0)")
        for command in (["serve", store], ["migrate"]):
            done = replica.cli(*command, check=False)
            assert done.returncode == 1
            assert "schema is newer than this release" in done.stderr


def back_up(cluster, folder):
    """As docs/operators/backup.md says, with the services running."""
    if cluster.postgres:
        url = cluster.postgres.url(cluster.database, OWNER)
        run(tool("pg_dump"), "--format=custom", f"--file={folder}/gatepass.dump", url)
    else:
        for store in STORES:
            run("sqlite3", records.sqlite_file(cluster, store), f"VACUUM INTO '{folder}/{store}'")


def lose_and_restore(cluster, folder):
    if cluster.postgres:
        name, url = cluster.database, cluster.postgres.url(cluster.database, OWNER)
        cluster.postgres.sql(f"DROP DATABASE {name} (FORCE); CREATE DATABASE {name} OWNER {OWNER}")
        run(tool("pg_restore"), "--single-transaction", "-d", url, folder / "gatepass.dump")
    else:
        for store in STORES:
            database = records.sqlite_file(cluster, store)
            for path in database.parent.glob(f"{database.name}*"):
                path.unlink()
            run("install", "-m", "600", folder / store, database)


def test_a_backup_taken_while_serving_restores_whole(cluster, tmp_path):
    cluster.start()
    gateway = cluster.add_gateway()
    cluster.cli("user", "suspend", "bob")
    spent = gateway.approve(ALICE)
    gateway.collect(*spent)
    under_way = gateway.approve(ALICE)
    wait_until(lambda: len(cluster.json("ledger", "--kind", "staff-action")) >= 2, "the relay")
    before = records.read(cluster)
    back_up(cluster, tmp_path)
    cluster.add_gateway(name="After the backup")

    cluster.stop()
    lose_and_restore(cluster, tmp_path)
    cluster.start()
    assert records.read(cluster) == before
    assert problem(gateway.token(*spent)) == (401, "token_used")
    assert gateway.collect(*under_way)[0] == gateway.flow(ALICE)[0] == "alice"


def cut_to(new, old):
    """`new`, without the fields that `old` does not have."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {name: cut_to(value, old[name]) for name, value in new.items() if name in old}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(cut_to, new, old))
    return new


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


def make_young(cluster, kept):
    """Moves the times of grants and tokens, as if the fixture had been made just now."""
    age = int(time.time()) - kept["made_at"]
    for table, columns in {
        "grants": ["created_at", "expires_at", "matters_until"],
        "access_tokens": ["expires_at"],
        "ssh_certificates": ["expires_at"],
    }.items():
        moved = ", ".join(f"{column} = {column} + {age}" for column in columns)
        sql(cluster, "transactions", f"UPDATE {table} SET {moved}")
    for grant in kept["printed"]["grant list"]:
        for name in ("created_at", "expires_at"):
            then = datetime.datetime.fromisoformat(grant[name]) + datetime.timedelta(seconds=age)
            grant[name] = f"{then:%Y-%m-%dT%H:%M:%SZ}"


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def upgraded(request, tmp_path_factory, postgres, myproxy):
    """Today's binary, with new keys, on the first release's configs and databases.

    The SQLite site has the built-in CA, and the PostgreSQL site has MyProxy. `kept` is the
    fixture's JSON, and `printed` is what the commands printed before any test changed the site.
    """
    engine, folder = request.param, tmp_path_factory.mktemp("upgraded")
    servers = (postgres, [myproxy]) if engine == "postgres" else ()
    with Cluster(folder, *servers, replicas=1) as cluster:
        configs = [each.relative_to(cluster.setup) for each in cluster.setup.rglob("gatepass.toml")]
        for path in configs:
            template = string.Template((RELEASE / f"config-{engine}" / path).read_text())
            (cluster.setup / path).write_text(template.substitute(records.placeholders(cluster)))
        for replica in cluster.replicas:
            replica.config.write_text((cluster.setup / replica.name / "gatepass.toml").read_text())
        if not cluster.myproxy:
            cluster["issuer"][0].cli("account", "add", ALICE[0], input=ALICE[1])
        cluster.kept = json.loads((RELEASE / f"{engine}.json").read_text())
        records.load(cluster, RELEASE)
        make_young(cluster, cluster.kept)
        cluster.start()
        cluster.printed = records.read(cluster)
        yield cluster


def held_grant(upgraded, tokens=None):
    """As the gateway that the fixture's tokens were given to."""
    held = upgraded.kept["held"]
    grant = records.Grant(Gateway(upgraded, held["consumer_key"], None), held["secret"])
    grant.tokens = tokens
    return grant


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
