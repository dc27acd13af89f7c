"""docs/operators/debian.md on a new host, from installing the package to purging it."""

import base64
import json
import re

import pytest
from guest import Guest
from harness.process import wait_until
from outside import (
    MIRROR,
    OPERATOR,
    OUTSIDE,
    STAFF,
    STRANGER,
    Gateway,
    curl,
    logs_in,
    reaches,
    sign_in,
)
from reader import (
    COMPONENTS,
    SITE_NFT,
    UNITS,
    assert_healthy,
    back_up,
    blocks,
    bring,
    doctor,
    filled,
    restore,
    set_up_sshd,
    with_password,
)


@pytest.fixture(scope="module")
def guest():
    with Guest("new") as guest:
        yield guest


@pytest.fixture
def gateway(guest):
    return Gateway(guest, "first")


def test_set_up_one_host(guest, package, keys):
    bring(guest, package, keys)
    install, user, staff, _ = blocks("Set up one host")
    guest.run(install)
    guest.run(with_password(user))
    guest.run(with_password(staff))
    assert_healthy(guest)
    [warning] = re.findall(r"^warn.*", doctor(guest), re.MULTILINE)
    assert "mail" in warning
    assert "<form" in curl(guest, "-L", "https://staff.example.org:8444")


@pytest.mark.parametrize("name", COMPONENTS)
def test_a_component_runs_in_its_sandbox(guest, name):
    pid = guest.read(f"systemctl show --value -p MainPID gatepass@{name}")
    status = dict(re.findall(r"(\w+):\s+(\S+)", guest.read(f"cat /proc/{pid}/status")))
    assert status["Uid"] == guest.read(f"id -u gatepass-{name}") != "0"
    assert (status["Seccomp"], status["NoNewPrivs"]) == ("2", "1")
    assert guest.read(f"cat /sys/fs/cgroup$(cut -d: -f3 /proc/{pid}/cgroup)/memory.swap.max") == "0"

    def allowed(test):
        inside = f"nsenter -t {pid} -m -S {status['Uid']} -G {status['Gid']}"
        folders = "/etc/gatepass /var/lib/gatepass -mindepth 1 -maxdepth 1 ! -name nftables"
        return set(guest.read(f"{inside} find {folders} {test}").split())

    assert allowed("-readable") == {f"/etc/gatepass/{name}", f"/var/lib/gatepass/{name}"}
    assert allowed("-writable") == {f"/var/lib/gatepass/{name}"}


@pytest.mark.parametrize(
    ("program", "start", "command"),
    [("gatepass", "led", "ledger"), ("gatepass-login", "ren", "renew")],
)
def test_man_pages_and_completions(guest, program, start, command):
    assert f"{program}-{command}(1)" in guest.read(f"man {program}")
    assert "SYNOPSIS" in guest.read(f"man {program} {command}")
    assert command in guest.read(f"""
        set +e
        . /usr/share/bash-completion/bash_completion
        __load_completion {program}
        COMP_WORDS=({program} {start}) COMP_CWORD=1
        $(complete -p {program} | grep -oP -- '-F \\K\\S+') {program} {start} {program}
        echo "${{COMPREPLY[@]}}"
    """)
    assert guest.read(f"fish -c 'complete -C \"{program} {start}\"'").startswith(command)
    zsh = f"autoload compinit; compinit; autoload +X $_comps[{program}]; which $_comps[{program}]"
    assert command in guest.read(f"zsh -c '{zsh}'")


def assert_guarded(guest):
    assert reaches(guest, STRANGER, 443)
    assert reaches(guest, STAFF, 8444) and not reaches(guest, STRANGER, 8444)
    assert reaches(guest, OPERATOR, 22) and not reaches(guest, STRANGER, 22)


def test_the_firewall_admits_only_those_that_it_names(guest):
    def calls(address):
        """It watches the other end, since a closed port there refuses as the firewall does."""
        count = f"{OUTSIDE} nstat -asz TcpOutRsts"
        before = guest.read(count)
        guest.run(f"curl -s http://{address}", check=False)
        return guest.read(count) != before

    assert reaches(guest, STRANGER, 8444) and reaches(guest, STRANGER, 22) and calls(STRANGER)
    load, reload = blocks("Firewall")
    guest.run(load)
    assert_guarded(guest)
    assert calls(MIRROR) and not calls(STRANGER)
    doctor(guest)

    pids = guest.read(f"systemctl show -p MainPID {UNITS}")
    guest.run(f"sed -i.kept 's/{STAFF}/{STRANGER}/' {SITE_NFT}\n{reload}")
    assert reaches(guest, STRANGER, 8444)
    guest.run(f"mv {SITE_NFT}.kept {SITE_NFT}\n{reload}")
    assert not reaches(guest, STRANGER, 8444)
    assert guest.read(f"systemctl show -p MainPID {UNITS}") == pids


@pytest.mark.parametrize("action", ["start", "reload", "restart"])
def test_the_rules_outlast_debians_own_firewall_unit(guest, action):
    guest.run(f"systemctl {action} nftables")
    wait_until(lambda: not guest.read("systemctl list-jobs --no-legend"), "systemd's jobs", 120)
    assert "policy drop" in guest.read("nft list table inet gatepass")
    assert_healthy(guest)


