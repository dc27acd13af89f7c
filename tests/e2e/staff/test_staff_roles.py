"""Staff sign in as the users that they are, and the services hold them to their roles."""

import json

import grpc
import pytest
import requests
from harness.gateways.by_hand import alert
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import account
from harness.process import BINARY, run, wait_until
from harness.rpc import Service
from harness.servers.ldap import ALICE, GROUPS, PASSWORD, Slapd, dn, entry, person
from harness.servers.radius import Radius, code, section
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap
from harness.users.forms import Form
from harness.users.pages import inspect
from harness.users.staff import StaffClient

ROLES = ["reader", "helpdesk", "admin"]
# It is written apart from the product's table. A method that neither has fails the test.
FOR_HELPDESK = {"ActOnUser", "ExplainUser"}
FOR_ADMIN = {"AddGateway", "Decide", "EditGateway", "ResetSecret", "RotateKey", "ImportGateway"}
FOR_ADMIN |= {"AddStaff", "RemoveStaff", "SetStaffPassword", "SetStaffRole", "DismissAlert"}
FOR_READER = {"GetGateway", "ListGateways", "ListAlerts", "ListStaff", "GetRevocationProgress"}
FOR_READER |= {"QueryLedger", "CountByDay", "ListGrants", "ListSuspensions", "GetKeys", "GetOffer"}
FOR_READER |= {
    "ListCheckpoints",
    "ListEntryHashes",
    "ListClusters",
    "ListTargets",
    "GetResourceKeys",
}
LEAST = dict.fromkeys(FOR_READER, 0) | dict.fromkeys(FOR_HELPDESK, 1) | dict.fromkeys(FOR_ADMIN, 2)


def group(role):
    return f"cn={role}s,{GROUPS}"


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("ldap")) as slapd:
        for role in ROLES:
            members = [dn(f"the-{role}")]
            slapd.add(
                person(f"the-{role}"),
                entry(group(role), objectClass="groupOfNames", cn=f"{role}s", member=members),
            )
        yield slapd


@pytest.fixture(scope="module")
def site(tmp_path_factory, directory):
    folder = tmp_path_factory.mktemp("roles")
    with Radius(folder / "radius") as radius, DevSite(folder / "dev", ldap=Ldap(directory)) as site:
        groups = "".join(f'{role}_group = "{group(role)}"\n' for role in ROLES)
        site.restart(f'{section(radius)}[staff]\nurl = "{site.admin_url}"\n{groups}')
        for role in ROLES:
            run(BINARY, "identity", "add-admin", "tool", "--role", role, "--dir", site.folder)
        yield site


class AsUser:
    """`answer` is the staff pages' to the browser's return."""

    def __init__(self, site, name):
        self.site, self.browser = site, requests.Session()
        form = Form(site, f"{site.admin_url}/sign-in/as-user", self.browser)
        self.back = form.submit(username=name, password=PASSWORD, code=code()).headers["Location"]
        self.answer = self.browser.get(self.back, verify=site.ca, timeout=70)
        self.session = self.browser.cookies.get("__Host-gatepass-staff")

    def get(self, path):
        return self.browser.get(
            self.site.admin_url + path, verify=self.site.ca, timeout=70, allow_redirects=False
        )


def refusal(service, holder, method, session=None):
    """The message, if the call is refused for who makes it."""
    try:
        service.call(holder, method, metadata=[("gatepass-session", session)] if session else [])
    except grpc.RpcError as error:
        if error.code() in (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.UNAUTHENTICATED):
            return error.details()
    return None


def test_every_method_admits_each_role_that_it_should_and_no_other(site):
    sessions, seen = [AsUser(site, f"the-{role}").session for role in ROLES], set()
    for service in [Service(site, name) for name in ("registry", "transactions", "issuer")]:
        for name in (it for it in service.services if it.startswith("gatepass.")):
            for method in service.pool.FindServiceByName(name).methods:
                path = f"{name}/{method.name}"
                if "StaffSessionService" in path:
                    continue
                by_certificate = [refusal(service, f"{role}s/tool", path) for role in ROLES]
                by_session = [refusal(service, "admin-ui", path, it) for it in sessions]
                assert refusal(service, "admin-ui", path), f"{path} needs no session"
                for answers in by_certificate, by_session:
                    if "may not call" not in (answers[2] or ""):
                        assert [it is None for it in answers] == [
                            at >= LEAST[method.name] for at in range(3)
                        ], path
                        seen.add(method.name)
    assert seen == set(LEAST)


@pytest.mark.parametrize("role", ROLES)
def test_the_pages_offer_only_what_the_role_may_do(page, site, role):
    gateway = site.add_gateway()
    page.goto(site.admin_url)
    inspect(page, "staff-sign-in-ways")
    page.get_by_role("link", name="Sign in with your").click()
    inspect(page, "sign-in-staff")
    for label, text in [("User name", f"the-{role}"), ("Password", PASSWORD), ("Code", code())]:
        page.get_by_label(label).fill(text)
    page.keyboard.press("Enter")
    page.get_by_role("heading", name="Overview").wait_for()
    assert page.inner_text("#role") == role

    offered = set()
    for path in [
        "/",
        "/queue",
        "/ledger",
        f"/gateway?key={gateway.consumer_key}",
        "/users?user=locked",
    ]:
        assert page.goto(site.admin_url + path).ok
        offered |= set(page.locator("main form:not([role=search]) button").all_inner_texts())
        if role != "admin" and "?" in path:
            inspect(page, f"staff-{role}-{path[1:].split('?')[0]}")
    assert bool(offered) == ("Continue" in offered) == (role != "reader")
    assert ("Revoke" in offered) == ("Save settings" in offered) == (role == "admin")
    assert ("The account is locked." in page.inner_text("main")) == (role != "reader")


