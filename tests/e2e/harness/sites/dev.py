"""A whole site in one process, which is given the servers that its tests need."""

import contextlib
import json
import sqlite3
from pathlib import Path

import requests

from harness.gateways.oauth2 import Client
from harness.process import BINARY, Process, free_port, wait_until
from harness.servers.smtp import parse_mail
from harness.sites.settings import METRICS
from harness.sites.site import Site


class DevSite(Site):
    """`gatepass dev` in `folder`. `env` can override any config key.

    MyProxy, PostgreSQL and SMTP are given by their flags or `env`. Three parts need more:

        DevSite(folder, ldap=Ldap(slapd, sweep_seconds=1))
        DevSite(folder, clusters=AlpineAndBirch())
        DevSite(folder, pkcs11=Pkcs11(hsm, keys))

    Each part has `flags` and `env` for the start, and is attached once the site runs.
    """

    def __init__(self, folder, *flags, env=None, ldap=None, clusters=None, pkcs11=None):
        self.folder, self.flags, self.env = Path(folder), flags, {}
        self.ldap, self.clusters, self.pkcs11 = ldap, clusters, pkcs11
        parts = [part for part in (ldap, clusters, pkcs11) if part]
        for part in parts:
            self.flags += tuple(part.flags)
            self.env |= part.env
        self.env |= env or {}

        # Another process could take a port of the system's choosing during a restart.
        self.start("--port", free_port())
        with contextlib.ExitStack() as stack:
            # A restart replaces the process, so it is looked up only at the end.
            stack.callback(lambda: self.process.stop())
            for part in parts:
                part.attach(self, stack)
            self._stack = stack.pop_all()

    def start(self, *more):
        command = [BINARY, "dev", "--json", "--dir", self.folder, *self.flags, *more]
        self.process = Process(self.folder, *command, env=self.env)
        read = self.process.out_file.read_text
        self.process.wait_for(lambda: "\nready" in read(), "ready")
        started = json.loads(read().splitlines()[0])
        super().__init__(started["config"], started["url"], started["ca_file"])
        self.admin_url, self.demo_url = started["admin_url"], started["demo_url"]
        self.staff = (started["staff"]["name"], started["staff"]["password"])
        # Only the built-in CA has one.
        self.user = started["user"] and (started["user"]["name"], started["user"]["password"])

    def restart(self, add_to_config=""):
        """It comes back at the same `url`."""
        assert self.process.stop() == 0
        self.config.write_text(f"{self.config.read_text()}\n{add_to_config}")
        self.start()

    def cli(self, *arguments, env=None, **options):
        # A command finds the tokens, and the keys in them, as the server does.
        own = self.env if self.pkcs11 else {}
        return super().cli(*arguments, env=own | (env or {}), **options)

    def client(self, *settings, **options):
        """A gateway that may renew and use the site's clusters. `settings` change its own."""
        part = self.clusters or self.pkcs11
        allowed = part.gateway_flags() if part else ["--ssh", "true"]
        client = Client(self, *allowed, "--renewal-days", "7", **options)
        if settings:
            self.cli("gateway", "set", client.id, *settings)
        return client

    @property
    def sshd(self):
        return self.clusters.sshd

    @property
    def slurm(self):
        return self.clusters.slurm

    @property
    def log(self):
        return self.process.log

    def telemetry(self, path):
        """The site must have a part, or `shared_site_env`, to listen for this."""
        return requests.get(f"http://{self.env[METRICS]}{path}", timeout=30)

    def metric(self, series):
        lines = self.telemetry("/metrics").text.splitlines()
        return next((float(it.split()[-1]) for it in lines if it.startswith(f"{series} ")), None)

    def is_ready(self):
        return self.telemetry("/readyz").ok

    def all_that_it_shows(self):
        metrics = self.telemetry("/metrics").text
        return self.log + self.process.out_file.read_text() + metrics

    def mail(self, mentioning):
        """The messages in `dev`'s folder that mention something, oldest first."""
        messages = [parse_mail(file.read_bytes()) for file in self.mail_files()]
        return [message for message in messages if mentioning in message.get_content()]

    def mail_files(self):
        return sorted(self.folder.glob("mail/*.eml"))

    def wait_for_empty_outbox(self):
        wait_until(lambda: not self.sql("registry", "SELECT id FROM outbox"), "the outbox to empty")

    def sql(self, service, statement, *values):
        """For what only time could otherwise bring about."""
        connection = sqlite3.connect(self.folder / service / f"{service}.db", timeout=30)
        with contextlib.closing(connection), connection:
            return connection.execute(statement, values).fetchall()

    def add_past_entries(self, entries):
        """Each is a dict of the ledger's columns."""
        texts = "username consumer_key gateway_name serial subject actor detail"
        texts += " user_address gateway_address"
        blank = dict.fromkeys(texts.split(), "") | {"at": 0, "kind": "issued"}
        blank |= {"not_before": 0, "not_after": 0}
        rows = [list((blank | entry).values()) for entry in entries]
        marks = ",".join([f"({','.join('?' * len(blank))})"] * len(rows))
        statement = f"INSERT INTO ledger ({','.join(blank)}) VALUES {marks}"
        self.sql("transactions", statement, *[value for row in rows for value in row])

    def everything_kept(self):
        """The bytes of the log, the databases and the mail."""
        files = [self.process.log_file, *self.folder.glob("*/*.db*"), *self.mail_files()]
        return b"".join(file.read_bytes() for file in files)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()
