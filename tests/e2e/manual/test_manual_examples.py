"""The manual's programs are copies of example files, and here those files run."""

import json
import re
import runpy
import sys
from pathlib import Path
from types import MappingProxyType

import jwt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_ssh_public_identity
from harness.gateways.oauth1 import private_pem, public_pem, query, rsa_key
from harness.gateways.oauth2 import GETCERT
from harness.gateways.storage import ALLOW, add_storage
from harness.manual.markdown import pages
from harness.manual.terminal import LIBRARY, Terminal, shell_blocks
from harness.process import BINARY, ROOT, run
from harness.servers.ldap import ALICE
from harness.servers.sshd import Key, Sshd
from harness.sites.alpine_and_birch import AlpineAndBirch
from harness.sites.dev import DevSite
from harness.users.forms import sign_in

EXAMPLES = ROOT / "docs/gateways/examples"
RUST = ROOT / "clients/rust/examples/first_certificate.rs"
FILES = [*(path for path in ROOT.glob("docs/*/examples/*") if path.is_file()), RUST]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    clusters = AlpineAndBirch(with_slurm=False)
    with DevSite(tmp_path_factory.mktemp("manual") / "dev", clusters=clusters) as site:
        add_storage(site)
        yield site


@pytest.fixture(scope="module")
def sshd(site):
    with Sshd(site) as server:
        yield server


@pytest.fixture
def terminal(site, tmp_path):
    return Terminal(site, tmp_path)


def logs_in(sshd, key_file):
    key = Key(key_file.parent)
    key.path = key_file
    return sshd.admits(key, "alice")


def example(name):
    """Gives the file's functions and constants."""
    return runpy.run_path(EXAMPLES / f"{name}.py")


