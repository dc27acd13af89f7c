"""Containers with no engine: the Dockerfile's image, run by bubblewrap in namespaces of its own."""

import json
import os
import re
import shutil
import signal
from dataclasses import dataclass, field
from pathlib import Path

from harness.deploy.expected import DEPLOY
from harness.deploy.network import Namespace
from harness.process import BINARY, Process, run, wait_until

# The part of debian:bookworm-slim that stands in for it. A program or library from any other
# package is missing here, as it would be there.
BASE = ["bash", "coreutils", "dash", "grep", "util-linux", "libacl1", "libattr1", "libc6"]
BASE += ["libcap-ng0", "libgcc-s1", "libpcre2-8-0", "libselinux1", "libtinfo6"]
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class Image:
    """Follows the Dockerfile's last stage. The binary under test stands in for the first stage."""

    def __init__(self, root):
        self.root, self.user, self.env = root, "0:0", {"PATH": PATH}
        text = (DEPLOY / "docker/Dockerfile").read_text()
        profile = re.search(r"^RUN cargo build --profile (\w+)", text, re.M)[1]
        roots = "/etc/ssl/certs/ca-certificates.crt"
        built = {f"/src/target/{profile}/gatepass": BINARY, roots: roots}
        for word, rest in re.findall(r"^(\w+) (.*)", text[text.rindex("\nFROM ") :], re.M):
            match word, rest.split():
                case "FROM", ["debian:bookworm-slim"]:
                    self._copy_base()
                case "COPY", ["--from=build", source, folder]:
                    self.inside(folder).mkdir(parents=True, exist_ok=True)
                    shutil.copy(built[source], self.inside(folder) / Path(source).name)
                case "RUN", _:
                    run("chroot", f"--userspec={self.user}", root, "sh", "-c", rest)
                case "USER", [user]:
                    self.user = user
                case "ENV", pairs:
                    self.env |= dict(pair.split("=", 1) for pair in pairs)
                case "ENTRYPOINT", _:
                    self.entrypoint = json.loads(rest)
                case "CMD", _:
                    self.arguments = json.loads(rest)
                case _:
                    raise AssertionError(f"the tests cannot follow `{word} {rest}`")

    def inside(self, path):
        return self.root / path.lstrip("/")

    def _copy_base(self):
        for folder in ["dev", "etc", "proc", "tmp", "usr/bin", "usr/lib", "usr/lib64", "var/lib"]:
            self.inside(folder).mkdir(parents=True)
        for name in ["bin", "lib", "lib64"]:
            self.inside(name).symlink_to(f"usr/{name}")
        for path in run("dpkg", "--listfiles", *BASE).stdout.splitlines():
            if re.match("(/usr)?/(bin|lib|lib64)/(?!.*gconv)", path) and os.path.isfile(path):
                self.inside(path).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(path, self.inside(path), follow_symlinks=False)
        self.inside("etc/host.conf").write_text("multi on\n")
        self.inside("etc/hosts").touch()


class Machine(Namespace):
    """The containers' host. It has no route to anywhere but them."""

    def __init__(self, *addresses):
        super().__init__()
        self.bridges, self.guests = [], []
        self.ip("link set lo up", *(f"address add {each}/32 dev lo" for each in addresses))
        with self.entered():
            Path("/proc/sys/net/ipv4/conf/all/route_localnet").write_text("1")
        rules = """table ip ports {
            chain forwards { }
            chain arriving { type nat hook prerouting priority -100; jump forwards; }
            chain own { type nat hook output priority -100; jump forwards; }
            chain leaving {
                type nat hook postrouting priority 100; ct status dnat oifname "br*" masquerade;
            }
        }"""
        self.run("nft", "-f", "-", input=rules)

    def forward(self, address, port, to_address, to_port):
        rule = f"ip daddr {address} tcp dport {port} dnat to {to_address}:{to_port}"
        self.run("nft", f"insert rule ip ports forwards {rule}")

    def add_guest(self, networks, way_out=None):
        """Gives a namespace whose `addresses` has one for each of these networks."""
        guest = Namespace()
        self.guests.append(guest)
        guest.addresses, number = {}, len(self.guests) + 1
        inside = f"/proc/{os.getpid()}/fd/{guest.descriptor}"
        here, there = [], ["link set lo up"]
        for name in networks:
            if is_new := name not in self.bridges:
                self.bridges.append(name)
            n = self.bridges.index(name)
            if is_new:
                here += [f"link add br{n} up type bridge", f"address add 10.0.{n}.1/24 dev br{n}"]
            guest.addresses[name] = f"10.0.{n}.{number}"
            here += [f"link add v{n}-{number} type veth peer name eth{n} netns {inside}"]
            here += [f"link set v{n}-{number} master br{n} up"]
            there += [f"link set eth{n} up", f"address add 10.0.{n}.{number}/24 dev eth{n}"]
            there += [f"route add default via 10.0.{n}.1"] * (name == way_out)
        self.ip(*here)
        guest.ip(*there)
        return guest

    def close(self):
        for namespace in [*self.guests, self]:
            os.close(namespace.descriptor)


