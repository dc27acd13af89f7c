"""What the ledger records, and `gatepass ledger`."""

import csv
import datetime
import io
import re
import sqlite3
import time

import pytest
from harness.gateways.oauth1 import form, query
from harness.process import run, wait_until
from harness.servers.myproxy import ALICE, BOB
from harness.sites import records
from harness.sites.dev import DevSite
from harness.sites.settings import BEHIND_PROXY, DEBUG_LOG
from harness.users.addresses import coming_from, initiate_from
from harness.users.forms import Form, sign_in
from harness.users.staff import StaffClient

DAY = 86400


def seconds(text):
    return int(datetime.datetime.fromisoformat(text).timestamp())


def test_a_certificate_is_recorded_with_both_addresses_and_no_secret(staff_site):
    gateway = staff_site.add_gateway(name="Recorded")
    token = form(initiate_from(gateway, "192.0.2.7").text)["oauth_token"]
    page = Form(staff_site, f"{staff_site.url}/authorize?oauth_token={token}")
    answer = page.submit(coming_from("2001:db8::9"), username=ALICE[0], password=ALICE[1])
    verifier = query(answer.headers["Location"])["oauth_verifier"]
    _, [leaf, *_] = gateway.collect(token, verifier)

    [entry] = staff_site.ledger(gateway, "--kind", "issued")
    assert (entry["username"], entry["gateway_name"]) == ("alice", "Recorded")
    assert (entry["user_address"], entry["gateway_address"]) == ("2001:db8::9", "192.0.2.7")
    assert entry["subject"] == "/DC=org/DC=example/CN=Alice Example"
    assert int(entry["serial"], 16) == leaf.serial_number
    assert seconds(entry["not_before"]) == leaf.not_valid_before_utc.timestamp()
    assert seconds(entry["not_after"]) == leaf.not_valid_after_utc.timestamp()
    kept = staff_site.everything_kept()
    assert not [secret for secret in (token, verifier, ALICE[1]) if secret.encode() in kept]


def test_denials_failures_and_staff_actions_are_recorded(staff_site):
    gateway = staff_site.add_gateway()
    gateway.flow(BOB)
    sign_in(staff_site, gateway.begin(), (BOB[0], "not it"))
    Form(staff_site, gateway.begin()).submit(deny="1")
    staff_site.cli("gateway", "revoke", gateway.consumer_key, "--reason", "Retired")

    entries = staff_site.ledger(gateway)
    assert [(each["kind"], each["username"]) for each in entries[1:4]] == [
        ("denied", ""),
        ("failed_sign_in", "bob"),
        ("issued", "bob"),
    ]
    actions = [each for each in entries if each["kind"] == "staff_action"]
    assert [each["detail"] for each in actions] == ["revoked: Retired", "approved", "added"]
    assert {each["actor"] for each in actions} == {staff_site.show(gateway)["approver"]}


def fields(entries):
    """Oldest first."""
    names = ("kind", "grant_id", "ca", "method")
    return [tuple(entry[name] for name in names) for entry in reversed(entries)]


def read_csv(text):
    return list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"))))


def test_an_entry_has_fields_for_its_grant_its_ca_and_the_way_of_signing_in(staff_site, myproxy):
    gateway, secret = records.add_oauth2_gateway(staff_site)
    gateway.flow(ALICE)
    sign_in(staff_site, gateway.begin(), (ALICE[0], "not it"))
    Form(staff_site, gateway.begin()).submit(deny="1")
    records.Grant(gateway, secret, ALICE).take_certificates()
    [grant] = [
        each["id"] for each in staff_site.json("grant", "list", "--gateway", gateway.consumer_key)
    ]
    staff_site.cli("grant", "end", grant)
    ssh_ca = run(
        "ssh-keygen", "-lf", "-", input=staff_site.cli("ssh", "ca-key").stdout
    ).stdout.split()[1]

    exported = read_csv(staff_site.cli("ledger", "--gateway", gateway.consumer_key, "--csv").stdout)
    # Scripts read columns by position, so the newer ones come last.
    assert list(exported[0])[13:17] == ["detail", "grant_id", "ca", "method"]
    for entries in staff_site.ledger(gateway), exported:
        assert [each for each in fields(entries) if each != ("staff_action", "", "", "")] == [
            ("issued", "", myproxy.address, "password"),
            ("failed_sign_in", "", "", "password"),
            ("denied", "", "", ""),
            ("granted", grant, "", "password"),
            ("issued", grant, myproxy.address, "password"),
            ("ssh_issued", grant, ssh_ca, "password"),
            ("grant_ended", grant, "", "password"),
        ]


