"""The admin gRPC API, from grpcio with nothing but what reflection tells it."""

import base64
import secrets
import time

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from harness.gateways.oauth1 import Gateway, problem, public_pem, rsa_key
from harness.gateways.registration import registration
from harness.process import BINARY, run
from harness.rpc import Service
from harness.servers.myproxy import ALICE


@pytest.fixture(scope="module")
def registry(staff_site):
    return Service(staff_site, "registry")


@pytest.fixture(scope="module")
def admin(registry):
    def call(method, holder=registry.admin, metadata=(), **message):
        return registry.call(holder, f"GatewayAdminService/{method}", message, metadata)

    return call


def encoded(label):
    return base64.b64encode(public_pem(rsa_key(label)).encode()).decode()


def add(admin, approve=False, **fields):
    details = registration(**fields)
    del details["public_key"]
    added = admin("AddGateway", details=details, public_key=encoded("gateway"), approve=approve)
    return added["gateway"]["consumer_key"]


def refusal(call, *arguments, **message):
    with pytest.raises(grpc.RpcError) as raised:
        call(*arguments, **message)
    return raised.value.code().name


@pytest.mark.parametrize(
    ("name", "offered"), [("registry", "GatewayAdminService"), ("transactions", "LedgerService")]
)
def test_whatever_reflection_lists_can_be_described_and_is_healthy(staff_site, name, offered):
    service = Service(staff_site, name)
    assert {f"gatepass.{name}.v1.{offered}", "grpc.health.v1.Health"} <= set(service.services)
    ours = [each for each in service.services if each.startswith("gatepass.")]
    assert all(service.pool.FindServiceByName(each).methods for each in ours)
    with service.channel(service.admin) as channel:
        health, ask = health_pb2_grpc.HealthStub(channel), health_pb2.HealthCheckRequest
        serving = health_pb2.HealthCheckResponse.SERVING
        for each in ["", *ours]:
            assert health.Check(ask(service=each)).status == serving
        assert next(health.Watch(ask())).status == serving
        assert refusal(health.Check, ask(service="gatepass.Nothing")) == "NOT_FOUND"


def test_a_search_is_paged_newest_first_and_a_newcomer_shifts_no_page(admin):
    tag = secrets.token_hex(4)
    keys = [add(admin, name=f"Paged {tag} {number}", approve=number < 2) for number in range(5)]
    seen, page = [], {"next_page_token": ""}
    while "next_page_token" in page:
        token = page["next_page_token"]
        page = admin("ListGateways", search=tag.upper(), page_size=2, page_token=token)
        seen.append([gateway["consumer_key"] for gateway in page["gateways"]])
        add(admin, name=f"Newcomer {tag}")
    assert seen == [[keys[4], keys[3]], [keys[2], keys[1]], [keys[0]]]
    assert admin("ListGateways", search=tag, status="GATEWAY_STATUS_APPROVED")["total"] == "2"
    for wildcard in f"{tag}%1", f"{tag}_1":
        assert admin("ListGateways", search=wildcard) == {}


ROUTES = {"PENDING": [], "APPROVED": ["APPROVE"], "REJECTED": ["REJECT"]}
ROUTES["REVOKED"] = ["APPROVE", "REVOKE"]
DECISIONS = ["APPROVE", "REJECT", "REVOKE", "REINSTATE"]
OUTCOMES = {
    "PENDING": ["APPROVED", "REJECTED", None, None],
    "APPROVED": ["APPROVED", None, "REVOKED", "APPROVED"],
    "REJECTED": ["APPROVED", "REJECTED", None, None],
    "REVOKED": [None, None, "REVOKED", "APPROVED"],
}


