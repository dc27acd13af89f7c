"""Who may act as a project, what they get, and what ends it."""

import csv
import json
import secrets

import jwt
import pytest
import requests
from harness.gateways.oauth2 import GETCERT, error, get
from harness.process import wait_until
from harness.servers.ldap import (
    ALICE,
    GROUPS,
    LOCKED_BY_STAFF,
    PASSWORD,
    PEOPLE,
    Slapd,
    person,
)
from harness.servers.sshd import Key
from harness.sites.directory import attempt, holders, principals, refresh
from harness.sites.projects import (
    PROJECTS,
    RENEWABLE,
    Team,
    group,
    refusal_at_sign_in,
    refusal_of_request,
    shared_account,
    site_with_projects,
)
from harness.sites.resources import STORAGE, claims, exchange, token_for
from harness.users.login import Laptop, approve

# The last two are an operator's mistakes.
MORE = f"""
[clusters.alpine]
slurm.signing_keys = "issuer/alpine.slurm.key"
refuse = ["proj-backup"]

[projects.robot]
group = "cn=tide,{GROUPS}"
filter = "(employeeType=project)"
personal = false

[projects."mixed-*"]
group = "cn=mixed-*,{GROUPS}"
filter = "employeeType=project"

[projects.bob]
group = "cn=tide,{GROUPS}"

[projects."wide-*"]
group = "cn=wide-*,{GROUPS}"
filter = "(objectClass=posixAccount)"
"""
NOT_SHARED = "does not tell its account from a person's own"


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        server.add(person("robot", employeeType="project"))
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, directory):
    folder = tmp_path_factory.mktemp("site") / "dev"
    with site_with_projects(folder, directory, sweep_seconds=1) as site:
        site.config.write_text(site.config.read_text() + MORE)
        site.cli("slurm", "rotate-key")
        site.restart()
        yield site


@pytest.fixture
def client(site):
    return site.client("--run-as", "*", "--resource", "data", "--cluster=alpine", "--slurm=true")


@pytest.fixture
def team(site, directory):
    return Team(directory)


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


def test_credentials_are_the_projects_and_identity_stays_the_persons(site, client, team, key):
    scope, ann = f"{RENEWABLE} slurm:alpine storage.read", team.ann[0]
    tokens = client.grant(team.ann, scope, run_as=f" {team.name.upper()}\n", resource=STORAGE)
    assert tokens["run_as"] == team.name
    about = client.claims(tokens)
    assert (
        about["preferred_username"] == ann == client.userinfo(tokens).json()["preferred_username"]
    )
    said = client.post("/introspect", token=tokens["access_token"]).json()
    assert (said["username"], said["sub"], said["run_as"]) == (ann, about["sub"], team.name)

    assert principals(client, tokens, key) == [team.name]
    [issued] = client.ledger("ssh_issued")
    assert (issued["username"], issued["run_as"]) == (ann, team.name)
    key_id = f"user={team.name} gateway={client.id} ledger={issued['id']} person={ann}"
    assert key.certificate.key_id.decode() == key_id

    slurm = exchange(client, tokens, scope="slurm:alpine").json()
    sun = jwt.decode(slurm["access_token"], options={"verify_signature": False})["sun"]
    assert sun == slurm["username"] == team.name
    stored = claims(site, "data", STORAGE, token_for(client, tokens, STORAGE))
    assert stored["scope"] == f"storage.read:/users/{team.name}/files"
    assert stored["preferred_username"] == team.name and stored["sub"] != about["sub"]
    assert stored["act"] == {"sub": about["sub"], "preferred_username": ann}
    assert refresh(client, tokens).json()["run_as"] == team.name
    assert "run_as" not in client.grant(team.ann, RENEWABLE)


def test_staff_search_by_either_name(site, client, team, key):
    key.certify(client, team.grant(client, team.ann))
    team.grant(client, team.ben)
    client.grant(team.ann, RENEWABLE)
    ann, ben = team.ann[0], team.ben[0]

    def found(*command):
        return [(it["username"], it["run_as"] or None) for it in site.json(*command)]

    shared = [(ben, team.name), (ann, team.name)]
    assert set(found("grant", "list", "--user", team.name.upper())) == set(shared)
    assert set(found("grant", "list", "--user", ann)) == {(ann, None), (ann, team.name)}
    assert found("ledger", "--user", team.name, "--kind", "granted") == shared
    assert found("ledger", "--user", ann) == [(ann, None), (ann, team.name), (ann, team.name)]
    exported = site.cli("ledger", "--csv", "--user", team.name, "--limit", 1).stdout
    assert list(csv.reader(exported.splitlines()))[1][-1] == team.name
    wait_until(lambda: site.cli("ledger", "verify", check=False).returncode == 0, "a checkpoint")


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"run_as": "sea"}, "This site has no project sea."),
        ({"run_as": "root"}, "This site has no project root."),
        ({"run_as": "proj-backup"}, "This site has no project proj-backup."),
        ({"run_as": "proj-a,ou=people"}, "A project's name is up to 64"),
        ({"run_as": "tide"}, "Staff have not allowed this gateway to act as tide."),
        ({"run_as": "proj-a", "scope": f"openid {GETCERT}"}, "no X.509 certificate"),
    ],
)
def test_a_request_that_could_not_be_granted_never_reaches_the_page(site, asked, cause):
    client = site.client("--run-as", "proj-*", "--run-as", "sea", "--run-as", "root")
    assert cause in refusal_of_request(client, **asked)[1]


