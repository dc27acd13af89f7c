"""What must hold on OpenLDAP, on 389 and on Active Directory alike."""

import secrets
import time

import pytest
from harness.gateways.by_hand import alert
from harness.gateways.oauth2 import account, shown_serial
from harness.process import wait_until
from harness.servers.ds389 import Ds389, read_rule
from harness.servers.ldap import BOB, GROUPS, PASSWORD, SUFFIX, Slapd, entry
from harness.servers.samba import Samba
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
    holders,
    principals,
    refresh,
    renewals,
    statuses,
)

SERVERS = [Slapd, Ds389, pytest.param(Samba, marks=pytest.mark.root("Samba needs a namespace"))]


@pytest.fixture(scope="module", params=SERVERS)
def directory(tmp_path_factory, request):
    with request.param(tmp_path_factory.mktemp("ldap")) as server:
        if request.param is Ds389:
            server.set("cn=config", passwordTrackUpdateTime="on")
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, directory):
    """The service account is below its base, and its group is written as people paste a DN."""
    group = directory.hpc.replace(",", ", ").upper()
    settings = {"sweep_seconds": 1, "sweep_max_percent": 100}
    ldap = Ldap(directory, base=SUFFIX, group=group, **settings)
    with DevSite(tmp_path_factory.mktemp("site") / "dev", ldap=ldap) as site:
        yield site


@pytest.fixture
def client(site):
    return site.client()


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


@pytest.fixture
def name():
    return f"u{secrets.token_hex(4)}"


def why_ended(client):
    wait_until(lambda: not client.grants(), "the sweep")
    return client.ledger("grant-ended")[0]["detail"]


def next_second():
    """Some servers give times only to the second."""
    now = int(time.time())
    wait_until(lambda: int(time.time()) > now, "the next second")


def test_a_member_signs_in_and_renews_and_doctor_agrees(site, client, key):
    assert statuses(every_sign_in(client, BOB)) == [303] * 3
    tokens = client.grant(("CAROL", PASSWORD), EVERYTHING)
    site.ldap.wait_for_sweep()
    assert principals(client, client.renew(tokens), key) == ["carol"]
    assert statuses(renewals(client, tokens, key)) == SERVED
    for flags in [], ["--user", "carol"]:
        findings = doctor(site, *flags)
        assert {each["status"] for each in findings.values()} == {"ok"}, findings


@pytest.mark.parametrize(
    ("leave", "why"), [("disable", "is locked"), ("leave_hpc", "not in the required group")]
)
def test_a_user_who_leaves_is_refused_and_swept(directory, client, key, name, leave, why):
    user = directory.add_member(name)
    tokens = client.grant(user, EVERYTHING)
    getattr(directory, leave)(name)
    assert statuses(renewals(client, tokens, key)) == REFUSED
    assert statuses(every_sign_in(client, user)) == [403] * 3
    assert why in why_ended(client)


def test_no_guess_reaches_an_entry_that_could_not_sign_in(directory, client, name):
    outsider, member = f"out{name}", name
    for each in outsider, member:
        directory.add_member(each)
    directory.leave_hpc(outsider)
    service = directory.dn("gatepass") if isinstance(directory, Samba) else directory.service
    if not isinstance(directory, Samba):
        directory.set(service, objectClass=["person", "extensibleObject"], uid="gatepass")

    wrong = attempt(client, (member, "a guess"))
    assert directory.failures(directory.dn(member)) == 1
    for typed in ["gatepass"] * 6 + [outsider, "locked", "hpc", "nobody-at-all"]:
        answer = attempt(client, (typed, "a guess"))
        assert (answer.status_code, alert(answer)) == (403, alert(wrong)), typed
    assert directory.failures(service) == directory.failures(directory.dn(outsider)) == 0
    for user in (outsider, PASSWORD), ("gatepass", directory.secret.read_text().strip()):
        assert alert(attempt(client, user)) == alert(wrong)


def test_a_reset_password_ends_the_grants_from_before_it(directory, site, client, key, name):
    stolen = client.grant(directory.add_member(name), EVERYTHING)
    next_second()
    directory.reset_password(name, "a new password")
    assert statuses(renewals(client, stolen, key)) == REFUSED
    assert "password has changed" in why_ended(client)

    tokens = client.grant((name, "a new password"), EVERYTHING)
    site.ldap.wait_for_sweep()
    assert statuses(renewals(client, tokens, key)) == SERVED


def test_a_new_person_gets_nothing_of_the_names_last_owner(directory, site, client, key, name):
    user = directory.add_member(name)
    old = client.grant(user, EVERYTHING)
    key.certify(client, old)
    old_page = account(site, user)
    directory.delete(directory.dn(name))
    directory.add_member(name)

    new = client.grant(user, "openid offline_access")
    assert client.claims(new)["sub"] not in (client.claims(old)["sub"], name)
    assert client.userinfo(new).json()["sub"] == client.claims(new)["sub"]
    assert client.claims(new)["preferred_username"] == name
    assert refresh(client, old).status_code == 400
    [entry] = site.json("ledger", "--user", name, "--kind", "ssh-issued")
    assert shown_serial(entry) in old_page.page.text
    assert shown_serial(entry) not in account(site, user).page.text
    back = old_page.session.get(f"{site.oauth2_url}/account", verify=site.ca, timeout=70)
    assert 'name="password"' in back.text


