"""Stands in for the edge, to send the issuer ID tokens that no provider would sign."""

import secrets
import time

import grpc
import jwt

from harness.gateways.oauth1 import query
from harness.servers.campus import CLIENT_ID, KEY_ID, PEOPLE


class Attempt:
    """What an edge holds of one sign-in, and what it can send to the issuer."""

    def __init__(self, issuer, campus, url):
        self.issuer, self.campus = issuer, campus
        self.claim = {"token": query(url)["oauth_token"], "page_secret": secrets.token_hex(32)}
        trip = {"provider": "campus", **self.claim}
        departure = issuer.call("edge", "FederationService/Depart", {"trip": trip})
        self.nonce = query(departure["url"])["nonce"]

    def id_token(self, alg="RS256", key=None, **changes):
        """Times count from now, and None leaves a claim out."""
        claims = {"iss": self.campus.url, "aud": CLIENT_ID, "sub": "u-alice", "nonce": self.nonce}
        claims |= {"iat": 0, "exp": 600, **PEOPLE["u-alice"], **changes}
        claims = {name: value for name, value in claims.items() if value is not None}
        claims |= {
            at: int(time.time()) + claims[at] for at in claims.keys() & {"iat", "nbf", "exp"}
        }
        keys = {"none": None, "HS256": self.campus.secret}
        return jwt.encode(claims, key or keys.get(alg, self.campus.key), alg, {"kid": KEY_ID})

    def send(self, id_token, provider="campus", **changes):
        """Gives "approved", or the issuer's reason for refusing."""
        proof = {"provider": provider, "id_token": id_token}
        request = {**self.claim, "address": "127.0.0.1", "id_token": proof, **changes}
        try:
            assert self.issuer.call("edge", "IssuerService/SignIn", request)["verifier"]
        except grpc.RpcError as error:
            return error.details()
        return "approved"