def test_a_request_names_one_account(site, client):
    url = client.begin(RENEWABLE, run_as="proj-a").removeprefix(site.oauth2_url)
    assert "oauth_token" in get(site, url).headers["Location"]
    assert "oauth_token" not in get(site, f"{url}&run_as=proj-b").headers.get("Location", "")


def test_a_persons_own_account_is_never_a_project(site, client, directory):
    assert NOT_SHARED in refusal_at_sign_in(client, ALICE, "bob")
    [refused] = client.ledger("failed_sign_in")
    assert (refused["username"], refused["run_as"]) == ("alice", "bob")

    # A rule matches this person's name, and the projects' folder has an entry of that name too.
    name = f"proj-{secrets.token_hex(3)}"
    directory.add(person(name), group(name.replace("proj", "team"), "alice"))
    assert NOT_SHARED in refusal_at_sign_in(client, ALICE, name)
    directory.add(shared_account(name, PROJECTS))
    assert NOT_SHARED in refusal_at_sign_in(client, ALICE, name)
    assert attempt(client, (name, PASSWORD)).status_code == 303

    # This rule's filter is so wide that it takes the member for a shared account too.
    directory.add(person("wide-one"), group("wide-one", "alice"))
    assert NOT_SHARED in refusal_at_sign_in(client, ALICE, "wide-one")


def test_a_filter_marks_an_entry_that_is_like_a_persons_and_nobody_signs_in_as_it(client, key):
    assert principals(client, client.grant(ALICE, RENEWABLE, run_as="robot"), key) == ["robot"]
    assert attempt(client, ("robot", PASSWORD)).status_code != 303


def test_a_name_that_the_rule_matches_needs_an_account(client):
    assert "the account does not exist" in refusal_at_sign_in(client, ALICE, "proj-typo")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pwdAccountLockedTime": LOCKED_BY_STAFF}, "the account is locked"),
        ({"shadowExpire": 1}, "the account has expired"),
        ({"uidNumber": 999}, "min_uid"),
    ],
)
def test_a_project_that_is_not_in_good_standing_gets_nothing(
    client, team, directory, key, change, cause
):
    tokens = team.grant(client, team.ann)
    client.grant(team.ann, RENEWABLE)
    directory.set(team.dn, **change)
    assert client.sshcert(tokens, key.public).status_code == 401
    assert cause in refusal_at_sign_in(client, team.ben, team.name)
    [ended] = wait_until(lambda: client.ledger("grant_ended"), "the sweep")
    assert cause in ended["detail"] and [it["run_as"] for it in client.grants()] == [None]


def test_a_new_account_of_the_same_name_is_not_the_old_grants(client, team, directory, key):
    tokens = team.grant(client, team.ann)
    directory.delete(team.dn)
    directory.add(team.account())
    assert client.sshcert(tokens, key.public).status_code == 401
    wait_until(lambda: not client.grants(), "the sweep")
    assert principals(client, team.grant(client, team.ann), key) == [team.name]


def test_a_member_who_is_locked_or_suspended_loses_only_their_own(site, client, team, directory):
    anns, bens = (team.grant(client, member) for member in (team.ann, team.ben))
    site.cli("user", "suspend", team.ann[0])
    assert error(refresh(client, anns)) == (400, "invalid_grant")
    assert holders(client) == [team.ben[0]]
    directory.disable(team.ben[0])
    assert error(refresh(client, bens)) == (400, "invalid_grant")


def test_suspending_the_project_ends_its_grants_and_leaves_members_their_own(site, client, team):
    shared, own = team.grant(client, team.ann), client.grant(team.ann, RENEWABLE)
    team.grant(client, team.ben)
    done = site.cli("user", "suspend", team.name.upper())
    assert "Grants ended: 2" in done.stdout and "Warning" not in done.stderr
    assert error(refresh(client, shared)) == (400, "invalid_grant") and refresh(client, own).ok
    said = refusal_at_sign_in(client, team.ann, team.name)
    assert f"The account {team.name} has been suspended" in said
    causes = {it["detail"].split(": ")[1] for it in client.ledger("grant_ended")}
    assert causes == {"the shared account was suspended."}
    [mail] = wait_until(lambda: site.mail(f"{team.name}, approved by {team.ann[0]}"), "the mail")
    assert f"Access to the shared account {team.name} was ended" in mail["Subject"]
    site.cli("user", "resume", team.name)
    assert refresh(client, team.grant(client, team.ann)).ok


def test_staff_can_take_a_project_from_a_gateway(site, client, team, key):
    tokens = team.grant(client, team.ann)
    site.cli("gateway", "set", client.id, "--run-as", "tide")
    refused = client.sshcert(tokens, key.public)
    assert refused.status_code == 401 and "Staff have not allowed" in refused.text
    assert site.json("gateway", "show", client.id)["run_as"] == ["tide"]


