"""A site as an operator deploys it: `gatepass init`, then a folder and a process to a replica."""

import json
import shutil
import signal
from pathlib import Path

import requests

from harness.gateways.balancer import BalancedGateway, balanced
from harness.process import BINARY, ROOT, Process, free_port, run
from harness.sites.site import Site
from harness.users.forms import Form

SERVICES = ("transactions", "registry", "issuer")
COMPONENTS = (*SERVICES, "admin-ui", "edge")
STORES = ("registry", "transactions")
OWNER = "gatepass_owner"
SQL = ROOT / "deploy/postgres"


def new_database(postgres):
    """Gives the name of an empty database that belongs to the shipped owner's role."""
    postgres.sql((SQL / "roles.sql").read_text())
    name = postgres.new_database()
    postgres.sql(f"ALTER DATABASE {name} OWNER TO {OWNER}")
    return name


def section(component):
    return f"GATEPASS_{component.upper().replace('-', '_')}__"


class Replica:
    """One host: a copy of its component's folder, and `gatepass serve`."""

    def __init__(self, name, source, folder, port, env):
        self.name, self.folder, self.port = name, shutil.copytree(source, folder), port
        self.config, self.process = folder / "gatepass.toml", None
        private = f"127.0.0.1:{free_port()}"
        self.private_url = f"http://{private}"
        others = tuple(section(other) for other in COMPONENTS if other != name)
        self.env = {
            f"{section(name)}LISTEN": f"127.0.0.1:{port}",
            "GATEPASS_TELEMETRY__LISTEN": private,
            **{key: value for key, value in env.items() if not key.startswith(others)},
        }

    def start(self):
        command = [BINARY, "--config", self.config, "serve", self.name]
        # So that both of tokio's schedulers are tested.
        command += ["--threads", "2"] if self.folder.name.endswith("-2") else []
        self.process = Process(self.folder, *command, env=self.env)

    def stop(self, sign=signal.SIGTERM):
        return self.process.stop(sign)

    def signal(self, sign):
        self.process.child.send_signal(sign)

    def restart(self):
        assert self.stop() == 0, self.log
        self.start()
        self.wait_ready()

    def cli(self, *arguments, env=(), **options):
        return run(BINARY, "--config", self.config, *arguments, env=self.env | dict(env), **options)

    def probe(self, path):
        """Gives the status on the private port, or None if nothing answers."""
        try:
            return requests.get(self.private_url + path, timeout=30).status_code
        except requests.ConnectionError:
            return None

    def wait_ready(self):
        self.process.wait_for(lambda: self.probe("/readyz") == 200, f"{self.name} to be ready")

    def metrics(self):
        """Gives each sample's value by its name and labels, as they are written."""
        lines = requests.get(f"{self.private_url}/metrics", timeout=30).text.splitlines()
        samples = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return {series: float(value) for series, value in samples}

    def served(self):
        return sum(n for name, n in self.metrics().items() if "requests_total" in name)

    @property
    def log(self):
        return self.process.log


class Cluster(Site):
    """`cluster["edge"]` is the edge's replicas. Nothing runs until `start`.

    Without `postgres` it uses SQLite, and without `myproxy` servers the built-in CA.
    """

    def __init__(self, folder, postgres=None, myproxy=(), replicas=2, env=None, directory=()):
        self.folder, self.postgres, self.myproxy = Path(folder), postgres, myproxy
        self.directory = directory
        self.setup = self.folder / "setup"
        ports = {name: [free_port() for _ in range(replicas)] for name in COMPONENTS}
        url = f"https://localhost:{ports['edge'][0]}/oauth"
        self.admin_url = f"https://localhost:{ports['admin-ui'][0]}"
        super().__init__(self.setup / "gatepass.toml", url, self.setup / "ca.pem")

        flags = ["--dir", self.setup, "--public-url", url, "--admin-url", self.admin_url, "--ssh"]
        flags += [f"--host={name}=127.0.0.1:{port}" for name in SERVICES for port in ports[name]]
        if myproxy:
            flags += [*myproxy[0].flags(retriever=True), "--myproxy-names-are-accounts"]
            flags += [f"--myproxy={server.address}" for server in myproxy[1:]]
        if directory:
            flags += directory[0].flags(*(server.url for server in directory))
        if postgres:
            self.database = new_database(postgres)
            flags += ["--database", postgres.url(self.database, OWNER)]
        run(BINARY, "init", *flags)

        self.env, self.replicas = env or {}, []
        for name in COMPONENTS:
            for port in ports[name]:
                self.add_replica(name, port)

    def add_replica(self, name, port=None):
        folder = self.folder / f"{name}-{len(self[name]) + 1}"
        replica = Replica(name, self.setup / name, folder, port or free_port(), self.env)
        if self.postgres and name in STORES:
            url = self.postgres.url(self.database, f"gatepass_{name}")
            (folder / "database.url").write_text(url)
        self.replicas.append(replica)
        return replica

    def __getitem__(self, name):
        return [replica for replica in self.replicas if replica.name == name]

    @property
    def issuer(self):
        """The first of them."""
        return self["issuer"][0]

    def migrate(self):
        self.cli("migrate")
        self.sql((SQL / "grants.sql").read_text())

    def start(self):
        if self.postgres:
            self.migrate()
        for replica in self.replicas:
            replica.start()
        self.wait_ready()

    def wait_ready(self):
        for replica in self.replicas:
            replica.wait_ready()

    def stop(self):
        for replica in self.replicas:
            if replica.process:
                replica.stop(signal.SIGKILL)

    def sql(self, statements, user=OWNER):
        return self.postgres.sql(statements, self.database, user).stdout.strip()

    def identity(self, *arguments):
        return json.loads(run(BINARY, "identity", "--dir", self.setup, "--json", *arguments).stdout)

    def browser(self, name="edge"):
        return balanced([replica.port for replica in self[name]])

    def add_gateway(self, *settings, **options):
        added = super().add_gateway(*settings, **options)
        return BalancedGateway(self, added.consumer_key, added.key)

    def staff_browser(self, name, password):
        browser = self.browser("admin-ui")
        form = Form(self, f"{self.admin_url}/sign-in", browser)
        answer = form.submit(username=name, password=password)
        assert answer.status_code == 303, answer.text
        return browser

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
