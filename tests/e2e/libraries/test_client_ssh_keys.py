"""The libraries keep a grant's SSH key, and let the caller choose it, against Debian's sshd."""

import base64
import hashlib
import json
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jwt
import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat
from harness.fakes.faulty_service import FaultyService, answer
from harness.gateways.examples import INSTALLERS, Example
from harness.gateways.oauth1 import CALLBACK, private_pem, rsa_key
from harness.process import Process, run
from harness.servers.myproxy import ALICE
from harness.servers.sshd import Key, Sshd
from harness.users.forms import sign_in

KEY = rsa_key("gateway")
PLAIN = serialization.NoEncryption()
# The released library's Grant, from an ObjectOutputStream.
SERIALIZED = (
    "rO0ABXNyABVnYXRlcGFzcy5jbGllbnQuR3JhbnQAAAAAAAAAAAIABEwAC2FjY2Vzc1Rva2VudAASTGphdmEvbGFu"
    "Zy9TdHJpbmc7TAAMcmVmcmVzaFRva2VucQB+AAFMAAVzY29wZXQAEExqYXZhL3V0aWwvTGlzdDtMAAh1c2VybmFt"
    "ZXEAfgABeHB0AAdhYy1jZXNzdAAIcmUtZnJlc2hzcgARamF2YS51dGlsLkNvbGxTZXJXjqu2OhuoEQMAAUkAA3Rh"
    "Z3hwAAAAAXcEAAAAAXQAA3NzaHh0AAVhbGljZQ=="
)


@pytest.fixture(scope="module", params=INSTALLERS)
def installed(request, tmp_path_factory):
    return INSTALLERS[request.param](tmp_path_factory.mktemp(request.param))


@pytest.fixture(scope="module")
def gateway(site):
    return site.add_gateway("--redirect-uri", CALLBACK, "--ssh", "true", "--renewal-days", "7")


@pytest.fixture(scope="module")
def sshd(site):
    with Sshd(site) as server:
        yield server


@pytest.fixture
def example(installed, site, gateway, tmp_path):
    (tmp_path / "key").write_text(private_pem(KEY))
    settings = {"url": site.oauth2_url, "ca_file": site.ca, "consumer_key": gateway.consumer_key}
    return Example(installed, tmp_path, key_file=tmp_path / "key", **settings)


@pytest.fixture
def granted(example, site):
    finish(example, site)
    return example


@pytest.fixture
def agent(tmp_path):
    """Gives its socket, whose path must be short."""
    with tempfile.TemporaryDirectory() as folder:
        socket = Path(folder) / "socket"
        with Process(tmp_path / "agent", "ssh-agent", "-D", "-a", socket) as process:
            process.wait_for(socket.exists, "ssh-agent")
            yield socket


@pytest.fixture(scope="module")
def brought(tmp_path_factory):
    """Maps a name to a key file's content and its public key."""
    folder, files = tmp_path_factory.mktemp("brought"), {}
    kinds = ["ed25519", "ecdsa -b 256", "ecdsa -b 384", "ecdsa -b 521", "rsa -b 2048"]
    kinds += ["ecdsa -b 256 -m PEM", "ecdsa -b 521 -m PKCS8", "rsa -b 2048 -m PEM"]
    for kind in [*kinds, "rsa -b 2048 -m PKCS8"]:
        key = Key(folder, f"-t {kind}")
        files[kind] = key.path.read_bytes(), bare(key.public)

    text, public = files["ed25519"][0].decode(), files["ed25519"][1]
    files["CRLF and a BOM"] = text.strip().replace("\n", "\r\n").encode("utf-8-sig"), public
    files["indented UTF-16"] = text.replace("\n", "\r\n  ").encode("utf-16"), public
    key = ed25519.Ed25519PrivateKey.generate()
    for encoding in (Encoding.PEM, Encoding.DER):
        files[str(encoding)] = key.private_bytes(encoding, PrivateFormat.PKCS8, PLAIN), line(key)
    # Its first byte is zero, which each format writes in its own way.
    key = ec.derive_private_key(2**240 + 12345, ec.SECP256R1())
    sec1 = key.private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, PLAIN).decode()
    parameters = run("openssl", "ecparam", "-name", "prime256v1").stdout
    files["after EC PARAMETERS"] = (parameters + sec1).encode(), line(key)
    for flags in ["-no_public", "-param_enc explicit"]:
        files[flags] = run("openssl", "ec", *flags.split(), input=sec1).stdout.encode(), line(key)
    return files


def finish(example, site, **settings):
    returned = sign_in(site, example.step("authorize", CALLBACK), ALICE).headers["Location"]
    example.step("finish", returned, **settings)


def written(example):
    return SimpleNamespace(path=example.out.with_suffix(".ssh"))


