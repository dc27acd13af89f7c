"""The three libraries on a site with several clusters, against Debian's sshd and Slurm."""

import functools
import json
import re
import time
from pathlib import Path
from types import SimpleNamespace

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_public_identity
from harness.fakes.faulty_service import FaultyService, answer
from harness.gateways.examples import INSTALLERS, Example, settings_for
from harness.gateways.oauth2 import get
from harness.gateways.storage import ALLOW, DATA, TAPE, add_storage
from harness.servers.ldap import ALICE
from harness.servers.sshd import Key
from harness.sites.alpine_and_birch import BOTH, AlpineAndBirch
from harness.sites.dev import DevSite


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("clusters") / "dev", clusters=AlpineAndBirch()) as site:
        add_storage(site)
        yield site


@pytest.fixture(scope="module")
def client(site):
    return site.client(*ALLOW)


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    return functools.cache(lambda name: INSTALLERS[name](tmp_path_factory.mktemp(name)))


@pytest.fixture(params=INSTALLERS)
def installed(request, install):
    return install(request.param)


@pytest.fixture
def example(installed, client, tmp_path):
    return Example(installed, tmp_path, **settings_for(client, tmp_path))


def without_exchange(otherwise):
    """Answers at `/token` as an older site does."""

    def send(handler):
        is_exchange = handler.form["grant_type"].endswith("token-exchange")
        (answer('{"error":"unsupported_grant_type"}', 400) if is_exchange else otherwise)(handler)

    return send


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

    assert re.search("(invalid|insufficient)_scope", example.fail("Refused", "slurm", "alpine"))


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
        service.answers["/token"] = without_exchange(answer(json.dumps(tokens)))
        bought = {"token": "hunter2", "username": "alice", "cluster": "a", "expires_at": "hunter2"}
        service.answers["/slurmtoken"] = answer(json.dumps(bought))
        assert "hunter2" not in example.fail("Protocol", "slurm", "a")
        assert service.asked[-1] == "/slurmtoken"


def test_an_exchange_stores_nothing_and_stops_when_the_grant_ends(example, site):
    example.grant(site, ALICE, "ssh:alpine slurm:alpine offline_access")
    # Neither an access token nor a stored key is needed.
    example.state = stored = example.state | {"access_token": "expired", "ssh_key": None}
    files = [example.folder / name for name in ("first", "second")]
    for file in files:
        example.step("ssh", "alpine", str(file), lifetime=120)
        assert site.sshd["alpine"].admits(SimpleNamespace(path=file), "alice")
    first, second = (load_ssh_public_identity(Path(f"{it}-cert.pub").read_bytes()) for it in files)
    assert first.serial != second.serial and first.public_key() == second.public_key()
    assert 60 < second.valid_before - time.time() <= 120
    assert example.state == stored

    example.step("revoke")
    assert "invalid_grant" in example.fail("Refused", "slurm", "alpine")


def test_each_resource_that_was_named_gives_its_own_token(example, site):
    example.grant(site, ALICE, "storage.read storage.create", resources=f"{DATA} {TAPE}")
    assert example.state["refresh_token"] is None

    def claims(name, audience, scopes):
        token = example.step("token", audience, scopes, lifetime=120)
        keys = jwt.PyJWKSet.from_dict(get(site, f"/resources/{name}/jwks").json())
        return jwt.decode(token, keys[jwt.get_unverified_header(token)["kid"]], audience=audience)

    whole = claims("tape", TAPE, "")
    assert whole["scope"] == "storage.read:/users/alice/files storage.create:/users/alice/files"
    assert 60 < whole["exp"] - time.time() <= 120
    part = "storage.read:/users/alice/files/run7"
    assert claims("data", DATA, part)["scope"] == part
    assert "invalid_scope" in example.fail("Refused", "token", DATA, "storage.read:/users/bob")


def test_at_an_older_site_it_renews_a_copy_and_stores_nothing(example, site, client, tmp_path):
    example.grant(site, ALICE, "ssh:alpine offline_access")
    stored, key = example.state, SimpleNamespace(path=tmp_path / "id")

    def renew(handler):
        tokens = client.post("/token", **own_fields(handler)).json()
        claims = {"iss": service.url, "aud": client.id, "sub": "alice", "exp": 2**33}
        answer(json.dumps(tokens | {"id_token": jwt.encode(claims, None, "none")}))(handler)

    def certify(handler):
        answer(client.post("/sshcert", **own_fields(handler)).text)(handler)

    def own_fields(handler):
        """The assertion was made for the proxy's URL, so the real site gets another."""
        return {name: value for name, value in handler.form.items() if "assertion" not in name}

    with FaultyService(tmp_path) as service:
        example.settings |= {"url": service.url, "ca_file": service.ca}
        service.answers |= {"/token": without_exchange(renew), "/sshcert": certify}
        for _ in range(2):
            example.step("ssh", "alpine", str(key.path))
        assert service.asked == ["/token", "/token", "/sshcert"] * 2
        assert site.sshd["alpine"].admits(key, "alice")
        assert example.state == stored
        assert "unsupported_grant_type" in example.fail("Refused", "token", DATA, "")


def test_an_exchange_is_not_trusted_to_give_what_was_asked(example, site, client, tmp_path):
    other = Key(tmp_path).certify(client, client.grant(ALICE, "ssh:alpine"))
    line = Path(f"{other.path}-cert.pub").read_text()
    example.state = {"username": "alice", "scope": [], "access_token": "ac-cess"}
    with FaultyService(tmp_path) as service:
        example.settings |= {"url": service.url, "ca_file": service.ca}
        bought = {"access_token": line, "username": "alice", "scope": "a", "expires_at": "hunter2"}
        service.answers["/token"] = answer(json.dumps(bought))
        example.fail("KeyMismatch", "ssh", "alpine", "id")
        assert "hunter2" not in example.fail("Protocol", "token", DATA, "")
