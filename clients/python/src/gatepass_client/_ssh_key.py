import base64
import contextlib
import re
import textwrap
from dataclasses import dataclass, field
from enum import Enum
from typing import Self

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    load_der_private_key,
    load_ssh_private_key,
)

from ._errors import ConfigError
from ._gateway import ascii_text, pem_blocks

PrivateKey = Ed25519PrivateKey | ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey

_LABEL = "OPENSSH PRIVATE KEY"
_MAGIC = b"openssh-key-v1\0"
# PROTOCOL.key: there is no cipher, no KDF and no KDF option, and there is one key.
_PLAIN = _MAGIC + b"\0\0\0\4none" * 2 + b"\0\0\0\0" + b"\0\0\0\1"


class SshKeyType(Enum):
    ED25519 = "ed25519"
    ECDSA = "ecdsa"
    """On P-256."""
    RSA = "rsa"
    """Of 3072 bits."""


@dataclass(frozen=True)
class SshKey:
    """The private key of a user's SSH certificates, which never leaves the gateway."""

    key: PrivateKey = field(repr=False)

    @classmethod
    def generate(cls, key_type: SshKeyType = SshKeyType.ED25519) -> Self:
        match SshKeyType(key_type):
            case SshKeyType.ED25519:
                return cls(Ed25519PrivateKey.generate())
            case SshKeyType.ECDSA:
                return cls(ec.generate_private_key(ec.SECP256R1()))
            case SshKeyType.RSA:
                return cls(rsa.generate_private_key(65537, 3072))

    @classmethod
    def read(cls, content: bytes | str) -> Self:
        """Takes the content of an unencrypted key file: OpenSSH's, PKCS#8, PKCS#1 or SEC 1."""
        content = content.encode(errors="ignore") if isinstance(content, str) else content
        blocks = pem_blocks(content, "(?:OPENSSH |RSA |EC )?PRIVATE KEY")
        if re.search(r"BEGIN ENCRYPTED|Proc-Type: *4,ENCRYPTED", ascii_text(content)) or any(
            block.startswith(_MAGIC) and not block.startswith(_MAGIC + b"\0\0\0\4none")
            for block in blocks
        ):
            raise ConfigError(
                "the SSH key is encrypted: remove its passphrase, or certify its public key"
            )
        for block in [*blocks, content]:
            with contextlib.suppress(ValueError, TypeError, UnsupportedAlgorithm):
                if key := _parse(block):
                    return cls(key)
        raise ConfigError(
            "the SSH key must be a whole private key: Ed25519, ECDSA, or RSA of 2048 to 8192 bits"
        )

    @property
    def public_line(self) -> str:
        return self.key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()

    @property
    def pem(self) -> str:
        """The private key in OpenSSH's format, unencrypted."""
        pem = self.key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())
        [block] = pem_blocks(pem, _LABEL)
        # Two random numbers test a passphrase. With zeros there, one key always gives one file.
        check = len(_PLAIN) + 4 + len(_public_blob(self.key)) + 4
        return _armor(block[:check] + bytes(8) + block[check + 8 :])


def _parse(block: bytes) -> PrivateKey | None:
    openssh = block.startswith(_PLAIN)
    key = (
        load_ssh_private_key(_armor(block).encode(), None)
        if openssh
        else load_der_private_key(block, None)
    )
    if not isinstance(key, PrivateKey):
        return None
    if isinstance(key, rsa.RSAPrivateKey) and not 2048 <= key.key_size <= 8192:
        return None
    # This fails on a curve that SSH lacks.
    public = _public_blob(key)
    # A damaged Ed25519 seed is a good seed of some other key.
    return None if openssh and public not in block else key


def _public_blob(key: PrivateKey) -> bytes:
    return base64.b64decode(SshKey(key).public_line.split()[1])


def _armor(block: bytes) -> str:
    lines = textwrap.wrap(base64.b64encode(block).decode(), 70)
    return "\n".join([f"-----BEGIN {_LABEL}-----", *lines, f"-----END {_LABEL}-----\n"])
