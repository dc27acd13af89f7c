"""docs/operators/slurm.md, followed on a cluster that already takes tokens."""

import json
import os
import re
import shutil
import time

import pytest
from harness.manual.markdown import Page
from harness.process import BINARY, ROOT, run, wait_until
from harness.servers.ldap import ALICE
from harness.servers.slurm import API, LAB
from harness.sites.alpine_and_birch import AlpineAndBirch, slurmtoken
from harness.sites.dev import DevSite
from joserfc import jws, jwt
from joserfc.jwk import RSAKey

PAGE = Page.read("docs/operators/slurm.md")
MERGE = ROOT / "deploy/slurm/gatepass-merge-jwks"
OTHER_KEY = RSAKey.generate_key(2048, {"kid": "other", "alg": "RS256", "use": "sig"})
OTHER_SET = json.dumps({"keys": [OTHER_KEY.as_dict(private=False)]})

needs_slurm = pytest.mark.root("slurmd needs root")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    clusters = AlpineAndBirch()
    with DevSite(tmp_path_factory.mktemp("slurm-deploy") / "dev", clusters=clusters) as site:
        yield site


@pytest.fixture(scope="module")
def client(site):
    return site.client()


@pytest.fixture
def operator(site, tmp_path):
    shutil.rmtree(site.slurm.folder / "jwks.d", ignore_errors=True)
    return Operator(site, tmp_path)


class Operator:
    """Types the page's blocks, with the lab's folder for /etc/slurm and the lab for systemd."""

    def __init__(self, site, folder):
        self.site, self.slurm, self.folder = site, site.slurm, folder
        (folder / "bin").mkdir()
        (folder / "bin/gatepass").symlink_to(BINARY.resolve())
        shutil.copy(MERGE, folder)

    def _here(self, block):
        block = block.replace("/usr/local/bin", f"{self.folder}/bin")
        return block.replace("/etc/slurm", str(self.slurm.folder))

    def follow(self, *headings, **env):
        blocks = [block for it in headings for block in PAGE.section(it).code("sh")]
        assert len(blocks) >= len(headings)
        systemctl = f'systemctl() {{ {LAB} {self.slurm.folder} "$@"; }}\n'
        env |= {"PATH": f"{self.folder}/bin:{os.environ['PATH']}"}
        env |= {"GATEPASS_CONFIG": self.site.config, **self.slurm.env}
        script = systemctl + self._here("".join(blocks))
        return run("bash", "-euc", script, env=env, cwd=self.folder)

    def set_lines(self, name, lines):
        file = self.slurm.folder / name
        file.write_text(re.sub(r"(?m)^AuthAlt.*\n", "", file.read_text()) + lines)

    def configure(self, key_file):
        section = PAGE.section("Configure Slurm")
        [lines] = section.code("ini")
        if not key_file:
            assert "Leave out `jwt_key=KEY_FILE,`" in section.text
            lines = lines.replace("jwt_key=KEY_FILE,", "")
        for name in {it.text for it in section.spans() if it.text.endswith(".conf")}:
            self.set_lines(name, self._here(lines).replace("KEY_FILE", str(key_file)))


def ours(client):
    return slurmtoken(client, client.grant(ALICE, "slurm:alpine")).json()["token"]


def others():
    claims = {"sun": "alice", "exp": int(time.time()) + 600}
    return jwt.encode({"alg": "RS256", "kid": "other"}, claims, OTHER_KEY)


def slurms(slurm):
    return slurm.command("scontrol", "token", "username=alice").strip().removeprefix("SLURM_JWT=")


def recorded(slurm, token, job):
    """What slurmdbd shows of the job to the holder of this token."""
    reply = slurm.call("GET", f"slurmdb/{API}/job/{job}", token, "alice")
    jobs = reply.json().get("jobs", []) if reply.ok else []
    return [(it["user"], it["account"], it["state"]["current"]) for it in jobs]


def run_a_job(slurm, token):
    """Gives its id, once slurmdbd has shown that it finished."""
    output = slurm.folder / "output"
    output.write_text("")
    shutil.chown(output, "nobody")
    script = "#!/bin/sh\necho $SLURM_JOB_ID $SLURM_JOB_USER\n"
    reply = slurm.submit(token, "alice", script, account="astro", standard_output=str(output))
    job = reply.json()["job_id"]
    finished = [("alice", "astro", "COMPLETED")]
    wait_until(lambda: recorded(slurm, token, job) == finished, "slurmdbd to show the job")
    assert output.read_text() == f"{job} alice\n"
    return job


def taken(slurm, token, job):
    """Whether slurmctld takes the token, and whether slurmdbd does."""
    return slurm.accepts(token, "alice"), bool(recorded(slurm, token, job))