@pytest.mark.parametrize("status", OUTCOMES)
def test_only_a_decision_that_fits_the_status_is_taken(admin, status):
    for decision, outcome in zip(DECISIONS, OUTCOMES[status], strict=True):
        key = add(admin)
        for step in ROUTES[status]:
            admin("Decide", consumer_key=key, decision=f"DECISION_{step}")
        message = {"consumer_key": key, "decision": f"DECISION_{decision}"}
        if outcome:
            admin("Decide", **message)
        else:
            assert refusal(admin, "Decide", **message) == "FAILED_PRECONDITION"
        shown = admin("GetGateway", consumer_key=key)["gateway"]
        assert shown["status"] == f"GATEWAY_STATUS_{outcome or status}", decision


def test_the_approver_is_the_name_in_the_callers_certificate(staff_site, admin):
    run(BINARY, "identity", "add-admin", "bob", "--dir", staff_site.folder)
    key, before = add(admin), int(time.time())
    claim = [("gatepass-actor", "alice")]
    admin("Decide", "admins/bob", claim, consumer_key=key, decision="DECISION_APPROVE")
    shown = admin("GetGateway", consumer_key=key)
    assert shown["gateway"]["approver"] == "bob"
    assert before <= int(shown["gateway"]["decided_at"]) <= time.time()
    history = [(each["actor"], each["action"]) for each in shown["history"]]
    assert history == [("bob", "approved"), ("dev", "added")]


@pytest.mark.parametrize("metadata", [[], [("gatepass-session", "A" * 43)]])
def test_admin_ui_can_decide_nothing_without_a_session(admin, metadata):
    message = {"consumer_key": add(admin), "decision": "DECISION_APPROVE"}
    assert refusal(admin, "Decide", "admin-ui", metadata, **message) == "UNAUTHENTICATED"


def test_an_edit_changes_only_the_fields_that_are_present(admin):
    key = add(admin)
    before = admin("EditGateway", consumer_key=key, refuse_sha1=True, renewal_days=7)["gateway"]
    after = admin("EditGateway", consumer_key=key, name="Renamed", renewal_days=0)["gateway"]
    assert after["details"] == before["details"] | {"name": "Renamed"}
    assert after["settings"] == {"refuse_sha1": True, "ssh": {}}
    half_bad = {"consumer_key": key, "name": "Lost", "email": "nobody"}
    assert refusal(admin, "EditGateway", **half_bad) == "INVALID_ARGUMENT"
    assert admin("GetGateway", consumer_key=key)["gateway"] == after


def test_a_key_is_rotated(staff_site, admin):
    key = add(admin, approve=True)
    admin("RotateKey", consumer_key=key, public_key=encoded("next"))
    assert Gateway(staff_site, key, rsa_key("next")).initiate().status_code == 200
    old = Gateway(staff_site, key, rsa_key("gateway"))
    assert problem(old.initiate()) == (401, "signature_invalid")


@pytest.mark.parametrize(
    ("method", "message", "code"),
    [
        ("GetGateway", {"consumer_key": "nobody"}, "NOT_FOUND"),
        ("Decide", {"consumer_key": "nobody", "decision": "DECISION_APPROVE"}, "NOT_FOUND"),
        ("AddGateway", {}, "INVALID_ARGUMENT"),
        ("ListGateways", {"page_token": "nonsense"}, "INVALID_ARGUMENT"),
    ],
)
def test_a_bad_request_gets_the_standard_code(admin, method, message, code):
    assert refusal(admin, method, **message) == code


def test_the_ledger_is_queried_in_pages(staff_site):
    gateway, ledger = staff_site.add_gateway(), Service(staff_site, "transactions")
    serials = [gateway.flow(ALICE)[1][0].serial_number for _ in range(3)]
    asked = {"consumer_keys": [gateway.consumer_key], "kind": "ENTRY_KIND_ISSUED", "page_size": 2}
    first = ledger.call(ledger.admin, "LedgerService/QueryLedger", asked)
    asked["page_token"] = first["next_page_token"]
    last = ledger.call(ledger.admin, "LedgerService/QueryLedger", asked)
    assert "next_page_token" not in last
    entries = first["entries"] + last["entries"]
    assert [int(entry["serial"], 16) for entry in entries] == serials[::-1]
