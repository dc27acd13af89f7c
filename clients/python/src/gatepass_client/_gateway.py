"""What both protocols need: the gateway's identity, and an HTTPS client."""

import base64
import contextlib
import hashlib
import http.client
import os
import re
import ssl
import time
import urllib.request
from datetime import timedelta
from pathlib import Path
from urllib.parse import parse_qsl, urlencode

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from oauthlib.oauth1.rfc5849.signature import base_string_uri

from ._duration import Duration, as_timedelta
from ._errors import ConfigError, ProtocolError, RefusedError, TransportError
from ._state import json_object

StrPath = str | os.PathLike[str]
DEFAULT_TIMEOUT = timedelta(minutes=1)
# The list of clusters may hold 32 MiB of host keys.
_MAX_ANSWER = 40 << 20
_Key = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | Ed25519PrivateKey


class Gateway:
    def __init__(
        self,
        url: str,
        consumer_key: str,
        private_key: bytes | str,
        ca_file: StrPath | None,
        timeout: Duration,
    ) -> None:
        timeout = as_timedelta("timeout", timeout)
        if timeout <= timedelta(0):
            raise ConfigError("the time-out must be more than zero")
        self.url = _service_url(url)
        self.consumer_key = consumer_key.strip()
        content = private_key.encode() if isinstance(private_key, str) else private_key
        self._key, self.jwt_algorithm = _read_key(content)
        self._timeout = timeout.total_seconds()
        # urllib's other handlers follow redirects, and raise errors that hold the signed URL.
        self._http = urllib.request.OpenerDirector()
        self._http.add_handler(urllib.request.ProxyHandler())
        self._http.add_handler(urllib.request.HTTPSHandler(context=_trusting(ca_file)))

    def sign(self, message: str, digest: hashes.HashAlgorithm) -> bytes:
        if not isinstance(self._key, rsa.RSAPrivateKey):
            raise ConfigError("OAuth 1.0a needs an RSA key")
        try:
            return self._key.sign(message.encode(), padding.PKCS1v15(), digest)
        except UnsupportedAlgorithm as error:
            raise ConfigError(f"this system does not sign with {digest.name}") from error

    def sign_jwt(self, message: str) -> bytes:
        if isinstance(self._key, Ed25519PrivateKey):
            return self._key.sign(message.encode())
        if isinstance(self._key, rsa.RSAPrivateKey):
            return self.sign(message, hashes.SHA256())
        bits = self._key.key_size
        digest = hashes.SHA256() if bits == 256 else hashes.SHA384()
        # RFC 7518 §3.4: the two numbers side by side, and not DER.
        r, s = decode_dss_signature(self._key.sign(message.encode(), ec.ECDSA(digest)))
        return r.to_bytes(bits // 8) + s.to_bytes(bits // 8)

    def secret_for(self, text: str) -> bytes:
        """32 bytes that only this gateway can make, and that are the same in every library."""
        # ECDSA's signatures are the only ones that do not repeat.
        if isinstance(self._key, ec.EllipticCurvePrivateKey):
            scalar = self._key.private_numbers().private_value
            return hashlib.sha256(f"{text} {scalar}".encode()).digest()
        return hashlib.sha256(self.sign_jwt(text)).digest()

    def get(self, route: str, query: dict[str, str]) -> str:
        return self._send(f"{self.url}{route}?{urlencode(query)}".removesuffix("?"), None)

    def post(self, route: str, form: dict[str, str]) -> str:
        return self._send(self.url + route, urlencode(form).encode())

    def _send(self, url: str, form: bytes | None) -> str:
        """Gives the body of a 200, and turns anything else into an error."""
        deadline = time.monotonic() + self._timeout
        try:
            with self._http.open(url, form, self._timeout) as response:
                body = _read_body(response, deadline)
        except OSError as error:
            raise TransportError(f"cannot reach the service: {error}") from error
        except http.client.HTTPException as error:
            # Its text can quote the request or the answer.
            raise TransportError(f"cannot reach the service: {type(error).__name__}") from None
        if response.status != 200:
            raise _refusal(response.status, response.headers.get("Retry-After", ""), body)
        return body


def _read_body(response: http.client.HTTPResponse, deadline: float) -> str:
    body = bytearray()
    while part := response.read1(1 << 16):
        body += part
        # The socket's time-out begins anew with each byte.
        if time.monotonic() > deadline:
            raise TimeoutError("timed out")
        if len(body) > _MAX_ANSWER:
            raise ProtocolError("the answer is too long")
    if response.length:
        raise ConnectionError("the answer was cut short")
    return body.decode(errors="replace")


def _refusal(status: int, retry_after: str, body: str) -> RefusedError:
    said = json_object(body) or dict(parse_qsl(body))
    problem = said.get("oauth_problem") or said.get("error") or f"http_{status}"
    advice = said.get("oauth_problem_advice") or said.get("error_description")
    wait = timedelta(seconds=int(retry_after)) if re.fullmatch(r"\d{1,9}", retry_after) else None
    return RefusedError(
        str(problem), str(advice or "It gave no reason. Check the URL."), status, wait
    )


def _service_url(url: str) -> str:
    """As it is signed: a lower-case host, no default port and no final slash."""
    if re.fullmatch(r"(?i:https)://[^?#\s]+", url.strip()) and url.isascii():
        with contextlib.suppress(ValueError):
            return base_string_uri(url.strip()).rstrip("/")
    raise ConfigError("the service's URL must be https, with no query")


def _trusting(ca_file: StrPath | None) -> ssl.SSLContext:
    if ca_file is None:
        return ssl.create_default_context()
    try:
        if roots := b"".join(pem_blocks(Path(ca_file).read_bytes(), "CERTIFICATE")):
            return ssl.create_default_context(cadata=roots)
    except OSError as error:
        raise ConfigError(f"cannot use {ca_file}: {error.strerror or error}") from error
    raise ConfigError(f"cannot use {ca_file}: it holds no PEM certificate")


def _read_key(content: bytes) -> tuple[_Key, str]:
    """PKCS#8, PKCS#1 or SEC 1, as PEM or DER. It comes with its algorithm's name in a JWT."""
    for der in [*pem_blocks(content, "(?:RSA |EC )?PRIVATE KEY"), content]:
        with contextlib.suppress(ValueError, TypeError, UnsupportedAlgorithm):
            match key := serialization.load_der_private_key(der, None):
                case rsa.RSAPrivateKey() if key.key_size >= 2048:
                    return key, "RS256"
                case ec.EllipticCurvePrivateKey(curve=ec.SECP256R1() | ec.SECP384R1()):
                    return key, f"ES{key.key_size}"
                case Ed25519PrivateKey():
                    return key, "EdDSA"
    raise ConfigError(
        "the gateway's key must be an unencrypted private key as openssl writes it:"
        " RSA of 2048 bits or more, Ed25519, or ECDSA on P-256 or P-384"
    )


def pem_blocks(content: bytes, label: str) -> list[bytes]:
    """The DER of each."""
    blocks = []
    for body in re.findall(rf"-----BEGIN {label}-----([^-]+)-----END", ascii_text(content)):
        with contextlib.suppress(ValueError):
            blocks.append(base64.b64decode(body))
    return blocks


def ascii_text(content: bytes) -> str:
    """Key files are ASCII, so dropping the NULs also reads UTF-16."""
    return content.replace(b"\0", b"").decode("ascii", "ignore")