def wait_for_all(containers, condition, what):
    """One that exits fails the wait with its log, even while another is waiting for it."""

    def check():
        for each in containers:
            assert each.process.child.poll() is None, f"{each.stem.name}:\n{each.process.log}"
        return condition()

    wait_until(check, what, 60)


@dataclass
class Container:
    """Its root is read-only, it has no capabilities, and its command is process 1."""

    stem: Path
    image: Image
    network: Namespace
    # Pairs of an address and a name, in place of DNS.
    hosts: list
    user: str
    env: dict
    # Each is a source, a target and whether it is read-only. A source of None is a tmpfs.
    mounts: list
    groups: list = field(default_factory=list)

    def start(self, arguments):
        with self.network.entered():
            self.process = Process(self.stem, *self._sandbox(arguments))

    def run(self, arguments, **options):
        """Runs the entry point to its end."""
        return self.network.run(*self._sandbox(arguments), **options)

    def exec(self, *command, **options):
        """Runs another program in the running container."""
        enter = ["nsenter", f"--target={self.pid}", "--mount", "--net", "--pid", "--root", "--wd"]
        return run(*enter, *self._as_user(), *command, **options)

    def wait_for(self, condition, what):
        return self.process.wait_for(condition, f"{self.stem.name} {what}")

    @property
    def pid(self):
        """Waits until the entry point has begun."""

        def find():
            outer = self.process.child.pid
            for pid in Path(f"/proc/{outer}/task/{outer}/children").read_text().split():
                if Path(f"/proc/{pid}/cmdline").read_text().startswith(self.image.entrypoint[0]):
                    return int(pid)

        return self.wait_for(find, "began")

    def stop(self):
        os.kill(self.pid, signal.SIGTERM)
        assert self.process.child.wait(30) == 0, self.process.log

    def kill(self):
        """bubblewrap cannot pass a signal on, and ends when its child does."""
        if self.process.child.poll() is None:
            os.kill(self.pid, signal.SIGKILL)
            self.process.child.wait(30)

    def _sandbox(self, arguments):
        hosts = Path(f"{self.stem}.hosts")
        lines = [("127.0.0.1", "localhost"), *self.hosts]
        hosts.write_text("".join(f"{address} {name}\n" for address, name in lines))
        flags = ["--unshare-pid", "--as-pid-1", "--unshare-ipc"]
        flags += ["--ro-bind", self.image.root, "/", "--ro-bind", hosts, "/etc/hosts"]
        flags += ["--proc", "/proc", "--dev", "/dev", "--chdir", "/"]
        for source, target, read_only in self.mounts:
            self.image.inside(target).mkdir(parents=True, exist_ok=True)
            bind = ["--ro-bind" if read_only else "--bind", source, target]
            flags += bind if source else ["--perms", "1777", "--tmpfs", target]
        return ["bwrap", *flags, *self._as_user(), *self.image.entrypoint, *arguments]

    def _as_user(self):
        uid, gid = self.user.split(":")
        groups = ",".join(map(str, [gid, *self.groups]))
        who = [f"--reuid={uid}", f"--regid={gid}", f"--groups={groups}"]
        rights = ["--bounding-set=-all", "--inh-caps=-all", "--no-new-privs"]
        env = [f"{name}={value}" for name, value in (self.image.env | self.env).items()]
        return ["setpriv", *who, *rights, "env", "--ignore-environment", *env]
