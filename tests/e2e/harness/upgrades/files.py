"""Moves a site's files and a laptop's folder into a fixture and back, with placeholders."""

import re
import string
from pathlib import Path

from harness.sites import records
from harness.upgrades import keys

LOGIN_KEY = "gatepass-key"


def keep(source, kept, values):
    text = source.read_text().replace("$", "$$")
    for name, value in values.items():
        text = re.sub(rf"{re.escape(value)}(?!\d)", f"${{{name}}}", text)
    kept.parent.mkdir(parents=True, exist_ok=True)
    kept.write_text(text)


def restore(kept, target, values):
    keys.write_private(target, string.Template(kept.read_text()).substitute(values))


def site_files(site):
    """Gives each file's place on the site, by its name in the fixture."""
    files = {f"{each.name}/gatepass.toml": each.config for each in site.replicas}
    checkpoint = site.issuer.folder / "ledger.checkpoint"
    return files | {"gatepass.toml": site.config, "issuer/ledger.checkpoint": checkpoint}


def site_values(site):
    values = records.placeholders(site)
    return values | {"directory": site.directory[0].url} if site.directory else values


def keep_site(site, folder):
    for name, path in site_files(site).items():
        keep(path, folder / "site" / name, site_values(site))


def restore_site(site, folder):
    for name, path in site_files(site).items():
        restore(folder / "site" / name, path, site_values(site))


def laptop_values(laptop):
    return {
        "home": str(laptop.home),
        "program": str(Path(laptop.program).resolve()),
        "url": laptop.site.oauth2_url,
        "ca_file": laptop.site.ca,
        # As it is written in JSON.
        "ca": Path(laptop.site.ca).read_text().strip().replace("\n", r"\n"),
    }


def write_laptop_key(laptop):
    """The program takes a key that it finds in its folder for its own."""
    keys.write_ssh_key(laptop.dir / LOGIN_KEY, keys.ssh_key("laptop"))


def keep_laptop(laptop, folder):
    for path in laptop.dir.iterdir():
        if path.name != LOGIN_KEY:
            keep(path, folder / "login" / path.name, laptop_values(laptop))


def restore_laptop(laptop, folder):
    write_laptop_key(laptop)
    for path in (folder / "login").iterdir():
        restore(path, laptop.dir / path.name, laptop_values(laptop))
