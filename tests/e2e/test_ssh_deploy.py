"""deploy/ssh: the script never leaves sshd with a list that would harm it."""

import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from harness.oauth2 import get
from harness.process import free_port, run
from harness.sshd import DEPLOY, Key, fetch_krl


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
def test_a_list_cannot_revoke_what_gatepass_did_not_issue(faulty_edge, refused, tmp_path, entry):
    (tmp_path / "spec").write_text(entry.format(Key(tmp_path).public))
    run("ssh-keygen", "-k", "-s", "none", "-f", tmp_path / "list", tmp_path / "spec")
    faulty_edge.answer = (200, (tmp_path / "list").read_bytes(), {})
    assert "revokes more than" in refused(faulty_edge.url)


def test_systemd_accepts_the_units_and_finds_the_service_confined(tmp_path):
    units = [tmp_path / "gatepass-krl.service", tmp_path / "gatepass-krl.timer"]
    for unit in units:
        unit.write_text((DEPLOY / unit.name).read_text().replace("/usr/local/bin", str(DEPLOY)))
    assert "gatepass-krl" not in run("systemd-analyze", "verify", *units).stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=15", units[0])
