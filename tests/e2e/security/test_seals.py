"""Whoever can write to the transactions database gets no credential, and can widen none."""

import base64
import secrets

import pytest
from harness.gateways.by_hand import seconds_left
from harness.gateways.oauth1 import certreq, query, rsa_key
from harness.gateways.oauth2 import GETCERT, Client, error, refusal
from harness.servers.myproxy import ALICE, BOB
from harness.servers.sshd import Key
from harness.sites.tampering import (
    EVERYTHING,
    blob,
    change_grant,
    copy_row,
    grant_of,
    noticed,
    sealed_site,
    sql,
    ssh_certificate,
    stored_hash,
    wait_for_alert,
)
from harness.users import login
from harness.users.forms import Form

AS_BOB = "username = 'bob', folded_username = 'bob'"
UNTRUSTED = "cannot be trusted"


@pytest.fixture(scope="module")
def site(tmp_path_factory, postgres):
    with sealed_site(tmp_path_factory.mktemp("seals"), postgres) as site:
        site.start()
        yield site


def new_client(site):
    return Client(site, "--ssh", "true", "--renewal-days", "7", method="client_secret_post")


@pytest.fixture(scope="module")
def client(site):
    return new_client(site)


@pytest.fixture(scope="module")
def other(site):
    return new_client(site)


@pytest.fixture(scope="module")
def key(tmp_path_factory):
    return Key(tmp_path_factory.mktemp("key"))


@pytest.fixture(scope="module")
def bobs(site, client):
    """The id of a grant that no test changes."""
    return grant_of(site, client.grant(BOB, EVERYTHING))


def assert_buys_nothing(client, tokens, key):
    for ask in client.getcert, client.userinfo, lambda tokens: client.sshcert(tokens, key.public):
        with noticed(client.site):
            assert error(ask(tokens)) == (401, "invalid_token")
    with noticed(client.site):
        assert refusal(client.renew, tokens) == "invalid_grant"


def test_an_untouched_grant_buys_everything(client, key):
    tokens = client.renew(client.grant(ALICE, EVERYTHING))
    assert client.claims(tokens)["sub"] == client.userinfo(tokens).json()["sub"] == "alice"
    assert ssh_certificate(client.sshcert(tokens, key.public)).valid_principals == [b"alice"]
    assert client.getcert(tokens).status_code == 200


@pytest.mark.parametrize(
    "change",
    [
        AS_BOB,
        "expires_at = expires_at + 86400",
        "scope = 'openid ssh edu.uiuc.ncsa.myproxy.getcert'",
        "seal = NULL",
        AS_BOB + ", seal = NULL",
        AS_BOB + ", seal = (SELECT seal FROM grants WHERE id = '{bobs}')",
    ],
    ids=["user", "end", "no renewal", "no seal", "user with no seal", "user with his own seal"],
)
def test_a_changed_grant_buys_nothing(site, client, key, bobs, change):
    tokens = client.grant(ALICE, EVERYTHING)
    change_grant(site, grant_of(site, tokens), change.format(bobs=bobs))
    assert_buys_nothing(client, tokens, key)


def test_a_bad_seal_reaches_staff_and_the_log(site, client):
    tokens = client.grant(ALICE, EVERYTHING)
    grant = grant_of(site, tokens)
    change_grant(site, grant, AS_BOB)
    assert refusal(client.renew, tokens) == "invalid_grant"
    assert "transactions database" in wait_for_alert(site, "bad_seal")["summary"]
    assert any("ERROR" in line and grant in line for line in site.issuer.log.splitlines())


def test_an_access_tokens_end_cannot_be_moved(client, key):
    tokens = client.grant(ALICE, EVERYTHING)
    rest, end = tokens["access_token"].rsplit("-", 1)
    later = {"access_token": f"{rest}-{int(end) + 86400}"}
    assert error(client.sshcert(later, key.public)) == (401, "invalid_token")
    assert client.sshcert(tokens, key.public).status_code == 200


def test_a_grant_cannot_move_to_another_gateway(site, client, other, key):
    tokens = client.grant(ALICE, EVERYTHING)
    change_grant(site, grant_of(site, tokens), f"consumer_key = '{other.id}'")
    assert_buys_nothing(other, tokens, key)


def test_a_grant_cannot_gain_a_scope(site, client, key):
    tokens = client.grant(ALICE, "openid offline_access")
    grant = grant_of(site, tokens)
    sql(site, f"UPDATE access_tokens SET scope = '{EVERYTHING}' WHERE grant_id = '{grant}'")
    for reply in client.sshcert(tokens, key.public), client.getcert(tokens):
        assert error(reply) == (403, "insufficient_scope")
    change_grant(site, grant, f"scope = '{EVERYTHING}'")
    assert_buys_nothing(client, tokens, key)


@pytest.mark.parametrize(
    "change",
    ["key_fingerprint = '{thiefs}'", "key_fingerprint = NULL", "source_network = NULL"],
    ids=["another key", "any key", "any network"],
)
def test_a_personal_grant_stays_bound(site, key, tmp_path, change):
    tokens, thiefs = login.grant(site, key, ALICE, source_network="127.0.0.0/24"), Key(tmp_path)
    fingerprint = login.fingerprint(f"{thiefs.path}.pub")
    change_grant(site, grant_of(site, tokens), change.format(thiefs=fingerprint))
    for each in thiefs, key:
        fields = {"access_token": tokens["access_token"], "public_key": each.public}
        with noticed(site):
            assert error(login.post(site, "/sshcert", **fields)) == (401, "invalid_token")


