"""A running Gatepass, as its operator sees it."""

import json
import secrets
from pathlib import Path

from .gateway import Gateway, public_pem, rsa_key
from .process import BINARY, Process, run


class Site:
    """`config` has an `[admin]` section, and `ca` verifies the edge at `url`."""

    def __init__(self, config, url, ca):
        self.config, self.url, self.ca = Path(config), url, str(ca)

    @property
    def oauth2_url(self):
        return self.url.rsplit("/", 1)[0] + "/oauth2"

    def cli(self, *arguments, **options):
        return run(BINARY, "--config", self.config, *arguments, **options)

    def json(self, *arguments, **options):
        return json.loads(self.cli(*arguments, "--json", **options).stdout)

    def add_gateway(self, *settings, name="Test Gateway", approve=True, key=None):
        """`settings` are flags of `gatepass gateway set`."""
        key = key or rsa_key("gateway")
        flags = ["--name", name, "--email", f"{secrets.token_hex(4)}@gateway.example"]
        flags += ["--home-url", "https://gateway.example/"]
        flags += ["--error-url", "https://gateway.example/help", "--public-key", "-"]
        flags += ["--approve"] * approve
        consumer_key = self.json("gateway", "add", *flags, input=public_pem(key))["consumer_key"]
        if settings:
            self.cli("gateway", "set", consumer_key, *settings)
        return Gateway(self, consumer_key, key)


class Dev(Site):
    """`gatepass dev` in `folder`. `env` can override any config key."""

    def __init__(self, folder, *flags, env=None):
        self.folder, self.flags, self.env = Path(folder), flags, env
        self.start("--port", "0")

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
        """It comes back on the same ports."""
        assert self.process.stop() == 0
        self.config.write_text(f"{self.config.read_text()}\n{add_to_config}")
        self.start()

    @property
    def log(self):
        return self.process.log

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.stop()
