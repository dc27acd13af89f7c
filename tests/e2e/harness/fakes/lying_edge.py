"""Stands between a computer and the test site's edge, and can change the JSON that comes back."""

import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import requests


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site, route = self.server.site, self.path.removeprefix("/oauth2")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {name: self.headers[name] for name in ("Content-Type", "Authorization")}
        options = {"data": body, "headers": headers, "verify": site.ca, "timeout": 30}
        reply = requests.request(self.command, site.oauth2_url + route, **options)
        lie = self.server.lies.get(route)
        content = json.dumps(lie(reply.json())).encode() if lie else reply.content
        self.send_response(reply.status_code)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_GET

    def log_message(self, *_):
        pass


class LyingEdge(ThreadingHTTPServer):
    """It has the HTTPS key of a `Cluster`'s edge. `lies` maps a route to a change of its answer."""

    def __init__(self, site):
        super().__init__(("127.0.0.1", 0), Handler)
        self.site, self.lies, folder = site, {}, site["edge"][0].folder
        self.oauth2_url = f"https://localhost:{self.server_port}/oauth2"
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(folder / "https.pem", folder / "https.key")
        self.socket = tls.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
