"""OA4MP's records, and the stores that hold them."""

import os
import secrets
import shutil
import tempfile
from pathlib import Path
from xml.sax.saxutils import escape

from harness.gateways.oauth1 import public_pem, rsa_key
from harness.process import Process, free_port, run


def client(**fields):
    """None leaves a field null."""
    return {
        "oauth_consumer_key": f"myproxy:oa4mp,2012:/client/{secrets.token_hex(16)}",
        "oauth_client_pubkey": public_pem(rsa_key("gateway")),
        "name": "Old Gateway",
        "home_url": "https://old.example/",
        "error_url": "https://old.example/help",
        "email": "ops@old.example",
        "proxy_limited": False,
        "creation_ts": "2016-03-01 10:00:00",
    } | fields


def approval(client, approved=True, at="2016-03-02 11:30:00", approver="bob"):
    key = client["oauth_consumer_key"]
    return {
        "oauth_consumer_key": key,
        "approver": approver,
        "approved": approved,
        "approval_ts": at,
    }


def properties(record, dtd="http://localhost:1/properties.dtd"):
    """As Java's `Properties.storeToXML` writes it, but for the address of the DTD."""

    def text(name, value):
        if name.endswith("_ts"):
            return value.replace(" ", "T") + ".000Z"
        return str(value).lower() if isinstance(value, bool) else escape(value)

    entries = [f'<entry key="{n}">{text(n, v)}</entry>' for n, v in record.items() if v is not None]
    head = '<?xml version="1.0" encoding="UTF-8" standalone="no"?>'
    doctype = f'<!DOCTYPE properties SYSTEM "{dtd}">'
    return "\n".join(
        [head, doctype, "<properties>", "<comment>x</comment>", *entries, "</properties>"]
    )


def file_store(folder, clients, approvals, **options):
    for name, records in [("clients", clients), ("clientApprovals", approvals)]:
        (folder / name / "dataPath").mkdir(parents=True)
        for record in records:
            path = folder / name / "dataPath" / secrets.token_hex(16)
            path.write_text(properties(record, **options))
    return folder


def tables(schema, clients, approvals, moment="TIMESTAMP"):
    """SQL for PostgreSQL and MariaDB alike. `clients` has a column that the site added."""

    def literal(value):
        if isinstance(value, str):
            return "'" + value.replace("'", "''") + "'"
        return "NULL" if value is None else str(value)

    status = ", status TEXT" if any("status" in each for each in approvals) else ""
    statements = [
        f"CREATE SCHEMA {schema}",
        f"""CREATE TABLE {schema}.clients (oauth_consumer_key VARCHAR(255),
            oauth_client_pubkey TEXT, name TEXT, home_url TEXT, error_url TEXT, email TEXT,
            proxy_limited BOOLEAN, creation_ts {moment} NULL, local_note INTEGER DEFAULT 7)""",
        f"""CREATE TABLE {schema}.client_approvals (oauth_consumer_key VARCHAR(255), approver TEXT,
            approved BOOLEAN, approval_ts {moment} NULL{status})""",
    ]
    for table, records in [("clients", clients), ("client_approvals", approvals)]:
        for record in records:
            values = ", ".join(map(literal, record.values()))
            statements.append(
                f"INSERT INTO {schema}.{table} ({', '.join(record)}) VALUES ({values})"
            )
    return ";\n".join(statements) + ";\n"


class MariaDb:
    """A server of the tests' own, in UTC, with the account `reader`."""

    PASSWORD = "for-the-import"

    def __init__(self):
        # A socket's path must be short, and pytest's folders are not.
        self.folder = Path(tempfile.mkdtemp(prefix="gatepass-mariadb-"))
        self.port, self.socket = free_port(), f"--socket={self.folder}/socket"
        flags = ["--no-defaults", f"--datadir={self.folder}/data", "--innodb-log-file-size=4M"]
        flags += ["--user=root"] * (os.geteuid() == 0)
        run(
            "mariadb-install-db",
            *flags,
            "--auth-root-authentication-method=normal",
            "--skip-test-db",
        )
        flags += [self.socket, f"--port={self.port}", "--bind-address=127.0.0.1"]
        flags += ["--character-set-server=utf8mb4", "--default-time-zone=+00:00"]
        server = shutil.which("mariadbd") or "/usr/sbin/mariadbd"
        self.process = Process(self.folder / "server", server, *flags)
        self.process.wait_for(lambda: "ready for connections" in self.process.log, "MariaDB")
        self.sql(f"GRANT SELECT ON *.* TO reader@localhost IDENTIFIED BY '{self.PASSWORD}'")

    def url(self, database, password=PASSWORD):
        return f"mysql://reader:{password}@127.0.0.1:{self.port}/{database}"

    def sql(self, statements):
        flags = ["--no-defaults", self.socket, "--user=root", "--default-character-set=utf8mb4"]
        run("mariadb", *flags, "--binary-mode", input=statements)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.stop()
        shutil.rmtree(self.folder)
