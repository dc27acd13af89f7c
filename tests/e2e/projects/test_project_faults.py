"""A fault of the directory must not pass for members leaving."""

import pytest
from harness.process import wait_until
from harness.servers.ldap import ALICE, BOB, GROUPS, SERVICE, dn
from harness.servers.sshd import Key
from harness.sites.directory import holders, principals
from harness.sites.projects import RENEWABLE, Team, site_with_projects


@pytest.fixture
def site(tmp_path, slapd):
    with site_with_projects(tmp_path / "dev", slapd, sweep_seconds=1) as site:
        yield site


def wait_for_alert(site, words):
    def raised():
        found = site.json("alert", "list")
        return any(it["rule"] == "project_sweep" and words in it["summary"] for it in found)

    wait_until(raised, words)


def test_hidden_members_stop_a_projects_credentials_and_end_no_grant(site, slapd, tmp_path):
    client, key = site.client("--run-as", "tide"), Key(tmp_path)
    tokens = client.grant(ALICE, RENEWABLE, run_as="tide")
    rule = f'to dn.exact="cn=tide,{GROUPS}" attrs=member by dn.exact="{SERVICE}" none'
    slapd.restrict(rule)
    wait_for_alert(site, f"cn=tide,{GROUPS} cannot be read")
    assert client.sshcert(tokens, key.public).status_code == 503
    slapd.reconfigure(f"access {rule}\n", "")
    site.ldap.wait_for_sweep()
    assert principals(client, tokens, key) == ["tide"]


def test_an_implausible_loss_of_members_is_held_for_that_project_alone(site, slapd):
    client, team = site.client("--run-as", "*"), Team(slapd)
    many = [slapd.add_user(f"many{number}") for number in range(5)]
    slapd.change(team.group, "add", "member", [dn(name) for name, _ in many])
    for member in many:
        team.grant(client, member)
    client.grant(BOB, RENEWABLE, run_as="tide")
    # A sweep that was under way could see only some of them go.
    assert site.process.stop() == 0
    slapd.set(team.group, member=dn("nobody"))
    slapd.change(f"cn=tide,{GROUPS}", "delete", "member", dn("bob"))
    site.start()
    wait_for_alert(site, f"For the project {team.name}")
    assert holders(client) == [name for name, _ in many]
