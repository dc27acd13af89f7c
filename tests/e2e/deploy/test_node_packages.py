"""The .deb and the .rpm that deploy/build-node-packages makes, under the real dpkg and rpm."""

import gzip
import re
import shutil
from pathlib import Path

import pytest
from harness.deploy.expected import DEPLOY
from harness.process import BINARY, ROOT, run

BUILD = DEPLOY / "build-node-packages"
NODE = BINARY.with_name("gatepass-node")
UNIT = DEPLOY / "node/gatepass-node.service"
LINK = "etc/systemd/system/multi-user.target.wants/gatepass-node.service"
HOOK = "AuthorizedPrincipalsCommand /usr/bin/gatepass-node\n"
WARNING = "sshd's config still names it"
needs_chroot = pytest.mark.root("the packages' scripts run in a chroot")


def build(folder, changed):
    # Compressing a debug binary would take a minute.
    env = {"DPKG_DEB_COMPRESSOR_TYPE": "none", "SOURCE_DATE_EPOCH": changed}
    deb, rpm = run(BUILD, NODE, folder, env=env).stdout.splitlines()
    return {"deb": Path(deb), "rpm": Path(rpm)}


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    return build(tmp_path_factory.mktemp("packages"), 1_700_000_000)


@pytest.fixture(scope="module")
def newer(tmp_path_factory):
    return build(tmp_path_factory.mktemp("newer"), 1_700_000_001)


def query(package, *flags):
    return run("rpm", "--dbpath", package.with_name("rpmdb"), "-qp", *flags, package).stdout


class Host:
    """A scratch root with a shell. No systemd runs there, so its systemctl only takes notes."""

    def __init__(self, root, kind):
        self.root, self.kind = root, kind
        for tool in map(shutil.which, ["cat", "grep", "rm", "sed", "sh", "sort"]):
            self.copy(tool, f"bin/{Path(tool).name}")
            for library in re.findall(r"/\S+", run("ldd", tool).stdout):
                self.copy(library, library[1:])
        self.write("bin/systemctl", '#!/bin/sh\necho "$*" >>/calls\n').chmod(0o755)
        self.write("calls", "")
        self.write("var/lib/dpkg/status", "")
        for folder in ["run/systemd/system", "var/lib/dpkg/updates", "var/tmp"]:
            (root / folder).mkdir(parents=True)

    def copy(self, source, path):
        shutil.copy(source, self.write(path, ""))

    def write(self, path, text):
        file = self.root / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
        return file

    def change(self, dpkg, rpm):
        """Gives what the package manager printed, and what the scripts asked of systemd."""
        self.write("calls", "")
        command = {
            "deb": ["dpkg", "--force-depends", f"--log={self.root}/dpkg.log", *dpkg],
            "rpm": ["rpm", "--dbpath=/var/lib/rpm", "--nodeps", "--noplugins", *rpm],
        }[self.kind]
        done = run(command[0], f"--root={self.root}", *command[1:])
        # rpm only warns of a script that fails.
        assert "scriptlet failed" not in done.stderr and "not found" not in done.stderr
        return done.stdout + done.stderr, (self.root / "calls").read_text().splitlines()

    def install(self, packages):
        return self.change(["--install", packages["deb"]], ["--upgrade", packages["rpm"]])

    def purge(self):
        return self.change(["--purge", "gatepass-node"], ["--erase", "gatepass-node"])


@pytest.fixture(params=["deb", "rpm"])
def host(request, tmp_path):
    return Host(tmp_path / "root", request.param)


def test_the_versions_are_the_programs(packages):
    version = run(NODE, "--version").stdout.split()[1].replace("-", "~") + "-20231114.221320"
    assert run("dpkg-deb", "--field", packages["deb"], "Version").stdout.strip() == version
    assert query(packages["rpm"], "--queryformat", "%{VERSION}-%{RELEASE}") == version


def test_the_packages_need_openssh_and_the_binarys_glibc(packages):
    wanted = set(re.findall(r"GLIBC_([\d.]+)", run("objdump", "--private-headers", NODE).stdout))
    newest = max(wanted, key=lambda version: [int(part) for part in version.split(".")])

    depends = run("dpkg-deb", "--field", packages["deb"], "Depends").stdout.strip().split(", ")
    assert {"openssh-server", "openssh-sftp-server", "openssh-client"} <= set(depends)
    assert f"libc6 (>= {newest})" in depends

    requires = query(packages["rpm"], "--requires")
    assert {"openssh-server", "/usr/bin/ssh-keygen"} <= set(requires.splitlines())
    assert set(re.findall(r"GLIBC_([\d.]+)", requires)) == wanted


def test_the_rpm_asks_for_nothing_that_rhel_8s_rpm_lacks(packages):
    features = set(re.findall(r"rpmlib\((\w+)\)", query(packages["rpm"], "--requires")))
    old = {"CompressedFileNames", "FileDigests", "PayloadFilesHavePrefix", "TildeInVersions"}
    assert features <= old
    formats = query(packages["rpm"], "--queryformat", "%{PAYLOADCOMPRESSOR} %{FILEDIGESTALGO}")
    assert formats == "gzip 8"


