"""Jobs are labelled with their grant, listed, and stopped when that is asked for."""

import json
import re
import time

import pytest
from harness.gateways.oauth1 import public_pem, rsa_key
from harness.gateways.oauth2 import account
from harness.manual.markdown import Page
from harness.process import BINARY, wait_until
from harness.servers.ldap import ALICE, BOB
from harness.servers.login_node import PROGRAM
from harness.sites.with_node import Access, long_sleep
from harness.users.pages import inspect
from harness.users.staff import confirm, open_staff_pages, press

pytestmark = pytest.mark.root("a login node needs namespaces and real accounts")


@pytest.fixture(autouse=True)
def _room_for_jobs(cluster):
    yield
    cluster.sh("scancel --partition=main")


def accounted(cluster, job, field="AdminComment"):
    return set(cluster.sh(f"sacct -XnP -j {job} -o {field}").splitlines())


def listed(cluster, *flags):
    return json.loads(cluster.cli("jobs", "--json", *flags).stdout)


def wait_for_cancelled(cluster, *jobs):
    wait_until(lambda: {cluster.job(it, "State") for it in jobs} == {"CANCELLED"}, "the cancel")


def wait_for_a_round(cluster):
    """By the time that a new job has its label, the node has dealt with all that came before."""
    cluster.wait_for_label(cluster.submit(Access(cluster, user="bob"), "--hold", user="bob"))


def leave_behind(cluster, key):
    """Gives the command lines of processes that get further and further from their connection."""
    ways = ["nohup", "setsid", "setsid env -i"]
    left = [long_sleep() for _ in ways]
    commands = [
        f"({way} {it} </dev/null &>/dev/null &)" for way, it in zip(ways, left, strict=True)
    ]
    cluster.ssh(key, ";".join(commands), check=True)
    wait_until(lambda: all(map(cluster.is_running, left)), "the processes")
    return left


def test_a_job_is_labelled_whatever_its_path_and_keeps_its_own_comment(cluster):
    access, own = Access(cluster), cluster.own_key("alice")
    plain = cluster.submit(own)
    command = "cp /usr/bin/sbatch s && env -i ./s --parsable -o /dev/null --comment='My run'"
    job = int(cluster.ssh(access, f"{command} --wrap '/bin/sleep 600'", check=True).stdout)
    assert cluster.wait_for_label(job) == access.label
    assert cluster.job(plain, "admin_comment") == "(null)"

    assert cluster.ssh(access, f"scontrol update jobid={job} AdminComment=mine").returncode
    cluster.sh(f"scancel {job}")
    expected = {f"{access.label}|My run"}
    wait_until(lambda: accounted(cluster, job, "AdminComment,Comment") == expected, "accounting")


def test_jobs_that_finish_at_once_and_arrays_and_srun_are_labelled(cluster):
    access = Access(cluster)
    jobs = [cluster.submit(access, script="true"), cluster.submit(access, "-a 1-6", script="true")]
    jobs.append(int(cluster.ssh(access, "srun printenv SLURM_JOB_ID", check=True).stdout))
    for job in jobs:
        wait_until(lambda job=job: accounted(cluster, job) == {access.label}, f"job {job}")


def test_a_job_from_a_process_that_outlives_its_connection_is_labelled(cluster):
    access = Access(cluster)
    later = "until [ -e go ]; do sleep 0.1; done; sbatch --parsable -H --wrap true >new; mv new id"
    cluster.ssh(access, f"rm -f go id; ({later}) </dev/null &>/dev/null &", check=True)
    wait_for_a_round(cluster)
    cluster.write("/home/alice/go", "")
    wait_until(cluster.path("/home/alice/id").exists, "the job")
    assert cluster.wait_for_label(int(cluster.path("/home/alice/id").read_text())) == access.label


def test_jobs_from_while_watch_was_down_are_labelled_after_the_sites_own_comment(cluster):
    access = Access(cluster)
    with cluster.watch_down():
        job = cluster.submit(access)
        cluster.run("scontrol", "update", f"jobid={job}", 'AdminComment={"Rack": "a|b"}')
    assert cluster.wait_for_label(job) == f'{{"Rack": "a|b"}} {access.label}'


