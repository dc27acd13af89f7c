"""batchspawner's Slurm spawner, with its commands sent to a login node."""

import asyncio
from collections.abc import Mapping
from typing import Any

from batchspawner import JobStatus, SlurmSpawner, format_template  # type: ignore[import-untyped]
from traitlets import Float, Unicode

from .._errors import ConfigError, GatepassError
from ._authenticator import GatepassAuthenticator
from ._login import UnreachableError

_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"}
_ENDED |= {"NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
# slurmctld says this of a job that it has forgotten.
_FORGOTTEN = "Invalid job id"

# The job starts in the user's home, with the environment of their login and the hub's variables.
# A requeued notebook would come back at an address that the hub does not know.
_SCRIPT = """#!/bin/bash
#SBATCH --job-name=jupyterhub
#SBATCH --output=jupyterhub-%j.log
#SBATCH --export=ALL
#SBATCH --no-requeue
{% for flag, value in [
    ("account", account), ("partition", partition), ("qos", qos), ("reservation", reservation),
    ("time", runtime), ("mem", memory), ("cpus-per-task", nprocs), ("gres", gres),
] if value %}#SBATCH --{{flag}}={{value}}
{% endfor %}{% if options %}#SBATCH {{options}}
{% endif %}
set -eo pipefail
{{prologue}}
{{srun}} {{cmd}}
{{epilogue}}
"""


class GatepassSpawner(SlurmSpawner):  # type: ignore[misc]
    """Only Slurm's own word ends a job. While the cluster cannot be asked, the job is kept."""

    batch_script = Unicode(_SCRIPT).tag(config=True)
    exec_prefix = Unicode("").tag(config=True)
    # The hub's host need not know the user, and a login starts in the home.
    req_homedir = Unicode(".").tag(config=True)
    # Each question is a login.
    startup_poll_interval = Float(2).tag(config=True)

    job_id: str
    job_status: str

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # These jobs serve nobody, and are still to be cancelled. They outlive `clear_state`.
        self._strays: list[str] = []

    async def start(self) -> Any:
        await self._cancel_strays()
        starting = asyncio.ensure_future(super().start())
        try:
            # Once a job runs, batchspawner waits for its port without asking whether it lives.
            while not starting.done():
                if self.state_isrunning() and await self.query_job_status() == JobStatus.NOTFOUND:
                    raise RuntimeError("The job ended before its notebook started. See its log.")
                await asyncio.wait([starting], timeout=2 * self.startup_poll_interval)
            return starting.result()
        finally:
            starting.cancel()

    async def poll(self) -> Any:
        await self._cancel_strays()
        return await super().poll()

    async def stop(self, now: bool = False) -> None:
        job = self.job_id
        try:
            await super().stop(now)
        except (GatepassError, RuntimeError) as error:
            # The hub forgets the server whatever happens here.
            self.log.warning("Job %s will be cancelled later: %s", job, error)
            self._strays.append(job)

    def get_state(self) -> dict[str, Any]:
        state: dict[str, Any] = super().get_state()
        return state | ({"strays": list(self._strays)} if self._strays else {})

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
        self._strays = list(state.get("strays", []))

    def user_env(self, env: dict[str, str]) -> dict[str, str]:
        """The login sets `USER`, `HOME` and `SHELL`."""
        return env

    async def submit_batch_script(self) -> str:
        """batchspawner's own logs the server's token."""
        values = self.get_req_subvars() | {"cmd": self.cmd_formatted_for_batch()}
        script = await self._get_batch_script(**values | self.user_options)
        command = self._command(self.batch_submit_cmd, "")
        job: str = self.parse_job_id(await self.run_command(command, script, self.get_env()))
        self.job_id = job
        self.log.info("Submitted job %s for %s", job, self.user.name)
        # The hub stores the state only once the job runs, and a restart before then ends the spawn.
        self.orm_spawner.state = {"strays": [*self._strays, job]}
        self.db.commit()
        return job

    async def query_job_status(self) -> Any:
        """batchspawner's own takes nearly any failure for the job's end."""
        if not (job := self.job_id):
            return JobStatus.NOTFOUND
        try:
            self.job_status = await self.run_command(self._command(self.batch_query_cmd, job))
        except (GatepassError, RuntimeError) as error:
            if _FORGOTTEN not in str(error):
                self.log.warning("Cannot ask about job %s, so it is kept: %s", job, error)
                return JobStatus.UNKNOWN
            self.job_status = ""
        if self.state_isrunning():
            return JobStatus.RUNNING
        if self.state_ispending():
            return JobStatus.PENDING
        # A job may also be suspended, for example.
        has_ended = not self.job_status or self.job_status.split()[0] in _ENDED
        return JobStatus.NOTFOUND if has_ended else JobStatus.UNKNOWN

    async def run_command(
        self, cmd: str, input: str | None = None, env: Mapping[str, str] | None = None
    ) -> str:
        """Runs it on a login node as the user. A failed command raises `RuntimeError`."""
        if not isinstance(self.authenticator, GatepassAuthenticator):
            raise ConfigError("GatepassSpawner needs GatepassAuthenticator")
        if not (login := await self.authenticator.cluster_login(self.user)):
            raise UnreachableError(f"{self.user.name} must sign in again")
        status, output, errors = await login.run(cmd, input or "", env or {})
        if status != 0:
            raise RuntimeError(errors or f"the command failed with status {status}")
        return output

    async def _cancel_strays(self) -> None:
        for job in list(self._strays):
            try:
                await self.run_command(self._command(self.batch_cancel_cmd, job))
            except (GatepassError, RuntimeError) as error:
                if _FORGOTTEN not in str(error):
                    self.log.warning("Job %s will be cancelled later: %s", job, error)
                    return
            self._strays = [each for each in self._strays if each != job]

    def _command(self, template: str, job: str) -> str:
        values = self.get_req_subvars() | {"job_id": job}
        return " ".join(format_template(each, **values) for each in (self.exec_prefix, template))
