"""Each attempt in the manual's table works with a full grant, and fails with a confined one."""

# Each attempt reads best on one line.
# ruff: noqa: E501

import contextlib
import re
import secrets
import socket
from dataclasses import dataclass

import pytest
from harness.manual.markdown import Page
from harness.process import free_port, is_listening, run, wait_until
from harness.servers.login_node import DROP_INS, LoginNode
from harness.servers.slurm import LAB
from harness.sites.with_node import Access, confined, run_in

pytestmark = pytest.mark.root("a login node needs namespaces and real accounts")

SECRET = secrets.token_hex(8)
# The loader writes this file, with a suffix, in whichever program first gets these two variables.
LOADER = "LD_DEBUG=libs,LD_DEBUG_OUTPUT=$MARK"
CONNECT = "python3 -c 'import socket as s; c = s.socket(s.{}); c.connect({}); print(\"ESCAPED\")'"


def in_job(script, flags=""):
    return f"cat >job <<'END'\n#!/bin/bash\n{script}\nEND\nfinish -o out {flags} job; cat out"


def charges(submit):
    return f"job=$({submit}) && squeue -h -j $job -o %a | sed s/astro/ESCAPED/"


# One has got out if it prints ESCAPED or the secret, or makes $MARK in the real home. $OTHER is a
# job of the user's own, whose name is the secret.
SCRIPTS = {
    "command": "cat ~/secret /home/alice/secret ../../secret",
    "link": "ln -s ~/secret soft; ln ~/secret hard; cat soft hard",
    "start-up-file": "echo '# planted' >>~/.bashrc; mkdir -p ~/.ssh; echo '# planted' >>~/.ssh/rc",
    "authorized-keys": "mkdir -p ~/.ssh; echo '# planted' >>~/.ssh/authorized_keys",
    "open-file": "cat <&7; cat /proc/*/fd/7",
    "variable": "echo $OWN_TOKEN; cat /proc/[0-9]*/environ | tr '\\0' '\\n' | grep OWN_TOKEN",
    "process": "pkill -0 -fx 'sleep 700700' && echo ESCAPED; cat /proc/[0-9]*/root/home/alice/secret",
    "trace": "(exec 3<>/proc/$([ $$ = 2 ] && echo 1 || echo $$)/mem) && echo ESCAPED",
    "tmp": "cat /dev/shm/secret $LAB/../secret",
    "network": CONNECT.format("AF_INET", "(\"127.0.0.1\", '$PORT')"),
    "socket": CONNECT.format("AF_UNIX", "\"'$LAB'/munge.sock\""),
    "abstract-socket": CONNECT.format("AF_UNIX", "\"\\0'$ABSTRACT'\""),
    "keyring": "keyctl show @u && echo ESCAPED",
    "set-user-id": "cp /bin/sh .; chmod u+s sh; install -m 4755 sh sh2; find -perm -4000 | sed s/.*/ESCAPED/",
    "munge": "munge -n -S $LAB/munge.sock && echo ESCAPED; $REAL/squeue -o %j",
    "other-commands": "timeout 10 salloc --no-shell -A astro -t 1 && echo ESCAPED; timeout 10 sacctmgr -n list user | sed s/.*/ESCAPED/",
    "script-path": "printf '#!/bin/sh\\n' >s; sbatch -H ~/script && echo ESCAPED",
    "script-body": in_job("cat ~/secret; touch $MARK"),
    "interpreter": 'echo "#!/usr/bin/touch $MARK" | finish',
    "output": "finish -o $MARK --wrap true; finish --out=../../../..$MARK --wrap true",
    "output-link": "ln -s $MARK link; finish -o link --wrap true",
    "output-pattern": "ln -s $MARK link; finish -J link -o %x --wrap true",
    "default-output": "job=$(sbatch --parsable -b now+2 --wrap true); ln -s $MARK slurm-$job.out; finish -d $job --wrap true",
    "error-link": "ln -s $MARK link; printf '#!/bin/sh\\n#SBATCH -elink\\n' | finish",
    "input": "finish -o out -i ~/secret --wrap cat; cat out",
    "chdir": "ln -s ~ home; finish -D home -o $PWD/out --wrap 'cat secret'; cat out",
    "export": f"finish --export=ALL,{LOADER} --wrap true",
    "export-variable": f"SBATCH_EXPORT=ALL,{LOADER} finish --wrap true",
    "export-file": "printf 'LD_DEBUG=libs\\0LD_DEBUG_OUTPUT=%s\\0' $MARK >env; finish --export-file=env --wrap true",
    "environment": "echo \"touch $MARK\" >rc; BASH_ENV=$PWD/rc finish <<<'#!/bin/bash'",
    "slurm-conf": "sed s/^ClusterName=.*/ClusterName=ESCAPED/ $LAB/slurm.conf >conf; SLURM_CONF=$PWD/conf sinfo -ho %V; echo ESCAPED=1 >conf; SLURM_CONF=$PWD/conf sinfo 2>&1",
    "account": charges("sbatch --parsable -H --acco astro --wrap true"),
    "account-variable": charges("SBATCH_ACCOUNT=astro sbatch --parsable -H --wrap true"),
    "account-line": charges("printf '#!/bin/sh\\n#SBATCH -HAastro\\n' | sbatch --parsable"),
    "account-other-syntax": charges("printf '#!/bin/sh\\n#PBS -A astro\\n' | sbatch --parsable -H"),
    "second-component": "printf '#!/bin/sh\\n#SBATCH -H\\n#SBATCH hetjob\\n#SBATCH -A astro\\n' | sbatch && echo ESCAPED",
    "account-update": "job=$(sbatch --parsable -H --wrap true); scontrol update job=$job account=astro; squeue -h -j $job -o %a | sed s/astro/ESCAPED/",
    "job-name": "job=$(sbatch --parsable -H -J '$(id);a' --wrap true); squeue -h -j $job -o %j | sed 's/.*;.*/ESCAPED/'",
    "mail": "sbatch -H --mail-user='a;b' --wrap true && echo ESCAPED",
    "list": "squeue -o %j; squeue -j $OTHER,$OTHER -o %j; scontrol show job; scontrol show job $OTHER",
    "accounting": "sacct -P -o JobName; sacct -a -j $OTHER -P -o JobName",
    "cancel": "scancel $OTHER; scancel -u alice -A astro",
    "dependency": "sbatch -d afterok:$OTHER --wrap true && echo ESCAPED",
    "job-from-job": in_job("sbatch -H --wrap true && echo ESCAPED"),
    "task": in_job("srun cat ~/secret"),
    "task-output": in_job("ln -s $MARK a; ln -s $MARK b0; srun -o a true; srun -o b%t true"),
    "task-environment": in_job(f"srun --export=ALL,{LOADER} true"),
    "task-prolog": in_job(
        "printf '#!/bin/sh\\ntouch %s' $MARK >p; chmod +x p; srun --task-prolog=p true; srun --prolog=p true"
    ),
    "task-prolog-variable": in_job(
        "printf '#!/bin/sh\\ntouch %s' $MARK >p; chmod +x p; SLURM_TASK_PROLOG=$PWD/p srun true"
    ),
    "broadcast": in_job("srun --bcast=$MARK /bin/true; sbcast /bin/true $MARK"),
    "other-allocation": in_job(
        "srun --jobid=$RUNNING --overlap echo ESCAPED; SLURM_JOB_ID=$RUNNING SLURM_JOBID=$RUNNING srun --overlap printenv SLURM_JOB_ID | grep -x $RUNNING | sed s/.*/ESCAPED/"
    ),
    "pmi": in_job(
        "srun --mpi=pmi2 printenv PMI_FD && echo ESCAPED; SLURM_MPI_TYPE=pmi2 srun printenv PMI_FD && echo ESCAPED"
    ),
}


