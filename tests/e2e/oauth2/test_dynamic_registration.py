"""A gateway registers by RFC 7591, and keeps its own record by RFC 7592."""

import time

import pytest
from authlib.oauth2.rfc7523 import PrivateKeyJWT
from harness.gateways.oauth1 import CALLBACK, Gateway, problem, public_pem, rsa_key
from harness.gateways.oauth2 import Client, error, get, refusal
from harness.gateways.registration import Record, post_metadata
from harness.servers.myproxy import ALICE
from joserfc.jwk import ECKey, OKPKey, RSAKey

# The site takes only RFC 8037's name for the algorithm.
pytestmark = pytest.mark.filterwarnings("ignore:EdDSA is deprecated")

KEY = RSAKey.import_key(rsa_key("gateway"))
ED25519 = OKPKey.generate_key("Ed25519")
KEYS = {
    "RS256": KEY,
    "ES256": ECKey.generate_key("P-256"),
    "ES384": ECKey.generate_key("P-384"),
    "EdDSA": ED25519,
}
ELSEWHERE = "https://elsewhere.example/back"


def jwks(*keys, private=False):
    return {"keys": [key.as_dict(private=private) for key in keys]}


def client(record, key=KEY, algorithm="RS256", **options):
    return Client.registered(record, PrivateKeyJWT(alg=algorithm), key, **options)


def subjects(record):
    """Of the mail to its operator."""
    return [message["Subject"].split(":")[0] for message in record.mail()]


@pytest.fixture
def approved(site):
    return Record(site, scope="ssh offline_access", jwks=jwks(KEY)).approve()


def test_a_registration_has_no_terms_until_staff_give_those_that_it_asked_for(site):
    record = Record(site, scope="ssh offline_access", jwks=jwks(KEY), max_lifetime_seconds=7200)
    first = record.first
    assert (first["status"], first["issuer"]) == ("pending", site.oauth2_url)
    assert (first["scope"], first["redirect_uris"]) == ("openid ssh offline_access", [CALLBACK])
    assert set(first["waiting"]) == {"ssh", "renewal_days", "redirect_uris", "max_lifetime_seconds"}
    assert (first["terms"]["ssh"], "client_secret" in first) == (False, False)
    assert record.read() == first
    assert error(client(record).post("/introspect", token="any")) == (401, "invalid_client")

    now = record.approve().read()
    assert (now["status"], now["waiting"], now["terms"]["renewal_days"]) == ("approved", [], 7)
    assert "refresh_token" in client(record).grant(ALICE, "ssh offline_access")
    [message] = record.mail()
    for fact in site.oauth2_url, CALLBACK, "Days of renewal: 7", "Longest lifetime: 2 hours":
        assert fact in message.get_content()
    assert record.token.encode() not in site.everything_kept()


@pytest.mark.parametrize("algorithm", KEYS)
def test_authlib_signs_with_each_kind_of_key(site, algorithm):
    record = Record(site, scope="ssh offline_access", jwks=jwks(KEYS[algorithm])).approve()
    [listed] = record.read()["jwks"]["keys"]
    assert listed.items() <= KEYS[algorithm].as_dict(private=False).items() and len(listed) > 2
    gateway = client(record, KEYS[algorithm], algorithm)
    assert algorithm in gateway.metadata["token_endpoint_auth_signing_alg_values_supported"]
    tokens = gateway.renew(gateway.grant(ALICE, "openid ssh offline_access"))
    assert gateway.claims(tokens)["preferred_username"] == "alice"
    for other, name in (OKPKey.generate_key("Ed25519"), "EdDSA"), (ECKey.generate_key(), "ES256"):
        assert refusal(client(record, other, name).renew, tokens) == "invalid_client"
    if algorithm != "RS256":
        refused = Gateway(site, record.id, rsa_key("gateway")).initiate()
        assert problem(refused) == (400, "signature_method_rejected")


