import base64
import enum
import secrets
import time
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, urlencode

from cryptography.hazmat.primitives import hashes
from oauthlib.oauth1.rfc5849.signature import normalize_parameters, signature_base_string

from ._credential import Credential, UserKey, checked_credential
from ._duration import Duration, seconds
from ._errors import CallbackMismatchError, ProtocolError
from ._gateway import DEFAULT_TIMEOUT, Gateway, StrPath
from ._state import State


class SignatureMethod(enum.StrEnum):
    RSA_SHA256 = "RSA-SHA256"
    RSA_SHA1 = "RSA-SHA1"
    """The only one that OA4MP itself takes."""


@dataclass(frozen=True)
class PendingRequest(State):
    """The state between the two calls. It holds a private key, so store it as a secret."""

    url: str = field(repr=False)
    """Where to send the user's browser."""
    token: str = field(repr=False)
    key: UserKey = field(repr=False)


class Client:
    """The paper's two calls, over OAuth 1.0a. Threads can share one client."""

    def __init__(
        self,
        url: str,
        consumer_key: str,
        private_key: bytes | str,
        *,
        ca_file: StrPath | None = None,
        timeout: Duration = DEFAULT_TIMEOUT,
        signature_method: SignatureMethod = SignatureMethod.RSA_SHA256,
    ) -> None:
        """`url` is the service's, such as `https://portal.example.org/oauth`.

        `private_key` is the content of the gateway's key file. `ca_file` holds roots for the
        service's HTTPS, in place of the system's. `timeout` is for each request.
        """
        self._gateway = Gateway(url, consumer_key, private_key, ca_file, timeout)
        self._method = SignatureMethod(signature_method)

    def request_certificate(
        self, callback: str, lifetime: Duration | None = None, *, key: UserKey | None = None
    ) -> PendingRequest:
        """Makes a key, unless one is given, and asks for its certificate.

        With no `lifetime`, the service chooses.
        """
        key = key or UserKey.generate()
        answer = self._call(
            "/initiate",
            oauth_callback=callback,
            certreq=key.request,
            certlifetime=seconds(lifetime),
        )
        token = _token_in(answer)
        url = f"{self._gateway.url}/authorize?{urlencode({'oauth_token': token})}"
        return PendingRequest(url, token, key)

    def get_certificate(self, pending: PendingRequest, token: str, verifier: str) -> Credential:
        """Collects the certificate, given the callback's `oauth_token` and `oauth_verifier`."""
        if token != pending.token:
            raise CallbackMismatchError("the callback does not belong to this request")
        access_token = _token_in(self._call("/token", oauth_token=token, oauth_verifier=verifier))
        first, _, chain = self._call("/getcert", oauth_token=access_token).partition("\n")
        if not first.startswith("username="):
            raise ProtocolError("the answer names no user")
        return checked_credential(first.removeprefix("username=").rstrip(), chain, pending.key)

    def _call(self, route: str, **own: str) -> str:
        """A GET with everything in the query, which OA4MP takes too."""
        query = own | {
            "oauth_consumer_key": self._gateway.consumer_key,
            "oauth_signature_method": self._method.value,
            "oauth_timestamp": str(int(time.time())),
            "oauth_nonce": secrets.token_hex(),
            "oauth_version": "1.0",
        }
        # oauthlib's own `Client` logs tokens at DEBUG, so only its pure functions are used.
        pairs: Any = query.items()  # Its stubs ask for a dict, which it cannot read.
        base = signature_base_string("GET", self._gateway.url + route, normalize_parameters(pairs))
        digest = hashes.SHA1() if self._method is SignatureMethod.RSA_SHA1 else hashes.SHA256()
        signature = base64.b64encode(self._gateway.sign(base, digest)).decode()
        return self._gateway.get(route, query | {"oauth_signature": signature})


def _token_in(answer: str) -> str:
    if token := dict(parse_qsl(answer.strip())).get("oauth_token"):
        return token
    raise ProtocolError("the answer holds no oauth_token")
