"""The issuer against one real myproxy-server: its traps, its certificate, and what it returns."""

import base64
import shutil
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from harness.gateways.by_hand import advice, alert, ledger, pem, seconds_left
from harness.gateways.oauth1 import certreq, problem, rsa_key
from harness.process import ROOT, run, wait_until
from harness.servers import grid
from harness.servers.myproxy import ALICE, BOB, MyProxy
from harness.sites.dev import DevSite
from harness.users.forms import Form, sign_in

CONNECTIONS = 2
DONE = b"VERSION=MYPROXYv2\nRESPONSE=0\n\0"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with MyProxy(tmp_path_factory.mktemp("myproxy")) as server:
        yield server


@pytest.fixture(scope="module")
def roots(tmp_path_factory, server):
    """A grid folder, whose only copy of the root is self-signed with SHA-1."""
    folder = tmp_path_factory.mktemp("certificates")
    resign = ["-in", server.ca, "-key", server.folder / "ca.key", "-sha1", "-days", 30]
    run("openssl", "x509", *resign, "-out", folder / "1a2b3c4d.0")
    (folder / "Lab.pem").symlink_to("1a2b3c4d.0")
    (folder / "1a2b3c4d.r0").write_text(grid.crl(server))
    (folder / "1a2b3c4d.signing_policy").write_text("access_id_CA X509 '/CN=Lab CA'\n")
    (folder / "Lab.info").write_text("alias = Lab\n")
    (folder / "policies").mkdir()
    return folder


@pytest.fixture(scope="module")
def site(tmp_path_factory, server, roots):
    flags = [
        roots if flag == server.folder / "certificates" else flag for flag in server.flags(True)
    ]
    env = {
        "GATEPASS_ISSUER__CONNECTIONS": CONNECTIONS,
        "GATEPASS_ISSUER__MYPROXY__CONNECT_SECONDS": 30,
    }
    with DevSite(tmp_path_factory.mktemp("site") / "dev", *flags, env=env) as dev:
        yield dev


@pytest.fixture(scope="module")
def gateway(site):
    return site.add_gateway()


def answer(gateway, user=ALICE):
    return sign_in(gateway.site, gateway.begin(), user)


def cause(gateway):
    """What the log says of a sign-in that the CA must fail."""
    reply = answer(gateway)
    assert reply.status_code == 503
    lines = gateway.site.log.splitlines()
    return "\n".join(line for line in lines if reply.headers["X-Request-Id"] in line)


def next_serial(server):
    return int((server.folder / "serial").read_text(), 16)


@pytest.mark.parametrize(("limit", "version"), [("TLS1_2_VERSION", "TLSv1.2"), ("0", "TLSv1.3")])
def test_both_versions_of_tls_work(gateway, server, limit, version):
    with grid.serving_as(server, env={"GLOBUS_GSSAPI_MAX_TLS_PROTOCOL": limit}):
        trust = ssl.create_default_context(cafile=server.ca)
        plain = socket.create_connection(("127.0.0.1", server.port))
        with trust.wrap_socket(plain, server_hostname="localhost") as probe:
            assert probe.version() == version
        assert gateway.flow(BOB)[0] == "bob"


def test_the_retrievers_credential_never_lets_a_wrong_password_in(gateway, server, tmp_path):
    retriever = {"X509_USER_CERT": "retriever.pem", "X509_USER_KEY": "retriever.key"}
    retriever = {name: server.folder / file for name, file in retriever.items()}
    # The trap is real: with that credential, the server issues whatever the password.
    logon = ["myproxy-logon", "-l", "alice", "-o", tmp_path / "credential"]
    grid.client(server, *logon, password="not her password", env=retriever)
    assert answer(gateway, ("alice", "not her password")).status_code == 403


@pytest.mark.parametrize(
    "user",
    [
        ("bob\nUSERNAME=alice", ALICE[1]),
        ("alice\0", ALICE[1]),
        ("alice", f"{ALICE[1]}\nLIFETIME=900000"),
        ("alice", f"{ALICE[1]}\r"),
    ],
)
def test_a_control_character_is_refused_before_connecting(gateway, server, user):
    with grid.down(server):
        reply = answer(gateway, user)
    assert reply.status_code == 400 and "control character" in reply.text


@pytest.mark.parametrize(("asked", "granted"), [(0, 12 * 3600), (2**32 + 5, 264 * 3600), (90, 90)])
def test_a_lifetime_neither_arrives_expired_nor_wraps(gateway, asked, granted):
    leaf = gateway.flow(ALICE, {"certlifetime": asked})[1][0]
    assert granted - 60 < seconds_left(leaf) <= granted


def test_a_negative_lifetime_never_reaches_the_server(gateway):
    assert problem(gateway.initiate({"certlifetime": -5})) == (400, "parameter_rejected")


def test_the_servers_words_for_an_unknown_user_are_not_shown(gateway):
    wrong, unknown = answer(gateway, ("alice", "not it")), answer(gateway, ("zelda", "not it"))
    assert alert(wrong) == alert(unknown) == "The user name or password is not right."
    assert "zelda" not in gateway.site.log


