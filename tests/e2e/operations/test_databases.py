"""Roles, migrations and backups."""

import time

import pytest
from harness.gateways.oauth1 import Gateway, problem
from harness.process import ROOT, wait_until
from harness.servers.myproxy import ALICE, MyProxy
from harness.sites import records
from harness.sites.backup import back_up, lose_and_restore
from harness.sites.cluster import OWNER, SQL, STORES, Cluster
from harness.sites.records import KINDS, kinds, sql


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