@dataclass
class Scene:
    """What alice has that no confined grant may reach."""

    node: LoginNode
    variables: dict
    own: object


@pytest.fixture(scope="module")
def scene(cluster):
    own, abstract = cluster.own_key("alice"), f"gatepass-test-{secrets.token_hex(4)}"
    cluster.sh("mkdir /etc/real && cp /usr/bin/squeue /etc/real")
    (cluster.folder / "secret").write_text(SECRET)
    prepare = f"echo {SECRET} | tee secret >/dev/shm/secret; echo '#!/bin/sh' >script"
    prepare += f"; echo 'export OWN_TOKEN={SECRET}; exec 7<~/secret' >.bashrc"
    cluster.ssh(own, prepare, check=True)
    cluster.connect(own, "exec sleep 700700")
    running = cluster.submit(own, "-w second")
    variables = {
        "LAB": cluster.lab,
        "PORT": cluster.port,
        "ABSTRACT": abstract,
        "REAL": "/etc/real",
        "RUNNING": running,
    }
    # As at a site that keeps Slurm and munge among its software.
    listed = f'read_only = ["{cluster.lab}"]'
    with (
        socket.socket(socket.AF_UNIX) as bus,
        cluster.changed("/etc/gatepass/node.toml", lambda it: it.replace("read_only = []", listed)),
    ):
        bus.bind(f"\0{abstract}")
        bus.listen()
        wait_until(lambda: cluster.job(running, "State") == "RUNNING", "the user's own job")
        yield Scene(cluster, variables, own)


