"""PgBouncer in transaction mode, in front of one of the tests' PostgreSQL servers."""

from harness.process import Process, free_port, is_listening
from harness.sites.cluster import OWNER, STORES


class PgBouncer:
    """It hands out its few server connections in turn, so no client keeps one by luck."""

    def __init__(self, postgres, settings=""):
        self.port = free_port()
        # The account that runs it can read the server's folder, but not pytest's.
        stem = postgres.folder / f"pgbouncer-{self.port}"
        users, config = stem.with_suffix(".users"), stem.with_suffix(".ini")
        names = [OWNER, *(f"gatepass_{store}" for store in STORES)]
        users.write_text("".join(f'"{name}" ""\n' for name in names))
        lines = ["[databases]", f"* = host=127.0.0.1 port={postgres.port}", "[pgbouncer]"]
        lines += ["listen_addr = 127.0.0.1", f"listen_port = {self.port}", "unix_socket_dir ="]
        lines += ["auth_type = trust", f"auth_file = {users}", "pool_mode = transaction"]
        lines += ["default_pool_size = 3", "server_round_robin = 1", settings]
        config.write_text("\n".join(lines) + "\n")
        self.process = Process(stem, "pgbouncer", config, **postgres.owner)
        self.process.wait_for(lambda: is_listening(self.port), "PgBouncer")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.stop()
