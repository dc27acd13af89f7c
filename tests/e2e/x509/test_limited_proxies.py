"""A gateway marked `proxy_limited`, checked with the grid's own tools."""

import pytest
from harness.gateways.by_hand import ledger, load, pem, seconds_left
from harness.gateways.oauth1 import private_pem, query, rsa_key
from harness.process import run
from harness.servers.myproxy import ALICE
from harness.users.forms import sign_in


@pytest.fixture(scope="module")
def limited(site):
    return site.add_gateway("--proxy-limited", "true")


@pytest.fixture(scope="module")
def chain(limited):
    return limited.flow(ALICE, {"certlifetime": 7200})[1]


def test_the_gateway_holds_the_key_of_the_proxy_and_of_nothing_else(chain):
    proxy, user = chain
    assert proxy.public_key() == rsa_key("user").public_key() != user.public_key()
    assert user.subject.rfc4514_string() == "CN=Alice Example,DC=example,DC=org"
    assert proxy.not_valid_after_utc <= user.not_valid_after_utc
    assert seconds_left(proxy) == pytest.approx(7200, abs=120)


def test_grid_proxy_info_reads_a_limited_proxy(chain, tmp_path):
    credential = tmp_path / "x509up"
    credential.touch(0o600)
    credential.write_text(pem(chain[0]) + private_pem(rsa_key("user")) + pem(*chain[1:]))
    info = run("grid-proxy-info", "-file", credential, "-type", "-identity").stdout.splitlines()
    assert info == ["RFC 3820 compliant limited proxy", "/DC=org/DC=example/CN=Alice Example"]


def test_openssl_verifies_it_only_where_proxies_are_allowed(chain, myproxy, tmp_path):
    (tmp_path / "user.pem").write_text(pem(*chain[1:]))
    verify = ["openssl", "verify", "-CAfile", myproxy.ca, "-untrusted", tmp_path / "user.pem"]
    run(*verify, "-allow_proxy_certs", input=pem(chain[0]))
    refused = run(*verify, input=pem(chain[0]), check=False)
    assert refused.returncode and "proxy certificates not allowed" in refused.stderr
    text = run("openssl", "x509", "-noout", "-text", input=pem(chain[0])).stdout
    assert "Proxy Certificate Information: critical" in text
    assert "1.3.6.1.4.1.3536.1.1.1.9" in text


def test_each_proxy_is_signed_by_a_new_key(limited, chain):
    assert limited.flow(ALICE)[1][1].public_key() != chain[1].public_key()


def test_the_user_and_the_ledger_are_told(site, limited, chain):
    assert "a limited certificate" in load(site, limited.begin()).text
    details = {int(each["serial"], 16): each["detail"] for each in ledger(limited, "issued")}
    assert "limited proxy" in details[chain[1].serial_number]


def test_the_mark_holds_for_a_transaction_that_began_before_it(site, gateway):
    url = gateway.begin()
    site.cli("gateway", "set", gateway.consumer_key, "--proxy-limited", "true")
    returned = query(sign_in(site, url, ALICE).headers["Location"])
    proxy, user = gateway.collect(*returned.values())[1]
    proxy.verify_directly_issued_by(user)
    assert user.public_key() != rsa_key("user").public_key()
