"""JupyterHub with the library's authenticator and spawner, against Debian's sshd and Slurm."""

import functools
import json
import re
import signal
import threading
import time
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from harness.gateways.examples import install_python
from harness.gateways.jupyterhub import Browser, JupyterHub, install_notebook
from harness.process import wait_past, wait_until
from harness.servers.ldap import ALICE
from harness.sites.alpine_and_birch import AlpineAndBirch
from harness.sites.dev import DevSite

pytestmark = pytest.mark.root("slurmd needs root")

LIFETIME = 3
ODD_VALUE = "o'neil $(id) `id` \\n\nü"
SERVER = "users/alice/server"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with DevSite(tmp_path_factory.mktemp("hub") / "dev", clusters=AlpineAndBirch()) as site:
        sshd = site.sshd["alpine"]
        with (sshd.folder / "config").open("a") as config:
            print("SetEnv", *(f"{name}={it}" for name, it in site.slurm.env.items()), file=config)
            # Users' start-up files print things too.
            print('ForceCommand echo 12 jobs; eval "$SSH_ORIGINAL_COMMAND"', file=config)
        sshd.child.send_signal(signal.SIGHUP)
        sshd.wait_for(lambda: sshd.log.count("Server listening") == 2, "sshd to restart")
        yield site


@pytest.fixture(scope="module")
def home(site):
    return site.sshd["alpine"].folder


@pytest.fixture(scope="module")
def hub(site, home, tmp_path_factory):
    folder = tmp_path_factory.mktemp("jupyterhub")
    install_notebook(home / "bin")
    # A notebook would otherwise listen on every address.
    env = {"JUPYTERHUB_SERVICE_URL": "http://127.0.0.1:0/user/alice/", "ODD": ODD_VALUE}
    settings = {
        "JupyterHub.allow_named_servers": True,
        "JupyterHub.log_level": "DEBUG",
        "JupyterHub.tornado_settings": {"slow_spawn_timeout": 0},
        "GatepassAuthenticator.ca_file": site.ca,
        "GatepassAuthenticator.certificate_lifetime": LIFETIME,
        "GatepassSpawner.req_prologue": f"PATH={home}/bin:$PATH; env -0 >env-$SLURM_JOB_ID",
        "GatepassSpawner.environment": env,
        "GatepassSpawner.http_timeout": 90,
        "GatepassSpawner.poll_interval": 1,
        "GatepassSpawner.startup_poll_interval": 0.3,
    }
    with JupyterHub(site, folder, "JupyterHub", settings, install_python(folder)[1]) as hub:
        hub.wait_ready()
        yield hub


@pytest.fixture
def browser(site, hub):
    """Alice has signed in with it."""
    browser = Browser(site)
    sign_in(browser, hub)
    return browser


def sign_in(browser, hub):
    page = browser.sign_in(f"{hub.url}/hub/oauth_login?next=/hub/home", ALICE)
    assert (page.status_code, page.url) == (200, f"{hub.url}/hub/home"), hub.log


def submit(hub, server=SERVER, **options):
    """Starts alice's server, and gives its job's id."""
    before = hub.log.count("Submitted job")
    assert hub.api("POST", server, json={"user_options": options}).ok
    wait_until(lambda: hub.log.count("Submitted job") > before, "the job")
    return int(re.findall(r"Submitted job (\d+)", hub.log)[-1])


def wait_for_state(site, job, state):
    wait_until(lambda: site.slurm.jobs("%T")[job] == state, f"the job to be {state}")


def wait_for_no_server(hub):
    wait_until(lambda: hub.servers("alice") == {}, "the hub to have no server")


def wait_for_log(hub, words):
    before = hub.log.count(words)
    wait_until(lambda: hub.log.count(words) > before, words)


def logins(site):
    """The serial of each one's certificate."""
    return re.findall(r"Accepted publickey for alice.*serial (\d+)", site.sshd["alpine"].log)


