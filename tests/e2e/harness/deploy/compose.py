"""Does what `docker compose` would, with the real Compose's reading of the file."""

import json
import os
import shutil

from harness.deploy.container import Container, wait_for_all
from harness.deploy.expected import CONDA_TOOLS
from harness.process import run

# A setting that is in neither list must be taught to this file before compose.yaml can use it.
APPLIED = {"cap_drop", "command", "environment", "healthcheck", "image", "networks", "ports"}
APPLIED |= {"profiles", "read_only", "security_opt", "tmpfs", "volumes"}
LEFT_OUT = {"build", "mem_limit", "memswap_limit", "pull_policy", "restart", "ulimits"}
LEFT_OUT |= {"stop_grace_period"}


def read_compose(env, **options):
    command = [CONDA_TOOLS / "docker-compose", "--profile=tools", "config", "--format=json"]
    return json.loads(run(*command, env=env, **options).stdout)


def leads_out(network):
    masquerade = network.get("driver_opts", {}).get(
        "com.docker.network.bridge.enable_ip_masquerade"
    )
    return not network.get("internal") and masquerade != "false"


class Compose:
    """`public` is the machine's address, and `outside` has the addresses of other servers."""

    TAKES_OVER = "docker .*"

    def __init__(self, folder, image, machine, public, outside):
        self.folder, self.image, self.machine = folder, image, machine
        self.public, self.outside = public, outside
        self.volumes, self.guests, self.running = folder / "volumes", {}, {}
        self.file = None

    def command(self, words, env, **options):
        """Gives what it printed."""
        self.file = self.file or read_compose(env, cwd=self.folder)
        services = self.file["services"]
        for name in services.keys() - self.guests.keys():
            networks = services[name]["networks"]
            ways_out = (each for each in networks if leads_out(self.file["networks"][each]))
            self.guests[name] = self.machine.add_guest(networks, next(ways_out, None))
        match words:
            case ["docker", "compose", "build"]:
                [build] = [each["build"] for each in services.values() if "build" in each]
                assert os.path.isfile(f"{build['context']}/{build['dockerfile']}")
            case ["docker", "compose", "up", "-d", "--wait"]:
                self._up([name for name in services if "profiles" not in services[name]])
            case ["docker", "compose", "stop"]:
                for name in list(self.running):
                    self.running[name].stop()
                    del self.running[name]
            case ["docker", "compose", "run", "--rm", name, *arguments]:
                return self.container(name).run(arguments, **options).stdout
            case ["docker", "compose", "exec", name, *command]:
                return self.running[name].exec(*command, **options).stdout
            case _:
                raise AssertionError(f"the tests cannot follow {words}")
        return ""

    def is_healthy(self, name):
        form, *command = self.file["services"][name]["healthcheck"]["test"]
        assert form == "CMD"
        return self.running[name].exec(*command, check=False).returncode == 0

    def _up(self, names):
        for name in names:
            self.running[name] = self.container(name)
            self.running[name].start(self.file["services"][name]["command"])
            for port in self.file["services"][name].get("ports", []):
                # Docker publishes nothing from an internal network.
                [address] = [
                    address
                    for network, address in self.guests[name].addresses.items()
                    if not self.file["networks"][network].get("internal")
                ]
                published = port.get("host_ip", self.public), port["published"]
                self.machine.forward(*published, address, port["target"])
        wait_for_all(self.running.values(), lambda: all(map(self.is_healthy, names)), "health")

    def container(self, name):
        service = self.file["services"][name]
        assert {key for key, value in service.items() if value} <= APPLIED | LEFT_OUT
        assert service["read_only"] and service["cap_drop"] == ["ALL"]
        assert service["security_opt"] == ["no-new-privileges:true"]
        hosts = [
            (address, other)
            for other, guest in self.guests.items()
            for network, address in guest.addresses.items()
            if network in service["networks"]
        ]
        mounts = [(None, target, False) for target in service.get("tmpfs", [])]
        mounts += [
            (self._source(each), each["target"], each.get("read_only"))
            for each in service["volumes"]
        ]
        network, env = self.guests[name], service["environment"]
        hosts += self.outside
        return Container(
            self.folder / name, self.image, network, hosts, self.image.user, env, mounts
        )

    def _source(self, volume):
        if volume["type"] == "bind":
            if volume["source"].startswith(str(self.folder)):
                return volume["source"]
            # A new host has no such folder, so Docker would make an empty one.
            (self.folder / "empty").mkdir(exist_ok=True)
            return self.folder / "empty"
        data = self.volumes / self.file["volumes"][volume["source"]]["name"] / "_data"
        if not data.exists():
            # A new volume is a copy of the image's folder, with its owner and mode.
            model = self.image.inside(volume["target"])
            shutil.copytree(model, data)
            os.chown(data, model.stat().st_uid, model.stat().st_gid)
        return data

    def close(self):
        for container in self.running.values():
            container.kill()