@needs_slurm
def test_every_kind_of_token_works_afterwards_and_after_rotations(site, client, operator):
    slurm, key_file = site.slurm, site.slurm.folder / "jwt.key"
    (slurm.folder / "jwks.json").write_text(OTHER_SET)
    lines = f"AuthAltTypes=auth/jwt\nAuthAltParameters=jwt_key={key_file},jwks="
    for name in "slurm.conf", "slurmdbd.conf":
        operator.set_lines(name, f"{lines}{slurm.folder}/jwks.json\n")
    slurm.restart("slurmdbd", "slurmctld")
    first, standing = ours(client), [slurms(slurm), others()]
    assert [slurm.accepts(it, "alice") for it in [first, *standing]] == [False, True, True]

    operator.follow("Before you start", "Keep another issuer's keys", "Install the keys")
    operator.configure(key_file)
    operator.follow("Restart")
    job = run_a_job(slurm, first)
    for token in *standing, slurms(slurm):
        assert taken(slurm, token, job) == (True, True)
    # sacct leaves out a job of this very second.
    wait_until(lambda: f"\n{job} " in operator.follow("Check it", TOKEN=first).stdout, "sacct")

    def signed_by(kid):
        token = ours(client)
        return jws.extract_compact(token.encode()).headers()["kid"] == kid and token

    for _ in range(2):
        kid = site.json("slurm", "rotate-key", "--cluster", "alpine")["kid"]
        newest = wait_until(lambda kid=kid: signed_by(kid), "the next key")
    operator.follow("Before you start", "Install the keys", "Restart")
    for token in newest, *standing:
        assert taken(slurm, token, job) == (True, True)
    assert taken(slurm, first, job) == (False, False)
    for line in PAGE.section("Check it").code("sh")[0].splitlines():
        done = run("sh", "-c", line, env=slurm.env | {"TOKEN": first}, check=False)
        assert done.returncode != 0, line


@needs_slurm
def test_slurms_default_key_is_kept_and_slurmdbd_begins_to_take_tokens(site, client, operator):
    slurm = site.slurm
    key_file = shutil.copy(slurm.folder / "jwt.key", slurm.folder / "state/jwt_hs256.key")
    operator.set_lines("slurm.conf", "AuthAltTypes=auth/jwt\n")
    operator.set_lines("slurmdbd.conf", "")
    slurm.restart("slurmdbd", "slurmctld")
    standing = slurms(slurm)

    operator.follow("Before you start", "Install the keys")
    operator.configure(key_file)
    operator.follow("Restart")
    job = run_a_job(slurm, ours(client))
    for token in standing, slurms(slurm):
        assert taken(slurm, token, job) == (True, True)


@needs_slurm
def test_a_cluster_that_took_no_tokens_needs_no_key_of_its_own(site, client, operator):
    for name in "slurm.conf", "slurmdbd.conf":
        operator.set_lines(name, "")
    assert "no tokens yet" in operator.follow("Before you start", "Install the keys").stdout
    operator.configure(None)
    operator.follow("Restart")
    job = run_a_job(site.slurm, ours(client))
    assert taken(site.slurm, others(), job) == (False, False)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (None, "cannot read"),
        ("", "not a set of keys"),
        ("<h1>Down for maintenance</h1>", "not a set of keys"),
        (OTHER_SET[:-9], "not a set of keys"),
        ('{"keys": []}', "not a set of keys"),
        ('{"keys": [{"kty": "RSA", "n": "AQAB", "e": "AQAB"}]}', "not a set of keys"),
        ('{"keys": [{"kty": "RSA", "kid": "a", "e": "AQAB"}]}', "not a set of keys"),
        ('{"keys": [{"kty": "oct", "kid": "a", "k": "hunter2"}]}', "holds a private key"),
        (OTHER_SET, "two sets have the key other"),
    ],
    ids=range(9),
)
def test_a_bad_set_leaves_the_merged_file_as_it_was(tmp_path, content, complaint):
    merged, good, bad = (tmp_path / name for name in ("merged", "good", "a bad one"))
    good.write_text(OTHER_SET)
    run(MERGE, merged, good)
    if content is not None:
        bad.write_text(content)
    before = set(tmp_path.iterdir())
    done = run(MERGE, merged, good, bad, check=False)
    assert done.returncode == 1 and complaint in done.stderr and "hunter2" not in done.stderr
    assert json.loads(merged.read_text()) == json.loads(OTHER_SET)
    assert set(tmp_path.iterdir()) == before


def test_the_merged_file_is_not_merged_into_itself(tmp_path):
    (tmp_path / "merged").write_text(OTHER_SET)
    (tmp_path / "link").symlink_to("merged")
    done = run(MERGE, tmp_path / "merged", tmp_path / "link", check=False)
    assert done.returncode == 1 and "is the merged file" in done.stderr


def test_shellcheck_accepts_the_scripts():
    run("shellcheck", MERGE, LAB)
