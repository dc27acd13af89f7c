"""What the benchmark measures: `serve all`, its database and its CA, under the load generator."""

import json
import os
import sqlite3
import statistics
import subprocess
import sys
import time
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path
from urllib.parse import urlsplit

import requests

from .gateway import CALLBACK, private_pem
from .myproxy import ALICE
from .process import BINARY, Process, free_port, run
from .site import Site
from .user import Form

LOAD = BINARY.parent / "examples/load"
STAFF = ("staff", "benchmark staff")
ADMIN_PAGES = ["", "queue", "gateways", "gateways?search=9999", "users", "ledger"]
ADMIN_PAGES += ["ledger?user=user77", "ledger?gateway=Filler+77", "ledger?serial=77"]
ADMIN_PAGES += ["ledger?kind=issued", "ledger?kind=denied", "gateway?key=filler-77"]
ADMIN_PAGES += ["ledger?until=2000-01-01", "ledger?since=2100-01-01"]
ADMIN_PAGES += [f"ledger?until={date.today() - timedelta(days=20)}"]


def say(text):
    print(f"... {text}", file=sys.stderr, flush=True)


def cpu_seconds(pid):
    """Of a process and its children, living or reaped."""
    try:
        ticks = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[11:15]
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except (FileNotFoundError, ProcessLookupError):
        return 0
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK") + sum(map(cpu_seconds, children))