def test_a_name_is_trimmed_and_keeps_its_case_and_a_password_is_left_alone(gateway):
    assert gateway.flow((" alice ", ALICE[1]))[0] == "alice"
    for user in [("Alice", ALICE[1]), ("alice", f"{ALICE[1]} "), ("alice", f" {ALICE[1]}")]:
        assert answer(gateway, user).status_code == 403


def test_a_request_that_the_server_would_not_sign_is_refused_at_once(gateway):
    inputs = ROOT / "tests/inputs/certreq"
    for request, reason in [
        (certreq(ec.generate_private_key(ec.SECP256R1())), "RSA"),
        (certreq(rsa_key("short", 2040)), "2048"),
        ((inputs / "refuse-bad-signature.txt").read_text(), "signature"),
        ((inputs / "refuse-exponent-3.txt").read_text(), "65537"),
    ]:
        reply = gateway.initiate({"certreq": request})
        assert problem(reply) == (400, "parameter_rejected") and reason in advice(reply)


def test_checking_a_password_issues_nothing(site, gateway, server):
    gateway.flow(ALICE)
    before = next_serial(server)
    page = Form(site, f"{site.oauth2_url}/account")
    assert page.submit(username="alice", password="not it").status_code == 403
    assert page.submit(username=ALICE[0], password=ALICE[1]).status_code == 303
    assert gateway.flow(ALICE)[1][0].serial_number == before


def dns(name):
    return {"extension": x509.SubjectAlternativeName([x509.DNSName(name)])}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("localhost", {}),
        ("host/localhost", {}),
        ("myproxy/localhost", {}),
        ("other.example", dns("localhost")),
    ],
)
def test_a_host_certificate_may_name_the_host_in_any_of_the_grids_ways(
    gateway, server, name, options
):
    grid.credential(server, "named", name, **options)
    with grid.serving_as(server, "named"):
        assert answer(gateway).status_code == 303


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("host/other.example", {}),
        ("ldap/localhost", {}),
        ("host/localhost", dns("other.example")),
    ],
)
def test_a_host_certificate_for_another_name_is_refused(gateway, server, name, options):
    grid.credential(server, "named", name, **options)
    with grid.serving_as(server, "named"):
        assert "not localhost" in cause(gateway)


def test_a_host_certificate_from_another_ca_is_refused(gateway, server, myproxy):
    for ending in ["pem", "key"]:
        shutil.copy(myproxy.folder / f"host.{ending}", server.folder / f"foreign.{ending}")
    with grid.serving_as(server, "foreign"):
        assert "not trusted" in cause(gateway)


def test_a_pinned_subject_replaces_the_hosts_name(tmp_path, server):
    grid.credential(server, "pinned", "myproxy/other.example")
    flags = ["--myproxy", server.address, "--myproxy-trust", server.ca]
    for subject in [
        "/DC=org/DC=example/CN=myproxy/other.example",
        "CN=myproxy/other.example,DC=example,DC=org",
    ]:
        pin = f'[{{ address = "{server.address}", subject = "{subject}" }}]'
        with DevSite(
            tmp_path / "dev", *flags, env={"GATEPASS_ISSUER__MYPROXY__SERVERS": pin}
        ) as site:
            gateway = site.add_gateway()
            assert "not the pinned" in cause(gateway)
            with grid.serving_as(server, "pinned"):
                assert answer(gateway).status_code == 303


def test_the_crls_of_a_grid_folder_are_honoured_as_they_change(site, gateway, server, roots):
    def publish(*arguments, **options):
        reloads = site.log.count("reloaded")
        (server.folder / "new.r0").write_text(grid.crl(server, *arguments, **options))
        (server.folder / "new.r0").replace(roots / "1a2b3c4d.r0")
        wait_until(lambda: site.log.count("reloaded") > reloads, "the CRL to be read")

    root = x509.load_pem_x509_certificate((roots / "Lab.pem").read_bytes())
    host = x509.load_pem_x509_certificate((server.folder / "host.pem").read_bytes())
    assert root.signature_hash_algorithm.name == "sha1"
    assert answer(gateway).status_code == 303
    try:
        publish([host.serial_number])
        assert "CN=localhost is revoked" in cause(gateway)
        publish(next_update="20200102000000Z")
        assert "expired at 2020-01-02" in cause(gateway)
    finally:
        publish([next_serial(server)])
    assert "CN=Alice Example is revoked" in cause(gateway)
    assert answer(gateway).status_code == 303


def test_connections_to_the_ca_are_bounded_and_the_rest_wait(site, gateway, server):
    pages = [Form(site, gateway.begin()) for _ in range(3 * CONNECTIONS)]
    with ThreadPoolExecutor(len(pages)) as pool, grid.frozen(server):
        replies = [pool.submit(page.submit, username="alice", password=ALICE[1]) for page in pages]
        wait_until(lambda: len(server.callers()) >= CONNECTIONS, "the first connections")
        # These follow the sign-ins through the same services, so those have had their chance.
        for _ in range(10):
            gateway.begin()
            assert len(server.callers()) == CONNECTIONS
    assert {reply.result().status_code for reply in replies} == {303}


