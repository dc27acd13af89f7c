"""`gatepass import oa4mp`, from a file store, PostgreSQL and MariaDB."""

import secrets
import select
import socket

import pytest
from harness.gateways.oauth1 import Gateway, problem, public_pem, rsa_key
from harness.process import wait_until
from harness.servers.myproxy import ALICE
from harness.servers.oa4mp import MariaDb, approval, client, file_store, properties, tables

KEY = "oauth_consumer_key"
EARLY, LATE = "2017-01-01 00:00:00", "2018-01-01 00:00:00"


@pytest.fixture(scope="module")
def mariadb():
    with MariaDb() as server:
        yield server


@pytest.fixture(params=["files", "postgres", "mariadb"])
def store(request, tmp_path):
    """Writes clients and approvals to one kind of store, and gives its PATH_OR_URL."""

    def write(clients, approvals):
        if request.param == "files":
            return file_store(tmp_path, clients, approvals)
        server = request.getfixturevalue(request.param)
        if request.param == "postgres":
            name = server.new_database()
            server.sql(tables("oauth", clients, approvals), name)
        else:
            name = f"test_{secrets.token_hex(6)}"
            server.sql(tables(name, clients, approvals))
        return server.url(name)

    return write


def bring(site, source, *flags):
    return site.json("import", "oa4mp", source, *flags)


def shown(site, old):
    return site.json("gateway", "show", old[KEY])


def statuses(site):
    return {each["consumer_key"]: each["status"] for each in site.json("gateway", "list")}


def test_a_client_keeps_what_it_had_and_works_unchanged(site, store):
    crlf = public_pem(rsa_key("gateway")).replace("\n", "\r\n")
    old = client(name="Génome & <Co>'s 网关", oauth_client_pubkey=crlf, proxy_limited=True)
    full = client()
    summary = bring(site, store([old, full], [approval(old), approval(full)]))
    assert (summary["imported"], summary["approved"], summary["skipped"]) == (2, 2, [])

    kept = {name: old[name] for name in ["name", "home_url", "error_url", "email", "proxy_limited"]}
    kept |= {"status": "approved", "approver": "bob"}
    kept |= {"created_at": "2016-03-01T10:00:00Z", "decided_at": "2016-03-02T11:30:00Z"}
    assert shown(site, old).items() >= kept.items()
    for each, certificates in [(old, 2), (full, 1)]:
        gateway = Gateway(site, each[KEY], rsa_key("gateway"))
        assert len(gateway.flow(ALICE, signature_method="RSA-SHA1")[1]) == certificates


def test_a_status_can_take_an_approval_away_but_never_give_one(site, store):
    cases = [(True, "approved"), (True, "REVOKED"), (True, "denied"), (False, "approved")]
    clients = [client() for _ in cases]
    approvals = [
        approval(old, approved) | {"status": status}
        for old, (approved, status) in zip(clients, cases, strict=True)
    ]
    bring(site, store(clients, approvals))
    found = statuses(site)
    assert [found[old[KEY]] for old in clients] == ["approved", "revoked", "rejected", "pending"]


def test_the_latest_approval_decides_and_doubt_means_no(site, store):
    cases = [
        ("pending", []),
        ("pending", [(False, LATE)]),
        ("pending", [(None, LATE)]),
        ("revoked", [(False, LATE), (True, EARLY)]),
        ("revoked", [(True, LATE), (False, LATE)]),
        ("revoked", [(True, LATE), (False, None)]),
        ("approved", [(True, LATE), (False, EARLY)]),
        ("approved", [(True, None)]),
    ]
    clients = [client() for _ in cases]
    rows = [approval(c, *row) for c, (_, rows) in zip(clients, cases, strict=True) for row in rows]
    bring(site, store(clients, [*rows, approval(client())]))
    found = statuses(site)
    assert [found[each[KEY]] for each in clients] == [status for status, _ in cases]
    reply = Gateway(site, clients[0][KEY], rsa_key("gateway")).initiate()
    assert problem(reply) == (401, "consumer_key_refused")


def test_an_unusable_record_is_listed_with_its_reason_and_the_rest_go_in(site, store):
    unusable = {
        "2048": client(oauth_client_pubkey=public_pem(rsa_key("short", 1024))),
        "No key": client(oauth_client_pubkey=None),
        "public key": client(oauth_client_pubkey="to follow"),
        "no spaces": client(oauth_consumer_key=f"two {secrets.token_hex(4)}"),
    }
    bare = client(**dict.fromkeys(["name", "email", "error_url", "proxy_limited", "creation_ts"]))
    scripted = client(home_url="javascript:alert(1)")
    summary = bring(site, store([*unusable.values(), bare, scripted], []))

    reasons = {note["record"]: note["reason"] for note in summary["skipped"]}
    assert len(reasons) == len(unusable) and summary["imported"] == 2
    assert not [
        reasons[old[KEY]] for word, old in unusable.items() if word not in reasons[old[KEY]]
    ]
    assert not reasons.keys() & statuses(site).keys()
    assert {note["record"] for note in summary["warnings"]} == {bare[KEY], scripted[KEY]}
    assert shown(site, bare)["name"] == bare[KEY] and shown(site, scripted)["home_url"] == ""


