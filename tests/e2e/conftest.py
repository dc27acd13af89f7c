"""Servers that many tests share. A test that would disturb one starts its own."""

import os
import shutil

import pytest
from harness.process import claim_ports
from harness.servers.ldap import Slapd
from harness.servers.myproxy import MyProxy
from harness.servers.postgres import Postgres
from harness.sites.dev import DevSite
from harness.sites.settings import BEHIND_PROXY, DEBUG_LOG
from playwright.sync_api import sync_playwright


def pytest_runtest_setup(item):
    if (mark := item.get_closest_marker("root")) and os.geteuid() != 0:
        pytest.skip(mark.args[0])


@pytest.fixture(scope="session", autouse=True)
def _ports():
    """A claim made later, inside a test's network namespace, would be hidden from other runs."""
    claim_ports()


@pytest.fixture(scope="session")
def myproxy(tmp_path_factory):
    with MyProxy(tmp_path_factory.mktemp("myproxy")) as server:
        yield server


@pytest.fixture(scope="session")
def site(tmp_path_factory, myproxy):
    """`gatepass dev` on the real MyProxy, with the retriever's credential."""
    # Every test comes from one address and a few names, so their failures must not add up.
    env = {
        "GATEPASS_LOG__LEVEL": "debug",
        "GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_NAME": 10_000,
        "GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_ADDRESS": 10_000,
    }
    with DevSite(tmp_path_factory.mktemp("site") / "dev", *myproxy.flags(True), env=env) as dev:
        yield dev


@pytest.fixture(scope="session")
def staff_site(tmp_path_factory, myproxy):
    """It keeps the usual limits, so its tests come from addresses of their own."""
    env = DEBUG_LOG | BEHIND_PROXY
    with DevSite(tmp_path_factory.mktemp("staff") / "dev", *myproxy.flags(True), env=env) as dev:
        yield dev


@pytest.fixture
def gateway(site):
    return site.add_gateway()


@pytest.fixture
def slapd(tmp_path):
    """A directory for one test alone."""
    with Slapd(tmp_path / "ldap") as server:
        yield server


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="session")
def chromium():
    path = shutil.which("chromium")
    assert path, "chromium is not on PATH; tests/run installs it"
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    # Only loopback resolves, so no test can reach another machine.
    rules = "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"
    quiet += ["--disable-quic", f"--host-resolver-rules={rules}"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=quiet)


@pytest.fixture
def page(chromium):
    """A tab in a browser with no cookies."""
    with chromium.new_context(ignore_https_errors=True) as context:
        yield context.new_page()
