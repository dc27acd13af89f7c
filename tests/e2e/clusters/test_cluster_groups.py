"""Clusters that are only for a group in the directory."""

import contextlib
import json
import secrets

import pytest
from harness.gateways.by_hand import alert
from harness.gateways.oauth2 import Client, error, refusal
from harness.process import wait_until
from harness.servers.ldap import ALICE, ALPINE, BOB, Slapd, dn, entry
from harness.servers.sshd import Key, Sshd
from harness.sites.alpine_and_birch import (
    BOTH,
    AlpineAndBirch,
    add_ssh_cluster,
    scope_of,
    slurmtoken,
)
from harness.sites.cluster import Cluster
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap, attempt, refresh
from harness.users.pages import inspect

EVERYTHING = f"{BOTH} slurm:alpine offline_access"
BIRCH_ONLY = {"ssh:birch", "offline_access"}
LACKING, UNAVAILABLE = (403, "insufficient_scope"), (503, "temporarily_unavailable")
HELD = "gatepass_directory_sweep_held"


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, directory):
    """It sweeps only as it starts."""
    ldap, clusters = Ldap(directory), AlpineAndBirch(with_slurm=False)
    with DevSite(tmp_path_factory.mktemp("groups") / "dev", ldap=ldap, clusters=clusters) as site:
        yield site


@pytest.fixture
def client(site, directory):
    """Each test starts with alice alone in alpine's group, and with no grants."""
    client = site.client()
    yield client
    site.cli("gateway", "revoke", client.id)
    set_members(directory, "alice")


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


def set_members(directory, *names):
    directory.set(ALPINE, member=[dn(name) for name in names])


def sweep(site):
    def count():
        return site.log.count("the directory was swept")

    before = count()
    site.restart()
    wait_until(lambda: count() > before, "the sweep")
    for sshd in site.sshd.values():
        sshd.refresh()


def on_alpine(client, tokens, key):
    ssh = client.sshcert(tokens, key.public, cluster="alpine")
    return [ssh, slurmtoken(client, tokens, cluster="alpine")]


def finding(site, *flags):
    findings = json.loads(site.cli("doctor", "--json", *flags, check=False).stdout)
    [found] = [each for each in findings if each["check"].startswith("group of cluster alpine")]
    return found


def test_a_user_outside_a_group_gets_the_other_clusters(page, site, client, key):
    page.goto(client.begin(EVERYTHING))
    assert "It gets only the clusters that you may use." in page.inner_text("main")
    inspect(page, "sign-in-cluster-groups")
    assert scope_of(client.grant(ALICE, EVERYTHING)) == set(EVERYTHING.split())

    tokens = client.grant(BOB, EVERYTHING)
    assert scope_of(tokens) == BIRCH_ONLY
    [grant] = site.json("grant", "list", "--user", "bob")
    assert set(grant["scope"]) == BIRCH_ONLY
    assert [error(reply) for reply in on_alpine(client, tokens, key)] == [LACKING] * 2
    assert site.sshd["birch"].admits(key.certify(client, tokens), "bob")


def test_a_user_outside_every_group_is_told_so(client):
    answer = attempt(client, BOB, "ssh:alpine slurm:alpine offline_access")
    assert answer.status_code == 403 and "group" in alert(answer)
    assert client.grants() == []


def test_a_refresh_may_repeat_the_first_scope_and_gains_nothing_by_it(directory, client, key):
    tokens = client.grant(BOB, EVERYTHING)
    set_members(directory, "alice", "bob")
    tokens = client.renew(tokens, scope=EVERYTHING)
    assert scope_of(tokens) == BIRCH_ONLY
    assert [error(reply) for reply in on_alpine(client, tokens, key)] == [LACKING] * 2
    for scope in "ssh:alpine", f"{EVERYTHING} slurm:birch":
        assert refusal(client.renew, tokens, scope=scope) == "invalid_scope"


