"""The release that first sealed, and a way to run its program in the place of today's."""

import contextlib
import sys
from unittest import mock

from harness.process import ROOT

RELEASE = ROOT / "tests/fixtures/release-3f92302"


@contextlib.contextmanager
def installed(binary, release=RELEASE):
    """Within the block, the harness runs `binary`, and the release's SQL for the roles."""
    replacements = {"BINARY": binary, "SQL": release / "postgres"}
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("harness.")]
    with contextlib.ExitStack() as stack:
        for module in modules:
            for name in replacements.keys() & vars(module).keys():
                stack.enter_context(mock.patch.object(module, name, replacements[name]))
        yield
