"""Rotating or losing the sealing keys."""

import shutil

import pytest
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import error
from harness.process import wait_until
from harness.servers.myproxy import ALICE
from harness.sites.records import Grant, add_oauth2_gateway
from harness.sites.tampering import (
    alarms,
    change_grant,
    grant_of,
    seal,
    sealed_site,
    seals_check,
    verify,
    wait_until_signed,
)
from harness.users.forms import Form


@pytest.fixture
def pair(tmp_path, postgres):
    """Two replicas of each component."""
    with sealed_site(tmp_path, postgres, replicas=2) as site:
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
    with sealed_site(tmp_path) as site:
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
