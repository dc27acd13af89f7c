"""Thousands of nodes, each on a connection of its own."""

import asyncio
import resource
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit


def run_in_thread(work):
    """Playwright leaves an event loop running in the main thread."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, work).result()


class Nodes:
    def __init__(self, site, count, source="127.0.0.1"):
        self.source = source, 0
        self.url, self.count = urlsplit(site.oauth2_url), count
        self.tls = ssl.create_default_context(cafile=site.ca)
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    async def _send(self, route):
        address = "127.0.0.1", self.url.port
        reader, writer = await asyncio.open_connection(
            *address, ssl=self.tls, server_hostname="localhost", local_addr=self.source
        )
        head = (
            f"GET {self.url.path}{route} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
        )
        writer.write(head.encode())
        return reader, writer

    async def _receive(self, reader, writer):
        try:
            return await asyncio.wait_for(reader.read(), 60)
        finally:
            writer.close()

    def fetch_lists(self, seconds):
        """Each fetches `/krl` once, spread over that time. Counts those that fail."""

        return self._fetch(lambda _: "/krl", seconds)

    def ask_for_pages(self, first):
        """Each asks at once for another page of the log. Counts those that fail."""
        return self._fetch(lambda index: f"/revocations?after={first + index}", 0)

    def _fetch(self, route, seconds):
        async def fetch(index):
            await asyncio.sleep(index * seconds / self.count)
            reply = await self._receive(*await self._send(route(index)))
            return reply.startswith(b"HTTP/1.1 200")

        async def everyone():
            return await asyncio.gather(*map(fetch, range(self.count)), return_exceptions=True)

        return sum(answer is not True for answer in run_in_thread(everyone()))

    def follow(self, after, revoke):
        """All wait for news, and then `revoke` makes some and gives its serial.

        Counts those that do not hear of it, and gives the seconds until the last has an answer.
        """

        async def everyone():
            route, waiting = f"/revocations?after={after}&wait=25", []
            while (left := self.count - len(waiting)) > 0:
                waiting += await asyncio.gather(*(self._send(route) for _ in range(min(left, 50))))
            serial = await asyncio.to_thread(revoke)
            started = time.monotonic()
            pages = await asyncio.gather(*(self._receive(*each) for each in waiting))
            return sum(b"%X" % serial not in page for page in pages), time.monotonic() - started

        return run_in_thread(everyone())
