"""Submits a job to slurmrestd, as the user of a stored grant, and prints its id.

    python submit_slurm.py state.json alpine job.sh /home/alice
    python submit_slurm.py state.json alpine job.sh /home/alice/run1 --stage in.dat --output out

slurmrestd moves no files, so --stage and --output use SFTP. They need asyncssh, and a grant that
also has SSH on the cluster. The settings are those of gateway.py.
"""

from functools import partial

from job import JobError, open_grant, output_name, read_options, run, wait
from slurmrestd import Slurmrestd


def main() -> None:
    options, output = read_options(__doc__, needs_directory=True), output_name()
    if not options.directory.startswith("/"):
        raise JobError("slurmrestd needs the directory's whole path, from /")
    client, keeper = open_grant(options.state)
    slurm = Slurmrestd(partial(keeper.slurm, options.cluster))

    fetch = None
    if options.moves_files:
        # A gateway that moves no files need not install asyncssh.
        from login_node import LoginNode

        node = LoginNode(client, keeper, options.cluster)
        node.stage(options.stage, options.directory)
        if options.output:
            fetch = partial(node.fetch, options.directory, output, options.output)

    members = {"current_working_directory": options.directory}
    members |= {"account": options.account} if options.account else {}
    members |= {"standard_output": output} if options.output else {}
    job = slurm.submit(options.script, members)
    print(job, flush=True)
    if options.wait:
        wait(job, partial(slurm.states, job), fetch)


if __name__ == "__main__":
    run(main)
