"""A PostgreSQL server of the tests' own."""

import os
import secrets
import shutil
import tempfile
from pathlib import Path

from harness.process import free_port, run


def tool(name):
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    return found[-1] if found else name


class Postgres:
    """Its superuser is `postgres`, and it trusts every local client."""

    def __init__(self, primary=None):
        """With a `primary`, it is that server's streaming standby."""
        # Not under pytest's folder, which the account that runs the server cannot enter.
        self.folder = Path(tempfile.mkdtemp(prefix="gatepass-postgres-"))
        self.port = free_port()
        self.owner = {"user": "postgres", "group": "postgres"} if os.geteuid() == 0 else {}
        if self.owner:
            shutil.chown(self.folder, **self.owner)
        if primary:
            self._own("pg_basebackup", "-D", "data", "-d", primary.url(), "-RN", "-c", "fast")
        else:
            self._own("initdb", "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "-N")
        self.start()

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self.folder} -N 300"
        self._own("pg_ctl", "-D", "data", "-o", options, "-l", "log", "-w", "start")

    def stop(self, mode="fast"):
        self._own("pg_ctl", "-D", "data", "-m", mode, "-w", "stop")

    def promote(self):
        self._own("pg_ctl", "-D", "data", "-w", "promote")

    def url(self, database="postgres", user="postgres"):
        return f"postgres://{user}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        """Gives its name."""
        name = f"test_{secrets.token_hex(6)}"
        self.sql(f"CREATE DATABASE {name}")
        return name

    def sql(self, statements, database="postgres", user="postgres", check=True, **options):
        flags = ["-XqAt", "-v", "ON_ERROR_STOP=1"]
        url = self.url(database, user)
        return run(tool("psql"), *flags, url, input=statements, check=check, **options)

    def _own(self, name, *arguments, **options):
        run(tool(name), *arguments, cwd=self.folder, **self.owner, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._own("pg_ctl", "-D", "data", "-m", "immediate", "-w", "stop", check=False)
        shutil.rmtree(self.folder)
