"""What the benchmark measures: `serve all`, its database and its CA, under the load generator."""

import json
import re
import sqlite3
import statistics
import subprocess
import time
from contextlib import closing
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path
from urllib.parse import urlsplit

import requests

from harness.gateways.oauth1 import CALLBACK, private_pem
from harness.gateways.oauth2 import Client
from harness.load.filling import NUMBERS
from harness.load.generator import AT_ONCE, generate, say
from harness.load.usage import cpu_seconds, megabytes
from harness.process import BINARY, Process, free_port, run, wait_until
from harness.servers.ldap import HPC, LOCKED_BY_STAFF, entry, person
from harness.servers.myproxy import ALICE
from harness.servers.sshd import Key
from harness.sites.site import Site
from harness.users.forms import Form

STAFF = ("staff", "benchmark staff")
ADMIN_PAGES = ["", "queue", "gateways", "gateways?search=9999", "users", "ledger"]
ADMIN_PAGES += ["ledger?user=user77", "ledger?gateway=Filler+77", "ledger?serial=77"]
ADMIN_PAGES += ["ledger?kind=issued", "ledger?kind=denied", "gateway?key=filler-77"]
ADMIN_PAGES += ["ledger?until=2000-01-01", "ledger?since=2100-01-01"]
ADMIN_PAGES += [f"ledger?until={date.today() - timedelta(days=20)}"]
SSH_RENEWAL = "openid ssh offline_access"


class OwnCommands(Site):
    """Is managed by the binary that serves it, which may be another release."""

    def __init__(self, binary, *arguments):
        super().__init__(*arguments)
        self.binary = binary

    def cli(self, *arguments, **options):
        return run(self.binary, "--config", self.config, *arguments, **options)


