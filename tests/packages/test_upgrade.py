"""A site on the first release's package, upgraded as docs/operators/debian.md says."""

import re

import pytest
from guest import Guest
from outside import OPERATOR, STRANGER, Gateway, logs_in, reaches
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

# That release has no rules for a whole host. The issuer's are the ones that have changed since.
RULES = "issuer"
# Those rules close the edge's port, so the site adds it to a conffile, as the manual allows.
OPEN_THE_EDGE = "sed -i '/chain serves/a tcp dport 443 accept' /etc/gatepass/nftables/host.nft"


@pytest.fixture(scope="module")
def guest():
    with Guest("old") as guest:
        yield guest


@pytest.fixture
def gateway(guest):
    return Gateway(guest, "first")


def test_the_first_release_serves_a_gateway(guest, gateway, old_package, keys):
    bring(guest, old_package, keys)
    install, user, *_ = blocks("Set up one host")
    guest.run(install.replace("--personal", "--ssh"))
    guest.run(with_password(user))
    guest.run(f"sed -i 's/{OPERATOR}/{{ {OPERATOR}, 198.51.100.7 }}/' {SITE_NFT}\n{OPEN_THE_EDGE}")
    guest.run(filled(blocks("Firewall")[0], RULES=RULES))
    set_up_sshd(guest)
    gateway.register().get_grant()
    assert logs_in(guest, gateway.key)


def test_an_upgrade_keeps_grants_and_the_sites_rules(guest, gateway, package):
    back_up(guest)
    guest.run("rm gatepass_*.deb")
    guest.put(package)
    said = guest.read(blocks("Upgrade")[0])
    assert "1 upgraded" in said and "Added DIRECTORY" in said and "Added RADIUS" in said
    assert_healthy(guest)
    guest.run(f"""
        for pid in $(systemctl show --value -p MainPID {UNITS}); do
            test /proc/$pid/exe -ef /usr/bin/gatepass
        done
    """)
    rules = guest.read("nft list table inet gatepass")
    assert "198.51.100.7" in rules and "636" in rules and "udp dport 1812" in rules
    gateway.renew()
    assert logs_in(guest, gateway.key)


def test_the_site_begins_to_seal(guest, gateway):
    def warns():
        return re.search(r"^warn.*seal", doctor(guest), re.MULTILINE)

    assert warns()
    assert "Grants that are sealed: 1." in guest.read(blocks("Upgrade")[1])
    assert not warns()
    gateway.renew()


def test_the_upgraded_site_comes_back_after_a_reboot(guest, gateway):
    guest.reboot()
    assert_healthy(guest)
    assert reaches(guest, OPERATOR, 22) and not reaches(guest, STRANGER, 22)
    gateway.renew()
    assert logs_in(guest, gateway.key)
    guest.run("gatepass ledger verify")


def test_the_upgraded_site_is_backed_up_and_restored(guest, gateway):
    restore(guest, back_up(guest))
    gateway.renew()
    assert logs_in(guest, gateway.key)


def test_the_steps_for_several_hosts_start_each_component(guest, gateway):
    guest.run(f"systemctl disable --now {UNITS}")
    [block] = blocks("Several hosts")
    for name in COMPONENTS:
        guest.run(f"mv /etc/gatepass/{name} .; chown -R root: {name}; chmod -R go= {name}")
        guest.run(filled(block, NAME=name))
    assert_healthy(guest)
    gateway.renew()
