import pytest
from debs import build_first_release, build_today
from harness.process import run


@pytest.fixture(scope="session")
def package():
    return build_today()


@pytest.fixture(scope="session")
def old_package():
    return build_first_release()


@pytest.fixture(scope="session", autouse=True)
def built_first(package, old_package):
    """A compiler would starve a guest that ran beside it."""


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    """A CA that stands in for a public one, the site's certificate and key, and a gateway's key."""
    folder = tmp_path_factory.mktemp("keys")
    make = ["openssl", "req", "-x509", "-days", "90", "-nodes", "-newkey", "ec"]
    make += ["-pkeyopt", "ec_paramgen_curve:P-256"]
    run(*make, "-subj", "/CN=Public CA", "-keyout", "ca.key", "-out", "public.crt", cwd=folder)
    make += ["-CA", "public.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    make += ["-addext", "subjectAltName=DNS:gatepass.example.org,DNS:staff.example.org"]
    run(*make, "-subj", "/CN=gatepass", "-keyout", "https.key", "-out", "https.pem", cwd=folder)
    run("openssl", "genrsa", "-out", folder / "gateway.key", "2048")
    return [folder / name for name in ["public.crt", "https.pem", "https.key", "gateway.key"]]
