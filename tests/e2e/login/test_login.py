"""`gatepass-login` as a new user meets it: in a terminal, with Chromium and Debian's sshd."""

import shlex
import socket
import stat
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import pytest
from harness.process import run, wait_past, wait_until
from harness.servers.ldap import ALICE, BOB
from harness.servers.sshd import Key
from harness.sites.alpine_and_birch import AlpineAndBirch
from harness.sites.dev import DevSite
from harness.users.forms import sign_in
from harness.users.login import (
    CLIENT_ID,
    INCLUDE,
    LOGIN,
    PROMPT,
    Laptop,
    Terminal,
    approve,
    fill_in,
    fingerprint,
)
from harness.users.pages import inspect
from harness.users.security_key import SecurityKey
from playwright.sync_api import expect

ALPINE = ("--cluster", "alpine")
OWN_CONFIG = "Host mine\n    User myself\n"
CODE = r"enter the code\s+(\w{4}-\w{4})"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    clusters = AlpineAndBirch(with_slurm=False)
    with DevSite(tmp_path_factory.mktemp("login") / "dev", clusters=clusters) as site:
        yield site


@pytest.fixture
def laptop(site, tmp_path):
    """Each test starts with no grants."""
    yield Laptop(tmp_path, site)
    for each in grants(site):
        site.cli("grant", "end", each["id"])


def grants(site):
    return site.json("grant", "list", "--gateway", CLIENT_ID)


def issued(site):
    return len(site.json("ledger", "--kind", "ssh-issued", "--limit", "1000"))


def wait_for_expiry(laptop):
    ends = [datetime.fromisoformat(each["expires_at"]) for each in laptop.status()["clusters"]]
    wait_past(max(ends).timestamp() + 1)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_a_new_user_signs_in_works_unattended_and_ends_the_access(page, site, laptop):
    address = site.oauth2_url.removeprefix("https://").removesuffix("/oauth2")
    with laptop.terminal(address, "--ca", site.ca, "--lifetime", "3s") as terminal:
        key = terminal.expect(r"this key: (\S+)\n")[1]
        page.goto(laptop.opened_url())
        expect(page.locator("#computer")).to_contain_text(key)
        expect(page.locator("#computer")).to_contain_text("Anyone can send you a link")
        inspect(page, "computer-sign-in")
        fill_in(page, ALICE)
        expect(page.get_by_role("heading")).to_have_text("You have signed in")
        inspect(page, "computer-done")
        terminal.expect(PROMPT)
        terminal.type("y\n")
        assert terminal.wait() == 0, terminal.text
    assert "To log in, type: ssh alpine\n" in terminal.text
    assert key == fingerprint(laptop.dir / "gatepass-key.pub")

    assert laptop.settings("alpine")["hostname"] == "127.0.0.1"
    with Terminal(*laptop.command("ssh", "-t", "alpine", "echo $LOGNAME on $(tty)")) as terminal:
        assert terminal.wait() == 0 and "alice on /dev/pts/" in terminal.text, terminal.text

    wait_for_expiry(laptop)
    expired = laptop.certificate("birch").read_text()
    (laptop.home / "job").write_text("a job")
    assert laptop.run("scp", laptop.home / "job", "birch:").stderr == ""
    assert (site.sshd["birch"].folder / "job").read_text() == "a job"
    assert laptop.certificate("birch").read_text() != expired

    page.goto(f"{site.oauth2_url}/account")
    fill_in(page, ALICE)
    expect(page.locator("#grants")).to_contain_text(f"Computer: {socket.gethostname()}")
    inspect(page, "account-computer")
    page.get_by_role("button", name="End access").click()
    expect(page.locator(".confirm")).to_contain_text(key)
    page.get_by_role("button", name="End access").click()
    expect(page.get_by_role("status")).to_contain_text("That access has ended")
    wait_for_expiry(laptop)
    refused = laptop.run("ssh", "alpine", "true", check=False)
    assert refused.returncode == 255 and "Permission denied" in refused.stderr
    assert "your access has ended" in refused.stderr

    program, *arguments = shlex.split(refused.stderr.split("type: ")[1].splitlines()[0])
    assert program == "gatepass-login"
    with laptop.terminal(*arguments) as terminal:
        approve(site, laptop.opened_url(), ALICE)
        assert terminal.wait() == 0, terminal.text
    assert laptop.logs_in("alpine") == "alice"
    assert laptop.user_config.read_text() == INCLUDE


