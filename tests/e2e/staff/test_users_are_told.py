"""What users are told of their grants, by mail and on the page, and what staff can list."""

import pytest
from harness.gateways.oauth2 import account
from harness.process import wait_until
from harness.servers.ldap import ALICE, BOB, Slapd
from harness.servers.login_node import WITH_NODE
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap
from harness.users.pages import inspect

SCOPE = "openid ssh offline_access"
NEW_GRANTS = "GATEPASS_TRANSACTIONS__MAIL_NEW_GRANTS"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("told")
    with Slapd(folder / "ldap") as slapd, DevSite(folder / "dev", ldap=Ldap(slapd)) as site:
        yield site


def named(site, name):
    return site.client("--name", name)


def mails(site, name):
    """Those for users about the gateway with this name, once all have been sent."""
    wait_until(lambda: not site.sql("transactions", "SELECT id FROM user_notices"), "the notices")
    site.wait_for_empty_outbox()
    return [
        it for it in site.mail(f"Gateway or computer: {name}") if "Account: " in it.get_content()
    ]


def test_each_user_of_a_revoked_gateway_gets_one_mail_and_the_gateway_never_gets_the_address(site):
    client = named(site, "Flood =?utf-8?q?x?= <b>")
    tokens = [client.grant(user, SCOPE) for user in (ALICE, ALICE, BOB)]
    assert "email" not in client.claims(tokens[0]) | client.userinfo(tokens[0]).json()
    site.cli("gateway", "revoke", client.id, "--reason", "ticket 7")
    sent = mails(site, "Flood")
    assert sorted(it["To"] for it in sent) == ["alice@example.org", "bob@example.org"]
    assert sent[0]["Subject"] == "Access to your account was ended: Flood = ?utf-8?q?x?= <b>"
    text = sent[0].get_content()
    assert "the gateway was revoked" in text and "authorized_keys" in text and "ticket" not in text


def test_only_an_end_by_staff_is_mailed(site):
    client = named(site, "Quiet")
    client.revoke(client.grant(ALICE, SCOPE)["refresh_token"])
    client.grant(ALICE, SCOPE)
    account(site, ALICE).submit(end=client.grants()[0]["id"])
    assert mails(site, "Quiet") == []
    client.grant(ALICE, SCOPE)
    site.cli("grant", "end", client.grants()[0]["id"], "--reason", "ticket 8")
    [sent] = mails(site, "Quiet")
    assert "staff ended it" in sent.get_content() and "ticket" not in sent.get_content()
    assert "(ticket 8)" in client.ledger("grant_ended")[0]["detail"]


def test_a_site_can_have_each_new_grant_mailed(site):
    site.env[NEW_GRANTS] = "true"
    site.restart()
    try:
        named(site, "Loud").grant(BOB, SCOPE)
        [sent] = mails(site, "Loud")
    finally:
        del site.env[NEW_GRANTS]
        site.restart()
    assert (sent["To"], sent["Subject"]) == ("bob@example.org", "New access to your account: Loud")
    assert "ssh" in sent.get_content() and "renewable until" in sent.get_content()


def test_staff_list_the_users_grants_and_times_of_a_revoked_gateway(site, tmp_path):
    client = site.client()
    tokens, _ = client.grant(BOB, SCOPE), client.grant(ALICE, SCOPE)
    ids = {it["username"]: it["id"] for it in client.grants()}
    for _ in range(2):
        Key(tmp_path).certify(client, tokens := client.renew(tokens))
    site.cli("gateway", "revoke", client.id)
    alice, bob = site.json("gateway", "grants", client.id)
    assert [(it["username"], it["grant"]) for it in (alice, bob)] == sorted(ids.items())
    assert (alice["credentials"], alice["last_credential"], bob["credentials"]) == (0, None, 2)
    assert bob["approved"] <= bob["first_credential"] <= bob["last_credential"] <= bob["ended"]
    assert site.json("gateway", "grants", client.id, "--since", "2100-01-01") == []
    assert site.cli("gateway", "grants", "mistyped", check=False).returncode == 1


def test_the_approval_page_says_what_an_end_leaves(site, page):
    def said(*settings):
        page.goto(site.client(*settings).begin(SCOPE))
        return page.locator("#after-the-end").inner_text()

    assert "jobs that it has started go on" in said() and "a way back in" in said()
    site.env |= WITH_NODE
    site.restart()
    assert "closes its connections" in said() and "a way back in, or hide a job" in said()
    inspect(page, "sign-in-with-node")
    assert "way back in" not in said("--ssh-force-command", "/usr/bin/submit")
    assert "way back in" in said("--ssh-force-command", "internal-sftp")