def test_deleting_the_group_ends_its_members_grants(client, team, directory, key):
    tokens = team.grant(client, team.ann)
    directory.delete(team.group)
    assert client.sshcert(tokens, key.public).status_code == 401
    [ended] = wait_until(lambda: client.ledger("grant_ended"), "the sweep")
    assert "its group does not exist" in ended["detail"]


def test_a_project_that_cannot_be_checked_gets_nothing_and_loses_nothing(
    site, client, directory, key
):
    tokens, robot = client.grant(ALICE, RENEWABLE, run_as="robot"), directory.dn("robot")
    directory.set(robot, employeeType=[])
    try:
        assert client.sshcert(tokens, key.public).status_code == 401
        [raised] = wait_until(
            lambda: [it for it in site.json("alert", "list") if "robot" in it["summary"]], "alert"
        )
    finally:
        directory.set(robot, employeeType="project")
    assert raised["rule"] == "project_sweep" and principals(client, tokens, key) == ["robot"]


def test_an_account_that_becomes_a_project_loses_the_grants_that_name_no_person(
    client, directory, key
):
    user = directory.add_user("mixed-one")
    tokens = client.grant(user, RENEWABLE)
    directory.set(directory.dn(user[0]), employeeType="project")
    assert client.sshcert(tokens, key.public).status_code == 401
    [ended] = wait_until(lambda: client.ledger("grant_ended"), "the sweep")
    assert "the account is a project's" in ended["detail"]


@pytest.mark.parametrize("account", ["NULL", "'tide'"])
def test_a_writer_to_the_database_cannot_change_whose_account_it_is(
    site, client, team, key, account
):
    tokens = team.grant(client, team.ann)
    change = f"UPDATE grants SET account = {account} WHERE consumer_key = ?"
    site.sql("transactions", change, client.id)
    assert client.sshcert(tokens, key.public).status_code == 401
    assert client.ledger("ssh_issued") == []


def test_a_computer_logs_in_as_a_project_beside_its_own_account(site, team, tmp_path):
    laptop = Laptop(tmp_path, site)
    laptop.sign_in(user=team.ann)
    laptop.sign_in("--as", team.name, "--profile", "team", user=team.ann)
    config = ["-F", laptop.dir / "ssh_config"]
    assert laptop.settings("default.team", *config)["user"] == team.name
    assert laptop.settings("default", *config)["user"] == team.ann[0]
    [grant] = site.json("grant", "list", "--user", team.name)
    site.cli("grant", "end", grant["id"])
    assert f"--as {team.name}" in laptop.fails("renew", "--force", "--profile", "team")

    def without_the_project(url):
        approve(site, url.replace(f"run_as={team.name}", ""), team.ben)

    misled = laptop.sign_in("--as", team.name, check=False, browse=without_the_project)
    assert misled.returncode == 1 and "another account than was asked for" in misled.stderr
    assert site.json("grant", "list", "--user", team.ben[0]) == []

    def browse(url):
        requests.get(url, verify=site.ca, timeout=30)

    refused = laptop.sign_in("--as", "robot", "--profile", "robot", check=False, browse=browse)
    assert refused.returncode == 1 and "lets only gateways act as robot" in refused.stderr


def test_a_site_with_no_projects_is_not_asked_for_one(staff_site, tmp_path):
    laptop = Laptop(tmp_path, staff_site)
    assert "no shared project accounts" in laptop.fails(*laptop.to_site, "--as", "tide")


def test_doctor_checks_each_section(site, team):
    findings = json.loads(site.cli("doctor", "--json", check=False).stdout)
    found = {it["check"].split()[1]: it for it in findings if it["check"].startswith("project ")}
    assert found["tide"]["status"] == "ok" and f"uid=tide,{PEOPLE}" in found["tide"]["detail"]
    assert found["bob"]["status"] == "failed" and NOT_SHARED in found["bob"]["detail"]
    assert PROJECTS in found["proj-*"]["detail"]
    assert "every user" in found["wide-*"]["detail"]


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("ROOT__GROUP", "cn=tide", "can never be a project"),
        ("PROJ-BACKUP__GROUP", "cn=tide", "can never be a project"),
        ("TIDE__FILTER", "(a=", "is not an LDAP filter"),
        ("TIDE__BASE", PEOPLE, "holds all of `issuer.ldap.base`"),
    ],
)
def test_a_config_that_could_open_the_wrong_account_is_refused(site, key, value, cause):
    done = site.cli("config", "check", env={f"GATEPASS_PROJECTS__{key}": value}, check=False)
    assert done.returncode == 1 and cause in done.stderr


def test_a_project_is_named_with_the_clusters_suffix(site):
    done = site.cli(
        "config", "check", env={"GATEPASS_ISSUER__LDAP__NAME_SUFFIX": "@lab"}, check=False
    )
    assert done.returncode == 1 and '@lab"]`' in done.stderr
