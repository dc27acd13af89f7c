"""Installs a list of conda-forge's packages: conda_install.py LIST FOLDER

Debian has no conda client, so this uses rattler, the conda project's own library, from PyPI.
"""

import asyncio
import os
import sys
from pathlib import Path

import rattler


async def install(listing, folder):
    wanted = [line for line in listing.read_text().splitlines() if line and line[0] != "#"]
    system = rattler.VirtualPackage.detect()
    packages = await rattler.solve(["conda-forge"], wanted, virtual_packages=system)
    await rattler.install(packages, folder.resolve(), show_progress=False)


if __name__ == "__main__":
    asyncio.run(install(*map(Path, sys.argv[1:])))
    # One of rattler's threads may still be inside Python, and crashes if Python shuts down under
    # it: https://github.com/PyO3/pyo3-async-runtimes/issues/40. Everything is on disk by now.
    os._exit(0)
