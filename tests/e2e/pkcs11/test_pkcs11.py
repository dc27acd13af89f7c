"""Keys in SoftHSM2 that cannot be exported, against sshd, slurmrestd and openssl."""

import json
import re

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from harness.gateways.by_hand import pem
from harness.gateways.oauth2 import GETCERT, error, get, leaf
from harness.process import BINARY, ROOT, run
from harness.servers.slurm import Slurm
from harness.servers.softhsm import ED25519, MODULE, P256, P384, P521, RSA, SoftHsm, Token
from harness.servers.sshd import Key, Sshd
from harness.sites.alpine_and_birch import slurmtoken
from harness.sites.dev import DevSite
from harness.sites.pkcs11 import ALICE, Pkcs11
from joserfc import jwt
from joserfc.jwk import KeySet

SSH_KINDS = {
    "ed25519": (ED25519, "ssh-ed25519"),
    "p256": (P256, "ecdsa-sha2-nistp256"),
    "p384": (P384, "ecdsa-sha2-nistp384"),
    "p521": (P521, "ecdsa-sha2-nistp521"),
    "rsa": (RSA, "rsa-sha2-512"),
}
CA_KEY, CA_CERT = "GATEPASS_ISSUER__BUILTIN__CA__KEY", "GATEPASS_ISSUER__BUILTIN__CA__CERT"


@pytest.fixture(scope="module")
def token(tmp_path_factory):
    hsm = SoftHsm(tmp_path_factory.mktemp("softhsm"))
    Token(hsm, "another")
    token = Token(hsm, "Centre CA")
    token.generate("spare")
    return token


@pytest.fixture(scope="module")
def site(tmp_path_factory, token):
    keys = {id: {"ssh.ca_key": token.generate(id, kind)} for id, (kind, _) in SSH_KINDS.items()}
    keys["alpine"] = {"slurm.signing_keys": [token.generate(it, RSA) for it in ("slurm", "next")]}
    env = {CA_KEY: token.generate("x509", RSA), CA_CERT: token.self_signed("x509")}
    pkcs11 = Pkcs11(token.hsm, keys)
    with DevSite(tmp_path_factory.mktemp("pkcs11") / "dev", pkcs11=pkcs11, env=env) as site:
        site.pkcs11.wait_for_keys(token, *SSH_KINDS, "slurm", "next", "x509")
        yield site


@pytest.fixture(scope="module")
def client(site):
    return site.client()


def with_ca_key(site, value, *command):
    """Runs a command on a copy of the config in which the default cluster has this CA key."""
    text, changed = site.pkcs11.plain_config, site.config.with_name("changed.toml")
    assert '"issuer/ssh-ca.key"' in text
    changed.write_text(text.replace('"issuer/ssh-ca.key"', json.dumps(value)))
    return run(BINARY, "--config", changed, *command, env=site.pkcs11.hsm.env, check=False)


@pytest.mark.parametrize("cluster", SSH_KINDS)
def test_each_kind_of_ssh_ca_in_a_token_logs_in(site, client, tmp_path, cluster):
    key = Key(tmp_path).certify(client, client.grant(ALICE, f"ssh:{cluster}"))
    shown = run("ssh-keygen", "-L", "-f", f"{key.path}-cert.pub").stdout
    assert f"(using {SSH_KINDS[cluster][1]})" in shown
    assert client.ledger("ssh-issued")[0]["ca"] in shown
    with Sshd(site, cluster) as sshd:
        assert (sshd.admits(key, "alice"), sshd.admits(key, "bob")) == (True, False)


@pytest.mark.root("slurmd needs root")
def test_slurm_takes_a_token_that_the_first_key_of_a_list_signed(site, client):
    jwks = json.loads(site.cli("slurm", "jwks").stdout)
    assert [set(key) for key in jwks["keys"]] == [{"kty", "use", "alg", "kid", "n", "e"}] * 2
    bought = slurmtoken(client, client.grant(ALICE, "slurm:alpine")).json()["token"]
    decoded = jwt.decode(bought, KeySet.import_key_set(jwks), ["RS256"])
    assert (decoded.header["kid"], decoded.claims["sun"]) == (jwks["keys"][0]["kid"], "alice")
    with Slurm(site, "alpine") as slurm:
        assert slurm.accepts(bought, "alice")


