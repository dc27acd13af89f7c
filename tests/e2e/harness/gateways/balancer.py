"""Clients that reach replicas as they would through round-robin DNS."""

import itertools

import requests
from urllib3 import HTTPSConnectionPool
from urllib3.connection import HTTPSConnection
from urllib3.exceptions import NewConnectionError

from harness.gateways.oauth1 import Gateway

_turns = itertools.count()


def balanced(ports):
    """A session that opens a connection for each request, to the next of `ports` in turn.

    It tries another port only while connecting, and never sends a request twice.
    """

    class Connection(HTTPSConnection):
        def connect(self):
            first = next(_turns) % len(ports)
            for self.port in ports[first:] + ports[:first]:
                try:
                    return super().connect()
                except (OSError, NewConnectionError) as error:
                    failure = error
            raise failure

    class Pool(HTTPSConnectionPool):
        ConnectionCls = Connection

    session = requests.Session()
    session.trust_env = False
    session.headers["Connection"] = "close"
    session.get_adapter("https://").poolmanager.pool_classes_by_scheme = {"https": Pool}
    return session


class BalancedGateway(Gateway):
    def send(self, request, edge=None):
        """To the next edge, or to the one given."""
        with balanced([edge.port]) if edge else self.site.browser() as session:
            return session.send(request, verify=self.site.ca, timeout=70, allow_redirects=False)
