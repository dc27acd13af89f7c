"""Requests that no well-behaved library would send, and readers for what comes back."""

import base64
import html
import http.client
import re
import secrets
import ssl
import time
from datetime import UTC, datetime
from urllib.parse import quote, urlencode, urlsplit

import requests
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding
from oauthlib.oauth1.rfc5849 import signature

from harness.gateways.oauth1 import CALLBACK, certreq, form


def base_string(url, parameters, verb="GET"):
    pairs = [pair for pair in parameters.items() if pair[0] != "oauth_signature"]
    uri = signature.base_string_uri(url)
    return signature.signature_base_string(verb, uri, signature.normalize_parameters(pairs))


def signed(gateway, endpoint, parameters=(), verb="GET"):
    """Every parameter of a request, with its RSA-SHA1 signature. None leaves one out."""
    usual = {
        "oauth_consumer_key": gateway.consumer_key,
        "oauth_signature_method": "RSA-SHA1",
        "oauth_timestamp": int(time.time()),
        "oauth_nonce": secrets.token_hex(16),
        "oauth_version": "1.0",
    }
    if endpoint == "initiate":
        usual |= {"oauth_callback": CALLBACK, "certreq": certreq()}
    given = usual | dict(parameters)
    chosen = {name: str(value) for name, value in given.items() if value is not None}
    base = base_string(f"{gateway.site.url}/{endpoint}", chosen, verb)
    proof = gateway.key.sign(base.encode(), padding.PKCS1v15(), hashes.SHA1())
    return chosen | {"oauth_signature": base64.b64encode(proof).decode()}


def encode(parameters):
    return urlencode(parameters, quote_via=quote)


def send(site, target, verb="GET", headers=(), body=None, source="127.0.0.1"):
    """Sends `target`, such as `token?a=%zz`, byte for byte, from the loopback address `source`."""
    url = urlsplit(site.url)
    options = {"timeout": 70, "source_address": (source, 0)}
    if url.scheme == "https":
        trust = ssl.create_default_context(cafile=site.ca)
        connection = http.client.HTTPSConnection(url.netloc, context=trust, **options)
    else:
        connection = http.client.HTTPConnection(url.netloc, **options)
    kind = {"Content-Type": "application/x-www-form-urlencoded"} if body else {}
    try:
        connection.request(verb, f"{url.path}/{target}", body, kind | dict(headers))
        answer, reply = connection.getresponse(), requests.Response()
        reply.status_code, reply._content, reply.encoding = answer.status, answer.read(), "utf-8"
        reply.headers.update(answer.getheaders())
        return reply
    finally:
        connection.close()


def call(gateway, endpoint, parameters=(), **options):
    """A GET with everything in the query, as OA4MP's clients send it."""
    target = f"{endpoint}?{encode(signed(gateway, endpoint, parameters))}"
    return send(gateway.site, target, **options)


def load(site, url):
    return send(site, url.removeprefix(f"{site.url}/"))


def advice(reply):
    return form(reply.text)["oauth_problem_advice"]


def alert(page):
    """What a page says went wrong."""
    found = re.search(r'role="alert"[^>]*>([^<]*)', page.text)
    assert found, f"no alert in {page.status_code} {page.text}"
    return html.unescape(found[1]).removesuffix("Request id ").strip()


def asks_for_password(page):
    return 'type="password"' in page.text


def seconds_left(certificate):
    return (certificate.not_valid_after_utc - datetime.now(UTC)).total_seconds()


def pem(*certificates):
    return "".join(each.public_bytes(serialization.Encoding.PEM).decode() for each in certificates)


def stored(site):
    """Every byte of the databases, with their write-ahead logs, and of the log."""
    files = [*site.folder.glob("*/*.db"), *site.folder.glob("*/*.db-wal")]
    return b"".join(path.read_bytes() for path in [*files, site.process.log_file])


def ledger(gateway, kind):
    return gateway.site.json("ledger", "--gateway", gateway.consumer_key, "--kind", kind)
