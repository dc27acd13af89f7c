"""Real servers take resources' tokens, with the config of docs/operators/resources.md."""

import os
import time
from pathlib import Path

import jwt
import pytest
import requests
import yaml
from harness.gateways.oauth2 import Client, get
from harness.manual.resources import PAGE, blocks
from harness.process import BINARY, run, wait_until
from harness.servers.apache_api import ApacheApi
from harness.servers.softhsm import P256, SoftHsm, Token
from harness.servers.sshd import Key, Sshd
from harness.servers.xrootd import XRootD
from harness.sites.dev import DevSite
from harness.sites.resources import ALICE, API, STORAGE, claims, token_for

OWN, BOBS = "/users/alice/files", "/users/bob/files"
EVERYTHING = "storage.read storage.modify usage:read usage:move firecrest offline_access"
AUDIENCES = {"data": STORAGE, "vault": "https://vault.example", "homes": "https://homes.example"}
# Beside the manual's, there is one whose key is in a token, and one that a test rotates.
MORE = """
[resources.vault]
name = "Vault"
audience = "https://vault.example"
profile = "wlcg"
signing_keys = "VAULT_KEY"
paths = ["/users/{user}/files"]
read_paths = ["/public"]

[resources.homes]
name = "Homes"
audience = "https://homes.example"
profile = "wlcg"
signing_keys = "issuer/homes.key"
paths = ["/users/{user}"]
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, hsm = tmp_path_factory.mktemp("site") / "dev", SoftHsm(tmp_path_factory.mktemp("hsm"))
    run(BINARY, "dev", "--once", "--port", "0", "--dir", folder)
    manuals = "\n".join(PAGE.code("toml")).replace('"alpine"', '"default"')
    more = MORE.replace("VAULT_KEY", Token(hsm, "gatepass").generate("vault", P256))
    config = folder / "gatepass.toml"
    config.write_text(f"{config.read_text()}\n{manuals.replace('192.0.2.10', '127.0.0.1')}{more}")
    rotate = [BINARY, "--config", config, "resource", "rotate-key"]
    run(*rotate, "data")
    for resource in "api", "firecrest", "homes":
        run(*rotate, resource, "--algorithm", "ES256")
    with DevSite(folder, env=hsm.env) as dev:
        dev.cli("account", "add", ALICE[0], input=ALICE[1])
        wait_until(lambda: get(dev, "/resources/vault/jwks").ok, "the token")
        yield dev


@pytest.fixture(scope="module")
def client(site):
    allowed = [f"--resource={each}" for each in (*AUDIENCES, "api", "firecrest")]
    return Client(site, *allowed, "--renewal-days", "7")


@pytest.fixture(scope="module")
def token(client):
    """Gives a new token of alice's for a resource, with all that she has unless it is narrowed."""
    tokens = client.grant(ALICE, EVERYTHING)
    return lambda resource, scope="": token_for(client, tokens, resource, scope=scope)


@pytest.fixture(scope="module", params=["data", "vault"], ids=["RS256", "ES256"])
def storage(request):
    return request.param


@pytest.fixture(scope="module")
def xrootd(site, storage, tmp_path_factory):
    with XRootD(site, tmp_path_factory.mktemp("xrootd"), storage, AUDIENCES[storage]) as server:
        yield server


@pytest.fixture
def homes(site, tmp_path):
    """It has not fetched any key yet."""
    with XRootD(site, tmp_path, "homes", AUDIENCES["homes"]) as server:
        yield server


@pytest.fixture(scope="module")
def apache(site, tmp_path_factory):
    with ApacheApi(site, tmp_path_factory.mktemp("apache")) as server:
        yield server


@pytest.fixture(scope="module")
def asking_apache(site, tmp_path_factory):
    with ApacheApi(site, tmp_path_factory.mktemp("apache"), introspects=True) as server:
        yield server


def kid(token):
    return jwt.get_unverified_header(token)["kid"]


def with_claims_of(other, token):
    header, _, signature = token.split(".")
    return f"{header}.{other.split('.')[1]}.{signature}"


