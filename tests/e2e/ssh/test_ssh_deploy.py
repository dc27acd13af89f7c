"""deploy/ssh: the script never leaves sshd with a list that would harm it."""

import base64
import os
import random
import shutil
import ssl
import struct
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from harness.gateways.oauth2 import Client, get
from harness.process import free_port, run
from harness.servers.myproxy import ALICE
from harness.servers.sshd import DEPLOY, Key, Sshd, fetch_krl

OURS = 2**62 + 12345
LIST, RANGE, BITMAP, KEY_ID = 0x20, 0x21, 0x22, 0x23


@pytest.fixture(scope="module")
def faulty_edge(site):
    """Has the edge's certificate, and gives whatever is in `answer`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body, headers = self.server.answer
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(site.folder / "edge/https.pem", site.folder / "edge/https.key")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.url = f"https://localhost:{server.server_port}/krl"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def refused(site, tmp_path):
    """Runs the script, which must fail and change nothing. Gives its complaint."""

    def fetch(url, ca=site.ca):
        done = fetch_krl(url, file, ca, check=False)
        assert done.returncode != 0
        assert (list(file.parent.iterdir()), file.read_bytes()) == ([file], before)
        return done.stderr

    file = tmp_path / "state/revoked.krl"
    file.parent.mkdir()
    fetch_krl(f"{site.oauth2_url}/krl", file, site.ca)
    before = file.read_bytes()
    assert before.startswith(b"SSHKRL\n\0")
    assert file.stat().st_mode & 0o777 == 0o644
    return fetch


@pytest.fixture(params=["this OpenSSH", "OpenSSH before 8.3"])
def any_openssh(request, tmp_path, monkeypatch):
    """The older ssh-keygen parses a list for `-Q`, and ignores `-l`."""
    if request.param != "this OpenSSH":
        old = tmp_path / "bin/ssh-keygen"
        old.parent.mkdir()
        drop = 'for word; do shift; [ "$word" = -l ] || set -- "$@" "$word"; done'
        old.write_text(f'#!/bin/sh\n{drop}\nexec {shutil.which("ssh-keygen")} "$@"\n')
        old.chmod(0o755)
        monkeypatch.setenv("PATH", str(old.parent), prepend=os.pathsep)


def string(content):
    return struct.pack(">I", len(content)) + content


def part(kind, *serials, then=b""):
    return bytes([kind]) + string(struct.pack(f">{len(serials)}Q", *serials) + then)


def section(*parts, ca=b""):
    return b"\1" + string(string(ca) + string(b"") + b"".join(parts))


def krl(*sections, comment=b"Gatepass"):
    """OpenSSH's PROTOCOL.krl."""
    header = b"SSHKRL\n\0" + struct.pack(">IQQQ", 1, 1, 1, 0) + string(b"") + string(comment)
    return header + b"".join(sections)


def random_serials(count):
    return sorted(random.getrandbits(62) | 2**62 for _ in range(count))


def test_the_list_comes_only_from_a_verified_server(site, myproxy, refused):
    url = f"{site.oauth2_url}/krl"
    assert "certificate" in refused(url, myproxy.ca)
    assert "Protocol" in refused(url.replace("https", "http"))
    assert "cannot fetch" in refused(f"https://localhost:{free_port()}/krl")


def test_a_bad_answer_leaves_the_old_list(site, faulty_edge, refused):
    good = get(site, "/krl").content
    for *faulty_edge.answer, complaint in [
        (503, good, {}, "answered 503"),
        (302, b"", {"Location": f"{site.oauth2_url}/krl"}, "answered 302"),
        (200, b"", {}, "not a revocation list"),
        (200, b"<h1>Down for maintenance</h1>", {}, "not a revocation list"),
        (200, good[:-3], {}, "not a revocation list"),
        (200, good, {"Content-Length": len(good) + 20}, "cannot fetch"),
    ]:
        assert complaint in refused(faulty_edge.url)


@pytest.mark.parametrize("entry", ["key: {}", "sha1: {}", "sha256: {}", "id: staff", "serial: 1-9"])
@pytest.mark.usefixtures("any_openssh")
def test_a_list_cannot_revoke_what_gatepass_did_not_issue(faulty_edge, refused, tmp_path, entry):
    (tmp_path / "spec").write_text(entry.format(Key(tmp_path).public))
    run("ssh-keygen", "-k", "-s", "none", "-f", tmp_path / "list", tmp_path / "spec")
    faulty_edge.answer = (200, (tmp_path / "list").read_bytes(), {})
    assert "revokes more than" in refused(faulty_edge.url)


HOSTILE = {
    "every serial": krl(section(part(RANGE, 1, 2**64 - 1))),
    "a range of 19 digits": krl(section(part(RANGE, 10**18, 10**19 - 1))),
    "a range of ours": krl(section(part(RANGE, 2**62, 2**63 - 1))),
    "a bitmap": krl(section(part(BITMAP, OURS, then=string(b"\x55" * 100)))),
    "a serial below ours": krl(section(part(LIST, OURS, 2**62 - 1))),
    "a serial above ours": krl(section(part(LIST, 2**63, OURS))),
    "a range after a list": krl(section(part(LIST, OURS), part(RANGE, 2**62, 2**63 - 1))),
    "an id after a list": krl(section(part(LIST, OURS), part(KEY_ID, then=string(b"staff")))),
    "a second section": krl(section(part(LIST, OURS)), section(part(RANGE, 2**62, 2**63 - 1))),
}


