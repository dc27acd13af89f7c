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


class _Answered:
    """A session in which a page that has already come stands for the one that `Form` loads."""

    def __init__(self, answer, session):
        self.get, self.post = lambda *_, **__: answer, session.post


def next_form(site, answer, session=requests):
    """The form on the page that another form has led to."""
    return Form(site, answer.url, _Answered(answer, session))


def sign_in(site, url, user, **fields):
    """Gives the answer to the form, without following it."""
    return Form(site, url).submit(username=user[0], password=user[1], **fields)