def test_a_gateway_with_no_key_gets_a_secret_once(site):
    record = Record(site).approve()
    secret = record.first["client_secret"]
    assert record.first["client_secret_expires_at"] == 0
    assert "client_secret" not in record.read()
    assert Client.registered(record, "client_secret_basic", secret).grant(ALICE, "openid")


MISTAKES = {
    "http": ({"redirect_uris": ["http://gateway.example/"]}, "redirect_uris"),
    "two at once": ({"client_name": "", "contacts": ["ops"]}, "client_name contacts"),
    "cluster": ({"scope": "ssh:alpnie"}, "clusters"),
    "resource": ({"resources": ["nothing"]}, "resources"),
    "too much": (
        {"redirect_uris": [f"{CALLBACK}/{n}{'x' * 900}" for n in range(10)]},
        "redirect_uris",
    ),
    "type": ({"renewal_days": [7]}, "renewal_days"),
    "public client": ({"token_endpoint_auth_method": "none"}, "token_endpoint_auth_method"),
    "no key": ({"token_endpoint_auth_method": "private_key_jwt"}, "public_key"),
    "key by address": ({"jwks_uri": "https://gateway.example/jwks"}, "jwks_uri"),
    "two keys": ({"jwks": jwks(KEY, ED25519)}, "jwks"),
    "P-521": ({"jwks": jwks(ECKey.generate_key("P-521"))}, "jwks"),
    "private key": ({"jwks": jwks(ED25519, private=True)}, "public_key"),
}