def test_an_error_in_place_of_the_chain_is_the_cas_fault(site, server):
    gateway = site.add_gateway()
    with grid.unable_to_sign(server):
        assert "Certificate generation failure" in cause(gateway)
    assert ledger(gateway, "failed-sign-in") == []


def test_the_request_goes_untouched_and_the_chain_is_framed_by_its_lengths(gateway, server):
    leaf, request = grid.certify(server, "Alice Example", rsa_key("user")), certreq()
    reply = b"\1" + leaf.public_bytes(grid.DER) + DONE
    with grid.impostor(server, [bytes([byte]) for byte in reply]) as received:
        assert gateway.flow(ALICE, {"certreq": request})[1] == [leaf]
    assert received == [base64.b64decode(request)]


@pytest.mark.parametrize(
    ("flaw", "ending", "reason"),
    [
        ({"key": rsa_key("other")}, DONE, "another key"),
        ({"signer": rsa_key("other")}, DONE, "not trusted"),
        ({"extension": x509.BasicConstraints(True, None)}, DONE, "a CA certificate"),
        ({"hours": (-2, -1)}, DONE, "not what was asked"),
        ({"hours": (1, 2)}, DONE, "not what was asked"),
        ({"hours": (0, 13)}, DONE, "not what was asked"),
        ({}, DONE[:-1], "hung up"),
        ({}, b"junk\0", "not a MyProxy response"),
    ],
    ids=["key", "signer", "ca", "expired", "early", "too long", "cut short", "junk"],
)
def test_a_bad_chain_reaches_no_gateway_but_is_on_the_ledger(site, server, flaw, ending, reason):
    gateway = site.add_gateway()
    leaf = grid.certify(server, "Alice Example", **{"key": rsa_key("user")} | flaw)
    with grid.impostor(server, [b"\1" + leaf.public_bytes(grid.DER) + ending]):
        assert reason in cause(gateway)
    [entry] = ledger(gateway, "unfinished")
    assert reason in entry["detail"]


class TestCredentialStore:
    CAROL = ("carol", "a stored passphrase")

    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def store(cls, server):
        """The same server with no CA and no PAM, holding what `myproxy-init` gave it."""
        rules = ['accepted_credentials "*"', 'authorized_retrievers "*"', ""]
        with grid.without(server, "server.config") as config:
            config.write_text("\n".join(rules))
            with grid.serving_as(server):
                own = grid.credential(server, "carol", "Carol", hours=(-1, 500))
                name, password = cls.CAROL
                grid.client(server, "myproxy-init", "-l", name, password=password, env=own)
                yield
        server.stop()
        server.start()

    @pytest.mark.parametrize("settings", [(), ("--proxy-limited", "true")], ids=["full", "limited"])
    def test_it_gives_a_proxy_chain_that_openssl_verifies(self, site, server, tmp_path, settings):
        name, chain = site.add_gateway(*settings).flow(self.CAROL, {"certlifetime": 3600})
        assert name == "carol"
        assert chain[-1].subject.rfc4514_string() == "CN=Carol,DC=example,DC=org"
        assert chain[0].public_key() == rsa_key("user").public_key()
        assert seconds_left(chain[0]) == pytest.approx(3600, abs=60)
        (tmp_path / "rest.pem").write_text(pem(*chain[1:]))
        trust = ["-CAfile", server.ca, "-untrusted", tmp_path / "rest.pem"]
        run("openssl", "verify", "-allow_proxy_certs", *trust, input=pem(chain[0]))

    @pytest.mark.parametrize("asked", [1, 59])
    def test_a_lifetime_under_a_minute_gives_the_stores_least(self, gateway, asked):
        assert 0 < seconds_left(gateway.flow(self.CAROL, {"certlifetime": asked})[1][0]) <= 300

    def test_an_expired_credential_is_told_only_for_its_passphrase(self, gateway, server):
        name, password = "dave", self.CAROL[1]
        own = grid.credential(server, name, "Dave", hours=(-1, 500))
        grid.client(server, "myproxy-init", "-l", name, "-c", 1, password=password, env=own)
        [faketime] = Path("/usr/lib").glob("*/faketime/libfaketime.so.1")
        with grid.serving_as(server, env={"LD_PRELOAD": faketime, "FAKETIME": "+2h"}):
            assert "has expired" in alert(answer(gateway, (name, password)))
            assert "not right" in alert(answer(gateway, (name, "not the passphrase")))

    def test_a_wrong_passphrase_and_an_unknown_name_look_the_same(self, gateway):
        replies = [answer(gateway, ("carol", "not the passphrase")), answer(gateway, ALICE)]
        assert [reply.status_code for reply in replies] == [403, 403]
        assert alert(replies[0]) == alert(replies[1])
