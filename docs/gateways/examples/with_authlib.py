"""A gateway on Authlib alone, with none of Gatepass's libraries."""

import secrets

from authlib.integrations.requests_client import OAuth2Session
from authlib.oauth2.rfc7523 import PrivateKeyJWT
from joserfc.jwk import RSAKey


def connect(consumer_key, private_key_pem):
    return OAuth2Session(
        consumer_key,
        RSAKey.import_key(private_key_pem),
        token_endpoint_auth_method=PrivateKeyJWT(),
        redirect_uri="https://gateway.example/back",
        code_challenge_method="S256",
        scope="openid ssh offline_access",
    )


def begin(gateway, issuer, session):
    session["verifier"] = secrets.token_urlsafe(48)
    url, session["state"] = gateway.create_authorization_url(
        f"{issuer}/authorize", code_verifier=session["verifier"]
    )
    return url  # Redirect the browser there.


def back(gateway, issuer, session, callback_url):
    return gateway.fetch_token(
        f"{issuer}/token",
        authorization_response=callback_url,
        state=session.pop("state"),
        code_verifier=session.pop("verifier"),
    )


def certify(gateway, issuer, tokens, public_key):
    fields = {"access_token": tokens["access_token"], "public_key": public_key}
    reply = gateway.post(f"{issuer}/sshcert", fields, auth=gateway.client_auth(PrivateKeyJWT()))
    reply.raise_for_status()
    return reply.text  # The certificate's line.


def renew(gateway, issuer, tokens):
    # Store the new refresh token before you use the new access token.
    return gateway.refresh_token(f"{issuer}/token", tokens["refresh_token"])
