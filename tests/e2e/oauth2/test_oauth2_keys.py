"""How a gateway proves who it is over OAuth 2, and how Gatepass does."""

import secrets
import time

import jwt
import pytest
import requests
from authlib.oauth2.rfc7523 import PrivateKeyJWT
from harness.gateways.oauth1 import public_pem, rsa_key
from harness.gateways.oauth2 import RENEWABLE, Client, error, get, refusal
from harness.process import wait_until
from harness.servers.myproxy import ALICE
from joserfc.errors import InvalidKeyIdError
from joserfc.jwk import RSAKey

JWT_BEARER = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"


@pytest.fixture(scope="module")
def client(site):
    return Client(site)


def assertion(client, key=None, alg="RS256", **changes):
    """`exp` and `nbf` count from now, and None leaves a claim out."""
    claims = {"iss": client.id, "sub": client.id, "aud": client.site.oauth2_url, "exp": 60}
    claims |= {"jti": secrets.token_hex(), **changes}
    claims = {name: value for name, value in claims.items() if value is not None}
    claims |= {name: int(time.time()) + claims[name] for name in claims.keys() & {"exp", "nbf"}}
    key = None if alg == "none" else key or client.oauth1.key
    return {"client_assertion_type": JWT_BEARER, "client_assertion": jwt.encode(claims, key, alg)}


def authenticate(site, fields, **options):
    """Revoking an unknown token succeeds for whoever is authenticated, and changes nothing."""
    url = f"{site.oauth2_url}/revoke"
    return requests.post(url, {"token": "unknown", **fields}, verify=site.ca, timeout=70, **options)


def test_an_assertion_works_once(site, client):
    fields = assertion(client)
    assert authenticate(site, fields).status_code == 200
    assert error(authenticate(site, fields)) == (401, "invalid_client")


def test_every_advertised_algorithm_for_rsa_works(client):
    advertised = set(client.metadata["token_endpoint_auth_signing_alg_values_supported"])
    # test_dynamic_registration.py has keys for these.
    for alg in advertised - {"ES256", "ES384", "EdDSA"}:
        session = client.session()
        auth = session.client_auth(PrivateKeyJWT(alg=alg))
        reply = session.revoke_token(client.metadata["revocation_endpoint"], "unknown", auth=auth)
        assert reply.status_code == 200, alg


@pytest.mark.parametrize(
    "change",
    [
        {"aud": "https://other.example/oauth2"},
        {"aud": None},
        {"exp": -600},
        {"exp": 86_400},
        {"exp": None},
        {"nbf": 600, "exp": 900},
        {"jti": None},
        {"iss": "another"},
        {"iss": "nobody", "sub": "nobody"},
        {"alg": "none"},
        {"alg": "HS256", "key": "k" * 32},
    ],
    ids=str,
)
def test_a_bad_assertion_is_refused(site, client, change):
    assert error(authenticate(site, assertion(client, **change))) == (401, "invalid_client")


def test_an_assertion_needs_the_key_that_is_registered_now(site):
    client, new = Client(site), rsa_key("rotated")
    assert error(authenticate(site, assertion(client, new))) == (401, "invalid_client")
    site.cli("gateway", "rotate-key", client.id, "--public-key", "-", input=public_pem(new))
    client.secret = RSAKey.import_key(new)
    assert client.claims(client.grant(ALICE))["sub"] == "alice"


def test_a_request_names_one_gateway_in_one_way(site, client):
    for fields, expected in [
        ({}, (401, "invalid_client")),
        ({"client_id": client.id}, (401, "invalid_client")),
        (assertion(client) | {"client_id": "another"}, (401, "invalid_client")),
        (assertion(client) | {"client_secret": "both"}, (400, "invalid_request")),
    ]:
        assert error(authenticate(site, fields)) == expected, fields


def test_a_secret_is_shown_once_and_can_be_replaced_or_removed(site):
    def status(secret):
        return authenticate(site, {}, auth=(client.id, secret)).status_code

    client = Client(site)
    assert status("") == 401
    first, second = client.new_secret(), client.new_secret()
    assert (status(first), status(second), status("")) == (401, 200, 401)
    assert second not in site.cli("gateway", "show", client.id, "--json").stdout
    site.cli("gateway", "secret", client.id, "--remove")
    assert (status(second), status("")) == (401, 401)


def test_no_secret_reaches_a_file_or_the_log(site):
    client = Client(site, "--renewal-days", "1", method="client_secret_basic")
    returned = client.approve(ALICE, RENEWABLE)
    first = client.redeem(returned)
    second = client.renew(first)
    assert client.getcert(second).status_code == 200
    assert refusal(client.renew, {"refresh_token": first["refresh_token"][:-1]}) == "invalid_grant"

    files = [path for path in site.folder.rglob("*") if path.is_file()]
    kept = b"".join(path.read_bytes() for path in files) + site.log.encode()
    assert client.id.encode() in kept
    values = [ALICE[1], client.secret, client.verifier, returned.split("code=")[1]]
    values += [t[name] for t in (first, second) for name in ("access_token", "refresh_token")]
    assert [value for value in [*values, first["id_token"]] if value.encode() in kept] == []


def test_rotating_the_signing_key_breaks_no_gateway(site, client):
    def rotate():
        kid = site.json("oauth2", "rotate-key")["kid"]
        wait_until(lambda: get(site, "/jwks").json()["keys"][0]["kid"] == kid, "the new key")
        return kid

    cached, old = get(site, "/jwks").json(), client.grant(ALICE)
    assert all(
        key.keys() == {"kty", "use", "alg", "kid", "n", "e", "x5c"} for key in cached["keys"]
    )
    kid, new = rotate(), client.grant(ALICE)
    kids = [jwt.get_unverified_header(tokens["id_token"])["kid"] for tokens in (old, new)]
    assert kids[0] != kids[1] == kid
    assert client.claims(new, cached)["sub"] == client.claims(old)["sub"] == "alice"

    rotate()
    with pytest.raises(InvalidKeyIdError):
        client.claims(old)
