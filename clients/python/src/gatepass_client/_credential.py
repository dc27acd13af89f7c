import base64
import os
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from ._errors import ConfigError, KeyMismatchError, ProtocolError
from ._gateway import StrPath
from ._state import State


@dataclass(frozen=True)
class UserKey(State):
    """The private key of a user's certificate, which never leaves the gateway, and its request."""

    pem: str = field(repr=False)
    request: str = field(repr=False)
    """Base64 of the DER."""

    @classmethod
    def generate(cls) -> Self:
        """Makes a 2048-bit RSA key."""
        key = rsa.generate_private_key(65537, 2048)
        # The CA chooses the subject.
        subject = x509.Name.from_rfc4514_string("CN=ignore")
        request = x509.CertificateSigningRequestBuilder(subject).sign(key, hashes.SHA256())
        # Older grid software reads only PKCS#1.
        pem = key.private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption())
        return cls(pem.decode(), base64.b64encode(request.public_bytes(Encoding.DER)).decode())


@dataclass(frozen=True)
class Credential:
    """A user's certificate with its key."""

    username: str
    chain: list[x509.Certificate]
    """Leaf first."""
    key: UserKey

    @property
    def chain_pem(self) -> str:
        return "".join(map(_pem, self.chain))

    def write(self, path: StrPath) -> None:
        """Writes a file for `X509_USER_PROXY`: the certificate, its key, then the rest."""
        leaf, *rest = map(_pem, self.chain)
        write_private(path, "".join([leaf, self.key.pem, *rest]))


def checked_credential(username: str, chain_pem: str, key: UserKey) -> Credential:
    try:
        chain = x509.load_pem_x509_certificates(chain_pem.encode())
    except ValueError:
        raise ProtocolError("the answer holds no certificate") from None
    try:
        asked = x509.load_der_x509_csr(base64.b64decode(key.request)).public_key()
    except ValueError:
        raise ConfigError("the stored certificate request is damaged") from None
    if chain[0].public_key() != asked:
        raise KeyMismatchError("the certificate is not for this request's key")
    return Credential(username, chain, key)


def write_private(path: StrPath, content: str) -> None:
    """The file has mode 0600 from its first byte, and replaces any old one in a single step."""
    descriptor, draft = tempfile.mkstemp(dir=Path(path).parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(content.encode())
        os.replace(draft, path)
    except BaseException:
        os.unlink(draft)
        raise


def _pem(certificate: x509.Certificate) -> str:
    return certificate.public_bytes(Encoding.PEM).decode()
