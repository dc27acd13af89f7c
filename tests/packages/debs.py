"""Today's package and the first release's.

GATEPASS_BINARY and GATEPASS_OLD_BINARY name binaries that are already built.
"""

import os
import shutil
import tempfile
from pathlib import Path

from harness.process import ROOT, run
from image import CACHE

FIRST_RELEASE = "17aa103"
HOUR = 3600


def build_today():
    binary = os.environ.get("GATEPASS_BINARY")
    if not binary:
        programs = ["-p", "gatepass", "-p", "gatepass-login"]
        build = ["cargo", "build", "--locked", "--profile", "dist", *programs]
        run(*build, "--target-dir", ROOT / "target", cwd=ROOT, timeout=HOUR)
        binary = ROOT / "target/dist/gatepass"
    shutil.rmtree(CACHE / "today", ignore_errors=True)
    return package(ROOT, binary, CACHE / "today")


def build_first_release():
    """It is made by that commit's own script. Only one that was compiled here is kept."""
    binary = os.environ.get("GATEPASS_OLD_BINARY")
    folder = CACHE / (f"{FIRST_RELEASE}-given" if binary else FIRST_RELEASE)
    if not binary and (kept := list(folder.glob("*.deb"))):
        return kept[0]
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as work:
        source = Path(work)
        run("git", "archive", "--output", source / "source.tar", FIRST_RELEASE, cwd=ROOT)
        run("tar", "-xf", "source.tar", cwd=source)
        if not binary:
            # Without link-time optimisation it builds sooner.
            quick = {"CARGO_PROFILE_RELEASE_LTO": "off", "CARGO_PROFILE_RELEASE_CODEGEN_UNITS": 16}
            build = ["cargo", "build", "--locked", "--release", "-p", "gatepass"]
            run(*build, "--target-dir", "target", cwd=source, env=quick, timeout=HOUR)
            binary = source / "target/release/gatepass"
        made = package(source, binary, source / "out")
        return Path(shutil.move(made, folder / made.name))


def package(source, binary, folder):
    # An emulated processor is slow to unpack xz.
    env = {"DPKG_DEB_COMPRESSOR_TYPE": "none"}
    return Path(run(source / "deploy/build-deb", binary, folder, env=env).stdout.strip())
