"""An OAuth 2 gateway: stock Authlib, set up from the discovery document."""

import secrets
from urllib.parse import urlencode

import requests
from authlib.integrations.requests_client import OAuth2Session, OAuthError
from authlib.oauth2.rfc7523 import PrivateKeyJWT
from authlib.oidc.core import CodeIDToken
from cryptography import x509
from joserfc import jwt
from joserfc.jwk import KeySet, RSAKey

from harness.gateways.oauth1 import CALLBACK, certreq, query
from harness.users.forms import Form, sign_in

GETCERT = "edu.uiuc.ncsa.myproxy.getcert"
RENEWABLE = f"openid {GETCERT} offline_access"


def get(site, route, **options):
    url = site.oauth2_url + route
    return requests.get(url, verify=site.ca, timeout=70, allow_redirects=False, **options)


def error(response):
    """The status and `error` of a refusal."""
    return response.status_code, response.json()["error"]


def refusal(step, *arguments, **options):
    """The `error` that Authlib raises for a step that must fail."""
    try:
        step(*arguments, **options)
    except OAuthError as raised:
        return raised.error
    raise AssertionError(f"{step.__name__} was not refused")


def shown_serial(entry):
    """A ledger entry's serial as the pages have it: in decimal for SSH, as sshd logs it."""
    return str(int(entry["serial"], 16)) if entry["kind"] == "ssh_issued" else entry["serial"]


def leaf(response):
    assert response.status_code == 200, response.text
    return x509.load_pem_x509_certificates(response.content)[0]


def account(site, user):
    """The first form of the user's page."""
    session, url = requests.Session(), f"{site.oauth2_url}/account"
    assert Form(site, url, session).submit(username=user[0], password=user[1]).status_code == 303
    form = Form(site, url, session)
    # The page's other hidden fields belong to the buttons of its rows.
    form.hidden = {"csrf": form.hidden["csrf"]} if "csrf" in form.hidden else form.hidden
    return form


class Client:
    """A new, approved gateway. `settings` are flags of `gatepass gateway set`."""

    def __init__(self, site, *settings, method="private_key_jwt", redirect_uri=CALLBACK):
        self.site, self.redirect_uri = site, redirect_uri
        self.oauth1 = site.add_gateway("--redirect-uri", redirect_uri, *settings)
        self.id = self.oauth1.consumer_key
        self.metadata = get(site, "/.well-known/openid-configuration").json()
        if method == "private_key_jwt":
            self.method, self.secret = PrivateKeyJWT(), RSAKey.import_key(self.oauth1.key)
        else:
            self.method, self.secret = method, self.new_secret()

    @classmethod
    def registered(cls, record, method, secret, redirect_uri=CALLBACK):
        """For a gateway that has registered itself."""
        self = cls.__new__(cls)
        self.site, self.id, self.redirect_uri = record.site, record.id, redirect_uri
        self.metadata = get(self.site, "/.well-known/openid-configuration").json()
        self.method, self.secret = method, secret
        return self

    def new_secret(self):
        return self.site.json("gateway", "secret", self.id)["client_secret"]

    def session(self):
        session = OAuth2Session(
            self.id,
            self.secret,
            token_endpoint_auth_method=self.method,
            revocation_endpoint_auth_method=self.method,
            redirect_uri=self.redirect_uri,
            code_challenge_method="S256",
            default_timeout=70,
        )
        # REQUESTS_CA_BUNDLE would take the place of `verify`.
        session.verify, session.trust_env = self.site.ca, False
        return session

    def begin(self, scope=f"openid {GETCERT}", **parameters):
        """Gives the URL for the browser, and keeps what `redeem` needs."""
        self.verifier, self.nonce = secrets.token_urlsafe(48), secrets.token_urlsafe()
        url, self.state = self.session().create_authorization_url(
            self.metadata["authorization_endpoint"],
            **{"scope": scope, "code_verifier": self.verifier, "nonce": self.nonce, **parameters},
        )
        return url

    def approve(self, user, *arguments, **parameters):
        """Gives the URL to which the browser returns."""
        answer = sign_in(self.site, self.begin(*arguments, **parameters), user)
        assert answer.status_code == 303, answer.text
        return answer.headers["Location"]

    def redeem(self, returned, **fields):
        return self.session().fetch_token(
            self.metadata["token_endpoint"],
            authorization_response=returned,
            **{"state": self.state, "code_verifier": self.verifier, **fields},
        )

    def grant(self, *arguments, **parameters):
        """Gives the tokens."""
        return self.redeem(self.approve(*arguments, **parameters))

    def renew(self, tokens, **fields):
        endpoint = self.metadata["token_endpoint"]
        return self.session().refresh_token(endpoint, tokens["refresh_token"], **fields)

    def revoke(self, token):
        return self.session().revoke_token(self.metadata["revocation_endpoint"], token)

    def claims(self, tokens, keys=None):
        """Verifies the ID token, with the keys that are published now unless others are given."""
        keys = KeySet.import_key_set(keys or get(self.site, "/jwks").json())
        token = jwt.decode(tokens["id_token"], keys, ["RS256"])
        expected = {"iss": self.metadata["issuer"], "aud": self.id}
        options = {name: {"essential": True, "value": value} for name, value in expected.items()}
        CodeIDToken(token.claims, token.header, options, {"client_id": self.id}).validate(leeway=5)
        return token.claims

    def post(self, route, **fields):
        """With the gateway's authentication."""
        session = self.session()
        auth = session.client_auth(self.method)
        return session.post(self.site.oauth2_url + route, fields, auth=auth)

    def userinfo(self, tokens):
        session = self.session()
        session.token = dict(tokens)
        return session.get(self.metadata["userinfo_endpoint"])

    def getcert(self, tokens, **fields):
        fields.setdefault("certreq", certreq())
        return self.post("/getcert", access_token=tokens["access_token"], **fields)

    def sshcert(self, tokens, public_key, **fields):
        fields |= {"access_token": tokens["access_token"], "public_key": public_key}
        return self.post("/sshcert", **fields)

    def grants(self):
        """Those that staff see as standing."""
        return self.site.json("grant", "list", "--gateway", self.id)

    def ledger(self, kind):
        return self.site.json("ledger", "--gateway", self.id, "--kind", kind)


def approve_by_hand(site, gateway, user):
    """Has `user` approve an OAuth 2 request of a gateway whose redirect URI is CALLBACK."""
    asked = {"client_id": gateway.consumer_key, "redirect_uri": CALLBACK}
    asked |= {"response_type": "code", "scope": "openid offline_access"}
    asked |= {"code_challenge": "A" * 43, "code_challenge_method": "S256"}
    answer = sign_in(site, f"{site.oauth2_url}/authorize?{urlencode(asked)}", user)
    assert "code" in query(answer.headers["Location"])