def certified(example):
    """The key in the certificate that was written last."""
    content = Path(f"{written(example).path}-cert.pub").read_bytes().strip()
    key = serialization.load_ssh_public_identity(content).public_key()
    return key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()


def line(private):
    return private.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()


def bare(public):
    return " ".join(public.split()[:2])


def forget_key(example):
    """Leaves the grant as the released libraries stored it."""
    example.state = {name: value for name, value in example.state.items() if name != "ssh_key"}


def admits_by_agent(sshd, agent, certificate, folder):
    """ssh is given no private key, so only the agent can sign."""
    (folder / "certificate").write_text(certificate)
    key = serialization.load_ssh_public_identity(certificate.strip().encode()).public_key()
    (folder / "alone.pub").write_bytes(key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH))
    flags = [f"-oIdentityAgent={agent}", f"-oCertificateFile={folder}/certificate"]
    return sshd.admits(SimpleNamespace(path=folder / "alone.pub"), "alice", *flags)


def test_a_key_in_an_agent_logs_in_with_the_renewed_certificate(granted, sshd, agent):
    path = written(granted).path
    before, certificate = path.read_bytes(), Path(f"{path}-cert.pub")
    first = certificate.read_text()
    run("ssh-add", "-k", path, env={"SSH_AUTH_SOCK": agent})
    for _ in range(2):
        granted.step("renew")
    assert certificate.read_text() != first
    assert admits_by_agent(sshd, agent, certificate.read_text(), granted.folder)
    assert path.read_bytes() == before and first.startswith("ssh-ed25519-cert")


def test_each_grant_has_its_own_key(granted, site):
    first = certified(granted)
    finish(granted, site)
    assert certified(granted) != first


def test_a_grant_stored_with_no_key_gets_one_once_and_the_same_in_each_library(granted, sshd):
    forget_key(granted)
    text = f"gatepass ssh key {granted.state['refresh_token']}".encode()
    seed = hashlib.sha256(KEY.sign(text, padding.PKCS1v15(), hashes.SHA256())).digest()
    for _ in range(2):
        granted.step("renew")
        assert certified(granted) == line(ed25519.Ed25519PrivateKey.from_private_bytes(seed))
    assert sshd.admits(written(granted), "alice")


@pytest.mark.parametrize("stored", ["with a key", "with none"])
def test_workers_that_renew_one_stored_grant_get_one_key(granted, installed, stored):
    if stored == "with none":
        forget_key(granted)
    workers = [Example(installed, granted.folder / name, **granted.settings) for name in "abc"]
    for worker in workers:
        worker.folder.mkdir()
        shutil.copy(granted.state_file, worker.state_file)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda worker: worker.step("renew"), workers))
    assert len({certified(worker) for worker in workers}) == 1


@pytest.mark.parametrize(("name", "bits"), [("ed25519", "256"), ("ecdsa", "256"), ("rsa", "3072")])
def test_a_chosen_type_logs_in_and_is_kept(example, site, sshd, name, bits):
    finish(example, site, ssh_key_type=name)
    first = certified(example)
    described = run("ssh-keygen", "-lf", "-", input=first).stdout.split()
    assert (described[0], described[-1]) == (bits, f"({name.upper()})")
    example.step("renew")
    assert certified(example) == first and sshd.admits(written(example), "alice")


def test_a_brought_key_logs_in_whatever_its_form_and_is_kept(granted, sshd, brought):
    for name, (content, public) in brought.items():
        (granted.folder / "brought").write_bytes(content)
        granted.step("renew", ssh_key_file="brought")
        assert certified(granted) == public, name
        assert sshd.admits(written(granted), "alice"), name
    granted.step("renew")
    assert certified(granted) == public


def test_a_key_that_cannot_be_used_is_named_and_not_quoted(example, brought):
    def made(flags):
        return Key(example.folder, flags).path.read_bytes()

    def damaged(name, offset):
        first, *body, last = brought[name][0].decode().splitlines()
        block = bytearray(base64.b64decode("".join(body)))
        block[offset] ^= 1
        return f"{first}\n{base64.b64encode(block).decode()}\n{last}\n".encode()

    whole, public = brought["ed25519"]
    other_curve = run("openssl", "ecparam", "-name", "secp256k1", "-genkey").stdout.encode()
    locked = ["-t ed25519 -a 1", "-t ecdsa -m PEM", "-t ecdsa -m PKCS8"]
    cases = [(made(f"{flags} -N passphrase"), "is encrypted") for flags in locked]
    bad = [b"", public.encode(), whole[:200] + whole[271:], other_curve, made("-t rsa -b 1024")]
    # Each offset is inside the secret number.
    bad += [damaged("ed25519", 170), damaged("ecdsa -b 256", 280), damaged("rsa -b 2048", 700)]
    bad += [damaged("ecdsa -b 256 -m PEM", 20)]
    for content, words in cases + [(content, "whole private key") for content in bad]:
        (example.folder / "brought").write_bytes(content)
        error = example.fail("Config", "renew", ssh_key_file="brought")
        assert words in error and "AAAA" not in error


