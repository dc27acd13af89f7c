"""A grant's confinement is on the page, in the seal, in the certificate and on the ledger."""

import pytest
from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import GETCERT, error
from harness.servers.ldap import ALICE
from harness.servers.sshd import Key
from harness.sites.with_node import details, site_with_node
from harness.users.pages import inspect
from harness.users.staff import open_staff_pages

FLOOD = ["--access", "jobs", "--folder", "~/gateways/flood", "--account", "chem"]
RENEWABLE = "ssh offline_access"


def terms(key):
    """The certificate's, without the label, the end and the owner."""
    words = key.certificate.critical_options[b"force-command"].decode().split()[4:]
    return " ".join(
        it.replace("%7e", "~") for it in words if not it.startswith(("until=", "owner="))
    )


def refusal(client, scope=RENEWABLE, **parameters):
    answer = client.session().get(
        client.begin(scope, **parameters), withhold_token=True, allow_redirects=False
    )
    said = query(answer.headers["Location"])
    return f"{said['error']}: {said['error_description']}"


def test_the_page_says_the_terms_in_plain_words(page, node_site):
    page.goto(node_site.client(*FLOOD, "--read-folder", "/data/<b>").begin(RENEWABLE))
    said = page.inner_text("main")
    assert "Use the folder ~/gateways/flood, read the folder /data/<b>, and run jobs there" in said
    assert "charged to chem. It cannot see your other files or jobs." in said
    assert "What you later run from a folder" in said and "way back in" not in said
    inspect(page, "sign-in-confined")


def test_the_certificate_and_the_ledger_have_them_and_nothing_is_forwarded(node_site, tmp_path):
    client = node_site.client(
        *FLOOD, "--ssh-permit-forwarding", "true", "--read-folder", "/d/{user}"
    )
    tokens = client.grant(ALICE, RENEWABLE)
    key = Key(tmp_path).certify(client, tokens)
    assert (
        terms(key) == "access=jobs network=false folder=~/gateways/flood read=/d/alice account=chem"
    )
    assert key.certificate.extensions == {}
    [granted] = tokens["authorization_details"]
    assert (granted["access"], granted["folders"]) == ("jobs", ["~/gateways/flood"])
    for kind in ["granted", "ssh_issued"]:
        assert 'access jobs, folder "~/gateways/flood"' in client.ledger(kind)[0]["detail"]


def test_a_credential_gets_the_stricter_of_the_approved_and_the_present_terms(node_site, tmp_path):
    client, key = node_site.client(*FLOOD), Key(tmp_path)
    tokens = client.grant(ALICE, RENEWABLE)

    def after(*flags):
        node_site.cli("gateway", "set", client.id, *flags)
        tokens.update(client.renew(tokens))
        return terms(key.certify(client, tokens))

    assert (
        after("--access", "full")
        == "access=jobs network=false folder=~/gateways/flood account=chem"
    )
    narrower = [
        "--access",
        "jobs",
        "--folder",
        "~/gateways/flood/a",
        "--folder",
        "~/b",
        "--network",
        "true",
    ]
    assert (
        after(*narrower, "--account", "astro")
        == "access=files network=false folder=~/gateways/flood/a"
    )


def test_a_full_grant_is_confined_once_its_gateway_is(node_site, tmp_path):
    client = node_site.client()
    tokens = client.grant(ALICE, f"{RENEWABLE} {GETCERT}")
    assert terms(Key(tmp_path).certify(client, tokens)) == "" and client.getcert(tokens).ok
    tokens = client.renew(tokens)
    node_site.cli("gateway", "set", client.id, *FLOOD)
    assert terms(Key(tmp_path).certify(client, tokens)).startswith("access=jobs")
    assert error(client.getcert(tokens)) == (403, "insufficient_scope")


def test_a_gateway_can_ask_for_less(node_site, tmp_path):
    for settings in [FLOOD, []]:
        client = node_site.client(*settings)
        asks = details({"access": "files", "folders": ["~/gateways/flood/run7"]})
        tokens = client.renew(client.grant(ALICE, RENEWABLE, **asks))
        assert (
            terms(Key(tmp_path).certify(client, tokens))
            == "access=files network=false folder=~/gateways/flood/run7"
        )


@pytest.mark.parametrize(
    ("asks", "said"),
    [
        ({"access": "full"}, "no more than"),
        ({"folders": ["~/gateways"]}, "no more than"),
        ({"read_folders": ["/data"]}, "no more than"),
        ({"accounts": ["astro"]}, "no more than"),
        ({"network": True}, "no more than"),
        ({"folders": ["~/gateways/flood/../../.ssh"]}, "cannot have .."),
        ({"folder": ["~/a"]}, "unknown field"),
        ({"type": "payment"}, "The only type"),
        ({"cluster": "other"}, "in the scope"),
    ],
)
def test_a_gateway_cannot_ask_for_more(node_site, asks, said):
    answer = refusal(node_site.client(*FLOOD), **details(asks))
    assert answer.startswith("invalid_authorization_details") and said in answer


def test_a_confined_grant_gets_no_x509_certificate(node_site):
    client = node_site.client(*FLOOD)
    assert refusal(client, f"ssh {GETCERT}").startswith("invalid_scope")
    assert refusal(node_site.client(), f"ssh {GETCERT}", **details({"access": "files"})).startswith(
        "invalid_scope"
    )


@pytest.mark.parametrize("folder", ["~", "~/.ssh", "/", "/home", "run7", "~/a/../..", "/etc/x"])
def test_staff_cannot_give_the_home_or_what_the_account_trusts(node_site, folder):
    done = node_site.cli("gateway", "set", node_site.client().id, "--folder", folder, check=False)
    assert done.returncode and "A folder" in done.stderr


def test_staff_set_the_terms_on_the_gateways_page(page, node_site):
    client = node_site.client()
    open_staff_pages(node_site, page)
    page.goto(f"{node_site.admin_url.rstrip('/')}/gateway?key={client.id}")
    page.locator("select[name=access]").select_option("jobs")
    page.locator("[name=folders]").fill("~/my runs \r\n\r\n/scratch/{user}/a/")
    page.get_by_label("Slurm accounts").fill("Chem, astro")
    page.get_by_role("button", name="Save").click()
    inspect(page, "staff-gateway-confined")
    shown = node_site.json("gateway", "show", client.id)
    assert (shown["access"], shown["folders"], shown["accounts"]) == (
        "jobs",
        ["~/my runs", "/scratch/{user}/a"],
        ["chem", "astro"],
    )


def test_a_cluster_can_demand_it_and_one_without_a_node_cannot_give_it(tmp_path):
    with site_with_node(tmp_path / "dev") as site:
        full, narrow, key = site.client(), site.client(*FLOOD), Key(tmp_path)
        tokens = {client: client.grant(ALICE, RENEWABLE) for client in (full, narrow)}

        def works():
            tokens.update({client: client.renew(old) for client, old in tokens.items()})
            return [client.sshcert(tokens[client], key.public).ok for client in (full, narrow)]

        site.env["GATEPASS_CLUSTERS__DEFAULT__REQUIRE_CONFINEMENT"] = "true"
        site.restart()
        assert works() == [False, True] and "only SSH with the access files or jobs" in refusal(
            full
        )
        key.certify(full, full.grant(ALICE, RENEWABLE, **details({"access": "files"})))

        for name in ["NODE", "REQUIRE_CONFINEMENT"]:
            del site.env[f"GATEPASS_CLUSTERS__DEFAULT__{name}"]
        site.restart()
        assert works() == [True, False] and "cannot confine" in refusal(narrow)
