"""npm's oidc-provider over HTTPS, as the campus of a `DevSite`."""

import json
import secrets
from contextlib import contextmanager
from pathlib import Path

from joserfc.jwk import RSAKey

from harness.gateways.oauth1 import rsa_key
from harness.process import NODE_MODULES, Process, free_port, is_listening

CLIENT_ID = "gatepass"
KEY_ID = "campus-1"
PEOPLE = {
    "u-alice": {"email": "alice@campus.example", "email_verified": True},
    "u-unverified": {"email": "alice@campus.example", "email_verified": False},
    "u-visitor": {"email": "alice@elsewhere.example", "email_verified": True},
    # The mapping file makes this one bob.
    "u-listed": {"email": "alice@campus.example", "email_verified": True},
}


class Campus(Process):
    """It borrows the edge's certificate for localhost. Tests can sign with its `key`."""

    def __init__(self, site, people=PEOPLE):
        self.site, port, self.key = site, free_port(), rsa_key("campus")
        self.url, self.secret = f"https://localhost:{port}", secrets.token_hex() + "+ %:/"
        self.map_file = site.folder / "campus.map"
        self.map_file.write_text("# Subject, then user name.\nu-listed bob\n")
        self.answers = site.folder.with_name("campus-answers")
        self.answers.write_text("{}")
        edge = site.folder / "edge"
        settings = {
            "issuer": self.url,
            "tls": {
                "cert": (edge / "https.pem").read_text(),
                "key": (edge / "https.key").read_text(),
            },
            "jwk": RSAKey.import_key(self.key).as_dict(private=True, kid=KEY_ID),
            "client": {
                "client_id": CLIENT_ID,
                "client_secret": self.secret,
                "redirect_uris": [f"{site.url}/federated"],
            },
            "people": people,
            "answers": str(self.answers),
        }
        stem = site.folder.with_name("campus")
        stem.write_text(json.dumps(settings))
        super().__init__(stem, "node", Path(__file__).with_suffix(".mjs"), NODE_MODULES, stem)
        self.wait_for(lambda: is_listening(port), "the campus")

    @contextmanager
    def answering(self, path, body, status=200):
        """For what oidc-provider never says. AUTHORIZATION in `body` stands for that header."""
        self.answers.write_text(json.dumps({path: {"status": status, "body": body}}))
        try:
            yield
        finally:
            self.answers.write_text("{}")

    def section(self, name, **changes):
        """For Gatepass's config. The provider's id is `name` in lower case."""
        keys = {
            "name": name,
            "issuer": self.url,
            "client_id": CLIENT_ID,
            "client_secret": self.secret,
            "ca": self.site.ca,
            "scopes": ["email"],
            "map_file": str(self.map_file),
            "rule.claim": "email",
            "rule.domain": "campus.example",
        }
        lines = [f"{key} = {json.dumps(value)}\n" for key, value in (keys | changes).items()]
        return f"[federation.providers.{name.lower()}]\n{''.join(lines)}"
