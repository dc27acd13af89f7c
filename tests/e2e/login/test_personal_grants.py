"""What a personal grant buys, who can end it, and the keys of `[personal]`."""

import contextlib
import time
from urllib.parse import urlencode

import pytest
from authlib.oauth2.rfc7636 import create_s256_code_challenge
from cryptography.hazmat.primitives.serialization import load_ssh_public_identity
from harness.gateways.oauth1 import certreq, query
from harness.gateways.oauth2 import GETCERT, account, error, get
from harness.servers.ldap import ALICE, ALPINE, BOB, LOCKED_BY_STAFF, Slapd, dn
from harness.servers.sshd import Key
from harness.sites.alpine_and_birch import AlpineAndBirch, config_error
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap
from harness.users.forms import sign_in
from harness.users.login import (
    CLIENT_ID,
    Laptop,
    begin_device,
    enter_code,
    fingerprint,
    grant,
    post,
)
from harness.users.pages import inspect
from harness.users.staff import open_staff_pages
from playwright.sync_api import expect

DAY, SECTION = 86400, "[personal]\nmax_days = 7\n"
VERIFIER, BACK = "v" * 43, "http://127.0.0.1:9/back"


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, directory):
    folder = tmp_path_factory.mktemp("personal")
    ldap, clusters = Ldap(directory), AlpineAndBirch(with_slurm=False)
    with DevSite(folder / "dev", ldap=ldap, clusters=clusters) as site:
        yield site


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


@pytest.fixture
def laptop(site, tmp_path):
    return Laptop(tmp_path, site)


@contextlib.contextmanager
def configured(site, new, old=SECTION):
    """Runs the site for a while with `old` replaced in its config."""
    usual = site.config.read_text()
    assert old in usual
    site.config.write_text(usual.replace(old, new))
    site.restart()
    try:
        yield
    finally:
        site.config.write_text(usual)
        site.restart()


def sshcert(site, tokens, key, **fields):
    fields |= {"access_token": tokens["access_token"], "public_key": key.public}
    return post(site, "/sshcert", cluster="birch", **fields)


def certificate(site, tokens, key, **fields):
    answer = sshcert(site, tokens, key, **fields)
    assert answer.status_code == 200, answer.text
    return load_ssh_public_identity(answer.content)


def refresh(site, tokens):
    return post(site, "/token", grant_type="refresh_token", refresh_token=tokens["refresh_token"])


def authorize(key, **changes):
    asked = {"client_id": CLIENT_ID, "response_type": "code", "redirect_uri": BACK}
    asked |= {"scope": "openid ssh:birch", "state": "s", "nonce": "n", "public_key": key.public}
    asked |= {"code_challenge": create_s256_code_challenge(VERIFIER)}
    asked |= {"code_challenge_method": "S256"} | changes
    return "/authorize?" + urlencode({name: value for name, value in asked.items() if value})


def test_the_browser_flow_needs_pkce_a_key_and_loopback(site, key):
    for changes in [
        {"code_challenge": None, "code_challenge_method": None},
        {"code_challenge_method": "plain"},
        {"public_key": None},
    ]:
        returned = get(site, authorize(key, **changes)).headers["Location"]
        assert query(returned)["error"] == "invalid_request", changes
    for uri in "https://a.example/", "http://localhost:9/", "http://127.0.0.1:9@a.example/":
        answer = get(site, authorize(key, redirect_uri=uri))
        assert answer.status_code == 400 and "Location" not in answer.headers, uri

    for verifier, status in ("", 400), ("w" * 43, 400), (VERIFIER, 200):
        code = query(sign_in(site, site.oauth2_url + authorize(key), ALICE).headers["Location"])
        fields = {"code": code["code"], "redirect_uri": BACK, "code_verifier": verifier}
        assert post(site, "/token", grant_type="authorization_code", **fields).status_code == status


def test_a_used_code_ends_the_grant_only_with_its_verifier(site, key):
    url = site.oauth2_url + authorize(key, scope="ssh:birch offline_access")
    code = query(sign_in(site, url, ALICE).headers["Location"])["code"]
    fields = {"grant_type": "authorization_code", "code": code, "redirect_uri": BACK}
    tokens = post(site, "/token", code_verifier=VERIFIER, **fields).json()
    for verifier, status in ("", 200), ("w" * 43, 200), (VERIFIER, 400):
        again = post(site, "/token", code_verifier=verifier, **fields)
        assert error(again) == (400, "invalid_grant")
        assert refresh(site, tokens).status_code == status