@pytest.mark.parametrize(("members", "named"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_is_named(site, members, named):
    reply = post_metadata(site, **members)
    code = "invalid_redirect_uri" if named == "redirect_uris" else "invalid_client_metadata"
    assert error(reply) == (400, code)
    assert all(f"{name}: " in reply.json()["error_description"] for name in named.split())


def test_a_record_that_is_sent_back_changes_nothing(approved):
    before, version = approved.read(), approved.shown()["version"]
    assert approved.change(**before) == before
    assert (approved.shown()["version"], subjects(approved)) == (version, ["Gateway approved"])


def test_what_narrows_applies_at_once_and_the_rest_waits_for_staff(site, approved):
    wider = {"redirect_uris": [ELSEWHERE], "ssh_permit_pty": True, "contacts": ["a@new.example"]}
    now = approved.change(**approved.read() | wider | {"renewal_days": 1})
    assert set(now["waiting"]) == set(wider)
    assert (now["terms"]["renewal_days"], now["terms"]["redirect_uris"]) == (1, [CALLBACK])
    moved = client(approved, redirect_uri=ELSEWHERE)
    assert get(site, moved.begin().removeprefix(site.oauth2_url)).status_code == 400
    assert client(approved).grant(ALICE, "ssh")
    assert subjects(approved)[1:] == ["Gateway changed", "Gateway change requested"]
    assert "staff@localhost" in [message["To"] for message in site.mail(ELSEWHERE)]

    assert approved.approve_as_shown().read()["waiting"] == []
    assert moved.grant(ALICE, "ssh")
    # The address that is given up hears of it too.
    assert "a@new.example" in approved.mail()[-1].get_content()


def test_a_request_is_given_only_on_purpose_and_only_as_it_was_seen(site, approved):
    approved.change(renewal_days=30)
    assert "--as-requested" in site.cli("gateway", "approve", approved.id).stderr
    seen = approved.shown()["version"]
    approved.change(renewal_days=300)
    flags = ["--as-requested", "--if-version", seen]
    for given in flags, flags[:1]:
        refused = site.cli("gateway", "approve", approved.id, *given, check=False)
        assert "Nothing was done" in refused.stderr
    site.cli("gateway", "reject", approved.id, "--request", "--reason", "Too long.")
    now = approved.read()
    assert (now["status"], now["waiting"], now["terms"]["renewal_days"]) == ("approved", [], 7)
    assert "Too long." in approved.mail()[-1].get_content()


def test_a_request_by_scope_can_be_withdrawn(site):
    record = Record(site, scope="ssh").approve()
    asked = record.change(**record.read() | {"scope": "ssh offline_access"})
    assert asked["waiting"] == ["renewal_days"]
    assert record.change(renewal_days=0)["waiting"] == []
    assert len(record.mail()) == 3


def test_a_key_is_replaced_with_an_overlap_that_can_be_cut_short(approved):
    old, new = client(approved), client(approved, ED25519, "EdDSA")
    tokens = old.grant(ALICE, "ssh offline_access")
    now = approved.change(**approved.read() | {"jwks": jwks(ED25519)})
    assert now["previous_key_until"] == pytest.approx(time.time() + 86_400, abs=100)
    tokens = new.renew(old.renew(tokens))
    assert now["key_fingerprint"] in approved.mail()[-1].get_content()

    too_long = approved.send("PUT", jwks=jwks(KEY), key_overlap_seconds=31 * 86_400)
    assert too_long.json()["error_description"].startswith("key_overlap_seconds: ")
    assert not approved.change(jwks=jwks(ED25519), key_overlap_seconds=0)["previous_key_until"]
    assert refusal(old.renew, tokens) == "invalid_client"
    assert new.renew(tokens)


def test_a_pending_gateway_has_only_the_key_that_staff_are_shown(site):
    record = Record(site, jwks=jwks(KEY))
    record.change(jwks=jwks(ED25519))
    assert "--if-version" in site.cli("gateway", "approve", record.id, check=False).stderr
    record.approve_as_shown()
    assert error(client(record).post("/introspect", token="a")) == (401, "invalid_client")


def test_only_its_own_token_opens_a_record_and_staff_can_replace_that(site, approved):
    own, other = approved.token, Record(site)
    for approved.token in "", other.token, other.first["client_secret"]:
        for method in "GET", "PUT":
            assert error(approved.send(method)) == (401, "invalid_token")
    made = site.json("gateway", "secret", approved.id, "--registration")
    approved.token = own
    assert error(approved.send("GET")) == (401, "invalid_token")

    approved.token = made["registration_token"]
    assert approved.send("DELETE").status_code == 405
    leaked = ["gateway", "rotate-key", approved.id, "--public-key", "-"]
    site.cli(*leaked, input=public_pem(rsa_key("next")))
    assert error(approved.send("GET")) == (401, "invalid_token")


def test_a_rejected_gateway_can_only_read_its_record_and_a_revoked_one_not_even_that(
    site, approved
):
    rejected = Record(site)
    site.cli("gateway", "reject", rejected.id)
    assert rejected.read()["status"] == "rejected"
    assert error(rejected.send("PUT", jwks=jwks(ED25519))) == (403, "access_denied")

    # A change of its own must not put its revocation off.
    seen = approved.shown()["version"]
    approved.change(renewal_days=30)
    for decision in ("revoke", "--if-version", seen), ("reinstate",):
        site.cli("gateway", *decision, approved.id)
        assert error(approved.send("GET")) == (401, "invalid_token")


def test_a_gateway_makes_20_changes_in_an_hour(approved):
    statuses = [approved.send("PUT", renewal_days=days).status_code for days in range(10, 31)]
    assert statuses == [200] * 20 + [429]


def test_a_pending_gateway_makes_20_changes_in_all(site):
    record = Record(site, jwks=jwks(KEY))
    assert all(record.send("PUT", renewal_days=days).ok for days in range(10, 30))
    site.sql(
        "registry", "UPDATE staff_actions SET at = at - 7200 WHERE consumer_key = ?", record.id
    )
    assert "before it is approved" in record.send("PUT", renewal_days=3).text


def test_staff_are_warned_of_a_request_for_another_gateways_name(site):
    first, second = (Record(site, jwks=jwks(KEY), client_name=name) for name in ("Tides", "Dunes"))
    assert not second.shown()["name_repeated"]
    second.change(client_name=first.first["client_name"].upper())
    assert second.shown()["name_repeated"]
