"""After its sign-in, a computer takes hosts and their keys only from the issuer."""

import json

import pytest
from harness.fakes.lying_edge import LyingEdge
from harness.gateways.oauth2 import get
from harness.process import wait_until
from harness.servers.myproxy import ALICE
from harness.servers.node import listed
from harness.servers.sshd import Key
from harness.sites.tampering import sealed_site
from harness.users.login import Laptop

HOST, UNSIGNED = "login.example.org", "lacks its issuer's signature"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with sealed_site(tmp_path_factory.mktemp("signed-hosts")) as site:
        cluster = f'[clusters.default]\nhosts = ["{HOST}"]\nknown_hosts = "known_hosts"\n'
        for replica in site["edge"] + site["issuer"]:
            replica.config.write_text(f"{replica.config.read_text()}\n{cluster}")
        (site.issuer.folder / "known_hosts").write_text(Key(site.folder).public)
        site.start()
        yield site


@pytest.fixture
def edge(site):
    with LyingEdge(site) as edge:
        yield edge


@pytest.fixture
def laptop(site, edge, tmp_path):
    """It has signed in at the honest edge, and now reaches the one that can lie."""
    laptop = Laptop(tmp_path, site)
    laptop.sign_in(user=ALICE)
    edit_state(laptop, url=edge.oauth2_url)
    return laptop


def edit_state(laptop, **changes):
    file = laptop.dir / "gatepass-grant.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def trusted(laptop):
    return [(laptop.dir / name).read_text() for name in ("default.known_hosts", "ssh_config")]


def new_host_key(site):
    key = Key(site.folder).public.split()[1]
    (site.issuer.folder / "known_hosts").write_text(f"{HOST} ssh-ed25519 {key}\n")
    wait_until(lambda: key in get(site, "/clusters").text, "the new key")
    return key


def changing(**changes):
    return lambda clusters: [cluster | changes for cluster in clusters]


@pytest.mark.parametrize("field", ["hosts", "jump", "known_hosts", "scopes"])
def test_a_changed_list_is_not_taken_and_the_certificate_still_renews(
    edge, laptop, tmp_path, field
):
    host_key = " ".join([HOST, *Key(tmp_path).public.split()[:2]])
    lies = {"hosts": ["evil.example"], "jump": "evil.example", "known_hosts": [host_key]}
    before, certificate = trusted(laptop), laptop.certificate("default").read_text()
    edge.lies["/clusters"] = changing(**{field: lies.get(field, [])})
    assert UNSIGNED in laptop.login("renew", "--force").stderr
    laptop.login("host-keys", "--cluster", "default")
    assert trusted(laptop) == before and laptop.certificate("default").read_text() != certificate


def test_the_edge_can_neither_drop_the_key_nor_bring_back_an_earlier_list(site, edge, laptop):
    earlier, replies = get(site, "/clusters").json(), []
    edge.lies["/token"] = lambda tokens: replies.append(tokens) or tokens
    assert laptop.login("renew", "--force").stderr == ""
    key = new_host_key(site)
    laptop.login("renew", "--force")

    edge.lies["/clusters"] = lambda _: earlier
    replayed = {"clusters_signature": replies[0]["clusters_signature"]}
    for change in replayed, {"clusters_key": None, "clusters_signature": ""}:
        edge.lies["/token"] = lambda tokens, change=change: tokens | change
        assert UNSIGNED in laptop.login("renew", "--force").stderr
        assert key in trusted(laptop)[0]


def test_a_new_host_key_arrives_after_any_number_of_rotations(site, laptop):
    for _ in range(4):
        site.issuer.cli("seal", "rotate-key")
        site.issuer.cli("ssh", "rotate-key", "--force")
    site.issuer.restart()
    site["edge"][0].restart()
    key = new_host_key(site)
    assert laptop.login("host-keys", "--cluster", "default").stderr == ""
    assert key in trusted(laptop)[0]


def test_a_folder_from_an_earlier_release_keeps_the_key_of_its_next_renewal(edge, laptop):
    edit_state(laptop, clusters_key=None)
    assert laptop.login("renew", "--force").stderr == ""
    edge.lies["/clusters"] = changing(hosts=["evil.example"])
    assert UNSIGNED in laptop.login("renew", "--force").stderr


def test_logout_revokes_though_the_site_has_turned_personal_grants_off(site, laptop):
    [serial] = [
        line.split()[1] for line in laptop.describe("default").splitlines() if "Serial" in line
    ]
    [replica] = site["edge"]
    config = replica.config.read_text()
    replica.config.write_text(config.replace("[personal]", ""))
    try:
        replica.restart()
        assert "signed out" in laptop.login("logout").stdout
        assert int(serial) in listed(site)
    finally:
        replica.config.write_text(config)
        replica.restart()
