"""The benchmark's part on gatepass-node. It needs root."""

import asyncio
import os
import re
import statistics
import time

import asyncssh

from harness.process import free_port, run
from harness.servers.login_node import DROP_INS, LoginNode
from harness.servers.sshd import Key
from harness.sites.with_node import Access, confined, site_with_node

IDLE_SECONDS = 30
MEGABYTES = 512


def node(rig, count):
    if rig.postgres:
        return
    with site_with_node(rig.folder.with_name("node")) as site, LoginNode(site, slurm=True) as host:
        access = Access(host)
        yield from logins(host, access, max(count // 5, 1))
        yield from sandbox(host, access, max(count // 5, 1))
        yield from asyncio.run(crowd(host, access, count))


def logins(host, access, count):
    """Compares with two other ports, which trust another CA and have none of the node's lines.

    One runs `echo` for its principals, to show what sshd itself spends on any such command. They
    share one sshd, since it pads its answers by a time that depends on its config.
    """
    ca, plain, bare, echo = Key(host.folder), Key(host.folder), free_port(), free_port()
    run("ssh-keygen", "-s", ca.path, "-I", "a", "-n", "alice", "-O", "clear", f"{plain.path}.pub")
    file = host.path(f"{DROP_INS}/00-gatepass-node.conf")
    lines = [f"ListenAddress 127.0.0.1:{port}" for port in (bare, echo)]
    lines += [f"TrustedUserCAKeys {ca.path}.pub", f"Match LocalPort {echo}"]
    lines += ["AuthorizedPrincipalsCommand /bin/echo %u", "AuthorizedPrincipalsCommandUser root"]
    lines += [f"Match LocalPort {host.port}", file.read_text(), "Match all"]
    file.write_text("\n".join(lines))
    host.start_sshd()

    def milliseconds(key, port):
        flags = [f"-oPort={port}", f"-oHostKeyAlias=[127.0.0.1]:{host.port}"]
        started = time.perf_counter()
        host.ssh(key, "true", flags=flags, check=True)
        return (time.perf_counter() - started) * 1000

    ways = [(access, host.port), (plain, bare), (plain, echo)]
    rounds = [[milliseconds(*way) for way in ways] for _ in range(count)]
    ours, *others = map(statistics.median, zip(*rounds, strict=True))
    for name, theirs in zip(["no command", "`echo`"], others, strict=True):
        yield (
            f"A login with gatepass-node, less one with {name} for principals (ms)",
            f"{ours:.1f} - {theirs:.1f} = {ours - theirs:.1f}",
        )


def sandbox(host, full, count):
    """Compares a confined grant with a full one. Commands go over a connection that is open."""
    narrow = confined(host)
    flags = {key: ["-S", host.folder / f"{key.path.name}.master"] for key in (narrow, full)}
    masters = [host.connect(key, flags=["-M", *flags[key]]) for key in flags]
    (sent := host.folder / "large").write_bytes(os.urandom(1 << 20) * MEGABYTES)

    def seconds(step, *arguments, **options):
        started = time.perf_counter()
        step(*arguments, check=True, **options)
        return time.perf_counter() - started

    def command(key):
        return 1000 * seconds(host.ssh, key, "true", flags=flags[key])

    def transfer(key):
        there = f"{narrow.folder}/large"
        batch = f"put {sent} {there}\nget {there} {sent}.back\nrm {there}\n"
        sftp = ["sftp", *host.ssh_flags(key), "-b", "-", "alice@127.0.0.1"]
        return 2 * MEGABYTES / seconds(run, *sftp, input=batch)

    for name, measure, rounds, compare in [
        ("A command (ms)", command, count, lambda a, b: f"- {b:.1f} = {a - b:.1f}"),
        ("SFTP, there and back (MiB/s)", transfer, 7, lambda a, b: f"/ {b:.1f} = {a / b:.2f}"),
    ]:
        pairs = [(measure(narrow), measure(full)) for _ in range(rounds)]
        ours, theirs = map(statistics.median, zip(*pairs, strict=True))
        yield (
            f"{name}, confined and not: medians of {rounds}",
            f"{ours:.1f} {compare(ours, theirs)}",
        )
    for master in masters:
        master.child.kill()


async def crowd(host, access, count):
    login = {"username": "alice", "known_hosts": str(host.known_hosts), "agent_path": None}
    login |= {"client_keys": [str(access.path)], "config": None}
    at_once, proc = asyncio.Semaphore(8), host.path(f"/proc/{host.pid_of('watch')}")

    async def connect():
        async with at_once:
            connection = await asyncssh.connect("127.0.0.1", host.port, **login)
            process = await connection.create_process("echo; exec cat")
            assert await process.stdout.readline() == "\n"
            return connection

    def used():
        """Seconds of CPU, with that of the programs that it has run, and requests for jobs."""
        ticks = sum(map(int, (proc / "stat").read_text().split()[13:17]))
        requests = re.search(r"REQUEST_JOB_INFO +\(.*?count:(\d+)", host.sh("sdiag"))[1]
        return ticks / os.sysconf("SC_CLK_TCK"), int(requests)

    connections = await asyncio.gather(*(connect() for _ in range(count)))
    before = used()
    await asyncio.sleep(IDLE_SECONDS)
    seconds, requests = (new - old for new, old in zip(used(), before, strict=True))
    assert not any(it.is_closed() for it in connections)

    started = time.perf_counter()
    await asyncio.to_thread(access.end)
    await asyncio.wait_for(asyncio.gather(*(it.wait_closed() for it in connections)), 60)
    closed = time.perf_counter() - started
    peak = int(re.search(r"VmHWM:\s*(\d+)", (proc / "status").read_text())[1]) / 1024
    return [
        (f"`watch` with {count} connections: peak memory (MB)", f"{peak:.1f}"),
        ("Its share of one core, with squeue's (%)", f"{100 * seconds / IDLE_SECONDS:.2f}"),
        (f"Its requests to slurmctld in {IDLE_SECONDS} s", requests),
        ("From `grant end` until all are closed (s)", f"{closed:.1f}"),
    ]