def test_no_route_of_the_edge_hands_out_an_ssh_ca_key(site, client, tmp_path):
    lines = [site.cli("ssh", "ca-key", "--cluster", id).stdout for id in ["default", *SSH_KINDS]]
    # Each route that the edge's source names, so that a new one is covered too.
    source = "".join((ROOT / "edge/src" / it).read_text() for it in ("lib.rs", "oauth2/mod.rs"))
    routes = set(re.findall(r'\("(/[\w./-]+)", (?:get|post)\(', source))
    assert {"/clusters", "/jwks", "/krl", "/register"} <= routes

    # So that the revocation list has something in it.
    tokens = client.grant(ALICE, "ssh:ed25519")
    certificate = Key(tmp_path).certify(client, tokens).certificate
    client.revoke(tokens["access_token"])
    raw = certificate.signature_key().public_bytes(Encoding.Raw, PublicFormat.Raw)

    shown = b"".join(get(site, f"{up}{it}").content for it in routes for up in ("", "/../oauth"))
    assert b'"p521"' in shown and certificate.serial.to_bytes(8) in shown
    assert not [line for line in lines if line.split()[1].encode() in shown]
    assert raw not in shown


def test_doctor_signs_with_each_key_and_nothing_shows_the_pin(site, token):
    said = site.cli("doctor").stdout
    for access in [*(f"ssh:{id}" for id in SSH_KINDS), "slurm:alpine"]:
        assert re.search(f"keys of {access}.*each has made a signature", said), said
    assert token.pin not in said + site.all_that_it_shows()


def test_a_uri_is_taken_as_tools_print_it_and_as_people_write_it(site, token, tmp_path):
    listed = token.gnutls(
        "p11tool", "--login", "--list-all", "--only-urls", "pkcs11:token=Centre%20CA"
    )
    printed = [line for line in listed.splitlines() if "object=spare" in line]
    assert len(printed) == 2, "the private half and the public one"
    module, query = f"module-path={MODULE}", token.uri("spare").split("?")[1]
    (site.folder / "pin").write_text(token.pin)
    uris = [f"{each}?{query}" for each in printed]
    uris += [
        printed[0].replace(";", ";\n    ") + f"\n    ?{query}",
        re.sub("object=spare;", "", printed[0]) + f"?{query}",
        f"pkcs11:token=Centre CA;object=spare?{module}&pin-value={token.pin}",
        f"pkcs11:token=Centre CA;object=spare;pin-value={token.pin}?{module}",
        f"pkcs11:token=Centre CA;object=spare?{module}&pin-source=file:{token.pin_file}",
        f"pkcs11:token=Centre CA;object=spare?{module}&pin-source=pin",
    ]
    for encoding, end in ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("ascii", "\n  \n"):
        (tmp_path / encoding).write_bytes(f"{token.pin}{end}".encode(encoding))
        uris.append(token.uri("spare").replace(str(token.pin_file), str(tmp_path / encoding)))

    expected = with_ca_key(site, token.uri("spare"), "ssh", "ca-key").stdout
    assert expected.startswith("ssh-ed25519 ")
    for uri in uris:
        done = with_ca_key(site, uri, "ssh", "ca-key")
        assert done.stdout == expected, f"{uri}\n{done.stderr}"


