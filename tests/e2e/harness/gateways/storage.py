"""Gives a running `DevSite` two resources, `data` and `tape`."""

DATA, TAPE = "https://storage.example.org", "https://tape.example.org/?a=b&c"
ALLOW = ["--resource", "data", "--resource", "tape"]


def add_storage(site):
    for name, audience in {"data": DATA, "tape": TAPE}.items():
        with site.config.open("a") as config:
            config.write(
                f'\n[resources.{name}]\nname = "Project {name}"\naudience = "{audience}"\n'
                f'profile = "wlcg"\nsigning_keys = "issuer/{name}.key"\n'
                'paths = ["/users/{user}/files"]\n'
            )
        site.cli("resource", "rotate-key", name)
    site.restart()
