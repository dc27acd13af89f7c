"""`gatepass-login` on the file systems, shells and installations that people have."""

import errno
import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness.fakes.hostile_site import HostileSite
from harness.process import ROOT, Process, run, wait_until
from harness.servers.sshd import Key
from harness.sites.clocks import shifted
from harness.users.login import INCLUDE, LOGIN, PROMPT, Laptop, fingerprint

HOST_KEY = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
OWN_CONFIG = "Host mine\n    User myself\n"
STRANGER = 4242
as_root = pytest.mark.root("only root can give a file away")


@pytest.fixture
def site(tmp_path):
    with HostileSite(tmp_path) as site:
        yield site


@pytest.fixture
def laptop(site, tmp_path):
    return Laptop(tmp_path, site)


@pytest.fixture(scope="module")
def shim(tmp_path_factory):
    library = tmp_path_factory.mktemp("shim") / "shim.so"
    source = ROOT / "tests/e2e/harness/users/file_system_shim.c"
    run("cc", "-shared", "-fPIC", "-o", library, source, "-ldl")
    return library


def lacking(laptop, shim, **calls):
    laptop.env["LD_PRELOAD"] += f" {shim}"
    laptop.env |= {f"{call.upper()}_ERRNO": number for call, number in calls.items()}


def sign_in(laptop, *flags):
    return laptop.sign_in(*flags, browse=laptop.site.browse)


def ssh_renews(laptop):
    """Only the config's own command can bring the certificate back."""
    laptop.certificate("alpine").unlink()
    said = laptop.run("ssh", "-G", "-F", laptop.dir / "ssh_config", "alpine").stderr
    return laptop.certificate("alpine").exists() and "gatepass" not in said


def refusal(laptop):
    """What it says, which must be before the user is asked anything."""
    done = laptop.sign_in(browse=laptop.site.browse, check=False)
    assert done.returncode == 1 and "/token" not in laptop.site.routes, done
    return done.stderr


def install(folder):
    folder.mkdir(parents=True)
    return Path(shutil.copy(LOGIN, folder))


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 0])
def test_without_flock_many_runs_still_make_one_renewal(site, laptop, shim, number):
    lacking(laptop, shim, flock=number)
    sign_in(laptop)
    site.requests.clear()
    laptop.certificate("alpine").unlink()
    with (
        site.holding_tokens(until=lambda: len(laptop.runs()) == 12),
        ThreadPoolExecutor(12) as pool,
    ):
        assert {done.stderr for done in pool.map(laptop.login, ["renew"] * 12)} == {""}
    assert site.routes == ["/token", "/clusters"]
    laptop.login("logout")
    assert not laptop.dir.exists()


def test_without_flock_a_killed_run_holds_up_no_other(site, laptop, shim):
    lacking(laptop, shim, flock=errno.ENOSYS)
    sign_in(laptop)
    site.requests.clear()
    with (
        site.holding_tokens(),
        Process(laptop.home / "killed", *laptop.command(LOGIN, "renew", "--force")) as killed,
    ):
        wait_until(lambda: site.routes, "the renewal to begin")
        killed.stop(signal.SIGKILL)
    laptop.login("renew", "--force", timeout=8)
    assert site.routes[-1] == "/clusters"


def test_another_computers_lock_holds_until_it_is_abandoned(site, laptop):
    sign_in(laptop)
    site.requests.clear()
    (laptop.dir / "gatepass.lock.holder").write_text("elsewhere\n1\n0\n")
    # Its clock runs ten times as fast, so the ten seconds for which it waits take one.
    command = [
        *shifted("+0 x10", monotonic_too=True),
        LOGIN,
        "renew",
        "--force",
        "--dir",
        laptop.dir,
    ]
    site.answers["/token"] = 400, {"error": "invalid_request", "error_description": "Got here."}
    started = time.monotonic()
    assert "Got here." in run(*command, check=False).stderr
    assert time.monotonic() - started > 1
    assert not list(laptop.dir.glob("*.holder*"))


def test_a_home_needs_neither_fsync_nor_links(laptop, shim):
    lacking(laptop, shim, fsync=errno.EINVAL, symlink=errno.EPERM)
    sign_in(laptop)
    sign_in(laptop)
    assert ssh_renews(laptop)
    key = Path(laptop.status()["clusters"][0]["key"])
    assert key.read_text() == (laptop.dir / "gatepass-key").read_text()
    assert Path(f"{key}-cert.pub").read_text() == laptop.certificate("alpine").read_text()
    laptop.login("logout")
    assert not laptop.dir.exists()


def test_a_full_home_is_found_before_the_user_is_asked(laptop, shim):
    lacking(laptop, shim, fsync=errno.EDQUOT)
    assert "quota" in refusal(laptop) and not list(laptop.home.iterdir())


@pytest.mark.parametrize("make", [Path.touch, lambda path: path.symlink_to("unmounted")])
def test_a_folder_that_cannot_be_made_is_found_before_the_user_is_asked(laptop, make):
    make(laptop.home / ".ssh")
    assert f"cannot use {laptop.dir}" in refusal(laptop)


@pytest.mark.parametrize("called", ["{}/gatepass-login", "{}/1.0/../current/gatepass-login", ""])
def test_renewal_goes_on_after_an_upgrade_behind_a_link(laptop, called):
    old, current = install(laptop.home / "1.0"), laptop.home / "current"
    current.symlink_to("1.0")
    (laptop.home / old.name).symlink_to(current / old.name)
    (laptop.programs / old.name).symlink_to(current / old.name)
    laptop.program = called.format(laptop.home) or old.name
    sign_in(laptop)
    for before, after in ("1.0", "1.1"), ("1.1", "1.2"):
        (laptop.home / before).rename(laptop.home / after)
        current.unlink()
        current.symlink_to(after)
        assert ssh_renews(laptop)