def test_a_user_cannot_pin_a_job_on_a_gateway(cluster):
    access, own = Access(cluster), cluster.own_key("bob")
    ssh = cluster.connect(access)
    [record] = cluster.path("/run/gatepass-node/connections").glob(f"*-{access.certificate.serial}")
    claim = f"/var/lib/gatepass-node/missed-sessions/{record.name.rsplit('-', 1)[0]}-$$-1"
    command = f"touch {claim}; {PROGRAM} run {access.label} until=9999999999"
    command += " || sbatch --parsable -H --wrap true"
    job = int(cluster.ssh(own, command, user="bob", check=True).stdout)
    wait_for_a_round(cluster)
    assert cluster.job(job, "admin_comment") == "(null)" and ssh.answers()


def test_jobs_says_who_ran_what_and_charged_to_what(cluster):
    alice, other = Access(cluster), Access(cluster)
    bob = Access(cluster, user="bob", client=alice.client)
    done = cluster.submit(alice, "-n 2", "-J 'a|b'", script="sleep 2")
    running = cluster.submit(bob, "-A astro", user="bob")
    held, others = cluster.submit(alice, "--hold"), cluster.submit(other, "--hold")
    cluster.wait_for_label(others)
    wait_until(lambda: accounted(cluster, done) == {alice.label}, "the job to finish")
    wait_until(lambda: accounted(cluster, done, "State") == {"COMPLETED"}, "the job to finish")

    # Accounting may hear of a job's start after its end.
    def once_it_is_charged():
        found = listed(cluster, "--gateway", alice.client.id)
        return found["totals"][0]["cpu_seconds"] >= 4 and found

    found = wait_until(once_it_is_charged, "its start")
    assert [
        (it["job"], it["user"], it["account"], it["state"], it["grant"]) for it in found["jobs"]
    ] == [
        (str(done), "alice", "chem", "COMPLETED", alice.grant),
        (str(running), "bob", "astro", "RUNNING", bob.grant),
        (str(held), "alice", "chem", "PENDING", alice.grant),
    ]
    totals = [(it["user"], it["account"], it["jobs"]) for it in found["totals"]]
    assert totals == [("alice", "chem", 2), ("bob", "astro", 1)]
    assert found["totals"][0]["cpu_seconds"] == int(*accounted(cluster, done, "CPUTimeRAW")) >= 4
    assert found["total"]["jobs"] == 3
    assert listed(cluster, "--grant", f" {bob.grant.upper()}")["total"]["jobs"] == 1
    assert {
        it["user"] for it in listed(cluster, "--user", "bob", "--since", "2020-01-01")["jobs"]
    } == {"bob"}
    assert "In all: 3 jobs" in cluster.cli("jobs", "--gateway", alice.client.id).stdout
    assert "write a date" in cluster.cli("jobs", "--since", "7", check=False).stderr

    ended = time.time()
    wait_until(lambda: time.time() > ended + 3, "time to pass")
    recent = listed(cluster, "--grant", alice.grant, "--since", "1s")
    assert [it["job"] for it in recent["jobs"]] == [str(held)]


def test_an_ordinary_end_leaves_jobs_and_a_later_order_stops_only_that_grants(cluster):
    access, own = Access(cluster), cluster.own_key("alice")
    sibling = Access(cluster, client=access.client)
    jobs = [cluster.submit(access), cluster.submit(access, "--hold", "-a 1-3")]
    spared = [cluster.submit(own), cluster.submit(sibling)]
    left, kept = (
        leave_behind(cluster, access),
        leave_behind(cluster, own) + leave_behind(cluster, sibling),
    )
    ssh = cluster.connect(access)
    access.end()
    assert ssh.closes_within(5)
    wait_for_a_round(cluster)
    assert [cluster.job(it, "State") for it in jobs] == ["RUNNING", "PENDING"]
    assert all(map(cluster.is_running, left))

    # The site has swept the grant away by now, and the node has been restarted.
    cluster.site.sql("transactions", "DELETE FROM grants WHERE id = ?", access.grant)
    with cluster.watch_down():
        assert "told to stop" in access.end("--stop-jobs").stdout
    wait_for_cancelled(cluster, *jobs)
    wait_until(lambda: not any(map(cluster.is_running, left)), "the processes to end")
    assert {cluster.job(it, "State") for it in spared} == {"RUNNING"}
    assert all(map(cluster.is_running, kept))

    for _ in range(3):
        access.end("--stop-jobs")
    # There is one for each UTC day.
    assert len(cluster.site.json("ledger", "--grant", access.grant, "--kind", "stop_jobs")) in (
        1,
        2,
    )


