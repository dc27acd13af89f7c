"""What both protocols need: the gateway's identity, and an HTTPS client."""

import base64
import contextlib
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
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from oauthlib.oauth1.rfc5849.signature import base_string_uri

from ._duration import Duration, as_timedelta
from ._errors import ConfigError, ProtocolError, RefusedError, TransportError
from ._state import json_object

StrPath = str | os.PathLike[str]
DEFAULT_TIMEOUT = timedelta(minutes=1)
# The list of clusters may hold 32 MiB of host keys.
_MAX_ANSWER = 40 << 20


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
        self._key = _read_key(private_key.encode() if isinstance(private_key, str) else private_key)
        self._timeout = timeout.total_seconds()
        # urllib's other handlers follow redirects, and raise errors that hold the signed URL.
        self._http = urllib.request.OpenerDirector()
        self._http.add_handler(urllib.request.ProxyHandler())
        self._http.add_handler(urllib.request.HTTPSHandler(context=_trusting(ca_file)))

    def sign(self, message: str, digest: hashes.HashAlgorithm) -> bytes:
        try:
            return self._key.sign(message.encode(), padding.PKCS1v15(), digest)
        except UnsupportedAlgorithm as error:
            raise ConfigError(f"this system does not sign with {digest.name}") from error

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


def _read_key(content: bytes) -> rsa.RSAPrivateKey:
    """PKCS#1 or PKCS#8, as PEM or DER."""
    for der in [*pem_blocks(content, "(?:RSA )?PRIVATE KEY"), content]:
        with contextlib.suppress(ValueError, TypeError, UnsupportedAlgorithm):
            key = serialization.load_der_private_key(der, None)
            if isinstance(key, rsa.RSAPrivateKey) and key.key_size >= 2048:
                return key
    raise ConfigError(
        "the gateway's key must be an unencrypted RSA private key of 2048 bits or more"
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
