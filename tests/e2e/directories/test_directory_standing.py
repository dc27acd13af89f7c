"""Who is in good standing, as each credential and the sweep find it."""

import secrets
import time
import uuid

import pytest
from harness.gateways.by_hand import alert
from harness.gateways.oauth2 import account, error, refusal
from harness.process import wait_until
from harness.servers.ldap import (
    ALICE,
    ALPINE,
    BOB,
    GROUPS,
    HPC,
    LOCKED_BY_STAFF,
    PASSWORD,
    PEOPLE,
    Slapd,
    dn,
    entry,
    person,
)
from harness.servers.sshd import Key, Sshd
from harness.sites.dev import DevSite
from harness.sites.directory import (
    EVERYTHING,
    REFUSED,
    SERVED,
    Ldap,
    attempt,
    every_sign_in,
    holders,
    principals,
    refresh,
    renewals,
    statuses,
)
from harness.sites.settings import shared_site_env
from harness.users.pages import inspect
from harness.users.staff import confirm, open_staff_pages

TODAY = int(time.time()) // 86_400
PAST, FUTURE = "20200101000000Z", "20990101000000Z"
CLASSES = ["inetOrgPerson", "posixAccount", "shadowAccount", "extensibleObject"]
HELD = "a sweep of the directory ended nothing"


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        server.load_other_schemas()
        yield server


@pytest.fixture(scope="module")
def client(tmp_path_factory, directory):
    """Its site does not sweep, so each refusal is the work of the request's own check."""
    folder = tmp_path_factory.mktemp("site")
    ldap = Ldap(directory, group=HPC, filter="(!(employeeType=former))")
    with DevSite(folder / "dev", ldap=ldap) as site:
        yield site.client()


@pytest.fixture(scope="module")
def key(tmp_path_factory):
    return Key(tmp_path_factory.mktemp("key"))


def new_user(directory, **attributes):
    return directory.add_user(f"u{secrets.token_hex(4)}", objectClass=CLASSES, **attributes)


# An attribute, a value in good standing, a value that is not, and what the ledger says.
RULES = [
    ("shadowExpire", TODAY + 2, TODAY, "has expired"),
    ("uidNumber", 1000, 999, "min_uid"),
    ("gidNumber", 5000, 5001, "not in the required group"),
    ("employeeType", "staff", "former", "the site's filter"),
    ("nsAccountLock", "false", "TRUE", "is locked"),
    ("krbPrincipalExpiration", FUTURE, PAST, "has expired"),
    ("userAccountControl", 512, 514, "is locked"),
    ("accountExpires", 2**63 - 1, 132_000_000_000_000_000, "has expired"),
    ("loginShell", "/bin/bash", "/sbin/nologin", "shell does not allow logins"),
    ("pwdAccountLockedTime", [], LOCKED_BY_STAFF, "is locked"),
    ("pwdEndTime", FUTURE, PAST, "has expired"),
]


@pytest.mark.parametrize(("attribute", "good", "bad", "why"), RULES, ids=[r[0] for r in RULES])
def test_each_rule_holds_before_every_credential(directory, client, key, attribute, good, bad, why):
    user, site = new_user(directory), client.site
    directory.set(dn(user[0]), **{attribute: good})
    tokens, returned = client.grant(user, EVERYTHING), client.approve(user, EVERYTHING)

    directory.set(dn(user[0]), **{attribute: bad})
    assert refusal(client.redeem, returned) == "invalid_grant"
    answers = renewals(client, tokens, key)
    assert statuses(answers) == REFUSED
    assert all("no longer in good standing" in answer.text for answer in answers)
    for answer in every_sign_in(client, user):
        assert answer.status_code == 403 and "is not right" in alert(answer)
    failed = site.json("ledger", "--user", user[0], "--kind", "failed-sign-in")
    assert [why in each["detail"] for each in failed] == [True] * 3
    assert not site.json("ledger", "--user", user[0], "--kind", "issued")

    directory.set(dn(user[0]), **{attribute: good})
    assert statuses(renewals(client, tokens, key)) == SERVED


def test_the_reason_is_on_the_ledger_and_hidden_from_a_guesser(client):
    wrong = alert(attempt(client, ("alice", "a guess")))
    for name in "expired", "guest", "backup":
        assert alert(attempt(client, (name, "a guess"))) == wrong
    attempt(client, ("guest", PASSWORD))
    detail = client.ledger("failed-sign-in")[0]["detail"]
    assert detail == "The directory says that the account is not in the required group."


def test_a_posix_group_lists_its_members_by_name(directory, client, key):
    user = new_user(directory, gidNumber=1)
    assert attempt(client, user).status_code == 403
    change = f"dn: {HPC}\nchangetype: modify\n{{}}: memberUid\nmemberUid: {user[0]}\n"
    directory.modify(change.format("add"))
    tokens = client.grant(user, EVERYTHING)
    directory.modify(change.format("delete"))
    assert statuses(renewals(client, tokens, key)) == REFUSED


