"""The two ways in which a gateway registers: the form, and RFC 7591."""

import secrets
from html.parser import HTMLParser

import requests

from harness.gateways.oauth1 import CALLBACK, public_pem, rsa_key
from harness.gateways.oauth2 import get
from harness.users.addresses import coming_from


def register(site, address=None, **fields):
    """Sends the registration form, from a new address unless one is given."""
    fields = registration(**fields)
    options = {"headers": coming_from(address), "verify": site.ca, "timeout": 70}
    return Reply(requests.post(f"{site.url}/register", fields, **options))


class Reply(HTMLParser):
    """A page, with the text or value of each element that has an id."""

    def __init__(self, response):
        super().__init__()
        self.status, self.headers, self.text = response.status_code, response.headers, response.text
        self.by_id, self.invalid, self.inside = {}, [], None
        self.feed(self.text)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.inside = attributes.get("id")
        self.by_id[self.inside] = attributes.get("value") or ""
        if "aria-invalid" in attributes:
            self.invalid.append(self.inside)

    def handle_data(self, data):
        self.by_id[self.inside] = self.by_id.get(self.inside, "") + data

    def handle_endtag(self, tag):
        self.inside = None


def registration(**fields):
    """A form that is good, and unlike any other, but for `fields`."""
    return {
        "name": f"Gateway {secrets.token_hex(4)}",
        "home_url": "https://gateway.example/",
        "error_url": "https://gateway.example/help",
        "email": "ops@gateway.example",
        "public_key": public_pem(rsa_key("gateway")),
    } | fields


def fill_in(site, page, fields):
    """Opens the form in a browser, and types what `registration` gave."""
    page.goto(f"{site.url}/register")
    for name, text in fields.items():
        page.fill(f"#{name}", text)


def post_metadata(site, **members):
    """By RFC 7591. It is good, and unlike any other, but for `members`."""
    own = secrets.token_hex(4)
    usual = {"client_name": f"Gateway {own}", "client_uri": "https://gateway.example/"}
    usual |= {"contacts": [f"{own}@gateway.example"], "redirect_uris": [CALLBACK]}
    url = get(site, "/.well-known/openid-configuration").json()["registration_endpoint"]
    options = {"headers": coming_from(None), "verify": site.ca, "timeout": 70}
    return requests.post(url, json=usual | members, **options)


class Record:
    """A gateway that has registered by RFC 7591. `first` is the reply to that."""

    def __init__(self, site, **members):
        reply = post_metadata(site, **members)
        assert reply.status_code == 201, reply.text
        assert reply.headers["Cache-Control"] == "no-store"
        self.site, self.first = site, reply.json()
        self.id, self.token = self.first["client_id"], self.first["registration_access_token"]

    def send(self, method, **members):
        options = {"verify": self.site.ca, "timeout": 70, "json": members or None}
        options["headers"] = {"Authorization": f"Bearer {self.token}".strip()}
        return requests.request(method, self.first["registration_client_uri"], **options)

    def read(self):
        return _good(self.send("GET"))

    def change(self, **members):
        return _good(self.send("PUT", **members))

    def approve(self, *flags):
        self.site.cli("gateway", "approve", self.id, "--as-requested", *flags)
        return self

    def approve_as_shown(self):
        return self.approve("--if-version", self.shown()["version"])

    def shown(self):
        """As staff see it."""
        return self.site.json("gateway", "show", self.id)

    def mail(self):
        """What its first contact has had."""
        self.site.wait_for_empty_outbox()
        return [it for it in self.site.mail(self.id) if it["To"] == self.first["contacts"][0]]


def _good(reply):
    assert reply.status_code == 200, reply.text
    return reply.json()
