"""Slurm's commands work inside a sandbox, and jobs run in the same one."""

import time

import pytest
from harness.process import wait_until
from harness.sites.with_node import Access, confined, run_in

pytestmark = pytest.mark.root("a login node needs namespaces and real accounts")

CONFIG = "/etc/gatepass/node.toml"
HOLD = "sbatch --parsable --hold --wrap true"


@pytest.fixture(autouse=True)
def _room_for_jobs(cluster):
    yield
    cluster.sh("scancel --partition=main")


@pytest.fixture
def access(cluster):
    return confined(cluster, "--account", "astro")


def output(cluster, access, script, *flags):
    """Of a job that runs `script` with bash."""
    done = run_in(
        cluster,
        access,
        f"finish -o out {' '.join(flags)}; cat out",
        input=f"#!/bin/bash\n{script}\n",
    )
    return done.stdout


def test_a_job_runs_in_the_sandbox_with_its_arguments_and_variables(cluster, access):
    script = """#!/bin/bash
#SBATCH --job-name="my run" -t 5 --mem=0
#SBATCH -n2
#SBATCH --output=%x-%j.out
#SBATCH -e err
echo $1 $MINE $SLURM_NTASKS $SLURM_JOB_ACCOUNT $PWD $SLURM_SUBMIT_DIR $(ls -A ~)
echo oops >&2; exit 3
"""
    submit = "mkdir a; cd a; cat >job; MINE=é finish job 'b c'; cat my_run-$job.out err; echo $job"
    *lines, job = run_in(cluster, access, submit, input=script).stdout.splitlines()
    assert lines == [f"b c é 2 astro {access.folder}/a {access.folder}/a gateways", "oops"]
    assert (cluster.job(job, "TimeLimit"), cluster.job(job, "State")) == ("5:00", "FAILED")
    accounted = f"sacct -XnP -j {job} -o ExitCode,AdminComment"
    wait_until(lambda: cluster.sh(accounted) == f"3:0|{access.label}\n", "the label")


def test_the_commands_print_what_slurms_own_do(cluster, access):
    job = run_in(cluster, access, HOLD).stdout.strip()
    assert (
        run_in(cluster, access, "sbatch -H --wrap true").stdout
        == f"Submitted batch job {int(job) + 1}\n"
    )
    own = cluster.own_key("alice")
    cluster.wait_for_label(job)
    wait_until(lambda: cluster.sh(f"sacct -n -j {job}"), "accounting")
    for command in [
        f"/usr/bin/squeue -j {job}",
        f"SLURM_TIME_FORMAT=%s squeue -u alice -h -o '%i|%T|%V' --jobs={job},{job}",
        f"sacct -j {job} -P --format=JobID,State,Account",
        f"scontrol show job {job} | grep -v LastSched",
        "scontrol show hostnames 'n[1-2]'",
        "sinfo -o '%P %D'",
        "sbatch --version",
        "squeue -u bob",
    ]:
        assert cluster.ssh(access, command, check=True).stdout == cluster.ssh(own, command).stdout
    cluster.ssh(access, f"scancel {job}", check=True)
    assert (cluster.job(job, "State"), cluster.job(int(job) + 1, "State")) == (
        "CANCELLED",
        "PENDING",
    )


def test_a_gateways_grants_share_their_jobs_and_no_other_does(cluster, access):
    again, other = Access(cluster, client=access.client), confined(cluster)
    own, theirs = cluster.submit(cluster.own_key("alice"), "-H"), cluster.submit(other, "-H")
    job = cluster.submit(access, "-H")
    assert cluster.ssh(again, "squeue -h -o %i").stdout == f"{job}\n"
    cluster.ssh(again, "scancel -u bob", check=True)
    assert cluster.job(job, "State") == "PENDING"
    cluster.ssh(again, "scancel --me && scancel --me", check=True)
    assert [cluster.job(it, "State") for it in (job, own, theirs)] == [
        "CANCELLED",
        "PENDING",
        "PENDING",
    ]


