"""A site for `gatepass-login` that approves everything, and says whatever a test tells it to."""

import contextlib
import json
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode

import requests
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import (
    SSHCertificateBuilder,
    SSHCertificateType,
    load_ssh_public_key,
)

from harness.gateways.oauth1 import query
from harness.process import run, wait_until

EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        route = self.path.removeprefix("/oauth2")
        self.server.requests.append((route, body))
        status, answer = self.server.answer(route, dict(parse_qsl(body)))
        content = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_GET

    def log_message(self, *_):
        pass


class HostileSite(ThreadingHTTPServer):
    """`answers` maps a route to the status and body that replace its usual ones."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.oauth2_url = f"https://127.0.0.1:{self.server_port}/oauth2"
        self.ca, key = folder / "site.pem", folder / "site.key"
        flags = "-x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=site"
        flags += " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        run("openssl", "req", *flags.split(), "-keyout", key, "-out", self.ca)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(self.ca, key)
        self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.cluster = {"id": "alpine", "name": "Alpine", "hosts": ["127.0.0.1:1"]}
        self.principal, self.certified_key, self.after_certificate = "alice", None, ""
        self.has_exchange = True
        self.answers, self.requests, self._may_answer = {}, [], lambda: True
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    @property
    def routes(self):
        return [route for route, _ in self.requests]

    @contextlib.contextmanager
    def holding_tokens(self, until=lambda: False):
        """`/token` is answered only once `until()` has been true, or the block has ended."""
        released = threading.Event()

        def may_answer():
            if until():
                released.set()
            return released.is_set()

        self._may_answer = may_answer
        try:
            yield
        finally:
            released.set()

    def answer(self, route, form):
        if route == "/token":
            wait_until(self._may_answer, "the test to release the tokens")
        if route in self.answers:
            return self.answers[route]
        if route == "/resources":
            return 404, {}
        if route == "/sshcert":
            return 200, self.certify(form["public_key"])
        tokens = {"access_token": "access", "refresh_token": "refresh", "scope": "ssh:alpine"}
        if form.get("grant_type") == EXCHANGE:
            if not self.has_exchange:
                return 400, {"error": "unsupported_grant_type"}
            line = self.certify(form["public_key"]).decode()
            tokens = {"access_token": line, "expires_in": 3600, "scope": form["scope"]}
        return 200, {
            "/.well-known/openid-configuration": {
                "issuer": self.oauth2_url,
                "token_endpoint_auth_methods_supported": ["none"],
                "device_authorization_endpoint": f"{self.oauth2_url}/device_authorization",
            },
            "/clusters": [self.cluster],
            "/token": tokens | {"refresh_expires_in": 86400},
        }.get(route, {})

    def certify(self, public_key):
        key = load_ssh_public_key((self.certified_key or public_key).encode())
        builder = SSHCertificateBuilder().public_key(key)
        builder = builder.type(SSHCertificateType.USER).valid_principals([self.principal.encode()])
        builder = builder.valid_after(0).valid_before(int(time.time()) + 3600)
        return (
            builder.sign(Ed25519PrivateKey.generate()).public_bytes()
            + self.after_certificate.encode()
        )

    def browse(self, url, **changes):
        """Comes back to the client as a browser would after a sign-in."""
        asked = query(url)
        answer = {"code": "code", "state": asked["state"], "iss": self.oauth2_url} | changes
        return requests.get(f"{asked['redirect_uri']}?{urlencode(answer)}", timeout=30)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
