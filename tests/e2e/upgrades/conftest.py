"""Each module gets an upgraded site of its own, since its tests change the site."""

import json
import string

import pytest
from harness.servers.myproxy import ALICE
from harness.sites import records
from harness.sites.cluster import Cluster
from harness.sites.first_release import RELEASE, make_young


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def upgraded(request, tmp_path_factory, postgres, myproxy):
    """Today's binary, with new keys, on the first release's configs and databases.

    The SQLite site has the built-in CA, and the PostgreSQL site has MyProxy. `kept` is the
    fixture's JSON, and `printed` is what the commands printed before any test changed the site.
    """
    engine, folder = request.param, tmp_path_factory.mktemp("upgraded")
    servers = (postgres, [myproxy]) if engine == "postgres" else ()
    with Cluster(folder, *servers, replicas=1) as cluster:
        configs = [each.relative_to(cluster.setup) for each in cluster.setup.rglob("gatepass.toml")]
        for path in configs:
            template = string.Template((RELEASE / f"config-{engine}" / path).read_text())
            (cluster.setup / path).write_text(template.substitute(records.placeholders(cluster)))
        for replica in cluster.replicas:
            replica.config.write_text((cluster.setup / replica.name / "gatepass.toml").read_text())
        if not cluster.myproxy:
            cluster["issuer"][0].cli("account", "add", ALICE[0], input=ALICE[1])
        cluster.kept = json.loads((RELEASE / f"{engine}.json").read_text())
        records.load(cluster, RELEASE)
        make_young(cluster, cluster.kept)
        cluster.start()
        cluster.printed = records.read(cluster)
        yield cluster