@pytest.mark.parametrize("kind", ["groupOfNames", "groupOfUniqueNames"])
def test_a_group_may_list_its_members_by_dn(tmp_path, directory, key, kind):
    group, attribute = (ALPINE, "member")
    if kind == "groupOfUniqueNames":
        group, attribute = f"cn=unique,{GROUPS}", "uniqueMember"
        directory.add(entry(group, objectClass=kind, cn="unique", uniqueMember=dn("alice")))
    name = kind.lower()
    odd = f"cn=Example\\, (Odd) {kind},{PEOPLE}"
    directory.add(person(name, at=odd, cn=f"Example, (Odd) {kind}"))
    directory.set(group, **{attribute: [dn("alice"), odd]})
    with DevSite(tmp_path / "dev", ldap=Ldap(directory, group=group, sweep_seconds=1)) as site:
        client = site.client()
        assert attempt(client, BOB).status_code == 403
        tokens = client.grant(ALICE, EVERYTHING)
        client.grant((name, PASSWORD), EVERYTHING)
        directory.set(group, **{attribute: odd})
        assert statuses(renewals(client, tokens, key)) == REFUSED
        wait_until(lambda: holders(client) == [name], "the sweep")


@pytest.mark.parametrize("attribute", ["entryUUID", "nsUniqueId", "objectGUID"])
def test_a_name_given_to_a_new_person_brings_no_grants(directory, client, key, attribute):
    def identity():
        ids = {"nsUniqueId": str(uuid.uuid4()), "objectGUID": b"\xff" + secrets.token_bytes(15)}
        return {name: value for name, value in ids.items() if name == attribute}

    user = new_user(directory, **identity())
    tokens = client.grant(user, EVERYTHING)
    [grant] = [each for each in client.grants() if each["username"] == user[0]]
    if identity():
        directory.set(dn(user[0]), **identity())
    else:
        directory.delete(dn(user[0]))
        assert statuses(renewals(client, tokens, key)) == REFUSED
        directory.add_user(user[0])
    assert statuses(renewals(client, tokens, key)) == REFUSED

    assert grant["id"] not in account(client.site, user).page.text
    assert user[0] not in holders(client)
    assert statuses(renewals(client, client.grant(user, EVERYTHING), key)) == SERVED


def test_grants_from_before_the_directory_are_tied_to_its_entries(tmp_path, slapd, key):
    with DevSite(tmp_path / "dev", env=shared_site_env()) as site:
        client = site.client()
        for name in "carol", "stranger":
            site.cli("account", "add", name, input=PASSWORD)
        tokens = client.grant(("carol", PASSWORD), EVERYTHING)
        client.grant(("stranger", PASSWORD), EVERYTHING)
        site.flags = slapd.flags()
        site.env["GATEPASS_ISSUER__LDAP__SWEEP_SECONDS"] = 1
        site.restart()
        wait_until(lambda: holders(client) == ["carol"], "the sweep")
        assert statuses(renewals(client, tokens, key)) == SERVED

        slapd.set(dn("carol"), entryUUID=str(uuid.uuid4()))
        wait_until(lambda: not client.grants(), "the sweep")
        assert "belongs to another entry" in client.ledger("grant-ended")[0]["detail"]


@pytest.fixture
def swept(tmp_path, slapd):
    """A gateway, at a site of its own that sweeps every second."""
    with DevSite(tmp_path / "dev", ldap=Ldap(slapd, group=HPC, sweep_seconds=1)) as site:
        yield site.client()


def test_the_sweep_ends_the_grants_of_those_who_have_left(tmp_path, slapd, swept):
    site, leavers = swept.site, {name: slapd.add_user(name) for name in ("gone", "old", "moved")}
    tokens = {user[0]: swept.grant(user, EVERYTHING) for user in (ALICE, BOB, *leavers.values())}
    keys = {name: Key(tmp_path).certify(swept, tokens[name]) for name in ("alice", "bob")}
    with Sshd(site) as sshd:
        assert sshd.admits(keys["bob"], "bob")
        slapd.set(dn("bob"), pwdAccountLockedTime=LOCKED_BY_STAFF)
        slapd.delete(dn("gone"))
        slapd.set(dn("old"), shadowExpire=1)
        slapd.set(dn("moved"), gidNumber=1)
        wait_until(lambda: holders(swept) == ["alice"], "the sweep")
        sshd.refresh()
        assert not sshd.admits(keys["bob"], "bob")
        assert sshd.admits(keys["alice"], "alice")

    why = {each["username"]: each["detail"] for each in swept.ledger("grant-ended")}
    expected = {"bob": "is locked", "gone": "does not exist", "old": "has expired"}
    for name, words in (expected | {"moved": "is not in the required group"}).items():
        assert f"the directory says that the account {words}" in why[name]
    assert not site.json("alert", "list")
    slapd.set(dn("bob"), pwdAccountLockedTime=[])
    assert error(refresh(swept, tokens["bob"])) == (400, "invalid_grant")