class Rig:
    """`gatepass serve all`, on MyProxy or else the built-in CA, and on PostgreSQL or SQLite."""

    def __init__(self, folder, myproxy, postgres, binary=BINARY):
        self.binary = binary
        self.folder, self.myproxy, self.postgres = folder, myproxy, postgres
        self.port, self.private_port = free_port(), free_port()
        url, self.admin_url = (
            f"https://localhost:{self.port}/oauth",
            f"https://localhost:{free_port()}",
        )
        flags = ["--dir", folder, "--public-url", url, "--admin-url", self.admin_url]
        flags += [
            f"--host={name}=127.0.0.1:{free_port()}"
            for name in ("registry", "transactions", "issuer")
        ]
        flags += myproxy.flags() if myproxy else ["--oauth2"]
        if postgres:
            self.database = postgres.new_database()
            flags += ["--database", postgres.url(self.database)]
        run(binary, "init", *flags)
        self.site = Site(folder / "gatepass.toml", url, folder / "ca.pem")
        if not myproxy:
            self.site.cli("account", "add", ALICE[0], input=ALICE[1])
        self.start()
        self.gateway = self.site.add_gateway("--redirect-uri", CALLBACK, "--renewal-days", "1")
        (folder / "gateway.key").write_text(private_pem(self.gateway.key))

    def another(self, name, myproxy, binary=BINARY):
        """A new site, on the same kind of database."""
        return Rig(self.folder.with_name(name), myproxy, self.postgres, binary)

    def start(self):
        """Gives the seconds until it is ready."""
        env = {"GATEPASS_TELEMETRY__LISTEN": f"127.0.0.1:{self.private_port}"}
        started = time.monotonic()
        self.process = Process(
            self.folder / "serve",
            self.binary,
            "--config",
            self.site.config,
            "serve",
            "all",
            env=env,
        )
        self.process.wait_for(self.is_ready, "ready")
        return time.monotonic() - started

    def restart(self):
        self.process.stop()
        return self.start()

    def is_ready(self):
        try:
            return requests.get(f"http://127.0.0.1:{self.private_port}/readyz", timeout=5).ok
        except requests.ConnectionError:
            return False

    def megabytes(self, field="VmRSS"):
        status = Path(f"/proc/{self.process.child.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6

    def cpu(self):
        pids = {"Gatepass": self.process.child.pid}
        if self.myproxy:
            pids["MyProxy"] = self.myproxy.pid
        if self.postgres:
            pids["PostgreSQL"] = (
                (self.postgres.folder / "data/postmaster.pid").read_text().split()[0]
            )
        return {name: cpu_seconds(pid) for name, pid in pids.items()} | {
            "load": sum(os.times()[2:4])
        }

    def load(self, phase, count, concurrency):
        """Gives the load generator's figures, with the rate and each process's CPU per round."""
        say(f"{phase}: {count}, {concurrency} at once")
        flags = {
            "count": count,
            "concurrency": concurrency,
            "port": self.port,
            "username": ALICE[0],
        }
        flags |= {"edge-ca": self.site.ca, "consumer-key": self.gateway.consumer_key}
        flags |= {
            "key-file": self.folder / "gateway.key",
            "user-ca": self.folder / "issuer/user-ca.pem",
        }
        if self.myproxy:
            flags |= {
                "user-ca": self.myproxy.ca,
                "myproxy-port": self.myproxy.port,
                "myproxy-pid": self.myproxy.pid,
            }
        command = [LOAD, phase, *(f"--{name}={value}" for name, value in flags.items())]
        before = self.cpu()
        figures = json.loads(
            subprocess.check_output(command, env=os.environ | {"LOAD_PASSWORD": ALICE[1]})
        )
        figures["cpu"] = {
            name: (after - before[name]) * 1000 / count for name, after in self.cpu().items()
        }
        figures["rate"] = count / figures.get("seconds", float("inf"))
        return figures

    def fill(self):
        """Adds 10,000 gateways, and 1,000,000 ledger entries over the last 30 days."""
        say("filling the database")
        numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})"
        copied = """home_url, error_url, email, public_key, previous_key_until, created_at,
            max_lifetime_seconds, callback_origins, refuse_sha1, proxy_limited, redirect_uris,
            renewal_days, ssh, ssh_source_address, ssh_force_command, ssh_permit_pty,
            ssh_permit_forwarding, registered_from"""
        registry = f"""
            {numbers.format(10_000)}
            INSERT INTO clients (consumer_key, name, folded_name, search_text, {copied})
            SELECT 'filler-' || i, 'Filler ' || i, 'filler' || i, 'filler ' || i, {copied}
            FROM n, clients;
            INSERT INTO approvals SELECT consumer_key, 'approved', 'admin', created_at
            FROM clients WHERE consumer_key LIKE 'filler-%';"""
        transactions = f"""
            {numbers.format(1_000_000)}
            INSERT INTO ledger (at, kind, username, consumer_key, gateway_name, serial, subject,
                not_before, not_after, user_address, gateway_address, actor, detail)
            SELECT {int(time.time()) - 2_500_000} + i * 5 / 2,
                CASE WHEN i % 20 = 0 THEN 'failed_sign_in' ELSE 'issued' END, 'user' || i % 5000,
                'filler-' || (1 + i % 10000), 'Filler', '' || i, '/DC=org/DC=example/CN=A User',
                1, 2, '192.0.2.1', '192.0.2.2', '', 'Signed by localhost:7512.' FROM n;"""
        if self.postgres:
            self.postgres.sql(
                f"{registry} {transactions} VACUUM ANALYZE; CHECKPOINT;", self.database
            )
            return
        for name, statements in {"registry": registry, "transactions": transactions}.items():
            with closing(sqlite3.connect(self.folder / f"{name}/{name}.db")) as database:
                database.executescript(f"PRAGMA cache_size = -500000; {statements}")

    def slowest_admin_page(self):
        """Gives the milliseconds, as a median of five, and the page."""
        self.site.cli("staff", "add", STAFF[0], input=STAFF[1])
        session = requests.Session()
        Form(self.site, f"{self.admin_url}/sign-in", session).submit(
            username=STAFF[0], password=STAFF[1]
        )

        def fetch(page):
            answer = session.get(f"{self.admin_url}/{page}", verify=self.site.ca)
            assert answer.ok and "sign-in" not in urlsplit(answer.url).path, page
            return answer.elapsed.total_seconds() * 1000

        return max((statistics.median(fetch(page) for _ in range(5)), page) for page in ADMIN_PAGES)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.stop()
