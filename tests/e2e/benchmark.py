"""The benchmark. `tests/run benchmark` builds with the dist profile and runs this."""

import argparse
import shutil
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from harness.load.generator import say, ssh_certificates
from harness.load.login_node import node
from harness.load.openbao import OpenBao
from harness.load.revocation import revocation
from harness.load.rig import Rig
from harness.process import BINARY
from harness.servers.ldap import Slapd
from harness.servers.myproxy import ALICE, MyProxy
from harness.servers.postgres import Postgres
from harness.users.login import LOGIN, Laptop

# A shared machine's speed drifts. So what is compared takes turns, and the middle round counts.
ROUNDS = 5
# In this many seconds the issuer has signed what is new on the ledger.
CHECKPOINT = 5.5


def middle(pairs, digits=1):
    """Words the pair whose ratio is the median, and the range of the ratios."""
    pairs = sorted(pairs, key=lambda pair: pair[0] / pair[1])
    ratios, (over, under) = [over / under for over, under in pairs], pairs[len(pairs) // 2]
    spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
    return f"{over:.{digits}f} / {under:.{digits}f} = {over / under:.2f} ({spread})"


def cpu_text(*rounds):
    names = rounds[0]["cpu"]
    medians = {name: statistics.median(each["cpu"][name] for each in rounds) for name in names}
    return ", ".join(f"{name} {each:.1f}" for name, each in medians.items())


def ssh_in_turn(servers, count, settle=0):
    """Gives each server's figures for each round, after one round that warms it up."""
    rounds = [[(each, each.ssh_job()) for each in servers] for _ in range(1 + ROUNDS)]
    for each in servers:
        if isinstance(each, Rig):
            # The peak of memory is to be that of the load, and not of hashing the passwords.
            each.restart()
    return [[ssh_certificates(*job, count, settle) for job in jobs] for jobs in rounds][1:]


def compare_ssh(name, servers, pairs):
    def servers_cpu(figures):
        return sum(figures["cpu"].values()) - figures["cpu"]["load"]

    yield (
        f"CPU per SSH certificate, {name} (ms)",
        middle((list(map(servers_cpu, each)) for each in pairs), 2),
    )
    yield (
        f"SSH certificates a second, {name}",
        middle(((a["rate"], b["rate"]) for a, b in pairs), 0),
    )
    over, under = (each.megabytes("VmHWM") for each in servers)
    yield f"Peak memory, {name} (MB)", f"{over:.0f} / {under:.0f} = {over / under:.2f}"


def openbao(rig, count):
    with (
        rig.another("gatepass", None, ssh=True) as ours,
        rig.another("gatepass-refreshes", None, ssh=True) as two_requests,
        OpenBao(rig.folder.with_name("openbao")) as peer,
        OpenBao(rig.folder.with_name("openbao-batch"), tokens="batch") as batch,
        OpenBao(rig.folder.with_name("openbao-best"), logs_in_once=True) as best,
    ):
        two_requests.refreshes = True
        servers = [ours, peer, two_requests, batch, best]
        rounds = [dict(zip(servers, each, strict=True)) for each in ssh_in_turn(servers, count)]
        assert all(each.audited_signatures() >= ROUNDS * count for each in (peer, batch, best))
        for name, pair in {
            "over OpenBao": (ours, peer),
            "by a refresh and /sshcert, over OpenBao": (two_requests, peer),
            "over OpenBao with batch tokens": (ours, batch),
            "over OpenBao with one token for all": (ours, best),
        }.items():
            yield from compare_ssh(name, pair, [[each[one] for one in pair] for each in rounds])
    yield "CPU per SSH certificate (ms)", cpu_text(*(each[ours] for each in rounds))


def threads(rig, count):
    with (
        rig.another("two-threads", None, ssh=True, threads=2) as two,
        rig.another("one-thread", None, ssh=True, threads=1) as one,
    ):
        yield from compare_ssh("two threads over one", (two, one), ssh_in_turn([two, one], count))


def flows(rig, count):
    def in_turn(count, concurrency):
        phases = ("flows", "bare")
        return [[rig.load(each, count, concurrency) for each in phases] for _ in range(ROUNDS)]

    yield "Start to ready", f"{rig.restart():.2f} s"
    yield "Memory, idle", f"{rig.megabytes():.0f} MB"
    rig.load("flows", 50, 16)
    many, one = in_turn(count // 2, 16), in_turn(count // 10, 1)
    yield "CPU per flow (ms)", cpu_text(*(whole for whole, _ in many))
    yield (
        "Gatepass's CPU over MyProxy's (ms)",
        middle((whole["cpu"]["Gatepass"], bare["cpu"]["MyProxy"]) for whole, bare in many),
    )
    yield (
        "Flows over bare certificates a second",
        middle(((whole["rate"], bare["rate"]) for whole, bare in many), digits=0),
    )
    yield (
        "Median sign-in over bare exchange (ms)",
        middle(
            (whole["steps"]["sign_in"]["median"], bare["steps"]["exchange"]["median"])
            for whole, bare in one
        ),
    )
    for step in ("initiate", "page", "sign_in", "token", "getcert"):
        median, p99 = (
            statistics.median(whole["steps"][step][figure] for whole, _ in one)
            for figure in ("median", "p99")
        )
        yield f"{step}, median and p99 (ms)", f"{median:.1f}, {p99:.1f}"
    yield "Failures", sum(each["failures"] for pair in many + one for each in pair)


def frozen(rig, count):
    figures = rig.load("frozen", min(count // 2, 500), 1)
    for step in ("initiate", "token", "getcert"):
        during, usual = (figures[when]["steps"][step]["p99"] for when in ("frozen", "usual"))
        yield (
            f"p99 of {step}, frozen and usual (ms)",
            f"{during:.1f} / {usual:.1f} = {during / usual:.1f}",
        )
    failures = figures["frozen"]["failures"] + figures["usual"]["failures"]
    yield "Sign-ins still waiting, and failures", f"{figures['still_waiting']}, {failures}"


def crowd(rig, count):
    rig.restart()
    failures = rig.load("flows", max(count, 1000), 1000)["failures"]
    yield (
        "Peak memory, 1,000 flows at once",
        f"{rig.megabytes('VmHWM'):.0f} MB, {failures} failures",
    )


def large(rig, count):
    def milliseconds(each):
        figures = each.load("flows", count // 10, 1)
        assert not figures["failures"]
        return 1000 / figures["rate"]

    with rig.another("empty", rig.myproxy) as empty, rig.another("full", rig.myproxy) as full:
        full.fill()
        pairs = [(milliseconds(full), milliseconds(empty)) for _ in range(ROUNDS)]
        yield "A flow, large database over empty (ms)", middle(pairs)
        slowest = full.slowest_admin_page()
        yield "Slowest admin page, large database", "{:.0f} ms (/{})".format(*slowest)


def soak(rig, count):
    rig.restart()
    rounds = [(rig.load("flows", count * 10, 16)["failures"], rig.megabytes()) for _ in range(5)]
    sizes = ", ".join(f"{size:.0f}" for _, size in rounds)
    yield (
        f"Memory after each {count * 10:,} flows (MB)",
        f"{sizes}; {sum(f for f, _ in rounds)} failures",
    )


def renewals(rig, count):
    with rig.another("builtin", None) as builtin:
        figures = builtin.load("renewals", count * 2, 16)
    yield "Renewals a second, built-in CA", f"{figures['rate']:.0f}, {figures['failures']} failures"
    yield "CPU per renewal (ms)", cpu_text(figures)


def directory(rig, count):
    with Slapd(rig.folder.with_name("slapd")) as slapd:
        with (
            rig.another("with-directory", None, ssh=True, slapd=slapd) as asking,
            rig.another("without-directory", None, ssh=True) as plain,
        ):
            rounds = ssh_in_turn([asking, plain], count)
        yield (
            "Gatepass's CPU per SSH renewal, with a directory over without (ms)",
            middle(([each["cpu"]["Gatepass"] for each in pair] for pair in rounds), 2),
        )
        slapds = statistics.median(asked["cpu"]["slapd"] for asked, _ in rounds)
        yield "slapd's CPU per SSH renewal (ms)", f"{slapds:.2f}"

        users = count * 50
        with rig.another("swept", None, ssh=True, slapd=slapd) as swept:
            before = swept.megabytes()
            seconds, peak = swept.sweep(users), swept.megabytes("VmHWM")
            ended = len(swept.site.json("ledger", "--kind", "grant_ended"))
            again = swept.sweep_again(users)
        assert ended == users // 100
        yield f"A sweep of {users:,} users with grants", f"{seconds:.1f} s, {ended} grants ended"
        yield "The next sweep, which has met them all before", f"{again:.1f} s"
        yield "Memory with no users, and at that sweep's peak (MB)", f"{before:.0f}, {peak:.0f}"


def seals(rig, count):
    with (
        rig.another("sealed", None, ssh=True) as sealed,
        rig.another("unsealed", None, ssh=True) as unsealed,
    ):
        unsealed.unseal()
        rounds = ssh_in_turn([sealed, unsealed], count, settle=CHECKPOINT)
        assert sealed.verify()[0]["verified"] > ROUNDS * count // 2
        assert unsealed.site.cli("ledger", "verify", check=False).returncode == 1
    for name in ["Gatepass", "PostgreSQL"] if rig.postgres else ["Gatepass"]:
        pairs = ([each["cpu"][name] for each in pair] for pair in rounds)
        yield f"{name}'s CPU per SSH renewal, sealed over unsealed (ms)", middle(pairs, 2)


def verify(rig, count):
    entries = count * 1000
    with rig.another("old-ledger", None) as old:
        old.unseal()
        old.fill(entries)
        yield f"Signing {entries:,} entries that were already there", f"{old.seal(entries):.1f} s"
        report, seconds, peak = old.verify()
        assert report["verified"] >= entries
        yield f"Verifying {entries:,} entries", f"{seconds:.1f} s"
        yield (
            "Peak memory of `ledger verify`, and of the server (MB)",
            f"{peak:.0f}, {old.megabytes('VmHWM'):.0f}",
        )


def disk(rig, count):
    with rig.another("disk", None, ssh=True) as site:
        jobs = [site.ssh_job() for _ in range(3)]
        before = site.stored_bytes()
        for job in jobs:
            ssh_certificates(site, job, count, CHECKPOINT)
        grown = {table: size - before[table] for table, size in site.stored_bytes().items()}
    kept = grown["ledger"] + grown["ledger_checkpoints"]
    yield (
        "Disk for an SSH certificate: for good, and until it expires (bytes)",
        f"{kept / 3 / count:.0f}, {grown['ssh_certificates'] / 3 / count:.0f}",
    )


def login(rig, count):
    with rig.another("personal", None, personal=True) as personal:
        laptop = Laptop(rig.folder.with_name("laptop"), personal.site)
        laptop.sign_in(user=ALICE)

    # The site has stopped, so a run that made a request would fail.
    def milliseconds():
        started = time.perf_counter()
        subprocess.run([LOGIN, "renew", "--dir", laptop.dir], check=True)
        return (time.perf_counter() - started) * 1000

    runs = [milliseconds() for _ in range(max(count // 5, 1))]
    yield (
        f"`gatepass-login renew` while fresh, median and worst of {len(runs)} (ms)",
        f"{statistics.median(runs):.1f}, {max(runs):.1f}",
    )


def against(binary, rig, count):
    def cpu(each):
        figures = each.load("flows", count // 2, 16)
        assert not figures["failures"]
        return figures["cpu"]

    with rig.another("this", rig.myproxy) as this, rig.another("that", rig.myproxy, binary) as that:
        for each in this, that:
            each.load("flows", 50, 16)
        rounds = [(cpu(this), cpu(that)) for _ in range(ROUNDS)]
    for name in ["Gatepass", "PostgreSQL"] if rig.postgres else ["Gatepass"]:
        pairs = ((ours[name], theirs[name]) for ours, theirs in rounds)
        yield f"{name}'s CPU per flow, this binary over the other (ms)", middle(pairs)

    with (
        rig.another("this-ssh", None, ssh=True) as this,
        rig.another("that-ssh", None, binary, ssh=True) as that,
    ):
        # An earlier release may have no exchange.
        this.refreshes = that.refreshes = True
        rounds = ssh_in_turn([this, that], count)
    for name in ["Gatepass", "PostgreSQL"] if rig.postgres else ["Gatepass"]:
        pairs = ([each["cpu"][name] for each in pair] for pair in rounds)
        yield f"{name}'s CPU per SSH renewal, this binary over the other (ms)", middle(pairs, 2)


def main():
    parts = (
        openbao,
        threads,
        flows,
        frozen,
        crowd,
        large,
        renewals,
        directory,
        seals,
        verify,
        revocation,
        disk,
        login,
        node,
        soak,
    )
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="scales every part")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts)[:-1])
    parser.add_argument(
        "--databases", nargs="+", choices=["SQLite", "PostgreSQL"], default=["SQLite", "PostgreSQL"]
    )
    parser.add_argument(
        "--against", type=Path, metavar="BINARY", help="only compare CPU with this one's"
    )
    arguments = parser.parse_args()
    chosen = [parts[name] for name in arguments.parts]
    if arguments.against:
        chosen = [partial(against, arguments.against.resolve())]

    table = {}
    for database in arguments.databases:
        say(database)
        with ExitStack() as stack:
            # /tmp may be in memory, where a commit would cost nothing.
            folder = Path(tempfile.mkdtemp(prefix="benchmark-", dir=BINARY.parent))
            stack.callback(shutil.rmtree, folder)
            myproxy = stack.enter_context(MyProxy(folder / "myproxy"))
            postgres = stack.enter_context(Postgres()) if database == "PostgreSQL" else None
            rig = stack.enter_context(Rig(folder / "site", myproxy, postgres))
            for part in chosen:
                for figure, value in part(rig, arguments.count):
                    say(f"{figure}: {value}")
                    table.setdefault(figure, {})[database] = str(value)
    for row in [["Figure", *arguments.databases], ["---"] * (1 + len(arguments.databases))]:
        print("|", " | ".join(row), "|")
    for figure, values in table.items():
        print(
            "|", " | ".join([figure, *(values.get(each, "") for each in arguments.databases)]), "|"
        )


if __name__ == "__main__":
    main()