def test_leaving_a_group_stops_that_cluster_before_any_sweep(directory, client, key):
    set_members(directory, "alice", "bob")
    only_alpine = client.grant(BOB, "ssh:alpine offline_access")
    tokens, returned = client.grant(BOB, EVERYTHING), client.approve(BOB, EVERYTHING)

    set_members(directory, "alice")
    assert [error(reply) for reply in on_alpine(client, tokens, key)] == [LACKING] * 2
    assert scope_of(client.redeem(returned)) == BIRCH_ONLY
    assert error(refresh(client, only_alpine)) == (400, "invalid_grant")
    tokens = client.renew(tokens)
    assert scope_of(tokens) == BIRCH_ONLY
    key.certify(client, tokens, cluster="birch")

    set_members(directory, "alice", "bob")
    assert scope_of(client.renew(tokens)) == set(EVERYTHING.split())
    assert scope_of(client.renew(only_alpine)) == {"ssh:alpine", "offline_access"}


def test_a_token_whose_scope_names_one_cluster_needs_no_cluster_field(directory, client, key):
    set_members(directory, "alice", "bob")
    tokens = client.grant(BOB, EVERYTHING)
    set_members(directory, "alice")
    tokens = client.renew(tokens)
    assert scope_of(tokens) == BIRCH_ONLY
    assert client.site.sshd["birch"].admits(key.certify(client, tokens), "bob")


def test_the_sweep_takes_only_that_cluster_from_only_that_user(site, directory, client, tmp_path):
    def admitted():
        return [site.sshd[cluster].admits(key, name) for name, cluster, key in held]

    set_members(directory, "alice", "bob")
    tokens, held = {}, []
    for name, password in ALICE, BOB:
        tokens[name] = client.grant((name, password), EVERYTHING)
        for cluster in site.sshd:
            key = Key(tmp_path).certify(client, tokens[name], cluster=cluster)
            held.append((name, cluster, key))
    only_alpine = client.grant(BOB, "ssh:alpine offline_access")
    held.append(("bob", "alpine", Key(tmp_path).certify(client, only_alpine)))
    assert admitted() == [True] * 5

    set_members(directory, "alice")
    sweep(site)
    assert admitted() == [True, True, False, True, False]
    [grant] = site.json("grant", "list", "--user", "bob")
    [narrowed], [ended] = client.ledger("grant-narrowed"), client.ledger("grant-ended")
    assert set(grant["scope"]) == BIRCH_ONLY
    assert (narrowed["grant_id"], narrowed["cluster"]) == (grant["id"], "alpine")
    for each in narrowed, ended:
        assert "not in the group of the cluster alpine" in each["detail"]

    # Only a new approval brings the cluster back.
    set_members(directory, "alice", "bob")
    assert [error(reply) for reply in on_alpine(client, tokens["bob"], key)[1:]] == [LACKING]
    renewed = client.renew(tokens["bob"], scope=EVERYTHING)
    assert scope_of(renewed) == BIRCH_ONLY
    assert site.sshd["birch"].admits(Key(tmp_path).certify(client, renewed), "bob")
    assert error(refresh(client, only_alpine)) == (400, "invalid_grant")
    key = Key(tmp_path).certify(client, client.grant(BOB, "ssh:alpine"))
    assert site.sshd["alpine"].admits(key, "bob")