class Rig:
    """`gatepass serve all`, on MyProxy or else the built-in CA, and on PostgreSQL or SQLite."""

    # An SSH certificate then takes a refresh and `/sshcert`, in place of an exchange.
    refreshes = False

    def __init__(
        self,
        folder,
        myproxy,
        postgres,
        binary=BINARY,
        ssh=False,
        personal=False,
        slapd=None,
        threads=None,
    ):
        self.binary, self.slapd = binary, slapd
        self.serve_flags = ["--threads", threads] if threads else []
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
        flags += ["--ssh"] if ssh else []
        flags += ["--personal"] if personal else []
        flags += slapd.flags(group=HPC) if slapd else []
        if postgres:
            self.database = postgres.new_database()
            flags += ["--database", postgres.url(self.database)]
        run(binary, "init", *flags)
        self.site = OwnCommands(binary, folder / "gatepass.toml", url, folder / "ca.pem")
        if not myproxy and not slapd:
            self.site.cli("account", "add", ALICE[0], input=ALICE[1])
        self.start()
        self.gateway = self.site.add_gateway("--redirect-uri", CALLBACK, "--renewal-days", "1")
        (folder / "gateway.key").write_text(private_pem(self.gateway.key))

    def another(self, name, myproxy, binary=BINARY, **options):
        """A new site, on the same kind of database."""
        return Rig(self.folder.with_name(name), myproxy, self.postgres, binary, **options)

    def start(self):
        """Gives the seconds until it is ready."""
        env = {"GATEPASS_TELEMETRY__LISTEN": f"127.0.0.1:{self.private_port}"}
        if self.binary == BINARY:
            # One user stands for all of a site's.
            for cap in ("GRANTS", "CERTIFICATES"):
                env[f"GATEPASS_TRANSACTIONS__LIMITS__{cap}_PER_USER"] = 1_000_000
        started = time.monotonic()
        self.process = Process(
            self.folder / "serve",
            self.binary,
            "--config",
            self.site.config,
            "serve",
            "all",
            *self.serve_flags,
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
        return megabytes(self.process.child.pid, field)

    def cpu(self):
        pids = {"Gatepass": self.process.child.pid}
        if self.myproxy:
            pids["MyProxy"] = self.myproxy.pid
        if self.slapd:
            pids["slapd"] = self.slapd.pid
        if self.postgres:
            pids["PostgreSQL"] = (
                (self.postgres.folder / "data/postmaster.pid").read_text().split()[0]
            )
        return {name: cpu_seconds(pid) for name, pid in pids.items()}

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
        return generate(self, [phase, *(f"--{name}={value}" for name, value in flags.items())])

    @cached_property
    def ssh_client(self):
        flags = ["--ssh", "true", "--renewal-days", "1"]
        return Client(self.site, *flags, method="client_secret_post")

    def ssh_job(self):
        """The grants are new, since one may hold only so many certificates."""
        client = self.ssh_client
        tokens = [client.grant(ALICE, SSH_RENEWAL)["refresh_token"] for _ in range(AT_ONCE)]
        login = {"client_id": client.id, "client_secret": client.secret, "refresh_tokens": tokens}
        return {
            "tls_ca": str(self.site.ca),
            "ssh_ca": self.site.cli("ssh", "ca-key").stdout.splitlines()[0],
            "public_key": Key(self.folder).public,
            "server": {"gatepass": login | {"refreshes": self.refreshes}},
        }

    def sweep(self, users):
        """Restarts with this many users, each with a grant, of whom one in 100 has left.

        Gives the seconds of the sweep that follows, which has met none of them before.
        """
        say(f"loading {users:,} users and their grants")
        self.ssh_client.grant(ALICE, SSH_RENEWAL)
        self.process.stop()

        numbers, uuid = range(1, users + 1), "00000000-0000-4000-8000-"
        left = {0: {"pwdAccountLockedTime": LOCKED_BY_STAFF}, 100: {"shadowExpire": 1}}
        people = [
            # With another primary group, only the list of members lets them in.
            person(
                f"user{i}", entryUUID=f"{uuid}{10**11 + i}", gidNumber=100, **left.get(i % 200, {})
            )
            for i in numbers
        ]
        members = [f"user{i}" for i in numbers]
        group = entry(HPC, objectClass="posixGroup", cn="hpc", gidNumber=5000, memberUid=members)
        self.slapd.delete(HPC)
        self.slapd.load([*people, group])

        copied = """consumer_key, gateway_name, user_address, method, scope, acr, lifetime_seconds,
            code_challenge, redirect_uri, nonce, refresh_hash, ended, created_at, expires_at,
            matters_until"""
        unique = f"CAST('filler' || i AS {'bytea' if self.postgres else 'blob'})"
        self.sql(
            transactions=f"""
            {NUMBERS.format(users)}
            INSERT INTO grants
                (id, username, folded_username, entry_id, code_hash, family_hash, {copied})
            SELECT substr(id, 10) || (100000000 + i), 'user' || i, 'user' || i,
                '{uuid}' || (100000000000 + i), {unique}, {unique}, {copied} FROM n, grants;
            UPDATE grants SET ended = true WHERE username = '{ALICE[0]}';"""
        )

        return self._start_and_sweep(users, users // 100)

    def sweep_again(self, users):
        self.process.stop()
        return self._start_and_sweep(users - users // 100, 0)

    def _start_and_sweep(self, users, left):
        self.start()
        swept = re.compile(rf"the directory was swept users={users} left=(\d+) seconds=([\d.]+)")
        found = wait_until(lambda: swept.search(self.process.log), "the sweep", 300)
        assert int(found[1]) == left
        return float(found[2])

    def fill(self, entries=1_000_000):
        """Adds 10,000 gateways, and ledger entries over the last 30 days."""
        say("filling the database")
        copied = """home_url, error_url, email, public_key, previous_key_until, created_at,
            settings, registered_from"""
        registry = f"""
            {NUMBERS.format(10_000)}
            INSERT INTO clients (consumer_key, name, folded_name, search_text, {copied})
            SELECT 'filler-' || i, 'Filler ' || i, 'filler' || i, 'filler ' || i, {copied}
            FROM n, clients;
            INSERT INTO approvals SELECT consumer_key, 'approved', 'admin', created_at
            FROM clients WHERE consumer_key LIKE 'filler-%';"""
        transactions = f"""
            {NUMBERS.format(entries)}
            INSERT INTO ledger (at, kind, username, consumer_key, gateway_name, serial, subject,
                not_before, not_after, user_address, gateway_address, actor, detail)
            SELECT {int(time.time()) - 2_500_000} + CAST(i AS bigint) * 2500000 / {entries},
                CASE WHEN i % 20 = 0 THEN 'failed_sign_in' ELSE 'issued' END, 'user' || i % 5000,
                'filler-' || (1 + i % 10000), 'Filler', '' || i, '/DC=org/DC=example/CN=A User',
                1, 2, '192.0.2.1', '192.0.2.2', '', 'Signed by localhost:7512.' FROM n;"""
        self.sql(registry=registry, transactions=transactions)

    def unseal(self):
        """Makes it a site that has yet to seal. It must have no grants."""
        self.process.stop()
        config = self.site.config.read_text()
        assert "sealing_keys" in config
        self.site.config.write_text(re.sub(r"(?m)^sealing_keys = .*", "", config))
        self.sql(transactions="DELETE FROM ledger_checkpoints;")
        self.start()

    def seal(self, last_entry):
        """Gives the seconds until the ledger is signed up to that entry."""
        started = time.monotonic()
        self.site.cli("seal", "grants")

        def is_signed():
            signed = re.findall(r"last_entry=(\d+)", self.process.log)
            return signed and int(signed[-1]) >= last_entry

        wait_until(is_signed, "the ledger to be signed", 900)
        return time.monotonic() - started

    def verify(self):
        """Gives the report of `ledger verify`, its seconds, and its peak memory in MB."""
        command = [self.binary, "--config", self.site.config, "ledger", "verify", "--json"]
        started, peak = time.monotonic(), 0
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            # The peak that wait4 reports would include this process's, from before the exec.
            while child.poll() is None:
                status = Path(f"/proc/{child.pid}/status").read_text()
                peak = max([peak, *map(int, re.findall(r"VmHWM:\s*(\d+)", status))])
                time.sleep(0.02)
            seconds, report = time.monotonic() - started, json.load(child.stdout)
        assert report["valid"], report
        return report, seconds, peak * 1024 / 1e6

    def sql(self, **by_service):
        if self.postgres:
            statements = " ".join(by_service.values())
            self.postgres.sql(
                f"{statements} VACUUM ANALYZE; CHECKPOINT;", self.database, timeout=3600
            )
            return
        for name, statements in by_service.items():
            with closing(sqlite3.connect(self.folder / f"{name}/{name}.db")) as database:
                database.executescript(f"PRAGMA cache_size = -500000; {statements}")

    def stored_bytes(self):
        """Of the tables that certificates fill, with their indexes."""

        def size(table):
            if self.postgres:
                query = f"SELECT pg_total_relation_size('{table}')"
                return self.postgres.sql(query, self.database).stdout
            query = f"""SELECT sum(pgsize) FROM dbstat
                WHERE name IN (SELECT name FROM sqlite_master WHERE tbl_name = '{table}')"""
            return run("sqlite3", self.folder / "transactions/transactions.db", query).stdout

        return {it: int(size(it)) for it in ("ledger", "ledger_checkpoints", "ssh_certificates")}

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