def test_every_file_is_roots_and_none_is_the_sites(packages):
    listings = run("dpkg-deb", "--contents", packages["deb"]).stdout, query(packages["rpm"], "-lv")
    for line in "".join(listings).splitlines():
        assert re.match(r"[-d]rw.r-.r-. +(\d+ )?root[/ ]+root ", line), line
        assert not re.search(r" \.?/(etc|run|var)/", line), line


@needs_chroot
def test_installing_gives_the_program_and_its_help_and_enables_nothing(host, packages):
    _, calls = host.install(packages)
    assert calls == ["daemon-reload", "try-restart gatepass-node.service"]
    assert not (host.root / "etc/systemd").exists()

    assert run(host.root / "usr/bin/gatepass-node", "--version").stdout.startswith("gatepass-node ")
    units, zsh = {"deb": ("lib", "vendor-completions"), "rpm": ("usr/lib", "site-functions")}[
        host.kind
    ]
    assert (host.root / units / "systemd/system" / UNIT.name).read_text() == UNIT.read_text()
    share = host.root / "usr/share"
    page = gzip.decompress((share / "man/man1/gatepass-node-watch.1.gz").read_bytes())
    assert b".SH SYNOPSIS" in page
    for script in [
        "bash-completion/completions/gatepass-node",
        f"zsh/{zsh}/_gatepass-node",
        "fish/vendor_completions.d/gatepass-node.fish",
    ]:
        assert "watch" in (share / script).read_text()


@needs_chroot
def test_an_upgrade_only_restarts_a_unit_that_runs(host, packages, newer):
    host.install(packages)
    host.write("etc/ssh/sshd_config", HOOK)
    link = host.write(LINK, "")
    printed, calls = host.install(newer)
    assert calls == ["daemon-reload", "try-restart gatepass-node.service"]
    assert link.exists() and WARNING not in printed


@needs_chroot
def test_purging_stops_the_unit_and_keeps_what_sshd_reads(host, packages):
    host.install(packages)
    folders = ["var/lib/gatepass-node", "etc/ssh/gatepass-node", "run/gatepass-node"]
    kept = [host.write(f"{folder}/file", "kept") for folder in folders]
    kept.append(host.write("etc/gatepass/node.toml", "kept"))
    link = host.write(LINK, "")
    printed, calls = host.purge()
    assert calls[:2] == ["stop gatepass-node.service", "daemon-reload"]
    assert {file.read_text() for file in kept} == {"kept"}
    assert not link.exists() and not (host.root / "usr/bin/gatepass-node").exists()
    assert WARNING not in printed


@needs_chroot
@pytest.mark.parametrize(
    ("config", "named"),
    [
        (f"Match Group users\n  {HOOK}", "/etc/ssh/sshd_config"),
        ("RevokedKeys /var/lib/gatepass-node/revoked.krl\n", "/etc/ssh/sshd_config"),
        ("Include /etc/ssh/sshd_config.d/*.conf\n", "/etc/ssh/sshd_config.d/site.conf"),
        ('include missing "sshd_config.d/s*"\n', "/etc/ssh/sshd_config.d/site.conf"),
        (f"# {HOOK}#Include sshd_config.d/*\nInclude sshd_config\n", None),
    ],
)
def test_removal_warns_while_sshds_config_names_the_node(host, packages, config, named):
    host.install(packages)
    host.write("etc/ssh/sshd_config", config)
    host.write("etc/ssh/sshd_config.d/site.conf", HOOK)
    printed, _ = host.change(["--remove", "gatepass-node"], ["--erase", "gatepass-node"])
    assert re.findall(rf"{WARNING}, in:\n(.*)", printed) == ([named] if named else [])


@needs_chroot
def test_the_scripts_leave_systemd_alone_where_it_does_not_run(host, packages):
    (host.root / "run/systemd/system").rmdir()
    assert host.install(packages)[1] == host.purge()[1] == []


def test_the_unit_always_returns_and_keeps_its_records():
    settings = set(UNIT.read_text().splitlines())
    assert {"Restart=always", "StartLimitIntervalSec=0", "RuntimeDirectoryPreserve=yes"} <= settings
    # systemd 239 does not know Type=exec.
    assert "Type=simple" in settings
    run("systemd-analyze", "security", "--offline=true", "--threshold=40", UNIT)


@pytest.mark.parametrize(
    ("binary", "complaint"),
    [("missing", "cargo build --profile dist"), ("/bin/true", "not gatepass-node")],
)
def test_a_wrong_binary_is_refused(tmp_path, binary, complaint):
    done = run(BUILD, binary, "out", cwd=tmp_path, check=False)
    assert done.returncode == 1 and complaint in done.stderr
    assert not (tmp_path / "out").exists()


def test_shellcheck_accepts_the_scripts():
    scripts = [BUILD, DEPLOY / "packaging.sh", DEPLOY / "build-portable", ROOT / "tests/portable"]
    run("shellcheck", "--external-sources", *scripts, *(DEPLOY / "node").glob("p*"))
