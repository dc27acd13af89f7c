"""Beginning to seal after an upgrade, and rotating or losing the keys."""

import json
import shutil

import pytest
import test_databases
from harness.gateway import query
from harness.myproxy import ALICE
from harness.oauth2 import error
from harness.process import wait_until
from harness.records import Grant, add_oauth2_gateway
from harness.tampering import (
    SealedSite,
    alarms,
    change_grant,
    grant_of,
    noticed,
    problems,
    sql,
    ssh_certificate,
    verify,
    wait_until_signed,
)
from harness.user import Form
from test_databases import held_grant

# A site of this module's own, from the first release's configs and databases.
upgraded = test_databases.upgraded


def seals_check(issuer):
    [line] = [it for it in issuer.cli("doctor", check=False).stdout.splitlines() if " seals" in it]
    return line


def seal(issuer, *arguments):
    tally = json.loads(issuer.cli("seal", *arguments, "--json").stdout)
    return tally["sealed"], tally["unsealed"], tally["bad"]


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


@pytest.fixture
def pair(tmp_path, postgres):
    """Two replicas of each component."""
    with SealedSite(tmp_path, postgres, replicas=2) as site:
        site.start()
        yield site


def use_at_each_issuer(grant):
    """The edge calls them in turn."""
    for _ in range(3):
        grant.renew()
    assert grant.sshcert().status_code == 200


def test_rotating_twice_loses_no_grant_and_no_checkpoint(pair):
    (first, second), gateway = pair["issuer"], add_oauth2_gateway(pair)
    grants = [Grant(*gateway, ALICE)]
    oldest = wait_until_signed(pair)
    for _ in range(2):
        page = Form(pair, grants[0].begin())
        before = [issuer.log.count("seal.key") for issuer in (first, second)]
        assert seal(first, "rotate-key") == (len(grants), 0, 0)
        wait_until(lambda n=before[0]: first.log.count("seal.key") > n, "the new keys")
        # The second issuer has yet to be given the file.
        grants.append(Grant(*gateway, ALICE))
        for grant in grants:
            use_at_each_issuer(grant)
        shutil.copy(first.folder / "seal.key", second.folder)
        wait_until(lambda n=before[1]: second.log.count("seal.key") > n, "the copy")
        answer = page.submit(username=ALICE[0], password=ALICE[1])
        grants.append(Grant(*gateway))
        grants[-1].redeem(query(answer.headers["Location"])["code"])
        # In place of the wait between rotations, in which an edge gets the new key for requests.
        pair["edge"][0].restart()
    for grant in grants:
        use_at_each_issuer(grant)
    assert "retired " in (first.folder / "seal.key").read_text()
    assert verify(pair, "--checkpoint", oldest)["valid"]
    assert alarms(pair) == alarms(pair, "ledger_tampering") == 0


def test_an_issuer_that_has_lost_its_keys_issues_nothing(tmp_path):
    with SealedSite(tmp_path) as site:
        site.start()
        issuer, grant = site.issuer, Grant(*add_oauth2_gateway(site), ALICE)
        forged = Grant(*add_oauth2_gateway(site), ALICE)
        change_grant(site, grant_of(site, forged.tokens), "username = 'bob', seal = NULL")
        keys = issuer.folder / "seal.key"
        backup = keys.rename(tmp_path / "backup")

        # While it runs, it keeps the keys that it has read.
        wait_until(lambda: "reload failed" in issuer.log, "the loss to be noticed")
        assert error(forged.sshcert()) == (401, "invalid_token")
        issuer.stop()
        for command in ["serve", "issuer"], ["config", "check"]:
            done = issuer.cli(*command, check=False)
            assert done.returncode == 1 and "seal.key does not exist" in done.stderr
        assert "--force" in issuer.cli("seal", "grants", check=False).stderr
        assert not keys.exists()

        # Nor does a config that names no keys let a sealed grant go unchecked.
        config = issuer.config.read_text()
        issuer.config.write_text(config.replace('sealing_keys = "seal.key"', ""))
        issuer.start()
        wait_until(lambda: "sealing keys" in grant.sshcert().text + issuer.log, "the refusal")
        assert error(grant.sshcert()) == (503, "temporarily_unavailable")
        assert seals_check(issuer).startswith("failed")

        backup.rename(issuer.folder / "identity.seal.key")
        wait_until(lambda: grant.sshcert().ok, "the keys to be read")
