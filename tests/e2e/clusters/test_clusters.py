"""Several clusters, each with its own CA and its own sshd."""

import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_public_key
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import GETCERT, Client, error, get
from harness.process import BINARY, run
from harness.servers.ldap import ALICE, BOB
from harness.servers.sshd import Key, Sshd
from harness.sites.alpine_and_birch import (
    BOTH,
    AlpineAndBirch,
    add_ssh_cluster,
    config_error,
    replaced,
    scope_of,
    slurmtoken,
)
from harness.sites.cluster import Cluster
from harness.sites.dev import DevSite
from harness.users.pages import inspect
from harness.users.staff import open_staff_pages, press
from playwright.sync_api import expect

EVERYTHING = f"{BOTH} slurm:alpine slurm:birch offline_access"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    clusters = AlpineAndBirch(with_slurm=False)
    with DevSite(tmp_path_factory.mktemp("clusters") / "dev", clusters=clusters) as site:
        yield site


@pytest.fixture(scope="module")
def client(site):
    return site.client("--ssh", "true")


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path)


def admitted_by(site, key, user="alice"):
    return [cluster for cluster, sshd in site.sshd.items() if sshd.admits(key, user)]


def is_refused_at_authorize(client, scope):
    reply = get(client.site, "/authorize", params=query(client.begin(scope)))
    return reply.is_redirect and query(reply.headers["Location"])["error"] == "invalid_scope"


def listed(site):
    return {cluster["id"]: cluster for cluster in get(site, "/clusters").json()}


def test_each_sshd_takes_its_own_certificate_and_refuses_the_others(site, client, key):
    tokens = client.grant(ALICE, f"ssh {BOTH}")
    for cluster, expected in ("alpine", ["alpine"]), ("birch", ["birch"]), ("default", []):
        assert admitted_by(site, key.certify(client, tokens, cluster=cluster)) == expected


def test_the_cluster_may_be_left_out_only_if_the_token_has_one(site, client, key):
    key.certify(client, client.grant(ALICE, "ssh:birch slurm:alpine"))
    assert admitted_by(site, key) == ["birch"]

    tokens = client.grant(ALICE, BOTH)
    reply = client.sshcert(tokens, key.public)
    assert error(reply) == (400, "invalid_request") and "alpine, birch" in reply.text
    assert error(client.sshcert(tokens, key.public, cluster="a/b")) == (400, "invalid_request")
    for other in "default", "cedar":
        reply = client.sshcert(tokens, key.public, cluster=other)
        assert error(reply) == (403, "insufficient_scope")
    assert admitted_by(site, key.certify(client, tokens, cluster=" Alpine ")) == ["alpine"]


def test_an_access_token_buys_one_credential_of_each_kind_for_each_cluster(client, key):
    def buy(kind, cluster):
        if kind == "ssh":
            return client.sshcert(tokens, key.public, cluster=cluster).status_code
        return slurmtoken(client, tokens, cluster=cluster).status_code

    wanted = [(kind, cluster) for kind in ("ssh", "slurm") for cluster in ("alpine", "birch")]
    tokens = client.grant(ALICE, EVERYTHING)
    with ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(lambda each: buy(*each), wanted * 2))
    assert [sorted(statuses[at::4]) for at in range(4)] == [[200, 401]] * 4
    tokens = client.renew(tokens)
    assert [buy(*each) for each in wanted] == [200] * 4


def test_staff_allow_clusters_gateway_by_gateway(site, key):
    client = site.client()
    tokens = client.grant(ALICE, EVERYTHING)
    site.cli("gateway", "set", client.id, "--cluster", "birch")
    for scope in "ssh", "ssh:alpine", "slurm:alpine", BOTH, "ssh:cedar":
        assert is_refused_at_authorize(client, scope), scope
    for reply in (
        client.sshcert(tokens, key.public, cluster="alpine"),
        slurmtoken(client, tokens, cluster="alpine"),
    ):
        assert error(reply) == (403, "insufficient_scope")
    assert admitted_by(site, key.certify(client, tokens, cluster="birch")) == ["birch"]


