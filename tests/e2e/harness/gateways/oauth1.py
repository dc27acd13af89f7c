"""An OAuth 1.0a gateway, signed by oauthlib."""

import base64
import functools
from urllib.parse import parse_qsl, urlencode, urlsplit

import requests
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from oauthlib import oauth1

from harness.users.forms import sign_in

CALLBACK = "https://gateway.example/back"


@functools.cache
def rsa_key(label, bits=2048):
    """The same key for the same label."""
    return rsa.generate_private_key(65537, bits)


def public_pem(key):
    spki = serialization.PublicFormat.SubjectPublicKeyInfo
    return key.public_key().public_bytes(serialization.Encoding.PEM, spki).decode()


def private_pem(key, form=serialization.PrivateFormat.PKCS8):
    plain = serialization.NoEncryption()
    return key.private_bytes(serialization.Encoding.PEM, form, plain).decode()


def certreq(key=None):
    subject = x509.Name.from_rfc4514_string("CN=ignored")
    builder = x509.CertificateSigningRequestBuilder().subject_name(subject)
    request = builder.sign(key or rsa_key("user"), hashes.SHA256())
    return base64.b64encode(request.public_bytes(serialization.Encoding.DER)).decode()


def form(text):
    return dict(parse_qsl(text, keep_blank_values=True))


def query(url):
    return form(urlsplit(url).query)


def problem(response):
    """The status and `oauth_problem` of a refusal."""
    return response.status_code, form(response.text).get("oauth_problem")


class Gateway:
    def __init__(self, site, consumer_key, key):
        self.site, self.consumer_key, self.key = site, consumer_key, key

    def sign(self, endpoint, parameters=(), place="QUERY", **options):
        """Gives a request to `send`. `options` go to oauthlib's client."""
        options.setdefault("signature_method", "RSA-SHA256")
        client = oauth1.Client(self.consumer_key, rsa_key=self.key, signature_type=place, **options)
        url, encoded = f"{self.site.url}/{endpoint}", urlencode(parameters)
        if place == "BODY":
            headers = {"Content-Type": "application/x-www-form-urlencoded"}
            url, headers, body = client.sign(url, "POST", encoded, headers)
            return requests.Request("POST", url, headers, data=body).prepare()
        url, headers, _ = client.sign(f"{url}?{encoded}" if encoded else url)
        return requests.Request("GET", url, headers).prepare()

    def send(self, request):
        with requests.Session() as session:
            return session.send(request, verify=self.site.ca, timeout=70, allow_redirects=False)

    def initiate(self, parameters=(), callback=CALLBACK, **options):
        parameters = {"certreq": certreq(), **dict(parameters)}
        return self.send(self.sign("initiate", parameters, callback_uri=callback, **options))

    def token(self, token, verifier, **options):
        return self.send(self.sign("token", resource_owner_key=token, verifier=verifier, **options))

    def getcert(self, access_token, **options):
        return self.send(self.sign("getcert", resource_owner_key=access_token, **options))

    def begin(self, *arguments, **options):
        """Gives the URL for the browser."""
        reply = self.initiate(*arguments, **options)
        assert reply.status_code == 200, reply.text
        return f"{self.site.url}/authorize?oauth_token={form(reply.text)['oauth_token']}"

    def approve(self, user, *arguments, **options):
        """Gives the token and the verifier."""
        answer = sign_in(self.site, self.begin(*arguments, **options), user)
        assert answer.status_code == 303, answer.text
        returned = query(answer.headers["Location"])
        return returned["oauth_token"], returned["oauth_verifier"]

    def collect(self, token, verifier, **options):
        """Gives the user name and the chain."""
        reply = self.token(token, verifier, **options)
        assert reply.status_code == 200, reply.text
        reply = self.getcert(form(reply.text)["oauth_token"], **options)
        assert reply.status_code == 200, reply.text
        name, pem = reply.content.split(b"\n", 1)
        return name.decode().removeprefix("username="), x509.load_pem_x509_certificates(pem)

    def flow(self, user, parameters=(), **options):
        return self.collect(*self.approve(user, parameters, **options), **options)
