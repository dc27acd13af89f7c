"""The completions and man pages that both programs make of their own commands."""

import re

import pytest
from harness.manual.commands import PROGRAMS, command
from harness.process import run

# Calls the function that the script has registered, as bash does for the Tab key.
PRESS_TAB = """
source <("$1" completions bash)
COMP_WORDS=("${@:2}") COMP_CWORD=$(($# - 2))
[[ $(complete -p "$2") =~ -F\\ ([^ ]+) ]]
"${BASH_REMATCH[1]}" "$2" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
echo "${COMPREPLY[@]}"
"""


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("gatepass gat", "gateway"),
        ("gatepass gateway rot", "rotate-key"),
        ("gatepass gateway set KEY --renew", "--renewal-days"),
        ("gatepass --config site.toml ledger ver", "verify"),
        ("gatepass serve tr", "transactions"),
        ("gatepass-login ren", "renew"),
        ("gatepass-login --dev", "--device"),
        ("gatepass-login renew --f", "--force"),
        ("gatepass-login status --j", "--json"),
    ],
)
def test_bash_completes_a_command_a_flag_or_a_value(typed, offered):
    words = typed.split()
    done = run("bash", "-c", PRESS_TAB, "bash", PROGRAMS[words[0]], *words)
    assert (done.stdout, done.stderr) == (f"{offered}\n", "")


@pytest.mark.parametrize("program", PROGRAMS)
def test_the_script_for_each_shell_names_every_command(program):
    shells = command(program, "completions").arguments[0].choices
    assert {"bash", "fish", "zsh"} <= set(shells)
    for shell in shells:
        words = set(re.findall(r"[\w-]+", run(PROGRAMS[program], "completions", shell).stdout))
        assert {each.words[-1] for each in command(program).walk()} <= words, shell


@pytest.mark.parametrize("program", PROGRAMS)
def test_each_argument_and_flag_says_what_it_means(program):
    entries = [
        (each, it) for each in command(program).walk() for it in each.arguments + each.options
    ]
    # A default or a list of values, in brackets, is not a meaning.
    assert [f"{each.name} {it.syntax}" for each, it in entries if it.meaning[:1] in "["] == []


@pytest.mark.parametrize("program", PROGRAMS)
def test_each_command_has_a_man_page_with_its_flags(program, tmp_path):
    folder = tmp_path / "man/man1"
    run(PROGRAMS[program], "man", folder)
    commands = {"-".join(each.words) + ".1": each for each in command(program).walk()}
    assert {path.name for path in folder.iterdir()} == set(commands)
    for name, each in commands.items():
        page = (folder / name).read_text().replace("\\-", "-")
        assert f"\n.TH {name.removesuffix('.1')} 1 " in page
        assert set(each.flags) <= set(re.findall(r"\\fB(-[\w-]+)", page)), name


@pytest.mark.parametrize("program", PROGRAMS)
def test_an_unknown_shell_or_an_unusable_folder_is_a_plain_error(program, tmp_path):
    done = run(PROGRAMS[program], "completions", "csh", check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert "possible values: bash" in done.stderr
    (tmp_path / "file").touch()
    done = run(PROGRAMS[program], "man", tmp_path / "file", check=False)
    assert done.returncode == 1
    assert done.stderr.startswith(f"{program}: cannot write man pages in {tmp_path}/file: ")