def test_xrootd_serves_a_users_own_files_and_the_public_ones(xrootd, storage, token):
    whole = token(storage)
    assert jwt.get_unverified_header(whole)["alg"] == {"data": "RS256", "vault": "ES256"}[storage]
    allowed = [f"{OWN}/a", f"{OWN}/deep/b", "/public/c"]
    others = [f"{BOBS}/a", "/users/alice2/files/a", "/users/alice/a", "/secret"]
    assert [it for it in allowed + others if xrootd.serves(xrootd.add(it), whole)] == allowed
    for path in f"{BOBS}/a", f"{BOBS}/new", "/public/c", "/public/new":
        assert xrootd.call("PUT", path, whole, "changed").status_code == 403, path
    for path in f"{BOBS}/a", "/public/c":
        assert xrootd.call("DELETE", path, whole).status_code == 403, path
    assert xrootd.file("/public/c").read_text() == "/public/c"


def test_xrootd_lets_each_scope_do_only_what_the_page_says(xrootd, storage, token):
    def abilities(*actions):
        narrow = token(storage, " ".join(f"storage.{it}" for it in actions))
        folder = f"{OWN}/{'-'.join(actions)}"
        new, old, doomed = f"{folder}/new", xrootd.add(f"{folder}/old"), xrootd.add(f"{folder}/x")
        reads = xrootd.serves(old, narrow)
        for method, path in ("PUT", new), ("PUT", old), ("DELETE", doomed):
            xrootd.call(method, path, narrow, "sent" if method == "PUT" else None)
        done = {
            "read": reads,
            "add": xrootd.file(new).exists() and xrootd.file(new).read_text() == "sent",
            "replace": xrootd.file(old).read_text() != old,
            "delete": not xrootd.file(doomed).exists(),
        }
        return [name for name, is_done in done.items() if is_done]

    assert abilities("read") == ["read"]
    assert abilities("create") == ["add"]
    assert abilities("modify") == ["add", "replace"]
    assert abilities("read", "create") == ["read", "add"]
    assert abilities("read", "modify") == ["read", "add", "replace", "delete"]


def test_xrootd_holds_a_narrowed_token_to_its_folder(xrootd, storage, token):
    narrow = token(storage, f"storage.read:{OWN}/run1")
    paths = [f"{OWN}/run1/a", f"{OWN}/run2/a", f"{OWN}/a", "/public/a"]
    assert [it for it in paths if xrootd.serves(xrootd.add(it), narrow)] == paths[:1]


def test_xrootd_refuses_another_resources_token_a_changed_one_and_none(xrootd, storage, token):
    path, whole = xrootd.add(f"{OWN}/a"), token(storage)
    widened = with_claims_of(whole, token(storage, "storage.read:/public"))
    tried = [token("homes"), token("api"), widened, None, whole]
    assert [xrootd.serves(path, it) for it in tried] == [False, False, False, False, True]


def test_an_old_xrootd_takes_a_path_for_a_prefix_as_the_check_warns(site, homes, token):
    [warning] = [it for it in site.json("config", "check")["warnings"] if "XRootD" in it]
    assert warning.startswith("resource homes: XRootD before 5.6.9 takes /users/{user} as")
    version = run("xrootd", "-v").stderr.strip().removeprefix("v")
    is_old = [int(part) for part in version.split(".")] < [5, 6, 9]
    whole, narrow = token("homes"), token("homes", "storage.read:/users/alice/run1")
    assert homes.serves(homes.add("/users/alice2/a"), whole) == is_old
    assert homes.serves(homes.add("/users/alice/run10/a"), narrow) == is_old
    assert not homes.serves(homes.add("/users/bob/a"), whole)


def test_xrootd_knows_the_next_key_before_a_rotation_but_not_the_one_after(site, homes, token):
    def rotate(*flags):
        in_use = site.json("resource", "rotate-key", "homes", *flags)["kid"]
        return wait_until(lambda: kid(new := token("homes")) == in_use and new, "the new key")

    path, first = homes.add("/users/alice/a"), token("homes")
    assert homes.serves(path, first)
    second = rotate()
    assert kid(second) != kid(first) and homes.serves(path, second)
    assert claims(site, "homes", AUDIENCES["homes"], first)["sub"] == "alice"
    # Its refusal of the third key shows that it has not fetched the keys again.
    assert not homes.serves(path, rotate("--force"))


