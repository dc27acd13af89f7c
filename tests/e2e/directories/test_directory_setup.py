"""`init`, `dev` and `doctor` at a site with a directory."""

import stat

import pytest
from harness.gateways.oauth2 import Client
from harness.process import BINARY, Process, run
from harness.servers.ldap import ALICE, GROUPS, HPC, PASSWORD, PEOPLE, SUFFIX, Slapd, dn
from harness.servers.sshd import Key
from harness.sites.cluster import COMPONENTS
from harness.sites.dev import DevSite
from harness.sites.directory import doctor, failure, init
from harness.users.forms import sign_in


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        yield server


@pytest.mark.parametrize("x509", [[], ["--no-x509"]], ids=["built-in CA", "no X.509"])
def test_what_init_makes_serves_a_directory_user(tmp_path, directory, x509):
    site = init(tmp_path, *directory.flags(group=HPC), "--ssh", *x509)
    secret = directory.secret.read_text().strip()
    for step in "serve all", "doctor --user NAME", "gateway add", "ssh ca-key":
        assert f"--config {site.config} {step}" in site.printed.split("Next steps:")[1]
    files = [path for path in site.config.parent.rglob("*") if path.is_file()]
    [holder] = [path for path in files if secret in path.read_text()]
    assert (holder.parent.name, stat.S_IMODE(holder.stat().st_mode)) == ("issuer", 0o600)
    run(BINARY, "--config", holder.parent / "gatepass.toml", "config", "check")

    with Process(tmp_path / "all", BINARY, "--config", site.config, "serve", "all") as process:
        process.wait_for(lambda: process.log.count("listening") == len(COMPONENTS), "all five")
        client = Client(site, "--ssh", "true", "--renewal-days", "7")
        tokens = client.renew(client.grant(ALICE, "ssh offline_access"))
        assert Key(tmp_path).certify(client, tokens).certificate.valid_principals == [b"alice"]
        report = site.cli("doctor", "--user", "alice").stdout
        assert "in good standing" in report
        assert secret not in site.printed + report + process.log
    assert directory.read(dn("alice"), "pwdFailureTime") == []
    assert "in its directory" in site.cli("account", "list", check=False).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--ldap", "ldaps://localhost"], "--ldap-base"),
        (["--ldap", "https://localhost", "--ldap-base", PEOPLE], "expected ldaps://HOST"),
        (["--ldap", "ldaps://localhost", "--ldap-base", "people"], "must be a whole DN"),
        (["--ldap", "ldaps://localhost", "--ldap-base", PEOPLE, "--ldap-ca", "none.pem"], "none"),
        (["--ldap", "ldap://localhost", "--ldap-base", PEOPLE, "--ldap-bind-dn", "cn=a"], "file"),
        (["--no-x509"], "--ldap"),
    ],
)
def test_init_refuses_what_could_not_work_and_leaves_nothing(tmp_path, flags, message):
    done = run(BINARY, "init", "--dir", tmp_path, *flags, check=False)
    assert done.returncode in (1, 2) and message in done.stderr
    assert not list(tmp_path.iterdir())


def test_dev_follows_its_flags_from_one_run_to_the_next(tmp_path, directory):
    with DevSite(tmp_path / "dev", *directory.flags(group=HPC)) as site:
        gateway, guest = site.add_gateway(), ("guest", PASSWORD)
        assert site.user is None
        assert sign_in(site, gateway.begin(), guest).status_code == 403
        site.flags = directory.flags(directory.starttls_url)
        site.restart()
        assert gateway.flow(guest)[0] == "guest"
        site.flags = []
        site.restart()
        assert gateway.flow(site.user)[0] == site.user[0]


def test_doctor_says_why_each_user_would_be_refused(tmp_path, directory):
    site = init(tmp_path, *directory.flags(group=HPC))
    findings = doctor(site, "--user", "ALICE")
    assert [each["status"] for each in findings.values()] == ["ok"] * 3
    assert f"alice is {dn('alice')}, uidNumber 2001" in findings["user"]["detail"]
    for name, facts in {
        "locked": ["pwdAccountLockedTime 000001010000Z", "is locked"],
        "expired": ["shadowExpire 19000", "has expired"],
        "backup": ["uidNumber 34", "min_uid"],
        "guest": ["not in the required group", HPC],
        "zelda": ["does not exist", PEOPLE],
    }.items():
        detail = failure(doctor(site, "--user", name))
        assert all(fact in detail for fact in ["would be refused", *facts]), detail


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"base": f"ou=staff,{SUFFIX}"}, f"ou=staff,{SUFFIX} does not exist"),
        ({"base": "dc=another,dc=org"}, "dc=another,dc=org does not exist"),
        ({"base": GROUPS}, f"can be seen below the base {GROUPS}"),
        ({"group": f"cn=hcp,{GROUPS}"}, f"cn=hcp,{GROUPS} does not exist"),
    ],
)
def test_doctor_names_a_wrong_base_or_group(tmp_path, directory, flags, words):
    assert words in failure(doctor(init(tmp_path, *directory.flags(**flags))))


def test_doctor_names_an_untrusted_certificate_and_a_server_that_is_down(
    tmp_path, directory, slapd
):
    site = init(tmp_path, *slapd.flags(ca=directory.ca))
    assert "its certificate is not trusted" in failure(doctor(site))
    slapd.stop()
    assert "cannot connect" in failure(doctor(site, "--user", "alice"))


def test_doctor_names_a_wrong_service_password(tmp_path, slapd):
    (secret := tmp_path / "secret").write_text("hunter2-hunter2\n")
    findings = doctor(init(tmp_path, *slapd.flags(secret=secret)))
    assert "refused the service account's `bind_dn` or `bind_password`" in failure(findings)
    assert "hunter2" not in str(findings)


@pytest.mark.parametrize("access", ["none", "search"])
@pytest.mark.parametrize("user", [[], ["--user", "alice"]], ids=["anyone", "alice"])
def test_doctor_names_the_locks_that_cannot_be_read(tmp_path, slapd, access, user):
    slapd.restrict(f"to attrs=pwdAccountLockedTime,shadowExpire by * {access}")
    detail = failure(doctor(init(tmp_path, *slapd.flags()), *user))
    assert "cannot read pwdAccountLockedTime, shadowExpire of" in detail


def test_doctor_names_an_id_that_cannot_be_read(tmp_path, slapd):
    slapd.restrict("to attrs=entryUUID by * none")
    assert "cannot read the entryUUID" in failure(doctor(init(tmp_path, *slapd.flags())))