@pytest.mark.parametrize("name", ["o'neil", "a! b", "é 'x' 100%d $HOME `id` *;~{a,b}!!"])
def test_every_shell_renews_whatever_the_path(site, laptop, name):
    site.cluster["known_hosts"] = [f"[127.0.0.1]:1 {HOST_KEY}"]
    laptop.program = install(laptop.home / name)
    laptop.use_dir(laptop.home / name / "centre")
    advice = sign_in(laptop).stdout.split("To log in, type: ")[1].strip()
    for shell in "sh", "bash", "tcsh", "zsh", "fish":
        laptop.env["SHELL"] = path = shutil.which(shell)
        assert path, f"{shell} is not on PATH; tests/run installs it"
        assert ssh_renews(laptop), shell
        assert "user alice\n" in laptop.run(path, "-c", f"{advice} -G").stdout, shell


def read_only(kept):
    kept.write_text(OWN_CONFIG)
    kept.chmod(0o444)


def given_away(kept):
    kept.write_text(OWN_CONFIG)
    os.chown(kept, STRANGER, STRANGER)


def agree_to_the_line(laptop):
    with laptop.terminal(*laptop.to_site) as terminal:
        laptop.site.browse(laptop.opened_url())
        terminal.expect(PROMPT)
        terminal.type("y\n")
        assert terminal.wait() == 0, terminal.text
    return terminal.text


@pytest.mark.parametrize("make", [read_only, Path.exists, pytest.param(given_away, marks=as_root)])
def test_a_linked_config_that_cannot_be_changed_stays_and_the_line_is_named(laptop, make):
    kept = laptop.home / "stored"
    make(kept)
    before = kept.exists() and kept.read_text()
    laptop.user_config.parent.mkdir()
    laptop.user_config.symlink_to(kept)
    said = agree_to_the_line(laptop)
    assert f"at the top of {laptop.user_config}:\n    {INCLUDE}" in said and "ssh -F" in said
    laptop.login("logout")
    assert laptop.user_config.is_symlink() and (kept.exists() and kept.read_text()) == before


def test_a_hard_linked_config_stays_one_file(laptop):
    kept = laptop.home / "dotfile"
    kept.write_text(OWN_CONFIG)
    laptop.user_config.parent.mkdir()
    laptop.user_config.hardlink_to(kept)
    agree_to_the_line(laptop)
    assert kept.read_text() == INCLUDE + OWN_CONFIG and kept.samefile(laptop.user_config)


def test_the_line_is_recognised_as_other_tools_spell_it(laptop):
    laptop.user_config.parent.mkdir()
    laptop.user_config.write_text("Include work.conf ~/.ssh/gatepass/ssh_config\n")
    assert "type: ssh alpine\n" in sign_in(laptop).stdout
    assert laptop.settings("alpine")["user"] == "alice"


def test_each_sign_in_makes_a_new_key_and_the_agent_loses_the_old(laptop):
    laptop.dir.mkdir(0o700, parents=True)
    seen = {fingerprint(Key(laptop.home).path.rename(laptop.dir / "gatepass-key"))}
    with laptop.agent():
        for _ in range(2):
            sign_in(laptop, "--agent")
            seen.add(fingerprint(laptop.dir / "gatepass-key"))
        assert len(seen) == 3 and len(laptop.in_agent()) == 2


@as_root
@pytest.mark.parametrize("given", ["theirs", "theirs/new", "link/new", "theirs/mine"])
def test_a_folder_of_someone_elses_is_refused(laptop, given):
    theirs = laptop.home / "theirs"
    (theirs / "mine").mkdir(parents=True)
    planted = Key(theirs).path.rename(theirs / "gatepass-key").read_text()
    os.chown(theirs, STRANGER, STRANGER)
    (laptop.home / "link").symlink_to(theirs / "mine")
    laptop.use_dir(laptop.home / given)
    assert "belongs to someone else" in refusal(laptop)
    assert (theirs / "gatepass-key").read_text() == planted


@pytest.mark.parametrize("given", ["open", "open/new"])
def test_a_folder_that_others_can_write_to_is_refused(laptop, given):
    (laptop.home / "open").mkdir()
    (laptop.home / "open").chmod(0o777)
    laptop.use_dir(laptop.home / given)
    assert "other people can write" in refusal(laptop)


@as_root
@pytest.mark.parametrize("name", [".", "gatepass-grant.json"])
def test_no_command_uses_a_grant_of_someone_elses(site, laptop, name):
    sign_in(laptop)
    os.chown(laptop.dir / name, STRANGER, STRANGER)
    site.requests.clear()
    for command in ["status"], ["renew", "--force"], ["logout"]:
        assert "belongs to someone else" in laptop.fails(*command)
    assert not site.routes


@pytest.mark.parametrize("scheme", ["socks5h", "http", "gopher"])
def test_a_proxy_that_does_not_work_is_named_and_never_gone_round(site, laptop, scheme):
    laptop.env |= {"HTTPS_PROXY": "", "https_proxy": f"{scheme}://me:hunter2@127.0.0.1:1"}
    said = refusal(laptop)
    assert "https_proxy" in said and "hunter2" not in said and not site.routes
    laptop.env["no_proxy"] = "*" if scheme == "gopher" else "a.example,127.0.0.1"
    sign_in(laptop)
