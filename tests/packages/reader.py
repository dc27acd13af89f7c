"""The manual's reader: types its blocks into a guest, and does what it leaves to them."""

import re
import shlex

from harness.manual.markdown import Page
from harness.process import ROOT

COMPONENTS = ["edge", "admin-ui", "registry", "transactions", "issuer"]
UNITS = " ".join(f"gatepass@{name}" for name in COMPONENTS)
PASSWORD = "correct horse battery"
SITE_NFT = "/etc/gatepass/nftables/site.nft"
WAIT_UNTIL_READY = (
    "curl -fs --fail-early --retry 60 --retry-delay 1 --retry-all-errors "
    "'http://127.0.0.1:940[1-5]/readyz'"
)


def blocks(heading, page="debian.md"):
    return Page.read(f"docs/operators/{page}").section(heading).code("sh")


def filled(block, **variables):
    for name, value in variables.items():
        block, count = re.subn(rf"(?m)^{name}=.*", f"{name}={shlex.quote(value)}", block)
        assert count == 1, f"the block does not set {name}"
    return block


def with_password(block):
    return f"{{\n{block}}} <<<{shlex.quote(PASSWORD)}"


def bring(guest, package, keys):
    guest.put(package, *keys)
    guest.run(
        "cp public.crt /usr/local/share/ca-certificates/\n"
        "cat public.crt >>/etc/ssl/certs/ca-certificates.crt"
    )


def set_up_sshd(guest):
    guest.run("useradd -m -p '*' alice; cp -r /usr/share/doc/gatepass/examples/ssh .")
    # The first release's package lacks this script.
    guest.put(ROOT / "deploy/ssh/gatepass-configure-sshd")
    guest.run("cp -n gatepass-configure-sshd ssh/")
    steps = ["On each SSH server", "Install the files", "Tell sshd"]
    guest.run("cd ssh\n" + "".join(blocks(step, "ssh.md")[0] for step in steps))
    # Bash goes on after a failure in the middle of an `&&` list.
    assert "revokedkeys /var/lib/gatepass-krl/" in guest.read("sshd -T")


def back_up(guest):
    """Gives the backup's folder."""
    [block] = blocks("Back up")
    return guest.read(f'{block}echo "$BACKUP"')


def restore(guest, backup):
    databases, edge = blocks("Restore")
    guest.run(filled(databases, BACKUP=backup))
    assert not guest.succeeds("systemctl is-active gatepass@edge")
    guest.run(edge)


def doctor(guest):
    return guest.read(blocks("Set up one host")[-1])


def assert_healthy(guest):
    """No unit has failed, been refused by its sandbox, or needed a second try."""
    guest.run(WAIT_UNTIL_READY)
    failed = guest.read("systemctl --failed --no-legend --plain").splitlines()
    # A fetch of the revocation list fails if it falls in a moment when the edge is down.
    assert [unit for unit in failed if not unit.startswith("gatepass-krl.service")] == []
    # What the sandbox refuses may show only as a warning.
    refused = "not permitted|Permission denied|Read-only file system|panicked"
    assert guest.read(f"journalctl -qu 'gatepass@*' --grep '{refused}' || true") == ""
    assert guest.read(f"systemctl show --value -p NRestarts {UNITS}").split() == ["0"] * 5
