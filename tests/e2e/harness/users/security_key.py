"""A FIDO token in software, behind an SSH agent's socket (OpenSSH's PROTOCOL.u2f)."""

import base64
import tempfile
import threading
from hashlib import sha256
from pathlib import Path
from socketserver import StreamRequestHandler, ThreadingUnixStreamServer

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, utils
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

LIST, LISTED, SIGN, SIGNED, FAILURE = b"\x0b", b"\x0c", b"\x0d", b"\x0e", b"\x05"
APPLICATION = b"ssh:"
TOUCHED_ONCE = b"\x01" + (1).to_bytes(4)


def strings(*values):
    return b"".join(len(value).to_bytes(4) + value for value in values)


def take_string(data):
    end = 4 + int.from_bytes(data[:4])
    return data[4:end], data[end:]


class Handler(StreamRequestHandler):
    def handle(self):
        while request := self.rfile.read(int.from_bytes(self.rfile.read(4))):
            self.wfile.write(strings(self.server.answer(request[:1], request[1:])))


class SecurityKey(ThreadingUnixStreamServer):
    """`kind` is "ed25519" or "ecdsa". Give ssh `-i path` and `agent_flag`."""

    daemon_threads = True

    def __init__(self, kind):
        if kind == "ed25519":
            self.name, self.key = (
                b"sk-ssh-ed25519@openssh.com",
                ed25519.Ed25519PrivateKey.generate(),
            )
            fields = [self.key.public_key().public_bytes_raw()]
        else:
            self.name = b"sk-ecdsa-sha2-nistp256@openssh.com"
            self.key = ec.generate_private_key(ec.SECP256R1())
            form = Encoding.X962, PublicFormat.UncompressedPoint
            fields = [b"nistp256", self.key.public_key().public_bytes(*form)]
        self.blob = strings(self.name, *fields, APPLICATION)
        self.public = f"{self.name.decode()} {base64.b64encode(self.blob).decode()}\n"
        # The path of a socket must be short.
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "key")
        # The file that `-i` names must exist, or ssh tries the user's own keys instead.
        self.path.touch(0o600)
        self.path.write_text(self.public)
        self.agent_flag = f"-oIdentityAgent={self.path}.socket"
        super().__init__(f"{self.path}.socket", Handler)
        threading.Thread(target=self.serve_forever, args=[0.05]).start()

    def answer(self, kind, body):
        if kind == LIST:
            return LISTED + (1).to_bytes(4) + strings(self.blob, b"")
        if kind != SIGN:
            return FAILURE
        message, _ = take_string(take_string(body)[1])
        signed = sha256(APPLICATION).digest() + TOUCHED_ONCE + sha256(message).digest()
        if isinstance(self.key, ed25519.Ed25519PrivateKey):
            signature = self.key.sign(signed)
        else:
            halves = utils.decode_dss_signature(self.key.sign(signed, ec.ECDSA(SHA256())))
            signature = strings(*(half.to_bytes(half.bit_length() // 8 + 1) for half in halves))
        return SIGNED + strings(strings(self.name, signature) + TOUCHED_ONCE)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
        self.folder.cleanup()
