"""docs/reference/openapi.yaml, held to the edge's source and to a running site."""

import json
import re
from urllib.parse import urlsplit

import jsonschema
import openapi_spec_validator
import pytest
import requests
import yaml
from harness.gateways.oauth1 import CALLBACK, certreq, form, public_pem, query, rsa_key
from harness.gateways.oauth2 import GETCERT, Client, account, get
from harness.gateways.registration import Record
from harness.process import BINARY, ROOT, run
from harness.servers.sshd import Key
from harness.sites.dev import DevSite
from harness.sites.resources import exchange, token_for
from harness.users.forms import Form

SPEC = yaml.safe_load((ROOT / "docs/reference/openapi.yaml").read_text())
OPERATIONS = {(path, method.upper()) for path, item in SPEC["paths"].items() for method in item}
RFC_8414 = "/.well-known/oauth-authorization-server/oauth2"
FORM = "application/x-www-form-urlencoded"
DEVICE_CODE = "urn:ietf:params:oauth:grant-type:device_code"
# What edge/src/home.rs builds.
HOMES = {"/", "/oauth", "/oauth/", "/oauth2", "/oauth2/"}
NEAR_MISSES = {
    f"{parent}/{page}{end}"
    for parent in ("", "/oauth", "/oauth2")
    for page in ("account", "device")
    for end in ("", "/")
} - {"/oauth2/account", "/oauth2/device"}
# The site's one resource stands for any.
RESOURCE, ANY_RESOURCE = "/oauth2/resources/data", "/oauth2/resources/{id}"
CONFIG = """
[clusters.alpine]
hosts = ["alpine.example"]
slurm.signing_keys = "s.key"

[resources.data]
name = "Storage"
audience = "https://storage.example"
profile = "wlcg"
signing_keys = "data.key"
read_paths = ["/public"]
sign.from = ["127.0.0.1"]
"""


