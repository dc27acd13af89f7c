"""Beginning to seal after an upgrade."""

from harness.gateways.oauth2 import error
from harness.servers.myproxy import ALICE
from harness.sites.first_release import held_grant
from harness.sites.tampering import (
    alarms,
    change_grant,
    grant_of,
    noticed,
    problems,
    seal,
    seals_check,
    sql,
    ssh_certificate,
    verify,
)
from harness.users.forms import Form


def test_a_site_of_the_first_release_runs_unsealed_until_one_command_seals_it(upgraded):
    issuer, held = upgraded["issuer"][0], upgraded.kept["held"]
    renewed, untouched = (held_grant(upgraded, each["latest"]) for each in held["grants"])
    renewed.renew()
    assert ssh_certificate(renewed.sshcert()).valid_principals == [b"alice"]
    renewed.renew()
    check = seals_check(issuer)
    assert check.startswith("warning") and "unsealed" in check
    assert "gatepass seal grants" in upgraded.cli("ledger", "verify", check=False).stderr
    begun_before = Form(upgraded, renewed.begin())

    sealed, unsealed, bad = seal(issuer, "grants")
    assert sealed >= 3 and (unsealed, bad) == (0, 0)
    assert (issuer.folder / "identity.seal.key").stat().st_mode & 0o777 == 0o600
    assert seals_check(issuer).startswith("ok")
    assert seal(issuer, "grants") == (sealed, 0, 0)

    # An access token, two refresh tokens and a code, all from before.
    renewed.take_certificates()
    waiting, new = held_grant(upgraded), held_grant(upgraded)
    waiting.redeem(held["code"])
    new.redeem(new.approve(ALICE))
    for grant in renewed, untouched, waiting, new:
        grant.renew()
        grant.renew()
        grant.take_certificates()
    assert alarms(upgraded) == 0
    assert "cannot be trusted" in begun_before.submit(username=ALICE[0], password=ALICE[1]).text

    for grant, change in (renewed, "username = 'carol'"), (untouched, "seal = NULL"):
        grant.renew()
        change_grant(upgraded, grant_of(upgraded, grant.tokens), change)
        with noticed(upgraded):
            assert error(grant.sshcert()) == (401, "invalid_token")
    # Running the command again must not bless what a writer has done since.
    assert "--force" in issuer.cli("seal", "grants", check=False).stderr
    assert "1 grants are unsealed and 1 have a bad seal" in seals_check(issuer)

    report = verify(upgraded)
    assert report["valid"] and report["verified"] >= len(upgraded.kept["printed"]["ledger"])
    sql(upgraded, "DELETE FROM ledger WHERE id = 7")
    assert problems(upgraded) == [("removed", 7)]