def test_a_damaged_stored_key_is_not_replaced(granted):
    granted.state |= {"ssh_key": granted.state["ssh_key"][:200]}
    assert "whole private key" in granted.fail("Config", "renew")


def test_a_key_that_only_an_agent_has_gets_a_certificate(granted, sshd, agent):
    key = Key(granted.folder, "-t ecdsa")
    run("ssh-add", key.path, env={"SSH_AUTH_SOCK": agent})
    key.path.unlink()
    listed = run("ssh-add", "-L", env={"SSH_AUTH_SOCK": agent}).stdout
    (granted.folder / "public").write_text(listed, "utf-8-sig", newline="\r\n")
    assert admits_by_agent(sshd, agent, granted.step("certify", "public"), granted.folder)


@pytest.fixture
def signing(example):
    """Stands in for Gatepass, to show what is sent. `ssh-keygen` signs with the key in `ca_key`."""

    def sshcert(handler):
        service.sent.append(handler.form["public_key"])
        (example.folder / "sent.pub").write_text(service.sent[-1])
        run("ssh-keygen", "-s", service.ca_key.path, "-I", "id", example.folder / "sent.pub")
        answer(service.spoil((example.folder / "sent-cert.pub").read_text()))(handler)

    with FaultyService(example.folder) as service:
        claims = {"iss": service.url, "aud": example.settings["consumer_key"], "sub": "alice"}
        id_token = jwt.encode(claims | {"exp": int(time.time()) + 600}, KEY, "RS256")
        tokens = {"access_token": "ac-cess", "refresh_token": "re-fresh"}
        renewed = json.dumps(tokens | {"id_token": id_token, "scope": "ssh"})
        service.answers = {"/token": answer(renewed), "/sshcert": sshcert}
        service.sent, service.spoil, service.ca_key = [], str, Key(example.folder)
        example.settings |= {"url": service.url, "ca_file": service.ca}
        example.state = tokens | {"username": "alice", "scope": ["ssh"]}
        yield service


@pytest.mark.parametrize(("kind", "ca"), [("ed25519", "rsa -b 2048"), ("ecdsa", "ecdsa")])
def test_a_fido_key_gets_a_certificate_from_any_type_of_ca(example, signing, kind, ca):
    name, blob = Key(example.folder, f"-t {kind}").public.split()[:2]
    fido = f"sk-{name}@openssh.com"
    blob = len(fido).to_bytes(4) + fido.encode() + base64.b64decode(blob)[4 + len(name) :]
    public = f"{fido} {base64.b64encode(blob + (4).to_bytes(4) + b'ssh:').decode()}"
    (example.folder / "public").write_text(f"no-touch-required {public} alice's token\n")
    signing.ca_key = Key(example.folder, f"-t {ca}")
    assert example.step("certify", "public").startswith(f"sk-{name}-cert-v01@openssh.com ")
    assert signing.sent == [public]


def test_nothing_but_one_public_key_is_sent(example, signing):
    key = Key(example.folder)
    for text, words in [
        (key.path.read_text(), "private key"),
        ("", "one line"),
        (key.public[:60], "one line"),
        (key.public + signing.ca_key.public, "one line"),
    ]:
        (example.folder / "public").write_text(text)
        assert words in example.fail("Config", "certify", "public")
    assert signing.sent == []


def test_a_certificate_that_is_cut_short_is_refused(example, signing):
    signing.spoil = lambda certificate: bare(certificate)[:-40]
    assert "no SSH certificate" in example.fail(
        "Protocol", "certify", f"{Key(example.folder).path}.pub"
    )


@pytest.mark.parametrize("installed", ["java"], indirect=True)
def test_a_grant_in_an_old_servlet_session_still_loads(installed, tmp_path):
    (tmp_path / "Load.java").write_text(
        """class Load { public static void main(String[] words) throws Exception {
          var stored = java.util.Base64.getDecoder().decode(words[0]);
          var bytes = new java.io.ByteArrayInputStream(stored);
          var grant = (gatepass.client.Grant) new java.io.ObjectInputStream(bytes).readObject();
          var old = new gatepass.client.Grant("alice", grant.scope(), "ac-cess", "re-fresh");
          System.out.print(grant.equals(old) + " " + grant.sshKey());
        } }"""
    )
    assert run(*installed[0][:-1], tmp_path / "Load.java", SERIALIZED).stdout == "true null"
