"""Entries and groups as real sites have written them, and how passwords age."""

import time

import pytest
from harness.gateways.by_hand import alert
from harness.gateways.oauth2 import account, shown_serial
from harness.process import wait_until
from harness.servers.ldap import ALICE, GROUPS, PASSWORD, PEOPLE, SUFFIX, Slapd, dn, entry, person
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.directory import (
    EVERYTHING,
    REFUSED,
    SERVED,
    Ldap,
    attempt,
    doctor,
    every_sign_in,
    principals,
    renewals,
    statuses,
)
from harness.sites.settings import shared_site_env

TODAY = int(time.time()) // 86_400
CLASSES = ["inetOrgPerson", "posixAccount", "extensibleObject"]


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        server.load_other_schemas()
        yield server


@pytest.fixture(scope="module")
def client(tmp_path_factory, directory):
    folder, filter = tmp_path_factory.mktemp("site"), "(!(employeeType=former))"
    with DevSite(folder / "dev", ldap=Ldap(directory, filter=filter, sweep_seconds=1)) as site:
        yield site.client()


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


@pytest.mark.parametrize(
    ("rdn", "names", "expected"),
    [
        ("uid=wren+uidNumber=4102", ["a.wren", "wren"], "wren"),
        ("cn=Pat\\2C Example+uid=pat", ["a.pat", "pat"], "pat"),
        ("cn=abe", ["zoe", "abe"], "zoe"),
    ],
)
def test_the_account_is_the_name_that_sssd_would_take(directory, client, key, rdn, names, expected):
    own = {"uid": names, "uidNumber": 4102, "cn": ["abe", "Pat, Example"]}
    directory.add(person(expected, at=f"{rdn},{PEOPLE}", **own))
    for typed in names:
        assert principals(client, client.grant((typed, PASSWORD), "ssh"), key) == [expected]


def test_only_entries_that_could_be_accounts_make_a_name_ambiguous(directory, client, key):
    user = directory.add_user("twice")
    directory.add(
        person("twice", at=f"cn=Twice Example,{PEOPLE}", employeeType="former"),
        entry(f"host=mail,{PEOPLE}", objectClass="account", host="mail", uid="twice"),
    )
    tokens = client.grant(user, EVERYTHING)
    client.site.ldap.wait_for_sweep()
    assert statuses(renewals(client, tokens, key)) == SERVED

    directory.set(dn("twice"), employeeType="former")
    assert statuses(renewals(client, tokens, key)) == REFUSED
    assert attempt(client, user).status_code == 403


def test_an_alias_does_not_take_its_owners_name(directory, client, key):
    owner = directory.add_user("robin")
    tokens = client.grant(owner, EVERYTHING)
    key.certify(client, tokens)
    other = directory.add_user("rob", uid=["rob", "robin"])
    client.grant(other, EVERYTHING)
    [issued] = client.site.json("ledger", "--user", "robin", "--kind", "ssh-issued")
    assert shown_serial(issued) not in account(client.site, other).page.text
    directory.set(dn("rob"), uid="rob")
    assert shown_serial(issued) in account(client.site, owner).page.text
    assert statuses(renewals(client, client.renew(tokens), key)) == SERVED


def test_a_member_may_be_known_only_by_member_of(tmp_path, slapd, key):
    slapd.load_other_schemas()
    group = f"cn=Lab\\, West,{GROUPS}"
    slapd.add(entry(group, objectClass="groupOfNames", cn="Lab, West", member=dn("nobody")))
    user = slapd.add_user("mo", objectClass=CLASSES, memberOf=group)
    slapd.restrict("to attrs=member by * none")
    pasted = f"CN=lab\\2c west , ou=Groups, {SUFFIX}"
    with DevSite(tmp_path / "dev", ldap=Ldap(slapd, group=pasted, sweep_seconds=1)) as site:
        client = site.client()
        tokens = client.grant(user, EVERYTHING)
        assert attempt(client, ALICE).status_code == 403
        site.ldap.wait_for_sweep()
        assert statuses(renewals(client, tokens, key)) == SERVED
        assert {each["status"] for each in doctor(site, "--user", "mo").values()} == {"ok"}


