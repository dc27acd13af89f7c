"""The grid's PKI around the test MyProxy, and ways to make that server misbehave."""

import contextlib
import os
import signal
import socket
import ssl
import threading
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from harness.gateways.by_hand import pem
from harness.gateways.oauth1 import private_pem, rsa_key
from harness.process import run

DER = serialization.Encoding.DER


def certify(myproxy, name, key, hours=(-1, 12), extension=None, signer=None):
    """A certificate for `key` from the server's CA, or in its name but signed by `signer`."""
    ca = x509.load_pem_x509_certificate(myproxy.ca.read_bytes())
    ca_key = (myproxy.folder / "ca.key").read_bytes()
    signer = signer or serialization.load_pem_private_key(
        ca_key, None, unsafe_skip_rsa_key_validation=True
    )
    subject = x509.Name.from_rfc4514_string(f"CN={name},DC=example,DC=org")
    start, end = (datetime.now(UTC) + timedelta(hours=each) for each in hours)
    serial = x509.random_serial_number()
    builder = x509.CertificateBuilder(ca.subject, subject, key.public_key(), serial, start, end)
    builder = builder.add_extension(extension or x509.BasicConstraints(False, None), False)
    return builder.sign(signer, hashes.SHA256())


def credential(myproxy, stem, name, **options):
    """Writes STEM.pem and STEM.key in the server's folder, and gives Globus's names for them."""
    key, files = rsa_key("credential"), [myproxy.folder / f"{stem}.{e}" for e in ("pem", "key")]
    certificate = certify(myproxy, name, key, **options)
    for path, text in zip(files, [pem(certificate), private_pem(key)], strict=True):
        path.touch(0o600)
        path.write_text(text)
    return dict(zip(["X509_USER_CERT", "X509_USER_KEY"], files, strict=True))


def client(myproxy, command, *arguments, password, env):
    """Runs one of MyProxy's own clients against the server."""
    env = {"X509_CERT_DIR": myproxy.folder / "certificates", **env}
    server = ["-s", "localhost", "-p", myproxy.port, "--stdin_pass"]
    return run(command, *server, *arguments, input=f"{password}\n", env=env)


def crl(myproxy, serials=(), next_update="20990101000000Z"):
    """A version 1 CRL, as grid CAs still publish."""
    digits = (n.to_bytes((n.bit_length() + 7) // 8).hex().upper() for n in serials)
    rows = (f"R\t490101000000Z\t200101000000Z\t{each}\tunknown\t/CN=x\n" for each in digits)
    (myproxy.folder / "index").write_text("".join(rows))
    (myproxy.folder / "crl.cnf").write_text("[lab]\ndatabase = index\ndefault_md = sha256\n")
    flags = ["-config", "crl.cnf", "-name", "lab", "-cert", "ca.pem", "-keyfile", "ca.key"]
    flags += ["-crl_lastupdate", "20200101000000Z", "-crl_nextupdate", next_update]
    return run("openssl", "ca", "-gencrl", *flags, cwd=myproxy.folder).stdout


@contextlib.contextmanager
def down(myproxy):
    myproxy.stop()
    try:
        yield
    finally:
        myproxy.start()


@contextlib.contextmanager
def serving_as(myproxy, host="host", env=None):
    """Restarts the server on its port, with another host certificate or environment."""
    usual = myproxy.host, myproxy.env
    with down(myproxy):
        myproxy.host, myproxy.env = host, env
        try:
            myproxy.start()
            yield
        finally:
            myproxy.stop()
            myproxy.host, myproxy.env = usual


@contextlib.contextmanager
def frozen(myproxy):
    """The kernel accepts connections, and nothing answers them."""
    os.kill(myproxy.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(myproxy.pid, signal.SIGCONT)


@contextlib.contextmanager
def without(myproxy, name):
    path, aside = myproxy.folder / name, myproxy.folder / "aside"
    path.rename(aside)
    try:
        yield path
    finally:
        aside.replace(path)


@contextlib.contextmanager
def stuck_in_pam(myproxy):
    """The server shakes hands, then waits for ever to open its list of passwords."""
    with without(myproxy, "passwords") as path:
        os.mkfifo(path)
        try:
            yield
        finally:
            os.close(os.open(path, os.O_RDWR))


@contextlib.contextmanager
def pam(myproxy, *rules):
    """Puts these rules before the server's usual ones."""
    path = myproxy.folder / "pam/myproxy"
    usual = path.read_text()
    path.write_text("\n".join([*rules, usual]))
    try:
        yield
    finally:
        path.write_text(usual)


@contextlib.contextmanager
def configured(myproxy, edit):
    """Restarts the server with its config as `edit` changes it."""
    path = myproxy.folder / "server.config"
    usual = path.read_text()

    def restart_with(text):
        with down(myproxy):
            path.write_text(text)

    restart_with(edit(usual))
    try:
        yield
    finally:
        restart_with(usual)


def unable_to_sign(myproxy):
    return without(myproxy, "ca.key")


@contextlib.contextmanager
def impostor(myproxy, records):
    """Takes the server's place and any password, and answers a request with `records`.

    A real server cannot be made to return a bad chain. Gives the list of requests received.
    """
    tls, requests = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    tls.load_cert_chain(myproxy.folder / "host.pem", myproxy.folder / "host.key")

    def serve():
        with contextlib.suppress(OSError), tls.wrap_socket(listener.accept()[0], True) as stream:
            stream.sendall(b"\0")
            assert stream.recv(4096) == b"0" and stream.recv(4096).endswith(b"\n\0")
            stream.sendall(b"VERSION=MYPROXYv2\nNEWS=a line from the future\nRESPONSE=0\n\0")
            requests.append(stream.recv(16384))
            for record in records:
                stream.sendall(record)

    with down(myproxy), socket.create_server(("127.0.0.1", myproxy.port)) as listener:
        listener.settimeout(60)
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        yield requests
        thread.join()