@pytest.mark.parametrize(
    ("command", "old", "new", "words"),
    [
        ("config check", MODULE, "/no/such.so", "cannot load the PKCS#11 module /no/such.so"),
        ("config check", MODULE, "/etc/hostname", "cannot load the PKCS#11 module /etc/hostname"),
        ("config check", f"module-path={MODULE}&", "", "needs ?module-path"),
        ("config check", "module-path", "module-name", "give module-path"),
        ("config check", "object=", "label=", "may have only"),
        ("config check", "pin-value=PIN", "pin-source=/no/pin", "/no/pin"),
        ("config check", "pin-value=PIN", "pin-value=PIN&pin-source=/pin", "give one"),
        ("config check", "pkcs11:", "pkcs11", "pkcs11:"),
        ("config check", "&pin-value", ";pin-value", "separate"),
        ("config check", "pin-value=PIN", "pin-source=/dev/null", "is empty"),
        ("doctor", "Centre%20CA", "absent", "no such token is present"),
        ("ssh ca-key", "token=Centre%20CA;", "", "several tokens match"),
        ("ssh ca-key", "=spare", "=absent", "no such private key"),
        ("ssh ca-key", ";object=spare", "", "several private keys match"),
        ("doctor", "=PIN", "=PIN0", "the token refused the PIN"),
        ("ssh ca-key", "&pin-value=PIN", "", "give its PIN"),
    ],
)
def test_a_mistake_is_named_and_the_pin_is_not(site, token, command, old, new, words):
    uri = f"pkcs11:token=Centre%20CA;object=spare?module-path={MODULE}&pin-value=PIN"
    assert old in uri
    done = with_ca_key(site, uri.replace(old, new).replace("PIN", token.pin), *command.split())
    said = done.stdout + done.stderr
    assert done.returncode == 1 and words in said, said
    assert token.pin not in said


def test_a_slurm_key_must_be_rsa_and_keys_in_a_token_are_not_rotated_by_command(site, token):
    env = {"GATEPASS_CLUSTERS__ALPINE__SLURM__SIGNING_KEYS": token.uri("spare")}
    assert "Slurm needs RSA" in site.cli("slurm", "jwks", env=env, check=False).stderr
    for command in ["slurm", "rotate-key"], ["ssh", "rotate-key", "--cluster", "rsa"]:
        done = site.cli(*command, check=False)
        assert done.returncode == 1 and "Add the next key to the list" in done.stderr


def test_the_built_in_ca_signs_with_rsa_and_ecdsa_keys_in_a_token(site, client, token):
    def verify():
        certificate = leaf(client.getcert(client.grant(ALICE, GETCERT)))
        flags = ["-x509_strict", "-purpose", "sslclient", "-CAfile", site.env[CA_CERT]]
        run("openssl", "verify", *flags, input=pem(certificate))
        return certificate.issuer.rfc4514_string()

    assert verify() == "CN=x509"
    site.env |= {CA_KEY: token.generate("ecdsa", P384), CA_CERT: token.self_signed("ecdsa")}
    site.restart()
    assert verify() == "CN=ecdsa"


def test_a_key_of_another_certificate_and_a_shared_key_sign_nothing(site, client, token, tmp_path):
    keys, env = site.pkcs11.keys, site.env
    site.env = env | {CA_KEY: token.uri("spare")}
    # The URIs differ, so only the token can say that the key is the same.
    same = token.uri("p256").replace("?", ";type=private?")
    try:
        site.pkcs11.use({"p256": keys["p256"], "p384": {"ssh.ca_key": same}, "rsa": keys["rsa"]})
        site.pkcs11.wait_for_keys(token, "p256", "rsa", "spare")
        tokens, key = (
            client.grant(ALICE, f"{GETCERT} ssh:p256 ssh:p384 ssh:rsa"),
            Key(tmp_path),
        )
        replies = [client.sshcert(tokens, key.public, cluster=id) for id in ("p384", "p256")]
        for reply in [*replies, client.getcert(tokens)]:
            assert error(reply) == (503, "temporarily_unavailable")
        key.certify(client, tokens, cluster="rsa")

        said = site.cli("doctor", check=False).stdout
        for words in "not the one in the CA's certificate", "share a key":
            assert words in site.log
            assert words in said
    finally:
        site.env = env
        site.pkcs11.use(keys)