def test_an_entry_names_the_built_in_ca(tmp_path):
    with DevSite(tmp_path / "dev", env=DEBUG_LOG | BEHIND_PROXY) as site:
        assert fields(site.json("ledger", "--kind", "issued")) == [
            ("issued", "", "builtin", "password")
        ]


def test_a_search_for_a_grant_finds_its_entries_and_no_others(staff_site):
    gateway, secret = records.add_oauth2_gateway(staff_site)
    for user in ALICE, BOB:
        records.Grant(gateway, secret, user).take_certificates()
    [granted] = staff_site.ledger(gateway, "--kind", "granted", "--user", "alice")
    grant, own = granted["grant_id"], staff_site.ledger(gateway, "--user", "alice")
    [other] = staff_site.ledger(gateway, "--kind", "issued", "--user", "bob")

    assert [each["kind"] for each in own] == ["ssh_issued", "issued", "granted"]
    assert staff_site.json("ledger", "--grant", grant) == own
    assert staff_site.json("ledger", "--grant", grant, "--kind", "granted") == [granted]
    assert staff_site.json("ledger", "--grant", "0" * 32) == []

    staff = StaffClient(staff_site)
    page = staff.send("GET", f"/ledger?grant={grant}").text
    assert own[1]["serial"] in page and f"/ledger.csv?grant={grant}" in page
    assert other["subject"] not in page and other["grant_id"] not in page
    exported = read_csv(staff.send("GET", f"/ledger.csv?grant={grant}").text)
    assert [int(row["id"]) for row in exported] == [each["id"] for each in own]


def test_a_password_typed_as_a_name_is_kept_nowhere(staff_site):
    gateway, typed = staff_site.add_gateway(), "tr0ub4dor-and-3"
    assert sign_in(staff_site, gateway.begin(), (typed, "alice")).status_code == 403
    assert StaffClient(staff_site, (typed, "staff")).answer.status_code == 403
    [entry] = staff_site.ledger(gateway, "--kind", "failed-sign-in")
    assert entry["username"] == ""
    assert typed.encode() not in staff_site.everything_kept()


@pytest.fixture(scope="module")
def past(staff_site):
    """Three entries around one day, in 2020."""
    keys = [staff_site.add_gateway(name=name).consumer_key for name in ("Old North", "Old South")]
    rows = [
        ("2020-02-29T23:59:59Z", "alice", keys[0], "FEED01"),
        ("2020-03-01T00:00:00Z", "bob", keys[0], "0FEED2"),
        ("2020-03-01T23:59:59Z", "alice", keys[1], "FEED03"),
    ]
    staff_site.add_past_entries(
        {"at": seconds(at), "username": user, "consumer_key": key, "serial": serial}
        for at, user, key, serial in rows
    )
    return [serial for *_, serial in rows]


@pytest.mark.parametrize(
    ("flags", "found"),
    [
        ([], [2, 1, 0]),
        (["--user", " alice "], [2, 0]),
        (["--gateway", "old north"], [1, 0]),
        (["--gateway", "no such gateway"], []),
        (["--gateway", "Old North", "--user", "alice"], [0]),
        (["--serial", "0f:ee:d2"], [1]),
        (["--serial", "serial=FEED2"], [1]),
        (["--since", "2020-03-01"], [2, 1]),
        (["--since", "2020-03-01T01:00:01+01:00"], [2]),
        (["--kind", "denied"], []),
        (["--limit", "2"], [2, 1]),
    ],
)
def test_a_search_narrows_the_ledger(staff_site, past, flags, found):
    entries = staff_site.json("ledger", "--until", "2020-03-01", *flags)
    assert [entry["serial"] for entry in entries] == [past[index] for index in found]


@pytest.mark.parametrize(
    ("flag", "value", "advice"),
    [
        ("--since", "01/03/2020", "2026-03-01"),
        ("--serial", "xyz", "hex"),
        ("--kind", "x", "issued"),
    ],
)
def test_a_search_that_cannot_be_read_is_refused(staff_site, flag, value, advice):
    refused = staff_site.cli("ledger", flag, value, check=False)
    assert (refused.returncode, refused.stdout) == (1, "")
    assert advice in refused.stderr