def test_allowing_an_unknown_cluster_gives_a_warning(site):
    command = ["gateway", "set", site.add_gateway().consumer_key, "--cluster", "alpine"]
    assert site.cli(*command).stderr == ""
    done = site.cli(*command, "--cluster", "brich", "--json")
    assert (
        done.stderr == "Warning: the issuer has no cluster brich. It has: alpine, birch, default.\n"
    )
    assert json.loads(done.stdout)["clusters"] == ["alpine", "brich"]


def test_the_ssh_section_and_scope_are_the_cluster_default(site, key):
    assert site.cli("ssh", "ca-key").stdout == site.cli("ssh", "ca-key", "--cluster=default").stdout
    with Sshd(site) as sshd:
        for allowed in ["--ssh", "true"], ["--cluster", "default"]:
            client = Client(site, *allowed, "--renewal-days", "1")
            for scope, other in ("ssh", "ssh:default"), ("ssh:default", "ssh"):
                tokens = client.grant(ALICE, f"{scope} offline_access")
                assert scope_of(tokens) == {scope, "offline_access"}
                assert sshd.admits(key.certify(client, tokens), "alice")
                again = client.sshcert(tokens, key.public, cluster="default")
                assert error(again) == (401, "invalid_token")
                key.certify(client, client.renew(tokens, scope=other), cluster="default")
            assert [each["cluster"] for each in client.ledger("ssh")] == ["default"] * 4
            assert len(site.json("grant", "list", "--gateway", client.id, "--cluster=default")) == 2
            assert is_refused_at_authorize(client, "ssh:alpine")


def test_an_ended_grant_is_revoked_on_every_cluster(site, client, tmp_path):
    tokens = client.grant(BOB, BOTH)
    keys = [Key(tmp_path).certify(client, tokens, cluster=cluster) for cluster in site.sshd]
    assert [admitted_by(site, key, "bob") for key in keys] == [["alpine"], ["birch"]]
    client.revoke(tokens["access_token"])
    for sshd in site.sshd.values():
        sshd.refresh()
    assert [admitted_by(site, key, "bob") for key in keys] == [[], []]


def test_the_list_of_clusters_is_enough_to_log_in_with_host_keys_checked(site, client, key):
    clusters = listed(site)
    assert {id: each["name"] for id, each in clusters.items()} == {
        "alpine": "Alpine",
        "birch": "Birch",
        "default": "Gatepass",
    }
    assert clusters["alpine"]["scopes"] == ["ssh:alpine", "slurm:alpine"]
    assert {"ssh", *clusters["birch"]["scopes"]} <= set(client.metadata["scopes_supported"])

    def log_in(lines):
        key.path.with_name("known").write_text("\n".join(lines))
        flags = [f"-oUserKnownHostsFile={key.path.with_name('known')}"]
        return site.sshd["alpine"].ssh(key, "alice", *flags, "-oStrictHostKeyChecking=yes")

    key.certify(client, client.grant(ALICE, "ssh:alpine"))
    assert clusters["alpine"]["hosts"] == [f"127.0.0.1:{site.sshd['alpine'].port}"]
    assert log_in(clusters["alpine"]["known_hosts"]).stdout == "alice\n"
    assert "Host key verification failed" in log_in(clusters["birch"]["known_hosts"]).stderr


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_host_keys_are_read_as_editors_save_them(site, key, encoding, newline):
    public = " ".join(key.public.split()[:2])
    lines = [f"a.example,192.0.2.1\t{public}  ", "", "# a.example:22 SSH-2.0", key.public.strip()]
    lines += [f"@cert-authority *.example {public} from André"]
    content = newline.join(lines).encode(encoding)
    with replaced(site, site.clusters.file("birch", "known_hosts"), content):
        published = listed(site)["birch"]["known_hosts"]
    own = f"[127.0.0.1]:{site.sshd['birch'].port}"
    hosts = ["a.example,192.0.2.1", own, "@cert-authority *.example"]
    assert published == [f"{each} {public}" for each in hosts]