def test_it_signs_nobody_in_to_anything_else(site, key):
    tokens = grant(site, key, scope="openid profile ssh:birch")
    assert tokens["scope"] == "ssh:birch" and "id_token" not in tokens
    bearer = {"Authorization": f"Bearer {tokens['access_token']}"}
    assert error(get(site, "/userinfo", headers=bearer)) == (403, "insufficient_scope")


def test_the_tokens_are_worth_nothing_with_another_key(site, key, tmp_path):
    tokens, other = grant(site, key), Key(tmp_path)
    for each in tokens, refresh(site, tokens).json():
        assert error(sshcert(site, each, other)) == (403, "access_denied")
        assert set(certificate(site, each, key).extensions) == {b"permit-pty"}


def test_it_buys_only_ssh_certificates(site, key):
    for scope in f"ssh:birch {GETCERT}", "ssh:birch slurm:birch", "openid":
        answer = post(site, "/device_authorization", public_key=key.public, scope=scope)
        assert error(answer) == (400, "invalid_scope"), scope
    token = grant(site, key)["access_token"]
    for route, fields in (
        ("/getcert", {"certreq": certreq()}),
        ("/slurmtoken", {"cluster": "birch"}),
    ):
        assert error(post(site, route, access_token=token, **fields)) == (403, "insufficient_scope")


def test_the_public_client_cannot_use_a_gateways_tokens(site, key):
    client = site.client()
    tokens = client.grant(ALICE, "ssh:birch offline_access")
    assert error(sshcert(site, tokens, key)) == (401, "invalid_token")
    assert error(refresh(site, tokens)) == (400, "invalid_grant")
    post(site, "/revoke", token=tokens["refresh_token"])
    assert len(client.grants()) == 1


@pytest.mark.parametrize(("asked", "days"), [("", 7), ("2", 2), ("400", 7)])
def test_a_grant_lasts_at_most_max_days(site, key, asked, days):
    seconds = grant(site, key, days=asked)["refresh_expires_in"]
    assert seconds == pytest.approx(days * DAY, abs=60)


def test_it_is_named_by_its_computer_everywhere(page, site, key):
    name = "Computer: lab-7"
    certificate(site, grant(site, key, BOB, computer="lab-7"), key)
    assert account(site, BOB).page.text.count(name) == 2
    [listed] = [it for it in site.json("grant", "list") if it["gateway_name"] == name]
    assert listed["key_fingerprint"] == fingerprint(key.path)
    entries = site.json("ledger", "--grant", listed["id"])
    assert len(entries) >= 2 and {entry["gateway_name"] for entry in entries} == {name}

    open_staff_pages(site, page)
    page.goto(f"{site.admin_url}/ledger?user=bob")
    inspect(page, "staff-ledger-computer")
    page.get_by_role("link", name=name).first.click()
    row = page.get_by_role("row").filter(has_text=name)
    expect(row).to_contain_text("bob")
    inspect(page, "staff-users-computer")
    row.get_by_role("button", name="End", exact=True).click()
    expect(page.locator("#confirm")).to_contain_text(fingerprint(key.path))
    page.locator("#confirm").get_by_role("button", name="End").click()
    page.get_by_role("status").wait_for()
    assert listed["id"] not in [it["id"] for it in site.json("grant", "list")]


def test_a_suspension_ends_it_and_revokes_its_certificates(site, laptop, key):
    laptop.sign_in("--cluster", "birch", user=BOB)
    assert laptop.logs_in("birch") == "bob"
    site.cli("user", "suspend", "bob")
    try:
        site.sshd["birch"].refresh()
        assert "Permission denied" in laptop.ssh("birch").stderr
        form = enter_code(site, begin_device(site, key)["user_code"])
        assert form.submit(username=BOB[0], password=BOB[1]).status_code == 403
    finally:
        site.cli("user", "resume", "bob")
    assert "To sign in again, type:" in laptop.fails("renew", "--force")


def test_a_locked_account_cannot_renew(directory, laptop):
    laptop.sign_in("--cluster", "birch", user=directory.add_user("leaver"))
    directory.set(dn("leaver"), pwdAccountLockedTime=LOCKED_BY_STAFF)
    assert "your access has ended" in laptop.fails("renew", "--force")


