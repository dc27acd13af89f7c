"""What only Active Directory does, against Samba's."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness.gateways.by_hand import alert
from harness.gateways.oauth2 import account, shown_serial
from harness.servers.ldap import ALICE, PASSWORD, entry
from harness.servers.samba import Samba, group_dn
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
    failure,
    holders,
    init,
    principals,
    refresh,
    renewals,
    statuses,
)

pytestmark = pytest.mark.root("Samba needs a namespace")

PER_NAME = 3
DOMAIN_USERS = group_dn("Domain Users")


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Samba(tmp_path_factory.mktemp("ad")) as server:
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, directory):
    """It has no group and no `min_uid`, so only the entry itself can keep anyone out."""
    env = {"GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_NAME": PER_NAME}
    ldap = Ldap(directory, min_uid=0)
    with DevSite(tmp_path_factory.mktemp("site") / "dev", ldap=ldap, env=env) as site:
        yield site


@pytest.fixture
def client(site):
    return site.client()


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


def test_a_hidden_lock_is_a_fault_of_the_site(directory, site, client, key):
    user = directory.add_user("leaver")
    tokens = client.grant(user, EVERYTHING)
    directory.disable("leaver")
    with directory.hardened():
        assert statuses(renewals(client, tokens, key)) == [503] * 3
        assert statuses(every_sign_in(client, ALICE)) == [503] * 3
        for flags in [], ["--user", "leaver"]:
            found = doctor(site, *flags, min_uid=0)["service"]
            assert found["status"] == "failed"
            assert "cannot read userAccountControl, accountExpires" in found["detail"]
    assert statuses(renewals(client, tokens, key)) == REFUSED
    assert not client.ledger("ssh-issued") and not client.ledger("failed-sign-in")


def test_a_name_with_capitals_is_certified_as_sssd_spells_it(directory, client, key):
    directory.add_user("JSmith")
    tokens = client.grant(("JSmith", PASSWORD), EVERYTHING)
    assert principals(client, tokens, key) == ["jsmith"]
    assert client.claims(tokens)["preferred_username"] == "jsmith"


def test_each_spelling_from_windows_is_the_one_user(directory, client):
    directory.add_user("kim", userPrincipalName="kim.lee@campus.example")
    spellings = ["kim@example.org", "EXAMPLE\\kim", "example.org\\KIM", "Kim.Lee@campus.example"]
    for typed in spellings:
        assert client.oauth1.flow((typed, PASSWORD))[0] == "kim"
    for typed in "OTHER\\kim", "kim@other.example", "EXAMPLE\\", "DC1$", "Domain Users":
        assert attempt(client, (typed, PASSWORD)).status_code == 403, typed

    for typed in spellings[:PER_NAME]:
        assert attempt(client, (typed, "a guess")).status_code == 403
    assert {attempt(client, (typed, PASSWORD)).status_code for typed in spellings} == {429}
    assert directory.failures(directory.dn("kim")) == PER_NAME


def test_the_count_of_guesses_does_not_show_which_names_exist(client):
    typed = ["zelda", "zelda@example.org", "EXAMPLE\\Zelda", "ZELDA@EXAMPLE.ORG"]
    assert statuses(attempt(client, (each, "a guess")) for each in typed) == [403] * 3 + [429]


def test_the_service_account_is_safe_even_where_it_would_be_in_good_standing(directory, client):
    assert attempt(client, ("gatepass", "a guess")).status_code == 403
    assert attempt(client, ("gatepass", directory.secret.read_text().strip())).status_code == 403
    assert directory.failures(directory.dn("gatepass")) == 0


def test_a_right_password_that_cannot_be_used_is_refused_with_its_cause(directory, client):
    directory.add_user("desk", userWorkstations="DESK7")
    for name, cause in ("renew", "password has expired"), ("desk", "from this service"):
        assert cause not in alert(attempt(client, (name, "a guess")))
        for _ in range(PER_NAME):
            answer = attempt(client, (name, PASSWORD))
            assert answer.status_code == 403 and cause in alert(answer)


def test_a_reset_that_must_be_changed_ends_grants_too(directory, client, key):
    tokens = client.grant(directory.add_user("reset"), EVERYTHING)
    directory.set(directory.dn("reset"), pwdLastSet=0)
    assert statuses(renewals(client, tokens, key)) == REFUSED


def test_grants_and_suspensions_follow_a_change_of_spelling(tmp_path, directory, key):
    stays, goes, barred = (directory.add_user(name) for name in ("AStay", "BGo", "CBar"))
    settings = {"name_case": "keep", "subject": "name", "sweep_seconds": 1}
    with DevSite(tmp_path / "dev", ldap=Ldap(directory, **settings)) as site:
        client = site.client()
        tokens = client.grant(stays, EVERYTHING)
        client.grant(goes, EVERYTHING)
        assert principals(client, tokens, key) == ["AStay"]
        site.cli("user", "suspend", "CBar")

        for suffix in "@example.org", "@hpc.example.org":
            site.ldap.configure(name_case="lower", name_suffix=suffix)
            tokens = client.renew(tokens)
            assert principals(client, tokens, key) == [f"astay{suffix}"]
            assert "suspended" in alert(attempt(client, barred))
        again = client.grant(("astay@hpc.example.org", PASSWORD), EVERYTHING)
        assert client.claims(again)["sub"] == client.claims(tokens)["sub"] == "AStay"
        page = account(site, stays).page.text
        assert [shown_serial(each) in page for each in client.ledger("ssh-issued")] == [True] * 3

        site.ldap.wait_for_sweep()
        site.cli("user", "suspend", "bgo@hpc.example.org")
        site.cli("user", "suspend", "astay")
        assert not holders(client)
        site.cli("user", "resume", "cbar@hpc.example.org")
        assert attempt(client, barred).status_code == 303

        root = client.grant(directory.add_user("Root"), EVERYTHING)
        assert client.sshcert(root, key.public).status_code == 403


def test_nested_groups_and_the_primary_group_count(tmp_path, directory, key):
    inner = directory.add_group("inner")
    outer = directory.add_group("outer", directory.add_group("middle", inner))
    everyone = directory.add_group("everyone", DOMAIN_USERS)
    nested, plain = directory.add_member("deep", inner), directory.add_user("plain")
    with DevSite(tmp_path / "dev", ldap=Ldap(directory, group=outer, sweep_seconds=1)) as site:
        client = site.client()
        tokens = client.grant(nested, EVERYTHING)
        assert attempt(client, plain).status_code == 403
        for group in DOMAIN_USERS, everyone:
            site.flags = directory.flags(group=group)
            site.restart()
            assert attempt(client, plain).status_code == 303
            assert {each["status"] for each in doctor(site, "--user", "plain").values()} == {"ok"}
            site.ldap.wait_for_sweep()
            assert statuses(renewals(client, client.renew(tokens), key)) == SERVED


def test_the_certificate_that_samba_makes_for_itself_can_be_trusted(tmp_path, directory):
    config = directory.folder / "etc/smb.conf"
    before = config.read_text()
    with contextlib.ExitStack() as undo:
        undo.callback(directory.restart_with, before)
        directory.restart_with("".join(it for it in before.splitlines(True) if "tls " not in it))
        own = directory.folder / "private/tls"
        detail = failure(doctor(init(tmp_path / "ca", *directory.flags(ca=own / "ca.pem"))))
        assert "has no subjectAltName" in detail and "server's own certificate" in detail
        findings = doctor(init(tmp_path / "exact", *directory.flags(ca=own / "cert.pem")))
        assert {each["status"] for each in findings.values()} == {"ok"}


def test_renewals_at_once_are_served_in_a_nested_group_of_6000(tmp_path, directory):
    names = [f"crowd{number}" for number in range(6000)]
    crowd = [entry(directory.dn(it), objectClass="contact") for it in names]
    members = [directory.dn(it) for it in names]
    directory.load([*crowd, entry(group_dn("crowd"), objectClass="group", member=members)])
    user = directory.add_member("last", directory.add_group("few"))
    everyone = directory.add_group("all", group_dn("crowd"), group_dn("few"))
    ldap = Ldap(directory, group=everyone)
    with DevSite(tmp_path / "dev", ldap=ldap) as site, ThreadPoolExecutor(16) as pool:
        client = site.client()
        tokens = client.grant(user, EVERYTHING)
        assert statuses(pool.map(lambda _: refresh(client, tokens), range(16))) == [200] * 16
        assert attempt(client, directory.add_user("outside")).status_code == 403