def test_a_user_signs_in_with_a_browser_elsewhere(page, site, laptop):
    with laptop.terminal(*laptop.to_site, "--device") as terminal:
        code = terminal.expect(CODE)[1]
        page.goto(terminal.expect(r"go to\s+(\S+)\n")[1])
        inspect(page, "device")
        page.get_by_label("Code").fill("BBBB-BBBB")
        page.get_by_role("button", name="Continue").click()
        expect(page.get_by_role("alert")).to_contain_text("That code is wrong")
        inspect(page, "device-wrong")
        page.get_by_label("Code").fill(code.lower().replace("-", " "))
        page.get_by_role("button", name="Continue").click()
        expect(page.locator("#computer")).to_contain_text(terminal.expect(r"key: (\S+)")[1])
        fill_in(page, BOB)
        expect(page.get_by_role("heading")).to_have_text("The computer can now log in")
        inspect(page, "device-done")
        terminal.expect(PROMPT)
        terminal.type("\n")
        assert terminal.wait() == 0, terminal.text
    assert not laptop.opened.exists() and not laptop.user_config.exists()
    assert f"type: ssh -F {laptop.dir}/ssh_config alpine\n" in terminal.text
    assert [laptop.logs_in(cluster) for cluster in site.sshd] == ["bob", "bob"]


@pytest.mark.parametrize(
    "env", [{}, {"BROWSER": "missing"}, {"DISPLAY": ":77", "SSH_CONNECTION": "a 1 b 22"}]
)
def test_with_no_browser_at_hand_it_shows_a_code(laptop, env):
    del laptop.env["BROWSER"]
    laptop.env |= env
    with laptop.terminal(*laptop.to_site) as terminal:
        assert terminal.expect(CODE)


def test_deny_ends_the_command_and_leaves_nothing(page, site, laptop):
    with laptop.terminal(*laptop.to_site) as terminal:
        page.goto(laptop.opened_url())
        page.get_by_role("button", name="Deny").click()
        expect(page.get_by_role("heading")).to_have_text("You have not signed in")
        assert terminal.wait() == 1 and "denied" in terminal.text
    assert not list(laptop.home.iterdir()) and not grants(site)


def test_five_wrong_passwords_end_the_command(page, site, laptop):
    with laptop.terminal(*laptop.to_site) as terminal:
        page.goto(laptop.opened_url())
        for left in 4, 3, 2, 1:
            fill_in(page, ("nobody", "a guess"))
            expect(page.locator("#help")).to_contain_text(f"Tries left for this request: {left}")
        fill_in(page, ("nobody", "a guess"))
        expect(page.get_by_role("heading")).to_have_text("You have not signed in")
        expect(page.locator("main")).to_contain_text("may be locked")
        assert terminal.wait() == 1 and "may be locked" in terminal.text, terminal.text


def test_the_last_page_waits_for_what_the_site_says_of_the_code(page, site, laptop):
    with laptop.terminal(*laptop.to_site) as terminal:
        back = sign_in(site, laptop.opened_url(), ALICE).headers["Location"]
        site.cli("grant", "end", grants(site)[0]["id"])
        page.goto(back)
        expect(page.get_by_role("heading")).to_have_text("You have not signed in")
        assert terminal.wait() == 1, terminal.text
    assert not list(laptop.home.iterdir())


