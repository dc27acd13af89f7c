"""What each part cannot do with its own identity, as the table in docs/reference/security.md says.

test_seals.py does the same for write access to the transactions database.
"""

import base64
import hashlib
import json
import secrets
import time

import grpc
import pytest
from harness.fakes.lying_transactions import LyingTransactions
from harness.gateways.by_hand import seconds_left
from harness.gateways.oauth1 import certreq, rsa_key
from harness.gateways.oauth2 import Client, error, leaf, refusal
from harness.rpc import Service
from harness.servers.myproxy import ALICE, BOB
from harness.servers.sshd import Key
from harness.sites import records
from harness.sites.tampering import (
    EVERYTHING,
    blob,
    grant_of,
    noticed,
    sealed_site,
    sql,
    ssh_certificate,
)
from harness.users.forms import Form, sign_in

DAY = 86400
# With these, transactions takes a user to have signed in, or keeps a seal.
ISSUERS_OWN = {"AttemptService", "GrantService", "SealStoreService"}


@pytest.fixture(scope="module")
def liar(tmp_path_factory):
    """It stands between the issuer and transactions, and is honest until a test says otherwise."""
    with sealed_site(tmp_path_factory.mktemp("trust")) as site, LyingTransactions(site) as liar:
        site.issuer.env["GATEPASS_SERVICES__TRANSACTIONS"] = json.dumps([liar.address])
        for replica in site.replicas:
            replica.start()
        site["transactions"][0].wait_ready()
        liar.start()
        site.wait_ready()
        yield liar


@pytest.fixture(scope="module")
def site(liar):
    return liar.site


@pytest.fixture(scope="module")
def services(site):
    return {name: Service(site, name) for name in ("issuer", "registry", "transactions")}


def new_client(site, *settings):
    allowed = ["--ssh", "true", "--renewal-days", "7"]
    return Client(site, *allowed, *settings, method="client_secret_post")


@pytest.fixture(scope="module")
def client(site):
    return new_client(site)


@pytest.fixture(scope="module")
def key(tmp_path_factory):
    return Key(tmp_path_factory.mktemp("key")).public


def credentials(site):
    return sql(site, "SELECT count(*) FROM ledger WHERE kind LIKE '%issued' OR kind = 'granted'")


def refused(service, *call):
    with pytest.raises(grpc.RpcError) as raised:
        service.call(*call)
    return raised.value


def methods(service, names=None):
    """Every method of the named gRPC services, or of all of Gatepass's."""
    found = [
        f"{described.name}/{method.name}"
        for described in map(service.pool.FindServiceByName, service.services)
        if described.full_name.startswith(f"gatepass.{service.name}.")
        and (names is None or described.name in names)
        for method in described.methods
    ]
    assert found and (names is None or {each.split("/")[0] for each in found} == names)
    return found


@pytest.mark.parametrize("part", ["edge", "admin-ui", "registry", "transactions"])
def test_only_the_issuer_can_record_a_sign_in_or_store_a_seal(services, part):
    for method in methods(services["transactions"], ISSUERS_OWN):
        code = refused(services["transactions"], part, method).code()
        assert code == grpc.StatusCode.PERMISSION_DENIED, method


@pytest.mark.parametrize("part", ["admin-ui", "registry", "transactions"])
def test_only_the_edge_can_ask_the_issuer_for_a_credential(services, part):
    for method in methods(services["issuer"]):
        # The registry asks whose staff session it holds, which gives it no credential.
        if part == "registry" and "StaffService/" in method:
            continue
        code = refused(services["issuer"], part, method).code()
        assert code == grpc.StatusCode.PERMISSION_DENIED, method


# The edge


def test_the_edge_gets_nothing_for_a_user_who_does_not_sign_in(site, services, client):
    issuer, before = services["issuer"], credentials(site)
    for url in client.oauth1.begin(), client.begin(EVERYTHING):
        claim = {"token": Form(site, url).hidden["oauth_token"]}
        claim |= {"page_secret": secrets.token_hex(32), "address": "127.0.0.1"}
        for proof, why in [
            ({}, "needs a password"),
            ({"password": {"username": "bob", "password": ALICE[1]}}, "password"),
            ({"id_token": {"provider": "campus", "id_token": "a.b.c"}}, "does not offer"),
        ]:
            assert why in refused(issuer, "edge", "IssuerService/SignIn", claim | proof).details()
    assert credentials(site) == before


def test_the_edge_cannot_widen_a_token_that_passes_through(site, services, client, key):
    tokens, issuer = client.grant(ALICE, "openid offline_access"), services["issuer"]
    before, caller = credentials(site), {"consumer_key": client.id, "address": "127.0.0.1"}
    asked = {"client": caller, "access_token": tokens["access_token"]}
    for method, more in [
        ("GetCredential", {"kind": "ssh", "public_key": key}),
        ("GetCertificate", {"certificate_request": certreq()}),
    ]:
        assert "scope" in refused(issuer, "edge", f"TokenService/{method}", asked | more).details()
    wider = {"refresh_token": tokens["refresh_token"], "scope": {"openid": True, "ssh": True}}
    failure = refused(issuer, "edge", "TokenService/Redeem", {"client": caller, "refresh": wider})
    assert failure.details() == "The user approved only: openid offline_access."
    assert credentials(site) == before