def test_arrays_and_dependencies_work(cluster, access):
    script = """first=$(sbatch --parsable --array=1-3%2 --wrap 'echo $SLURM_ARRAY_TASK_ID')
    finish --dependency=afterok:$first -o all --wrap "cat slurm-${first}_*.out"
    cat all; squeue -h -r -t all -j ${first}_2 -o %K"""
    assert run_in(cluster, access, script).stdout == "1\n2\n3\n2\n"


def test_a_job_from_the_empty_home_starts_in_the_first_folder(cluster, access):
    job = run_in(cluster, access, "cd; finish --wrap pwd; echo $job").stdout.strip()
    assert cluster.path(f"{access.folder}/slurm-{job}.out").read_text() == f"{access.folder}\n"


def test_a_job_that_cannot_start_says_why(cluster, access):
    run_in(cluster, access, "finish -o missing/out --wrap true")
    said = cluster.ssh(access, "cat /run/gatepass/job-errors.log").stdout
    assert "cannot write missing/out" in said


def test_a_job_gets_its_gpus_and_a_login_does_not(cluster, access):
    cluster.sh("mknod -m 666 /dev/nvidia0 c 1 5")
    prolog = f"{cluster.lab}/gpus"
    cluster.write(prolog, "#!/bin/sh\necho export CUDA_VISIBLE_DEVICES=0\n")
    cluster.path(prolog).chmod(0o755)
    with cluster.changed(f"{cluster.lab}/slurm.conf", lambda it: f"{it}TaskProlog={prolog}\n"):
        cluster.sh("scontrol reconfigure")
        script = "head -c 2 /dev/nvidia0 | wc -c; echo $CUDA_VISIBLE_DEVICES"
        wait_until(
            lambda: output(cluster, access, script, "--export=CUDA_VISIBLE_DEVICES=7") == "2\n0\n",
            "the GPU",
        )
    cluster.sh("scontrol reconfigure")
    assert cluster.ssh(access, "ls /dev/nvidia0").returncode


def test_srun_starts_confined_tasks_on_both_nodes(cluster, access):
    script = """export MINE=a
    srun sh -c 'echo $SLURMD_NODENAME $MINE $(ls -A ~)' | sort
    echo in | srun -N1 -n1 cat
    srun -o task-%t.out printenv SLURM_PROCID; cat task-1.out
    srun -l -o both printenv MINE; sort both
    srun sh -c 'exit 5' 2>/dev/null; echo $?"""
    lines = output(cluster, access, script, "-N2").splitlines()
    assert lines == ["localhost a gateways", "second a gateways", "in", "1", "0: a", "1: a", "5"]


@pytest.mark.parametrize("flags", ["--batch", "--full"])
def test_a_script_can_catch_a_signal_once(cluster, access, flags):
    script = "trap 'echo caught' USR1; echo ready; sleep 9 & wait; sleep 1; echo done"
    job = run_in(cluster, access, "sbatch --parsable -o out", input=f"#!/bin/sh\n{script}\n").stdout
    out = cluster.path(f"{access.folder}/out")
    wait_until(lambda: out.exists() and out.read_text(), "the job")
    cluster.ssh(access, f"scancel --signal=USR1 {flags} {job}", check=True)
    wait_until(lambda: "done" in out.read_text(), "the job's end")
    assert out.read_text() == "ready\ncaught\ndone\n"


def test_stop_jobs_ends_a_confined_job_and_its_tasks(cluster, access):
    job = cluster.submit(access, script="srun sleep 654321")
    wait_until(lambda: cluster.is_running("sleep 654321"), "the task")
    access.end("--stop-jobs")
    wait_until(lambda: cluster.job(job, "State") == "CANCELLED", "the cancel")
    wait_until(lambda: not cluster.is_running("sleep 654321"), "the task to end")


MPI = """#include <mpi.h>
#include <stdio.h>
#include <unistd.h>
int main(int argc, char **argv) {
    int rank, one = 1, all;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Allreduce(&one, &all, 1, MPI_INT, MPI_SUM, MPI_COMM_WORLD);
    printf("%d of %d sees %d\\n", rank, all, access("/home/alice/.profile", F_OK) == 0);
    return MPI_Finalize();
}
"""