def test_a_form_that_is_not_offered_is_refused_by_the_service(site):
    staff, gateway = AsUser(site, "the-helpdesk"), site.add_gateway()
    csrf = Form(site, f"{site.admin_url}/queue", staff.browser).hidden["csrf"]

    def post(path, **fields):
        return staff.browser.post(
            site.admin_url + path, {"csrf": csrf} | fields, verify=site.ca, timeout=70
        )

    answer = post(f"/gateway?key={gateway.consumer_key}", action="revoke")
    assert answer.status_code == 403 and "needs the role admin" in answer.text
    assert post("/users", action="suspend", username="guest").ok
    assert site.json("ledger", "--user", "guest")[0]["actor"] == "user:the-helpdesk"


def grants_of(site, user):
    return {it["id"] for it in site.json("grant", "list", "--user", user)}


def test_leaving_the_group_a_suspension_and_the_users_own_page_each_end_it_at_once(site, directory):
    directory.add(person("dana"))
    assert "none of the groups" in alert(AsUser(site, "dana").answer)
    for role in "reader", "admin":
        directory.set(group(role), member=[dn(f"the-{role}"), dn("dana")])
    staff = AsUser(site, "dana")
    assert 'id="role">admin' in staff.get("/").text
    directory.set(group("admin"), member=[dn("the-admin")])
    assert 'id="role">reader' in staff.get("/").text
    directory.set(group("reader"), member=[dn("the-reader")])
    assert staff.get("/").status_code == 303

    directory.set(group("reader"), member=[dn("the-reader"), dn("dana")])
    older = grants_of(site, "dana")
    staff = AsUser(site, "dana")
    (grant,) = grants_of(site, "dana") - older
    account(site, ("dana", PASSWORD)).submit(end=grant)
    assert staff.get("/").status_code == 303
    staff = AsUser(site, "dana")
    site.cli("user", "suspend", "dana")
    assert staff.get("/").status_code == 303


def test_the_edge_cannot_make_a_session_and_each_one_is_on_the_ledger(site):
    staff = AsUser(site, "the-admin")
    wait_until(lambda: "as admin, from 127.0.0.1" in json.dumps(site.json("ledger")), "the entry")
    assert (
        site.json("ledger", "--user", "the-admin", "--kind", "granted")[0]["gateway_name"]
        == "Staff pages"
    )
    # A code is of no use in another browser, nor at the edge's own endpoint.
    victim = requests.Session()
    back = (
        Form(site, f"{site.admin_url}/sign-in/as-user", victim)
        .submit(username="the-admin", password=PASSWORD)
        .headers["Location"]
    )
    thief = requests.Session()
    thief.get(f"{site.admin_url}/sign-in/as-user", verify=site.ca, timeout=70)
    assert not thief.get(back, verify=site.ca, timeout=70).ok
    fields = {"grant_type": "authorization_code", "client_id": "gatepass-staff-pages"} | query(back)
    assert (
        requests.post(f"{site.oauth2_url}/token", fields, verify=site.ca, timeout=70).status_code
        == 401
    )
    # Nor is a token for another client a session.
    tokens = site.client().grant(("the-admin", PASSWORD), "openid offline_access")
    assert refusal(
        Service(site, "registry"), "admin-ui", "AlertService/ListAlerts", tokens["refresh_token"]
    )
    assert "may not call" in refusal(Service(site, "issuer"), "edge", "StaffService/CheckStaff")
    assert staff.get("/").ok


def test_local_accounts_have_roles_and_can_be_turned_off(site, directory):
    site.cli("staff", "add", "desk", "--role", "helpdesk", input=PASSWORD)
    assert {it["name"]: it["role"] for it in site.json("staff", "list")} == {
        site.staff[0]: "admin",
        "desk": "helpdesk",
    }
    assert (
        "good standing"
        in StaffClient(site, ("desk", PASSWORD)).send("GET", f"/users?user={ALICE[0]}").text
    )
    site.cli("staff", "role", "desk", "reader")
    local, user = StaffClient(site, ("desk", PASSWORD)), AsUser(site, "the-admin")
    with directory.stopped():
        assert (
            'id="role">reader' in local.send("GET", "/").text and user.get("/").status_code == 503
        )
        assert site.json("staff", "list")

    site.env["GATEPASS_REGISTRY__LOCAL_STAFF"] = "false"
    site.restart()
    assert not local.signed_in and user.get("/").ok
    assert "password" not in local.send("GET", "/sign-in").text
    given = {"name": "desk", "password": PASSWORD, "address": "127.0.0.1"}
    with pytest.raises(grpc.RpcError, match="local accounts off"):
        Service(site, "registry").call("admin-ui", "StaffSessionService/OpenSession", given)
