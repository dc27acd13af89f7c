"""A Gatepass as its staff meet it: with mail, staff pages and visitors from many addresses.

PYTEST_DONT_REWRITE: modules import this before pytest loads it as a plugin.
"""

import contextlib
import email
import email.policy
import secrets
import sqlite3
from html.parser import HTMLParser
from urllib.parse import urlencode

import pytest
import requests

from .gateway import CALLBACK, certreq, public_pem, query, rsa_key
from .process import wait_until
from .site import Dev
from .user import Form, sign_in


@pytest.fixture(scope="session")
def office(tmp_path_factory, myproxy):
    """A module gets it with `pytest_plugins = ["harness.staff"]`."""
    with Office(tmp_path_factory.mktemp("office"), *myproxy.flags(True)) as shared:
        yield shared


class Office(Dev):
    """It believes `X-Forwarded-For` from loopback, so a test can come from any address."""

    def __init__(self, folder, *flags, env=None):
        defaults = {
            "GATEPASS_LOG__LEVEL": "debug",
            "GATEPASS_EDGE__TRUSTED_PROXIES": '["127.0.0.1"]',
            "GATEPASS_ADMIN_UI__TRUSTED_PROXIES": '["127.0.0.1"]',
        }
        super().__init__(folder / "dev", *flags, env=defaults | (env or {}))

    def register(self, address=None, **fields):
        """Sends the registration form, from a new address unless one is given."""
        fields = registration(**fields)
        options = {"headers": coming_from(address), "verify": self.ca, "timeout": 70}
        return Reply(requests.post(f"{self.url}/register", fields, **options))

    def show(self, gateway):
        return self.json("gateway", "show", gateway.consumer_key)

    def ledger(self, gateway, *flags):
        return self.json("ledger", "--gateway", gateway.consumer_key, *flags)

    def grant(self, gateway, user):
        """Has `user` approve an OAuth 2 request of a gateway whose redirect URI is CALLBACK."""
        asked = {"client_id": gateway.consumer_key, "redirect_uri": CALLBACK}
        asked |= {"response_type": "code", "scope": "openid offline_access"}
        asked |= {"code_challenge": "A" * 43, "code_challenge_method": "S256"}
        answer = sign_in(self, f"{self.oauth2_url}/authorize?{urlencode(asked)}", user)
        assert "code" in query(answer.headers["Location"])

    def add_staff(self, name=None):
        """Gives the name and the password."""
        name, password = name or f"staff-{secrets.token_hex(4)}", secrets.token_urlsafe()
        self.cli("staff", "add", name, input=password)
        return name, password

    def alerts(self, gateway):
        found = self.json("alert", "list")
        return [alert for alert in found if alert["consumer_key"] == gateway.consumer_key]

    def mail(self, mentioning):
        """The messages in `dev`'s folder that mention something, oldest first."""
        messages = [parse_mail(file.read_bytes()) for file in self.mail_files()]
        return [message for message in messages if mentioning in message.get_content()]

    def mail_files(self):
        return sorted(self.folder.glob("mail/*.eml"))

    def wait_for_empty_outbox(self):
        wait_until(lambda: not self.sql("registry", "SELECT id FROM outbox"), "the outbox to empty")

    def sql(self, service, statement, *values):
        """For what only time could otherwise bring about."""
        connection = sqlite3.connect(self.folder / service / f"{service}.db", timeout=30)
        with contextlib.closing(connection), connection:
            return connection.execute(statement, values).fetchall()

    def add_past_entries(self, entries):
        """Each is a dict of the ledger's columns."""
        texts = "username consumer_key gateway_name serial subject actor detail"
        texts += " user_address gateway_address"
        blank = dict.fromkeys(texts.split(), "") | {"at": 0, "kind": "issued"}
        blank |= {"not_before": 0, "not_after": 0}
        rows = [list((blank | entry).values()) for entry in entries]
        marks = ",".join([f"({','.join('?' * len(blank))})"] * len(rows))
        statement = f"INSERT INTO ledger ({','.join(blank)}) VALUES {marks}"
        self.sql("transactions", statement, *[value for row in rows for value in row])

    def everything_kept(self):
        """The bytes of the log, the databases and the mail."""
        files = [self.process.log_file, *self.folder.glob("*/*.db*"), *self.mail_files()]
        return b"".join(file.read_bytes() for file in files)

    def open_staff_pages(self, page, account=None):
        name, password = account or self.staff
        page.goto(self.admin_url)
        page.get_by_label("User name").fill(name)
        page.get_by_label("Password").fill(password)
        page.get_by_role("button", name="Sign In").click()
        page.get_by_role("heading", name="Overview").wait_for()


class StaffClient:
    """A member of staff without a browser. `answer` is the one to signing in."""

    def __init__(self, site, account=None, address=None):
        self.site, self.session = site, requests.Session()
        self.session.headers.update(coming_from(address))
        name, password = account or site.staff
        form = Form(site, f"{site.admin_url}/sign-in", self.session)
        self.answer = form.submit(username=name, password=password)

    @property
    def signed_in(self):
        return self.send("GET", "/queue").status_code == 200

    @property
    def csrf(self):
        return Form(self.site, f"{self.site.admin_url}/queue", self.session).hidden["csrf"]

    def send(self, method, path, **options):
        options |= {"verify": self.site.ca, "timeout": 70, "allow_redirects": False}
        return self.session.request(method, self.site.admin_url + path, **options)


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


def coming_from(address=None):
    fresh = f"2001:db8:{secrets.token_hex(2)}:{secrets.token_hex(2)}::1"
    return {"X-Forwarded-For": address or fresh}


def initiate_from(gateway, address):
    request = gateway.sign("initiate", {"certreq": certreq()}, callback_uri=CALLBACK)
    request.headers.update(coming_from(address))
    return gateway.send(request)


def parse_mail(content):
    return email.message_from_bytes(content, policy=email.policy.default)
