"""The two handlers of a web gateway. `session` is the browser's session, kept on the server."""

from gatepass_client import oauth2


def begin(client, session):
    scopes = [oauth2.SSH, oauth2.OFFLINE_ACCESS]
    pending = client.request_authorization("https://gateway.example/back", scopes)
    session["pending"] = pending.to_json()
    return pending.url  # Redirect the browser there.


def back(client, session, callback_url):
    pending = oauth2.PendingAuthorization.from_json(session.pop("pending"))
    return client.get_grant(pending, callback_url)