@pytest.mark.parametrize(("answer", "added"), [("Yes\n", INCLUDE), ("n\n", ""), ("\x04", "")])
def test_it_asks_before_it_changes_a_linked_config(site, laptop, answer, added):
    kept = laptop.home / "dotfile"
    kept.write_text(OWN_CONFIG)
    kept.chmod(0o640)
    laptop.user_config.parent.mkdir()
    laptop.user_config.symlink_to(kept)
    with laptop.terminal(*laptop.to_site, *ALPINE) as terminal:
        approve(site, laptop.opened_url(), ALICE)
        terminal.expect(PROMPT)
        terminal.type(answer)
        assert terminal.wait() == 0
    assert laptop.user_config.is_symlink() and mode(kept) == 0o640
    assert kept.read_text() == added + OWN_CONFIG
    assert laptop.settings("mine")["user"] == "myself"
    assert laptop.settings("alpine")["user"] == ("alice" if added else "me")
    other = laptop.settings("other")
    assert (other["user"], other["identitiesonly"]) == ("me", "no")

    laptop.login("logout")
    assert laptop.user_config.is_symlink() and kept.read_text() == OWN_CONFIG


def test_it_warns_of_a_host_of_the_same_name_and_keeps_an_edit_made_meanwhile(site, laptop):
    laptop.user_config.parent.mkdir()
    laptop.user_config.write_text("Host old alpine\n")
    with laptop.terminal(*laptop.to_site, *ALPINE, "--cluster", "birch") as terminal:
        approve(site, laptop.opened_url(), ALICE)
        terminal.expect(PROMPT)
        assert "its own `Host alpine`" in terminal.text and "Host birch" not in terminal.text
        assert "ssh alpine, ssh birch" in terminal.text
        laptop.user_config.write_text(OWN_CONFIG)
        terminal.type("y\n")
        assert terminal.wait() == 0
    assert laptop.user_config.read_text() == INCLUDE + OWN_CONFIG


def test_with_no_terminal_it_only_names_the_line(laptop):
    assert INCLUDE in laptop.sign_in(*ALPINE).stderr
    assert not laptop.user_config.exists()


def test_every_file_is_private_whatever_the_umask(site, laptop):
    command = ["sh", "-c", 'umask 0; exec "$@"', "sh", LOGIN, *laptop.to_site]
    with Terminal(*laptop.command(*command)) as terminal:
        approve(site, laptop.opened_url(), ALICE)
        terminal.expect(PROMPT)
        terminal.type("y\n")
        assert terminal.wait() == 0
    modes = {path: mode(path) for path in laptop.home.rglob("*")}
    assert len(modes) > 8 and modes == {path: 0o700 if path.is_dir() else 0o600 for path in modes}


@pytest.mark.parametrize("name", ["a b", "o'neil's", "100%d", "é #1 $HOME `id` *", "a 'b' %h; *"])
def test_a_folder_may_have_any_name(laptop, name):
    laptop.use_dir(laptop.home / name)
    advice = laptop.sign_in(*ALPINE).stdout.split("To log in, type: ")[1].strip()
    assert laptop.logs_in("alpine") == "alice"
    # Only the config's own command can bring this back.
    laptop.certificate("alpine").unlink()
    assert laptop.run("sh", "-c", f"{advice} echo again").stdout == "again\n"
    assert list(laptop.home.iterdir()) == [laptop.dir]


def test_a_home_folder_may_have_any_name(site, tmp_path):
    laptop = Laptop(tmp_path, site, "Pat O'Neil 100%")
    laptop.sign_in(*ALPINE)
    laptop.certificate("alpine").unlink()
    laptop.user_config.write_text(INCLUDE)
    assert laptop.settings("alpine")["hostname"] == "127.0.0.1"
    assert laptop.run("ssh", "alpine", "echo $LOGNAME").stdout == "alice\n"
    laptop.login("logout")


def test_twenty_renewals_at_once_get_one_certificate(site, laptop):
    laptop.sign_in(*ALPINE)
    laptop.certificate("alpine").unlink()
    before = issued(site)
    with ThreadPoolExecutor(20) as pool:
        runs = list(pool.map(laptop.login, ["renew"] * 20))
    assert {done.stdout + done.stderr for done in runs} == {""}
    assert issued(site) == before + 1 and laptop.logs_in("alpine") == "alice"


