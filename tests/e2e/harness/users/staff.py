"""Staff at their pages, with a browser or without."""

import contextlib

import requests

from harness.users.addresses import coming_from
from harness.users.forms import Form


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


def open_staff_pages(site, page, account=None):
    name, password = account or site.staff
    page.goto(site.admin_url)
    page.get_by_label("User name").fill(name)
    page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Sign In").click()
    page.get_by_role("heading", name="Overview").wait_for()


@contextlib.contextmanager
def signed_in_page(chromium, site):
    with chromium.new_context(ignore_https_errors=True, base_url=site.admin_url) as context:
        page = context.new_page()
        open_staff_pages(site, page)
        yield page


def press(within, label):
    """Presses a button and waits for the page that it leads to."""
    with getattr(within, "page", within).expect_navigation():
        within.get_by_role("button", name=label, exact=True).click()


def confirm(within, label, reason=None):
    """Presses a button, and then the one on the page that asks whether that was meant."""
    press(within, label)
    question = getattr(within, "page", within).locator("#confirm")
    if reason:
        question.get_by_label("Reason").fill(reason)
    with question.page.expect_navigation():
        question.get_by_role("button").click()


def rows(page, table):
    return page.get_by_role("group", name=table).locator("tbody tr")
