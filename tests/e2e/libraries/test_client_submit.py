"""The Python examples that submit a job, against Debian's sshd and Slurm."""

import contextlib
import fcntl
import os
import re
import shutil
import signal
import socket
import tempfile
from pathlib import Path

import pytest
from harness.gateways.submit import granted_example, last_line, start_submit, submit
from harness.process import wait_until
from harness.servers.sshd import Key
from harness.sites.alpine_and_birch import AlpineAndBirch, replaced
from harness.sites.dev import DevSite

pytestmark = pytest.mark.root("slurmd needs root")

WAYS = ["ssh", "slurm"]
# A shell, Slurm or SFTP could each take some of this for more than a name.
ODD_NAME = "o'neil $(id) `id` a!b *;ü"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A login on alpine finds its Slurm. One on birch finds none."""
    with DevSite(tmp_path_factory.mktemp("submit") / "dev", clusters=AlpineAndBirch()) as site:
        for cluster, env in [("alpine", site.slurm.env), ("birch", {"PATH": "/nowhere"})]:
            set_login_environment(site.sshd[cluster], env)
        yield site


@pytest.fixture(scope="module")
def example(site, tmp_path_factory):
    scopes = "ssh:alpine ssh:birch slurm:alpine slurm:birch offline_access"
    return granted_example(site, tmp_path_factory.mktemp("example"), scopes)


def set_login_environment(sshd, env):
    with (sshd.folder / "config").open("a") as config:
        print("SetEnv", *(f"{name}={value}" for name, value in env.items()), file=config)
    sshd.child.send_signal(signal.SIGHUP)
    sshd.wait_for(lambda: sshd.log.count("Server listening") == 2, "sshd to restart")


@pytest.fixture
def remote(site):
    """A folder of alice's on the cluster."""
    folder = Path(tempfile.mkdtemp(dir=site.sshd["alpine"].folder))
    shutil.chown(folder, "nobody")
    return folder


def script(folder, text):
    (folder / "script").write_text(f"#!/bin/sh\n{text}\n")
    return folder / "script"


def test_a_job_goes_to_slurmrestd_as_the_user_and_needs_no_asyncssh(
    example, site, remote, tmp_path
):
    (tmp_path / "asyncssh.py").write_text("raise ModuleNotFoundError")
    path = f"{tmp_path}:{example.env['PYTHONPATH']}"
    done = submit(example, "slurm", "alpine", remote, PYTHONPATH=path)
    assert done.returncode == 0, done.stderr
    assert site.slurm.owners()[int(done.stdout)] == "alice"


def test_a_job_goes_over_ssh_with_no_config_or_agent_of_the_gateways(example, site, tmp_path):
    (tmp_path / ".ssh").mkdir()
    # Reading any of these would fail.
    (tmp_path / ".ssh/config").write_text("ProxyCommand false\n")
    for name in ["id_ed25519", "known_hosts", "ca-bundle.crt"]:
        (tmp_path / ".ssh" / name).write_text("-----BEGIN damaged\n")
    with socket.socket(socket.AF_UNIX) as agent:
        agent.bind(str(example.folder / "agent"))
        agent.listen()
        agent.setblocking(False)
        done = submit(example, "ssh", "alpine", HOME=tmp_path, SSH_AUTH_SOCK=agent.getsockname())
        with pytest.raises(BlockingIOError):
            agent.accept()
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) in site.slurm.owners()
    assert "Accepted publickey for alice" in site.sshd["alpine"].log


def test_a_host_whose_key_the_site_does_not_list_is_refused(example, site, tmp_path):
    sshd = site.sshd["alpine"]
    # The account's own trust in the host must not count.
    (tmp_path / ".ssh").mkdir()
    (tmp_path / ".ssh/known_hosts").write_text(sshd.known_hosts.read_text())
    logins, other = sshd.log.count("Accepted"), Key(tmp_path).public.encode()
    with replaced(site, site.clusters.file("alpine", "known_hosts"), other):
        done = submit(example, "ssh", "alpine", HOME=tmp_path)
    assert (done.returncode, done.stdout) == (1, "")
    assert last_line(done).startswith("Error: HostKeyNotVerifiable")
    assert sshd.log.count("Accepted") == logins


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["ssh", "default"], "the site lists no host with a key"),
        (["ssh", "birch"], "sbatch failed"),
        (["slurm", "birch", "/tmp"], "the site names no slurmrestd"),
        (["ssh", "alpine", "--account", "no'such"], "sbatch failed: .*Invalid account"),
        (["slurm", "alpine", "/tmp", "--account", "none"], "slurmrestd .*Invalid account"),
        (["slurm", "alpine", "run"], "slurmrestd needs the directory's whole path"),
        (["slurm", "alpine", "/proc/a", "--stage", "job.sh"], "cannot stage files in /proc/a"),
        (["ssh", "alpine", "--stage", "missing"], "missing is not a file"),
        (["ssh", "alpine", *["--stage", "job.sh"] * 2], "two files to stage are named job.sh"),
        (["ssh", "alpine", "--output", "missing/out"], "cannot save the output"),
        (["ssh", "alpine", "a\nb"], ".* has a control character"),
    ],
)
def test_a_job_that_cannot_be_sent_gives_one_plain_error(example, site, arguments, words):
    before = set(site.slurm.owners())
    done = submit(example, *arguments)
    assert (done.returncode, done.stdout) == (1, "")
    assert re.match(f"Error: {words}", last_line(done))
    assert set(site.slurm.owners()) <= before


