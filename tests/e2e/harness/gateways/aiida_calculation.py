"""In AiiDA's own venv, adds two numbers on a cluster, and prints the sum and the job's id."""

import sys

from aiida import engine, load_profile, orm, plugins

transport, port, key, folder = sys.argv[1:]
load_profile()
computer = orm.Computer(
    transport,
    "cluster" if "async" in transport else "127.0.0.1",
    "",
    transport,
    "core.slurm",
    folder,
).store()
computer.set_minimum_job_poll_interval(1)
login = {"host": "cluster"}
if transport == "core.ssh":
    login = {"username": "alice", "port": int(port), "key_filename": f"{key}-cert.pub"}
    login |= {"look_for_keys": False, "allow_agent": False, "load_system_host_keys": True}
computer.configure(safe_interval=0, **login)

code = orm.InstalledCode(computer=computer, filepath_executable="/bin/bash").store()
options = {"resources": {"num_machines": 1, "num_mpiprocs_per_machine": 1}}
options |= {"max_wallclock_seconds": 300, "account": "astro", "queue_name": "main"}
results, node = engine.run_get_node(
    plugins.CalculationFactory("core.arithmetic.add"),
    code=code,
    x=orm.Int(40),
    y=orm.Int(2),
    metadata={"options": options},
)
assert node.is_finished_ok, node.exit_message
assert node.get_detailed_job_info()["retval"] == 0, node.get_detailed_job_info()
print(results["sum"].value, node.get_job_id())
