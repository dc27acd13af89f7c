import pytest
from harness.servers.login_node import LoginNode
from harness.sites.with_node import site_with_node


@pytest.fixture(scope="session")
def node_site(tmp_path_factory):
    with site_with_node(tmp_path_factory.mktemp("node") / "dev") as site:
        yield site


@pytest.fixture(scope="module")
def node(node_site):
    with LoginNode(node_site) as node:
        yield node


@pytest.fixture(scope="module")
def cluster(node_site):
    with LoginNode(node_site, slurm=True) as node:
        yield node
