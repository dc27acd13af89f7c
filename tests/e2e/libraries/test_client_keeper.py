"""The Python library's Keeper, shared by threads and by processes that may die."""

import contextlib
import importlib
import json
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import requests
from harness.gateways.oauth1 import CALLBACK, private_pem, query
from harness.gateways.oauth2 import GETCERT
from harness.gateways.storage import ALLOW, DATA, TAPE, add_storage
from harness.process import ROOT
from harness.servers.ldap import ALICE, ALPINE, Slapd, dn
from harness.sites.alpine_and_birch import BOTH, AlpineAndBirch
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap
from harness.users.forms import sign_in

EVERYTHING = f"{BOTH} slurm:alpine {GETCERT} offline_access"
# No credential lasts so long, so each call needs a new one.
NEW = {"min_left": timedelta(days=30)}


@pytest.fixture(scope="module")
def library():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "clients/python/src")
        return importlib.import_module("gatepass_client")


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as server:
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, directory):
    # With no grace, any use of a refresh token that is too old ends the grant.
    env = {"GATEPASS_TRANSACTIONS__LIMITS__REFRESH_GRACE_SECONDS": 0}
    folder = tmp_path_factory.mktemp("keeper") / "dev"
    ldap, clusters = Ldap(directory), AlpineAndBirch(with_slurm=False)
    with DevSite(folder, ldap=ldap, clusters=clusters, env=env) as site:
        add_storage(site)
        yield site


@pytest.fixture(scope="module")
def gateway(site):
    return site.client(*ALLOW).oauth1


@pytest.fixture
def client(library, site, gateway):
    """The real client, with a count of its calls."""
    key = private_pem(gateway.key)
    real = library.oauth2.Client(site.oauth2_url, gateway.consumer_key, key, ca_file=site.ca)
    return Mock(wraps=real)


@pytest.fixture
def approve(site, client):
    def approve(scopes=EVERYTHING, **options):
        pending = client.request_authorization(CALLBACK, scopes.split(), **options)
        return client.get_grant(pending, sign_in(site, pending.url, ALICE).headers["Location"])

    return approve


@pytest.fixture
def store(library, tmp_path):
    return library.FileStore(tmp_path / "grant")


@pytest.fixture
def keeper(library, client, store, approve):
    keeper = library.Keeper(client, store)
    keeper.put(approve())
    return keeper


def one_of_each(keeper, **options):
    certificates = [keeper.ssh(name, **options).certificate for name in ("alpine", "birch")]
    return (
        *certificates,
        keeper.slurm("alpine", **options).token,
        keeper.x509(**options).chain_pem,
    )


