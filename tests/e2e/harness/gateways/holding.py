"""A gateway's grant, with the one SSH certificate that it has bought."""

from harness.gateways.oauth2 import Client
from harness.servers.myproxy import ALICE
from harness.servers.sshd import Key
from harness.sites.directory import refresh


def ssh_client(site):
    return Client(site, "--ssh", "true", "--renewal-days", "7", method="client_secret_post")


class Holding:
    def __init__(self, client, user=ALICE):
        self.client, self.tokens = client, dict(client.grant(user, "ssh offline_access"))
        self.key = Key(client.site.folder).certify(client, self.tokens)
        self.serial = self.key.certificate.serial
        [self.entry] = client.site.json("ledger", "--serial", f"{self.serial:X}")
        self.id = self.entry["grant_id"]

    def renew(self):
        """Gives the status, and keeps the new tokens if there are any."""
        reply = refresh(self.client, self.tokens)
        self.tokens |= reply.json() if reply.ok else {}
        return reply.status_code

    def end(self):
        assert self.client.revoke(self.tokens["refresh_token"]).status_code == 200
        return self
