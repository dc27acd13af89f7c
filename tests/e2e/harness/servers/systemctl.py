"""Stands in for systemctl on an `SshServer`, since systemd cannot run there.

    python systemctl.py SSHD_UNIT VERB [--now] [UNIT]

It runs a service's own command, as its user and with its variables. Of its sandbox, it keeps only
the rule that /etc is read-only outside `ReadWritePaths`.
"""

import os
import signal
import subprocess
import sys
from pathlib import Path
from string import Template

UNITS = Path("/etc/systemd/system")
SANDBOX = """
for folder in $WRITABLE; do [ ! -d $folder ] || mount --bind $folder $folder; done
mount -o remount,bind,ro /etc
exec setpriv --reuid=$ACCOUNT --regid=$ACCOUNT --clear-groups "$@"
"""


def assignments(lines):
    return dict(line.split("=", 1) for line in lines if "=" in line and line[0] != "#")


def start(name):
    unit = assignments((UNITS / name).read_text().splitlines())
    env = {"PATH": os.environ["PATH"], "CURL_CA_BUNDLE": "/run/site-ca.pem"}
    env |= assignments(unit.get("Environment", "").split())
    env |= assignments(Path(unit["EnvironmentFile"]).read_text().splitlines())
    command = [Template(word).substitute(env) for word in unit["ExecStart"].split()]
    state = f"/var/lib/{unit['StateDirectory']}"
    subprocess.run(["install", "-d", "-o", unit["User"], state], check=True)
    env |= {"ACCOUNT": unit["User"], "WRITABLE": unit.get("ReadWritePaths", "").lstrip("-")}
    sandbox = ["unshare", "--mount", "sh", "-ec", SANDBOX, "-"]
    umask = int(unit["UMask"], 8)
    return subprocess.run([*sandbox, *command], env=env, cwd="/", umask=umask).returncode


def main(sshd_unit, verb, *words):
    name = words[-1] if words else ""
    is_sshd = name.removesuffix(".service") == sshd_unit
    if name and not is_sshd and not (UNITS / name).exists():
        return f"Unit {name} not found."
    if verb == "start":
        return start(name)
    if verb in ("reload", "try-reload-or-restart") and is_sshd:
        with open("/run/reloads", "a") as reloads:
            reloads.write(".")
        return os.kill(int(Path("/run/sshd.pid").read_text()), signal.SIGHUP)
    return None if verb in ("cat", "daemon-reload", "enable") else f"Unknown verb {verb}."


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
