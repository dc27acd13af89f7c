"""Every role against every gRPC method that the servers' reflection lists."""

import re

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from harness.gateways.by_hand import ledger
from harness.gateways.oauth1 import query
from harness.process import run, wait_until
from harness.rpc import CHECK, Service, failure
from harness.servers import grid
from harness.servers.myproxy import ALICE, MyProxy
from harness.sites.dev import DevSite
from harness.users.forms import sign_in

HOLDERS = ["edge", "registry", "transactions", "issuer", "admin-ui", "admins/dev"]
STAFF = {"admin-ui", "admins/dev"}
# What each role's job needs, from the trust rules. It is not derived from the servers' table.
CALLERS = {
    "registry": {
        "LookupService": {"edge", "issuer"},
        "RegistrationService": {"edge"},
        "GatewayAdminService": STAFF,
        "UserAdminService": STAFF,
        "AlertService": STAFF,
        "LedgerService": STAFF | {"registry"},
        "StaffSessionService": {"admin-ui"},
        "StaffAdminService": {"admins/dev"},
        "ImportService": {"admins/dev"},
    },
    "transactions": {
        "FlowService": {"edge"},
        "AccessService": {"edge"},
        "DeviceService": {"edge"},
        "AttemptService": {"issuer"},
        "GrantService": {"issuer"},
        "SealStoreService": {"issuer"},
        "RevocationService": {"issuer"},
        "AuditService": {"issuer", "admins/dev"},
        "LedgerService": {"registry", "admins/dev"},
        "RelayService": {"registry"},
    },
    "issuer": {
        "IssuerService": {"edge"},
        "FederationService": {"edge"},
        "TokenService": {"edge"},
        "SealService": {"edge"},
        "SignedLogService": {"edge"},
        "StaffService": {"registry"},
        "KeyService": {"edge", "admins/dev"},
    },
}
# Reflection does not list itself.
REFLECTION = {
    f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo": {"admins/dev"}
    for version in ["v1", "v1alpha"]
}
# No message decodes from this, so a call that is let in changes nothing.
UNDECODABLE = b"\xff"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with MyProxy(tmp_path_factory.mktemp("myproxy")) as server:
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, server):
    with DevSite(tmp_path_factory.mktemp("roles") / "dev", *server.flags()) as dev:
        yield dev


@pytest.fixture(scope="module", params=CALLERS)
def service(request, site):
    return Service(site, request.param)


def health(service):
    with service.channel("edge") as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), 30)
    return health_pb2.HealthCheckResponse.ServingStatus.Name(answer.status)


def identity(site, folder, name, signer):
    """Makes a client certificate with the common name `name`, signed by the CA in `signer`."""
    (site.folder / folder).mkdir(exist_ok=True)
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
    key += ["-keyout", "identity.key", "-out", "identity.pem", "-subj", f"/CN={name}"]
    issue = ["-CA", signer / "ca.pem", "-CAkey", signer / "ca.key"]
    issue += ["-addext", "basicConstraints=CA:FALSE", "-addext", "extendedKeyUsage=clientAuth"]
    run("openssl", "req", "-x509", *key, *issue, cwd=site.folder / folder)
    return folder


def test_each_method_admits_exactly_the_roles_that_need_it(service):
    expected = CALLERS[service.name] | {"Health": set(HOLDERS)}
    listed = [service.pool.FindServiceByName(name) for name in service.services]
    assert {each.name for each in listed} == expected.keys()
    paths = {f"/{s.full_name}/{m.name}": expected[s.name] for s in listed for m in s.methods}
    paths |= REFLECTION

    admitted = {path: set() for path in paths}
    for holder in HOLDERS:
        with service.channel(holder) as channel:
            for path in paths:
                error = failure(channel, path, UNDECODABLE)
                if error is None or "failed to decode" in error.details():
                    admitted[path].add(holder)
                else:
                    assert error.code() == grpc.StatusCode.PERMISSION_DENIED, (holder, path)
    assert admitted == paths


def test_a_service_that_is_not_in_the_table_is_refused(service):
    with service.channel(service.admin) as channel:
        error = failure(channel, f"/gatepass.{service.name}.v1.NewService/Do")
    assert error.code() == grpc.StatusCode.PERMISSION_DENIED


def test_a_caller_with_no_certificate_gets_no_connection(site, service):
    roots = grpc.ssl_channel_credentials((site.folder / "authority/ca.pem").read_bytes())
    direct = [("grpc.enable_http_proxy", 0)]
    named = [*direct, ("grpc.ssl_target_name_override", f"{service.name}.gatepass.internal")]
    for channel in [
        grpc.secure_channel(service.address, roots, named),
        grpc.insecure_channel(service.address, direct),
    ]:
        with channel:
            assert failure(channel, CHECK).code() == grpc.StatusCode.UNAVAILABLE


@pytest.mark.parametrize(
    ("name", "ours", "code"),
    [
        ("edge", True, None),
        ("edge", False, grpc.StatusCode.UNAVAILABLE),
        ("alice", True, grpc.StatusCode.PERMISSION_DENIED),
        ("admin", True, grpc.StatusCode.PERMISSION_DENIED),
        ("admin:", True, grpc.StatusCode.PERMISSION_DENIED),
    ],
)
def test_a_certificate_must_be_from_our_ca_and_name_a_role(site, server, service, name, ours, code):
    signer = site.folder / "authority" if ours else server.folder
    with service.channel(identity(site, "visitor", name, signer)) as channel:
        error = failure(channel, CHECK)
    assert (error and error.code()) == code


def test_the_issuer_does_not_take_the_edges_word(site, gateway):
    issuer = Service(site, "issuer")

    def refusal(**proof):
        request = {"token": token, "page_secret": "0" * 64, "address": "127.0.0.1"}
        with pytest.raises(grpc.RpcError) as caught:
            issuer.call("edge", "IssuerService/SignIn", request | proof)
        return caught.value.details()

    token = query(gateway.begin())["oauth_token"]
    assert "needs a password" in refusal()
    assert "not right" in refusal(password={"username": "alice", "password": "not it"})
    site.cli("gateway", "revoke", gateway.consumer_key)
    assert re.search(
        "revoked|approved", refusal(password={"username": "alice", "password": ALICE[1]})
    )
    assert ledger(gateway, "issued") == []


def test_health_follows_the_ca(site, server):
    services = [Service(site, name) for name in ["registry", "transactions", "issuer"]]
    assert [health(each) for each in services] == ["SERVING"] * 3
    gateway = site.add_gateway()
    with grid.down(server):
        assert sign_in(site, gateway.begin(), ALICE).status_code == 503
        wait_until(lambda: health(services[2]) == "NOT_SERVING", "the issuer to notice")
        assert [health(each) for each in services[:2]] == ["SERVING"] * 2
    wait_until(lambda: health(services[2]) == "SERVING", "the issuer to recover")