@pytest.mark.parametrize("which", ["apache", "asking_apache"])
def test_apache_admits_only_its_own_resources_token_with_the_scope(request, which, token):
    server = request.getfixturevalue(which)
    right, wrong = token("api", "usage:read"), token("api", "usage:move")
    for good in right, token("api"):
        reply = server.get(good)
        assert (reply.status_code, reply.text) == (200, "42 hours"), server.log
        assert reply.headers["Remote-User"] == "alice"
    refused = [wrong, token("firecrest"), None, right[:-6], with_claims_of(right, wrong)]
    assert [server.get(it).status_code for it in refused] == [401] * 5
    assert server.get(wrong, OAUTH2_CLAIM_scope="usage:read").status_code == 401


def test_only_the_apache_that_asks_refuses_an_ended_grants_token(client, apache, asking_apache):
    tokens = client.grant(ALICE, "usage:read offline_access")
    # Apache remembers a good token for some seconds, so the second is kept from it until the end.
    first, second = (token_for(client, tokens, API) for _ in range(2))
    assert asking_apache.get(first).status_code == 200
    client.revoke(tokens["refresh_token"])
    assert (asking_apache.get(second).status_code, apache.get(second).status_code) == (401, 200)


def test_the_urls_for_firecrest_give_its_keys_and_a_login(site, token, tmp_path):
    """FirecREST itself is not run. These are the requests that its source makes."""
    config, key = yaml.safe_load(*blocks(site, "FirecREST", "yaml")), Key(tmp_path)
    settings, given = config["auth"]["authentication"], token("firecrest")
    keys = jwt.PyJWKSet.from_dict(requests.get(*settings["public_certs"], verify=site.ca).json())
    found = jwt.decode(given, keys[kid(given)].key, ["ES256"], options={"verify_aud": False})
    body = {"PublicKey": key.public.strip(), "OTT": given}
    reply = requests.post(f"{config['ssh_credentials']['url']}/sign", json=body, verify=site.ca)
    Path(f"{key.path}-cert.pub").write_text(reply.text)
    with Sshd(site) as sshd:
        assert sshd.admits(key, found[settings["username_claim"]])


def test_a_key_in_a_token_signs_and_is_published_and_has_no_file_to_rotate(site, token):
    [key] = get(site, "/resources/vault/jwks").json()["keys"]
    assert (key["alg"], key["crv"]) == ("ES256", "P-256") and "d" not in key
    assert claims(site, "vault", AUDIENCES["vault"], token("vault"))["sub"] == "alice"
    refusal = site.cli("resource", "rotate-key", "vault", check=False)
    assert refusal.returncode == 1 and "in a token or a list" in refusal.stderr


@pytest.mark.parametrize(
    ("variable", "file", "words"),
    [
        ("RESOURCES__API__SIGNING_KEYS", "data", "the resource api and the resource data share a"),
        ("CLUSTERS__ALPINE__SLURM__SIGNING_KEYS", "data", "alpine and the resource data share a"),
        ("RESOURCES__API__SIGNING_KEYS", "id-token", "has a key that also signs ID tokens"),
    ],
)
def test_the_check_refuses_a_shared_key_even_in_a_copy(site, tmp_path, variable, file, words):
    copy = tmp_path / "copy.key"
    copy.touch(0o600)
    copy.write_bytes((site.folder / f"issuer/{file}.key").read_bytes())
    refusal = site.cli("config", "check", env={f"GATEPASS_{variable}": copy}, check=False)
    assert refusal.returncode == 1 and words in refusal.stderr, refusal.stderr


def test_a_second_rotation_within_an_hour_needs_force(site, tmp_path):
    file = tmp_path / "api.key"
    env = {"GATEPASS_RESOURCES__API__SIGNING_KEYS": file}
    command = ["resource", "rotate-key", "api", "--algorithm", "ES256"]
    kids = [site.json(*command, env=env)["kid"] for _ in range(2)]
    before = file.read_bytes()
    os.utime(file, (time.time() - 3500,) * 2)
    refusal = site.cli(*command, env=env, check=False)
    assert refusal.returncode == 1 and "or give --force" in refusal.stderr
    assert file.read_bytes() == before

    kids.append(site.json(*command, "--force", env=env)["kid"])
    os.utime(file, (time.time() - 3601,) * 2)
    kids.append(site.json(*command, env=env)["kid"])
    assert len(set(kids)) == 4
