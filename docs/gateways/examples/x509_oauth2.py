"""Gets an X.509 certificate from a grant."""

from datetime import timedelta

from gatepass_client import oauth2

SCOPES = [oauth2.GETCERT, oauth2.OFFLINE_ACCESS]


def fetch(client, grant):
    client.get_certificate(grant, timedelta(hours=2)).write("x509up")
