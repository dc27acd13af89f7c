"""Users of the directory whose grants a gateway holds, at a site with replicas."""

import itertools
import time
from dataclasses import dataclass, field
from functools import partial

import requests

from harness.gateways.oauth2 import Client, error
from harness.load.flow import PATIENCE
from harness.servers.ldap import PASSWORD, dn, person
from harness.sites.directory import refresh
from harness.sites.tampering import ssh_certificate

SCOPE = "openid ssh offline_access"
ENDED, SPENT = (400, "invalid_grant"), (401, "invalid_token")
DROPPED = (requests.ConnectionError, requests.exceptions.ChunkedEncodingError)


def enrol(names, slapd, myproxy):
    """MyProxy checks their passwords, and the directory their standing."""
    slapd.add(*map(person, names))
    with (myproxy.folder / "passwords").open("a") as file:
        file.writelines(f"{name}:{PASSWORD}:myproxy\n" for name in names)
    with (myproxy.folder / "grid-mapfile").open("a") as file:
        file.writelines(f'"/DC=org/DC=example/CN={name}" {name}\n' for name in names)


class Keeper(Client):
    """A gateway that reaches every edge. Each of its grants is for the next of `names`."""

    def __init__(self, cluster, names, key):
        super().__init__(cluster, "--ssh", "true", "--renewal-days", "7")
        self.names, self.key = iter(names), key

    def session(self):
        session = super().session()
        session.mount("https://", self.site.browser().get_adapter("https://"))
        session.headers["Connection"] = "close"
        return session

    def new_grant(self):
        return Grant(self, next(self.names))

    def owners(self):
        """The users whose grants stand."""
        return {grant["username"] for grant in self.grants()}


@dataclass
class Renewal:
    began: float = field(default_factory=time.monotonic)
    ended: float = 0
    # When each request that failed did so, and how.
    failures: list = field(default_factory=list)
    tokens: dict | None = None
    # None if the reply that had the certificate was lost.
    serial: int | None = None

    def persist(self, send):
        """Gives the first answer that is not a fault of the site, and the count of those before."""
        deadline = time.monotonic() + PATIENCE
        for tries in itertools.count():
            try:
                if (reply := send()).status_code != 503:
                    return reply, tries
                failure = f"503 from {reply.url}: {reply.text}"
            except DROPPED as dropped:
                failure = repr(dropped)
            self.failures.append((time.monotonic(), failure))
            assert time.monotonic() < deadline, failure
            time.sleep(0.1)


class Grant:
    def __init__(self, keeper, user):
        self.keeper, self.user = keeper, user
        returned = keeper.approve((user, PASSWORD), SCOPE)
        self.redeem = partial(
            keeper.redeem, returned, state=keeper.state, code_verifier=keeper.verifier
        )
        self.tokens = self.redeem()

    def refresh(self):
        """It keeps nothing of the answer."""
        return refresh(self.keeper, self.tokens)

    def sshcert(self):
        return self.keeper.sshcert(self.tokens, self.keeper.key.public)

    def renew(self):
        """As the manual says: repeat a request that failed, and store the new tokens first."""
        renewal = Renewal()
        reply, _ = renewal.persist(self.refresh)
        assert reply.status_code == 200, f"{self.user} has lost their grant: {reply.text}"
        self.tokens = renewal.tokens = reply.json()

        reply, tries = renewal.persist(self.sshcert)
        # An earlier try may have spent the token. The ledger must then have an entry for it.
        if reply.ok or not tries or error(reply) != SPENT:
            certificate = ssh_certificate(reply)
            certificate.verify_cert_signature()
            assert certificate.valid_principals == [self.user.encode()]
            renewal.serial = certificate.serial
        renewal.ended = time.monotonic()
        return renewal

    def revoke(self):
        reply = self.keeper.revoke(self.tokens["refresh_token"])
        assert reply.status_code == 200, reply.text

    def remove_user(self):
        for server in self.keeper.site.directory:
            server.delete(dn(self.user))
