"""docs/reference/configuration.md, and the config in every page, held to what the binary reads.

The binary says whether a key exists, but cannot list them. So the lists come from the source.
"""

import json
import re
import tomllib
from collections import defaultdict

import pytest
from harness.manual.markdown import Page, pages, source_files
from harness.process import BINARY, ROOT, run

REFERENCE = Page.read("docs/reference/configuration.md")
ADDRESS, IDENTITY = "127.0.0.1:1", {"cert": "a.pem", "key": "a.key"}
# What stands in for a required key that an example leaves out. Any other gets a word.
STAND_INS = {
    "issuer.builtin.ca": IDENTITY,
    "database": "sqlite:a.db",
    "from": "a@example.org",
    "identity": IDENTITY,
    "listen": ADDRESS,
    "profile": "api",
    "public_url": "https://localhost/oauth",
    "servers": [],
    "services": {"ca": "ca.pem"},
    "staff": [],
    "url": "https://localhost/oauth2",
}

# These refuse unknown fields too, since one could be a limit.
NOT_A_CONFIG = ["Detail", "Plan", "Task"]

# Files, host names, a column and the Python library's names, which begin as keys do.
NOT_A_KEY = r"\.(db|key|log|md|nft|pem|rs|toml|ya?ml|internal|seal|Client|ssh_scope)$"


def documented():
    """Gives each key in full, with its default. `ID` stands for any name."""
    keys = {}
    for heading, row in REFERENCE.rows():
        prefixes = [f"{name}." for name in re.findall(r"`\[([\w.]+)\]`", heading)] or [""]
        for name in re.findall(r"`([\w.]+)`", row.get("Key", "")):
            for prefix in prefixes:
                assert prefix + name not in keys, f"{prefix}{name} has two rows"
                keys[prefix + name] = row["Default"]
    return keys


def sections():
    """Gives the names in each section, with those of its subsections."""
    found = defaultdict(set)
    for key in documented():
        parts = key.split(".")
        for depth, name in enumerate(parts):
            if name != "ID":
                found[".".join(parts[:depth])].add(name)
    return found


def structs(of_node=False):
    """Gives the fields of each struct that refuses unknown keys, which only the configs' do."""
    found = {}
    for path in source_files():
        parts = path.relative_to(ROOT).parts
        if path.suffix == ".rs" and "tests" not in parts and ("node" in parts) == of_node:
            pattern = (
                r"^#\[serde\([^)]*deny_unknown_fields.*?^(?:pub\S* )?(struct|enum) (\w+) \{(.*?)^\}"
            )
            for kind, name, body in re.findall(pattern, path.read_text(), re.DOTALL | re.M):
                body = re.sub(r"#\[serde\(skip\)\]\n.*", "", body)
                fields = set(re.findall(r"^    (?:pub\S* )?(\w+):", body, re.MULTILINE))
                if kind == "struct" and fields != set(IDENTITY) and name not in NOT_A_CONFIG:
                    found[f"{path.relative_to(ROOT)}: {name}"] = fields
    return found


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {as_toml(it)}' for key, it in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value)


@pytest.fixture
def complaint(tmp_path):
    """Gives what the binary says of a config as it reads it, before it opens any other file."""

    def read(config):
        file = tmp_path / "gatepass.toml"
        file.write_text("".join(f"{key} = {as_toml(value)}\n" for key, value in config.items()))
        said = run(BINARY, "--config", file, "config", "check", check=False).stderr.strip()
        return said.partition(f"gatepass: {file}: ")[2]

    return read


def with_key(key, value):
    for name in reversed(key.split(".")):
        value = {name.lower(): value}
    return value


def completed(config, complaint):
    """Adds each key that the binary misses. Gives those keys, and the complaint that is left."""
    added = []
    while missing := re.fullmatch(r"(?:`(.+)`: )?missing field `(\w+)`", said := complaint(config)):
        *path, name = filter(None, [*(missing[1] or "").split("."), missing[2]])
        table = config
        for part in path:
            table = table[part]
        added.append(".".join([*path, name]))
        table[name] = STAND_INS.get(added[-1], STAND_INS.get(name, "word"))
    return added, said


def test_every_key_of_the_node_is_documented():
    both = [Page.read(f"docs/operators/{name}.md") for name in ("node", "confinement")]
    rows = [row.get("Key", "") for page in both for _, row in page.rows()]
    in_page = {part for key in re.findall(r"`([\w.]+)`", " ".join(rows)) for part in key.split(".")}
    assert in_page == set().union(*structs(of_node=True).values())


def test_every_key_is_documented():
    in_source, in_page = structs(), sections()
    for name, fields in in_source.items():
        nearest = max(in_page, key=lambda it: len(in_page[it] & fields) / len(in_page[it] | fields))
        assert in_page[nearest] == fields, f"[{nearest}] differs from {name}"
    assert [name for name, keys in in_page.items() if keys not in in_source.values()] == []


def test_every_documented_key_exists(complaint):
    # No key takes a fraction, so the binary names one that exists, and says what it must be.
    for key in documented():
        said = complaint(with_key(key, 0.5))
        assert said.startswith(f"`{key.lower()}`"), said
    assert complaint(with_key("log.colour", 0.5)).startswith("unknown key")


def test_the_keys_that_it_calls_required_are_those_that_the_binary_misses(complaint):
    missed = set()
    for section in filter(None, sections()):
        missed.update(completed({"services": {}} | with_key(section, {}), complaint)[0])
    required = r"Required( in `\w+`)?"
    assert missed == {key.lower() for key, it in documented().items() if re.fullmatch(required, it)}


def test_every_example_of_config_in_the_manual_is_accepted(complaint):
    manual = [page for page in pages() if not page.name.startswith("clients/")]
    blocks = [block for page in manual for block in page.blocks("toml")]
    assert len(blocks) > 10
    refused = []
    for block in blocks:
        # An example may leave out the sections that its own depend on.
        config = {"oauth2": {}} | tomllib.loads(block.text)
        config.get("federation", {}).setdefault("providers", {"campus": {}})
        if "resources" in config:
            config["clusters"] = {"alpine": {"ssh": {}}}
        for cluster in config.get("clusters", {}).values():
            cluster.setdefault("slurm", {})
        if said := completed(config, complaint)[1]:
            refused.append(f"{block.place}: {said}")
    assert not refused, "\n".join(refused)


def test_every_key_that_the_manual_names_in_passing_exists():
    known = [*documented(), *filter(None, sections())]
    known = "|".join(re.escape(key).replace("ID", r"\w+") for key in known)
    known = re.compile(rf"({known})(\.cert)?")
    tops = "|".join(sections()[""])
    named = []
    for page in pages():
        for variable in re.findall(r"\bGATEPASS_(?!SECTION__KEY)(\w+__\w+)", page.text):
            named.append((page.name, variable.lower().replace("__", ".")))
        for span in page.spans():
            key = re.match(rf"\[?((?:{tops})\.[\w.]+)(\]|$| =)", span.text)
            if key and not re.search(NOT_A_KEY, key[1]):
                named.append((span.place, key[1]))
    assert len(named) > 30
    assert [(place, key) for place, key in named if not known.fullmatch(key)] == []
