"""A running Gatepass, as its operator sees it."""

import json
import secrets
from pathlib import Path

from harness.gateways.oauth1 import Gateway, public_pem, rsa_key
from harness.process import BINARY, run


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

    def show(self, gateway):
        return self.json("gateway", "show", gateway.consumer_key)

    def ledger(self, gateway, *flags):
        return self.json("ledger", "--gateway", gateway.consumer_key, *flags)

    def alerts(self, gateway):
        found = self.json("alert", "list")
        return [alert for alert in found if alert["consumer_key"] == gateway.consumer_key]

    def add_staff(self, name=None):
        """Gives the name and the password."""
        name, password = name or f"staff-{secrets.token_hex(4)}", secrets.token_urlsafe()
        self.cli("staff", "add", name, input=password)
        return name, password