def test_a_dry_run_changes_nothing_and_a_second_run_undoes_nothing(site, store):
    old = client()
    source = store([old, client(oauth_client_pubkey=None)], [approval(old)])
    foreseen = bring(site, source, "--dry-run")
    assert old[KEY] not in statuses(site)
    assert bring(site, source) == foreseen | {"dry_run": False}

    site.cli("gateway", "revoke", old[KEY])
    again = bring(site, source)
    assert (again["imported"], again["already_present"]) == (0, 1)
    assert statuses(site)[old[KEY]] == "revoked"


def test_it_shows_progress_and_sends_no_mail(site, tmp_path):
    def mailed(text):
        return any(text.encode() in each.read_bytes() for each in site.folder.glob("mail/*.eml"))

    old = client(email=f"{secrets.token_hex(4)}@old.example", name=secrets.token_hex(4))
    done = site.cli("import", "oa4mp", file_store(tmp_path, [old], [approval(old)]))
    assert "1 of 1" in done.stderr and "Imported 1 (1 approved)" in done.stdout
    # Mail leaves in order, so any about the import would come before this.
    later = site.add_gateway(approve=False, name=secrets.token_hex(4))
    site.cli("gateway", "approve", later.consumer_key)
    wait_until(lambda: mailed(later.consumer_key), "a later notice")
    assert not mailed(old["email"]) and not mailed(old["name"])


def test_damaged_files_are_listed_and_the_dtd_is_not_fetched(site, tmp_path):
    old = client()
    damaged = {"empty": "", "cut": properties(client())[:-40], "other": "<html/>"}
    with socket.create_server(("127.0.0.1", 0)) as listener:
        dtd = f"http://127.0.0.1:{listener.getsockname()[1]}/properties.dtd"
        file_store(tmp_path, [old, client(oauth_consumer_key=None)], [], dtd=dtd)
        for name, text in damaged.items():
            (tmp_path / "clients/dataPath" / name).write_text(text)
        summary = bring(site, tmp_path)
        assert select.select([listener], [], [], 0)[0] == []
    reasons = {note["record"].rsplit("/", 1)[1]: note["reason"] for note in summary["skipped"]}
    assert summary["imported"] == 1 and len(reasons) == 4
    assert "empty" in reasons["empty"] and "XML" in reasons["cut"] and "XML" in reasons["other"]


def test_an_unreadable_refusal_does_not_leave_an_earlier_approval_standing(site, tmp_path):
    old = client()
    file_store(tmp_path, [old], [approval(old, True, EARLY)])
    cut = properties(approval(old, False, LATE)).removesuffix("</properties>")
    (tmp_path / "clientApprovals/dataPath/cut").write_text(cut)
    assert len(bring(site, tmp_path)["skipped"]) == 1
    assert statuses(site)[old[KEY]] != "approved"


def test_a_site_may_have_its_own_schema_columns_and_time_zone(site, postgres):
    old, name = client(), postgres.new_database()
    changes = """ALTER TABLE portal.clients DROP proxy_limited, DROP error_url;
        ALTER TABLE portal.clients ALTER oauth_client_pubkey TYPE bytea
        USING oauth_client_pubkey::bytea"""
    postgres.sql(tables("portal", [old], [approval(old)]) + changes, name)
    assert "--schema" in site.cli("import", "oa4mp", postgres.url(name), check=False).stderr

    bring(site, postgres.url(name), "--schema", "portal", "--time-zone", "America/Chicago")
    expected = {"status": "approved", "proxy_limited": False, "created_at": "2016-03-01T16:00:00Z"}
    assert shown(site, old).items() >= expected.items()


def test_mysqls_own_column_types_are_understood(site, mariadb):
    yes, no = client(proxy_limited=True), client()
    changes = """ALTER TABLE oauth.clients MODIFY proxy_limited BIT,
        MODIFY oauth_client_pubkey BLOB;
        ALTER TABLE oauth.client_approvals MODIFY approved BIT"""
    rows = [approval(yes), approval(no, False)]
    mariadb.sql(tables("oauth", [yes, no], rows, moment="DATETIME") + changes)
    bring(site, f"jdbc:{mariadb.url('')}", "--time-zone", "America/Chicago")
    found = [
        (each["status"], each["proxy_limited"]) for each in (shown(site, yes), shown(site, no))
    ]
    assert found == [("approved", True), ("pending", False)]
    assert shown(site, yes)["created_at"] == "2016-03-01T16:00:00Z"


def test_a_source_that_cannot_be_read_fails_without_showing_its_password(site, mariadb, tmp_path):
    for source, cause in [
        (tmp_path, "clients/dataPath"),
        (mariadb.url("mysql", "hunter2"), "Access denied"),
        ("oracle://reader:hunter2@localhost/oauth", "postgres://"),
        ("postgres://reader:hunter2@localhost:port/oauth", "cannot connect"),
        (mariadb.url("mysql?ssl-mod=required", "hunter2"), "nearest valid one is `ssl-mode`"),
        (mariadb.url("mysql?ssl-ca=/dev/null", "hunter2"), "TLS"),
        ("postgres://reader:hunter2@localhost:port/oauth?sslmod=require", "is `sslmode`"),
    ]:
        done = site.cli("import", "oa4mp", source, check=False)
        assert done.returncode == 1 and cause in done.stderr
        assert "hunter2" not in done.stdout + done.stderr