def test_no_component_starts_without_its_rules(guest):
    guest.run("systemctl stop nftables")
    wait_until(lambda: not guest.read("systemctl list-jobs --no-legend"), "systemd's jobs", 120)
    assert not guest.succeeds(f"systemctl is-active {UNITS}")
    guest.run(f"sed -i.kept '/define STAFF/d' {SITE_NFT}")
    assert not guest.succeeds(f"systemctl start {UNITS}")
    assert not guest.succeeds(f"systemctl is-active {UNITS}")
    guest.run(f"mv {SITE_NFT}.kept {SITE_NFT}; systemctl start {UNITS}")
    assert_healthy(guest)


def test_a_gateway_logs_in_to_sshd(guest, gateway):
    set_up_sshd(guest)
    gateway.register()
    assert not logs_in(guest, gateway.key)
    gateway.get_grant()
    assert logs_in(guest, gateway.key)


def test_a_person_logs_in_until_the_timer_fetches_the_revocation(guest):
    guest.run(f"""
        printf '#!/bin/sh\\necho "$1" >/root/opened\\n' >browser; chmod +x browser; rm -f opened
        BROWSER=/root/browser {OUTSIDE} gatepass-login gatepass.example.org &>login.log &
    """)
    url = wait_until(lambda: guest.read("cat opened 2>/dev/null || true"), "the browser", 60)
    sign_in(guest, url, "-L")
    wait_until(lambda: not guest.succeeds("pidof gatepass-login"), "the certificate", 60)
    guest.run("cd .ssh/gatepass; cp gatepass-key ~/mine; cp default-cert.pub ~/mine-cert.pub")
    assert logs_in(guest, "mine")
    guest.run(f"{OUTSIDE} gatepass-login logout")
    revoked = "ssh-keygen -Q -f /var/lib/gatepass-krl/revoked.krl mine-cert.pub"
    wait_until(lambda: "REVOKED" in guest.read(f"sleep 3; {revoked} || true"), "the timer", 120)
    assert not logs_in(guest, "mine")


def test_everything_comes_back_after_a_reboot(guest, gateway):
    guest.reboot()
    guest.run("systemctl is-active gatepass-firewall@all gatepass-krl.timer")
    assert_guarded(guest)
    fetched = "find /var/lib/gatepass-krl/revoked.krl -newer /proc/1"
    wait_until(lambda: guest.read(f"sleep 3; {fetched}"), "the timer", 180)
    assert_healthy(guest)
    gateway.renew()
    assert logs_in(guest, gateway.key) and not logs_in(guest, "mine")
    guest.run("gatepass ledger verify")


def test_a_restore_goes_back_to_the_backup(guest, gateway):
    backup = back_up(guest)
    later = Gateway(guest, "later").register()
    later.get_grant()
    wait_until(lambda: is_all_signed(guest), "a checkpoint")
    restore(guest, backup)
    assert_healthy(guest)
    listed = guest.read("gatepass gateway list")
    assert gateway.id in listed and later.id not in listed
    gateway.renew()
    assert logs_in(guest, gateway.key)
    found = json.loads(guest.read("gatepass ledger verify --json 2>/dev/null || true"))
    assert {problem["kind"] for problem in found["problems"]} == {"cut_off"}


def is_all_signed(guest):
    entries = "sqlite3 /var/lib/gatepass/transactions/transactions.db 'SELECT count(*) FROM ledger'"
    verified = json.loads(guest.read("gatepass ledger verify --json"))["verified"]
    return verified == int(guest.read(entries))


def test_a_backup_restores_the_site_on_a_new_host(guest, package, keys, tmp_path):
    backup = back_up(guest)
    carried = tmp_path / "carried.tgz"
    archive = guest.read(f"tar -cz {backup.removeprefix('/root/')} first | base64")
    carried.write_bytes(base64.b64decode(archive))
    with Guest("spare") as spare:
        bring(spare, package, [*keys, carried])
        # The components' accounts then get other numbers than they had.
        spare.run("tar -xf carried.tgz; useradd --system another")
        spare.run(filled(*blocks("On a new host"), BACKUP=backup))
        restore(spare, backup)
        spare.run(blocks("Firewall")[0])
        assert_healthy(spare)
        doctor(spare)
        Gateway(spare, "first").renew()


def test_removing_keeps_the_data_and_the_site_comes_back(guest, gateway):
    remove, drop_rules = blocks("Remove")
    guest.run(remove)
    assert not guest.succeeds("pidof gatepass") and not guest.succeeds("command -v gatepass")
    assert guest.read("systemctl list-units --no-legend --state=active 'gatepass*@*'") == ""
    assert not reaches(guest, STRANGER, 22)
    guest.run(drop_rules)
    assert reaches(guest, STRANGER, 22)

    guest.run("apt install -y ./gatepass_*.deb")
    guest.reboot()
    assert_healthy(guest)
    assert_guarded(guest)
    gateway.renew()
    assert logs_in(guest, gateway.key)


def test_purging_keeps_the_keys_and_the_data(guest):
    guest.run("systemctl stop 'gatepass@*'")
    files = "find /etc/gatepass /var/lib/gatepass -type f ! -name '*.nft' -exec sha256sum {} +"
    before = guest.read(files)
    assert "seal.key" in before and "transactions.db" in before
    guest.run("apt purge -y gatepass")
    assert guest.read(files) == before
    assert guest.read("find /etc/systemd /lib/systemd -name 'gatepass*@*'") == ""
