"""Apache with mod_auth_openidc, set up as Open OnDemand's ood-portal.conf.erb does."""

import os
import secrets
import shutil
import tempfile
from pathlib import Path

import yaml

from harness.manual.recipe import Recipe
from harness.process import Process, free_port, is_listening

MODULES = ["mpm_event", "authn_core", "authz_core", "authz_user", "alias", "headers", "ssl"]
MODULES += ["auth_openidc"]


class OnDemand(Process):
    """Its dashboard tells in headers what an app would be given. `settings` add to the manual's."""

    def __init__(self, site, **settings):
        # Not under pytest's folder, which the account that runs the server cannot enter.
        self.folder = Path(tempfile.mkdtemp(prefix="gatepass-apache-"))
        self.folder.chmod(0o755)
        self.port = free_port()
        self.url = f"https://localhost:{self.port}"
        self.dashboard = f"{self.url}/pun/dashboard"
        recipe = Recipe(site, "Open OnDemand", self.url)
        self.client = recipe.client
        portal = yaml.safe_load(*recipe.blocks("yaml"))
        portal["oidc_settings"] |= {"OIDCCABundlePath": self.folder / "ca.pem", **settings}

        (self.folder / "pun").mkdir()
        (self.folder / "pun/dashboard").write_text("The dashboard")
        shutil.copyfile(site.ca, self.folder / "ca.pem")
        config = self.folder / "httpd.conf"
        config.write_text("\n".join([*self._server(site), *self._portal(portal), ""]))
        # Apache stops by signalling its whole process group, so it needs one of its own.
        command = ["apache2", "-d", self.folder, "-f", config, "-DFOREGROUND"]
        super().__init__(self.folder / "apache", *command, start_new_session=True)
        self.wait_for(lambda: is_listening(self.port), "Apache")

    def _server(self, site):
        for name in MODULES:
            yield f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so"
        if os.geteuid() == 0:
            yield from ["User nobody", "Group nogroup"]
        yield f"""
            ServerName localhost
            Listen 127.0.0.1:{self.port}
            DefaultRuntimeDir .
            PidFile httpd.pid
            ErrorLog apache.log
            DocumentRoot {self.folder}
            SSLEngine On
            SSLCertificateFile {site.folder}/edge/https.pem
            SSLCertificateKeyFile {site.folder}/edge/https.key
            Header set Remote-User "expr=%{{REMOTE_USER}}"
            Header set Access-Token %{{OIDC_access_token}}e
        """

    def _portal(self, portal):
        """Values that are not from `portal` are Open OnDemand's defaults."""
        yield f"""
            OIDCProviderMetadataURL {portal["oidc_provider_metadata_url"]}
            OIDCClientID {portal["oidc_client_id"]}
            OIDCClientSecret {portal["oidc_client_secret"]}
            OIDCRedirectURI {self.url}{portal["oidc_uri"]}
            OIDCRemoteUserClaim preferred_username
            OIDCScope "{portal["oidc_scope"]}"
            OIDCCryptoPassphrase {secrets.token_hex()}
            OIDCSessionInactivityTimeout 28800
            OIDCSessionMaxDuration 28800
            OIDCStateMaxNumberOfCookies 10 true
            OIDCCookieSameSite Off
            Redirect /logout "{portal["logout_redirect"]}"
        """
        yield from (f"{name} {value}" for name, value in portal["oidc_settings"].items())
        for path in ["/pun", portal["oidc_uri"]]:
            yield from [f"<Location {path}>", *portal["auth"], "</Location>"]

    def __exit__(self, *_):
        self.stop()
        # pytest shows this only if the test has failed.
        print(self.log)
        shutil.rmtree(self.folder)