@pytest.fixture
def gateway(site, tmp_path, monkeypatch):
    """An approved gateway, whose key is in `private.pem` in the working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(LIBRARY)
    Path("private.pem").write_text(private_pem(rsa_key("gateway")))
    return site.client("--ssh", "true", *ALLOW)


@pytest.fixture
def client(site, gateway):
    from gatepass_client import oauth2

    key = Path("private.pem").read_bytes()
    return oauth2.Client(site.oauth2_url, gateway.id, key, ca_file=site.ca)


def approve(site, url):
    return sign_in(site, url, ALICE).headers["Location"]


def grant_of(site, client, scopes):
    pending = client.request_authorization("https://gateway.example/back", scopes)
    return client.get_grant(pending, approve(site, pending.url))


def test_each_program_in_the_manual_is_a_whole_example_file_and_each_file_is_shown():
    def without_its_heading(path):
        return re.sub(r'\A(""".*"""|//!.*)\n\n', "", path.read_text())

    files = {without_its_heading(path): path for path in FILES}
    blocks = [block for page in pages() for block in page.blocks("python", "py", "java", "rust")]
    # test_gateway_software.py runs this one straight from the page.
    blocks = [block for block in blocks if not block.text.startswith("c.JupyterHub.")]
    assert [block.place for block in blocks if block.text not in files] == []
    assert {files[block.text] for block in blocks} == set(FILES)


def test_each_example_file_is_named_here():
    text = Path(__file__).read_text()
    assert [path.name for path in FILES if not re.search(rf"\b{path.stem}\b", text)] == []


def test_the_guide_for_gateways_gives_a_certificate_that_logs_in(terminal, sshd):
    _, _, last = shell_blocks("docs/gateways/README.md")
    assert "first_certificate.py" in last
    terminal.make_a_gateway()
    assert "id_gateway now logs in as alice" in terminal.type(last)
    assert logs_in(sshd, terminal.folder / "id_gateway")


def test_the_same_program_in_java_and_in_rust_does_too(terminal, sshd):
    terminal.make_a_gateway()
    # test_clients.py builds the jar with Maven, which takes much longer.
    sources = "-sourcepath clients/java/src/main/java docs/gateways/examples/FirstCertificate.java"
    quick = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    terminal.type(f"JAVA_TOOL_OPTIONS='{quick}' javac -Xlint:all -Werror -d classes {sources}")
    java = f"java {quick} -cp classes FirstCertificate"
    for program in [java, BINARY.parent / "examples" / RUST.stem]:
        assert "id_gateway now logs in as alice" in terminal.type(f"rm -f id_gateway*\n{program}")
        assert logs_in(sshd, terminal.folder / "id_gateway")


def test_the_example_gateway_takes_each_step_as_its_page_says(terminal, site):
    terminal.make_a_gateway()
    printed = "".join(map(terminal.type, shell_blocks("docs/gateways/command-line.md")))
    assert "X-SLURM-USER-TOKEN" in printed
    assert re.search(r"subject=.*alice", printed)
    assert logs_in(site.sshd["alpine"], terminal.folder / "id_alpine")


def test_a_gateway_registers_and_keeps_its_record_as_its_page_says(terminal, site):
    make, register, note, _, _, read, ask, rotate = shell_blocks("docs/gateways/joining.md")
    first = json.loads(terminal.type(f"export CURL_CA_BUNDLE={site.ca}\n{make}{register}"))
    key, token = first["client_id"], first["registration_access_token"]
    terminal.type(note.replace("YOUR_CONSUMER_KEY", key).replace("YOUR_REGISTRATION_TOKEN", token))
    before = site.json("gateway", "approve", key, "--as-requested")["key_fingerprint"]
    terms = json.loads(terminal.type(read))["terms"]
    assert (terms["clusters"], terms["folders"]) == (["alpine"], ["~/gateways/flood"])
    assert json.loads(terminal.type(ask)) == ["renewal_days"]
    assert json.loads(terminal.type(rotate))["key_fingerprint"] != before
    site.cli("gateway", "reject", key, "--request")


def test_staff_approve_a_gateway_as_their_guide_says(terminal, site):
    key = site.add_gateway(name="Waiting Portal", approve=False).consumer_key
    (terminal.folder / "public.pem").write_text(public_pem(rsa_key("gateway")))
    look, fingerprint, decide, choose_config = shell_blocks("docs/staff/README.md")
    terminal.type(f"{choose_config}export KEY={key}")
    shown = terminal.type(look)
    assert "SHA256:" + terminal.type(fingerprint).strip() in shown

    listed = [sys.executable, ROOT / "docs/reference/examples/list_queue.py"]
    assert run(*listed, cwd=terminal.folder).stdout == f"{key} Waiting Portal\n"
    terminal.type(decide)
    assert run(*listed, cwd=terminal.folder).stdout == ""


def test_a_web_gateway_gets_a_grant_and_renews_it(site, client, sshd, tmp_path):
    handlers, session = example("web_handlers"), {}
    returned = approve(site, handlers["begin"](client, session))
    job = {"grant": handlers["back"](client, session, returned).to_json(), "key_file": "new"}
    for _ in range(2):
        example("exchange")["before_each_login"](client, MappingProxyType(job))
        assert logs_in(sshd, tmp_path / "new")

    first = grant_of(site, client, [GETCERT, "offline_access"]).to_json()
    job = {"grant": first, "proxy_file": "x509up"}
    example("renewal")["renew"](client, job)
    assert job["grant"] != first
    assert x509.load_pem_x509_certificates(Path("x509up").read_bytes())

    workers = example("workers")
    grant = handlers["back"](client, session, approve(site, handlers["begin"](client, session)))
    workers["after_approval"](client, grant, "alice.json")
    workers["before_each_login"](client, "alice.json", "kept")
    assert logs_in(sshd, tmp_path / "kept")


def test_a_gateway_gets_a_token_for_one_folder(site, client):
    steps = example("storage")
    pending = steps["begin"](client)
    grant = client.get_grant(pending, approve(site, pending.url))
    token = steps["before_each_download"](client, grant)["Authorization"].removeprefix("Bearer ")
    claims = jwt.decode(token, options={"verify_signature": False})
    assert claims["aud"] == steps["STORAGE"]
    assert claims["scope"] == "storage.read:/users/alice/files/run7"


def test_a_gateway_chooses_its_ssh_key(site, client, tmp_path):
    ways, key = example("ssh_keys"), Key(tmp_path)
    grant = grant_of(site, client, ["ssh", "offline_access"])
    chosen = ways["for_servers_in_fips_mode"](grant)
    assert client.get_ssh_certificate(chosen).certificate.startswith("ecdsa-sha2-nistp256-cert")
    chosen = client.renew(ways["for_a_key_that_you_have"](grant, key.path))
    lines = [client.get_ssh_certificate(chosen).certificate]
    in_an_agent = ways["for_a_key_in_an_agent_or_a_token"]
    lines.append(in_an_agent(client, client.renew(chosen), f"{key.path}.pub"))
    for line in lines:
        certified = load_ssh_public_identity(line.encode()).public_key()
        assert certified == load_ssh_public_identity(key.public.encode())


def test_a_gateway_gets_both_credentials_for_a_cluster(site, client, tmp_path):
    steps, alpine = example("clusters"), site.sshd["alpine"]
    grant = grant_of(site, client, steps["SCOPES"])
    assert steps["prepare_ssh"](client, grant) == [f"127.0.0.1:{alpine.port}"]
    assert Path("known_hosts").read_text().split() == alpine.known_hosts.read_text().split()[:3]
    assert logs_in(alpine, tmp_path / "id_alpine")
    url, headers = steps["prepare_slurm"](client, grant)
    assert url.startswith("http://127.0.0.1:")
    assert headers["X-SLURM-USER-NAME"] == "alice"


def test_a_gateway_gets_an_x509_certificate_by_either_protocol(site, gateway, client):
    def collected():
        text = Path("x509up").read_bytes()
        Path("x509up").unlink()
        return x509.load_pem_x509_certificates(text)[0].subject.rfc4514_string()

    newer, older, session = example("x509_oauth2"), example("x509_oauth1"), {}
    newer["fetch"](client, grant_of(site, client, newer["SCOPES"]))
    assert "CN=alice" in collected()
    client = older["connect"](site.url, gateway.id, site.ca)
    returned = approve(site, older["begin"](client, session))
    assert older["back"](client, session, query(returned)) == "alice"
    assert "CN=alice" in collected()


def test_authlib_alone_gets_a_certificate_that_logs_in(site, gateway, sshd, tmp_path, monkeypatch):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", site.ca)
    steps, session, key = example("with_authlib"), {}, Key(tmp_path)
    common = steps["connect"](gateway.id, Path("private.pem").read_text()), site.oauth2_url
    tokens = steps["back"](*common, session, approve(site, steps["begin"](*common, session)))
    line = steps["certify"](*common, steps["renew"](*common, tokens), key.public)
    Path(f"{key.path}-cert.pub").write_text(line)
    assert sshd.admits(key, "alice")