@pytest.mark.parametrize("way", WAYS)
def test_a_job_gets_its_files_and_account_and_gives_its_output(example, remote, tmp_path, way):
    directory, data = remote / ODD_NAME / "100%j\\x", os.urandom(100_000)
    (tmp_path / "data").write_bytes(data)
    (tmp_path / ODD_NAME).symlink_to("data")
    job = script(tmp_path, "echo $SLURM_JOB_ID $SLURM_JOB_ACCOUNT; pwd; cat o*neil*")
    options = ["--stage", tmp_path / ODD_NAME, "--account", "astro", "--output", tmp_path / "out"]
    done = submit(example, way, "alpine", directory, *options, script=job)
    assert done.returncode == 0, done.stderr
    expected = f"{int(done.stdout)} astro\n{directory}\n".encode() + data
    assert (tmp_path / "out").read_bytes() == expected


@pytest.mark.parametrize("way", WAYS)
def test_a_failed_job_gives_its_state_and_its_output(example, remote, tmp_path, way):
    job = script(tmp_path, "echo no luck >&2; exit 3")
    done = submit(example, way, "alpine", remote, "--output", tmp_path / "out", script=job)
    assert done.returncode == 1
    assert last_line(done) == f"Error: job {int(done.stdout)} ended as FAILED"
    assert (tmp_path / "out").read_text() == "no luck\n"


def test_an_array_is_awaited_whole_under_a_talkative_tcsh(example, site, tmp_path):
    home = site.sshd["alpine"].folder
    (home / ".cshrc").write_text("echo 12 jobs are waiting\n")
    job = script(tmp_path, "#SBATCH --array=1-2%1\necho task $SLURM_ARRAY_TASK_ID")
    accounts = (home / "passwd").read_text()
    (home / "passwd").write_text(accounts.replace("/bin/sh", shutil.which("tcsh")))
    try:
        arguments = [f"~/{ODD_NAME}", "--output", tmp_path / "out"]
        done = submit(example, "ssh", "alpine", *arguments, script=job)
    finally:
        (home / "passwd").write_text(accounts)
    assert done.returncode == 0, done.stderr
    [kept] = (home / ODD_NAME).iterdir()
    assert (tmp_path / "out").read_text() == kept.read_text() == "task 1\ntask 2\n"


def test_a_job_that_slurmctld_has_forgotten_is_found_in_slurmdbd(example, site, remote, tmp_path):
    slurm, job = site.slurm, script(tmp_path, "until [ -e go ]; do sleep 0.05; done")
    with contextlib.ExitStack() as stack:
        programs = []
        for way in WAYS:
            program = start_submit(example, way, "alpine", remote, "--wait", script=job)
            programs.append(stack.enter_context(program))
            stack.callback(program.kill)
        jobs = [int(program.stdout.readline()) for program in programs]
        # Each program needs this lock for its next question, so neither sees its job end.
        with open(f"{example.state_file}.lock") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            assert [program.poll() for program in programs] == [None, None]
            (remote / "go").touch()
            sacct = ["sacct", "-nXPo", "state", "-j", ",".join(map(str, jobs))]
            wait_until(lambda: slurm.command(*sacct).split() == ["COMPLETED"] * 2, "the jobs")
            slurm.forget_jobs()
            assert not set(jobs) & set(slurm.owners())
        assert [program.wait(60) for program in programs] == [0, 0]


@pytest.mark.parametrize("version", [36, 37])
def test_the_version_is_one_that_slurmrestd_has(example, site, remote, version):
    site.slurm.restart("slurmrestd", SLURMRESTD_OPENAPI_PLUGINS=f"openapi/v0.0.{version}")
    try:
        done = submit(example, "slurm", "alpine", remote, "--account", "astro", "--wait")
    finally:
        site.slurm.restart("slurmrestd")
    assert done.returncode == 0, done.stderr
    assert site.slurm.jobs("%a,%T")[int(done.stdout)] == "astro,COMPLETED"


def test_a_job_that_is_queued_with_a_complaint_is_not_called_a_failure(example, site, remote):
    site.slurm.command("scontrol", "update", "nodename=localhost", "state=drain", "reason=test")
    try:
        done = submit(example, "slurm", "alpine", remote)
    finally:
        site.slurm.command("scontrol", "update", "nodename=localhost", "state=undrain")
    assert done.returncode == 0 and last_line(done).startswith("Warning: "), done.stderr
    assert int(done.stdout) in site.slurm.owners()
