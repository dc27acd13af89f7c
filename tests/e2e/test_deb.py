"""The package that deploy/build-deb makes."""

import os
import stat

import pytest
from harness.deploy import COMPONENTS, DEPLOY
from harness.process import BINARY, run

BUILD = DEPLOY / "build-deb"


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    # Compressing a debug binary would take a minute.
    env = {"DPKG_DEB_COMPRESSOR_TYPE": "none"}
    return run(BUILD, BINARY, tmp_path_factory.mktemp("package"), env=env).stdout.strip()


@pytest.fixture(scope="module")
def root(package, tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    run("dpkg-deb", "--raw-extract", package, root)
    return root


def test_the_packaged_binary_issues_a_certificate_outside_the_checkout(root, tmp_path):
    assert DEPLOY.parent not in tmp_path.parents
    done = run(root / "usr/bin/gatepass", "dev", "--once", "--port", "0", cwd=tmp_path)
    assert done.stdout.splitlines()[-1].startswith("ready")
    config = tmp_path / "gatepass-dev/gatepass.toml"
    run(root / "usr/bin/gatepass", "--config", config, "config", "check")


def test_the_package_has_the_units_and_keeps_edited_firewall_rules(package, root):
    units = {unit.name for unit in (root / "lib/systemd/system").iterdir()}
    assert units == {"gatepass@.service", "gatepass-firewall@.service"}
    assert "/etc/gatepass/nftables/site.nft" in (root / "DEBIAN/conffiles").read_text().split()
    assert "libc6 (>=" in run("dpkg-deb", "--field", package, "Depends").stdout
    version = run("dpkg-deb", "--field", package, "Version").stdout
    assert run(BINARY, "--version").stdout == f"gatepass {version}"


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files to other accounts")
def test_installing_lets_each_account_read_its_own_keys_alone(root, tmp_path):
    run(BINARY, "init", "--dir", tmp_path / "site")
    run("cp", "-r", *[tmp_path / "site" / name for name in COMPONENTS], root / "etc/gatepass")
    run(root / "DEBIAN/postinst", "configure", env={"DPKG_ROOT": root})

    accounts = [line.split(":") for line in (root / "etc/passwd").read_text().splitlines()]
    groups = {account[0]: int(account[3]) for account in accounts}
    assert len(set(groups.values())) == len(groups)
    for name in COMPONENTS:
        folder = root / "etc/gatepass" / name
        for path, mode in [(folder, 0o750), (folder / "identity.key", 0o640)]:
            found = path.stat()
            owners = (found.st_uid, found.st_gid)
            assert (owners, stat.S_IMODE(found.st_mode)) == ((0, groups[f"gatepass-{name}"]), mode)


@pytest.mark.parametrize(
    ("binary", "complaint"), [("missing", "cargo build --profile dist"), ("/bin/true", "not gatepass")]
)
def test_a_wrong_binary_is_refused(tmp_path, binary, complaint):
    done = run(BUILD, binary, "out", cwd=tmp_path, check=False)
    assert done.returncode == 1 and complaint in done.stderr
    assert not (tmp_path / "out").exists()


def test_shellcheck_accepts_the_scripts():
    run("shellcheck", BUILD, *(DEPLOY / "debian").iterdir())
