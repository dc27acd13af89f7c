"""A stranger's wrong guesses lock out only strangers, and every count has its limit."""

import pytest
import requests
from harness.sites.dev import DevSite
from harness.users.addresses import coming_from
from harness.users.forms import Form

LIMIT, PER_ADDRESS, PASSWORD = 2, 4, "the right password"
COOKIE = "__Host-gatepass-browser"
IN, WRONG, LOCKED = "signed in", "wrong", "locked"


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    env = {
        "GATEPASS_EDGE__TRUSTED_PROXIES": '["127.0.0.1"]',
        "GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_NAME": LIMIT,
        "GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_ADDRESS": PER_ADDRESS,
    }
    with DevSite(tmp_path_factory.mktemp("lockout") / "dev", env=env) as site:
        yield site.add_gateway()


class User:
    def __init__(self, gateway, name):
        self.gateway, self.name = gateway, name
        gateway.site.cli("account", "add", name, input=PASSWORD)

    def tries(self, address=None, browser=requests, password=PASSWORD):
        """From a new network unless an address is given, and with no cookie unless a browser is."""
        page = Form(self.gateway.site, self.gateway.begin(), browser)
        self.answer = page.submit(coming_from(address), username=self.name, password=password)
        if self.answer.status_code == 303:
            return IN
        return LOCKED if "too many failed sign-ins" in self.answer.text else WRONG

    def is_guessed_at(self, *where):
        """Until the limit, which must then hold against the right password too."""
        assert [self.tries(*where, password="a guess") for _ in range(LIMIT)] == [WRONG] * LIMIT
        assert self.tries(*where) == LOCKED


def test_a_known_browser_has_a_count_of_its_own(gateway):
    user, browser = User(gateway, "ada"), requests.Session()
    assert user.tries(None, browser) == IN
    cookie = user.answer.headers["Set-Cookie"]
    assert COOKIE in cookie and "HttpOnly" in cookie and "Secure" in cookie
    user.is_guessed_at()
    assert user.tries(None, browser) == IN
    user.is_guessed_at(None, browser)


@pytest.mark.parametrize(
    ("name", "home", "neighbour", "outside"),
    [
        ("bea", "192.0.2.10", "192.0.2.200", "192.0.3.10"),
        ("cy", "3fff:0:1:1::1", "3fff:0:1:2::1", "3fff:0:2:1::1"),
    ],
    ids=["IPv4", "IPv6"],
)
def test_a_known_address_and_its_network_each_have_a_count(gateway, name, home, neighbour, outside):
    user = User(gateway, name)
    assert user.tries(home) == IN
    user.is_guessed_at()
    assert user.tries(outside) == LOCKED
    # That these are called wrong shows that the network is not locked.
    user.is_guessed_at(neighbour)
    assert user.tries(home) == IN
    user.is_guessed_at(home)


def test_a_browser_is_known_only_for_those_who_have_signed_in_with_it(gateway):
    victim, guesser, browser = User(gateway, "dee"), User(gateway, "eve"), requests.Session()
    assert guesser.tries("198.51.100.1", browser) == IN
    victim.is_guessed_at()
    assert victim.tries("198.51.100.1", browser) == LOCKED
    made_up = requests.Session()
    made_up.cookies.set(COOKIE, "0" * 64)
    assert victim.tries(None, made_up) == LOCKED


def test_guesses_from_a_shared_address_lock_it_but_not_a_known_browser_there(gateway):
    user, browser, shared = User(gateway, "flo"), requests.Session(), "203.0.113.7"
    assert user.tries(shared, browser) == IN
    for number in range(PER_ADDRESS):
        page = Form(gateway.site, gateway.begin())
        page.submit(coming_from(shared), username=f"someone{number}", password="a guess")
    assert user.tries(shared) == LOCKED
    assert user.tries(shared, browser) == IN
