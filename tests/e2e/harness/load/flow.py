"""A whole flow, by a user who tries a step again when the service is away."""

import itertools
import time
from dataclasses import dataclass, field
from types import SimpleNamespace

import requests
from cryptography import x509

from harness.gateways.oauth1 import form, problem, query
from harness.users.forms import Form

PATIENCE = 60


@dataclass
class Flow:
    began: float = field(default_factory=time.monotonic)
    ended: float = 0
    # When each request that failed did so, and how.
    failures: list = field(default_factory=list)
    token: str = ""
    verifier: str = ""
    access_token: str = ""
    # None if the reply to a single-use step was lost.
    serial: int | None = None

    def run(self, gateway, user):
        site, browser = gateway.site, gateway.site.browser()
        self.token = form(self.step(200, gateway.initiate).text)["oauth_token"]
        url = f"{site.url}/authorize?oauth_token={self.token}"
        page = self.step(200, lambda: browser.get(url, verify=site.ca, timeout=PATIENCE))
        sign_in = LoadedForm(site, page, browser)
        answer = self.step(303, lambda: sign_in.submit(username=user[0], password=user[1]))
        self.verifier = query(answer.headers["Location"])["oauth_verifier"]

        if reply := self.step(200, lambda: gateway.token(self.token, self.verifier), once=True):
            self.access_token = form(reply.text)["oauth_token"]
            if reply := self.step(200, lambda: gateway.getcert(self.access_token), once=True):
                name, pem = reply.text.split("\n", 1)
                assert name == f"username={user[0]}"
                self.serial = x509.load_pem_x509_certificates(pem.encode())[0].serial_number
        self.ended = time.monotonic()
        return self

    def step(self, status, send, once=False):
        """Any answer but a 503 or `status` means that an acknowledged step was forgotten."""
        deadline = time.monotonic() + PATIENCE
        for tries in itertools.count():
            try:
                reply = send()
                failure = reply.status_code == 503 and f"503 from {reply.url.split('?')[0]}"
            except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError) as error:
                failure = repr(error)
            if not failure:
                # An earlier try took effect, and its reply died with a server.
                if once and tries and problem(reply) == (401, "token_used"):
                    return None
                # An earlier try died with its issuer, and may have spent the form's code.
                if tries and reply.status_code == 409 and "with a new code" in reply.text:
                    assert time.monotonic() < deadline, reply.text
                    continue
                assert reply.status_code == status, f"{reply.url} {reply.status_code} {reply.text}"
                return reply
            self.failures.append((time.monotonic(), failure))
            assert time.monotonic() < deadline, failure
            time.sleep(0.1)


class LoadedForm(Form):
    """The form of a page that has been fetched already."""

    def __init__(self, site, page, session):
        super().__init__(site, page.url, SimpleNamespace(get=lambda *_, **__: page))
        self.session = session
