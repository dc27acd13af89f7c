"""Certificates that sites really give their servers, and what is said of those that are refused."""

import pytest
from harness.process import run
from harness.servers.ldap import ALICE, Slapd
from harness.sites.clocks import shifted
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap, attempt, doctor, failure, init

NAMED = ["-addext", "subjectAltName=DNS:localhost"]


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        yield server


def self_sign(directory, *flags, at="+0"):
    """Gives the file of the certificate, which the server then shows."""
    key, certificate = directory.folder / "host.key", directory.folder / "host.pem"
    request = ["openssl", "req", "-x509", "-key", key, "-subj", "/CN=ldap", "-days", "30"]
    with directory.stopped():
        run(*shifted(at), *request, *flags, "-out", certificate)
    return certificate


@pytest.mark.parametrize("flags", [[], NAMED], ids=["no name", "a name"])
def test_a_certificate_from_openssl_req_is_trusted_exactly(tmp_path, directory, flags):
    urls = [directory.url, directory.starttls_url]
    ldap = Ldap(directory, *urls, ca=self_sign(directory, *flags))
    with DevSite(tmp_path / "dev", ldap=ldap) as site:
        client = site.client()
        assert attempt(client, ALICE).status_code == 303
        assert {each["status"] for each in doctor(site).values()} == {"ok"}

        self_sign(directory, *flags)
        assert attempt(client, ALICE).status_code == 503
        detail = failure(doctor(site))
        assert "marked as a CA's" in detail and "own certificate in `issuer.ldap.ca`" in detail
        assert "CaUsedAsEndEntity" not in detail + site.log


@pytest.mark.parametrize(
    ("flags", "at", "words"),
    [
        (["-addext", "subjectAltName=DNS:other.example"], "+0", "connect by a name that it has"),
        ([], "-1y", "it has expired"),
        ([], "+1d", "it is not valid yet"),
    ],
)
def test_its_own_name_and_dates_still_hold(tmp_path, directory, flags, at, words):
    site = init(tmp_path, *directory.flags(ca=self_sign(directory, *flags, at=at)))
    assert words in failure(doctor(site))
