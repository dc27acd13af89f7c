"""Submits a job to slurmrestd, as the user of a stored grant, and prints its id.

    python submit_slurm.py STATE CLUSTER SCRIPT DIRECTORY

The job runs in DIRECTORY, on the cluster. The settings are those of gateway.py, whose `grant` step
writes STATE.
"""

import json
import os
import sys
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path
from urllib.parse import urlsplit

from gatepass_client import FileStore, GatepassError, Keeper, SlurmToken, oauth2

# This is Slurm 22.05's. A slurmrestd lists its own versions at /openapi/v3.
API = "v0.0.38"


def submit(token: SlurmToken, script: str, directory: str) -> int:
    if token.url is None:
        sys.exit(f"Error: the site names no slurmrestd for the cluster {token.cluster}")
    job = {"current_working_directory": directory, "environment": {"PATH": "/usr/bin:/bin"}}
    url = urlsplit(token.url)
    # urllib and requests would follow a redirect to any host, and take the token along.
    connect = HTTPConnection if url.scheme == "http" else HTTPSConnection
    with closing(connect(url.netloc, timeout=60)) as connection:
        connection.request(
            "POST",
            f"{url.path.rstrip('/')}/slurm/{API}/job/submit",
            json.dumps({"script": script, "job": job}),
            token.headers | {"Content-Type": "application/json"},
        )
        response = connection.getresponse()
        body = response.read().decode(errors="replace")
    if response.status != 200 or json.loads(body).get("errors"):
        sys.exit(f"Error: slurmrestd answered {response.status}: {body}")
    return int(json.loads(body)["job_id"])


def main(state: str, cluster_id: str, script: str, directory: str) -> None:
    client = oauth2.Client(
        os.environ["GATEPASS_URL"],
        os.environ["GATEPASS_CONSUMER_KEY"],
        Path(os.environ["GATEPASS_KEY_FILE"]).read_bytes(),
        ca_file=os.getenv("GATEPASS_CA_FILE"),
    )
    token = Keeper(client, FileStore(state)).slurm(cluster_id)
    print(submit(token, Path(script).read_text(), directory))


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:])
    except (GatepassError, OSError) as error:
        sys.exit(f"Error: {type(error).__name__}: {error}")
