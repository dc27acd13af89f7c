"""A Gatepass whose users are in a directory."""

import json

import requests

from harness.gateways.oauth2 import GETCERT
from harness.process import BINARY, free_port, run, wait_until
from harness.sites.cluster import SERVICES
from harness.sites.settings import shared_site_env
from harness.sites.site import Site
from harness.users.forms import Form, sign_in

EVERYTHING = f"openid {GETCERT} ssh offline_access"
# What `renewals` gives for a grant that works, and for one that the directory refuses.
SERVED, REFUSED = [200, 200, 200], [401, 401, 400]


def _overrides(settings):
    return {f"GATEPASS_ISSUER__LDAP__{key.upper()}": value for key, value in settings.items()}


class Ldap:
    """Gives a `DevSite` the directory `server`. `settings` are keys of `[issuer.ldap]`.

    Unless they say so, the site sweeps only as it starts.
    """

    def __init__(self, server, *urls, ca=None, base=None, secret=None, group=None, **settings):
        self.flags = server.flags(*urls, ca=ca, base=base, secret=secret, group=group)
        self.env = shared_site_env() | _overrides(settings)

    def attach(self, site, _stack):
        self.site = site

    def configure(self, **settings):
        """Restarts the site with these keys of `[issuer.ldap]` changed."""
        self.site.env |= _overrides(settings)
        self.site.restart()

    def is_up(self, url):
        return self.site.metric(f'gatepass_directory_up{{server="{url}"}}')

    def wait_for_sweep(self, outcome="the directory was swept"):
        """Waits for the end of one that begins after now."""
        before = self.site.log.count(outcome)
        wait_until(lambda: self.site.log.count(outcome) >= before + 2, outcome)


def attempt(client, user, scope="openid"):
    """Gives the answer to the sign-in form."""
    return sign_in(client.site, client.begin(scope), user)


def every_sign_in(client, user):
    """The answers to the forms of OAuth 2, OAuth 1.0a and the account page."""
    urls = [client.begin("openid"), client.oauth1.begin(), f"{client.site.oauth2_url}/account"]
    forms = [Form(client.site, url, requests.Session()) for url in urls]
    return [form.submit(username=user[0], password=user[1]) for form in forms]


def refresh(client, tokens):
    """Gives the answer itself, which Authlib would not."""
    return client.post("/token", grant_type="refresh_token", refresh_token=tokens["refresh_token"])


def renewals(client, tokens, key):
    """The answers to each way in which a grant buys something."""
    return [client.sshcert(tokens, key.public), client.getcert(tokens), refresh(client, tokens)]


def statuses(answers):
    return [answer.status_code for answer in answers]


def init(folder, *flags):
    """Gives the site, which is not started, with what `init` printed."""
    url = f"https://localhost:{free_port()}/oauth"
    flags += ("--public-url", url, "--admin-url", f"https://localhost:{free_port()}")
    hosts = [f"--host={name}=127.0.0.1:{free_port()}" for name in SERVICES]
    printed = run(BINARY, "init", "--dir", folder / "site", *flags, *hosts).stdout
    site = Site(folder / "site/gatepass.toml", url, folder / "site/ca.pem")
    site.printed = printed
    return site


def doctor(site, *flags, about="directory at", env=None, **settings):
    """The findings about the directory, by their first word, such as directory, service or user."""
    env = _overrides(settings) | (env or {})
    findings = json.loads(site.cli("doctor", "--json", *flags, check=False, env=env).stdout)
    return {it["check"].split()[0]: it for it in findings if about in it["check"]}


def failure(findings):
    [failed] = [each for each in findings.values() if each["status"] != "ok"]
    assert failed["status"] == "failed" and "[issuer.ldap]" in failed["advice"]
    return failed["detail"]


def principals(client, tokens, key):
    return [name.decode() for name in key.certify(client, tokens).certificate.valid_principals]


def holders(client):
    """The names on the gateway's standing grants."""
    return sorted(grant["username"] for grant in client.grants())
