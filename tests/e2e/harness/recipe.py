"""A section of docs/gateways/software.md, followed as its reader would."""

import re
import shlex

from .oauth2 import Client
from .process import ROOT

PAGE = ROOT / "docs/gateways/software.md"
ISSUER = "https://portal.example.org/oauth2"


class Recipe:
    """Registers a gateway by the section's command. `origin` takes the place of the example's."""

    def __init__(self, site, heading, origin=None):
        self.site = site
        self.text = PAGE.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
        if origin:
            example = re.search(r"--redirect-uri (https://[^/]+)", self.text)[1]
            self.text = self.text.replace(example, origin)
        [command] = self.blocks("sh")
        words = shlex.split(command.removeprefix("gatepass gateway set KEY --redirect-uri"))
        self.client = Client(site, *words[1:], redirect_uri=words[0], method="client_secret_post")
        values = {"KEY": self.client.id, "SECRET": self.client.secret, ISSUER: site.oauth2_url}
        self.text = re.sub(rf"\b(KEY|SECRET|{ISSUER})\b", lambda m: values[m[0]], self.text)

    def blocks(self, language):
        return re.findall(rf"```{language}\n(.*?)```", self.text, re.DOTALL)
