"""`gatepass ledger verify`, against a writer who owns the database."""

import contextlib
import subprocess
import time
from datetime import UTC, datetime

import pytest
from harness.load.traffic import flows
from harness.process import wait_until
from harness.servers.myproxy import ALICE
from harness.servers.postgres import tool
from harness.sites.cluster import OWNER, SQL
from harness.sites.tampering import (
    ENGINES,
    add_entry,
    alarms,
    checkpoints,
    problems,
    sealed_site,
    sql,
    verify,
    wait_for_alert,
    wait_until_signed,
)

DAY = 86400
# No entry has it, as when a PostgreSQL transaction has been rolled back.
GAP = 500


def sign_now(site):
    """An issuer signs as it starts, which saves waiting for its next turn."""
    site.issuer.restart()
    return wait_until_signed(site)


@pytest.fixture(scope="module", params=ENGINES)
def site(request, tmp_path_factory, postgres):
    """Its ledger has three checkpoints or more, and all that it holds is signed."""
    server = postgres if request.param == "postgres" else None
    with sealed_site(tmp_path_factory.mktemp("verify"), server) as site:
        site.start()
        sql(site, "DROP TRIGGER ledger_append_only" + (" ON ledger" if server else ""))
        site.add_gateway().flow(ALICE)
        wait_until(lambda: len(site.json("ledger", "--kind", "staff-action")) == 2, "the relay")
        site.lines = [sign_now(site)]
        for ids in (GAP - 1, GAP + 1), (GAP + 2,):
            sql(site, "".join(add_entry(entry_id=each) for each in ids))
            site.lines.append(sign_now(site))
        yield site


@contextlib.contextmanager
def tampered(site, statements, table="ledger"):
    sql(site, f"BEGIN; CREATE TABLE kept AS SELECT * FROM {table}; {statements}; COMMIT;")
    try:
        yield
    finally:
        back = f"DELETE FROM {table}; INSERT INTO {table} SELECT * FROM kept; DROP TABLE kept"
        sql(site, f"BEGIN; {back}; COMMIT;")


def test_a_true_ledger_verifies(site):
    report = verify(site, "--checkpoint", site.lines[0], "--checkpoint", site.lines[-1])
    assert report["valid"] and (report["verified"], report["signed_late"]) == (6, 0)
    assert site.cli("ledger", "verify").stdout == "Entries that match their checkpoints: 6.\n"
    signed_at = site.issuer.metrics()["gatepass_ledger_signed_timestamp_seconds"]
    assert signed_at == pytest.approx(time.time(), abs=10)


def test_a_change_to_any_column_names_the_entry(site):
    listed = "name FROM pragma_table_info('ledger')"
    if site.postgres:
        listed = "column_name FROM information_schema.columns WHERE table_name = 'ledger'"
    columns = sorted(set(sql(site, f"SELECT {listed}").split()) - {"id"})
    assert {"username", "at", "cluster"} <= set(columns)
    ids = [1, 2, 3, GAP - 1, GAP + 1]
    for start in range(0, len(columns), len(ids)):
        changes = dict(zip(ids, columns[start:], strict=False))
        updates = (f"UPDATE ledger SET {name} = '7' WHERE id = {i}" for i, name in changes.items())
        with tampered(site, ";".join(updates)):
            assert problems(site) == [("changed", each) for each in changes], changes


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("DELETE FROM ledger WHERE id = 1", [("removed", 1)]),
        ("DELETE FROM ledger WHERE id = 2", [("removed", 2)]),
        (f"DELETE FROM ledger WHERE id = {GAP + 2}", [("removed", GAP + 2)]),
        (add_entry(entry_id=GAP), [("slipped_in", GAP)]),
        (add_entry(entry_id=-5), [("slipped_in", -5)]),
        (f"UPDATE ledger SET id = {GAP} WHERE id = 2", [("removed", 2), ("slipped_in", GAP)]),
    ],
    ids=["first gone", "middle gone", "last gone", "in a gap", "before the first", "moved"],
)
def test_an_entry_that_is_removed_or_slipped_in_is_named(site, statement, expected):
    with tampered(site, statement.rstrip(";")):
        assert problems(site) == expected
        done = site.cli("ledger", "verify", check=False)
        assert done.returncode == 1 and f"Entry {expected[0][1]} has been" in done.stdout


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM ledger_checkpoints WHERE number = 1",
        "UPDATE ledger_checkpoints SET entries = substr(entries, 1, 0) WHERE number = 1",
        "UPDATE ledger_checkpoints SET head = entries WHERE number = 1",
    ],
    ids=["removed", "emptied", "not signed"],
)
def test_a_checkpoint_cannot_be_made_to_fit(site, statement):
    with tampered(site, statement, "ledger_checkpoints"):
        assert ("bad_checkpoint", None) in problems(site)


def test_a_given_checkpoint_is_found_in_a_log_and_must_be_whole(site):
    assert verify(site, "--checkpoint", site.issuer.process.log_file)["valid"]
    text = (site.issuer.folder / "ledger.checkpoint").read_text().strip()
    assert text in site.lines[-1]
    for given, why in (text[:-8], "cut short"), ("no-such-file", "gpc1_"):
        done = site.cli("ledger", "verify", "--checkpoint", given, check=False)
        assert done.returncode == 1 and why in done.stderr