@pytest.mark.parametrize("seal", ["NULL", "seal"], ids=["no seal", "a copied seal"])
def test_a_forged_grant_buys_nothing(site, client, key, bobs, seal):
    forged, access = secrets.token_hex(16), secrets.token_hex(32)
    refresh = secrets.token_hex(48)
    hashes = {"code_hash": forged, "family_hash": refresh[:32], "refresh_hash": refresh}
    own = ", ".join(f"{column} = {stored_hash(site, each)}" for column, each in hashes.items())
    copy_row(site, "grants", f"id = '{bobs}'", f"id = '{forged}', seal = {seal}, {own}")
    own = f"grant_id = '{forged}', hash = {stored_hash(site, access)}"
    copy_row(site, "access_tokens", f"grant_id = '{bobs}'", own)
    tokens = {"access_token": access, "refresh_token": refresh, "token_type": "Bearer"}
    assert_buys_nothing(client, tokens, key)


def move_columns(site, columns, source, target):
    """The columns are unique, so the source's row has to go."""
    moved = ", ".join(f"{column} = (SELECT {column} FROM moved)" for column in columns)
    sql(
        site,
        f"""CREATE TEMPORARY TABLE moved AS SELECT * FROM grants WHERE id = '{source}';
        DELETE FROM grants WHERE id = '{source}';
        UPDATE grants SET {moved} WHERE id = '{target}';""",
    )


@pytest.mark.parametrize("tag", ["kept", "removed"])
def test_tokens_cannot_be_pointed_at_another_users_grant(site, client, key, tag):
    tokens, victims = client.grant(ALICE, EVERYTHING), client.grant(BOB, EVERYTHING)
    own, victim = grant_of(site, tokens), grant_of(site, victims)
    sql(site, f"UPDATE access_tokens SET grant_id = '{victim}' WHERE grant_id = '{own}'")
    move_columns(site, ["family_hash", "refresh_hash", "used_refresh_tokens"], own, victim)
    if tag == "removed":
        tokens |= {name: tokens[name].split("-")[0] for name in ("access_token", "refresh_token")}
    assert_buys_nothing(client, tokens, key)


def test_a_code_cannot_be_pointed_at_another_users_grant(site, client):
    codes = [client.approve(user, EVERYTHING) for user in (BOB, ALICE)]
    victim, own = (
        sql(site, f"SELECT id FROM grants WHERE code_hash = {stored_hash(site, code)}")
        for code in (query(returned)["code"] for returned in codes)
    )
    move_columns(site, ["code_hash", "code_challenge", "nonce"], own, victim)
    with noticed(site):
        assert refusal(client.redeem, codes[1]) == "invalid_grant"


# Requests that wait for their user


def row_of(page):
    return f"token_hash = {stored_hash(page.site, page.hidden['oauth_token'])}"


def change_request(page, assignments):
    statement = f"UPDATE transactions SET {assignments} WHERE {row_of(page)} RETURNING 1"
    assert sql(page.site, statement) == "1"


def approve(page):
    return page.submit(username=ALICE[0], password=ALICE[1])


def assert_approves_nothing(page):
    def approvals():
        return sql(page.site, "SELECT count(*) FROM ledger WHERE kind IN ('issued', 'granted')")

    before = approvals()
    with noticed(page.site):
        answer = approve(page)
    assert answer.status_code >= 400 and UNTRUSTED in answer.text
    assert approvals() == before


def test_a_requests_key_cannot_be_swapped(site, client):
    page = Form(site, client.oauth1.begin())
    thiefs = base64.b64decode(certreq(rsa_key("another")))
    change_request(page, f"certreq = {blob(site, thiefs)}")
    assert_approves_nothing(page)


def test_a_request_cannot_be_made_longer(site, client):
    page = Form(site, client.oauth1.begin({"certlifetime": 3600}))
    change_request(page, "lifetime_seconds = 864000")
    chain = client.oauth1.collect(*query(approve(page).headers["Location"]).values())[1]
    assert seconds_left(chain[0]) == pytest.approx(3600, abs=120)


def test_a_request_cannot_gain_a_scope(site, client):
    wide, page = Form(site, client.begin(EVERYTHING)), Form(site, client.begin("openid"))
    change_request(page, f"asked = (SELECT asked FROM transactions WHERE {row_of(wide)})")
    assert_approves_nothing(page)


@pytest.mark.parametrize("protocol", ["oauth1", "oauth2"])
def test_a_request_cannot_move_to_another_gateway(site, client, other, protocol):
    page = Form(site, client.oauth1.begin() if protocol == "oauth1" else client.begin(GETCERT))
    change_request(page, f"consumer_key = '{other.id}'")
    assert_approves_nothing(page)


@pytest.mark.parametrize("protocol", ["oauth1", "oauth2"])
def test_a_request_cannot_send_its_user_elsewhere(site, client, protocol):
    page = Form(site, client.oauth1.begin() if protocol == "oauth1" else client.begin())
    change_request(page, "callback = 'https://thief.example/'")
    answer = approve(page)
    assert UNTRUSTED in answer.text or answer.headers["Location"].startswith(client.redirect_uri)


@pytest.mark.parametrize("seal", ["NULL", "seal"], ids=["no seal", "a copied seal"])
def test_a_forged_request_gets_neither_a_page_nor_an_approval(site, client, seal):
    page, token = Form(site, client.oauth1.begin()), secrets.token_hex(32)
    forged = f"token_hash = {stored_hash(site, token)}, seal = {seal}"
    copy_row(site, "transactions", row_of(page), forged)
    with noticed(site):
        shown = page.session.get(f"{site.url}/authorize?oauth_token={token}", verify=site.ca)
    assert UNTRUSTED in shown.text and "password" not in shown.text
    page.hidden["oauth_token"] = token
    assert_approves_nothing(page)