def resolve(node):
    """Gives the node with what it refers to in place, and with `allOf` merged."""
    if isinstance(node, list):
        return [resolve(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        _, top, kind, name = node["$ref"].split("/")
        return resolve(SPEC[top][kind][name])
    node = {key: resolve(value) for key, value in node.items()}
    for part in node.pop("allOf", []):
        node["properties"] = part["properties"] | node["properties"]
        node["required"] = part.get("required", []) + node.get("required", [])
    return node


def closed(schema):
    """Clients must allow new members, but one that the file does not describe fails the test."""
    if "anyOf" in schema:
        return schema | {"anyOf": [closed(each) for each in schema["anyOf"]]}
    if "items" in schema:
        return schema | {"items": closed(schema["items"])}
    if "properties" in schema:
        members = {name: closed(member) for name, member in schema["properties"].items()}
        return schema | {"properties": members, "additionalProperties": False}
    return schema


def check_fields(fields, schema):
    """A form has only text, so its numbers are read first."""
    numbers = [name for name, it in schema["properties"].items() if it["type"] == "integer"]
    fields = {name: int(value) if name in numbers else value for name, value in fields.items()}
    jsonschema.validate(fields, closed(schema))


def check_request(request, operation):
    in_query = {"properties": {}, "required": []}
    for parameter in operation.get("parameters", []):
        if parameter["in"] == "path":
            continue
        if "properties" in parameter["schema"]:
            in_query = parameter["schema"]
        else:
            in_query["properties"][parameter["name"]] = parameter["schema"]
            in_query["required"] += [parameter["name"]] * parameter.get("required", False)
    check_fields(query(request.url), in_query)
    if request.method in ("POST", "PUT"):
        body = request.body.decode() if isinstance(request.body, bytes) else request.body
        [(kind, content)] = operation["requestBody"]["content"].items()
        check_fields(form(body) if kind == FORM else json.loads(body), content["schema"])


def check_response(response, operation):
    described = operation["responses"][str(response.status_code) if response.ok else "default"]
    for name, header in described.get("headers", {}).items():
        assert name in response.headers or not header.get("required"), name
    if "content" not in described:
        assert response.content == b""
        return
    kind = response.headers["Content-Type"].split(";")[0]
    schema = described["content"][kind].get("schema", {})
    read = {"application/json": json.loads, FORM: form}.get(kind, str)
    jsonschema.validate(read(response.text), closed(schema))


def check(response):
    """Gives the operation and the status. A request that was refused may well be wrong."""
    path, method = urlsplit(response.request.url).path, response.request.method
    path = path.replace(RESOURCE, ANY_RESOURCE)
    operation = resolve(SPEC["paths"][path][method.lower()])
    check_response(response, operation)
    if response.ok:
        check_request(response.request, operation)
    return path, method, response.status_code


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """It has every feature that adds a route."""
    folder = tmp_path_factory.mktemp("openapi") / "dev"
    run(BINARY, "dev", "--once", "--port", "0", "--dir", folder)
    config = folder / "gatepass.toml"
    config.write_text(config.read_text() + CONFIG)
    run(BINARY, "--config", config, "slurm", "rotate-key", "--cluster", "alpine")
    # The file then has a key of each kind.
    for algorithm in "ES256", "RS256":
        run(BINARY, "--config", config, "resource", "rotate-key", "data", "--algorithm", algorithm)
    with DevSite(folder) as dev:
        yield dev


@pytest.fixture
def exchanges(monkeypatch):
    """Every response that `requests` gets from now on, redirects too."""
    seen, send = [], requests.adapters.HTTPAdapter.send

    def record(*arguments, **options):
        seen.append(send(*arguments, **options))
        # A redirect's body is dropped unless it is read now.
        _ = seen[-1].content
        return seen[-1]

    monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", record)
    return seen


def call(site, method, path, **fields):
    url = site.url.removesuffix("/oauth") + path.replace(ANY_RESOURCE, RESOURCE)
    place = {"params" if method == "GET" else "data": fields}
    return requests.request(method, url, verify=site.ca, timeout=70, allow_redirects=False, **place)


def test_it_is_valid_openapi_for_this_version():
    openapi_spec_validator.validate(SPEC)
    assert run(BINARY, "--version").stdout.split() == ["gatepass", SPEC["info"]["version"]]


def test_it_has_exactly_the_paths_in_the_source():
    def text(pattern):
        return "".join(path.read_text() for path in ROOT.glob(pattern))

    entry = r'\(\s*"(/[^"]*)",\s*(?:get|post|put|patch|delete|any|on)\('
    older = re.findall(entry, text("edge/src/lib.rs"))
    older += re.findall(r'"\{local_path\}(/[^"]+)"', text("libs/pages/src/site.rs"))
    newer = re.findall(entry, text("edge/src/oauth2/mod.rs"))
    in_source = {f"/oauth{route}" for route in older} | {f"/oauth2{route}" for route in newer}
    in_source |= {RFC_8414} | HOMES | NEAR_MISSES
    listing, *own = re.findall(
        entry, text("edge/src/oauth2/resources.rs").replace(".to_owned()", "")
    )
    in_source |= {f"/oauth2{listing}", *(ANY_RESOURCE + route for route in own)}
    assert in_source == set(SPEC["paths"])
    # A route that is added in any other way would not be seen above.
    ways = re.findall(
        r"\.(?:route|route_service|nest|nest_service|merge)\(", text("edge/src/**/*.rs")
    )
    assert ways == [".route("] * 4


def test_it_has_exactly_the_methods_that_the_site_takes(site):
    taken = set()
    for path in SPEC["paths"]:
        refusal = call(site, "TRACE", path)
        assert refusal.status_code == 405, path
        taken |= {(path, method) for method in refusal.headers["Allow"].split(",")}
    # The router lists HEAD wherever there is GET.
    assert {(path, method) for path, method in taken if method != "HEAD"} == OPERATIONS


@pytest.mark.parametrize(
    ("folder", "schema", "member"),
    [("oauth2", "Error", "error"), ("oauth1", "Problem", "oauth_problem")],
)
def test_it_has_exactly_the_errors_in_the_source(folder, schema, member):
    # The errors of /authorize go in a redirect, and not in a body.
    files = [it for it in (ROOT / "edge/src" / folder).glob("*.rs") if it.name != "authorize.rs"]
    source = "".join(path.read_text().split("#[cfg(test)]")[0] for path in files)
    before = r"(?:(?:Error|Self|Problem)::(?:new|bad|unauthorized)\(|=> \{?\s*\(?)"
    named = set(re.findall(before + r'\s*"([a-z]+_[a-z_]+)"', source))
    if folder == "oauth2":
        registration = (ROOT / "edge/src/registration/api.rs").read_text()
        named |= set(re.findall(r'"(invalid_[a-z_]+)"', registration))
    assert named == set(SPEC["components"]["schemas"][schema]["properties"][member]["enum"])


def test_a_bare_request_to_any_operation_is_answered_as_described(site):
    for path, method in sorted(OPERATIONS):
        check(call(site, method, path))


def use_oauth2(site, key):
    allowed = ["--ssh", "true", "--cluster", "alpine", "--slurm", "true", "--renewal-days", "7"]
    client = Client(site, *allowed, "--token-by-get", "true")
    tokens = client.grant(site.user, f"openid {GETCERT} ssh slurm:alpine offline_access")
    secret = {"client_id": client.id, "client_secret": client.new_secret()}
    bearer = {"access_token": tokens["access_token"]}
    client.claims(tokens)
    client.userinfo(tokens)
    for token in tokens["access_token"], tokens["refresh_token"], "unknown":
        client.post("/introspect", token=token)
    call(site, "POST", "/oauth2/userinfo", **bearer)
    client.sshcert(tokens, key.public, cluster="default", lifetime=600)
    client.post("/slurmtoken", **bearer)
    client.getcert(tokens, certlifetime=600)
    refresh = {"grant_type": "refresh_token", "refresh_token": tokens["refresh_token"]}
    bearer = {
        "access_token": call(site, "GET", "/oauth2/token", **refresh, **secret).json()[
            "access_token"
        ]
    }
    call(site, "GET", "/oauth2/getcert", certreq=certreq(), **bearer, **secret)
    call(site, "POST", "/oauth2/authorize", **query(client.begin()))

    page = account(site, site.user)
    page.hidden = {"csrf": page.hidden["csrf"]}
    page.submit(end=client.grants()[0]["id"])
    page.submit()
    call(site, "POST", "/oauth2/revoke", token=tokens["refresh_token"], **secret)
    call(site, "POST", "/oauth2/revoke", token="unknown", **secret)
    for route in ["/clusters", "/krl", "/revocations", "/.well-known/oauth-authorization-server"]:
        get(site, route)
    call(site, "GET", RFC_8414)


def use_a_resource_and_the_exchange(site, key):
    allowed = ["--ssh", "true", "--cluster", "alpine", "--slurm", "true", "--renewal-days", "7"]
    client = Client(site, *allowed, "--resource", "data")
    scope = "ssh slurm:alpine storage.read offline_access"
    tokens = client.grant(site.user, scope, resource="data")
    assert exchange(client, tokens, scope="ssh", public_key=key.public, lifetime=600).ok
    assert exchange(client, tokens, "access_token", scope="slurm:alpine").ok
    token = token_for(client, tokens, "data")
    assert client.post("/introspect", token=token).json()["active"]
    assert call(site, "POST", f"{RESOURCE}/introspect", token=token).json()["active"]
    body = {"PublicKey": key.public, "OTT": token}
    requests.post(f"{site.oauth2_url}/resources/data/sign", json=body, verify=site.ca)
    get(site, "/resources")
    for route in (
        "jwks",
        ".well-known/openid-configuration",
        ".well-known/oauth-authorization-server",
    ):
        call(site, "GET", f"{RESOURCE}/{route}")


def use_the_device_flow(site, key):
    public = {"client_id": "gatepass-login"}
    asked = {"public_key": key.public, "days": 1, "computer": "laptop"}
    begun = call(site, "POST", "/oauth2/device_authorization", **public, **asked).json()
    page = Form(site, begun["verification_uri"]).submit(user_code=begun["user_code"])
    hidden = dict(re.findall(r'type="hidden" name="(\w+)" value="([^"]+)"', page.text))
    call(site, "POST", "/oauth/authorize", **hidden, username=site.user[0], password=site.user[1])
    poll = {"grant_type": DEVICE_CODE, "device_code": begun["device_code"]}
    assert call(site, "POST", "/oauth2/token", **public, **poll).ok


def use_oauth1(site):
    details = {"name": "New", "home_url": CALLBACK, "error_url": CALLBACK, "email": "a@b.example"}
    Form(site, f"{site.url}/register").submit(**details, public_key=public_pem(rsa_key("gateway")))
    gateway = site.add_gateway()
    gateway.flow(site.user, {"certlifetime": 600})
    gateway.flow(site.user, place="BODY")
    for asset in ["style.css", "logo"]:
        call(site, "GET", f"/oauth/assets/{asset}")


def use_registration_and_the_home_page(site):
    record = Record(site, scope="ssh:alpine slurm:alpine", resources=["data"]).approve()
    record.change(public_key=public_pem(rsa_key("gateway")), key_overlap_seconds=60)
    record.read()
    for path in HOMES | NEAR_MISSES:
        call(site, "GET", path)


def test_every_success_that_it_describes_is_what_a_site_really_takes_and_gives(
    site, exchanges, tmp_path
):
    key = Key(tmp_path)
    use_oauth2(site, key)
    use_a_resource_and_the_exchange(site, key)
    use_the_device_flow(site, key)
    use_oauth1(site)
    use_registration_and_the_home_page(site)
    described = {
        (path, method, int(status))
        for path, method in OPERATIONS
        for status in SPEC["paths"][path][method.lower()]["responses"]
        if status != "default"
    }
    # This one needs a provider, and answers with a page, which has no schema.
    described.remove(("/oauth/federated", "GET", 200))
    assert {check(response) for response in exchanges} == described