def test_a_gateways_jobs_are_all_stopped_but_not_those_from_after_it_is_reinstated(cluster):
    earlier = Access(cluster)
    site, client = cluster.site, earlier.client
    standing = Access(cluster, user="bob", client=client)
    jobs = [cluster.submit(earlier), cluster.submit(standing, user="bob")]
    left = leave_behind(cluster, earlier)
    earlier.end()
    site.cli("gateway", "revoke", client.id)
    site.cli("gateway", "revoke", client.id, "--stop-jobs")
    wait_for_cancelled(cluster, *jobs)
    wait_until(lambda: not any(map(cluster.is_running, left)), "the processes to end")

    site.cli("gateway", "reinstate", client.id)
    new = Access(cluster, client=client)
    job, ssh = cluster.submit(new), cluster.connect(new)
    with cluster.watch_down():
        pass
    wait_for_a_round(cluster)
    assert cluster.job(job, "State") == "RUNNING" and ssh.answers()


def test_a_suspension_stops_the_jobs_of_all_the_users_grants(cluster):
    accesses = [Access(cluster), Access(cluster)]
    jobs, own = [cluster.submit(it) for it in accesses], cluster.submit(cluster.own_key("alice"))
    accesses[0].end()
    try:
        cluster.site.cli("user", "suspend", "ALICE", "--stop-jobs")
        wait_for_cancelled(cluster, *jobs)
    finally:
        cluster.site.cli("user", "resume", "alice")
    assert cluster.job(own, "State") == "RUNNING"


def test_a_user_stops_jobs_from_their_page_and_only_their_own(cluster, page):
    site, (standing, ended) = cluster.site, (Access(cluster), Access(cluster))
    jobs = [cluster.submit(standing), cluster.submit(ended)]
    ended.end()
    account(site, BOB).submit(stop=ended.grant)
    assert site.json("ledger", "--grant", ended.grant, "--kind", "stop_jobs") == []

    page.goto(f"{site.oauth2_url}/account")
    page.get_by_label("User name").fill("alice")
    page.get_by_label("Password").fill(ALICE[1])
    page.get_by_role("button", name="Sign In").click()
    press(page.locator(f'#grants tr:has([value="{standing.grant}"])'), "End and stop its jobs")
    press(page, "End and stop its jobs")
    assert "told to stop its jobs" in page.get_by_role("status").inner_text()
    inspect(page, "account-with-node")
    wait_for_cancelled(cluster, jobs[0])
    assert cluster.job(jobs[1], "State") == "RUNNING"
    press(page.locator(f'#earlier tr:has([value="{ended.grant}"])'), "Stop its jobs")
    press(page, "Stop its jobs")
    wait_for_cancelled(cluster, jobs[1])


