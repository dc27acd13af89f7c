"""docs/operators/containers.md, followed with the containers of deploy/ and no engine."""

import contextlib
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from harness.deploy.compose import Compose
from harness.deploy.container import Image, Machine
from harness.deploy.expected import COMPONENTS, CONDA_TOOLS, DEPLOY
from harness.deploy.kube import Kubernetes
from harness.gateways.oauth2 import GETCERT, Client, leaf
from harness.manual.markdown import Page
from harness.process import BINARY, run, wait_until
from harness.servers.ldap import ALICE, Slapd
from harness.servers.myproxy import MyProxy
from harness.servers.postgres import Postgres
from harness.servers.sshd import Key
from harness.sites.site import Site
from harness.users.staff import StaffClient

pytestmark = pytest.mark.root("these namespaces need root")

PAGE = Page.read("docs/operators/containers.md")
[MYPROXY_FLAGS] = PAGE.section("With MyProxy").code("text")
# The test's own machine has all of these addresses.
PUBLIC, MYPROXY, DATABASE, DIRECTORY = "192.0.2.11", "192.0.2.31", "192.0.2.32", "192.0.2.35"
OUTSIDE = [(MYPROXY, "myproxy.example.org"), (DIRECTORY, "ldap.example.org")]
STAFF = ("alice", "a long password for staff")


class Operator(Site):
    """Pastes the page's blocks into bash, and hands the engine's commands to its stand-in."""

    admin_url = "https://localhost:8444"

    def __init__(self, folder, engine):
        self.folder, self.engine, self.made = folder, engine, folder / "gatepass"
        config, url = self.made / "admins/admin/gatepass.toml", f"https://{PUBLIC}/oauth"
        super().__init__(config, url, self.made / "ca.pem")
        (folder / "deploy").symlink_to(DEPLOY)
        (folder / "bin").mkdir()
        (folder / "bin/gatepass").symlink_to(BINARY.resolve())
        self.env = {"PATH": f"{folder}/bin:{CONDA_TOOLS}:{os.environ['PATH']}"}
        self.changes = {
            "/root/": f"{folder}/",
            "/srv/": f"{folder}/",
            "/var/lib/docker/": f"{folder}/",
            "gatepass.example.org": PUBLIC,
            "db.example.org": DATABASE,
        }

    def follow(self, heading, typed=""):
        """Gives what the section's block printed."""
        [block] = PAGE.section(heading).code("sh")
        pattern = "|".join(map(re.escape, self.changes))
        return self.paste(re.sub(pattern, lambda old: self.changes[old[0]], block), typed)

    def paste(self, text, typed=""):
        printed = ""
        for number, part in enumerate(re.split(rf"(?m)^({self.engine.TAKES_OVER})$", text)):
            if number % 2:
                printed += self.engine.command(shlex.split(part), self.env, input=typed)
            elif part.strip():
                # Its variables are kept for the next part.
                bash = ["bash", "-aeu", "-o", "pipefail", "-c", f"{part}\nenv -0 > variables"]
                printed += run(*bash, env=self.env, cwd=self.folder, input=typed).stdout
                pairs = (self.folder / "variables").read_text().split("\0")[:-1]
                self.env = dict(pair.split("=", 1) for pair in pairs)
        return printed

    def cli(self, *arguments, **options):
        if isinstance(self.engine, Compose):
            return self.engine.container("admin").run(arguments, **options)
        return super().cli(*arguments, **options)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    root = tmp_path_factory.mktemp("image")
    root.chmod(0o755)
    yield Image(root)
    shutil.rmtree(root)


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def machine(stack):
    """All that the test starts and calls is in here."""
    machine = Machine(PUBLIC, MYPROXY, DATABASE, DIRECTORY)
    stack.callback(machine.close)
    stack.enter_context(machine.entered())
    return machine


@pytest.fixture
def begin(tmp_path, image, machine, stack):
    """Gives an operator who has an engine of this kind, and a directory."""

    def begin(kind):
        engine = kind(tmp_path, image, machine, PUBLIC, OUTSIDE)
        stack.callback(engine.close)
        operator = Operator(tmp_path, engine)
        operator.slapd = slapd = stack.enter_context(Slapd(tmp_path / "slapd"))
        with slapd.stopped():
            certify(slapd.folder, "DNS:ldap.example.org")
        machine.forward(DIRECTORY, 636, "127.0.0.1", slapd.tls_port)
        shutil.copy(slapd.ca, tmp_path / "ldap-ca.pem")
        shutil.copy(slapd.secret, tmp_path / "ldap.secret")
        return operator

    return begin


