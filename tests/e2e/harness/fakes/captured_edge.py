"""Has the HTTPS key of a `DevSite`'s edge, and gives a node whatever `answer` returns."""

import contextlib
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        content = self.server.answer().encode()
        with contextlib.suppress(OSError):
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)
        self.server.count += 1

    def log_message(self, *_):
        pass


class CapturedEdge(ThreadingHTTPServer):
    def __init__(self, site, answer):
        super().__init__(("127.0.0.1", 0), Handler)
        self.answer, self.count = answer, 0
        self.oauth2_url = f"https://localhost:{self.server_port}/oauth2"
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(site.folder / "edge/https.pem", site.folder / "edge/https.key")
        self.socket = tls.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
