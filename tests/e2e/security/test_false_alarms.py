"""A user cannot raise the alarm for tampering, and one alarm hides no other."""

import pytest
from harness.gateways.holding import Holding, ssh_client
from harness.gateways.oauth2 import error
from harness.process import wait_until
from harness.servers.node import listed
from harness.sites.directory import refresh
from harness.sites.tampering import (
    alarms,
    change_grant,
    sealed_site,
    sql,
    verify,
    wait_until_signed,
)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with sealed_site(tmp_path_factory.mktemp("alarms")) as site:
        site.start()
        yield site


def changed_at(text, index):
    return text[:index] + ("0" if text[index] != "0" else "1") + text[index:][1:]


def damaged(token):
    secret = token.partition("-")[0]
    yield from (secret, f"{secret}-", token[:-1], token[:60], f"{token}0")
    other = token.replace("gp_at_", "gp_rt_") if "gp_at_" in token else "gp_at_" + token[6:]
    yield from (other, other[:6] + token, token[:6] + token[:-1])
    yield from (changed_at(token, index) for index in (50, len(secret) + 3, -1))


def test_a_damaged_token_is_only_invalid(site):
    holding = Holding(ssh_client(site))
    client, key = holding.client, holding.key.public
    assert holding.renew() == 200
    for token in damaged(holding.tokens["access_token"]):
        assert error(client.sshcert({"access_token": token}, key)) == (401, "invalid_token"), token
    for token in damaged(holding.tokens["refresh_token"]):
        assert error(refresh(client, {"refresh_token": token})) == (400, "invalid_grant"), token
    assert client.sshcert(holding.tokens, key).ok and holding.renew() == 200
    assert alarms(site) == 0


def test_each_changed_grant_has_an_alert_of_its_own(site):
    client = ssh_client(site)
    changed = [Holding(client) for _ in range(2)]
    for holding in changed:
        change_grant(site, holding.id, "username = 'bob'")
        assert holding.renew() == holding.renew() == 400

    def summaries():
        return [
            each["summary"] for each in site.json("alert", "list") if each["rule"] == "bad_seal"
        ]

    wait_until(lambda: len(summaries()) == 2, "both alerts")
    assert all(holding.id in " ".join(summaries()) for holding in changed)


def test_after_a_leak_no_old_key_opens_anything_and_every_grant_has_ended(site):
    def keys():
        lines = (site.issuer.folder / "seal.key").read_text().splitlines()
        return {line for line in lines if line.startswith("key ")}

    holdings, leaked = [Holding(ssh_client(site)) for _ in range(2)], keys()
    said = site.issuer.cli("seal", "rotate-key", "--leaked").stdout
    assert "Every key is new" in said and len(keys()) == 2 and not keys() & leaked
    assert site.json("grant", "list") == [] and listed(site) >= {each.serial for each in holdings}
    assert [each.renew() for each in holdings] == [400, 400]

    # An edge would go on for ten seconds with its old key for requests.
    site["edge"][0].restart()
    assert Holding(holdings[0].client).renew() == 200
    wait_until_signed(site)
    assert verify(site)["valid"] and sql(site, "SELECT count(*) FROM grants WHERE NOT ended") == "1"