def test_a_user_keeps_the_clusters_whose_groups_they_are_in(directory, laptop):
    flags = ["--cluster", "alpine", "--cluster", "birch"]
    done = laptop.sign_in(*flags, user=BOB)
    assert "you cannot use Alpine" in done.stderr and "alpine" not in done.stdout

    directory.set(ALPINE, member=[dn("alice"), dn("bob")])
    laptop.sign_in(*flags, user=BOB)
    assert laptop.logs_in("alpine") == "bob"
    directory.set(ALPINE, member=[dn("alice")])
    assert "you cannot use Alpine" in laptop.login("renew", "--force").stderr
    assert not laptop.certificate("alpine").exists() and laptop.logs_in("birch") == "bob"


def test_an_outage_of_the_directory_does_not_end_it(directory, laptop):
    laptop.sign_in("--cluster", "birch")
    with directory.stopped():
        assert "sign in again" not in laptop.fails("renew", "--force")
        assert laptop.logs_in("birch") == "alice"
    assert laptop.login("renew", "--force").stderr == ""


def test_require_network_ties_a_grant_of_more_than_a_day(site, key):
    earlier = grant(site, key)
    with configured(site, f"{SECTION}require_network = true\n"):
        for fields, options in [
            ({"days": "1"}, {}),
            ({"days": "2"}, {b"source-address": b"192.0.2.0/24"}),
            ({"source_network": "198.51.100.7"}, {b"source-address": b"198.51.100.7/32"}),
        ]:
            tokens = grant(site, key, address="192.0.2.7", **fields)
            assert certificate(site, tokens, key).critical_options == options
        form = enter_code(site, begin_device(site, key, "192.0.2.7")["user_code"])
        assert "192.0.2.0/24" in form.page.text
        assert error(sshcert(site, earlier, key)) == (401, "invalid_token")


def test_a_grant_that_cannot_renew_buys_at_most_a_day(site, key):
    birch = 'ssh.ca_key = "issuer/birch.ca.key"\n'
    with configured(site, f"{birch}ssh.max_hours = 100\n", birch):
        for scope, days in ("ssh:birch", 1), ("ssh:birch offline_access", 3):
            issued = certificate(site, grant(site, key, scope=scope), key, lifetime=3 * DAY)
            assert issued.valid_before == pytest.approx(time.time() + days * DAY, abs=60)


def test_the_sites_terms_hold_for_standing_grants_too(site, key):
    tokens = grant(site, key)
    terms = '[personal]\nmax_days = 2\nmax_hours = 1\nsource_address = "192.0.2.0/24"\n'
    terms += 'force_command = "/bin/submit"\npermit_pty = false\npermit_forwarding = true\n'
    with configured(site, terms):
        tokens = refresh(site, tokens).json()
        assert tokens["refresh_expires_in"] <= 2 * DAY
        issued = certificate(site, tokens, key)
        assert issued.valid_before == pytest.approx(time.time() + 3600, abs=60)
        options = {b"force-command": b"/bin/submit", b"source-address": b"192.0.2.0/24"}
        assert issued.critical_options == options
        # The terminal has gone, and the user never approved forwarding.
        assert issued.extensions == {}
        assert b"permit-port-forwarding" in certificate(site, grant(site, key), key).extensions
        outside = {"public_key": key.public, "source_network": "198.51.100.7"}
        assert error(post(site, "/device_authorization", **outside)) == (400, "invalid_request")


def test_a_site_can_turn_the_device_flow_off(site, laptop, key):
    with configured(site, f"{SECTION}device_flow = false\n"):
        assert "device" not in get(site, "/.well-known/openid-configuration").text
        assert get(site, "/device").status_code == 404
        assert post(site, "/device_authorization", public_key=key.public).status_code == 404
        assert "leave out --device" in laptop.fails(*laptop.to_site, "--device")
        laptop.sign_in()
        assert laptop.logs_in("alpine") == "alice"


def test_without_the_section_nothing_is_offered(site, laptop, key):
    laptop.sign_in()
    with configured(site, ""):
        assert "Its staff can turn that on" in laptop.fails(*laptop.to_site)
        assert "Location" not in get(site, authorize(key)).headers
        assert "your access has ended" in laptop.fails("renew", "--force")
        laptop.login("logout")
    assert not laptop.dir.exists()


@pytest.mark.parametrize(
    "line", ["max_days = 0", "max_days = 367", "max_day = 1", 'source_address = "here"']
)
def test_a_bad_key_is_named(site, line):
    assert line.split()[0] in config_error(site, SECTION, f"[personal]\n{line}\n")
