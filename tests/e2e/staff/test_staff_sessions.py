"""Staff accounts, their sessions in admin-ui, and the guards on both."""

import ssl
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest
import requests
from harness.users.addresses import coming_from
from harness.users.staff import StaffClient

PAGES = ["/", "/queue", "/gateways", "/gateway?key=any", "/ledger", "/ledger.csv", "/users"]
PAGES += ["/dismiss?id=any"]
FORMS = ["/gateway", "/dismiss", "/users", "/sign-out"]
COOKIE = "__Host-gatepass-staff"


@pytest.fixture(scope="module")
def staff(staff_site):
    return StaffClient(staff_site)


def test_an_account_is_added_listed_and_removed(staff_site):
    name, password = staff_site.add_staff()
    assert name in [each["name"] for each in staff_site.json("staff", "list")]
    assert f"\n{name} " in staff_site.cli("staff", "list").stdout
    [[stored]] = staff_site.sql("registry", "SELECT password_hash FROM staff WHERE name = ?", name)
    assert stored.startswith("$argon2id$")
    client = StaffClient(staff_site, (f" {name.upper()} ", password))
    assert client.signed_in
    kept = staff_site.everything_kept()
    assert password.encode() not in kept and client.session.cookies[COOKIE].encode() not in kept

    staff_site.cli("staff", "remove", name)
    assert not client.signed_in
    assert not StaffClient(staff_site, (name, password)).signed_in
    details = [each["detail"] for each in staff_site.json("ledger", "--kind", "staff-action")]
    assert details[:2] == [f"staff removed: {name}", f"staff added: {name}"]


def test_a_new_password_ends_the_old_one_and_its_sessions(staff_site, tmp_path):
    account = staff_site.add_staff()
    client, file = StaffClient(staff_site, account), tmp_path / "password"
    file.write_bytes("néw pass phrase\r\n".encode("utf-16"))
    staff_site.cli("staff", "password", account[0], "--password-file", file)
    assert not client.signed_in
    assert not StaffClient(staff_site, account).signed_in
    assert StaffClient(staff_site, (account[0], "néw pass phrase")).signed_in


@pytest.mark.parametrize(
    ("command", "password", "advice"),
    [
        (["add", "STAFF"], "long enough", "already an account"),
        (["add", "two words"], "long enough", "letters, digits"),
        (["add", "brief"], "seven77", "at least 8"),
        (["password", "nobody"], "long enough", "no account named nobody"),
        (["remove", "nobody"], "", "no account named nobody"),
    ],
)
def test_a_mistake_with_an_account_is_explained(staff_site, command, password, advice):
    refused = staff_site.cli("staff", *command, input=password, check=False)
    assert refused.returncode == 1 and advice in refused.stderr


@pytest.mark.parametrize(
    ("method", "path"), [("GET", path) for path in PAGES] + [("POST", path) for path in FORMS]
)
def test_nothing_is_open_without_a_session(staff_site, method, path):
    options = {"verify": staff_site.ca, "allow_redirects": False, "timeout": 70}
    for cookies in {}, {COOKIE: "A" * 43}:
        answer = requests.request(method, staff_site.admin_url + path, cookies=cookies, **options)
        assert (answer.status_code, answer.headers["Location"]) == (303, "/sign-in")


def test_admin_ui_has_its_own_listener_and_key(staff_site):
    ports = [urlsplit(url).port for url in (staff_site.url, staff_site.admin_url)]
    assert len({ssl.get_server_certificate(("127.0.0.1", port)) for port in ports}) == 2
    for path in "/sign-in", "/queue", "/oauth/queue":
        answer = requests.get(
            f"https://localhost:{ports[0]}{path}", verify=staff_site.ca, timeout=70
        )
        assert answer.status_code == 404


def test_the_cookie_and_the_pages_are_kept_from_other_sites(staff):
    attributes = set(staff.answer.headers["Set-Cookie"].split("; "))
    assert {"Secure", "HttpOnly", "SameSite=Strict"} <= attributes
    headers = staff.send("GET", "/ledger").headers
    assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
    assert headers["Cache-Control"] == "no-store"


def test_signing_out_ends_the_session_and_not_just_the_cookie(staff_site):
    client = StaffClient(staff_site)
    copy = client.session.cookies.copy()
    client.send("POST", "/sign-out", data={"csrf": client.csrf})
    assert COOKIE not in client.session.cookies
    client.session.cookies = copy
    assert not client.signed_in


@pytest.mark.parametrize(("column", "minutes"), [("seen_at", 30), ("opened_at", 8 * 60)])
def test_a_session_ends_when_idle_or_old(staff_site, column, minutes):
    account = staff_site.add_staff()
    client = StaffClient(staff_site, account)
    for age, alive in (minutes - 2, True), (minutes, False):
        statement = f"UPDATE staff_sessions SET {column} = unixepoch() - ? WHERE name = ?"
        staff_site.sql("registry", statement, age * 60, account[0])
        assert client.signed_in == alive


def test_a_form_needs_its_sessions_token_and_its_own_site(staff_site, staff):
    gateway, others = staff_site.add_gateway(approve=False), StaffClient(staff_site).csrf
    forgeries = [("", {}), (others, {}), (staff.csrf, {"Sec-Fetch-Site": "same-site"})]
    options = {"params": {"key": gateway.consumer_key, "action": "approve"}}
    for path in FORMS:
        for csrf, headers in forgeries:
            fields = {"csrf": csrf, "action": "approve"}
            answer = staff.send("POST", path, data=fields, headers=headers, **options)
            assert answer.status_code == 403, path
    assert staff.send("GET", "/gateway", **options).status_code == 200
    assert staff_site.show(gateway)["status"] == "pending"

    staff.send("POST", "/gateway", data={"csrf": staff.csrf, "action": "approve"}, **options)
    assert staff_site.show(gateway)["status"] == "approved"


def test_another_site_cannot_sign_the_browser_in(staff_site):
    fields = dict(zip(("username", "password"), staff_site.staff, strict=True))
    answer = requests.post(
        f"{staff_site.admin_url}/sign-in", fields, verify=staff_site.ca, timeout=70
    )
    assert answer.status_code == 403 and COOKIE not in answer.cookies


def guess(staff_site, names, address=None):
    def status(name):
        return StaffClient(staff_site, (name, "a guess"), address).answer.status_code

    with ThreadPoolExecutor(4) as pool:
        return sorted(pool.map(status, names))


@pytest.mark.parametrize("exists", [True, False])
def test_a_name_has_ten_attempts_in_15_minutes_whether_or_not_it_exists(staff_site, exists):
    account = staff_site.add_staff() if exists else ("nobody", "any password")
    assert guess(staff_site, [account[0]] * 12) == [403] * 10 + [429] * 2
    answer = StaffClient(staff_site, account).answer
    assert answer.status_code == 429 and "too many failed sign-ins" in answer.text
    assert StaffClient(staff_site).signed_in
    staff_site.sql("registry", "UPDATE staff_guesses SET at = at - 15 * 60")
    assert StaffClient(staff_site, account).answer.status_code == (303 if exists else 403)


def test_an_address_has_thirty_attempts(staff_site):
    [address] = coming_from().values()
    assert guess(staff_site, [f"name{each}" for each in range(31)], address) == [403] * 30 + [429]
    assert not StaffClient(staff_site, address=address).signed_in
    assert StaffClient(staff_site).signed_in