def test_the_key_that_the_edge_is_lent_is_not_a_sealing_key(site, services):
    lent = services["issuer"].call("edge", "SealService/GetRequestKeys")["keys"]
    kept = (site.issuer.folder / "seal.key").read_text()
    assert lent and not [each for each in lent if each in kept]


@pytest.mark.parametrize("part", ["edge", "admin-ui"])
def test_neither_front_can_loosen_a_gateway_by_itself(services, client, part):
    for method in "GatewayAdminService/EditGateway", "GatewayAdminService/ResetSecret":
        failure = refused(services["registry"], part, method, {"consumer_key": client.id})
        assert failure.code().name in ("PERMISSION_DENIED", "UNAUTHENTICATED"), failure.details()


# The registry, which answers with whatever its database holds


def test_the_registry_can_take_a_gateways_place_but_cannot_widen_its_grants(site, key):
    client = new_client(site, "--ssh-force-command", "sbatch", "--max-lifetime", "1h")
    loose = new_client(site, "--ssh-permit-pty", "true")
    site.cli("gateway", "set", loose.id, "--renewal-days", "300")
    tokens, narrow = client.grant(ALICE, EVERYTHING), client.grant(BOB, "openid")
    client.secret = secrets.token_hex(32)
    records.sql(
        site,
        "registry",
        f"""UPDATE clients SET
            secret_hash = {blob(site, hashlib.sha256(client.secret.encode()).digest())},
            settings = (SELECT settings FROM clients WHERE consumer_key = '{loose.id}')
        WHERE consumer_key = '{client.id}'""",
    )

    # The secret alone buys nothing.
    assert refusal(client.renew, {"refresh_token": secrets.token_hex(48)}) == "invalid_grant"
    assert error(client.sshcert(narrow, key)) == (403, "insufficient_scope")
    renewed = client.renew(tokens)
    assert renewed["refresh_expires_in"] <= 7 * DAY
    certificate = ssh_certificate(client.sshcert(renewed, key, lifetime=DAY))
    assert certificate.critical_options == {b"force-command": b"sbatch"}
    assert not certificate.extensions
    assert certificate.valid_before < time.time() + 3700


# Transactions


@pytest.mark.parametrize(("field", "shift"), [("not_after", 365 * DAY), ("not_before", -DAY)])
def test_transactions_cannot_stretch_an_ssh_certificate(liar, site, client, key, field, shift):
    def stretch(answer):
        setattr(answer, field, getattr(answer, field) + shift)

    tokens = client.grant(ALICE, EVERYTHING)
    with liar.lying("GrantService/RecordCredential", stretch), noticed(site):
        assert error(client.sshcert(tokens, key)) == (503, "temporarily_unavailable")
    honest = ssh_certificate(client.sshcert(client.renew(tokens), key))
    assert honest.valid_before - time.time() == pytest.approx(12 * 3600, abs=120)


@pytest.mark.parametrize("serial", [0, 17, 2**63])
def test_transactions_cannot_choose_a_serial_that_no_node_would_revoke(
    site, liar, client, key, serial
):
    tokens = client.grant(ALICE, EVERYTHING)
    choose = liar.lying("GrantService/RecordCredential", lambda it: setattr(it, "serial", serial))
    with choose, noticed(site):
        assert error(client.sshcert(tokens, key)) == (503, "temporarily_unavailable")


def test_transactions_cannot_stretch_an_x509_certificate(liar, client):
    def stretch(answer):
        answer.lifetime_seconds, answer.not_after = 10 * DAY, 0

    tokens = client.grant(ALICE, EVERYTHING)
    with liar.lying("GrantService/OpenIssue", stretch):
        certificate = leaf(client.getcert(tokens, certlifetime=3600))
    assert seconds_left(certificate) == pytest.approx(3600, abs=120)


@pytest.mark.parametrize("method", ["Inspect", "OpenIssue", "Redeem"])
def test_transactions_cannot_answer_with_another_users_true_grant(liar, site, client, key, method):
    tokens, victims = client.grant(ALICE, EVERYTHING), client.grant(BOB, EVERYTHING)
    seen = []
    with liar.lying("GrantService/Inspect", seen.append):
        assert client.userinfo(victims).json()["sub"] == "bob"
    assert seen[0].grant.id == grant_of(site, victims)

    def swap(answer):
        answer.grant.CopyFrom(seen[0].grant)
        answer.seal = seen[0].seal

    ask = {
        "Inspect": lambda: client.sshcert(tokens, key),
        "OpenIssue": lambda: client.getcert(tokens),
        "Redeem": lambda: client.post(
            "/token", grant_type="refresh_token", refresh_token=tokens["refresh_token"]
        ),
    }
    with liar.lying(f"GrantService/{method}", swap), noticed(site):
        assert error(ask[method]())[1] in ("invalid_token", "invalid_grant")


def test_transactions_cannot_show_the_issuer_another_key_than_the_edge_saw(liar, site, client):
    def swap(answer):
        answer.opened.certificate_request = base64.b64decode(certreq(rsa_key("another")))

    before = credentials(site)
    with liar.lying("AttemptService/OpenAttempt", swap), noticed(site):
        assert "cannot be trusted" in sign_in(site, client.oauth1.begin(), ALICE).text
    assert credentials(site) == before
