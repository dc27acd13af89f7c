"""An API behind Apache with mod_oauth2, set up as docs/operators/resources.md says."""

import re

import requests

from harness.manual.resources import blocks
from harness.process import Process, free_port, is_listening
from harness.servers.trusting import trusting

MODULES = ["mpm_event", "authn_core", "authz_core", "headers", "oauth2"]


class ApacheApi(Process):
    """Its one page is `/usage`, which names the caller in the header `Remote-User`."""

    def __init__(self, site, folder, introspects=False):
        self.port, start = free_port(), trusting(site, folder)
        guard, other_line = blocks(site, "An API behind Apache", "apache")
        if introspects:
            guard = re.sub("OAuth2TokenVerify .*\n", other_line, guard)
        (folder / "usage").write_text("42 hours")
        modules = [f"LoadModule {it}_module /usr/lib/apache2/modules/mod_{it}.so" for it in MODULES]
        server = f"""
            ServerName localhost
            Listen 127.0.0.1:{self.port}
            DefaultRuntimeDir .
            PidFile httpd.pid
            ErrorLog apache.log
            DocumentRoot /mnt
            Header set Remote-User "expr=%{{REMOTE_USER}}"
        """
        (folder / "httpd.conf").write_text("\n".join([*modules, server, guard]))
        # Apache stops by signalling its whole process group, so it needs one of its own.
        command = [*start, "apache2", "-d", "/mnt", "-f", "httpd.conf", "-DFOREGROUND"]
        super().__init__(folder / "apache", *command, start_new_session=True)
        self.wait_for(lambda: is_listening(self.port), "Apache")

    def get(self, token, **headers):
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        return requests.get(f"http://127.0.0.1:{self.port}/usage", headers=headers, timeout=30)