def test_status_shows_what_is_held_and_logout_ends_it(site, laptop, tmp_path):
    assert "not signed in. Type: gatepass-login URL" in laptop.fails("status")
    laptop.sign_in(*ALPINE, "--days", "2")
    status = laptop.status()
    [cluster] = status["clusters"]
    assert (status["url"], cluster["id"], cluster["username"]) == (
        site.oauth2_url,
        "alpine",
        "alice",
    )
    left = datetime.fromisoformat(status["expires_at"]).timestamp() - time.time()
    assert left == pytest.approx(2 * 86400, abs=60)
    assert "alpine (Alpine): as alice; the certificate lasts until" in laptop.login("status").stdout

    copy, sshd = Key(tmp_path), site.sshd["alpine"]
    copy.path.write_text(Path(status["key"]).read_text())
    Path(f"{copy.path}.pub").unlink()
    Path(f"{copy.path}-cert.pub").write_text(Path(cluster["certificate"]).read_text())
    assert sshd.admits(copy, "alice")
    laptop.login("logout")
    sshd.refresh()
    assert not sshd.admits(copy, "alice") and not grants(site) and not laptop.dir.exists()
    assert laptop.login("logout").stdout == "You are not signed in.\n"


def test_signing_in_again_ends_the_earlier_grant(site, laptop):
    laptop.sign_in()
    said = laptop.sign_in("--cluster", "birch", user=BOB).stderr
    assert f"will end your access to {site.oauth2_url} as alice" in said and "--profile" in said
    assert [each["username"] for each in grants(site)] == ["bob"]
    assert laptop.logs_in("birch") == "bob" and not laptop.certificate("alpine").exists()


def test_from_ties_certificates_to_a_network(laptop):
    laptop.sign_in(*ALPINE, "--from", "127.0.0.9/24")
    assert laptop.logs_in("alpine") == "alice"
    laptop.sign_in(*ALPINE, "--from", "192.0.2.0/24")
    assert "Permission denied" in laptop.ssh("alpine").stderr


def test_a_mistake_is_named_before_any_browser_opens(site, laptop):
    url = site.oauth2_url
    for arguments, message in [
        ([url], "use --ca"),
        ([url.replace("https", "http")], "must be https"),
        ([url, "--ca", site.config], "holds no PEM certificate"),
        ([url.replace("/oauth2", "/nowhere"), "--ca", site.ca], "there is no Gatepass at"),
        ([*laptop.to_site, "--cluster", "cedar"], "It has: alpine, birch"),
        ([*laptop.to_site, "--key", site.config], "cannot use the key"),
        ([*laptop.to_site, "--agent"], "needs a running ssh-agent"),
        ([*laptop.to_site, "--dir", laptop.home / 'a"b'], "an ssh config cannot name"),
    ]:
        assert message in laptop.fails(*arguments)
    assert not laptop.opened.exists() and not list(laptop.home.iterdir())


def test_the_agent_holds_each_certificate_until_logout(site, laptop):
    with laptop.agent():
        laptop.sign_in(*ALPINE, "--cluster", "birch", "--agent")
        laptop.login("renew", "--force")
        files = [laptop.dir / "gatepass-key.pub", *map(laptop.certificate, site.sshd)]
        assert laptop.in_agent() == {" ".join(file.read_text().split()[:2]) for file in files}
        for sshd in site.sshd.values():
            flags = ["-F", "none", "-p", sshd.port, f"-oUserKnownHostsFile={sshd.known_hosts}"]
            assert laptop.run("ssh", *flags, "alice@127.0.0.1", "echo in").stdout == "in\n"
        laptop.login("logout")
        assert not laptop.in_agent()


