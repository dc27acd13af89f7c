"""An HTTPS server on loopback, for the answers that Gatepass never gives."""

import base64
import contextlib
import ssl
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from harness.gateways.oauth1 import form, rsa_key
from harness.process import run


class FaultyService(ThreadingHTTPServer):
    """`answers` maps a path to a function of the handler. `asked` lists the paths requested."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.ca = f"https://localhost:{self.server_port}", folder / "ca.pem"
        self.answers, self.asked, self.closing = {}, [], threading.Event()
        new = ["openssl", "req", "-x509", "-noenc", "-newkey", "ec", "-pkeyopt", "group:P-256"]
        run(*new, "-subj", "/CN=Faulty CA", "-keyout", "ca.key", "-out", self.ca, cwd=folder)
        new += ["-CA", self.ca, "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
        new += ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"]
        run(*new, "-keyout", "host.key", "-out", "host.pem", cwd=folder)
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.tls.load_cert_chain(folder / "host.pem", folder / "host.key")
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def finish_request(self, request, address):
        # The tests want clients to hang up.
        with contextlib.suppress(OSError), self.tls.wrap_socket(request, True) as secured:
            super().finish_request(secured, address)

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.form = form(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode())
        path = self.path.partition("?")[0]
        self.server.asked.append(path)
        self.server.answers.get(path, answer("", 404))(self)

    do_POST = do_GET

    def log_message(self, *_):
        pass


def answer(body, status=200, headers=()):
    def send(handler):
        handler.send_response(status)
        standard = {"Content-Length": len(body.encode()), "Connection": "close"}
        for name, value in (standard | dict(headers)).items():
            handler.send_header(name, value)
        handler.end_headers()
        handler.wfile.write(body.encode())

    return send


def silence(handler):
    handler.server.closing.wait(100)


def trickle(handler):
    """A byte every tenth of a second, so that no single read waits for long."""
    answer("", headers={"Content-Length": 1000})(handler)
    for _ in range(1000):
        handler.wfile.write(b"x")
        if handler.server.closing.wait(0.1):
            return


def certify(handler):
    """Answers with a certificate for the request's own key."""
    request = x509.load_der_x509_csr(base64.b64decode(handler.form["certreq"]))
    name, now = request.subject, datetime.now(UTC)
    builder = x509.CertificateBuilder(name, name, request.public_key(), 1, now, now)
    certificate = builder.sign(rsa_key("user"), hashes.SHA256())
    answer(certificate.public_bytes(serialization.Encoding.PEM).decode())(handler)
