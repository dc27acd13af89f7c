"""ID tokens that are signed by a key in SoftHSM2."""

import base64
import json

import jwt
from cryptography import x509
from harness.gateways.oauth2 import get
from harness.servers.softhsm import RSA, SoftHsm, Token
from harness.sites.dev import DevSite
from harness.sites.pkcs11 import ALICE, Pkcs11

KEY_FILE = "issuer/id-token.key"


def test_a_site_moves_its_id_tokens_from_a_file_to_a_token(tmp_path):
    token = Token(SoftHsm(tmp_path / "softhsm"), "Centre")
    uri, not_rsa = token.generate("id", RSA), token.generate("ed25519")
    pkcs11 = Pkcs11(token.hsm, {})
    with DevSite(tmp_path / "dev", pkcs11=pkcs11) as site:
        client = site.client()
        from_file, old = get(site, "/jwks").json()["keys"], client.grant(ALICE, "openid")

        assert f'"{KEY_FILE}"' in pkcs11.plain_config
        both = json.dumps([uri, KEY_FILE])
        pkcs11.plain_config = pkcs11.plain_config.replace(f'"{KEY_FILE}"', both)
        pkcs11.use({})
        pkcs11.wait_for_keys(token, "id")
        published = get(site, "/jwks").json()
        in_token, *others = published["keys"]
        assert others == from_file

        new = client.grant(ALICE, "openid")
        assert jwt.get_unverified_header(new["id_token"])["kid"] == in_token["kid"]
        assert client.claims(new)["sub"] == client.claims(old)["sub"] == "alice"
        certificate = x509.load_der_x509_certificate(base64.b64decode(in_token["x5c"][0]))
        certificate.verify_directly_issued_by(certificate)
        assert certificate.public_key() == jwt.PyJWK(in_token).key

        assert "Add the next key" in site.cli("oauth2", "rotate-key", check=False).stderr
        assert "keys of oauth2" in site.cli("doctor", check=False).stdout
        wrong = {"GATEPASS_OAUTH2__SIGNING_KEYS": not_rsa}
        assert "ID tokens need RSA" in site.cli("doctor", env=wrong, check=False).stdout

        # A relying party would cache a set that lacked the key, so none is given.
        with token.lost():
            site.restart()
            assert get(site, "/jwks").status_code == 503
        pkcs11.wait_for_keys(token, "id")
        assert get(site, "/jwks").json() == published
        assert token.pin not in site.all_that_it_shows()