def test_the_agent_drops_the_key_with_its_certificate(laptop):
    with laptop.agent():
        laptop.sign_in(*ALPINE, "--agent", "--lifetime", "3s")
        assert len(laptop.in_agent()) == 2
        wait_until(lambda: not laptop.in_agent(), "the agent to empty", 6)


def test_a_renewal_outlives_the_agent(laptop):
    with laptop.agent():
        laptop.sign_in(*ALPINE, "--agent")
    laptop.login("renew", "--force")
    assert not laptop.status()["last_failure"]


def test_agent_with_only_a_public_key_is_refused_before_any_browser_opens(site, laptop):
    key = Key(laptop.home)
    with laptop.agent():
        laptop.run("ssh-add", key.path)
        key.path.unlink()
        done = laptop.sign_in(*ALPINE, "--key", f"{key.path}.pub", "--agent", check=False)
    assert done.returncode == 1 and not grants(site) and "--agent" in done.stderr


@pytest.mark.parametrize(
    ("flags", "half"),
    [("-t ed25519", ""), ("-t ecdsa", ".pub"), ("-t rsa -b 2048 -m PEM", "")],
)
def test_either_half_names_a_key_of_ones_own_which_logout_leaves(laptop, flags, half):
    key = Key(laptop.home, flags)
    laptop.sign_in(*ALPINE, "--key", f"{key.path}{half}")
    assert laptop.logs_in("alpine") == "alice"
    assert fingerprint(key.path) in laptop.describe("alpine")
    laptop.login("logout")
    assert key.path.exists()


def test_only_ssh_asks_for_a_keys_passphrase(laptop):
    key = Key(laptop.home)
    run("ssh-keygen", "-p", "-a", "1", "-N", "open sesame", "-f", key.path)
    Path(f"{key.path}.pub").unlink()
    laptop.sign_in(*ALPINE, "--key", key.path)
    assert laptop.login("renew", "--force").stderr == ""
    command = laptop.command("ssh", "-F", laptop.dir / "ssh_config", "alpine", "echo $LOGNAME")
    with Terminal(*command) as terminal:
        terminal.expect("Enter passphrase.*: ")
        terminal.type("open sesame\n")
        assert terminal.wait() == 0 and "alice" in terminal.text


def test_a_key_with_a_passphrase_works_unattended_from_the_agent(laptop):
    key = Key(laptop.home)
    run("ssh-keygen", "-p", "-a", "1", "-N", "open sesame", "-f", key.path)
    with laptop.agent():
        with Terminal(*laptop.command("ssh-add", key.path)) as terminal:
            terminal.expect("Enter passphrase.*: ")
            terminal.type("open sesame\n")
            assert terminal.wait() == 0
        laptop.sign_in(*ALPINE, "--key", key.path)
        laptop.certificate("alpine").unlink()
        assert laptop.logs_in("alpine") == "alice"


def test_the_agent_asks_for_a_passphrase_at_sign_in_and_never_at_renewal(site, laptop):
    key = Key(laptop.home)
    run("ssh-keygen", "-p", "-a", "1", "-N", "open sesame", "-f", key.path)
    laptop.use_dir(laptop.home / "centre")
    with laptop.agent():
        with laptop.terminal(*laptop.to_site, *ALPINE, "--key", key.path, "--agent") as terminal:
            approve(site, laptop.opened_url(), ALICE)
            terminal.expect("Enter passphrase.*: ")
            terminal.type("open sesame\n")
            assert terminal.wait() == 0
        with laptop.terminal("renew", "--force") as terminal:
            assert terminal.wait() == 0 and "only when you sign in" in terminal.text
        assert laptop.logs_in("alpine") == "alice"


@pytest.mark.parametrize("kind", ["ed25519", "ecdsa"])
def test_a_fido_key_logs_in(laptop, kind):
    with SecurityKey(kind) as key:
        laptop.env["SSH_AUTH_SOCK"] = f"{key.path}.socket"
        laptop.sign_in(*ALPINE, "--key", key.path)
        assert "Type: sk-" in laptop.describe("alpine")
        assert laptop.logs_in("alpine") == "alice"
