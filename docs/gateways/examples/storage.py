"""Gets a token with which to read a user's files."""

from gatepass_client import oauth2

STORAGE = "https://storage.example.org"


def begin(client):
    scopes = ["storage.read", "storage.create", oauth2.OFFLINE_ACCESS]
    return client.request_authorization("https://gateway.example/back", scopes, resources=[STORAGE])


def before_each_download(client, grant):
    scope = f"storage.read:/users/{grant.login_name}/files/run7"
    return client.exchange_for_token(grant, STORAGE, [scope], lifetime=300).headers
