"""What other computers do to the site, from the guest's network namespace `outside`."""

import html
import json
import re
import secrets
import shlex
from urllib.parse import parse_qs, urlencode, urljoin, urlsplit

from authlib.oauth2.rfc7636 import create_s256_code_challenge
from reader import PASSWORD

OUTSIDE = "ip netns exec outside"
# These are in guest-files/outside. The rules in site.nft do not name the stranger.
HOST, STAFF, OPERATOR, MIRROR, STRANGER = (f"192.0.2.{last}" for last in [11, 41, 42, 53, 99])
SITE = "https://gatepass.example.org/oauth2"
BACK = "https://gateway.example/back"


def curl(guest, *arguments):
    jar = "-b /root/cookies -c /root/cookies"
    return guest.read(f"{OUTSIDE} curl -sS --fail-with-body {jar} {shlex.join(arguments)}")


def sign_in(guest, url, *flags):
    """Sends the page's form as alice. `flags` are curl's for that request."""
    page, url = curl(guest, url, "-L", "-w", "\n%{url_effective}").rsplit("\n", 1)
    form = re.search(r"<form([^>]*)>(.*?)</form>", page, re.DOTALL)
    fields = {"username": "alice", "password": PASSWORD}
    for tag in re.findall(r'<input[^>]*type="hidden"[^>]*>', form[2]):
        fields[attribute(tag, "name")] = attribute(tag, "value")
    return curl(guest, urljoin(url, attribute(form[1], "action")), "-d", urlencode(fields), *flags)


def attribute(tag, name):
    found = re.search(rf' {name}="([^"]*)"', tag)
    return html.unescape(found[1]) if found else ""


def reaches(guest, source, port):
    """A refusal by the firewall is a time-out. A closed port would hide a missing rule."""
    connect = f"curl -s -o /dev/null -w '%{{time_connect}}' -m 3 --interface {source}"
    done = guest.run(f"{OUTSIDE} {connect} http://{HOST}:{port}", check=False)
    connected = float(done.stdout) > 0
    assert connected or done.returncode == 28, f"nothing listens on {port}"
    return connected


def logs_in(guest, key):
    options = f"-F none -b {OPERATOR} -o BatchMode=yes -o StrictHostKeyChecking=accept-new"
    done = guest.run(f"{OUTSIDE} ssh {options} -i {key} alice@{HOST} id -un", check=False)
    assert done.stdout.endswith("alice\n") or "Permission denied" in done.stdout, done.stdout
    return done.returncode == 0


class Gateway:
    """It keeps its secret, tokens and key in the guest, in the folder /root/NAME."""

    def __init__(self, guest, name):
        self.guest, self.folder, self.key = guest, f"/root/{name}", f"/root/{name}/key"

    def register(self):
        added = self.guest.read(f"""
            rm -rf {self.folder}; mkdir {self.folder}; cd {self.folder}
            ssh-keygen -q -t ed25519 -N '' -f key
            openssl pkey -pubout -in /root/gateway.key | gatepass gateway add --public-key - \
                --name Gateway --email ops@gateway.example --home-url https://gateway.example \
                --error-url https://gateway.example/help --approve --json
        """)
        name = json.loads(added)["consumer_key"]
        self.guest.run(f"""
            gatepass gateway set {name} --redirect-uri {BACK} --ssh true --renewal-days 7
            echo "{name}:$(gatepass gateway secret {name})" >{self.folder}/client
        """)
        return self

    @property
    def id(self):
        return self._kept("client").split(":")[0]

    def get_grant(self):
        query = {"response_type": "code", "client_id": self.id, "redirect_uri": BACK}
        query |= {"scope": "openid ssh offline_access", "code_challenge_method": "S256"}
        verifier = secrets.token_urlsafe(48)
        query["code_challenge"] = create_s256_code_challenge(verifier)
        url = f"{SITE}/authorize?{urlencode(query)}"
        back = sign_in(self.guest, url, "-o", "/dev/null", "-w", "%{redirect_url}")
        [code] = parse_qs(urlsplit(back).query)["code"]
        self._certify(
            grant_type="authorization_code", code=code, redirect_uri=BACK, code_verifier=verifier
        )

    def renew(self):
        self._certify(grant_type="refresh_token", refresh_token=self._kept("refresh"))

    def _certify(self, **grant):
        client = self._kept("client")
        tokens = json.loads(curl(self.guest, "-u", client, f"{SITE}/token", "-d", urlencode(grant)))
        self._keep("refresh", tokens["refresh_token"])
        fields = ["-d", urlencode({"access_token": tokens["access_token"]})]
        fields += ["--data-urlencode", f"public_key@{self.key}.pub"]
        self._keep("key-cert.pub", curl(self.guest, "-u", client, f"{SITE}/sshcert", *fields))
        assert "user=alice" in self.guest.read(f"ssh-keygen -L -f {self.key}-cert.pub")

    def _keep(self, name, text):
        self.guest.run(f"echo {shlex.quote(text)} >{self.folder}/{name}")

    def _kept(self, name):
        return self.guest.read(f"cat {self.folder}/{name}")
