"""A section of docs/gateways/software.md, followed as its reader would."""

import re
import shlex

from harness.gateways.oauth2 import Client
from harness.manual.markdown import Page

PAGE = Page.read("docs/gateways/software.md")
ISSUER = "https://portal.example.org/oauth2"


class Recipe:
    """Registers a gateway by the section's command. `origin` takes the place of the example's."""

    def __init__(self, site, heading, origin=None):
        self.section, self.changes = PAGE.section(heading), {}
        if origin:
            example = re.search(r"--redirect-uri (https://[^/]+)", self.section.text)[1]
            self.changes[example] = origin
        [command] = self.blocks("sh")
        words = shlex.split(command.removeprefix("gatepass gateway set KEY --redirect-uri"))
        self.client = Client(site, *words[1:], redirect_uri=words[0], method="client_secret_post")
        self.changes |= {
            "KEY": self.client.id,
            "SECRET": self.client.secret,
            ISSUER: site.oauth2_url,
        }

    def blocks(self, language):
        blocks = self.section.code(language)
        for old, new in self.changes.items():
            blocks = [re.sub(rf"\b{re.escape(old)}\b", new, block) for block in blocks]
        return blocks