def test_a_private_key_in_place_of_the_host_keys_is_never_published(site, key):
    before = listed(site)
    with replaced(site, site.clusters.file("alpine", "known_hosts"), key.path.read_bytes()):
        assert listed(site) == before
        assert "it holds a private key" in site.log


def test_a_shared_ca_key_is_refused_at_the_start_and_after_a_reload(site, client, key):
    words = "ssh:alpine and ssh:birch share a key"
    assert words in config_error(site, "birch.ca.key", "alpine.ca.key")
    shared = site.config.with_name("shared.toml")
    shared.write_text(site.config.read_text().replace("birch.ca.key", "alpine.ca.key"))
    env = {"GATEPASS_ISSUER__LISTEN": "127.0.0.1:0"}
    assert words in run(BINARY, "--config", shared, "serve", "issuer", env=env, check=False).stderr

    tokens = client.grant(ALICE, f"ssh {BOTH}")
    with replaced(
        site,
        site.clusters.file("birch", "ca.key"),
        site.clusters.file("alpine", "ca.key").read_bytes(),
    ):
        for cluster in site.sshd:
            reply = client.sshcert(tokens, key.public, cluster=cluster)
            assert error(reply) == (503, "temporarily_unavailable")
        key.certify(client, tokens, cluster="default")
    assert admitted_by(site, key.certify(client, tokens, cluster="birch")) == ["birch"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[clusters.birch]", "[clusters.Birch]", "lower-case"),
        ("[clusters.birch]", "[clusters.default]", "not both"),
        ("[clusters.birch]", "[clusters.cedar]\n[clusters.birch]", "needs `ssh` or `slurm`"),
        ("known_hosts =", "known_host =", "`known_hosts`"),
        ("slurm.signing_keys", "slurm.signing_key", "`signing_keys`"),
        ('name = "Birch"', "slurm.max_minutes = 61", "at most 60 minutes"),
        ('name = "Birch"', 'slurm.url = "slurm.example.org"', "https://"),
        ('name = "Birch"', 'require_group = "birch"', "must be a DN"),
        ('name = "Birch"', 'require_group = "cn=birch,dc=org"', "needs `[issuer.ldap]`"),
        ("birch.slurm.key", "none.key", "gatepass slurm rotate-key --cluster birch"),
        ("birch.ca.key", "none.key", "none.key"),
        ("issuer/birch.known_hosts", "/dev/null", "it holds no host key"),
        ("birch.known_hosts", "birch.ca.key", "it holds a private key"),
    ],
)
def test_a_mistake_in_the_config_is_named(site, old, new, words):
    assert words in config_error(site, old, new)


def test_the_sign_in_page_names_each_cluster_and_what_slurm_allows(page, client):
    page.goto(client.begin(f"openid {BOTH} slurm:alpine offline_access"))
    terms = page.inner_text("#terms")
    for name in "Alpine", "Birch":
        assert f"Log in as you by SSH on {name} for up to " in terms
    assert "Run any job as you on Alpine" in terms and "job as you on Birch" not in terms
    assert "works for up to 1 hour, and cannot be revoked" in terms
    inspect(page, "sign-in-clusters")


@pytest.fixture(scope="module")
def busy(site, tmp_path_factory):
    """A gateway to which carol has given four grants, with a credential from each."""
    client, key = site.client("--name", "Flood Portal"), Key(tmp_path_factory.mktemp("key"))
    carol = ("carol", ALICE[1])
    site.cli("account", "add", carol[0], input=carol[1])
    for scope in "ssh:alpine", "ssh:birch":
        key.certify(client, client.grant(carol, f"{scope} offline_access"))
    assert slurmtoken(client, client.grant(carol, "slurm:alpine offline_access")).ok
    assert client.getcert(client.grant(carol, f"{GETCERT} offline_access")).ok
    return client


