"""A user without a browser: loads a page and sends its form."""

from html.parser import HTMLParser
from urllib.parse import urljoin

import requests


class Form(HTMLParser):
    """The first form of the page at `url`, with its hidden fields."""

    def __init__(self, site, url, session=requests):
        super().__init__()
        self.site, self.session, self.action, self.hidden = site, session, None, {}
        self.page = session.get(url, verify=site.ca, timeout=70)
        self.feed(self.page.text)
        assert self.action, f"no form in {self.page.status_code} {self.page.text}"

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        if tag == "form" and not self.action:
            self.action = urljoin(self.page.url, attributes.get("action", ""))
        elif attributes.get("type") == "hidden":
            self.hidden.setdefault(attributes["name"], attributes["value"])

    def submit(self, headers=None, **fields):
        options = {"verify": self.site.ca, "timeout": 70, "allow_redirects": False}
        return self.session.post(self.action, self.hidden | fields, headers=headers, **options)


def sign_in(site, url, user):
    """Gives the answer to the form, without following it."""
    return Form(site, url).submit(username=user[0], password=user[1])
