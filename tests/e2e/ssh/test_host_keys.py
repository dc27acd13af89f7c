"""The clusters' host keys: whether each host has one, and how many a site can publish."""

import json
import re

import pytest
from harness.gateways.oauth2 import get
from harness.process import BINARY, run
from harness.servers.sshd import Key
from harness.sites.alpine_and_birch import AlpineAndBirch, config_error, new_ca_key, replaced
from harness.sites.dev import DevSite
from harness.users.login import Laptop

# The lines of a file, a host, and whether ssh finds a key for the host there.
CASES = [
    ("a.example KEY", "b.example", False),
    ("a.example,B.example KEY", "b.EXAMPLE", True),
    ("[b.example]:2222 KEY", "b.example", False),
    ("[b.example]:2222 KEY", "b.example:2222", True),
    ("[b.example]:2222 KEY", "b.example:2223", False),
    ("b.example KEY", "b.example:2222", True),
    ("[::1]:2222 KEY", "[::1]:2222", True),
    ("login?.*.example KEY", "login1.a.b.example", True),
    ("login?.example KEY", "login10.example", False),
    ("*.example,!b.* KEY", "b.example", False),
    ("@cert-authority *.example KEY", "b.example", True),
    ("@cert-authority *.example KEY", "b.test", False),
    ("@revoked b.example KEY", "b.example", False),
    ("b.example KEY\n@revoked * KEY", "b.example", False),
    ("b.example KEY\n@revoked a.example KEY", "b.example", True),
    ("[b.example]:2222 KEY hashed", "b.example:2222", True),
    ("a.example KEY hashed", "b.example", False),
    ("KEY", "b.example:2222", True),
]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    clusters = AlpineAndBirch(with_slurm=False)
    with DevSite(tmp_path_factory.mktemp("host-keys") / "dev", clusters=clusters) as site:
        yield site


def section(folder, cluster, host, lines):
    new_ca_key(folder / cluster)
    (folder / f"{cluster}.hosts").write_text(lines)
    files = f'known_hosts = "{folder / cluster}.hosts"\nssh.ca_key = "{folder / cluster}"\n'
    return f'\n[clusters.{cluster}]\nhosts = ["{host}"]\n{files}'


def doctor(site):
    done = site.cli("doctor", "--json", check=False)
    found = [it for it in json.loads(done.stdout) if it["check"].startswith("cluster ")]
    return done.returncode, {it["check"]: (it["status"], it["detail"]) for it in found}


def test_config_check_names_each_host_that_has_no_key(site, tmp_path):
    text, key = site.config.read_text(), Key(tmp_path).public.strip()
    for number, (lines, host, _) in enumerate(CASES):
        text += section(tmp_path, f"c{number}", host, lines.replace("KEY", key) + "\n")
        if "hashed" in lines:
            run("ssh-keygen", "-H", "-f", tmp_path / f"c{number}.hosts")
    changed = site.config.with_name("changed.toml")
    changed.write_text(text)
    done = run(BINARY, "--config", changed, "config", "check", "--json")
    named = dict(re.findall(r"cluster c(\d+): `known_hosts` has no key for (\S+),", done.stderr))
    assert named == {str(at): host for at, (_, host, has_key) in enumerate(CASES) if not has_key}
    assert len(json.loads(done.stdout)["warnings"]) == len(named)


def test_doctor_has_a_line_for_each_cluster_and_fails_for_a_missing_key(site, tmp_path):
    status, found = doctor(site)
    assert status == 0 and list(found) == ["cluster alpine", "cluster birch", "cluster default"]
    other = f"other.example {Key(tmp_path).public}".encode()
    with replaced(site, site.clusters.file("birch", "known_hosts"), other):
        site.restart()
        status, found = doctor(site)
    assert (status, found["cluster alpine"][0], found["cluster birch"][0]) == (1, "ok", "failed")
    assert f"no key for 127.0.0.1:{site.sshd['birch'].port}" in found["cluster birch"][1]


def many(key, count):
    return "".join(f"node{number}.example {key}" for number in range(count))


def test_four_clusters_with_2000_host_keys_each_are_served(site, tmp_path):
    lines, original = many(Key(tmp_path, "-t rsa -b 3072").public, 2000), site.config.read_text()
    more = [section(tmp_path, f"big{it}", "node1999.example", lines) for it in range(4)]
    site.config.write_text(original + "".join(more))
    try:
        site.restart()
        reply = get(site, "/clusters")
        assert reply.status_code == 200 and len(reply.content) > 4 << 20
        assert [len(it["known_hosts"]) for it in reply.json() if "big" in it["id"]] == [2000] * 4
        laptop = Laptop(tmp_path, site)
        laptop.sign_in("--cluster", "alpine", "--cluster", "big3")
        assert laptop.logs_in("alpine") == "alice"
        assert (laptop.dir / "big3.known_hosts").read_text().count("\n") == 2000
    finally:
        site.config.write_text(original)
        site.restart()


def test_more_than_the_limit_in_all_is_refused_at_the_start(site, tmp_path):
    lines = f"{'a' * (1 << 20)} {Key(tmp_path).public}" * 17
    more = "".join(section(tmp_path, it, "a.example", lines) for it in ("huge", "vast"))
    said = config_error(site, "[clusters.birch]", f"{more}[clusters.birch]")
    assert "the cluster vast" in said and "32 MiB" in said
