"""Databases as sites have them: with TLS, standbys and poolers, and on disks that fill."""

import contextlib
import resource
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from harness.gateways.oauth1 import Gateway
from harness.process import free_port, run, wait_until
from harness.servers.myproxy import ALICE
from harness.servers.pgbouncer import PgBouncer
from harness.servers.postgres import Postgres
from harness.sites import records
from harness.sites.cluster import OWNER, STORES, Cluster
from harness.users.forms import sign_in


def use(cluster, hosts, query=""):
    """Points both services at these hosts, each under its own role."""
    for store in STORES:
        url = f"postgres://gatepass_{store}@{hosts}/{cluster.database}{query}"
        (cluster[store][0].folder / "database.url").write_text(url)


def plain_gateway(cluster):
    """One that does not try again."""
    added = cluster.add_gateway()
    return Gateway(cluster, added.consumer_key, added.key)


def assert_unavailable(cluster, gateway, cause):
    replica = cluster["transactions"][0]
    answer = wait_until(lambda: [a for a in [gateway.initiate()] if not a.ok], "a failure")[0]
    assert answer.status_code == 503
    ready = requests.get(f"{replica.private_url}/readyz", timeout=30)
    assert ready.status_code == 503 and cause in ready.text
    assert cause in replica.log


def assert_recovers(cluster, gateway):
    cluster.wait_ready()
    assert gateway.flow(ALICE)[0] == "alice"


def new_certificate(folder, name, *flags):
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    files = ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
    run("openssl", "req", "-x509", "-subj", f"/CN={name}", *key, *files, *flags, cwd=folder)


@pytest.fixture(scope="module")
def migrate_over_tls(tmp_path_factory):
    """Runs `migrate` against a server whose certificate, for localhost, is from `ours.pem`."""
    with Postgres() as server:
        for ca in "ours", "other":
            new_certificate(server.folder, ca)
        flags = ["-CA", "ours.pem", "-CAkey", "ours.key", "-addext", "subjectAltName=DNS:localhost"]
        new_certificate(server.folder, "server", *flags, "-addext", "basicConstraints=CA:FALSE")
        if server.owner:
            shutil.chown(server.folder / "server.key", **server.owner)
        server.sql("""
            ALTER SYSTEM SET ssl = on;
            ALTER SYSTEM SET ssl_cert_file = '../server.pem';
            ALTER SYSTEM SET ssl_key_file = '../server.key';
        """)
        server.stop()
        server.start()
        cluster = Cluster(tmp_path_factory.mktemp("tls"), server, replicas=1)

        def migrate(host, query, system):
            url = f"postgres://{OWNER}:hunter2@{host}:{server.port}/{cluster.database}?{query}"
            env = {"GATEPASS_REGISTRY__DATABASE": url, "SSL_CERT_FILE": system, "SSL_CERT_DIR": ""}
            return cluster["registry"][0].cli("migrate", env=env, check=False, cwd=server.folder)

        yield migrate


def test_a_server_is_verified_as_the_url_says(migrate_over_tls):
    # The host, the parameters, the system's only root, and the complaint.
    cases = [
        ("localhost", "sslmode=verify-full&sslrootcert=ours.pem", "other.pem", None),
        ("localhost", "sslmode=verify-full&sslrootcert=other.pem", "ours.pem", "UnknownIssuer"),
        ("127.0.0.1", "sslmode=verify-full&sslrootcert=ours.pem", "other.pem", "not valid for"),
        ("localhost", "sslmode=verify-full", "ours.pem", None),
        ("localhost", "sslmode=verify-full", "other.pem", "its CA in `sslrootcert`"),
        ("localhost", "sslrootcert=system", "ours.pem", None),
        ("127.0.0.1", "sslrootcert=system", "ours.pem", "not valid for"),
        ("127.0.0.1", "sslmode=require&sslrootcert=ours.pem", "other.pem", None),
        ("localhost", "sslmode=require&sslrootcert=other.pem", "ours.pem", "UnknownIssuer"),
        ("localhost", "sslmode=require&sslrootcert=missing.pem", "ours.pem", "missing.pem"),
        ("localhost", "sslmode=require&connect_timeout=9&keepalives=1", "other.pem", None),
        ("localhost", "sslmod=require", "ours.pem", "the nearest valid one is `sslmode`"),
    ]
    with ThreadPoolExecutor(len(cases)) as pool:
        results = pool.map(lambda case: migrate_over_tls(*case[:3]), cases)
    for case, done in zip(cases, results, strict=True):
        assert done.returncode == (1 if case[3] else 0), (case, done.stderr)
        assert (case[3] or "") in done.stderr and "hunter2" not in done.stderr, case


