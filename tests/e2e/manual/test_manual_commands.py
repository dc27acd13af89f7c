"""The manual's commands and flags, held to what the programs' `--help` says."""

import re
import shlex

import pytest
from harness.manual.commands import PROGRAMS, command
from harness.manual.markdown import pages
from write_commands import PAGE, render

# These run the rest of their words as a command, here or in a container.
RUNNERS = {"docker", "docker-compose", "env", "exec", "kubectl", "runuser", "sudo", "time"}
# After one of these, `gatepass` is the name of an account or a namespace.
NAMING_FLAGS = {"-g", "-n", "-p", "-u", "--namespace", "--user"}
KEYWORDS = {"!", "{", "do", "else", "if", "then", "until", "while"}


def simple_commands(script):
    """Gives the words of each command, without its redirections."""
    script = re.sub(r"(<<-?\s*'?(\w+)'?[^\n]*\n).*?^\s*\2$", r"\1", script, flags=re.DOTALL | re.M)
    lexer = shlex.shlex(script.replace("\\\n", " "), posix=True, punctuation_chars="();|&<>\n")
    lexer.whitespace, lexer.whitespace_split, lexer.commenters = " \t", True, ""
    words, is_redirected = [], False
    for word in [*lexer, "\n"]:
        if word and not word.strip("();|&<>\n"):
            is_redirected = word[-1] in "<>" or word == ">&"
            if is_redirected and words and words[-1] in ("1", "2"):
                words.pop()
            elif not is_redirected:
                yield words
                words = []
        elif is_redirected:
            is_redirected = False
        else:
            words.append(word)
            for inner in re.findall(r"\$\((.*)\)", word, re.DOTALL):
                yield from simple_commands(inner)


def our_commands(script):
    for words in simple_commands(re.sub(r"(^|\s)#.*", "", script)):
        while words and (words[0] in KEYWORDS or re.match(r"\w+=", words[0])):
            words = words[1:]
        if words[:2] == ["cargo", "run"] and "--" in words and "--example" not in words:
            program = "gatepass-login" if "gatepass-login" in words else "gatepass"
            yield [program, *words[words.index("--") + 1 :]]
        for at, word in enumerate(words):
            is_run = at == 0 or (words[0] in RUNNERS and words[at - 1] not in NAMING_FLAGS)
            if (
                is_run
                and (program := re.sub(r".*/(bin|ci|debug|dist|release)/", "", word)) in PROGRAMS
            ):
                yield [program, *words[at + 1 :]]
                break


def fault(words):
    """Arguments may be left out, as they are where a sentence names a command."""
    current, rest, taken = command(words[0]), iter(words[1:]), 0
    for word in rest:
        if word.startswith("-") and word != "-":
            flag, _, value = word.partition("=")
            if not (entry := current.flags.get(flag)):
                return f"{current.name} has no flag {flag}"
            if "<" in entry.syntax:
                word = value or next(rest, "…")
        elif word in current.children:
            current, taken = current.children[word], 0
            continue
        elif taken < len(current.arguments):
            entry = current.arguments[taken]
            taken += not entry.syntax.endswith("...")
        elif word == "…":
            continue
        else:
            return f"{current.name} does not take {word}"
        is_placeholder = word.isupper() or word.startswith(("$", "…"))
        if entry.choices and not is_placeholder and word not in entry.choices:
            return f"{word} is not one of {entry.choices}"
    return None


def faults(script):
    return [why for words in our_commands(script) if (why := fault(words))]


def scripts():
    """Each shell block, and each span of code that begins as one of our commands does."""
    names = "|".join(command("gatepass").children)
    for page in pages():
        for block in page.blocks("sh", "bash", "shell"):
            yield block.place, block.text
        for block in page.blocks("console"):
            yield block.place, "".join(re.findall(r"^[$#] (.*\n)", block.text, re.MULTILINE))
        for block in page.blocks("crontab"):
            yield block.place, block.text.split(maxsplit=5)[5]
        for span in page.spans():
            if re.match(r"gatepass(-login)? ", span.text):
                yield span.place, span.text
            elif re.match(rf"({names}) (--)?[a-z]", span.text):
                yield span.place, f"gatepass {span.text}"


def test_the_reference_is_what_the_help_says_today():
    assert PAGE.read_text() == render(), "run: python3 tests/e2e/write_commands.py"


def test_every_command_and_flag_in_the_manual_exists():
    assert sum(len(list(our_commands(script))) for _, script in scripts()) > 150
    wrong = [f"{place}: {why}" for place, script in scripts() for why in faults(script)]
    assert not wrong, "\n".join(wrong)


def test_every_flag_that_the_guides_name_on_its_own_exists():
    """The operators' pages, and those on confinement, also name the flags of other programs."""
    flags = {flag for name in PROGRAMS for each in command(name).walk() for flag in each.flags}
    ours = "docs/(?!operators|performance|.*/confine)"
    guides = [page for page in pages() if re.match(ours, page.name)]
    spans = [span for page in guides for span in page.spans()]
    named = [(it, found[1]) for it in spans if (found := re.match(r"(--[\w-]+)( |$)", it.text))]
    assert named
    assert [span for span, flag in named if flag not in flags] == []


@pytest.mark.parametrize(
    ("script", "why"),
    [
        ("gatepass gateway lsit", "gatepass gateway does not take lsit"),
        ("gatepass gateway show KEY MORE", "does not take MORE"),
        ("gatepass serve everything", "everything is not one of"),
        ("true # it's\ngatepass --config a ledger \\\n  --usr b > c", "has no flag --usr"),
        ("A=$(B=1 gatepass ledger --usr=b | jq .)", "has no flag --usr"),
        ('echo "$(gatepass ledger --usr b)"', "has no flag --usr"),
        ("cat <<EOF\nit's\nEOF\nsudo -u gatepass gatepass doctor --usr b", "has no flag --usr"),
        ("cargo run -- dev --twice", "has no flag --twice"),
        ("/usr/bin/gatepass-login renew --days 2", "renew has no flag --days"),
    ],
)
def test_a_wrong_command_is_found(script, why):
    [found] = faults(script)
    assert why in found
