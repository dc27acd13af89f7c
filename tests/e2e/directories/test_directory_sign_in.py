"""Signing in with a password that slapd checks, and beside MyProxy or a campus."""

import socket

import pytest
from harness.gateways.by_hand import alert
from harness.gateways.oauth1 import form, problem
from harness.gateways.oauth2 import GETCERT, Client, account, error, get, leaf
from harness.servers.campus import Campus
from harness.servers.ldap import (
    ALICE,
    BOB,
    LOCKED_BY_STAFF,
    PASSWORD,
    PEOPLE,
    SUFFIX,
    Slapd,
    dn,
    entry,
    person,
)
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.directory import EVERYTHING, Ldap, attempt, every_sign_in, renewals, statuses
from harness.users.forms import Form, sign_in
from harness.users.pages import inspect

PER_NAME = 3
WRONG = "not the password"


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, directory):
    env = {"GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_NAME": PER_NAME}
    ldap = Ldap(directory)
    with DevSite(tmp_path_factory.mktemp("site") / "dev", ldap=ldap, env=env) as site:
        yield site


@pytest.fixture
def client(site):
    return site.client()


def spellings(name):
    full_width = chr(ord(name[0]) + 0xFEE0)
    return [name.upper(), f" {name} ", full_width + name[1:]]


@pytest.mark.parametrize("user", [ALICE, BOB], ids=["alice", "bob"])
def test_the_directory_serves_oauth1_oauth2_and_the_account_page(site, client, user):
    name, chain = client.oauth1.flow(user)
    assert (name, chain[0].subject.rfc4514_string()) == (user[0], f"CN={name},O=Gatepass")
    tokens = client.grant(user, EVERYTHING)
    assert client.claims(tokens)["preferred_username"] == name
    assert leaf(client.getcert(client.renew(tokens))).subject == chain[0].subject
    assert client.grants()[0]["id"] in account(site, user).page.text


def test_starttls_serves_as_ldaps_does(tmp_path, directory):
    with DevSite(tmp_path / "dev", ldap=Ldap(directory, directory.starttls_url)) as site:
        assert site.add_gateway().flow(ALICE)[0] == "alice"


def test_every_spelling_is_the_one_user(client, tmp_path):
    for typed in spellings("alice"):
        assert client.oauth1.flow((typed, PASSWORD))[0] == "alice"
        tokens = client.grant((typed, PASSWORD), EVERYTHING)
        assert client.claims(tokens)["preferred_username"] == "alice"
        assert Key(tmp_path).certify(client, tokens).certificate.valid_principals == [b"alice"]
    assert {each["username"] for each in client.ledger("issued")} == {"alice"}


def test_the_name_keeps_the_capitals_that_the_directory_gives_it(directory, client):
    directory.add_user("McCoy")
    assert client.oauth1.flow(("mccoy", PASSWORD))[0] == "McCoy"


def test_a_pattern_or_an_unknown_name_looks_like_a_wrong_password(client):
    wrong = alert(attempt(client, ("guest", WRONG)))
    for name in "ali*", "*", "alice)(uid=*", "\\61lice", "zelda", dn("alice"):
        answer = attempt(client, (name, PASSWORD))
        assert (answer.status_code, alert(answer)) == (403, wrong), name


def test_an_empty_password_is_refused_though_slapd_would_take_it(client):
    assert statuses(every_sign_in(client, ("alice", ""))) == [400] * 3
    assert not client.grants()


def test_guesses_add_up_across_spellings_and_names(directory, client):
    user = directory.add_user("dora", uid=["dora", "dee"])
    # The ledger names only those who have signed in before.
    assert attempt(client, user).status_code == 303
    for typed in ["DORA", spellings("dora")[2], "dee"]:
        assert attempt(client, (typed, WRONG)).status_code == 403
    for typed in ["dora", "dee", *spellings("dora")]:
        assert attempt(client, (typed, user[1])).status_code == 429
    assert [each["username"] for each in client.ledger("failed-sign-in")] == ["dora"] * PER_NAME
    assert len(directory.read(dn("dora"), "pwdFailureTime")) == PER_NAME