def test_the_sweep_needs_no_more_than_the_shipped_grants(tmp_path, postgres, slapd):
    set_members(slapd, "alice", "bob")
    with Cluster(tmp_path, postgres, replicas=1, directory=[slapd]) as site:
        add_ssh_cluster(site, "alpine", f'require_group = "{ALPINE}"')
        [issuer] = site["issuer"]
        issuer.env["GATEPASS_ISSUER__LDAP__SWEEP_SECONDS"] = 1
        site.start()
        site.config = site.setup / "admins/admin/gatepass.toml"
        client = Client(site, "--ssh", "true", "--cluster", "alpine", "--renewal-days", "1")
        tokens = client.grant(BOB, "ssh ssh:alpine offline_access")
        keys = [Key(tmp_path).certify(client, tokens, cluster=id) for id in ("alpine", "default")]
        assert len(site.json("grant", "list", "--cluster", "alpine", "--kind", "ssh")) == 1

        set_members(slapd, "alice")
        wait_until(lambda: client.ledger("grant-narrowed"), "the sweep")
        with Sshd(site, "alpine") as alpine, Sshd(site) as default:
            assert (alpine.admits(keys[0], "bob"), default.admits(keys[1], "bob")) == (False, True)
            assert "revoked" in alpine.log
        assert scope_of(client.renew(tokens)) == {"ssh", "offline_access"}
        assert site.json("grant", "list", "--cluster", "alpine") == []
        assert not [each.log for each in site.replicas if "permission denied" in each.log]


@contextlib.contextmanager
def missing(directory):
    directory.delete(ALPINE)
    try:
        yield
    finally:
        directory.add(entry(ALPINE, objectClass="groupOfNames", cn="alpine", member=dn("alice")))


@contextlib.contextmanager
def hidden(directory, what=""):
    rule = f'to dn.exact="{ALPINE}" {what} by * none'
    directory.restrict(rule)
    try:
        yield
    finally:
        directory.reconfigure(f"access {rule}\n", "")


def members_hidden(directory):
    return hidden(directory, "attrs=member")


@pytest.mark.parametrize("fault", [missing, hidden, members_hidden])
def test_a_group_that_cannot_be_read_stops_one_cluster_and_takes_nothing(
    site, directory, client, tmp_path, key, fault
):
    first = client.grant(ALICE, EVERYTHING)
    held = Key(tmp_path).certify(client, first, cluster="alpine")
    logged = len(site.log)
    with fault(directory):
        sweep(site)
        assert site.metric(HELD) == 1
        assert site.sshd["alpine"].admits(held, "alice")
        assert client.ledger("grant-narrowed") == client.ledger("grant-ended") == []
        assert "no grant has lost that cluster" in site.log[logged:]
        # While the first is open, there is no second.
        [raised] = wait_until(lambda: site.json("alert", "list"), "the alert")
        assert raised["rule"] == "cluster_sweep" and "cluster alpine" in raised["summary"]
        found = finding(site)
        assert found["status"] == "failed" and "clusters.alpine.require_group" in found["advice"]

        renewed = client.renew(first)
        for tokens in renewed, client.grant(ALICE, EVERYTHING):
            assert scope_of(tokens) == set(EVERYTHING.split())
            assert [error(reply) for reply in on_alpine(client, tokens, key)] == [UNAVAILABLE] * 2
            key.certify(client, tokens, cluster="birch")
    wait_until(lambda: finding(site)["status"] == "ok", "the group")
    assert [reply.status_code for reply in on_alpine(client, renewed, key)] == [200, 200]


def test_a_group_that_seems_to_have_lost_everyone_is_not_believed(site, directory, client):
    users = [directory.add_user(f"u{secrets.token_hex(4)}") for _ in range(3)]
    set_members(directory, *(name for name, _ in users))
    for user in users:
        client.grant(user, EVERYTHING)
    set_members(directory, "alice")
    sweep(site)
    assert (site.metric(HELD), client.ledger("grant-narrowed")) == (1, [])

    set_members(directory, users[0][0])
    sweep(site)
    assert (site.metric(HELD), len(client.ledger("grant-narrowed"))) == (0, 2)


def test_doctor_says_whether_a_user_is_in_each_group(site):
    assert finding(site)["detail"] == f"the members of {ALPINE} can be read"
    assert finding(site, "--user", "alice")["detail"] == f"alice is in {ALPINE}"
    outsider = finding(site, "--user", "bob")
    assert (outsider["status"], outsider["detail"]) == ("ok", f"bob is not in {ALPINE}")