@pytest.fixture
def stand_in(tmp_path):
    """The port of a web server, which starts much sooner than a notebook."""
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server.server_port
        server.shutdown()


def test_a_notebook_outlives_certificates_a_restart_and_its_grant(site, hub, home, browser):
    def is_served():
        reply = browser.get(f"{hub.url}/user/alice/files/note")
        return reply.text == "in the home"

    (home / "note").write_text("in the home")
    stored, before = hub.auth_state("alice"), set(logins(site))
    job, began = submit(hub, account="astro"), time.time()
    wait_until(lambda: hub.servers("alice")[""]["ready"], "the notebook", 90)
    assert site.slurm.jobs("%u,%a,%T")[job] == "alice,astro,RUNNING"
    assert is_served()
    env = dict(it.split("=", 1) for it in (home / f"env-{job}").read_text().split("\0")[:-1])
    assert (env["ODD"], env["LOGNAME"], env["HOME"]) == (ODD_VALUE, "alice", str(home))
    assert "JUPYTERHUB_CRYPT_KEY" not in env

    # A job may report its port, and may change nothing else in the hub.
    token = env["JUPYTERHUB_API_TOKEN"]
    report = {"port": 1, "batch_query_cmd": "true"}
    assert hub.api("POST", "batchspawner", token, json=report).status_code == 400
    assert hub.api("POST", "batchspawner", json={"port": 1}).status_code == 403

    wait_past(began + 3 * LIFETIME)
    wait_until(lambda: len(set(logins(site)) - before) >= 3, "three certificates")
    queued = submit(hub, "users/alice/servers/queued", options="--hold")
    hub.restart()
    wait_until(lambda: "alice still running" in hub.log, "the hub to find the job")
    wait_until(is_served, "the notebook's route")
    assert hub.auth_state("alice") == stored
    # The restart ended this one's spawn, so it would never serve anyone.
    wait_for_state(site, queued, "CANCELLED")

    for grant in hub.client.grants():
        site.cli("grant", "end", grant["id"])
    wait_until(lambda: not browser.is_let_in(f"{hub.url}/hub/home"), "the hub to ask for a sign-in")
    wait_for_log(hub, "so it is kept: the service refused (invalid_grant)")
    sign_in(browser, hub)
    assert is_served()

    assert hub.api("DELETE", SERVER).ok
    wait_for_no_server(hub)
    wait_for_state(site, job, "CANCELLED")
    refresh_token = json.loads(stored["grant"])["refresh_token"]
    assert [it for it in (token, refresh_token, "PRIVATE KEY") if it in hub.log] == []


def test_a_job_is_kept_while_nothing_is_known_and_a_failed_stop_is_made_up_for(
    site, hub, home, browser, stand_in
):
    report = f"""-H "Authorization: token $JUPYTERHUB_API_TOKEN" -d '{{"port": {stand_in}}}'"""
    job = submit(
        hub,
        prologue=f"curl --noproxy '*' {report} $JUPYTERHUB_API_URL/batchspawner; exec sleep 600",
    )
    wait_until(lambda: hub.servers("alice")[""]["ready"], "the server")
    assert site.process.stop() == 0
    try:
        wait_for_log(hub, "so it is kept: cannot reach the service")
        assert browser.is_let_in(f"{hub.url}/hub/home")
        assert hub.servers("alice")[""]["ready"]
        assert hub.api("DELETE", SERVER).ok
        wait_for_no_server(hub)
    finally:
        site.start()
    assert site.slurm.jobs("%T")[job] == "RUNNING"

    # The next job runs, and dies before it has a notebook.
    failing = submit(hub, prologue="until [ -e go ]; do sleep 0.05; done; exit 3")
    wait_for_state(site, job, "CANCELLED")
    wait_for_state(site, failing, "RUNNING")
    seen = len(logins(site))
    wait_until(lambda: len(logins(site)) > seen + 1, "the hub to see it run")
    (home / "go").touch()
    wait_for_no_server(hub)
    assert "The job ended before its notebook started" in hub.log
