"""A gateway's hold on one grant, which it can use at any edge."""

from types import SimpleNamespace
from urllib.parse import urlencode

import requests
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_ssh_public_identity

from harness.gateways.oauth1 import CALLBACK, certreq, form
from harness.sites import records
from harness.upgrades import keys

SCOPE = "openid profile email offline_access edu.uiuc.ncsa.myproxy.getcert"
SCOPE += " ssh ssh:alpine slurm:alpine"
# The flags of `gateway set` that let a gateway ask for all of that.
ALLOWED = ("--cluster", "alpine", "--slurm", "true")
JOB_KEY = keys.public_line(keys.ssh_key("job"))
PROXY_CERT_INFO = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.14")


class Holder(records.Grant):
    """`client` is a consumer key and its secret. Requests go through `session`."""

    def __init__(self, site, client, tokens=None, session=requests):
        super().__init__(SimpleNamespace(site=site, consumer_key=client[0]), client[1])
        self.tokens, self.session = tokens, session

    def begin(self, redirect_uri=CALLBACK):
        url, _, query = super().begin(redirect_uri).partition("?")
        return f"{url}?{urlencode(form(query) | {'scope': SCOPE})}"

    def send(self, endpoint, **fields):
        url = f"{self.site.oauth2_url}/{endpoint}"
        return self.session.post(url, fields, auth=self.auth, verify=self.site.ca, timeout=70)

    def buy(self, endpoint, **fields):
        return self.post(endpoint, access_token=self.tokens["access_token"], **fields)

    def sshcert(self, cluster="alpine"):
        asked = {"cluster": cluster, "public_key": JOB_KEY}
        return self.send("sshcert", access_token=self.tokens["access_token"], **asked)

    def ssh_certificate(self, cluster):
        reply = self.sshcert(cluster)
        assert reply.status_code == 200, reply.text
        certificate = load_ssh_public_identity(reply.content.strip())
        certificate.verify_cert_signature()
        return certificate

    def subject(self):
        return keys.verified_claims(self.tokens["id_token"], keys.ID_TOKENS)["sub"]

    def userinfo(self):
        bearer = {"Authorization": f"Bearer {self.tokens['access_token']}"}
        url = f"{self.site.oauth2_url}/userinfo"
        reply = self.session.get(url, headers=bearer, verify=self.site.ca, timeout=70)
        assert reply.status_code == 200, reply.text
        return reply.json()

    def buy_everything(self):
        """Spends the access token, and describes what it bought in terms that no run changes."""
        bought = {"userinfo": self.userinfo()}
        for cluster in ("default", "alpine"):
            bought[f"ssh:{cluster}"] = describe_ssh(self.ssh_certificate(cluster))

        token = self.buy("slurmtoken", cluster="alpine").json()["token"]
        claims = keys.verified_claims(token, keys.SLURM)
        bought["slurm:alpine"] = {
            "user": claims["sun"],
            "minutes": minutes(claims["iat"], claims["exp"]),
        }

        leaf = x509.load_pem_x509_certificates(self.buy("getcert", certreq=certreq()).content)[0]
        life = leaf.not_valid_before_utc.timestamp(), leaf.not_valid_after_utc.timestamp()
        # A proxy's own part of the subject is a random number.
        subject = [part.value for part in leaf.subject if not part.value.isdigit()]
        is_proxy = any(each.oid == PROXY_CERT_INFO for each in leaf.extensions)
        bought["x509"] = {"subject": subject, "is_proxy": is_proxy, "minutes": minutes(*life)}
        return bought


def describe_ssh(certificate):
    options = certificate.critical_options.items()
    return {
        "principals": [name.decode() for name in certificate.valid_principals],
        "options": {name.decode(): value.decode() for name, value in options},
        "extensions": sorted(name.decode() for name in certificate.extensions),
        "minutes": minutes(certificate.valid_after, certificate.valid_before),
    }


def minutes(start, end):
    return round((end - start) / 60)
