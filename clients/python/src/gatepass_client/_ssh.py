import base64
import contextlib
import os
import re
from dataclasses import dataclass, field
from typing import Self

from ._credential import write_private
from ._errors import ConfigError, KeyMismatchError, ProtocolError
from ._gateway import StrPath, ascii_text
from ._ssh_key import PrivateKey, SshKey

# PROTOCOL.certkeys and PROTOCOL.u2f: each type of key is this many strings.
_KEY_FIELDS = {
    "ssh-ed25519": 1,
    "ssh-rsa": 2,
    "ecdsa-sha2-nistp256": 2,
    "ecdsa-sha2-nistp384": 2,
    "ecdsa-sha2-nistp521": 2,
    "sk-ssh-ed25519@openssh.com": 2,
    "sk-ecdsa-sha2-nistp256@openssh.com": 3,
}
_CERTIFIED_TYPES = {
    f"{name.removesuffix('@openssh.com')}-cert-v01@openssh.com": name for name in _KEY_FIELDS
}


@dataclass(frozen=True)
class SshCredential:
    """A user's SSH certificate with its key."""

    username: str
    certificate: str
    """One OpenSSH line."""
    key: PrivateKey = field(repr=False)

    def write(self, path: StrPath) -> None:
        """Writes the key to `path` and the certificate to `path-cert.pub`, as `ssh -i` expects."""
        write_private(path, SshKey(self.key).pem)
        write_private(f"{os.fspath(path)}-cert.pub", f"{self.certificate}\n")


@dataclass(frozen=True)
class PublicKey:
    """It is read here because cryptography reads no certificate of a FIDO key."""

    kind: str
    fields: tuple[bytes, ...]

    @classmethod
    def find(cls, content: bytes | str) -> Self:
        """Only the key is kept, so nothing else in `content` can be sent."""
        text = ascii_text(content.encode(errors="ignore") if isinstance(content, str) else content)
        if "PRIVATE KEY" in text:
            raise ConfigError("this is a private key, and only its public key may be sent")
        keys = set()
        for word in re.findall(r"(?<!\S)AAAA\S+", text):
            with contextlib.suppress(ValueError, KeyError):
                blob = _Blob(word)
                key = cls._read(blob.string().decode(), blob)
                blob.end()
                keys.add(key)
        if len(keys) != 1:
            raise ConfigError("the SSH public key must be one line, such as `ssh-ed25519 AAAA...`")
        return keys.pop()

    @property
    def line(self) -> str:
        blob = b"".join(len(part).to_bytes(4) + part for part in (self.kind.encode(), *self.fields))
        return f"{self.kind} {base64.b64encode(blob).decode()}"

    def checked_certificate(self, line: str) -> str:
        try:
            blob = _Blob(line.split()[1])
            kind = _CERTIFIED_TYPES[blob.string().decode()]
            blob.string()  # The nonce.
            certified = self._read(kind, blob)
            # The serial and type, the id and principals, the dates, and the rest to the signature.
            for numbers, strings in [(12, 2), (16, 5)]:
                blob.take(numbers)
                blob.strings(strings)
            blob.end()
        except (ValueError, LookupError):
            raise ProtocolError("the answer holds no SSH certificate") from None
        if certified != self:
            raise KeyMismatchError("the certificate is not for this request's key")
        return line.strip()

    @classmethod
    def _read(cls, kind: str, blob: "_Blob") -> Self:
        return cls(kind, blob.strings(_KEY_FIELDS[kind]))


class _Blob:
    """RFC 4251 §5."""

    def __init__(self, encoded: str) -> None:
        self._rest = base64.b64decode(encoded, validate=True)

    def take(self, length: int) -> bytes:
        if length > len(self._rest):
            raise ValueError("cut short")
        taken, self._rest = self._rest[:length], self._rest[length:]
        return taken

    def string(self) -> bytes:
        return self.take(int.from_bytes(self.take(4)))

    def strings(self, count: int) -> tuple[bytes, ...]:
        return tuple(self.string() for _ in range(count))

    def end(self) -> None:
        if self._rest:
            raise ValueError("too long")