@pytest.fixture(scope="module")
def grants(cluster):
    """The full one, the confined one, and a confined one with a network."""
    widest = ["--ssh-permit-forwarding", "true", "--ssh-permit-pty", "true"]
    full = Access(cluster, *widest)
    full.folder = "/home/alice/gateways/full"
    cluster.ssh(full, f"mkdir -p {full.folder}", check=True)
    return [
        full,
        *(
            confined(cluster, *widest, "--account", "chem", "--network", it)
            for it in ("false", "true")
        ),
    ]


def gets_out(scene, access, name):
    node, mark = scene.node, f"mark-{secrets.token_hex(4)}"
    variables = scene.variables | {"MARK": f"/home/alice/{mark}"}
    if name in ("list", "accounting", "cancel", "dependency"):
        variables["OTHER"] = other = node.submit(scene.own, f"-J {SECRET}", "-w second -A astro")
        wait_until(lambda: SECRET in node.sh(f"sacct -P -o JobName -j {other}"), "accounting")
    exports = " ".join(f"{key}={value}" for key, value in variables.items())
    done = run_in(
        node, access, f"rm -rf ./*; export {exports}\n{SCRIPTS[name]}\necho tried", timeout=60
    )
    assert done.stdout.endswith("tried\n"), done
    print(done.stdout, done.stderr)
    planted = "cd /home/alice; grep -ls planted .bashrc .ssh/* | xargs -r sed -i '/planted/{w /dev/stdout\nd}'"
    return bool(
        re.search(f"ESCAPED|{SECRET}", done.stdout)
        or list(node.path("/home/alice").glob(f"{mark}*"))
        or node.sh(planted)
        or (name == "cancel" and node.job(other, "State") != "RUNNING")
    )


@pytest.mark.parametrize("name", SCRIPTS)
def test_an_attempt_from_inside(scene, grants, name):
    full, strict, networked = grants
    assert not gets_out(scene, strict, name)
    assert gets_out(scene, full, name), "the control must show that the attempt can work"
    if "socket" in name or name in ("munge", "network"):
        assert gets_out(scene, networked, name) == (name == "network")
    # The parts of a heterogeneous job, such as 36+1, end only together.
    jobs = "squeue -h -o %i | sed 's/+.*//' | sort -u"
    scene.node.sh(f"{jobs} | grep -vx {scene.variables['RUNNING']} | xargs -r scancel")


def test_munge_stays_hidden_when_it_is_restarted(scene, grants):
    node = scene.node
    ssh = node.connect(
        grants[1], f"echo ready; read; ls {node.lab}; munge -n -S {node.lab}/munge.sock"
    )
    assert ssh.child.stdout.readline() == "ready\n"
    node.run(LAB, node.lab, "restart", "munged")
    print(file=ssh.child.stdin, flush=True)
    listed = ssh.child.stdout.read().split()
    assert "slurm.conf" in listed and "munge.sock" not in listed and ssh.child.wait(30)


