"""The commands of each program, as their own `--help` gives them."""

import functools
import re
from dataclasses import dataclass

from harness.process import BINARY, run

PROGRAMS = {"gatepass": BINARY}
PROGRAMS |= {name: BINARY.with_name(name) for name in ("gatepass-login", "gatepass-node")}


@dataclass(frozen=True)
class Entry:
    """A line of help, such as `--dir <DIR>` with its meaning."""

    syntax: str
    meaning: str

    @property
    def choices(self):
        """The only values that it takes, if the help lists them."""
        listed = re.search(r"\[possible values: (.*?)\]", self.meaning)
        return listed and listed[1].split(", ")


@dataclass(frozen=True)
class Command:
    words: tuple[str, ...]
    about: str
    usage: list[str]
    arguments: list[Entry]
    options: list[Entry]
    children: dict[str, "Command"]

    @property
    def name(self):
        return " ".join(self.words)

    @property
    def flags(self):
        return {
            flag: option
            for option in self.options
            for flag in re.findall(r"(?<![\w-])--?\w[\w-]*", option.syntax)
        }

    def walk(self):
        yield self
        for child in self.children.values():
            yield from child.walk()


@functools.cache
def command(*words):
    # Help shows the values of variables, and would wrap to a terminal's width.
    clean = ["env", "-u", "GATEPASS_CONFIG", "COLUMNS=10000", "NO_COLOR=1"]
    text = run(*clean, PROGRAMS[words[0]], *words[1:], "--help").stdout
    about, *rest = re.split(r"^([A-Z][\w ]*):(?:\n|(?<=^Usage:) )", text, flags=re.MULTILINE)
    sections = dict(zip(rest[::2], rest[1::2], strict=True))
    usage = [line.strip() for line in sections.pop("Usage").strip().splitlines()]
    names = [it.syntax for it in entries(sections.pop("Commands", "")) if it.syntax != "help"]
    arguments = entries(sections.pop("Arguments", ""))
    options = [option for section in sections.values() for option in entries(section)]
    children = {name: command(*words, name) for name in names}
    return Command(words, about.strip(), usage, arguments, options, children)


def entries(section):
    """Long help puts a meaning on lines of its own, ten spaces in."""
    found = []
    for text in re.split(r"^(?= {2,6}\S)", section, flags=re.MULTILINE)[1:]:
        syntax, *meaning = re.split(r"\s{2,}", text.strip())
        found.append(Entry(syntax, " ".join(meaning)))
    return found
