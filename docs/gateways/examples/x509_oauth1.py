"""The two handlers of an OAuth 1.0a gateway. `session` is kept on the server."""

from datetime import timedelta
from pathlib import Path

from gatepass_client import Client, PendingRequest


def connect(url, consumer_key, ca_file=None):
    return Client(url, consumer_key, Path("private.pem").read_bytes(), ca_file=ca_file)


def begin(client, session):
    pending = client.request_certificate("https://gateway.example/back", timedelta(hours=2))
    session["pending"] = pending.to_json()
    return pending.url  # Redirect the browser there.


def back(client, session, query):
    pending = PendingRequest.from_json(session.pop("pending"))
    credential = client.get_certificate(pending, query["oauth_token"], query["oauth_verifier"])
    credential.write("x509up")
    return credential.username
