"""One user or one stranger cannot use a limit against anyone else."""

import secrets
from collections import Counter

import pytest
import requests
from harness.gateways.holding import Holding, ssh_client
from harness.gateways.oauth2 import account, error
from harness.process import wait_until
from harness.servers.myproxy import ALICE, BOB
from harness.sites.settings import BEHIND_PROXY
from harness.sites.tampering import sealed_site, sql, wait_for_alert
from harness.users.addresses import coming_from
from harness.users.forms import Form

CLASSROOM = "198.51.100.7"
LIMITS = {
    "SHARED_NETWORKS": '["198.51.100.0/28"]',
    "PENDING_PER_ADDRESS": 20,
    "FAILURES_PER_ADDRESS": 5,
    "FAILURES_PER_NAME": 3,
    "CERTIFICATES_PER_USER": 3,
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    env = {f"GATEPASS_TRANSACTIONS__LIMITS__{key}": value for key, value in LIMITS.items()}
    with sealed_site(tmp_path_factory.mktemp("greed"), env=env | BEHIND_PROXY) as site:
        site.start()
        yield site


def browser_at(address):
    session = requests.Session()
    session.headers.update(coming_from(address))
    return session


def sign_in_from(site, address, name, password="not the password"):
    form = Form(site, f"{site.oauth2_url}/account", browser_at(address))
    return form.submit(username=name, password=password)


def test_a_user_at_the_cap_is_told_why_and_holds_up_nobody_else(site):
    client = ssh_client(site)
    ended, _, last = (Holding(client) for _ in range(3))
    ended.end()
    assert last.renew() == 200
    refused = client.sshcert(last.tokens, last.key.public)
    assert error(refused) == (429, "temporarily_unavailable")
    assert "3 unexpired SSH certificates at this client" in refused.json()["error_description"]
    assert Holding(client, BOB).serial and Holding(ssh_client(site)).serial


def test_fifty_networks_of_one_stranger_count_as_about_two_addresses(site):
    client = ssh_client(site)

    def deny_from(address):
        browser = browser_at(address)
        page = browser.get(client.begin("ssh"), verify=site.ca, allow_redirects=False)
        if page.status_code != 303 or "error=" in page.headers["Location"]:
            return False
        return Form(site, page.headers["Location"], browser).submit(deny="1").status_code == 303

    admitted = sum(deny_from(f"2001:db8:1:{index % 50:x}::1") for index in range(120))
    assert admitted == len(client.ledger("denied")) == 50
    assert deny_from("2001:db8:1:100::1") and deny_from("2001:db8:1:ff::1")


def test_wrong_passwords_are_limited_for_each_size_of_network(site):
    def guess(address):
        return sign_in_from(site, address, secrets.token_hex(4))

    statuses = Counter(guess(f"2001:db8:2:{index % 4:x}::1").status_code for index in range(14))
    assert statuses == {403: 10, 429: 4}
    assert "If many people share it" in guess("2001:db8:2::1").text
    assert sign_in_from(site, "2001:db8:2:100::1", *BOB).status_code == 303


def test_a_class_behind_a_shared_address_is_limited_only_by_name(site):
    mistakes = [sign_in_from(site, CLASSROOM, f"pupil{index}") for index in range(30)]
    assert {each.status_code for each in mistakes} == {403}
    assert sign_in_from(site, CLASSROOM, *ALICE).status_code == 303
    assert [sign_in_from(site, CLASSROOM, "pupil0").status_code for _ in range(3)] == [
        403,
        403,
        429,
    ]
    neighbour = [sign_in_from(site, "198.51.100.99", f"guest{index}") for index in range(6)]
    assert [each.status_code for each in neighbour] == [403] * 5 + [429]


def test_guesses_on_the_users_own_page_raise_an_alert_though_most_are_refused(site):
    sql(site, "DELETE FROM tallies; DELETE FROM findings")
    for alert in site.json("alert", "list"):
        site.cli("alert", "dismiss", alert["id"])
    form = Form(site, f"{site.oauth2_url}/account", browser_at("203.0.113.1"))
    for _ in range(20):
        form.submit(username="carol", password="a guess")
    wait_until(lambda: sql(site, "SELECT count(*) FROM findings") == "1", "the finding")
    assert "users' own pages" in sql(site, "SELECT summary FROM findings")


def test_guesses_on_the_staff_pages_raise_an_alert(site):
    name, _ = site.add_staff()
    for _ in range(10):
        Form(site, f"{site.admin_url}/sign-in", browser_at("203.0.113.2")).submit(
            username=name, password="a guess"
        )
    assert "10 failed sign-ins" in wait_for_alert(site, "failed_staff_sign_ins")["summary"]


def test_a_suspended_users_page_closes(site):
    page = account(site, BOB)
    site.cli("user", "suspend", "bob")
    site.cli("user", "resume", "bob")
    assert 'name="password"' in page.session.get(f"{site.oauth2_url}/account", verify=site.ca).text
