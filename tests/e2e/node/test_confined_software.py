"""Other people's software, and our examples, run unchanged on a confined grant."""

import shutil

import pytest
from harness.gateways.examples import Example, install_python, settings_for
from harness.gateways.registration import fill_in, registration
from harness.gateways.submit import submit
from harness.manual.terminal import Terminal, shell_blocks
from harness.process import ROOT, run, wait_until
from harness.servers.ldap import ALICE
from harness.servers.login_node import LoginNode
from harness.sites.with_node import confined, site_with_node
from harness.users.login import Laptop
from harness.users.pages import inspect
from harness.users.staff import open_staff_pages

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


def test_a_new_gateway_joins_and_runs_a_job_from_the_manual_alone(cluster, page, tmp_path):
    site, terminal = cluster.site, Terminal(cluster.site, tmp_path)
    blocks = shell_blocks("docs/gateways/joining.md")
    # This site's one cluster is `default`, where the manual's is `alpine`.
    make_key, _, note, authorize, run_job, *_ = (
        block.replace("ssh:alpine", "ssh").replace("alpine", "default") for block in blocks
    )
    terminal.type(make_key)
    fill_in(site, page, registration(public_key=(tmp_path / "public.pem").read_text()))
    page.get_by_label("OAuth 2 redirect URIs").fill("https://gateway.example/back")
    page.get_by_label("default cluster").check()
    page.get_by_label("Days of renewal").fill("7")
    page.get_by_label("Access", exact=True).select_option("jobs")
    page.get_by_label("Folders", exact=True).fill("~/gateways/flood")
    inspect(page, "join-form")
    page.get_by_role("button", name="Register").click()
    key = page.inner_text("#consumer-key")
    inspect(page, "join-registered")

    open_staff_pages(site, page)
    page.goto(f"{site.admin_url}/queue")
    page.locator(f"[data-consumer-key='{key}']").get_by_role("button", name="Approve").click()
    page.get_by_role("button", name="Approve as asked").click()
    page.get_by_role("status").wait_for()
    site.wait_for_empty_outbox()
    mail = site.mail(key)[-1].get_content()
    assert site.oauth2_url in mail and "Folders: ~/gateways/flood" in mail

    terminal.type(f"export GATEPASS_CA_FILE={site.ca}\n{note.replace('YOUR_CONSUMER_KEY', key)}")
    terminal.type(authorize)
    seen = "alice /home/alice: gateways /home/alice/gateways: flood"
    assert " ".join(terminal.type(run_job).split()).endswith(seen)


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
