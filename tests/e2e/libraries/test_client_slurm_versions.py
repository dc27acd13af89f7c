"""submit_slurm.py against a stand-in for the releases of Slurm that Debian 12 lacks."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlsplit

import pytest
from harness.gateways.submit import SCRIPT, granted_example, last_line, submit
from harness.servers.ldap import ALICE
from harness.sites.alpine_and_birch import AlpineAndBirch, slurmtoken
from harness.sites.dev import DevSite

JOB = {"current_working_directory": "/home/alice", "account": "chem"}
JOB["environment"] = ["PATH=/usr/bin:/bin"]
# From the tables in Slurm's src/plugins/data_parser.
BESIDE, WITHIN = {"script": SCRIPT, "job": JOB}, {"job": JOB | {"script": SCRIPT}}


class Handler(BaseHTTPRequestHandler):
    """Gives the next of `answers` for the path. A number is a status, with a proxy's page."""

    def do_GET(self):
        self.server.asked.append(self.path)
        answer = next(self.server.answers.get(self.path, iter([])), 404)
        is_status = isinstance(answer, int)
        body = f"<pre>{self.headers}</pre>" if is_status else json.dumps(answer)
        self.send_response(answer if is_status else 200)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(body.encode())

    def do_POST(self):
        self.server.posted = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.do_GET()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    clusters = AlpineAndBirch(with_slurm=False)
    with DevSite(tmp_path_factory.mktemp("versions") / "dev", clusters=clusters) as site:
        yield site


@pytest.fixture(scope="module")
def example(site, tmp_path_factory):
    scopes = "slurm:alpine offline_access"
    return granted_example(site, tmp_path_factory.mktemp("example"), scopes)


@pytest.fixture(scope="module")
def slurmrestd(site):
    client = site.client()
    url = urlsplit(slurmtoken(client, client.grant(ALICE, "slurm:alpine")).json()["url"])
    with HTTPServer((url.hostname, url.port), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def attempt(example, slurmrestd, answers):
    slurmrestd.answers = {path: iter(each) for path, each in answers.items()}
    slurmrestd.asked, slurmrestd.posted = [], None
    return submit(example, "slurm", "alpine", "/home/alice", "--account", "chem", "--wait")


def listing(versions):
    paths = ["/slurm/v0.0.{}/job/submit", "/slurmdb/v0.0.{}/job/{{job_id}}"]
    return {"paths": {path.format(version): {} for path in paths for version in versions}}


@pytest.mark.parametrize(
    ("first", "last", "chosen", "body"),
    [
        pytest.param(37, 39, 39, BESIDE, id="23.02"),
        pytest.param(38, 40, 40, BESIDE, id="23.11"),
        pytest.param(39, 41, 41, WITHIN, id="24.05"),
        pytest.param(40, 42, 42, WITHIN, id="24.11"),
        pytest.param(40, 43, 43, WITHIN, id="25.05"),
        pytest.param(41, 44, 44, WITHIN, id="25.11"),
        pytest.param(42, 45, 45, WITHIN, id="26.05"),
        pytest.param(44, 47, 45, WITHIN, id="some unknown"),
        pytest.param(99, 101, 99, WITHIN, id="all unknown"),
    ],
)
def test_each_release_is_spoken_to_in_its_own_way(example, slurmrestd, first, last, chosen, body):
    ending, ended = ["COMPLETED", "COMPLETING"], ["COMPLETED"]
    if chosen == 39:
        ending, ended = "COMPLETING", "COMPLETED"
    answers = {
        "/openapi/v3": [listing(range(first, last + 1))],
        f"/slurm/v0.0.{chosen}/job/submit": [{"job_id": 7, "errors": []}],
        f"/slurm/v0.0.{chosen}/job/7": [{"jobs": [{"job_state": ending}]}],
        f"/slurmdb/v0.0.{chosen}/job/7": [{"jobs": [{"state": {"current": ended}}]}],
    }
    done = attempt(example, slurmrestd, answers)
    assert (done.returncode, done.stdout) == (0, "7\n"), done.stderr
    assert slurmrestd.posted == body
    assert list(dict.fromkeys(slurmrestd.asked)) == list(answers)


def test_waiting_outlasts_a_short_outage(example, slurmrestd):
    answers = {
        "/openapi/v3": [listing([45])],
        "/slurm/v0.0.45/job/submit": [{"job_id": 7}],
        "/slurm/v0.0.45/job/7": [502, {"jobs": [{"job_state": ["TIMEOUT"]}]}],
    }
    assert last_line(attempt(example, slurmrestd, answers)) == "Error: job 7 ended as TIMEOUT"


@pytest.mark.parametrize(
    ("answer", "words"),
    [(302, "answered 302"), (502, "answered 502"), ([], "answered 200"), (listing([35]), "no API")],
)
def test_an_odd_answer_gives_a_plain_error_without_the_token(example, slurmrestd, answer, words):
    done = attempt(example, slurmrestd, {"/openapi/v3": [answer]})
    assert done.returncode == 1 and words in last_line(done)
    assert slurmrestd.asked == ["/openapi/v3"] and "eyJ" not in done.stderr
