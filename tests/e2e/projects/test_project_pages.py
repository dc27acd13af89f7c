"""What members and staff see of a project, in Chromium."""

import pytest
from harness.gateways.oauth2 import account
from harness.process import wait_until
from harness.servers.ldap import ALICE, Slapd
from harness.servers.login_node import WITH_NODE
from harness.servers.sshd import Key
from harness.sites.directory import holders
from harness.sites.projects import RENEWABLE, Team, site_with_projects
from harness.users.login import begin_device, poll
from harness.users.pages import inspect
from harness.users.staff import press, rows, signed_in_page
from playwright.sync_api import expect


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, directory, postgres):
    """The other tests of projects are on SQLite."""
    folder = tmp_path_factory.mktemp("site") / "dev"
    database = ["--database", postgres.url(postgres.new_database())]
    with site_with_projects(folder, directory, *database, env=WITH_NODE, sweep_seconds=1) as site:
        yield site


@pytest.fixture
def client(site):
    return site.client("--run-as", "*")


@pytest.fixture
def team(site, directory):
    return Team(directory)


def open_own_page(site, page, user):
    page.goto(f"{site.oauth2_url}/account")
    sign_in(page, user)


def sign_in(page, user):
    page.get_by_label("User name").fill(user[0])
    page.get_by_label("Password").fill(user[1])
    press(page, "Sign In")


def test_the_approval_page_says_whose_account_is_at_stake(site, page):
    confined = ["--access", "jobs", "--folder", "~/runs", "--read-folder", "/data/{user}"]
    page.goto(site.client("--run-as", "tide", *confined).begin(RENEWABLE, run_as="tide"))
    expect(page.get_by_role("heading")).to_have_text("Test Gateway asks to act as tide")
    expect(page.locator("#shared-account")).to_contain_text("This is for tide, the account that")
    for words in "/data/tide", "any of tide's allocations", "Here ~ is tide's home":
        expect(page.locator("#terms")).to_contain_text(words)
    inspect(page, "project-approval")

    page.goto(site.client("--run-as", "tide").begin(RENEWABLE, run_as="tide"))
    expect(page.locator("#terms")).to_contain_text("Log in as tide by SSH")
    expect(page.locator("#after-the-end")).to_contain_text("any of tide's files")


def test_a_member_with_no_grant_sees_anothers_and_ends_it(site, client, team, page, tmp_path):
    (ann, _), (ben, _) = team.ann, team.ben
    Key(tmp_path).certify(client, team.grant(client, team.ann))
    client.grant(team.ann, RENEWABLE)
    open_own_page(site, page, team.ben)
    [row] = rows(page, "Access to your projects").all()
    for words in ann, f"As {team.name}", "Last used":
        expect(row).to_contain_text(words)
    expect(row).not_to_contain_text("127.0.0.1")
    inspect(page, "project-account")

    press(row, "End and stop its jobs")
    expect(page.locator(".confirm")).to_contain_text(f"by {ann}, to act as {team.name}")
    inspect(page, "project-confirm")
    press(page, "End and stop its jobs")
    expect(page.get_by_role("status")).to_contain_text(f"by {ann}, to act as {team.name}")
    assert [grant["run_as"] for grant in client.grants()] == [None]
    for kind in "grant_ended", "stop_jobs":
        [entry] = client.ledger(kind)
        assert (entry["username"], entry["run_as"]) == (ann, team.name)
        assert f"{ben}, a member of its project" in entry["detail"]


def test_nobody_else_sees_or_ends_it_and_a_member_cannot_end_anothers_own(site, client, team):
    team.grant(client, team.ann)
    client.grant(team.ann, RENEWABLE)
    ids = {grant["run_as"]: grant["id"] for grant in client.grants()}
    for user, grant in (ALICE, ids[team.name]), (team.ben, ids[None]):
        form = account(site, user)
        assert grant not in form.page.text
        form.submit(stop=grant)
    assert len(client.grants()) == 2 and client.ledger("stop_jobs") == []


def test_one_who_leaves_no_longer_sees_the_project_and_others_can_stop_their_jobs(
    site, client, team, page
):
    for member in team.ann, team.ben:
        team.grant(client, member)
    [anns] = [it["id"] for it in client.grants() if it["username"] == team.ann[0]]
    form = account(site, team.ben)
    assert anns in form.page.text
    team.remove(team.ben)
    wait_until(lambda: holders(client) == [team.ann[0]], "the sweep")
    assert "no longer signed in" in form.submit(end=anns).text
    assert anns not in account(site, team.ben).page.text and holders(client) == [team.ann[0]]

    open_own_page(site, page, team.ann)
    [row] = rows(page, "Earlier access").all()
    expect(row).to_contain_text(f"by {team.ben[0]}, to act as {team.name}")
    press(row, "Stop its jobs")
    press(page, "Stop its jobs")
    assert [entry["username"] for entry in client.ledger("stop_jobs")] == [team.ben[0]]


def test_a_computer_with_no_browser_is_approved_for_the_project(site, team, page, tmp_path):
    begun = begin_device(site, Key(tmp_path), run_as=team.name)
    page.goto(begun["verification_uri"])
    page.get_by_label("Code").fill(begun["user_code"])
    press(page, "Continue")
    expect(page.get_by_role("heading")).to_have_text(f"Let a computer log in as {team.name}?")
    inspect(page, "project-computer")
    sign_in(page, team.ann)
    assert poll(site, begun).json()["run_as"] == team.name
    assert site.json("user", "suspend", team.name, "--stop-jobs")["grants_ended"] == 1


def test_staff_find_a_grant_by_the_projects_name(site, client, team, chromium):
    team.grant(client, team.ann)
    with signed_in_page(chromium, site) as page:
        page.goto(f"/users?user={team.name}")
        expect(page.locator("#standing")).to_contain_text("a project's account, in good standing")
        [row] = rows(page, "Standing grants").all()
        expect(row).to_contain_text(team.ann[0])
        expect(row).to_contain_text(f"As {team.name}")
        inspect(page, "project-staff-users")
        page.goto(f"/ledger?user={team.name}")
        expect(rows(page, "Ledger entries")).to_contain_text(f"{team.ann[0]}As {team.name}")
