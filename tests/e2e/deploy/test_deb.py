"""The package that deploy/build-deb makes. `tests/run packages` installs it and runs it."""

import gzip
import stat

import pytest
from harness.deploy.expected import COMPONENTS, DEPLOY
from harness.process import BINARY, ROOT, run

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
    units = {unit.name for unit in (root / "lib/systemd/system").glob("*.service")}
    assert units == {"gatepass@.service", "gatepass-firewall@.service"}
    assert "/etc/gatepass/nftables/host.nft" in (root / "DEBIAN/conffiles").read_text().split()
    assert "libc6 (>=" in run("dpkg-deb", "--field", package, "Depends").stdout


def test_the_version_is_the_programs_and_follows_the_first_releases(package):
    version = run("dpkg-deb", "--field", package, "Version").stdout.strip()
    assert run(BINARY, "--version").stdout == f"gatepass {version.rsplit('-', 1)[0]}\n"
    run("dpkg", "--compare-versions", version, "gt", "0.1.0")


@pytest.mark.parametrize(
    ("program", "command"), [("gatepass", "init"), ("gatepass-login", "renew")]
)
def test_each_program_has_man_pages_and_completions(root, program, command):
    run(root / "usr/bin" / program, "--version")
    share = root / "usr/share"
    page = gzip.decompress((share / f"man/man1/{program}-{command}.1.gz").read_bytes())
    assert b".SH SYNOPSIS" in page
    for script in [
        f"bash-completion/completions/{program}",
        f"zsh/vendor-completions/_{program}",
        f"fish/vendor_completions.d/{program}.fish",
    ]:
        assert command in (share / script).read_text()


@pytest.mark.root("postinst makes accounts")
@pytest.mark.parametrize("name", ["DIRECTORY", "RADIUS"])
def test_an_older_sites_addresses_are_kept_and_gain_what_the_rules_need(root, name):
    rules = root / "etc/gatepass/nftables"
    example = (DEPLOY / "nftables/site.nft").read_text()
    ours = example.replace("192.0.2.", "10.0.0.").replace(f"define {name}", f"# define {name}")
    (rules / "site.nft").write_text(ours)
    check = ["unshare", "--net", "nft", "--check", "-I", rules, "-f", rules / "all.nft"]
    assert name in run(*check, check=False).stderr
    for _ in range(2):
        run(root / "DEBIAN/postinst", "configure", env={"DPKG_ROOT": root})
    assert (rules / "site.nft").read_text() == f"{ours}\ndefine {name} = 127.0.0.1\n"
    run(*check)


@pytest.mark.root("only root can give files to other accounts")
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
    ("binary", "complaint"),
    [("missing", "cargo build --profile dist"), ("/bin/true", "not gatepass")],
)
def test_a_wrong_binary_is_refused(tmp_path, binary, complaint):
    done = run(BUILD, binary, "out", cwd=tmp_path, check=False)
    assert done.returncode == 1 and complaint in done.stderr
    assert not (tmp_path / "out").exists()


def test_shellcheck_accepts_the_scripts():
    run("shellcheck", "--external-sources", BUILD, *(DEPLOY / "debian").iterdir())
    run(
        "shellcheck", *(ROOT / "tests/packages/guest-files" / name for name in ["agent", "outside"])
    )
