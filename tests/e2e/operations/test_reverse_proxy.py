"""An edge behind nginx, which ends TLS and has another host, port and path outside."""

import re
import shutil

import pytest
from harness.gateways.by_hand import advice, call, encode, ledger, load, send
from harness.gateways.oauth1 import problem
from harness.process import BINARY, Process, free_port, is_listening
from harness.servers.myproxy import ALICE
from harness.sites.site import Site
from harness.users.forms import Form

PROXY, GATEWAY, BROWSER = "127.0.0.2", "127.0.0.3", "127.0.0.4"
CLAIM = {"X-Forwarded-For": "192.0.2.1", "X-Real-IP": "192.0.2.1", "Forwarded": "for=192.0.2.1"}
NGINX = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    server {{
        listen 127.0.0.1:{outer} ssl;
        ssl_certificate {keys}/host.pem;
        ssl_certificate_key {keys}/host.key;
        location /portal/delegate/ {{
            proxy_pass http://127.0.0.1:{inner}/oauth/;
            proxy_bind {proxy};
            proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
        }}
    }}
}}
"""


@pytest.fixture(scope="module")
def sides(tmp_path_factory, site, myproxy):
    """A second edge on the shared services, as it is seen through nginx and from behind it."""
    folder, inner, outer = tmp_path_factory.mktemp("nginx"), free_port(), free_port()
    url = f"https://127.0.0.1:{outer}/portal/delegate"
    config = site.folder / "behind-nginx.toml"
    config.write_text(re.sub(r'(?m)^tls = .*"edge/.*$', "", site.config.read_text()))
    env = {
        "GATEPASS_EDGE__LISTEN": f"127.0.0.1:{inner}",
        "GATEPASS_EDGE__PUBLIC_URL": url,
        "GATEPASS_EDGE__PATH": "/oauth",
        "GATEPASS_EDGE__TRUSTED_PROXIES": f'["{PROXY}"]',
        "GATEPASS_OAUTH2__URL": f"https://127.0.0.1:{outer}/portal/oauth2",
    }
    settings = NGINX.format(outer=outer, inner=inner, keys=myproxy.folder, proxy=PROXY)
    (folder / "nginx.conf").write_text(settings)
    command = [shutil.which("nginx") or "/usr/sbin/nginx", "-p", folder, "-e", "stderr"]
    with (
        Process(folder / "edge", BINARY, "--config", config, "serve", "edge", env=env) as edge,
        Process(folder / "nginx", *command, "-c", "nginx.conf") as nginx,
    ):
        edge.wait_for(lambda: is_listening(inner), "the edge")
        nginx.wait_for(lambda: is_listening(outer), "nginx")
        yield (
            Site(site.config, url, myproxy.ca),
            Site(config, f"http://localhost:{inner}/oauth", ""),
        )


@pytest.fixture
def outside(sides):
    return sides[0]


@pytest.fixture
def inside(sides):
    return sides[1]


def addresses(gateway):
    """What the ledger records of a gateway and a browser that both claim to be elsewhere."""
    site = gateway.site
    begun = call(gateway, "initiate", headers=CLAIM, source=GATEWAY)
    fields = Form(site, f"{site.url}/authorize?{begun.text}").hidden
    body = encode(fields | {"username": ALICE[0], "password": ALICE[1]})
    assert send(site, "authorize", "POST", CLAIM, body, BROWSER).status_code == 303
    [entry] = ledger(gateway, "issued")
    return entry["gateway_address"], entry["user_address"]


@pytest.mark.parametrize("place", ["QUERY", "AUTH_HEADER", "BODY"])
def test_the_flow_works_at_the_public_url(outside, place):
    assert outside.add_gateway().flow(ALICE, {"a": "b c/%2F"}, place=place)[0] == "alice"


def test_the_pages_own_links_have_the_public_path(outside):
    page = load(outside, outside.add_gateway().begin()).text
    links = re.findall(r'(?:href|src|action)="(/[^"]*)"', page)
    assert len(links) >= 3 and all(each.startswith("/portal/delegate/") for each in links)
    assert send(outside, "assets/style.css").status_code == 200


def test_a_signature_over_the_inner_url_is_told_the_public_one(outside, inside):
    reply = call(inside.add_gateway(), "initiate", source=PROXY)
    assert problem(reply) == (401, "signature_invalid")
    assert f"{outside.url}/initiate" in advice(reply)


def test_the_address_is_what_the_proxy_saw_and_not_what_it_was_told(outside):
    assert addresses(outside.add_gateway()) == (GATEWAY, BROWSER)


def test_with_no_proxy_configured_no_header_is_believed(gateway):
    assert addresses(gateway) == (GATEWAY, BROWSER)


def test_the_port_without_tls_serves_only_the_proxy(inside):
    assert send(inside, "initiate?ping", source=PROXY).status_code == 204
    assert send(inside, "initiate?ping", headers={"X-Forwarded-For": PROXY}).status_code == 403
