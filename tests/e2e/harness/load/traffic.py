"""Requests that go on in the background while a fault comes and goes."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from harness.gateways.oauth2 import error
from harness.load.flow import PATIENCE, Flow
from harness.load.grants import DROPPED, ENDED, SPENT, Grant
from harness.process import wait_until
from harness.servers.myproxy import ALICE, BOB

USERS = (ALICE, BOB, ALICE, BOB)
MAX_JOBS_EACH = 25_000


class Traffic:
    """Each job is done again and again, in a thread of its own, until the `with` block ends.

    A job gives a record with the time at which it `began`, and its `failures`.
    """

    def __init__(self, what, jobs, pause):
        self.what, self.pause, self.done, self.stop = what, pause, [], threading.Event()
        self.pool = ThreadPoolExecutor(len(jobs))
        self.workers = [self.pool.submit(self._repeat, job) for job in jobs]

    def _repeat(self, job):
        for _ in range(MAX_JOBS_EACH):
            self.done.append(job())
            if self.stop.wait(self.pause):
                return

    def wait_for(self, count, since):
        """Waits for `count` jobs that began after `since` and met no failure. Gives the first."""

        def enough():
            for worker in self.workers:
                if worker.done():
                    worker.result()
            clean = [each for each in self.done if each.began > since and not each.failures]
            return len(clean) >= count and clean[0]

        return wait_until(enough, f"{count} {self.what}", PATIENCE + count)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop.set()
        self.pool.shutdown()
        for worker in self.workers:
            worker.result()


def flows(gateway, workers):
    def run(user):
        return Flow().run(gateway, user)

    return Traffic("flows", [partial(run, user) for user in USERS[:workers]], pause=0)


def renewals(grants, workers, pause):
    """Each worker renews its share of `grants` in turn."""

    def renew(share):
        return next(share).renew()

    shares = [itertools.cycle(grants[first::workers]) for first in range(workers)]
    return Traffic("renewals", [partial(renew, share) for share in shares], pause)


@dataclass
class Probe:
    """A request for a certificate and one for tokens, with a grant that must get neither."""

    began: float = field(default_factory=time.monotonic)
    failures: list = field(default_factory=list)
    refused: int = 0
    served: int = 0

    def run(self, grant):
        for ask, refusal in (Grant.sshcert, SPENT), (Grant.refresh, ENDED):
            try:
                reply = ask(grant)
            except DROPPED as dropped:
                self.failures.append(repr(dropped))
                continue
            if reply.status_code == 503:
                self.failures.append(reply.text)
            elif reply.ok:
                self.served += 1
            else:
                assert error(reply) == refusal, reply.text
                self.refused += 1
        return self


def probes(grant, pause):
    return Traffic(f"answers for {grant.user}", [lambda: Probe().run(grant)], pause)
