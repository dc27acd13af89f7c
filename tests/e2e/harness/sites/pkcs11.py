"""A site whose keys are in SoftHSM2's tokens."""

import json

from harness.process import wait_until
from harness.sites.settings import shared_site_env

ALICE = ("alice", "a long password")


class Pkcs11:
    """Gives a `DevSite` the tokens of `hsm`, and the user `ALICE`.

    `keys` has the settings of each cluster, such as `{"alpine": {"ssh.ca_key": URI}}`. The
    default cluster keeps its key file.
    """

    def __init__(self, hsm, keys):
        self.hsm, self.keys = hsm, keys
        self.flags, self.env = [], shared_site_env() | hsm.env

    def attach(self, site, _stack):
        self.site = site
        site.cli("account", "add", ALICE[0], input=ALICE[1])
        self.plain_config = site.config.read_text()
        self.use(self.keys)

    def use(self, keys):
        """Restarts the site with these clusters."""
        self.keys, lines = keys, [self.plain_config]
        for cluster, settings in keys.items():
            lines.append(f"[clusters.{cluster}]")
            lines += [f"{name} = {json.dumps(value)}" for name, value in settings.items()]
        self.site.config.write_text("\n".join(lines))
        self.site.restart()

    def gateway_flags(self):
        return [*(f"--cluster={cluster}" for cluster in ["default", *self.keys]), "--slurm", "true"]

    def token_up(self, token, label):
        return self.site.metric(f'gatepass_token_up{{key="{token.name(label)}"}}')

    def wait_for_keys(self, token, *labels):
        """Do this before a command uses them: SoftHSM hides a token while a process logs in."""
        wait_until(lambda: all(self.token_up(token, it) for it in labels), "the token", 15)
