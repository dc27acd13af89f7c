"""The benchmark of revocation, at a site with many grants and many nodes."""

import re
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import requests

from harness.gateways.oauth2 import Client, get
from harness.load.filling import copies_of
from harness.load.generator import say
from harness.load.nodes import Nodes
from harness.load.rig import SSH_RENEWAL
from harness.process import wait_until
from harness.servers.myproxy import ALICE
from harness.servers.node import Node, listed
from harness.servers.sshd import Key

NODES = 2000


def fill(rig, counts):
    """Gives a gateway for each count, with that many grants, and the tokens of one real grant."""
    flags = ["--ssh", "true", "--renewal-days", "1"]
    clients = [Client(rig.site, *flags, method="client_secret_post") for _ in counts]
    tokens = [client.grant(ALICE, SSH_RENEWAL) for client in clients]
    models = [client.grants()[0]["id"] for client in clients]
    rig.process.stop()
    for batch, (model, count) in enumerate(zip(models, counts, strict=True), 1):
        say(f"loading {count:,} grants")
        rig.sql(transactions=copies_of(model, count, rig.postgres, batch))
    rig.start()
    return list(zip(clients, tokens, strict=True))


def seconds_of(work):
    started = time.monotonic()
    work()
    return time.monotonic() - started


def renewing_during(work, client, tokens):
    """Gives the seconds of the work, and of each renewal that is made meanwhile."""
    with ThreadPoolExecutor(1) as pool:
        working, renewals = pool.submit(seconds_of, work), []
        while not working.done():
            renewals.append(seconds_of(lambda: tokens.update(client.renew(tokens))))
            time.sleep(0.1)
        return working.result(), renewals


def unchanged_list(rig):
    """The milliseconds that the edge takes over the list, leaving out the sending."""

    def totals():
        text = requests.get(f"http://127.0.0.1:{rig.private_port}/metrics", timeout=30).text
        series = r'duration_seconds_{}{{component="edge",route="/oauth2/krl"}} (\S+)'
        return [float(re.search(series.format(each), text)[1]) for each in ("sum", "count")]

    get(rig.site, "/krl")
    before = totals()
    for _ in range(50):
        assert get(rig.site, "/krl").ok
    seconds, count = (now - then for now, then in zip(totals(), before, strict=True))
    return 1000 * seconds / count


def revocation(rig, count):
    standing, revoked = 100 * count, 200 * count
    with rig.another("revocation", None, ssh=True) as site:
        (small, _), (kept, tokens), (large, _) = fill(site, [10 * count, standing, revoked])
        key, nodes, node = Key(site.folder), Nodes(site.site, NODES), Node(site.site)
        doctor = seconds_of(lambda: site.site.cli("doctor", check=False))
        yield f"`doctor` with {310 * count:,} grants", f"{doctor:.1f} s"

        site.site.cli("gateway", "revoke", small.id, timeout=900)
        failures = []
        _, renewals = renewing_during(lambda: failures.append(nodes.fetch_lists(20)), kept, tokens)
        yield (
            f"{NODES:,} fetches in 20 s of {10 * count:,} serials: failures, slowest renewal",
            f"{failures[0]}, {1000 * max(renewals):.0f} ms",
        )
        yield "An unchanged list, at the edge", f"{unchanged_list(site):.2f} ms"

        def revoke_one():
            serial = key.certify(kept, tokens).certificate.serial
            site.site.cli("ssh", "revoke", serial)
            return serial

        newest = wait_until(node.read, "the log")["newest"]
        missed, seconds = nodes.follow(newest, revoke_one)
        yield (
            f"{NODES:,} nodes that wait: those that miss a revocation, the last to hear",
            f"{missed}, {seconds:.1f} s",
        )

        site.restart()
        before = site.megabytes()

        def revoke_large():
            said = site.site.cli("gateway", "revoke", large.id, timeout=7200).stderr
            assert said.endswith("done.\n"), said[-500:]

        seconds, renewals = renewing_during(revoke_large, kept, tokens)
        yield f"Revoking a gateway with {revoked:,} grants", f"{seconds:.0f} s"
        yield (
            "Another gateway's renewals meanwhile, median and slowest (ms)",
            f"{1000 * statistics.median(renewals):.0f}, {1000 * max(renewals):.0f}",
        )
        yield (
            "Memory before that, and at its peak (MB)",
            f"{before:.0f}, {site.megabytes('VmHWM'):.0f}",
        )
        assert len(listed(site.site)) == 210 * count + 1
        site.verify()
