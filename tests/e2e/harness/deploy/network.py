"""Hosts on a network of the test's own. Nothing here changes the machine's network."""

import contextlib
import ctypes
import errno
import os
import select
import socket
import time

from harness.deploy.expected import UDP_PORTS
from harness.process import run

CLONE_NEWNET = 0x40000000
OWN_NAMESPACE = "/proc/thread-self/ns/net"
libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextlib.contextmanager
def coming_back():
    with open(OWN_NAMESPACE) as before:
        try:
            yield
        finally:
            checked(libc.setns(before.fileno(), CLONE_NEWNET))


class Namespace:
    """It has no name, so it goes with the last process in it, even if the test is killed."""

    def __init__(self):
        with coming_back():
            checked(libc.unshare(CLONE_NEWNET))
            self.descriptor = os.open(OWN_NAMESPACE, os.O_RDONLY)

    @contextlib.contextmanager
    def entered(self):
        """Sockets and processes that this thread makes meanwhile belong to the namespace."""
        with coming_back():
            checked(libc.setns(self.descriptor, CLONE_NEWNET))
            yield

    def run(self, *command, **options):
        with self.entered():
            return run(*command, **options)

    def ip(self, *commands):
        self.run("ip", "-batch", "-", input="\n".join(commands))


class Host(Namespace):
    def __init__(self, bridge, address):
        super().__init__()
        number = address.rsplit(".", 1)[1]
        self.address, self.address6 = address, f"2001:db8::{number}"
        inside = f"/proc/{os.getpid()}/fd/{self.descriptor}"
        bridge.ip(
            f"link add port{number} type veth peer name eth0 netns {inside}",
            f"link set port{number} master switch up",
        )
        self.ip(
            "link set lo up",
            "link set eth0 up",
            f"address add {self.address}/24 dev eth0",
            f"address add {self.address6}/64 dev eth0 nodad",
        )


class Network(dict):
    """Hosts by name, on one bridge, which has a namespace of its own."""

    def __init__(self, addresses):
        self.bridge = Namespace()
        self.bridge.ip("link add switch up type bridge")
        super().__init__({name: Host(self.bridge, address) for name, address in addresses.items()})

    def connections(self, attempts, expected):
        """Tries each (source, target, port) once, and gives those that connected.

        A target that ends in `/6` is tried by IPv6. A dropped packet gets no answer, so the wait
        ends a second after every attempt in `expected` has had one.

        A port in `UDP_PORTS` needs no server. It counts if a datagram gets there and back.
        """
        by_udp = {attempt for attempt in attempts if attempt[2] in UDP_PORTS}
        echoed = {each for each in by_udp if self._echoes(*each, 30 if each in expected else 1)}
        return echoed | self._handshakes(set(attempts) - by_udp, expected)

    def _echoes(self, source, target, port, seconds):
        family, address = self._address(target)
        with contextlib.ExitStack() as sockets:

            def socket_on(name):
                with self[name].entered():
                    made = sockets.enter_context(socket.socket(family, socket.SOCK_DGRAM))
                made.settimeout(seconds)
                return made

            client, server = socket_on(source), socket_on(target.removesuffix("/6"))
            server.bind((address, port))
            try:
                client.sendto(b"probe", (address, port))
                server.sendto(*server.recvfrom(16))
                return client.recv(16) == b"probe"
            except (PermissionError, TimeoutError):
                # The sender's own firewall fails the call, and the other end's is silent.
                return False

    def _address(self, target):
        host = self[target.removesuffix("/6")]
        if target.endswith("/6"):
            return socket.AF_INET6, host.address6
        return socket.AF_INET, host.address

    def _handshakes(self, attempts, expected):
        poll, waiting, connected = select.poll(), {}, set()
        with contextlib.ExitStack() as sockets:
            for attempt in attempts:
                source, target, port = attempt
                family, address = self._address(target)
                with self[source].entered():
                    probe = socket.socket(family)
                sockets.enter_context(probe).setblocking(False)
                result = probe.connect_ex((address, port))
                if result in (0, errno.EINPROGRESS):
                    waiting[probe.fileno()] = probe, attempt
                    poll.register(probe, select.POLLOUT)
            deadline = time.monotonic() + 30
            while waiting and time.monotonic() < deadline:
                for descriptor, _ in poll.poll(100):
                    poll.unregister(descriptor)
                    probe, attempt = waiting.pop(descriptor)
                    if probe.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0:
                        connected.add(attempt)
                if not any(attempt in expected for _, attempt in waiting.values()):
                    deadline = min(deadline, time.monotonic() + 1)
        return connected

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for namespace in [*self.values(), self.bridge]:
            os.close(namespace.descriptor)
