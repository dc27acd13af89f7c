"""Whatever the edge sends, a node closes nothing, forgets nothing, and says it is stale."""

import contextlib
import json
import time

import pytest
from harness.fakes.captured_edge import CapturedEdge
from harness.gateways.oauth2 import get
from harness.process import run, wait_until
from harness.servers.login_node import LoginNode
from harness.servers.sshd import Key
from harness.sites.with_node import Access, site_with_node

pytestmark = pytest.mark.root("a login node needs namespaces and real accounts")

CONFIG, LIST = "/etc/gatepass/node.toml", "/var/lib/gatepass-node/revoked.krl"


def page(site, **query):
    return wait_until(
        lambda: (it := get(site, "/revocations", params=query)).ok and it.text, "a page"
    )


def is_listed(node, key):
    return (
        "REVOKED"
        in run(
            "ssh-keygen", "-Q", "-f", node.path(LIST), f"{key.path}-cert.pub", check=False
        ).stdout
    )


@contextlib.contextmanager
def captured(node, answer):
    """The node is restarted, and talks to an edge that gives `answer()`."""

    def change(config):
        config = config.replace("stale_seconds = 120", "stale_seconds = 4")
        return config.replace(node.site.oauth2_url, edge.oauth2_url)

    with CapturedEdge(node.site, answer) as edge, node.changed(CONFIG, change):
        with node.watch_down():
            logged = len(node.log)
        edge.said = lambda words: wait_until(lambda: words in node.log[logged:], words)
        yield edge


def test_forged_and_damaged_pages_close_nothing_and_lock_nobody_out(node):
    access, staff = Access(node), node.own_key("admin")
    ssh, (line, signature) = node.connect(access), page(node.site).split("\n", 1)
    certificates = [{"serial": f"{access.certificate.serial:X}", "until": 2**40}]
    entry = {"number": 2**40, "grant": access.grant, "ended": True, "stop_jobs": True}
    entry |= {"until": 2**40, "certificates": certificates}
    forged = json.dumps(json.loads(line) | {"last": 2**40, "entries": [entry]}) + "\n"

    def signed(key, namespace, text=forged):
        flags = ["-Y", "sign", "-O", "hashalg=sha256", "-f", key, "-n", namespace]
        return text + run("ssh-keygen", *flags, input=text).stdout

    ca = node.folder / "ca.key"
    ca.touch(0o600)
    first_key = (node.site.folder / "issuer/ssh-ca.key").read_text().split("-----\n-----")[0]
    ca.write_text(first_key.rstrip("-\n") + "-----\n")
    answers = [
        forged + signature,
        forged,
        signed(Key(node.folder).path, "gatepass-revocations"),
        signed(ca, "file"),
        signed(ca, "gatepass-revocations", forged.replace('"default"', '"other"')),
        "",
        "\x1b[2J\n",
        "x" * 5_000_000,
    ]
    with captured(node, lambda: answers[edge.count % len(answers)]) as edge:
        edge.said("is stale")
        wait_until(lambda: edge.count > len(answers), "each answer")
        assert ssh.answers() and node.admits(access) and node.admits(staff, "admin")
        assert "is stale" in node.doctor()["watch"]["detail"]
        # The control: with the real key and namespace, this very page is believed.
        answers[:] = [signed(ca, "gatepass-revocations")]
        assert ssh.closes_within(10)
        answers[:] = [""]
    # That page took the node far past the site's log, which it now finds to have gone backwards.
    wait_until(lambda: "has gone backwards" in node.log, "the node to notice")
    later = Access(node)
    ssh = node.connect(later)
    later.end()
    assert ssh.closes_within(5) and is_listed(node, access)


def test_a_replayed_page_undoes_nothing_and_hides_nothing_for_long(node):
    before, hidden = Access(node), Access(node)
    old = page(node.site)
    before.end()
    wait_until(lambda: is_listed(node, before), "the list")
    ssh = node.connect(hidden)
    with captured(node, lambda: old) as edge:
        hidden.end()
        began = time.monotonic()
        edge.said("is stale")
        assert time.monotonic() - began < 10 and ssh.answers()
        assert is_listed(node, before) and not node.admits(before)
        edge.answer = lambda: page(node.site)
        assert ssh.closes_within(5)
        edge.said("fresh again")


def test_a_fresh_page_that_skips_an_entry_is_no_proof(node):
    hidden = Access(node)
    ssh = node.connect(hidden)
    with captured(node, lambda: "") as edge:
        hidden.end()
        wait_until(lambda: hidden.grant in page(node.site), "the log to have it")
        edge.answer = lambda: page(node.site, after=2**40)
        edge.said("is stale")
        wait_until(
            lambda: "leaves out the entries" in node.doctor()["watch"]["detail"], "the cause"
        )
    assert ssh.closes_within(10)


def test_a_damaged_state_and_a_missing_list_are_made_again(node):
    access = Access(node)
    access.end()
    wait_until(lambda: is_listed(node, access), "the list")
    node.path(LIST).unlink()
    wait_until(lambda: is_listed(node, access), "the list to be back")
    with node.watch_down():
        node.write("/var/lib/gatepass-node/revocations.jsonl", '{"last": 99999, "seri')
    ssh = node.connect(later := Access(node))
    later.end()
    assert ssh.closes_within(5)
    wait_until(lambda: is_listed(node, access), "the log to be read again")


@pytest.mark.parametrize("kind", ["ecdsa -b 256", "ecdsa -b 521", "rsa -b 2048"])
def test_each_kind_of_ca_key_works_through_a_rotation(tmp_path, kind):
    key = Key(tmp_path, f"-t {kind}")
    with site_with_node(tmp_path / "dev", {"GATEPASS_SSH__CA_KEY": key.path}) as site:
        env = {"GATEPASS_SSH__CA_KEY": key.path}
        site.cli = lambda *words, cli=site.cli, **options: cli(*words, env=env, **options)
        with LoginNode(site) as node:
            old = Access(node)
            connections = [node.connect(old)]
            site.cli("ssh", "rotate-key")
            node.ca_keys.write_text(site.cli("ssh", "ca-key").stdout)
            node.init("--no-slurm")
            site.cli("ssh", "rotate-key")
            site.restart()
            new = Access(node, client=old.client)
            assert new.certificate.signature_key() != old.certificate.signature_key()
            connections.append(node.connect(new))
            site.cli("gateway", "revoke", old.client.id)
            assert all(it.closes_within(5) for it in connections)
            wait_until(lambda: is_listed(node, old) and is_listed(node, new), "the list")
