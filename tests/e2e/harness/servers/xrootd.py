"""XRootD with its SciTokens plugin, set up as docs/operators/resources.md says."""

import shutil
import socket

import requests

from harness.manual.resources import blocks
from harness.process import Process, free_port
from harness.servers.trusting import trusting

# XRootD cannot be told which address to listen on, but it takes a socket as if from systemd.
ACTIVATE = 'exec 3<&"$1"; shift; LISTEN_FDS=1 LISTEN_PID=$$ exec "$@"'
# It sets every folder above its admin path to mode 700, so that path must not go through ours.
OWN_CONFIG = "all.adminpath /mnt\nall.pidpath /mnt\nxrd.network nodnr\nscitokens.trace all\n"


class XRootD(Process):
    """It serves `files` to the tokens of one resource."""

    def __init__(self, site, folder, resource, audience):
        self.site, self.port, self.files = site, free_port(), folder / "data"
        self.files.mkdir(parents=True)
        for name in "pem", "key":
            shutil.copy(site.folder / f"edge/https.{name}", folder / f"host.{name}")
        (folder / "host.pem").chmod(0o644)
        [config], [issuers] = (blocks(site, "XRootD", it) for it in ("text", "ini"))
        config = config.replace("/etc/xrootd", "/mnt").replace("/srv/xrootd", "/mnt")
        (folder / "xrootd.cfg").write_text(config.replace("1094", str(self.port)) + OWN_CONFIG)
        issuers = issuers.replace("/resources/data", f"/resources/{resource}")
        issuers = issuers.replace("https://storage.example.org", audience)
        (folder / "scitokens.cfg").write_text(issuers)

        command = [*trusting(site, folder), "xrootd", "-I", "v4", "-c", "/mnt/xrootd.cfg"]
        with socket.create_server(("127.0.0.1", self.port)) as listener:
            command = ["bash", "-c", ACTIVATE, "-", listener.fileno(), *command]
            options = {"env": {"XDG_CACHE_HOME": "/mnt"}, "pass_fds": [listener.fileno()]}
            super().__init__(folder / "xrootd", *command, cwd=folder, **options)
        ready = f":{self.port} initialization completed"
        self.wait_for(lambda: ready in self.log, "XRootD")

    def add(self, path):
        """Makes a file that holds its own path."""
        file = self.file(path)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(path)
        return path

    def file(self, path):
        return self.files / path.removeprefix("/")

    def call(self, method, path, token, data=None):
        url = f"https://localhost:{self.port}/data{path}"
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        options = {"data": data, "headers": headers, "verify": self.site.ca, "timeout": 30}
        return requests.request(method, url, **options)

    def serves(self, path, token):
        """Anything but the file or a refusal is an error."""
        reply = self.call("GET", path, token)
        if reply.status_code == 403:
            return False
        assert (reply.status_code, reply.text) == (200, self.file(path).read_text()), self.log
        return True