def wait_for_replay(primary, standby):
    position = primary.sql("SELECT pg_current_wal_lsn()").stdout.strip()
    caught_up = f"SELECT pg_last_wal_replay_lsn() >= '{position}'"
    wait_until(lambda: standby.sql(caught_up).stdout.strip() == "t", "the standby")


def test_the_writable_host_is_found_and_found_again_after_a_fail_over(tmp_path, myproxy):
    with (
        Postgres() as primary,
        Cluster(tmp_path, primary, [myproxy], 1) as cluster,
        Postgres(primary) as standby,
    ):
        hosts = ",".join(f"127.0.0.1:{port}" for port in (free_port(), standby.port, primary.port))
        use(cluster, hosts, "?target_session_attrs=read-write")
        cluster.start()
        gateway = plain_gateway(cluster)
        under_way = gateway.approve(ALICE)
        wait_for_replay(primary, standby)

        primary.stop("immediate")
        assert gateway.initiate().status_code == 503
        wait_until(lambda: "no host takes writes" in cluster["registry"][0].log, "the cause")
        standby.promote()
        cluster.wait_ready()
        assert gateway.collect(*under_way)[0] == "alice"


def test_a_hot_standby_is_not_ready_until_it_is_promoted(tmp_path, myproxy):
    with (
        Postgres() as primary,
        Cluster(tmp_path, primary, [myproxy], 1) as cluster,
        Postgres(primary) as standby,
    ):
        cluster.start()
        gateway = plain_gateway(cluster)
        wait_for_replay(primary, standby)
        use(cluster, f"127.0.0.1:{standby.port}")
        replica = cluster["transactions"][0]
        replica.stop()
        replica.start()
        replica.process.wait_for(lambda: replica.probe("/healthz"), "the private port")

        assert_unavailable(cluster, gateway, "read-only")
        assert "it is read-only" in replica.cli("doctor", check=False).stdout
        standby.promote()
        assert_recovers(cluster, gateway)


def test_a_database_that_was_made_read_only_recovers(tmp_path, postgres, myproxy):
    with Cluster(tmp_path, postgres, [myproxy], 1) as cluster:
        cluster.start()
        gateway = plain_gateway(cluster)
        alter = f"ALTER DATABASE {cluster.database} SET default_transaction_read_only"
        sessions = f"pg_stat_activity WHERE datname = '{cluster.database}'"
        postgres.sql(f"{alter} = on; SELECT pg_terminate_backend(pid) FROM {sessions}")
        assert_unavailable(cluster, gateway, "read-only")
        postgres.sql(f"{alter} = off")
        assert_recovers(cluster, gateway)


def test_parallel_guesses_keep_to_the_limit_at_any_default_isolation(tmp_path, postgres, myproxy):
    env = {"GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_NAME": 3}
    with Cluster(tmp_path, postgres, [myproxy], 1) as cluster:
        cluster["transactions"][0].env |= env
        setting = "default_transaction_isolation = 'repeatable read'"
        postgres.sql(f"ALTER DATABASE {cluster.database} SET {setting}")
        cluster.start()
        # Each guess then takes long enough for the others to begin before it commits.
        cluster.sql("""
            CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql
                AS $$ BEGIN PERFORM pg_sleep(0.3); RETURN NEW; END $$;
            CREATE TRIGGER slow BEFORE INSERT ON attempts FOR EACH ROW EXECUTE FUNCTION dawdle();
        """)
        gateway = plain_gateway(cluster)
        tokens = [gateway.begin() for _ in range(12)]
        with ThreadPoolExecutor(12) as pool:
            list(pool.map(lambda token: sign_in(cluster, token, ("alice", "wrong")), tokens))
        assert len(cluster.json("ledger", "--kind", "failed-sign-in")) == 3


