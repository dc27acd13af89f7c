import os
from dataclasses import dataclass, field

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    SSHCertificate,
    load_ssh_public_identity,
)

from ._credential import write_private
from ._errors import KeyMismatchError, ProtocolError
from ._gateway import StrPath


@dataclass(frozen=True)
class SshCredential:
    """A user's SSH certificate with its key."""

    username: str
    certificate: str
    """One OpenSSH line."""
    key: Ed25519PrivateKey = field(repr=False)

    def write(self, path: StrPath) -> None:
        """Writes the key to `path` and the certificate to `path-cert.pub`, as `ssh -i` expects."""
        key = self.key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())
        write_private(path, key.decode())
        write_private(f"{os.fspath(path)}-cert.pub", f"{self.certificate}\n")


def public_line(key: Ed25519PrivateKey) -> str:
    return key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()


def checked_ssh_credential(username: str, line: str, key: Ed25519PrivateKey) -> SshCredential:
    try:
        certificate = load_ssh_public_identity(line.strip().encode())
    except (ValueError, UnsupportedAlgorithm):
        certificate = None
    if not isinstance(certificate, SSHCertificate):
        raise ProtocolError("the answer holds no SSH certificate")
    if certificate.public_key() != key.public_key():
        raise KeyMismatchError("the certificate is not for this request's key")
    return SshCredential(username, line.strip(), key)
