"""A credential gets the stricter of what its user approved and what staff allow now."""

import time

import pytest
from cryptography import x509
from harness.gateways.by_hand import seconds_left
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import Client, error, leaf
from harness.servers.myproxy import ALICE
from harness.servers.sshd import Key
from harness.sites.tampering import EVERYTHING, alarms, sealed_site, ssh_certificate
from harness.users.forms import Form

TIGHT = {
    "--max-lifetime": "1h",
    "--proxy-limited": "true",
    "--ssh-source-address": "192.0.2.0/24",
    "--ssh-force-command": "sbatch",
    "--ssh-permit-pty": "false",
    "--ssh-permit-forwarding": "false",
}
LOOSE = dict(zip(TIGHT, ["0", "false", "", "", "true", "true"], strict=True))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with sealed_site(tmp_path_factory.mktemp("terms")) as site:
        site.start()
        yield site
        assert alarms(site) == 0


@pytest.fixture(scope="module")
def client(site):
    return Client(site, "--ssh", "true", "--renewal-days", "7", method="client_secret_post")


@pytest.fixture(scope="module")
def key(tmp_path_factory):
    return Key(tmp_path_factory.mktemp("key")).public


def allow(client, terms):
    client.site.cli("gateway", "set", client.id, *(f"{k}={v}" for k, v in terms.items()))


def assert_tight_chain(chain):
    proxy, user = chain
    proxy.verify_directly_issued_by(user)
    assert seconds_left(proxy) == pytest.approx(3600, abs=120)


def assert_tight(client, tokens, key):
    certificate = ssh_certificate(client.sshcert(tokens, key, lifetime=36000))
    options = {b"force-command": b"sbatch", b"source-address": b"192.0.2.0/24"}
    assert (certificate.critical_options, certificate.extensions) == (options, {})
    assert certificate.valid_before - time.time() == pytest.approx(3600, abs=120)
    reply = client.getcert(tokens, certlifetime=36000)
    assert_tight_chain(x509.load_pem_x509_certificates(reply.content))


def approve(page):
    return page.submit(username=ALICE[0], password=ALICE[1]).headers["Location"]


@pytest.mark.parametrize(
    ("then", "now"), [(TIGHT, LOOSE), (LOOSE, TIGHT)], ids=["looser", "tighter"]
)
def test_a_standing_grant_and_an_open_page_get_the_stricter_terms(site, client, key, then, now):
    allow(client, then)
    standing = client.grant(ALICE, EVERYTHING)
    oauth1 = Form(site, client.oauth1.begin({"certlifetime": 36000}))
    oauth2 = Form(site, client.begin(EVERYTHING))
    allow(client, now)

    assert_tight(client, standing, key)
    assert_tight(client, client.renew(standing), key)
    assert_tight(client, client.redeem(approve(oauth2)), key)
    assert_tight_chain(client.oauth1.collect(*query(approve(oauth1)).values())[1])


def test_a_new_approval_gets_the_looser_terms(client, key):
    allow(client, LOOSE)
    tokens = client.grant(ALICE, EVERYTHING)
    certificate = ssh_certificate(client.sshcert(tokens, key, lifetime=36000))
    assert not certificate.critical_options
    assert {b"permit-pty", b"permit-port-forwarding"} <= set(certificate.extensions)
    user = leaf(client.getcert(tokens, certlifetime=36000))
    assert seconds_left(user) == pytest.approx(36000, abs=120)


def test_source_addresses_that_overlap_give_what_they_share(client, key):
    allow(client, LOOSE | {"--ssh-source-address": "192.0.2.0/25,198.51.100.0/24"})
    tokens = client.grant(ALICE, EVERYTHING)
    allow(client, {"--ssh-source-address": "192.0.2.0/24,203.0.113.0/24"})
    options = ssh_certificate(client.sshcert(tokens, key)).critical_options
    assert options == {b"source-address": b"192.0.2.0/25"}


@pytest.mark.parametrize(
    "change",
    [{"--ssh-force-command": "bash"}, {"--ssh-source-address": "198.51.100.0/24"}],
    ids=str,
)
def test_terms_that_exclude_each_other_stop_only_ssh_and_only_while_they_do(client, key, change):
    allow(client, TIGHT)
    tokens = client.grant(ALICE, EVERYTHING)
    allow(client, change)
    assert error(client.sshcert(tokens, key)) == (401, "invalid_token")
    assert client.getcert(tokens).status_code == 200
    allow(client, TIGHT)
    assert_tight(client, client.renew(tokens), key)