@pytest.mark.parametrize("settings", ["", "ignore_startup_parameters = options"])
def test_pgbouncer_works_in_transaction_mode(tmp_path, postgres, myproxy, settings):
    with (
        Cluster(tmp_path, postgres, [myproxy], 1) as cluster,
        PgBouncer(postgres, settings) as pooler,
    ):
        hosts = f"127.0.0.1:{pooler.port}"
        use(cluster, hosts)
        url = f"postgres://{OWNER}@{hosts}/{cluster.database}"
        cluster.cli("migrate", env={f"GATEPASS_{store.upper()}__DATABASE": url for store in STORES})
        cluster.start()
        gateway = plain_gateway(cluster)
        with ThreadPoolExecutor(4) as pool:
            names = list(pool.map(lambda _: gateway.flow(ALICE)[0], range(8)))
        assert names == ["alice"] * 8
        doctor = cluster["transactions"][0].cli("doctor", check=False).stdout
        assert "ok       database of transactions" in doctor


@contextlib.contextmanager
def small_disk(folder):
    folder.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=24m,mode=700", "tmpfs", folder)
    try:
        yield folder
    finally:
        run("umount", "--lazy", folder)


def fill(disk):
    filler = disk / "filler"
    with pytest.raises(OSError, match="No space left"):
        filler.write_bytes(bytes(25 * 1024 * 1024))
    return filler


@pytest.mark.root("only root can mount a disk")
def test_a_full_disk_under_sqlite(tmp_path, myproxy):
    with small_disk(tmp_path / "disk") as disk, Cluster(tmp_path, None, [myproxy], 1) as cluster:
        replica = cluster["transactions"][0]
        replica.env["GATEPASS_TRANSACTIONS__DATABASE"] = f"sqlite:{disk}/transactions.db"
        cluster.start()
        gateway = plain_gateway(cluster)
        filler = fill(disk)
        assert replica.probe("/readyz") == 503
        assert_unavailable(cluster, gateway, "is full")
        filler.unlink()
        assert_recovers(cluster, gateway)


def test_a_limit_on_the_size_of_sqlites_files(tmp_path, myproxy):
    """Like a quota, this shows only when a write fails."""
    with Cluster(tmp_path, None, [myproxy], 1) as cluster:
        cluster.start()
        gateway, replica = plain_gateway(cluster), cluster["transactions"][0]
        log = records.sqlite_file(cluster, "transactions").with_suffix(".db-wal")
        limit = (log.stat().st_size + 100_000, resource.RLIM_INFINITY)
        before = resource.prlimit(replica.process.child.pid, resource.RLIMIT_FSIZE, limit)
        assert_unavailable(cluster, gateway, "disk I/O error")
        assert "disk I/O error" in stays_unready(replica)
        resource.prlimit(replica.process.child.pid, resource.RLIMIT_FSIZE, before)
        assert_recovers(cluster, gateway)


def stays_unready(replica):
    """Gives the reason, once enough time has passed for a test write."""
    with pytest.raises(AssertionError, match="gave up"):
        wait_until(lambda: replica.probe("/readyz") == 200, "readiness", 3)
    return requests.get(f"{replica.private_url}/readyz", timeout=30).text


@pytest.mark.root("only root can mount a disk")
def test_a_full_disk_under_postgres(tmp_path, myproxy):
    with (
        Postgres() as server,
        small_disk(server.folder / "disk") as disk,
        Cluster(tmp_path, server, [myproxy], 1) as cluster,
    ):
        shutil.chown(disk, **server.owner)
        server.sql(f"CREATE TABLESPACE small LOCATION '{disk}'")
        server.sql(f"ALTER DATABASE {cluster.database} SET TABLESPACE small")
        cluster.start()
        gateway, replica = plain_gateway(cluster), cluster["transactions"][0]
        filler = fill(disk)
        assert_unavailable(cluster, gateway, "No space left on device")
        assert "No space left on device" in stays_unready(replica)
        assert "No space left on device" in replica.cli("doctor", check=False).stdout
        filler.unlink()
        assert_recovers(cluster, gateway)


def test_sqlites_log_shrinks_after_a_burst(tmp_path):
    cluster = Cluster(tmp_path, replicas=1)
    replica, path = cluster["transactions"][0], records.sqlite_file(cluster, "transactions")
    replica.start()
    with replica.process, contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
        replica.wait_ready()
        db.execute("BEGIN IMMEDIATE")
        db.execute("CREATE TABLE burst AS SELECT zeroblob(20000000)")
        log = path.with_suffix(".db-wal")
        assert log.stat().st_size > 15_000_000
        db.execute("COMMIT")
        wait_until(lambda: log.stat().st_size < 1_000_000, "the log to shrink", 15)
