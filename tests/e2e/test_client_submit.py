"""The Python examples that submit a job, against Debian's sshd and Slurm."""

import signal
import socket
import sys

import pytest
from harness.clusters import Clusters, replaced
from harness.examples import Example, install_python, settings_for
from harness.ldap import ALICE
from harness.process import ROOT, run
from harness.sshd import Key


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A login on alpine finds its Slurm. One on birch finds none."""
    with Clusters(tmp_path_factory.mktemp("submit")) as site:
        for cluster, env in [("alpine", site.slurm.env), ("birch", {"PATH": "/nowhere"})]:
            set_login_environment(site.sshd[cluster], env)
        yield site


@pytest.fixture(scope="module")
def example(site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    example = Example(install_python(folder), folder, **settings_for(site.client(), folder))
    example.grant(site, ALICE, "ssh:alpine ssh:birch slurm:alpine slurm:birch offline_access")
    (folder / "job.sh").write_text("#!/bin/sh\ntrue\n")
    return example


def set_login_environment(sshd, env):
    with (sshd.folder / "config").open("a") as config:
        print("SetEnv", *(f"{name}={value}" for name, value in env.items()), file=config)
    sshd.child.send_signal(signal.SIGHUP)
    sshd.wait_for(lambda: sshd.log.count("Server listening") == 2, "sshd to restart")


def submit(example, way, cluster, *more, **env):
    env |= {f"GATEPASS_{name.upper()}": value for name, value in example.settings.items()}
    program = ROOT / f"clients/python/examples/submit_{way}.py"
    command = [sys.executable, program, example.state_file, cluster, "job.sh", *more]
    return run(*command, check=False, env=example.env | env, cwd=example.folder)


def last_line(done):
    """Importing asyncssh can print warnings first."""
    return done.stderr.strip().splitlines()[-1]


def test_a_job_goes_to_slurmrestd_as_the_user(example, site):
    done = submit(example, "slurm", "alpine", "/tmp")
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
    with replaced(site, site.file("alpine", "known_hosts"), other):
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
    ],
)
def test_a_cluster_that_cannot_take_the_job_gives_one_plain_error(example, arguments, words):
    done = submit(example, *arguments)
    assert (done.returncode, done.stdout) == (1, "")
    assert last_line(done).startswith(f"Error: {words}")