@pytest.fixture
def own(tmp_path):
    with sealed_site(tmp_path) as site:
        site.start()
        yield site


def test_an_end_that_is_cut_off_shows_by_the_log_and_by_the_issuers_own_file(own):
    sql(own, add_entry())
    sign_now(own)
    sql(own, add_entry())
    line = sign_now(own)
    own.issuer.stop()
    file = own.issuer.folder / "ledger.checkpoint"
    kept = file.read_text()
    file.unlink()
    sql(own, "DELETE FROM ledger WHERE id = 2; DELETE FROM ledger_checkpoints WHERE number = 2")
    own.issuer.start()
    own.wait_ready()
    assert problems(own) == []
    assert problems(own, "--checkpoint", line) == [("cut_off", None)]

    own.issuer.stop()
    file.write_text(kept)
    own.issuer.start()
    assert "checkpoint 2" in wait_for_alert(own, "ledger_tampering")["summary"]
    assert alarms(own, "ledger_tampering") == 1
    assert problems(own) == [("cut_off", None)]
    assert problems(own, "--checkpoint", line) == [("cut_off", None)] * 2

    # This is what a restore from a backup looks like, too.
    after = datetime.fromtimestamp(int(time.time()) + 1, UTC).isoformat()
    assert problems(own, "--since", after) == []


def test_an_entry_at_the_end_cannot_be_backdated(own):
    sql(own, add_entry())
    sign_now(own)
    first = int(sql(own, add_entry(time.time() - 3600)))
    assert problems(own) == [("slipped_in", first)]
    # Nor does a restart make the issuer forget when the ledger was last whole.
    own.issuer.stop()
    second = int(sql(own, add_entry(time.time() - 3600)))
    own.issuer.start()
    own.wait_ready()
    assert problems(own) == [("slipped_in", first), ("slipped_in", second)]


def test_a_value_of_the_wrong_type_is_named_too(own):
    """SQLite stores anything in any column."""
    sql(own, "DROP TRIGGER ledger_append_only;" + add_entry())
    sign_now(own)
    with tampered(own, "UPDATE ledger SET not_after = 'x'"):
        assert problems(own) == [("changed", 1)]
    with tampered(own, "UPDATE ledger_checkpoints SET entries = ''", "ledger_checkpoints"):
        assert ("bad_checkpoint", None) in problems(own)


def test_ledger_days_excuses_old_entries_and_no_others(tmp_path, postgres):
    with sealed_site(tmp_path, postgres) as site:
        site.migrate()
        site.sql("".join(add_entry(time.time() - days * DAY) for days in (40, 31, 29, 1)))
        site.start()
        assert verify(site)["signed_late"] == 4
        site.sql((SQL / "retention.sql").read_text())
        site["transactions"][0].env["GATEPASS_TRANSACTIONS__LIMITS__LEDGER_DAYS"] = 30
        site["transactions"][0].restart()
        wait_until(lambda: site.sql("SELECT min(id) FROM ledger") == "3", "the sweep")

        assert problems(site, "--ledger-days", "30") == []
        assert problems(site) == [("removed", 1), ("removed", 2)]
        assert "--ledger-days" in site.cli("ledger", "verify", check=False).stderr
        env = {"GATEPASS_TRANSACTIONS__LIMITS__LEDGER_DAYS": 30}
        assert site.json("ledger", "verify", env=env)["verified"] == 2
        site.sql("DELETE FROM ledger WHERE id = 3")
        assert problems(site, "--ledger-days", "30") == [("removed", 3)]
        assert "permission denied" not in site["transactions"][0].log


def test_replicas_under_load_and_a_late_commit_raise_no_false_alarm(tmp_path, postgres):
    with sealed_site(tmp_path, postgres, replicas=2) as site:
        site.start()
        gateway = site.add_gateway()
        psql = [tool("psql"), "-XqAt", postgres.url(site.database, OWNER)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with flows(gateway, workers=4) as load, subprocess.Popen(psql, **pipes) as slow:
            load.wait_for(2, since=time.monotonic())
            print("BEGIN;", add_entry(), file=slow.stdin, flush=True)
            late = int(slow.stdout.readline())
            waiting = (
                "SELECT count(*) FROM pg_stat_activity WHERE query LIKE '%FROM pg_' || 'locks%'"
            )
            waiting += " AND datname = current_database() AND state_change > now() - interval '1s'"
            load.wait_for(2, since=time.monotonic())
            wait_until(lambda: site.sql(waiting, "postgres") != "0", "an issuer to wait for it")
            # Issuing goes on meanwhile, and the checkpoints do not pass the open transaction.
            load.wait_for(2, since=time.monotonic())
            assert max(checkpoints(site), default=0) < late
            slow.communicate("COMMIT;\n", timeout=30)
            wait_until(lambda: max(checkpoints(site), default=0) > late, "a checkpoint")
            assert problems(site) == []
        assert not [flow for flow in load.done if flow.failures]
        report = verify(site, "--checkpoint", sign_now(site))
        assert report["valid"]
        assert report["verified"] == int(site.sql("SELECT count(*) FROM ledger"))
        assert alarms(site, "ledger_tampering") == 0
