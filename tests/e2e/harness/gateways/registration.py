"""The form by which a gateway registers."""

import secrets
from html.parser import HTMLParser

import requests

from harness.gateways.oauth1 import public_pem, rsa_key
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