# A filter's cluster and kind, and the scope of each of `busy`'s grants that it finds.
FILTERS = [
    ("alpine", "", ["slurm:alpine", "ssh:alpine"]),
    ("", "ssh", ["ssh:alpine", "ssh:birch"]),
    ("alpine", "slurm", ["slurm:alpine"]),
    ("birch", "slurm", []),
    ("", "x509", [GETCERT]),
]


@pytest.mark.parametrize(("cluster", "kind", "scopes"), FILTERS)
def test_the_commands_filter_by_cluster_and_kind(site, busy, cluster, kind, scopes):
    flags = ["--gateway", busy.id, *["--cluster", cluster] * bool(cluster)]
    flags += ["--kind", kind] * bool(kind)
    grants = site.json("grant", "list", *flags)
    assert sorted(grant["scope"][0] for grant in grants) == scopes

    entries = site.json("ledger", *flags)
    assert sorted(each["grant_id"] for each in entries) == sorted(each["id"] for each in grants)
    rows = list(csv.reader(io.StringIO(site.cli("ledger", *flags, "--csv").stdout)))
    assert rows[0][17:19] == ["cluster", "credential"]
    named = [f"{row[18]}:{row[17]}".replace("x509:", GETCERT) for row in rows[1:]]
    assert sorted(named) == scopes


@pytest.mark.usefixtures("busy")
def test_the_account_page_shows_and_filters_by_cluster_and_kind(page, site):
    page.goto(f"{site.oauth2_url}/account")
    page.fill("[name=username]", "carol")
    page.fill("[name=password]", ALICE[1])
    page.get_by_role("button", name="Sign In").click()
    grants, issued = (page.locator("table").nth(at).locator("tbody tr") for at in (0, 1))
    for words in "X.509", "Slurm on Alpine", "SSH on Birch", "SSH on Alpine":
        expect(grants.filter(has_text=words)).to_have_count(1)
    expect(issued.locator("td:nth-child(2)")).to_have_text(["X.509", "Slurm", "SSH", "SSH"])
    expect(issued.locator("td:nth-child(3)")).to_have_text(["", "Alpine", "Birch", "Alpine"])
    inspect(page, "account-clusters")

    for cluster, kind, scopes in FILTERS:
        page.select_option("#cluster", cluster)
        page.select_option("#kind", kind)
        with page.expect_navigation():
            page.get_by_role("button", name="Filter").click()
        expect(page.locator("tbody tr", has_text="Flood Portal")).to_have_count(2 * len(scopes))


def test_the_staff_pages_show_and_filter_by_cluster_and_kind(page, site, busy):
    def search(cluster, kind):
        page.fill("#cluster", cluster)
        page.select_option("#kind", kind)
        with page.expect_navigation():
            page.get_by_role("button", name="Search").click()

    open_staff_pages(site, page)
    rows = page.locator("tbody tr", has_text="Flood Portal")
    page.goto(f"{site.admin_url}/users?gateway={busy.id}")
    expect(rows.filter(has_text="Slurm on alpine")).to_have_count(1)
    inspect(page, "staff-users-clusters")
    for cluster, kind, scopes in FILTERS:
        search(cluster, kind)
        expect(rows).to_have_count(len(scopes))

    page.goto(f"{site.admin_url}/ledger?gateway={busy.id}")
    search("alpine", "")
    expect(rows).to_contain_text(["slurm issuedCluster alpine", "ssh issuedCluster alpine"])
    inspect(page, "staff-ledger-clusters")
    search("alpine", "slurm_issued")
    expect(rows).to_have_count(1)
    exported = page.get_by_role("link", name="Export as CSV").get_attribute("href")
    assert query(exported)["cluster"] == "alpine"
    search("a/b", "")
    expect(page.locator("[aria-invalid]")).to_have_id("cluster")
    for path in "ledger", "users":
        page.goto(f"{site.admin_url}/{path}?cluster=alpnie")
        expect(page.get_by_role("alert")).to_contain_text(
            "no cluster alpnie. It has: alpine, birch"
        )


