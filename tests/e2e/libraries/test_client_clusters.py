"""The three libraries on a site with several clusters, against Debian's sshd and Slurm."""

import json
import time
from types import SimpleNamespace

import jwt
import pytest
from harness.fakes.faulty_service import FaultyService, answer
from harness.gateways.examples import INSTALLERS, Example, settings_for
from harness.gateways.oauth2 import get
from harness.servers.ldap import ALICE
from harness.sites.alpine_and_birch import BOTH, AlpineAndBirch
from harness.sites.dev import DevSite


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("clusters") / "dev", clusters=AlpineAndBirch()) as site:
        yield site


@pytest.fixture(scope="module")
def client(site):
    return site.client()


@pytest.fixture(scope="module", params=INSTALLERS)
def installed(request, tmp_path_factory):
    return INSTALLERS[request.param](tmp_path_factory.mktemp(request.param))


@pytest.fixture
def example(installed, client, tmp_path):
    return Example(installed, tmp_path, **settings_for(client, tmp_path))


def test_it_lists_the_clusters_as_the_site_does(example, site):
    listed = json.loads(example.step("clusters"))
    assert listed == get(site, "/clusters").json()
    assert {"alpine", "birch"} == {each["id"] for each in listed if each["known_hosts"]}


def test_one_key_gets_a_certificate_for_each_cluster_and_only_that_one(example, site):
    assert example.grant(site, ALICE, f"{BOTH} offline_access") >= set(BOTH.split())
    key = example.state["ssh_key"]
    for cluster in site.sshd:
        written = SimpleNamespace(path=example.folder / cluster)
        example.step("ssh", cluster, str(written.path))
        admitted = [name for name, sshd in site.sshd.items() if sshd.admits(written, "alice")]
        assert admitted == [cluster]
        assert written.path.read_text() == example.state["ssh_key"] == key

    assert "insufficient_scope" in example.fail("Refused", "slurm", "alpine")


@pytest.mark.root("slurmd needs root")
def test_slurmrestd_accepts_its_own_clusters_token(example, site):
    example.grant(site, ALICE, "slurm:alpine slurm:birch offline_access")
    assert example.state["ssh_key"] is None

    alpine = json.loads(example.step("slurm", "alpine", lifetime=120))
    token = alpine["headers"]["X-SLURM-USER-TOKEN"]
    assert alpine["headers"] == {"X-SLURM-USER-NAME": "alice", "X-SLURM-USER-TOKEN": token}
    assert alpine["url"].rstrip("/") == site.slurm.url
    assert alpine["expires_at"] == jwt.decode(token, options={"verify_signature": False})["exp"]
    assert 90 < alpine["expires_at"] - time.time() <= 120
    assert site.slurm.accepts(token, "alice")

    birch = json.loads(example.step("slurm", "birch"))
    assert birch["url"] is None
    assert not site.slurm.accepts(birch["headers"]["X-SLURM-USER-TOKEN"], "alice")


def test_a_senseless_answer_is_an_error_that_quotes_no_token(example, client, tmp_path):
    with FaultyService(tmp_path) as service:
        example.settings |= {"url": service.url, "ca_file": service.ca}
        for body in ["{}", '[{"id":"a","name":"A","hosts":[1],"known_hosts":[],"scopes":[]}]']:
            service.answers["/clusters"] = answer(body)
            example.fail("Protocol", "clusters")

        claims = {"iss": service.url, "aud": client.id, "sub": "alice", "exp": 2**33}
        tokens = {"access_token": "ac-cess", "refresh_token": "re-fresh"}
        example.state = tokens | {"username": "alice", "scope": ["slurm:a"]}
        tokens |= {"scope": "slurm:a", "id_token": jwt.encode(claims, None, "none")}
        service.answers["/token"] = answer(json.dumps(tokens))
        bought = {"token": "hunter2", "username": "alice", "cluster": "a", "expires_at": "hunter2"}
        service.answers["/slurmtoken"] = answer(json.dumps(bought))
        assert "hunter2" not in example.fail("Protocol", "slurm", "a")
        assert service.asked[-1] == "/slurmtoken"