def test_grants_history_and_suspensions_follow_a_renamed_user(directory, site, client, key, name):
    tokens = client.grant(directory.add_member(name), EVERYTHING)
    key.certify(client, tokens)
    new = (f"new{name}", PASSWORD)
    directory.rename(name, new[0])
    site.ldap.wait_for_sweep()
    renewed = client.renew(tokens)
    assert principals(client, renewed, key) == [new[0]]
    assert client.claims(renewed)["sub"] == client.claims(tokens)["sub"]
    issued = client.ledger("ssh-issued")
    assert [each["username"] for each in issued] == [new[0], name]
    page = account(site, new).page.text
    assert client.grants()[0]["id"] in page and all(shown_serial(each) in page for each in issued)

    site.cli("user", "suspend", new[0])
    assert not holders(client)


def test_a_suspended_user_who_is_renamed_stays_suspended(directory, site, client, name):
    directory.add_member(name)
    site.cli("user", "suspend", name)
    site.ldap.wait_for_sweep()
    new = (f"new{name}", PASSWORD)
    directory.rename(name, new[0])
    assert "suspended" in alert(attempt(client, new))
    site.cli("user", "resume", new[0])
    assert attempt(client, new).status_code == 303


def test_resuming_a_names_new_owner_does_not_free_the_last(directory, site, client, name):
    directory.add_member(name)
    site.cli("user", "suspend", name)
    site.ldap.wait_for_sweep()
    moved = (f"was{name}", PASSWORD)
    directory.rename(name, moved[0])
    # On Active Directory the old entry keeps its DN.
    heir = directory.add_member(f"heir{name}")
    directory.rename(heir[0], name)
    assert "suspended" in alert(attempt(client, (name, PASSWORD)))
    site.cli("user", "resume", name)
    assert attempt(client, (name, PASSWORD)).status_code == 303
    assert "suspended" in alert(attempt(client, moved))
    site.cli("user", "resume", moved[0])
    assert attempt(client, moved).status_code == 303


def test_doctor_says_how_to_keep_strangers_from_locking_an_account(directory, site):
    def lockout(failures=20, minutes=15):
        limits = {"FAILURES_PER_NAME": failures, "FAILURE_MINUTES": minutes}
        env = {f"GATEPASS_TRANSACTIONS__LIMITS__{key}": value for key, value in limits.items()}
        return doctor(site, about="lockout at", env=env)["lockout"]

    if isinstance(directory, Ds389):
        assert "no password policy can be read" in lockout()["detail"]
        policy = ["objectClass", "passwordLockout", "passwordMaxFailure"]
        directory.set("cn=config", aci=read_rule([*policy, "passwordResetFailureCount"]))
    if isinstance(directory, Slapd):
        assert "forget old failures" in lockout(4)["advice"]
        directory.set(f"cn=policy,{SUFFIX}", pwdFailureCountInterval=300)
    # Active Directory counts until five minutes pass with no failure.
    minutes = 21 if isinstance(directory, Samba) else 15
    found = lockout()
    assert found["status"] == "warning" and found["detail"].startswith("5 wrong passwords lock")
    assert f"`failures_per_name = 4` and `failure_minutes = {minutes}`" in found["advice"]
    assert lockout(4, minutes)["status"] == "ok"


def test_a_member_acts_as_a_project_sees_it_and_loses_it_by_leaving(directory, tmp_path, key):
    """The account is like a person's, as it always is on Active Directory."""
    member, other = (directory.add_member(f"m{secrets.token_hex(3)}") for _ in range(2))
    directory.add_user("Svc-Tide", description="shared")
    listed = [directory.dn(member[0]), directory.dn(other[0])]
    if isinstance(directory, Samba):
        team = directory.add_group("inner", *listed)
        rule = directory.add_group("Team-Tide", team).replace("Tide", "*")
    else:
        team, rule = f"cn=Team-Tide,{GROUPS}", f"CN=team-*, {GROUPS}"
        directory.add(entry(team, objectClass="groupOfNames", cn="Team-Tide", member=listed))
    ldap = Ldap(directory, sweep_seconds=1, name_case="lower", name_suffix="@lab")
    with DevSite(tmp_path / "dev", ldap=ldap) as site:
        site.restart(f'[projects."svc-*@lab"]\ngroup = "{rule}"\nfilter = "description=shared"')
        client = site.client("--run-as", "svc-tide@lab")
        tokens = client.grant(member, "openid ssh offline_access", run_as="svc-tide@lab")
        assert principals(client, tokens, key) == ["svc-tide@lab"]
        assert client.grants()[0]["id"] in account(site, other).page.text
        directory.change(team, "delete", "member", listed[0])
        wait_until(lambda: not client.grants(), "the sweep")

        client.grant(other, "openid ssh offline_access", run_as="svc-tide@lab")
        assert site.json("user", "suspend", "Svc-Tide")["grants_ended"] == 1
