"""Calls slurmrestd as the user, in whichever version of its API it has."""

import json
import re
import sys
from collections.abc import Callable
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlsplit

from gatepass_client import SlurmToken
from job import JobError

# These are the N of v0.0.N. Each release of Slurm has three or four of them.
OLDEST, NEWEST = 36, 45
ENVIRONMENT = {"PATH": "/usr/bin:/bin"}


class Slurmrestd:
    """`token` is called for each request, because a job can outlast a token."""

    def __init__(self, token: Callable[[], SlurmToken]) -> None:
        self._token = token
        paths = list(self._get("/openapi/v3").get("paths", {}))
        version = _choose(paths, "slurm")
        if version is None:
            raise JobError(f"slurmrestd has no API for jobs of version 0.0.{OLDEST} or later")
        self._version, self._database_version = version, _choose(paths, "slurmdb")

    def submit(self, script: str, job: dict[str, str]) -> str:
        """Gives the job's id. `job` has such members as are the same in every version."""
        variables = [f"{name}={value}" for name, value in ENVIRONMENT.items()]
        body: dict[str, Any]
        if self._version <= 38:
            body = {"script": script, "job": job | {"environment": ENVIRONMENT}}
        elif self._version <= 40:
            body = {"script": script, "job": job | {"environment": variables}}
        else:
            body = {"job": job | {"environment": variables, "script": script}}
        reply, fault = self._call("POST", f"/slurm/v0.0.{self._version}/job/submit", body)
        if not reply.get("job_id"):
            raise JobError(fault or "slurmrestd gave no job id")
        # A job that cannot start yet is queued all the same, and must not be sent twice.
        if fault:
            print(f"Warning: {fault}", file=sys.stderr)
        return str(reply["job_id"])

    def states(self, job: str) -> set[str]:
        try:
            return _states(self._record(f"/slurm/v0.0.{self._version}/job/{job}").get("job_state"))
        except JobError:
            if self._database_version is None:
                raise
        # slurmctld forgets a job some minutes after its end, and then only slurmdbd has it.
        record = self._record(f"/slurmdb/v0.0.{self._database_version}/job/{job}")
        return _states(record.get("state", {}).get("current"))

    def _record(self, path: str) -> dict[str, Any]:
        """slurmdbd has a record for each time that a job was queued."""
        records: list[dict[str, Any]] = self._get(path).get("jobs", [])
        if not records:
            raise JobError(f"slurmrestd shows nothing at {path}")
        return max(records, key=lambda record: record.get("time", {}).get("submission", 0))

    def _get(self, path: str) -> dict[str, Any]:
        reply, fault = self._call("GET", path)
        if fault:
            raise JobError(fault)
        return reply

    def _call(self, method: str, path: str, body: object = None) -> tuple[dict[str, Any], str]:
        """Gives the reply, and words for what went wrong, if anything did."""
        token = self._token()
        if token.url is None:
            raise JobError(f"the site names no slurmrestd for the cluster {token.cluster}")
        url = urlsplit(token.url)
        headers = token.headers | {"Accept": "application/json"}
        headers |= {"Content-Type": "application/json"} if body else {}
        # urllib and requests would follow a redirect to any host, and take the token along.
        connect = HTTPConnection if url.scheme == "http" else HTTPSConnection
        try:
            with closing(connect(url.netloc, timeout=60)) as connection:
                content = json.dumps(body) if body else None
                connection.request(method, url.path.rstrip("/") + path, content, headers)
                response = connection.getresponse()
                text = response.read().decode(errors="replace")
        except (OSError, HTTPException) as error:
            raise JobError(f"no answer from {token.url}: {type(error).__name__}") from None

        reply = _json_object(text)
        if response.status == 200 and reply and not reply.get("errors"):
            return reply, ""
        # A proxy's error page may repeat the request's headers.
        said = json.dumps(reply["errors"]) if reply.get("errors") else text
        said = " ".join(said.replace(token.token, "TOKEN").split())[:500]
        return reply, f"slurmrestd answered {response.status} at {path}: {said}"


def _choose(paths: list[str], api: str) -> int | None:
    """Gives the newest version that is known here, or else the next after those."""
    matches = [re.match(rf"/{api}/v0\.0\.(\d+)/job/", path) for path in paths]
    offered = {int(match[1]) for match in matches if match and int(match[1]) >= OLDEST}
    known = [version for version in offered if version <= NEWEST]
    return max(known) if known else min(offered, default=None)


def _states(state: str | list[str] | None) -> set[str]:
    """From version 40 it is a list: the state, and then flags such as `COMPLETING`."""
    if not state:
        raise JobError("slurmrestd shows no state for it")
    words = [state] if isinstance(state, str) else state
    return {words[0], *{"COMPLETING", "REQUEUED", "STAGE_OUT"}.intersection(words)}


def _json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}