def test_a_suspension_holds_for_every_spelling(site, directory, client):
    directory.add_user("erik", uid=["erik", "rik"])
    site.cli("user", "suspend", "erik")
    for typed in ["erik", "rik", *spellings("erik")]:
        for url in client.begin(), client.oauth1.begin():
            answer = sign_in(site, url, (typed, PASSWORD))
            assert answer.status_code == 403 and "suspended" in alert(answer)
    site.cli("user", "resume", "erik")
    assert attempt(client, ("RIK", PASSWORD)).status_code == 303


def test_of_several_names_the_one_in_the_dn_is_the_account(directory, client):
    directory.add_user("zed", uid=["abe", "zed"])
    assert {client.oauth1.flow((typed, PASSWORD))[0] for typed in ("abe", "zed")} == {"zed"}


def test_a_name_that_two_entries_have_signs_in_neither(site, directory, client):
    directory.add_user("twin")
    directory.add(person("twin", at=f"cn=Twin Example,{PEOPLE}", uid=["twin", "zz-other"]))
    for typed in "twin", "zz-other":
        answer = attempt(client, (typed, PASSWORD))
        assert answer.status_code == 503 and "The fault is the site's" in alert(answer)
    assert f"cn=Twin Example,{PEOPLE}" in site.log
    assert attempt(client, ALICE).status_code == 303


def test_a_referral_is_never_followed(directory, client):
    with socket.create_server(("127.0.0.1", 0)) as elsewhere:
        url = f"ldap://127.0.0.1:{elsewhere.getsockname()[1]}/ou=away,{PEOPLE}"
        classes = ["referral", "extensibleObject"]
        directory.add(entry(f"ou=away,{PEOPLE}", objectClass=classes, ou="away", ref=url))
        assert attempt(client, ALICE).status_code == 303
        assert attempt(client, ("traveller", PASSWORD)).status_code == 403
        elsewhere.setblocking(False)
        with pytest.raises(BlockingIOError):
            elsewhere.accept()


def test_an_expired_password_is_told_only_to_whoever_knows_it(directory, client):
    policy = f"cn=yearly,{SUFFIX}"
    rules = {"pwdAttribute": "userPassword", "pwdMaxAge": 365 * 86_400}
    directory.add(entry(policy, objectClass=["device", "pwdPolicy"], cn="yearly", **rules))
    user = directory.add_user("stale", pwdPolicySubentry=policy)
    tokens = client.grant(user, EVERYTHING)
    directory.set(dn("stale"), pwdChangedTime="20200101000000Z")
    answer = attempt(client, user)
    assert answer.status_code == 403 and "password has expired" in alert(answer)
    assert "expired" not in alert(attempt(client, ("stale", WRONG)))
    assert client.renew(tokens)["access_token"]


@pytest.mark.parametrize("scope", ["profile email", "profile", "email", ""])
def test_the_name_and_address_are_shared_only_under_their_scopes(site, client, scope):
    claims = {"profile": ("name", "Alice Example"), "email": ("email", "alice@example.org")}
    expected = dict(claims[each] for each in scope.split())
    url = client.begin(f"openid offline_access {scope}")
    text = Form(site, url).page.text
    assert ("your full name" in text, "your email address" in text) == (
        "name" in expected,
        "email" in expected,
    )
    first = client.redeem(sign_in(site, url, ALICE).headers["Location"])
    for tokens in first, client.renew(first):
        for given in client.claims(tokens), client.userinfo(tokens).json():
            assert {key: given[key] for key in ("name", "email") if key in given} == expected
    assert {"profile", "email"} <= set(client.metadata["scopes_supported"])


def test_the_pages_say_what_is_shared_and_whom_a_refused_user_can_ask(page, client):
    page.goto(client.begin(f"{EVERYTHING} profile email"))
    assert "Learn your email address." in page.inner_text("#terms")
    inspect(page, "directory-sign-in")
    page.fill("#username", "expired")
    page.fill("#password", PASSWORD)
    page.press("#password", "Enter")
    assert "ask this site's support" in page.get_by_role("alert").inner_text()
    inspect(page, "directory-refused")