def test_a_lock_by_wrong_passwords_a_second_entry_or_an_outage_ends_nothing(slapd, swept, key):
    tokens = [swept.grant(user, EVERYTHING) for user in (ALICE, BOB)]
    for number in range(5):
        attempt(swept, ("alice", f"guess {number}"))
    assert slapd.read(dn("alice"), "pwdAccountLockedTime") not in ([], [LOCKED_BY_STAFF])
    assert attempt(swept, ALICE).status_code == 403
    twin = f"cn=Bob Example,{PEOPLE}"
    slapd.add(person("bob", at=twin))
    swept.site.ldap.wait_for_sweep()
    assert refresh(swept, tokens[1]).status_code == 503
    [found] = wait_until(lambda: swept.site.json("alert", "list"), "the alert")
    assert "cannot check bob" in found["summary"] and twin in found["summary"]
    slapd.delete(twin)
    with slapd.stopped():
        wait_until(lambda: '"directory sweep"' in swept.site.log, "a sweep to fail")
    swept.site.ldap.wait_for_sweep()
    assert [statuses(renewals(swept, each, key)) for each in tokens] == [SERVED] * 2


def test_a_grant_never_buys_a_name_that_has_become_an_alias(slapd, swept, key):
    user = slapd.add_user("zed", at=f"cn=Zed Example,{PEOPLE}")
    tokens = swept.grant(user, EVERYTHING)
    slapd.set(f"cn=Zed Example,{PEOPLE}", uid=["ann", "zed"])
    swept.site.ldap.wait_for_sweep()
    assert principals(swept, tokens, key) == ["ann"]


def held_alert(site):
    """The one alert, once it is in the list and in the mail."""
    [found] = wait_until(lambda: site.json("alert", "list"), "the alert")
    [message] = wait_until(lambda: site.mail(found["summary"][:40]), "the mail")
    assert (message["To"], message["Subject"]) == ("staff@localhost", "Site alert: directory sweep")
    assert found["summary"] in site.cli("alert", "list").stdout
    assert site.metric("gatepass_directory_sweep_held") == 1
    return found


@pytest.mark.parametrize(
    "hidden", [f"dn.children={PEOPLE}", "attrs=uidNumber", "attrs=memberUid", "attrs=uid"]
)
def test_an_access_rule_that_hides_everyone_ends_nothing(slapd, swept, key, hidden):
    tokens = swept.grant(ALICE, EVERYTHING)
    swept.grant(BOB, EVERYTHING)
    rule = f"to {hidden} by * none"
    slapd.restrict(rule)
    assert "For 2 of the 2 users" in held_alert(swept.site)["summary"]
    assert holders(swept) == ["alice", "bob"]
    assert refresh(swept, tokens).status_code != 200

    slapd.reconfigure(f"access {rule}\n", "")
    wait_until(lambda: swept.site.metric("gatepass_directory_sweep_held") == 0, "a clean sweep")
    assert statuses(renewals(swept, tokens, key)) == SERVED


def test_a_mass_departure_ends_nothing_until_staff_confirm_it(page, slapd, swept):
    site, names = swept.site, [f"student{number}" for number in range(6)]
    slapd.add(*(person(name, gidNumber=1) for name in names))
    slapd.set(HPC, memberUid=["alice", "bob", *names])
    for user in ALICE, BOB, *((name, PASSWORD) for name in names):
        swept.grant(user, EVERYTHING)
    slapd.set(HPC, memberUid=["alice", "bob"])
    wait_until(lambda: HELD in site.log, "the sweep")
    found = held_alert(site)
    assert "of the 8 users" in found["summary"] and "required group" in found["summary"]
    site.ldap.wait_for_sweep(HELD)
    assert len(swept.grants()) == 8 and site.json("alert", "list") == [found]

    open_staff_pages(site, page)
    assert found["summary"] in page.get_by_role("row").filter(has_text="whole site").inner_text()
    inspect(page, "directory-alert")
    confirm(page, "Dismiss")
    wait_until(lambda: not site.json("alert", "list"), "the alert to go")

    site.env["GATEPASS_ISSUER__LDAP__SWEEP_MAX_PERCENT"] = 100
    site.restart()
    wait_until(lambda: holders(swept) == ["alice", "bob"], "the sweep")


def test_a_held_cause_holds_back_no_other(slapd, swept):
    site, names = swept.site, [f"student{number}" for number in range(6)]
    slapd.add(*(person(name, gidNumber=1) for name in names))
    slapd.set(HPC, memberUid=["alice", "bob", *names])
    for user in ALICE, BOB, *((name, PASSWORD) for name in names):
        swept.grant(user, EVERYTHING)
    whole = "gatepass_directory_swept_timestamp_seconds"
    assert abs(wait_until(lambda: site.metric(whole), "a whole sweep") - time.time()) < 60

    slapd.set(HPC, memberUid=["alice", "bob"])
    site.ldap.wait_for_sweep(HELD)
    last_whole = site.metric(whole)
    slapd.disable("bob")
    wait_until(lambda: holders(swept) == ["alice", *names], "bob's grant to end")
    site.ldap.wait_for_sweep(HELD)
    assert site.metric(whole) == last_whole
    slapd.set(HPC, memberUid=["alice", *names])
    wait_until(lambda: site.metric(whole) > last_whole, "a whole sweep")