def test_staff_choose_a_gateways_clusters_from_a_list(page, site):
    gateway = site.add_gateway("--cluster", "alpnie")
    open_staff_pages(site, page)
    page.goto(f"{site.admin_url}/gateway?key={gateway.consumer_key}")
    page.check("[name=slurm]")
    labels = ["Alpine (alpine)", "Birch (birch)", "alpnie (this site has none of that id)"]
    expect(page.locator("#clusters label")).to_have_text(labels)
    inspect(page, "staff-gateway-clusters")
    for label in labels:
        page.get_by_label(label).click()
    press(page, "Save settings")
    saved = site.show(gateway)
    assert (saved["clusters"], saved["slurm"], saved["ssh"]) == (["alpine", "birch"], True, False)


@pytest.fixture(scope="module")
def deployed(tmp_path_factory):
    """From `init`. Only the issuer has the keys, and the admin's config names no cluster."""
    with Cluster(tmp_path_factory.mktemp("deployed"), replicas=1) as site:
        add_ssh_cluster(site, "gpu-1", 'slurm.signing_keys = "slurm.key"')
        add_ssh_cluster(site, "gpu_1")
        [issuer] = site["issuer"]
        issuer.cli("slurm", "rotate-key")
        issuer.cli("account", "add", ALICE[0], input=ALICE[1])
        site.start()
        site.config = site.setup / "admins/admin/gatepass.toml"
        yield site


def test_only_the_issuer_needs_the_keys(deployed, key):
    [issuer], [edge] = deployed["issuer"], deployed["edge"]
    edge.cli("config", "check")
    for command in ["slurm", "jwks"], ["ssh", "ca-key"], ["ssh", "ca-key", "--cluster", "gpu_1"]:
        assert deployed.cli(*command).stdout == issuer.cli(*command).stdout
    assert "only the issuer" in deployed.cli("slurm", "rotate-key", check=False).stderr
    assert "gpu-1, gpu_1" in deployed.cli("ssh", "ca-key", "--cluster=gpu", check=False).stderr

    client = Client(deployed, "--cluster", "gpu-1", "--slurm", "true")
    assert (
        "no cluster gpu"
        in deployed.cli("gateway", "set", client.id, "--cluster=gpu", "--cluster=gpu-1").stderr
    )
    tokens = client.grant(ALICE, "ssh:gpu-1 slurm:gpu-1")
    assert slurmtoken(client, tokens).json()["username"] == "alice"
    with Sshd(deployed, "gpu-1") as sshd:
        assert sshd.admits(key.certify(client, tokens), "alice")


def test_ids_that_differ_by_a_dash_and_an_underscore_are_two_clusters(deployed, key):
    ids = ["gpu-1", "gpu_1"]
    client = Client(deployed, *(f"--cluster={id}" for id in ids), "--renewal-days", "1")
    for order in ids, ids[::-1]:
        tokens = client.grant(ALICE, "ssh:gpu-1 ssh:gpu_1")
        for id in order:
            signer = key.certify(client, tokens, cluster=id).certificate.signature_key()
            ca = deployed.cli("ssh", "ca-key", "--cluster", id).stdout
            assert signer == load_ssh_public_key(ca.encode())
    for id in ids:
        client.grant(ALICE, f"ssh:{id} offline_access")
    for id in ids:
        flags = ["--gateway", client.id, "--cluster", id]
        assert [each["cluster"] for each in deployed.json("ledger", *flags)] == [id, id]
        scopes = [each["scope"] for each in deployed.json("grant", "list", *flags)]
        assert [f"ssh:{id}", "offline_access"] in scopes
        assert all(f"ssh:{id}" in scope for scope in scopes)
