"""Submits a job over SSH, as the user of a stored grant, and prints its id. It needs asyncssh.

    python submit_ssh.py state.json alpine job.sh
    python submit_ssh.py state.json alpine job.sh run1 --account chem --stage in.dat --output out

The job runs in the user's home, unless a directory is given. The settings are those of gateway.py.
"""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial

from job import JobError, Options, open_grant, output_name, read_options, run, wait
from login_node import LoginNode


def submit(node: LoginNode, options: Options, output: str) -> str:
    """Gives `ID`, or `ID;CLUSTER` where the script names another of Slurm's clusters."""
    flags = [f"--chdir={options.directory}"] if options.directory else []
    flags += [f"--account={options.account}"] if options.account else []
    if options.output:
        # sbatch would expand `%j` and the like, in the directory's name too.
        literal = re.sub(r"[%\\]", r"\\\g<0>", f"{options.directory}/{output}")
        # The tasks of an array all write to this file.
        flags += [f"--output={literal}", "--open-mode=append"]
    printed = node.run("sbatch", "--parsable", *flags, stdin=options.script)
    # The user's start-up files may print something first.
    jobs: list[str] = re.findall(r"^\d+(?:;\S+)?$", printed, re.MULTILINE)
    if not jobs:
        raise JobError(f"sbatch printed no job id: {printed!r}")
    return jobs[-1]


def read_states(node: LoginNode, job: str) -> set[str]:
    number, _, cluster = job.partition(";")
    which = ["--noheader", f"--jobs={number}", *([f"--clusters={cluster}"] if cluster else [])]

    def ask(*command: str) -> set[str]:
        return set(re.findall(r"^\d\S*\|([A-Z_]+)", node.run(*command, *which), re.MULTILINE))

    # slurmctld forgets a job some minutes after its end, and then only slurmdbd has it.
    with suppress(JobError):
        if states := ask("squeue", "--states=all", "--format=%i|%T"):
            return states
    if states := ask("sacct", "--allocations", "--parsable2", "--format=JobID,State"):
        return states
    raise JobError("neither squeue nor sacct shows it")


def main() -> None:
    options, output = read_options(__doc__, needs_directory=False), output_name()
    node = LoginNode(*open_grant(options.state), options.cluster)
    if options.moves_files:
        options = replace(options, directory=node.stage(options.stage, options.directory))
    job = submit(node, options, output)
    print(job, flush=True)
    if options.wait:
        fetch = (
            partial(node.fetch, options.directory, output, options.output)
            if options.output
            else None
        )
        wait(job, partial(read_states, node, job), fetch)


if __name__ == "__main__":
    run(main)