def certify(lab, name, to="host.pem"):
    """A lab's certificate is for localhost, which in a container is the container."""
    (lab / "names").write_text(f"subjectAltName={name}\n")
    subject = "/DC=org/DC=example/CN=server"
    request = run("openssl", "req", "-new", "-key", lab / "host.key", "-subj", subject).stdout
    flags = ["-CA", "ca.pem", "-CAkey", "ca.key", "-extfile", "names", "-out", to]
    run("openssl", "x509", "-req", *flags, input=request, cwd=lab)


def add_myproxy(operator, machine, stack, shared):
    """Does what "With MyProxy" says in words."""
    # A second server on the shared one's CA, since making keys is slow.
    lab = shutil.copytree(shared.folder, operator.folder / "myproxy")
    certify(lab, "DNS:myproxy.example.org")
    myproxy = stack.enter_context(MyProxy(lab))
    machine.forward(MYPROXY, 7512, "127.0.0.1", myproxy.port)
    trust = shutil.copytree(myproxy.folder / "certificates", operator.folder / "myproxy-trust")
    operator.env["MYPROXY_TRUST"] = trust
    copy = f'cp {myproxy.folder}/retriever.* "$GATEPASS_DIR/issuer/"'
    operator.changes["--no-x509"] = " ".join(MYPROXY_FLAGS.split())
    operator.changes["/root/ldap.secret\n"] = f"{operator.folder}/ldap.secret\n{copy}\n"
    # The longest match must be tried first.
    operator.changes = dict(sorted(operator.changes.items(), key=lambda each: -len(each[0])))


def add_postgres(operator, machine, stack):
    """Does what "Prepare the database" does, on a server that speaks TLS."""
    postgres, lab = stack.enter_context(Postgres()), operator.slapd.folder
    certify(lab, f"IP:{DATABASE}", postgres.folder / "data/server.crt")
    shutil.chown(shutil.copy(lab / "host.key", postgres.folder / "data/server.key"), "postgres")
    shutil.copy(lab / "ca.pem", operator.folder / "db-ca.pem")
    (postgres.folder / "data/pg_hba.conf").write_text("host all all all trust\n")
    postgres.sql("ALTER SYSTEM SET ssl = on; SELECT pg_reload_conf()")
    machine.forward(DATABASE, 5432, "127.0.0.1", postgres.port)
    postgres.sql((DEPLOY / "postgres/roles.sql").read_text())
    postgres.sql("CREATE DATABASE gatepass OWNER gatepass_owner")
    run(BINARY, "--config", operator.made / "gatepass.toml", "migrate")
    postgres.sql((DEPLOY / "postgres/grants.sql").read_text(), "gatepass", "gatepass_owner")
    return postgres


def approve(operator, scope=""):
    """Gives a new gateway, and the tokens of alice's grant to it."""
    client = Client(operator, "--ssh", "true", "--renewal-days", "7")
    return client, client.grant(ALICE, f"openid ssh offline_access {scope}".strip())


def check_ssh(operator, client, tokens, printed):
    """`printed` has the CA's key, as the page's commands showed it."""
    certificate = Key(operator.folder).certify(client, tokens).certificate
    assert certificate.valid_principals == [b"alice"]
    signer = certificate.signature_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH)
    assert signer.decode() in printed


def check_x509(client, tokens):
    assert "CN=Lab CA" in leaf(client.getcert(tokens)).issuer.rfc4514_string()


def check_confined(container):
    status = Path(f"/proc/{container.pid}/status").read_text()
    assert re.search(r"^Uid:(\t10001){4}$", status, re.M)
    assert re.search(r"^NSpid:.*\t1$", status, re.M) and "CapBnd:\t0000000000000000" in status
    for folder in ["/", "/etc/gatepass"]:
        assert "Read-only" in container.exec("touch", f"{folder}/new", check=False).stderr


