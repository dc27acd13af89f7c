"""Writes docs/reference/commands.md from the programs' `--help`.

Run it after `tests/run` has built them: python3 tests/e2e/write_commands.py
"""

import re

from harness.manual.commands import PROGRAMS, command
from harness.process import ROOT

PAGE = ROOT / "docs/reference/commands.md"
HEAD = """\
# Commands

This page has what `--help` says for each command. `gatepass` is for operators and staff,
[`gatepass-login`](#gatepass-login) is for people who sign in, and [`gatepass-node`](#gatepass-node)
runs on clusters. Every command of `gatepass` also takes `--config` and `--json`, and every command
of `gatepass-login` takes `--dir` and `--profile`.

Do not edit this page. After changing a command, let `tests/run` build the programs, and then run
`python3 tests/e2e/write_commands.py`.
"""


def prose(text):
    """Escapes what Markdown would take for markup, except within code."""
    parts = text.split("`")
    parts[::2] = [re.sub(r"[<*\\]", r"\\\g<0>", part) for part in parts[::2]]
    return "`".join(parts)


def table(heading, rows):
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in rows]
    return rows and "\n".join([f"| {heading} |", "|---|---|", *(f"| {line} |" for line in lines)])


def section(each, shared):
    is_program = len(each.words) == 1
    options = [it for it in each.options if is_program or it not in shared]
    taken = [it for it in each.arguments + options if "--help" not in it.syntax]
    children = [
        (f"[`{name}`](#{'-'.join(child.words)})", prose(child.about.splitlines()[0]))
        for name, child in each.children.items()
    ]
    parts = [
        f"{'##' if is_program else '###'} {each.name}",
        prose(each.about.removesuffix(".") + "."),
        "\n".join(["```text", *each.usage, "```"]),
        table("Command | What it does", children),
        table("Argument | Meaning", [(f"`{it.syntax}`", prose(it.meaning)) for it in taken]),
    ]
    return "\n\n".join(part for part in parts if part) + "\n"


def render():
    sections = [HEAD]
    for program in PROGRAMS:
        commands = list(command(program).walk())
        shared = set.intersection(*(set(each.options) for each in commands))
        sections += [section(each, shared) for each in commands]
    return "\n".join(sections)


if __name__ == "__main__":
    PAGE.write_text(render())
