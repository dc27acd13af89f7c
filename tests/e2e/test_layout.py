"""Tests share code only through the harness, and none of them sleeps."""

import ast
from pathlib import Path

import pytest

SUITE = Path(__file__).parent
TESTS = sorted(SUITE.rglob("test_*.py"))


def imported(source):
    """Every word of every import, as `a`, `b` and `c` for `from a.b import c`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name in [getattr(node, "module", None), *(each.name for each in node.names)]:
                yield from name.split(".") if name else []


def imports_a_test(source):
    return any(word.startswith("test_") or word == "conftest" for word in imported(source))


def sleeps(source):
    calls = [node.func for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)]
    return any(ast.unparse(it).split(".")[-1] in ("sleep", "wait_for_timeout") for it in calls)


def offenders(files, rule):
    assert files
    return [str(file.relative_to(SUITE)) for file in files if rule(file.read_text())]


def test_nothing_imports_a_test():
    assert offenders(sorted(SUITE.rglob("*.py")), imports_a_test) == [], "move it to the harness"


def test_no_test_sleeps():
    assert offenders(TESTS, sleeps) == [], "use wait_until, or wait_past if time itself is tested"


@pytest.mark.parametrize(
    ("rule", "source"),
    [
        (imports_a_test, "import test_flow"),
        (imports_a_test, "from oauth1 import test_flow"),
        (imports_a_test, "from . import test_flow"),
        (imports_a_test, "def f():\n    from oauth1.test_flow import send"),
        (imports_a_test, "from conftest import site"),
        (sleeps, "time.sleep(1)"),
        (sleeps, "sleep(1)"),
        (sleeps, "page.wait_for_timeout(1000)"),
    ],
)
def test_a_breach_is_found(rule, source):
    assert rule(source)