def wait_for_reload(container, name):
    def has_reloaded():
        return re.search(f"reloaded.*{name}", container.process.log)

    container.wait_for(has_reloaded, f"reloaded {name}")


def wait_for_checkpoint(issuer):
    def is_kept():
        return issuer.exec("test", "-s", "/var/lib/gatepass/ledger.checkpoint", check=False)

    issuer.wait_for(lambda: is_kept().returncode == 0, "kept a checkpoint")


def test_compose_runs_a_site_through_new_keys_a_backup_and_a_restore(begin):
    operator = begin(Compose)
    compose = operator.engine
    printed = operator.follow("Docker Compose", typed=STAFF[1])
    assert "in good standing" in printed and compose.running.keys() == set(COMPONENTS)
    client, tokens = approve(operator)
    check_ssh(operator, client, tokens, printed)
    assert StaffClient(operator, STAFF).signed_in

    assert client.id in operator.follow("Run commands")
    for container in compose.running.values():
        check_confined(container)
        wait_for_reload(container, "identity.pem")
    wait_for_reload(compose.running["issuer"], "seal.key")
    tokens = client.renew(tokens)
    check_ssh(operator, client, tokens, printed)

    with operator.slapd.stopped():
        wait_until(lambda: not compose.is_healthy("issuer"), "the health check to fail")
    wait_for_checkpoint(compose.running["issuer"])

    operator.follow("Back up the volumes")
    lost = operator.add_gateway().consumer_key
    operator.follow("Restore the volumes")
    assert lost not in operator.cli("gateway", "list").stdout
    check_ssh(operator, client, client.renew(tokens), printed)


def test_compose_gets_certificates_from_myproxy(begin, machine, stack, myproxy):
    operator = begin(Compose)
    add_myproxy(operator, machine, stack, myproxy)
    operator.follow("Docker Compose", typed=STAFF[1])
    check_x509(*approve(operator, GETCERT))


def test_kubernetes_runs_a_site_through_new_secrets_to_a_clean_stop(begin, machine, stack, myproxy):
    operator = begin(Kubernetes)
    cluster = operator.engine
    operator.env |= cluster.api.env
    add_myproxy(operator, machine, stack, myproxy)
    operator.follow("Make the folder")
    postgres = add_postgres(operator, machine, stack)
    operator.follow("Give each service its own role", typed="one\ntwo\n")
    cluster.api.wait()
    for heading in ["Send the Secrets", "With MyProxy", "Start the pods"]:
        operator.follow(heading)
    assert len(cluster.pods) == 2 * len(COMPONENTS)
    roles = "SELECT DISTINCT usename FROM pg_stat_activity WHERE datname = 'gatepass' ORDER BY 1"
    assert postgres.sql(roles).stdout.split() == ["gatepass_registry", "gatepass_transactions"]
    careless = {"containers": [{"name": "careless", "image": "gatepass"}]}
    refused = cluster.api.create_pod({"metadata": {"name": "careless"}, "spec": careless})
    assert "violates PodSecurity" in refused.text

    printed = operator.follow("Administer the site", typed=STAFF[1])
    client, tokens = approve(operator, GETCERT)
    check_ssh(operator, client, tokens, printed)
    check_x509(client, tokens)
    assert StaffClient(operator, STAFF).signed_in

    run(BINARY, "--config", operator.made / "issuer/gatepass.toml", "seal", "rotate-key")
    run(BINARY, "identity", "renew", "--dir", operator.made)
    operator.follow("Send the Secrets")
    cluster.update_volumes()
    issuers = [pod for pod in cluster.pods if pod.name.startswith("issuer")]
    for pod in cluster.pods:
        check_confined(pod.container)
        wait_for_reload(pod.container, "identity.pem")
    for pod in issuers:
        wait_for_reload(pod.container, "seal.key")
        wait_for_checkpoint(pod.container)
    check_ssh(operator, client, client.renew(tokens), printed)
    operator.follow("Migrate for a new release")

    # A pod must not be restarted for a fault that is another server's.
    operator.slapd.stop()
    wait_until(lambda: not issuers[0].passes("readinessProbe"), "the issuer to be unready")
    assert all(pod.passes("livenessProbe") for pod in cluster.pods)
    cluster.terminate()
