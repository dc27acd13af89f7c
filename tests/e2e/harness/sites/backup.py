"""Backs up and restores the databases of a `Cluster`."""

from harness.process import run
from harness.servers.postgres import tool
from harness.sites import records
from harness.sites.cluster import OWNER, STORES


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


def recover(cluster):
    """The step after a restore, as the tables' owner."""
    (cluster if cluster.postgres else cluster["transactions"][0]).cli("recover")
