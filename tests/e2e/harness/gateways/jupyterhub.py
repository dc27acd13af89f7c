"""A real JupyterHub, with its proxy. It borrows the edge's certificate for localhost."""

import secrets

import requests

from harness.manual.recipe import Recipe
from harness.process import Process, free_port


class JupyterHub(Process):
    def __init__(self, site, folder):
        port, self.token = free_port(), secrets.token_hex()
        self.site, self.url = site, f"https://localhost:{port}"
        recipe = Recipe(site, "JupyterHub", self.url)
        self.client = recipe.client
        reader = {"name": "test", "services": ["test"], "scopes": ["admin:users"]}
        settings = {
            "JupyterHub.ip": "127.0.0.1",
            "JupyterHub.port": port,
            "JupyterHub.hub_port": free_port(),
            "JupyterHub.ssl_cert": str(site.folder / "edge/https.pem"),
            "JupyterHub.ssl_key": str(site.folder / "edge/https.key"),
            "JupyterHub.services": [{"name": "test", "api_token": self.token}],
            "JupyterHub.load_roles": [reader],
            "ConfigurableHTTPProxy.api_url": f"http://127.0.0.1:{free_port()}",
            "GenericOAuthenticator.http_request_kwargs": {"ca_certs": site.ca},
            # The hub would otherwise check a user's token only every five minutes.
            "GenericOAuthenticator.auth_refresh_age": 1,
        }
        lines = [f"c.{name} = {value!r}" for name, value in settings.items()]
        (folder / "jupyterhub_config.py").write_text("\n".join(recipe.blocks("python") + lines))
        env = {"JUPYTERHUB_CRYPT_KEY": secrets.token_hex()}
        super().__init__(folder / "hub", "jupyterhub", env=env, cwd=folder)

    def wait_ready(self):
        self.wait_for(lambda: "JupyterHub is now running" in self.log, "the hub")

    def auth_state(self, name):
        """What the hub would give to a spawner's hook."""
        headers = {"Authorization": f"token {self.token}"}
        url = f"{self.url}/hub/api/users/{name}"
        reply = requests.get(url, headers=headers, verify=self.site.ca, timeout=70)
        return reply.json()["auth_state"]
