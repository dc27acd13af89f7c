"""Other people's software, and our examples, run unchanged on a confined grant."""

import shutil

import pytest
from harness.gateways.examples import Example, install_python, settings_for
from harness.gateways.submit import submit
from harness.process import ROOT, run, wait_until
from harness.servers.ldap import ALICE
from harness.servers.login_node import LoginNode
from harness.sites.with_node import confined, site_with_node
from harness.users.login import Laptop

pytestmark = pytest.mark.root("a login node needs namespaces and real accounts")

AIIDA = ROOT / "target/aiida/bin"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The site lists its host and key, as the examples and gatepass-login need."""
    folder = tmp_path_factory.mktemp("software")
    with site_with_node(folder / "dev") as site, LoginNode(site, slurm=True) as node:
        site.env["GATEPASS_CLUSTERS__DEFAULT__HOSTS"] = f'["127.0.0.1:{node.port}"]'
        site.env["GATEPASS_CLUSTERS__DEFAULT__KNOWN_HOSTS"] = str(node.known_hosts)
        site.restart()
        yield node


@pytest.mark.parametrize("transport", ["core.ssh", "core.ssh_async"])
def test_aiida_runs_a_calculation(cluster, tmp_path, transport):
    access = confined(cluster, "--account", "astro")
    (tmp_path / ".ssh").mkdir()
    shutil.copy(cluster.known_hosts, tmp_path / ".ssh/known_hosts")
    (tmp_path / ".ssh/config").write_text(
        f"Host cluster\nHostName 127.0.0.1\nPort {cluster.port}\n"
        f"User alice\nIdentityFile {access.path}\n"
    )
    env = {"HOME": tmp_path, "AIIDA_PATH": tmp_path}
    run(
        AIIDA / "verdi",
        "profile",
        "setup",
        "core.sqlite_dos",
        "-n",
        "--profile-name",
        "a",
        "--email",
        "a@example.org",
        "--broker",
        "none",
        env=env,
    )
    script = ROOT / "tests/e2e/harness/gateways/aiida_calculation.py"
    arguments = [transport, cluster.port, access.path, f"{access.folder}/aiida"]
    total, job = run(AIIDA / "python", "-P", script, *arguments, env=env).stdout.split()[-2:]
    assert total == "42"
    accounted = f"sacct -XnP -j {job} -o Account,AdminComment"
    wait_until(lambda: cluster.sh(accounted) == f"astro|{access.label}\n", "the label")


def test_the_ssh_example_stages_submits_waits_and_fetches(cluster, tmp_path):
    client = cluster.site.client("--access", "jobs", "--folder", "~/flood", "--account", "astro")
    example = Example(install_python(tmp_path), tmp_path, **settings_for(client, tmp_path))
    example.grant(cluster.site, ALICE, "ssh offline_access")
    (tmp_path / "job.sh").write_text("#!/bin/sh\ncat in.dat; ls -A ~\n")
    (tmp_path / "in.dat").write_text("staged\n")
    done = submit(example, "ssh", "default", "flood/a 100%", "--stage", "in.dat", "--output", "out")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out").read_text() == "staged\nflood\n"
    plain = submit(example, "ssh", "default", "--wait")
    assert plain.returncode == 0, plain.stderr
    assert cluster.path(f"/home/alice/flood/slurm-{int(plain.stdout)}.out").exists()


def test_a_profile_for_an_agent_has_its_folder_and_its_own_jobs(cluster, tmp_path):
    laptop = Laptop(tmp_path, cluster.site)
    laptop.include()

    def ssh(profile, command):
        return laptop.run("ssh", "-oBatchMode=yes", f"default.{profile}", command).stdout

    for profile in ["agent", "other"]:
        # The laptop's shell has put its own home in place of the tilde.
        laptop.sign_in("--profile", profile, "--access", "jobs", "--folder", laptop.home / "run7")
    assert ssh("agent", "ls -A; sbatch -H --wrap true >/dev/null; squeue -ho %j") == "run7\nwrap\n"
    assert ssh("other", "squeue -h") == ""