@pytest.mark.parametrize(
    "ageing", [{"shadowLastChange": 0}, {"shadowLastChange": TODAY - 91, "shadowMax": 90}]
)
def test_a_password_that_shadow_has_aged_is_refused_with_the_cause(directory, client, ageing):
    user = directory.add_user(f"aged{len(ageing)}", **ageing)
    for answer in every_sign_in(client, user):
        assert answer.status_code == 403 and "password has expired" in alert(answer)
    assert "expired" not in alert(attempt(client, (user[0], "a guess")))


def test_a_grace_login_is_an_expired_password(directory, client):
    rules = {"pwdAttribute": "userPassword", "pwdMaxAge": 86_400, "pwdGraceAuthNLimit": 9}
    policy = f"cn=grace,{SUFFIX}"
    directory.add(entry(policy, objectClass=["device", "pwdPolicy"], cn="grace", **rules))
    user = directory.add_user("grace", pwdPolicySubentry=policy)
    directory.set(dn("grace"), pwdChangedTime="20200101000000Z")
    assert "password has expired" in alert(attempt(client, user))


def test_an_account_goes_inactive_some_days_after_its_password_expires(directory, client, key):
    user = directory.add_user("idle", shadowLastChange=TODAY - 100)
    tokens = client.grant(user, EVERYTHING)
    directory.set(dn("idle"), shadowMax=90, shadowInactive=30)
    assert statuses(renewals(client, tokens, key)) == SERVED
    directory.set(dn("idle"), shadowInactive=7)
    assert statuses(renewals(client, tokens, key)) == REFUSED
    ended = wait_until(
        lambda: client.site.json("ledger", "--user", "idle", "--kind", "grant-ended"), "the sweep"
    )
    assert "is inactive" in ended[0]["detail"]


def test_an_older_site_keeps_its_rules_until_it_chooses_others(tmp_path, slapd, key):
    """Its config lacks the two keys that `init` now writes."""
    user = slapd.add_user("old", loginShell="/bin/false", shadowLastChange=0)
    lenient = {"refused_shells": '["/usr/bin/rssh"]', "shadow_ageing": "false"}
    with DevSite(tmp_path / "dev", ldap=Ldap(slapd, **lenient)) as site:
        new_keys = ('subject = "id"', "end_grants_on_password_change")
        lines = site.config.read_text().splitlines(True)
        site.config.write_text("".join(line for line in lines if not line.startswith(new_keys)))
        site.restart()
        client = site.client()
        olds = client.grant(user, EVERYTHING)
        slapd.reset_password("old", "reset")
        other = slapd.add_user("rssh", loginShell="/usr/bin/rssh")
        assert attempt(client, other).status_code == 403

        before, after = client.grant(ALICE, EVERYTHING), ("alice", "a new password")
        slapd.reset_password(*after)
        since = client.grant(after, EVERYTHING)
        assert client.claims(client.renew(before))["sub"] == "alice"

        site.ldap.configure(subject="id", end_grants_on_password_change="true")
        assert [statuses(renewals(client, it, key)) for it in (before, olds)] == [REFUSED] * 2
        assert client.claims(client.renew(since))["sub"] == "alice"
        entry_id = slapd.read(dn("alice"), "entryUUID")
        assert [client.claims(client.grant(after, EVERYTHING))["sub"]] == entry_id


def test_history_from_before_an_entry_was_made_is_not_its_own(tmp_path, slapd, key):
    """No release before this one noted who had a name, and nor does a site with no directory."""
    with DevSite(tmp_path / "dev", env=shared_site_env()) as site:
        client = site.client()
        for name in "alice", "heir":
            site.cli("account", "add", name, input=PASSWORD)
            key.certify(client, client.grant((name, PASSWORD), "ssh"))
        heirs, alices = client.ledger("ssh-issued")
        issued_at = int(time.time())
        wait_until(lambda: int(time.time()) > issued_at, "the next second")
        heir = slapd.add_user("heir")
        site.flags = slapd.flags()
        site.restart()
        assert shown_serial(alices) in account(site, ALICE).page.text
        assert shown_serial(heirs) not in account(site, heir).page.text