def test_no_password_is_kept_or_logged(site, directory, client):
    client.oauth1.flow(ALICE)
    client.grant(BOB, EVERYTHING)
    assert attempt(client, ("carol", WRONG)).status_code == 403
    kept = site.everything_kept()
    for secret in PASSWORD, BOB[1], WRONG, directory.secret.read_text().strip():
        assert secret.encode() not in kept


def test_with_myproxy_it_proves_the_user_and_the_directory_judges_them(tmp_path, slapd, myproxy):
    slapd.set(dn("alice"), userPassword="only the directory's")
    with DevSite(tmp_path / "dev", *myproxy.flags(True), ldap=Ldap(slapd)) as site:
        client, key = site.client(), Key(tmp_path)
        name, chain = client.oauth1.flow(("ALICE", PASSWORD))
        assert (name, chain[0].subject.rfc4514_string()[:16]) == ("alice", "CN=Alice Example")
        assert attempt(client, ("alice", "only the directory's")).status_code == 403
        assert statuses(renewals(client, client.grant(ALICE, EVERYTHING), key)) == [200] * 3

        tokens, issued = client.grant(ALICE, EVERYTHING), client.ledger("issued")
        slapd.set(dn("alice"), pwdAccountLockedTime=LOCKED_BY_STAFF)
        slapd.delete(dn("bob"))
        wrong = alert(sign_in(site, client.oauth1.begin(), ("carol", WRONG)))
        for user in ALICE, BOB:
            assert alert(sign_in(site, client.oauth1.begin(), user)) == wrong
        assert "is locked" in site.json("ledger", "--user", "alice")[0]["detail"]
        assert statuses(renewals(client, tokens, key)) == [401, 401, 400]
        assert client.ledger("issued") == issued


def test_with_a_campus_it_proves_the_user_and_the_directory_judges_them(page, tmp_path, slapd):
    def approve():
        page.context.clear_cookies()
        page.goto(client.begin(f"{EVERYTHING} profile"))
        for button in "Sign in with Campus", "password", "Approve":
            if button == "password":
                page.fill("[name=subject]", "u-alice")
            with page.expect_navigation():
                page.get_by_role("button", name=button).click()

    with DevSite(tmp_path / "dev", ldap=Ldap(slapd)) as site, Campus(site) as campus:
        site.restart(campus.section("Campus"))
        client = site.client(redirect_uri=f"{campus.url}/gateway")
        approve()
        tokens = client.redeem(page.url)
        assert client.claims(tokens)["name"] == "Alice Example"

        slapd.set(dn("alice"), pwdAccountLockedTime=LOCKED_BY_STAFF)
        assert statuses(renewals(client, tokens, Key(tmp_path))) == [401, 401, 400]
        approve()
        assert "the account is locked" in page.get_by_role("alert").inner_text()
        assert len(client.grants()) == 1


def test_with_no_x509_ca_ssh_works_and_the_rest_says_that_it_is_off(tmp_path, directory):
    with DevSite(tmp_path / "dev", "--no-x509", ldap=Ldap(directory)) as site:
        assert not list(site.folder.glob("issuer/user-ca.*"))
        client = Client(site, "--ssh", "true", "--renewal-days", "7")
        tokens = client.renew(client.grant(ALICE, "openid ssh offline_access"))
        assert Key(tmp_path).certify(client, tokens).certificate.valid_principals == [b"alice"]
        assert client.grants()[0]["id"] in account(site, ALICE).page.text

        answer = client.oauth1.initiate()
        assert problem(answer) == (400, "version_rejected")
        assert "no X.509 CA" in form(answer.text)["oauth_problem_advice"]
        answer = client.getcert(tokens)
        assert error(answer)[0] < 500 and "does not offer X.509" in answer.text
        assert GETCERT not in client.metadata["scopes_supported"]
        asked = client.begin(f"openid {GETCERT}").removeprefix(site.oauth2_url)
        assert "error=invalid_scope" in get(site, asked).headers["Location"]
