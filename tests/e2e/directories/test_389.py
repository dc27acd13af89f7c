"""389 under its default access rules and under FreeIPA's, where it refuses unknown attributes."""

import secrets
import uuid

import pytest
from harness.gateways.by_hand import alert
from harness.servers.ds389 import DEFAULT_RULES, FREEIPA_RULES, Ds389
from harness.servers.ldap import GROUPS, PEOPLE, dn, entry
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.directory import (
    EVERYTHING,
    REFUSED,
    SERVED,
    Ldap,
    attempt,
    doctor,
    failure,
    refresh,
    renewals,
    statuses,
)

PLAIN = ["inetOrgPerson", "posixAccount"]
PAST = "20200101000000Z"
EMPTY = f"cn=empty,{GROUPS}"


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    """Neither `dscreate` nor FreeIPA makes shadow accounts, so the lab's own users go."""
    with Ds389(tmp_path_factory.mktemp("389")) as server:
        server.delete(*map(dn, ["alice", "bob", "carol", "guest", "locked", "expired"]))
        server.add(entry(EMPTY, objectClass="groupOfNames", cn="empty"))
        server.set("cn=config", **{"nsslapd-verify-filter-schema": "reject-invalid"})
        server.load_freeipa_schema()
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, directory):
    ldap = Ldap(directory, group=directory.hpc, sweep_seconds=1)
    with DevSite(tmp_path_factory.mktemp("site") / "dev", ldap=ldap) as site:
        yield site


@pytest.fixture
def client(site):
    return site.client()


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


@pytest.fixture
def user(directory):
    """One whose entry is as FreeIPA makes it. The test starts with FreeIPA's rules."""
    directory.allow_only(FREEIPA_RULES)
    classes, name = [*PLAIN, "ipaObject", "krbPrincipalAux"], f"u{secrets.token_hex(4)}"
    own = {"ipaUniqueID": uuid.uuid4(), "krbLastPwdChange": PAST}
    yield directory.add_member(name, objectClass=classes, **own)
    directory.delete(dn(name))


def is_well(site, *flags):
    findings = doctor(site, *flags)
    assert {each["status"] for each in findings.values()} == {"ok"}, findings
    return True


def test_the_default_rules_are_enough(directory, site, client, key):
    directory.allow_only(DEFAULT_RULES)
    tokens = client.grant(directory.add_member("dana", objectClass=PLAIN), EVERYTHING)
    site.ldap.wait_for_sweep()
    assert statuses(renewals(client, tokens, key)) == SERVED
    assert is_well(site) and is_well(site, "--user", "dana")
    assert doctor(site, require_group=EMPTY)["service"]["status"] == "ok"
    changes = doctor(site, about="password changes")["password"]
    assert changes["status"] == "warning" and "passwordTrackUpdateTime" in changes["advice"]

    directory.add_user("shade")
    assert "cannot read shadowExpire" in failure(doctor(site))
    directory.delete(dn("shade"), dn("dana"))


def test_freeipas_rules_are_enough(directory, site, client, key, user):
    tokens = client.grant(user, EVERYTHING)
    assert [client.claims(tokens)["sub"]] == directory.read(dn(user[0]), "ipaUniqueID")
    site.ldap.wait_for_sweep()
    assert statuses(renewals(client, tokens, key)) == SERVED and is_well(site)
    directory.set(dn(user[0]), krbLastPwdChange="20990101000000Z")
    assert statuses(renewals(client, tokens, key)) == REFUSED


def test_a_grant_matches_whichever_id_it_was_tied_to(directory, site, client, key, user):
    by_ipa_id = client.grant(user, EVERYTHING)
    directory.allow_only({PEOPLE: [*FREEIPA_RULES[PEOPLE], "nsUniqueId"]})
    by_389s_id = client.grant(user, EVERYTHING)
    assert client.claims(by_389s_id)["sub"] == client.claims(by_ipa_id)["sub"]
    site.ldap.wait_for_sweep()
    for tokens in by_ipa_id, by_389s_id:
        assert statuses(renewals(client, tokens, key)) == SERVED

    directory.allow_only(FREEIPA_RULES)
    site.ldap.wait_for_sweep()
    assert refresh(client, by_389s_id).status_code == 503
    assert len(client.grants()) == 2


def test_an_expired_kerberos_password_binds_and_wins_nothing(directory, client, key, user):
    tokens = client.grant(user, EVERYTHING)
    directory.set(dn(user[0]), krbPasswordExpiration=PAST)
    answer = attempt(client, user)
    assert answer.status_code == 403 and "password has expired" in alert(answer)
    assert "expired" not in alert(attempt(client, (user[0], "a guess")))
    assert len(client.grants()) == 1 and statuses(renewals(client, tokens, key)) == SERVED


def test_a_password_that_must_be_changed_wins_nothing(directory, client, user):
    directory.set("cn=config", passwordMustChange="on")
    try:
        directory.reset_password(user[0], "from the help desk")
        assert "password has expired" in alert(attempt(client, (user[0], "from the help desk")))
    finally:
        directory.set("cn=config", passwordMustChange="off")
