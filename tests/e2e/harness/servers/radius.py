"""Debian's FreeRADIUS on loopback, with one time-based seed for every user.

In place of a code, `push` is approved at once, `push-N` after three times N seconds, and `ask` gets
a challenge, whose answer is a code.
"""

import base64
import contextlib
import json
import secrets
import signal
from pathlib import Path

from harness.process import Process, free_port, run

SEED = secrets.token_bytes(20)
SECRET = secrets.token_hex(16)
QUESTION = "Type the code <b>sent</b> to +1 555…"

CONFIG = """
prefix = /usr
localstatedir = {folder}
libdir = /usr/lib/freeradius
run_dir = {folder}
logdir = {folder}
max_request_time = 120
log {{
    destination = stderr
}}
security {{
    reject_delay = 0
    status_server = {status_server}
}}
thread pool {{
    start_servers = 8
    max_servers = 100
    min_spare_servers = 4
    max_spare_servers = 60
}}
client gatepass {{
    ipaddr = 127.0.0.1
    secret = {secret}
    require_message_authenticator = yes
}}
modules {{
    totp {{
    }}
    exec {{
        wait = yes
        timeout = 30
    }}
    always handled {{
        rcode = handled
    }}
    linelog {{
        filename = {folder}/asked
        format = "%{{User-Name}} %{{User-Password}}"
    }}
}}
instantiate {{
    exec
}}
server default {{
    listen {{
        type = auth
        ipaddr = 127.0.0.1
        port = {port}
    }}
    authorize {{
        linelog
        update reply {{
            &Message-Authenticator {signs} 0x00
        }}
        if (&User-Password == "ask" || (&State && &State != 0x{state})) {{
            update {{
                &reply:State := 0x{state}
                &reply:Reply-Message := "{question}"
                &control:Response-Packet-Type := Access-Challenge
            }}
            handled
        }}
        elsif (&User-Password =~ /^push-([0-9]+)$/) {{
            update control {{
                &Tmp-String-0 := "%{{exec:/bin/sleep %{{1}}}}%{{exec:/bin/sleep %{{1}}}}"
                &Tmp-String-1 := "%{{exec:/bin/sleep %{{1}}}}"
                &Auth-Type := Accept
            }}
        }}
        elsif (&User-Password == "push") {{
            update control {{
                &Auth-Type := Accept
            }}
        }}
        else {{
            update {{
                &control:TOTP-Secret := "{seed}"
                &request:TOTP-Password := &User-Password
                &control:Auth-Type := totp
            }}
        }}
    }}
    authenticate {{
        totp
    }}
}}
"""


def code(at="now"):
    return run("oathtool", "--totp", f"--now={at}", SEED.hex()).stdout.strip()


def wrong_code():
    return code("1 hour ago")


def section(*servers, **more):
    """For Gatepass's config."""
    keys = {"servers": [it.address for it in servers], "secret": SECRET} | more
    lines = (f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    return f"[issuer.second_factor.radius]\n{''.join(lines)}"


class Radius:
    def __init__(self, folder, signs=True, status_server=True):
        self.folder, self.port = Path(folder), free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.folder.mkdir()
        values = {"folder": self.folder, "port": self.port, "secret": SECRET}
        values |= {"seed": base64.b32encode(SEED).decode(), "question": QUESTION}
        values |= {"state": secrets.token_hex(8), "signs": ":=" if signs else "-="}
        values |= {"status_server": "yes" if status_server else "no"}
        (self.folder / "radiusd.conf").write_text(CONFIG.format(**values))
        (self.folder / "dictionary").touch()
        (self.folder / "asked").touch()
        self.start()

    def start(self):
        (self.folder / "radius.log").write_text("")
        self.process = Process(self.folder / "radius", "freeradius", "-f", "-d", self.folder)
        self.process.wait_for(lambda: "Ready to process" in self.process.log, "FreeRADIUS")

    @property
    def asked(self):
        """Each name and code that it has checked, but for the flow that `dev` runs as it starts."""
        lines = (self.folder / "asked").read_text().splitlines()
        return [it for it in lines if it.strip() and it.split() != ["demo", "push"]]

    @contextlib.contextmanager
    def killed(self):
        self.process.stop(signal.SIGKILL)
        try:
            yield
        finally:
            self.start()

    @contextlib.contextmanager
    def frozen(self):
        self.process.child.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.child.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.stop(signal.SIGKILL)