def test_staff_stop_jobs_from_their_pages(cluster, page):
    site, accesses = cluster.site, [Access(cluster) for _ in range(3)]
    standing, ended, revoked = accesses
    jobs = [cluster.submit(it, "--hold") for it in accesses]
    jobs.append(cluster.submit(Access(cluster, user="bob"), "--hold", user="bob"))
    ended.end()
    open_staff_pages(site, page)
    page.goto(f"{site.admin_url}/users?gateway={standing.client.id}")
    inspect(page, "staff-users-with-node")
    confirm(page, "End and stop jobs")
    assert "told to stop the jobs" in page.get_by_role("status").inner_text()
    page.get_by_label("Grant id").fill("0" * 32)
    page.get_by_role("button", name="Stop its jobs").click()
    page.get_by_text("No grant has that id.").wait_for()
    page.get_by_label("Grant id").fill(ended.grant)
    confirm(page, "Stop its jobs")
    page.get_by_label("User name").fill("bob")
    page.get_by_label("Also stop").check()
    page.get_by_label("End all grants").check()
    confirm(page, "Continue")

    page.goto(f"{site.admin_url}/gateway?key={revoked.client.id}")
    confirm(page, "Revoke and stop its jobs")
    page.get_by_role("button", name="Stop its jobs").wait_for()
    inspect(page, "staff-gateway-jobs-stopped")
    wait_for_cancelled(cluster, *jobs)


def test_slurm_is_asked_seldom_and_a_job_is_labelled_once_it_is_back(cluster):
    access = Access(cluster)
    connections = [cluster.connect(access) for _ in range(10)]

    def requests():
        found = re.search(r"REQUEST_JOB_INFO +\(.*?count:(\d+)", cluster.sh("sdiag"))
        return int(found[1]) if found else 0

    first = requests()
    wait_until(lambda: requests() > first, "a request")
    began = time.monotonic()
    wait_until(lambda: requests() > first + 2, "two more")
    assert time.monotonic() - began > 6 and all(it.answers() for it in connections)

    with cluster.changed("/etc/gatepass/node.toml", lambda it: it.replace("/usr/bin", "/none")):
        wait_until(lambda: "cannot label or cancel jobs" in cluster.log, "a complaint")
        job = cluster.submit(access)
        access.end("--stop-jobs")
        assert all(it.closes_within(5) for it in connections)
    wait_for_cancelled(cluster, job)


def test_the_runbook_for_a_break_in(cluster):
    access, site = Access(cluster), cluster.site
    job, ssh, left = cluster.submit(access), cluster.connect(access), leave_behind(cluster, access)
    cluster.ssh(access, "mkdir -p .ssh && echo 'ssh-ed25519 AAAA evil' >>.ssh/authorized_keys")
    cluster.wait_for_label(job)
    (new_key := cluster.folder / "new.pem").write_text(public_pem(rsa_key("new")))

    script = "\n".join(Page.read("docs/staff/break-in.md").code("sh"))
    env = {"KEY": access.client.id, "SINCE": "2020-01-01", "GATEPASS_CONFIG": site.config}
    env["PATH"] = f"/usr/local/sbin:{BINARY.parent}:/usr/sbin:/usr/bin"
    said = cluster.sh(f"cd {new_key.parent}\n{script}", env=env)
    assert access.grant in said and "/home/alice/.ssh/authorized_keys" in said
    assert re.search(rf"^{job} .* alice +chem ", said, re.MULTILINE)
    assert ssh.closes_within(5)
    wait_for_cancelled(cluster, job)
    wait_until(lambda: not any(map(cluster.is_running, left)), "the processes to end")
    assert site.show(access.client.oauth1)["status"] == "approved"


def test_a_process_whose_name_is_not_text_is_stopped_too(cluster):
    access, sleep = Access(cluster), long_sleep()
    seconds = sleep.split()[1]
    start = f"cp /bin/sleep $'\\xff'; (exec -a sleep ./$'\\xff' {seconds} &>/dev/null &)"
    cluster.ssh(access, start, check=True)
    wait_until(lambda: cluster.is_running(sleep), "the process")
    access.end("--stop-jobs")
    wait_until(lambda: not cluster.is_running(sleep), "the process to end")


def test_litter_among_the_missed_sessions_holds_back_no_label(cluster):
    litter = "mkdir -p 1-1-1-{1..5000}/a && touch .{1..5000}"
    folder = "/var/lib/gatepass-node/missed-sessions"
    access = Access(cluster)
    with cluster.watch_down():
        cluster.run("runuser", "-l", "bob", "-c", f"cd {folder} && {litter}")
        job = cluster.submit(access)
    assert cluster.wait_for_label(job) == access.label
    assert not cluster.path(f"{folder}/.1").exists()