def in_processes(count, work):
    """Gives their exit codes."""
    context = multiprocessing.get_context("fork")
    workers = [context.Process(target=work, daemon=True) for _ in range(count)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(60)
    return [worker.exitcode for worker in workers]


def admits(site, cluster, credential, folder):
    credential.write(folder / "id")
    return site.sshd[cluster].admits(SimpleNamespace(path=folder / "id"), "alice")


def test_it_reuses_credentials_and_renews_only_for_a_second_x509_certificate(keeper, client):
    first = one_of_each(keeper)
    assert (one_of_each(keeper), client.renew.call_count) == (first, 0)
    assert keeper.ssh("Alpine").certificate == first[0]

    second = one_of_each(keeper, **NEW)
    assert (len({*first, *second}), client.renew.call_count) == (8, 1)
    # It knew that the first access token was spent, and did not try it.
    assert client.get_certificate.call_count == 2
    assert one_of_each(keeper) == second


def test_ssh_and_slurm_leave_the_stored_grant_as_it_is(keeper):
    grant = keeper.grant()
    certificates = {keeper.ssh("alpine", **NEW).certificate for _ in range(3)}
    tokens = {keeper.slurm("alpine", **NEW).token for _ in range(3)}
    assert (len(certificates), len(tokens), keeper.grant()) == (3, 3, grant)


def test_it_keeps_a_token_for_each_resource_and_set_of_scopes(keeper, approve):
    keeper.put(approve("storage.read storage.create offline_access", resources=[DATA, TAPE]))
    lower, upper = (f"storage.read:/users/alice/files/{name}" for name in "aA")
    asked = [(DATA, []), (TAPE, []), (DATA, [lower]), (DATA, [upper]), (DATA, [lower, upper])]
    tokens = [keeper.token(*each) for each in asked]
    assert len({each.token for each in tokens}) == len(asked)
    assert [keeper.token(*each) for each in asked] == tokens
    assert keeper.token(DATA, [upper, lower]) == tokens[-1]
    assert (tokens[3].scope, tokens[3].username) == ([upper], "alice")
    assert tokens[0].token not in repr(tokens[0])
    assert keeper.token(DATA, **NEW) != tokens[0]


def test_a_length_of_time_is_a_timedelta_or_a_number_of_seconds(library, keeper, site, gateway):
    for lifetime in [120, 120.5, timedelta(minutes=2)]:
        token = keeper.slurm("alpine", lifetime=lifetime, min_left=3600)
        assert 60 < token.expires_at.timestamp() - time.time() <= 120
    assert keeper.slurm("alpine", min_left=0.5) == token

    def connect(timeout):
        key = private_pem(gateway.key)
        return library.oauth2.Client(site.oauth2_url, "key", key, ca_file=site.ca, timeout=timeout)

    assert connect(30).clusters()
    uses = {"timeout": connect}
    uses["lifetime"] = lambda wrong: keeper.slurm("alpine", lifetime=wrong)
    uses["min_left"] = lambda wrong: keeper.ssh("alpine", min_left=wrong)
    for name, use in uses.items():
        for wrong in ["60", True]:
            with pytest.raises(TypeError, match=f"^{name} must be a timedelta or a number"):
                use(wrong)
        for wrong in [float("nan"), float("inf")]:
            with pytest.raises(library.ConfigError, match=f"^{name} is out of range"):
                use(wrong)


def test_authorization_details_reach_the_site(client, site):
    def ask(details):
        return client.request_authorization(CALLBACK, "ssh:alpine", authorization_details=details)

    assert "authorization_details" not in query(ask([]).url)
    details = [{"type": "cluster", "cluster": "nowhere", "folders": ["~/a b&c"]}]
    url = ask(details).url
    assert json.loads(query(url)["authorization_details"]) == details
    refused = requests.get(url, verify=site.ca, allow_redirects=False, timeout=70)
    assert query(refused.headers["Location"])["error"] == "invalid_authorization_details"
    with pytest.raises(TypeError, match="a list of dicts"):
        ask(details[0])


def test_by_default_a_credential_goes_with_five_minutes_or_half_its_life_left(keeper, monkeypatch):
    now = time.time
    for life, last in [(3600, 3300), (120, 60)]:
        token = keeper.slurm("alpine", lifetime=timedelta(seconds=life), **NEW)
        for later, is_kept in [(last - 20, True), (last + 20, False)]:
            clock = SimpleNamespace(time=lambda later=later: now() + later)
            with monkeypatch.context() as patch:
                patch.setattr("gatepass_client._kept.time", clock)
                assert (keeper.slurm("alpine") == token) == is_kept


def test_processes_and_threads_that_ask_at_once_share_one_credential(keeper, site, tmp_path):
    def work():
        with ThreadPoolExecutor(3) as pool:
            got = list(pool.map(lambda _: one_of_each(keeper), range(3)))
        (tmp_path / f"{os.getpid()}.got").write_text(json.dumps(got))

    assert in_processes(4, work) == [0] * 4
    got = [tuple(each) for file in tmp_path.glob("*.got") for each in json.loads(file.read_text())]
    assert got == [one_of_each(keeper)] * 12
    assert admits(site, "birch", keeper.ssh("birch"), tmp_path)


def test_processes_that_renew_at_once_leave_a_good_grant(keeper, client, tmp_path):
    def work():
        chains = [keeper.x509(**NEW).chain_pem for _ in range(3)]
        (tmp_path / f"{os.getpid()}.got").write_text(json.dumps([client.renew.call_count, chains]))

    assert in_processes(4, work) == [0] * 4
    renewals, chains = zip(
        *(json.loads(file.read_text()) for file in tmp_path.glob("*.got")), strict=True
    )
    assert (sum(renewals), len(set().union(*chains))) == (11, 12)
    assert keeper.slurm("alpine", **NEW).username == "alice"


def test_a_process_killed_at_any_step_costs_nothing(keeper, client, store, site, tmp_path):
    key = keeper.ssh("alpine").key.public_key()
    keeper.x509()
    # The steps are the renewal, half a save, a whole save and the purchase.
    steps = [(client, "renew"), (os, "fsync"), (store, "save"), (client, "get_certificate")]
    for owner, name in steps:

        def work(owner=owner, name=name):
            step = getattr(owner, name)

            def step_then_die(*arguments, **options):
                step(*arguments, **options)
                os.kill(os.getpid(), signal.SIGKILL)

            setattr(owner, name, step_then_die)
            keeper.x509(**NEW)

        assert in_processes(1, work) == [-signal.SIGKILL]
        assert keeper.x509(**NEW).username == "alice"
        credential = keeper.ssh("alpine", **NEW)
        assert credential.key.public_key() == key

    assert admits(site, "alpine", credential, tmp_path)
    modes = {file.name: file.stat().st_mode & 0o777 for file in tmp_path.glob("grant*")}
    assert modes == {"grant": 0o600, "grant.lock": 0o600}


def test_any_store_has_the_renewed_grant_before_a_purchase_fails(library, client, approve):
    texts, lock = [], threading.Lock()

    def save(text):
        assert lock.locked()
        texts.append(text)

    store = SimpleNamespace(lock=lambda: lock, load=lambda: texts[-1], save=save)
    keeper, grant = library.Keeper(client, store), approve()
    keeper.put(replace(grant, access_token="expired"))
    refused = library.RefusedError("invalid_token", "It has expired.")
    client.get_certificate.side_effect = [refused, library.TransportError("timed out")]
    with pytest.raises(library.TransportError):
        keeper.x509()
    assert library.oauth2.Grant.from_json(texts[-1]).refresh_token != grant.refresh_token

    client.get_certificate.side_effect = None
    assert (keeper.x509().username, client.renew.call_count) == ("alice", 1)


def test_a_grant_that_cannot_renew_gives_one_of_each(library, keeper, approve):
    keeper.put(approve(EVERYTHING.removesuffix(" offline_access")))
    assert one_of_each(keeper) == one_of_each(keeper)
    with pytest.raises(library.ConfigError, match="not renewable"):
        keeper.ssh("alpine", **NEW)


def test_a_cluster_that_was_not_granted_is_refused_with_no_renewal(library, keeper, client):
    with pytest.raises(library.RefusedError, match="insufficient_scope"):
        keeper.slurm("birch")
    assert client.renew.call_count == 0


@pytest.mark.parametrize("asks", ["renews", "exchanges"])
def test_a_lost_clusters_credentials_go_when_the_site_is_asked(library, keeper, directory, asks):
    _, birch, _, _ = one_of_each(keeper)
    with contextlib.ExitStack() as stack:
        stack.callback(directory.set, ALPINE, member=dn("alice"))
        directory.set(ALPINE, member=dn("bob"))
        if asks == "renews":
            keeper.x509(**NEW)
        for get in (keeper.ssh, keeper.slurm):
            with pytest.raises(library.RefusedError, match="insufficient_scope"):
                get("alpine", **NEW if asks == "exchanges" else {})
            with pytest.raises(library.RefusedError, match="insufficient_scope"):
                get("alpine")
    assert keeper.ssh("birch").certificate == birch


@pytest.mark.parametrize(
    "told", ["by its own revoke", "by a renewal", "by an exchange", "by its caller"]
)
def test_an_ended_grant_gives_nothing_once_the_keeper_is_told(library, keeper, client, told):
    one_of_each(keeper)
    if told == "by its own revoke":
        keeper.revoke()
    else:
        client.revoke(keeper.grant())
    if told == "by a renewal":
        with pytest.raises(library.RefusedError, match="invalid_grant"):
            keeper.x509(**NEW)
    if told == "by an exchange":
        with pytest.raises(library.RefusedError, match="invalid_grant"):
            keeper.slurm("alpine", **NEW)
    if told == "by its caller":
        keeper.forget_credentials()
    with pytest.raises(library.RefusedError, match="invalid_grant"):
        keeper.ssh("birch")


def test_an_empty_or_damaged_store_is_an_error_and_is_left_alone(library, client, store, tmp_path):
    keeper = library.Keeper(client, store)
    with pytest.raises(library.ConfigError, match=r"^the store holds no grant$"):
        keeper.x509()
    (tmp_path / "grant").write_bytes(damaged := b'{"refresh_token": "hunter2\xff')
    with pytest.raises(library.ConfigError, match=r"^the stored Grant holds no username$"):
        keeper.x509()
    assert (tmp_path / "grant").read_bytes() == damaged
