"""What submit_ssh.py and submit_slurm.py share: their options, their grant, and waiting."""

import argparse
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from gatepass_client import FileStore, GatepassError, Keeper, RefusedError, oauth2

ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"}
ENDED |= {"NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
LONGEST_PAUSE = 30
MOST_MISSES = 8


class JobError(Exception):
    """Its text is for the person who ran the program."""


@dataclass(frozen=True)
class Options:
    state: str
    cluster: str
    script: str
    directory: str
    account: str | None
    stage: list[Path]
    wait: bool
    output: Path | None

    @property
    def moves_files(self) -> bool:
        return bool(self.stage or self.output)


def read_options(description: str | None, *, needs_directory: bool) -> Options:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("state", help="the file that gateway.py's `grant` step wrote")
    add("cluster", help="the cluster's id")
    add("script", type=Path, help="the job's script, on this machine")
    count = None if needs_directory else "?"
    add("directory", nargs=count, default="", help="where the job runs, on the cluster")
    add("--account", help="the Slurm account to charge")
    add("--stage", type=Path, action="append", metavar="FILE", help="copy it to the directory")
    add("--wait", action="store_true", help="wait for the job, and fail unless it completes")
    add("--output", type=Path, metavar="FILE", help="wait, and save the job's output here")
    given = parser.parse_intermixed_args()

    options = Options(
        given.state,
        given.cluster,
        given.script.read_text(),
        # No shell reads the name, and a relative one starts from the home anyway.
        "" if given.directory == "~" else given.directory.removeprefix("~/"),
        given.account,
        given.stage or [],
        given.wait or given.output is not None,
        given.output,
    )
    _check(options)
    return options


def open_grant(state: str) -> tuple[oauth2.Client, Keeper]:
    try:
        url, consumer_key, key_file = (
            os.environ[f"GATEPASS_{name}"] for name in ["URL", "CONSUMER_KEY", "KEY_FILE"]
        )
    except KeyError as error:
        raise JobError(f"{error.args[0]} is not set") from None
    key = Path(key_file).read_bytes()
    client = oauth2.Client(url, consumer_key, key, ca_file=os.getenv("GATEPASS_CA_FILE"))
    return client, Keeper(client, FileStore(state))


def output_name() -> str:
    """Two jobs may share a directory."""
    return f"job-{os.urandom(6).hex()}.out"


def wait(job: str, read_states: Callable[[], set[str]], fetch: Callable[[], None] | None) -> None:
    """Fetches the output of a job that failed too, since it usually says why."""
    states = _last_states(job, read_states)
    outcome = f"job {job} ended as {', '.join(sorted(states))}"
    try:
        if fetch:
            fetch()
    except JobError as error:
        raise JobError(f"{outcome}, and {error}") from None
    if states != {"COMPLETED"}:
        raise JobError(outcome)


def run(main: Callable[[], None]) -> None:
    try:
        main()
    except JobError as error:
        sys.exit(f"Error: {error}")
    except (GatepassError, ModuleNotFoundError, OSError, UnicodeError) as error:
        sys.exit(f"Error: {type(error).__name__}: {error}")


def _check(options: Options) -> None:
    """Finds what would otherwise fail only after the job had been submitted."""
    for text in options.directory, options.account or "":
        if not text.isprintable():
            raise JobError(f"{text!r} has a control character")
    names = [file.name for file in options.stage]
    for file in options.stage:
        if not file.is_file():
            raise JobError(f"{file} is not a file")
        if names.count(file.name) > 1:
            raise JobError(f"two files to stage are named {file.name}")
    if options.output and (options.output.is_dir() or not options.output.parent.is_dir()):
        raise JobError(f"cannot save the output as {options.output}")


def _last_states(job: str, read_states: Callable[[], set[str]]) -> set[str]:
    """An array has a state for each task. A few misses are normal while a daemon restarts."""
    pause, misses = 0.25, 0
    while True:
        try:
            states, misses = read_states(), 0
            if states <= ENDED:
                return states
        except (GatepassError, JobError, OSError) as error:
            misses += 1
            is_final = isinstance(error, RefusedError) and error.status in (400, 401, 403)
            if is_final or misses == MOST_MISSES:
                raise JobError(f"job {job} may still be running, but {error}") from None
        time.sleep(pause)
        pause = min(pause * 1.5, LONGEST_PAUSE)
