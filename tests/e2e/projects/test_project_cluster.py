"""A project's account on a real cluster: slapd, sshd, the node and Slurm."""

import json

import pytest
from harness.process import wait_until
from harness.servers.ldap import ALICE, BOB, GROUPS, PASSWORD, Slapd, dn
from harness.servers.login_node import WITH_NODE, LoginNode
from harness.servers.sshd import Key
from harness.sites.directory import refresh
from harness.sites.projects import RENEWABLE, refusal_at_sign_in, site_with_projects
from harness.sites.with_node import details

pytestmark = pytest.mark.root("a login node needs namespaces and real accounts")


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        yield server


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, directory):
    def add_account(node):
        node.sh("useradd --create-home --uid 3100 --shell /bin/bash --password '*' tide")

    folder = tmp_path_factory.mktemp("site") / "dev"
    with (
        site_with_projects(folder, directory, env=WITH_NODE, sweep_seconds=1) as site,
        LoginNode(site, slurm=True, before=add_account) as node,
    ):
        node.sh("sacctmgr -i add user tide account=chem")
        known = "scontrol show assoc_mgr flags=assoc"
        wait_until(lambda: "UserName=tide(" in node.sh(known), "slurmctld to hear of tide")
        yield node


def as_tide(cluster, client, member, asks=None):
    key = Key(cluster.folder)
    key.tokens = client.grant(member, RENEWABLE, run_as="tide", **details(asks))
    return key.certify(client, key.tokens)


def jobs_of(cluster, *flags):
    jobs = json.loads(cluster.cli("jobs", "--json", *flags).stdout)["jobs"]
    return {int(job["job"]): (job["user"], job["person"]) for job in jobs}


def test_two_members_run_jobs_a_third_person_is_refused_and_one_who_leaves_loses_only_theirs(
    cluster, directory
):
    client = cluster.site.client("--run-as", "tide")
    alices, bobs = (as_tide(cluster, client, member) for member in (ALICE, BOB))
    said = refusal_at_sign_in(client, ("carol", PASSWORD), "tide")
    assert "You cannot act as tide: the directory says that the user is not in its group" in said

    # Neither kind of certificate opens the other's account.
    own_tokens = client.grant(BOB, RENEWABLE)
    own = Key(cluster.folder).certify(client, own_tokens)
    assert not cluster.admits(alices, "alice") and not cluster.admits(own, "tide")

    jobs = {}
    for name, key in ("alice", alices), ("bob", bobs):
        jobs[name] = cluster.submit(key, user="tide", script=f"id -un >~/by-{name}")
    for name in jobs:
        made = cluster.path(f"/home/tide/by-{name}")
        wait_until(lambda made=made: made.exists() and made.read_text() == "tide\n", name)
    both = {job: ("tide", name) for name, job in jobs.items()}
    wait_until(lambda: jobs_of(cluster, "--user", "tide") == both, "both labels")
    assert jobs_of(cluster, "--person", "bob") == {jobs["bob"]: ("tide", "bob")}

    stays, goes = (cluster.connect(key, user="tide") for key in (alices, bobs))
    own_connection = cluster.connect(own, user="bob")
    directory.change(f"cn=tide,{GROUPS}", "delete", "member", dn("bob"))
    assert goes.closes_within(30) and not cluster.admits(bobs, "tide")
    assert refresh(client, bobs.tokens).json()["error"] == "invalid_grant"
    assert stays.answers() and refresh(client, alices.tokens).ok
    assert own_connection.answers() and refresh(client, own_tokens).ok
    [ended] = client.ledger("grant_ended")
    assert (ended["username"], ended["run_as"]) == ("bob", "tide")
    assert "for the project tide, the directory says that the user is not in" in ended["detail"]


def test_a_confined_grant_has_the_projects_home_and_its_jobs_stop_with_the_account(cluster):
    flags = ["--run-as", "tide", "--access", "jobs", "--folder", "~/runs/{user}"]
    key = as_tide(cluster, cluster.site.client(*flags, "--account", "chem"), ALICE)
    cluster.sh("runuser -l tide -c 'echo secret >notes'")
    seen = cluster.ssh(key, "echo ~; ls -A ~ ~/runs; touch ~/runs/tide/made", user="tide")
    assert seen.stdout.split() == ["/home/tide", "/home/tide:", "runs", "/home/tide/runs:", "tide"]
    assert cluster.path("/home/tide/runs/tide/made").stat().st_uid == 3100

    submit = "cd runs/tide; sbatch --parsable -o out --wrap 'sleep 600'"
    job = int(cluster.ssh(key, submit, user="tide", check=True).stdout)
    assert cluster.wait_for_label(job).endswith(",person=alice")
    connection = cluster.connect(key, user="tide")
    cluster.site.cli("user", "suspend", "tide", "--stop-jobs")
    try:
        assert connection.closes_within(30)
        wait_until(lambda: cluster.job(job, "State") == "CANCELLED", "the cancel")
    finally:
        cluster.site.cli("user", "resume", "tide")
