"""A small Debian 12 system on a disk image, made once and kept in target/packages."""

import hashlib
import os
import re
import shutil
import tempfile
from pathlib import Path

from harness.process import ROOT, run

CACHE = ROOT / "target/packages"
RELEASE = "bookworm"
# The guest has no network, so it starts with all that the manual and the tests would install.
PACKAGES = [
    *["systemd-sysv", "dbus", "kmod", "iproute2", "ca-certificates"],
    *["curl", "nftables", "openssh-server", "sqlite3"],
    *["man-db", "bash-completion", "fish", "zsh"],
]
FILES = Path(__file__).with_name("guest-files")
HOSTS = "127.0.0.1 localhost guest\n192.0.2.11 gatepass.example.org staff.example.org\n"


def base_image():
    """Gives the folder that holds `disk` and `kernel`."""
    assert os.geteuid() == 0, "debootstrap needs root"
    recipe = b"".join(path.read_bytes() for path in [Path(__file__), *sorted(FILES.iterdir())])
    folder = CACHE / f"debian-{hashlib.sha256(recipe).hexdigest()[:12]}"
    if not folder.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as work:
            build(Path(work)).rename(folder)
    return folder


def build(work):
    root, made = work / "root", work / "made"
    made.mkdir()
    # Its mounts end with the namespace, even if it is interrupted.
    debootstrap = ["unshare", "--mount", "debootstrap", "--variant=minbase"]
    run(*debootstrap, "--include", ",".join(PACKAGES), RELEASE, root, mirror(), timeout=900)
    shutil.rmtree(root / "var/cache/apt/archives")
    (root / "var/cache/apt/archives/partial").mkdir(parents=True)
    # With no lists to read, apt starts in a moment.
    for listing in (root / "var/lib/apt/lists").glob("*_*"):
        listing.unlink()
    add_kernel(work, root, made / "kernel")

    (root / "etc/hostname").write_text("guest\n")
    (root / "etc/hosts").write_text(HOSTS)
    (root / "etc/resolv.conf").write_text("")
    for name in ["agent", "outside"]:
        shutil.copy(FILES / name, root / "usr/local/sbin")
        shutil.copy(FILES / f"{name}.service", root / "etc/systemd/system")
        run("systemctl", f"--root={root}", "enable", name)
    # Nobody logs in, and upkeep would only take time from the tests.
    run("systemctl", f"--root={root}", "mask", "getty.target", "e2scrub_reap.service")
    for timer in (root / "etc/systemd/system/timers.target.wants").iterdir():
        timer.unlink()
    (root / "var/lib/man-db/auto-update").unlink()
    run("mke2fs", "-q", "-t", "ext4", "-d", root, made / "disk", "3G")
    return made


def mirror():
    """The one that this machine's apt uses."""
    wanted = ["Label: Debian", f"Codename: {RELEASE}"]
    found = run("apt-get", "indextargets", "--format", "$(REPO_URI)", *wanted).stdout.split()
    assert found, f"apt knows no mirror of {RELEASE}: run `apt-get update` on Debian 12"
    return found[0]


def add_kernel(work, root, kernel):
    """The cloud kernel has NVMe and ext4 built in, so it boots with no initrd."""
    depends = run("apt-cache", "depends", "linux-image-cloud-amd64").stdout
    version = re.search(r"Depends: linux-image-(\S+)", depends)[1]
    run("apt-get", "download", f"linux-image-{version}", cwd=work, timeout=600)
    run("dpkg-deb", "--extract", *work.glob("linux-image-*.deb"), work / "linux")
    config = (work / f"linux/boot/config-{version}").read_text().split()
    assert {"CONFIG_BLK_DEV_NVME=y", "CONFIG_EXT4_FS=y"} <= set(config)
    (work / f"linux/boot/vmlinuz-{version}").rename(kernel)
    (work / "linux/lib/modules").rename(root / "usr/lib/modules")
    run("depmod", "--basedir", root, version)
