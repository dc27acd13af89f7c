"""What must be true of a site after any upgrade."""

import json

from harness.process import wait_until

TAMPERING = {"bad_seal", "ledger_tampering"}


def cut_to(new, old):
    """`new`, without the fields that `old` does not have."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {name: cut_to(value, old[name]) for name, value in new.items() if name in old}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(cut_to, new, old))
    return new


def verify(site, *flags):
    done = site.cli("ledger", "verify", "--json", *flags, check=False)
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


def assert_ledger_verifies(site, *flags):
    """Waits until a checkpoint covers every entry that is there now."""
    count = len(site.json("ledger"))

    def is_signed():
        report = verify(site, *flags)
        assert report["valid"], report
        return report["verified"] >= count

    wait_until(is_signed, f"{count} entries to be signed")


def assert_no_alarm(site):
    """The log outlasts a restart, which the metric does not."""
    for issuer in site["issuer"]:
        assert "tampered" not in issuer.log, issuer.log
        metrics = issuer.metrics().items()
        assert {count for name, count in metrics if name.startswith("gatepass_tampering")} == {0}
    assert not TAMPERING & {each["rule"] for each in site.json("alert", "list")}