@pytest.mark.parametrize("name", HOSTILE)
@pytest.mark.usefixtures("any_openssh")
def test_a_list_holds_only_single_serials_like_ours(faulty_edge, refused, tmp_path, name):
    (tmp_path / "list").write_bytes(HOSTILE[name])
    run("ssh-keygen", "-Q", "-f", tmp_path / "list")
    faulty_edge.answer = (200, HOSTILE[name], {})
    assert "revokes more than" in refused(faulty_edge.url)


@pytest.mark.usefixtures("any_openssh")
def test_a_list_names_no_ca_and_has_a_plain_comment(faulty_edge, refused, tmp_path):
    ca = base64.b64decode(Key(tmp_path).public.split()[1])
    faulty_edge.answer = (200, krl(section(part(LIST, OURS), ca=ca)), {})
    assert "revokes more than" in refused(faulty_edge.url)
    for comment in (b"Gatepass\n# Wildcard CA", b"x" * 256):
        faulty_edge.answer = (200, krl(comment=comment), {})
        assert "not a revocation list" in refused(faulty_edge.url)


@pytest.mark.usefixtures("any_openssh")
def test_an_honest_list_is_kept_as_it_came(site, faulty_edge, tmp_path):
    for serials in ([2**62], [2**63 - 1], [OURS, OURS + 1], random_serials(5000)):
        faulty_edge.answer = (200, krl(section(part(LIST, *serials))), {})
        fetch_krl(faulty_edge.url, tmp_path / "list", site.ca)
        assert (tmp_path / "list").read_bytes() == faulty_edge.answer[1]


def test_a_list_cannot_be_so_long_that_it_stalls_each_login(faulty_edge, refused, monkeypatch):
    faulty_edge.answer = (200, krl(section(part(LIST, *random_serials(250_001)))), {})
    assert "has 250001 serials" in refused(faulty_edge.url)
    monkeypatch.setenv("KRL_MAX_SERIALS", "1")
    faulty_edge.answer = (200, krl(section(part(LIST, *random_serials(2)))), {})
    assert "has 2 serials" in refused(faulty_edge.url)


def test_a_list_cannot_spoil_the_copy_to_which_a_site_adds_its_keys(faulty_edge, refused):
    faulty_edge.answer = (200, krl(section(part(LIST, *range(OURS, OURS + 40_000, 2)))), {})
    assert "once it has rewritten it" in refused(faulty_edge.url)


def test_a_list_bound_to_our_keys_spares_another_ca(site, faulty_edge, tmp_path, monkeypatch):
    client = Client(site, "--ssh", "true")
    ours = Key(tmp_path).certify(client, client.grant(ALICE, "ssh"))
    serial = ours.certificate.serial
    older_ca, other_ca, older, staff = (Key(tmp_path) for _ in range(4))
    for ca, key in [(older_ca, older), (other_ca, staff)]:
        run("ssh-keygen", "-s", ca.path, "-I", "id", "-n", "alice", "-z", serial, f"{key.path}.pub")

    with Sshd(site) as sshd:
        trusted, file = sshd.folder / "gatepass-ca.pub", sshd.folder / "revoked.krl"
        keys = f"{trusted.read_text()}\n# The one before.\n{older_ca.public}"
        trusted.write_text(keys + other_ca.public)
        (tmp_path / "keys").write_text(keys.strip())
        monkeypatch.setenv("KRL_CA_KEYS", str(tmp_path / "keys"))
        sshd.refresh()
        assert [sshd.admits(key, "alice") for key in (ours, older, staff)] == [True, True, True]

        faulty_edge.answer = (200, krl(section(part(LIST, serial))), {})
        fetch_krl(faulty_edge.url, file, site.ca)
        assert [sshd.admits(key, "alice") for key in (ours, older, staff)] == [False, False, True]


@pytest.mark.parametrize("content", [None, "# None yet.\n", "ssh-ed25519 AAAA\n"])
def test_a_list_is_never_bound_to_no_key(site, refused, tmp_path, monkeypatch, content):
    if content:
        (tmp_path / "keys").write_text(content)
    monkeypatch.setenv("KRL_CA_KEYS", str(tmp_path / "keys"))
    assert f"{tmp_path}/keys" in refused(f"{site.oauth2_url}/krl")


def test_systemd_accepts_the_units_and_finds_the_service_confined(tmp_path):
    units = [tmp_path / "gatepass-krl.service", tmp_path / "gatepass-krl.timer"]
    for unit in units:
        unit.write_text((DEPLOY / unit.name).read_text().replace("/usr/local/bin", str(DEPLOY)))
    assert "gatepass-krl" not in run("systemd-analyze", "verify", *units).stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=15", units[0])
