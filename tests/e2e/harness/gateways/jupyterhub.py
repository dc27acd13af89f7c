"""A real JupyterHub, with its proxy. It borrows the edge's certificate for localhost."""

import secrets
import sys
import sysconfig

import requests

from harness.gateways.oauth1 import private_pem
from harness.manual.recipe import Recipe
from harness.process import Process, free_port, run
from harness.servers.slurm import NOBODY
from harness.users.forms import Form


class Browser(requests.Session):
    def __init__(self, site):
        super().__init__()
        # REQUESTS_CA_BUNDLE would take the place of `verify`.
        self.site, self.verify, self.trust_env = site, site.ca, False

    def sign_in(self, url, user):
        """Gives the gateway's page at which the user arrives."""
        answer = Form(self.site, url, self).submit(username=user[0], password=user[1])
        assert answer.status_code == 303, answer.text
        return self.get(answer.headers["Location"])

    def is_let_in(self, url):
        return self.get(url, allow_redirects=False).status_code == 200


class JupyterHub(Process):
    """It is set up as the manual's section `heading` says, and then with `settings`."""

    def __init__(self, site, folder, heading, settings, env=None):
        port, self.token = free_port(), secrets.token_hex()
        self.site, self.folder, self.url = site, folder, f"https://localhost:{port}"
        recipe = Recipe(site, heading, self.url)
        self.client = recipe.client
        (folder / "private.pem").write_text(private_pem(self.client.oauth1.key))
        scopes = ["admin:users", "admin:servers"]
        usual = {
            "JupyterHub.ip": "127.0.0.1",
            "JupyterHub.port": port,
            "JupyterHub.hub_ip": "127.0.0.1",
            "JupyterHub.hub_port": free_port(),
            "JupyterHub.ssl_cert": str(site.folder / "edge/https.pem"),
            "JupyterHub.ssl_key": str(site.folder / "edge/https.key"),
            "JupyterHub.services": [{"name": "test", "api_token": self.token}],
            "JupyterHub.load_roles": [{"name": "test", "services": ["test"], "scopes": scopes}],
            "ConfigurableHTTPProxy.api_url": f"http://127.0.0.1:{free_port()}",
            # The hub would otherwise check a user's grant only every five minutes.
            "Authenticator.auth_refresh_age": 1,
        }
        lines = [f"c.{name} = {value!r}" for name, value in (usual | settings).items()]
        (folder / "jupyterhub_config.py").write_text("\n".join(recipe.blocks("python") + lines))
        self.env = {"JUPYTERHUB_CRYPT_KEY": secrets.token_hex()} | (env or {})
        self._start()

    def _start(self):
        super().__init__(self.folder / "hub", "jupyterhub", env=self.env, cwd=self.folder)

    def wait_ready(self, starts=1):
        self.wait_for(lambda: self.log.count("JupyterHub is now running") >= starts, "the hub")

    def restart(self):
        starts = self.log.count("JupyterHub is now running")
        self.stop()
        self._start()
        self.wait_ready(starts + 1)

    def api(self, method, path, token=None, **options):
        headers = {"Authorization": f"token {token or self.token}"}
        url = f"{self.url}/hub/api/{path}"
        return requests.request(
            method, url, headers=headers, verify=self.site.ca, timeout=70, **options
        )

    def auth_state(self, name):
        """What the hub would give to a spawner's hook."""
        return self.api("GET", f"users/{name}").json()["auth_state"]

    def servers(self, name):
        """Those that are starting, running or stopping, by name."""
        return self.api("GET", f"users/{name}").json()["servers"]


def install_notebook(folder):
    """Puts `batchspawner-singleuser` and `jupyterhub-singleuser` in `folder`, for a job to run.

    The tests' own Python and packages may be in a home that the job's account cannot enter.
    """

    def job_can(*command):
        as_job = ["setpriv", f"--reuid={NOBODY.pw_uid}", f"--regid={NOBODY.pw_gid}"]
        return run(*as_job, "--clear-groups", "test", *command, check=False).returncode == 0

    folder.mkdir()
    python, packages = sys.executable, sysconfig.get_path("purelib")
    if not job_can("-x", python):
        python = f"/usr/bin/python{sysconfig.get_python_version()}"
    if not job_can("-r", packages):
        run("cp", "-r", packages, folder / "packages")
        packages = folder / "packages"
    for name in ["batchspawner", "jupyterhub"]:
        program = folder / f"{name}-singleuser"
        program.write_text(
            f"#!{python}\nimport site\nsite.addsitedir({str(packages)!r})\n"
            f"from {name}.singleuser import main\nmain()\n"
        )
        program.chmod(0o755)