def test_mpi_runs_confined_on_one_node_and_with_a_network_on_two(cluster, access):
    expected = "0 of 2 sees 0\n1 of 2 sees 0\n"
    networked = confined(cluster, "--network", "true")
    for each, flags in [(access, "-N1 -n2"), (networked, "-N2")]:
        run_in(cluster, each, "cat >mpi.c && mpicc.mpich -o mpi mpi.c", input=MPI)
        launcher = "-launcher fork" if each is access else "-genv UCX_TLS tcp"
        assert (
            output(cluster, each, f"timeout 30 mpirun.mpich {launcher} ./mpi | sort", flags)
            == expected
        )
    assert "MPI through srun is not allowed" in output(cluster, access, "srun --mpi=pmi2 ./mpi")


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("sbatch --reservation=a --wrap true", "--reservation is not allowed"),
        ("SBATCH_WCKEY=a sbatch --wrap true", "SBATCH_WCKEY is not allowed"),
        ("printf '#!/bin/sh\\n#SBATCH --uid=0\\n' | sbatch", "--uid is not allowed"),
        ("printf '#!/bin/sh\\r\\ntrue\\r\\n' | sbatch", "DOS line breaks"),
        ("sbatch -t '1 --uid=0' --wrap true", "--time cannot be"),
        ("sbatch -A chem --wrap true", "--account must be: astro"),
        ("sbatch -o ~/out --wrap true", "in no folder that this client can write to"),
        ("sbatch -p none --wrap true", "invalid partition"),
        ("sbatch missing.sh", "Unable to open file missing.sh"),
        ("(echo '#!/bin/sh'; yes) | sbatch", "at most 1 MiB"),
        ("squeue $(seq 100000 170000)", "512 KiB"),
        ("srun true", "use sbatch"),
        ("scontrol update jobid=1 comment=a", "only `show job`"),
    ],
)
def test_what_is_refused_is_named_at_once(cluster, command, said):
    access, began = confined(cluster, "--account", "astro"), time.monotonic()
    done = run_in(cluster, access, command, check=False)
    assert done.returncode == 1 and said in done.stderr, done
    assert time.monotonic() - began < 10 and cluster.ssh(access, "squeue -h").stdout == ""


def test_a_site_can_allow_more_options_but_none_that_leads_out(cluster, access):
    more = 'sbatch_options = ["nice", "export-file"]'
    with cluster.changed(CONFIG, lambda it: it.replace("sbatch_options = []", more)):
        job = cluster.submit(access, "-H --nice=7")
        assert "not allowed" in cluster.ssh(access, "sbatch --export-file=a --wrap true").stderr
    assert cluster.job(job, "Nice") == "7"


def test_access_to_files_has_no_slurm(cluster):
    done = cluster.ssh(confined(cluster, access="files"), "sinfo")
    assert done.returncode == 1 and "allows no jobs" in done.stderr


def test_many_commands_at_once_each_get_their_answer(cluster, access):
    done = run_in(cluster, access, f"for i in $(seq 30); do {HOLD} & done; wait; squeue -ho %i")
    jobs = done.stdout.split()
    assert len(set(jobs)) == 30 and sorted(jobs[:30]) == sorted(jobs[30:])


def test_a_job_and_its_tasks_keep_the_umask_the_stack_and_the_usual_variables(cluster, access):
    inner = "umask; ulimit -s; echo $SLURM_CPUS_PER_TASK $SLURM_SUBMIT_DIR"
    script = f"#!/bin/sh\nSRUN_CPUS_PER_TASK=2 srun -n1 bash -c '{inner}'\n"
    submit = "cd; umask 077; ulimit -Ss 9000; finish -n3 -o out"
    done = run_in(cluster, access, f"{submit}; cat {access.folder}/out", input=script)
    assert done.stdout == f"0077\n9000\n2 {access.folder}\n"


def test_slurms_commands_end_with_the_connection(cluster, access):
    ssh = cluster.connect(access, "sbatch --hold --wait --wrap true")
    assert ssh.child.stdout.readline().startswith("Submitted")
    assert cluster.sh("pgrep -f '^/usr/bin/sbatch'")
    access.end()
    wait_until(lambda: cluster.run("pgrep", "sbatch", check=False).returncode, "sbatch to end")