def test_an_ssh_serial_is_shown_as_ssh_shows_it_and_found_either_way(staff_site):
    gateway, secret = records.add_oauth2_gateway(staff_site)
    certificate = records.Grant(gateway, secret, ALICE).sshcert().text
    described = run("ssh-keygen", "-L", "-f", "-", input=certificate).stdout
    decimal = re.search(r"Serial: (\d+)", described)[1]
    [entry], staff = staff_site.ledger(gateway, "--kind", "ssh"), StaffClient(staff_site)
    assert entry["serial"] == f"{int(decimal):X}"
    for typed in decimal, entry["serial"]:
        assert staff_site.json("ledger", "--serial", typed) == [entry]
        assert decimal in staff_site.cli("ledger", "--serial", typed).stdout
        assert f"<code>{decimal}</code>" in staff.send("GET", f"/ledger?serial={typed}").text


def test_a_gateway_is_found_by_a_former_name_and_not_by_anothers_email(staff_site):
    renamed, other = staff_site.add_gateway(name="Tidewater"), staff_site.add_gateway()
    staff_site.cli("gateway", "set", renamed.consumer_key, "--name", "Estuary")
    staff_site.cli("gateway", "set", other.consumer_key, "--email", "tidewater@estuary.example")
    for gateway in renamed, other:
        Form(staff_site, gateway.begin()).submit(deny="1")
    for name in "tidewater", "estuary":
        found = staff_site.json("ledger", "--gateway", name, "--kind", "denied")
        assert [entry["consumer_key"] for entry in found] == [renamed.consumer_key]


def test_the_command_explains_a_search_that_can_find_nothing(staff_site):
    assert "no cluster alpnie" in staff_site.cli("ledger", "--cluster", "alpnie").stderr
    refused = staff_site.cli(
        "ledger", "--since", "2020-03-02", "--until", "2020-03-01", check=False
    )
    assert refused.returncode == 1 and "before the first" in refused.stderr


def test_a_table_is_cut_with_a_warning_but_json_and_csv_are_whole(staff_site):
    serials = [f"AB{number:04X}" for number in range(1100)]
    at = seconds("2021-06-01T00:00:00Z")
    staff_site.add_past_entries({"at": at, "username": "busy", "serial": each} for each in serials)

    table = staff_site.cli("ledger", "--user", "busy")
    assert re.findall(r"AB\w{4}", table.stdout) == serials[:-51:-1]
    assert "--limit" in table.stderr
    entries = staff_site.json("ledger", "--user", "busy")
    assert [entry["serial"] for entry in entries] == serials[::-1]

    download = StaffClient(staff_site).send("GET", "/ledger.csv?user=busy")
    assert download.headers["Content-Disposition"].startswith("attachment")
    for text in download.text, staff_site.cli("ledger", "--user", "busy", "--csv").stdout:
        assert text.startswith("\ufeff")
        rows = list(csv.DictReader(io.StringIO(text[1:])))
        assert rows == [entry | {"id": str(entry["id"])} for entry in entries]


def test_the_database_refuses_to_change_an_entry(staff_site, past):
    with pytest.raises(sqlite3.IntegrityError, match="append-only"):
        staff_site.sql("transactions", "UPDATE ledger SET username = 'bob'")


def test_entries_outlive_transactions_and_end_with_the_retention(tmp_path):
    env = DEBUG_LOG | BEHIND_PROXY | {"GATEPASS_TRANSACTIONS__LIMITS__LEDGER_DAYS": 90}
    with DevSite(tmp_path / "dev", env=env) as site:
        now = int(time.time())
        site.add_past_entries({"at": now - days * DAY, "username": f"{days}"} for days in (91, 89))
        assert site.sql("transactions", "UPDATE transactions SET expires_at = 1 RETURNING 1")

        def users():
            return [entry["username"] for entry in site.json("ledger", "--kind", "issued")]

        wait_until(lambda: not site.sql("transactions", "SELECT 1 FROM transactions"), "a sweep")
        wait_until(lambda: "91" not in users(), "the old entry to go")
        assert users() == ["89", "demo"]