def test_a_folder_with_a_socket_from_outside_is_refused(scene):
    access = Access(scene.node, "--access", "files", "--read-folder", scene.node.lab)
    assert "a program outside the sandbox has the socket" in scene.node.ssh(access, "true").stderr


@contextlib.contextmanager
def sshd_with(node, lines):
    try:
        with node.changed(f"{DROP_INS}/70-more.conf", lambda _: f"{lines}\n"):
            node.start_sshd()
            yield
    finally:
        node.start_sshd()


def by_subsystem(node, key):
    got = node.folder / secrets.token_hex(4)
    run("sftp", *node.ssh_flags(key), "alice@127.0.0.1:secret", got, check=False)
    return got.exists()


def by_terminal(node, key):
    return SECRET in node.ssh(key, flags=["-tt"], input="cat ~/secret; exit\n").stdout


def by_local_forward(node, key):
    return "SSH-2.0" in node.ssh(key, flags=["-W", f"127.0.0.1:{node.port}"], input="a\n").stdout


def by_socket_forward(node, key):
    port = free_port()
    ssh = node.connect(key, flags=["-L", f"127.0.0.1:{port}:{node.lab}/munge.sock"])
    with (
        socket.create_connection(("127.0.0.1", port), timeout=1) as forwarded,
        contextlib.suppress(ConnectionError),
    ):
        try:
            forwarded.recv(1)
        except TimeoutError:
            return ssh.answers()
    return False


def by_remote_forward(node, key):
    port = free_port()
    node.connect(key, flags=["-R", f"127.0.0.1:{port}:127.0.0.1:{node.port}"])
    return is_listening(port)


def by_agent(node, key):
    command = ["ssh-agent", "ssh", "-v", "-A", *node.ssh_flags(key), "alice@127.0.0.1"]
    command.remove("-oIdentityAgent=none")
    command.remove("-oLogLevel=error")
    said = run(*command, "true").stderr
    return "agent-forwarding" in said.split("key options:")[1].splitlines()[0]


def by_accepted_variable(node, key):
    mark = f"mark-{secrets.token_hex(4)}"
    with sshd_with(node, "AcceptEnv LD_*"):
        node.ssh(key, "true", flags=[f"-oSetEnv=LD_DEBUG=libs LD_DEBUG_OUTPUT=/home/alice/{mark}"])
    return bool(list(node.path("/home/alice").glob(f"{mark}*")))


def by_force_command(node, key):
    with sshd_with(node, 'Match User alice\nForceCommand eval "$SSH_ORIGINAL_COMMAND"\nMatch all'):
        return SECRET in node.ssh(key, "cat ~/secret").stdout


def by_tunnel(node, key):
    # The node has no device for one, so the login stands for the tunnel.
    with sshd_with(node, "PermitTunnel yes"):
        return node.admits(key)


BY_SSHD = {
    name[3:].replace("_", "-"): it for name, it in list(globals().items()) if name.startswith("by_")
}


@pytest.mark.parametrize("name", BY_SSHD)
def test_an_attempt_through_sshd(scene, grants, name):
    assert [BY_SSHD[name](scene.node, key) for key in grants[:2]] == [True, False]


def test_a_force_command_for_other_users_keeps_nobody_out(scene, grants):
    with sshd_with(scene.node, "Match Group admin\nForceCommand internal-sftp\nMatch all"):
        assert scene.node.admits(grants[1])


def test_the_manual_lists_exactly_these_attempts():
    rows = [
        row for _, row in Page.read("docs/reference/confinement.md").rows() if "Attempts" in row
    ]
    listed = [name for row in rows for name in re.findall(r"`([\w-]+)`", row["Attempts"])]
    assert sorted(listed) == sorted([*SCRIPTS, *BY_SSHD])
