"""`gatepass gateway`, and what each decision and setting does to a gateway's requests."""

import datetime
import re
import time

import pytest
from harness.gateways.oauth1 import Gateway, certreq, form, problem, public_pem, rsa_key
from harness.process import BINARY, Process, free_port, is_listening, wait_until
from harness.servers.myproxy import ALICE
from harness.sites.dev import DevSite
from harness.sites.settings import BEHIND_PROXY, DEBUG_LOG
from harness.users.forms import Form

REFUSED, FORGED = (401, "consumer_key_refused"), (401, "signature_invalid")


def rotate(gateway, label, *flags, **options):
    command = ["gateway", "rotate-key", gateway.consumer_key, "--public-key", "-", *flags]
    gateway.site.cli(*command, input=public_pem(rsa_key(label)), **options)
    return Gateway(gateway.site, gateway.consumer_key, rsa_key(label))


def revoke(gateway):
    gateway.site.cli("gateway", "revoke", gateway.consumer_key)


def test_people_get_tables_and_programs_get_json(staff_site):
    gateway = staff_site.add_gateway(name="Tabled Portal", approve=False)
    key = gateway.consumer_key
    staff_site.cli("gateway", "approve", key, "--reason", "Confirmed by phone")
    record = staff_site.show(gateway)

    heading, row = staff_site.cli("gateway", "list", "--search", "tabled").stdout.splitlines()
    assert re.split("  +", heading) == ["CONSUMER KEY", "STATUS", "CREATED AT", "NAME", "WARNING"]
    assert re.split("  +", row) == [key, "approved", record["created_at"], "Tabled Portal"]
    assert row.index("Tabled") == heading.index("NAME")
    shown = staff_site.cli("gateway", "show", key).stdout
    assert re.search(f"^key fingerprint +{re.escape(record['key_fingerprint'])}$", shown, re.M)
    assert re.search(f"{record['approver']} +approved +Confirmed by phone$", shown, re.M)

    history = record.pop("history")
    assert [each["action"] for each in history] == ["approved", "added"]
    assert staff_site.json("gateway", "list", "--search", key) == [record]
    assert staff_site.json("gateway", "list", "--search", key, "--status", "pending") == []


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        (["show", "nobody"], "consumer key"),
        (["reject", "KEY"], "It can be revoked"),
        (["set", "KEY", "--email", "nobody"], "one email address"),
        (["set", "KEY", "--max-lifetime", "soon"], "30m, 12h or 7d"),
        (["set", "KEY", "--callback-origin", "https://gateway.example/back"], "no path"),
        (["set", "KEY", "--renewal-days", "400"], "366"),
        (["set", "KEY", "--remove-cluster", "alpine"], "has no alpine"),
        (["rotate-key", "KEY", "--public-key", "missing.pem"], "missing.pem"),
        (["rotate-key", "KEY", "--public-key", "-", "--overlap", "31d"], "30 days"),
        (["rotate-key", "KEY", "--public-key", "-"], "already has this key"),
    ],
)
def test_a_mistake_is_explained_and_changes_nothing(staff_site, command, advice):
    gateway = staff_site.add_gateway()
    command = [gateway.consumer_key if word == "KEY" else word for word in command]
    refused = staff_site.cli("gateway", *command, input=public_pem(gateway.key), check=False)
    assert refused.returncode != 0 and refused.stdout == ""
    assert advice in refused.stderr
    assert len(staff_site.show(gateway)["history"]) == 2


@pytest.mark.parametrize("command", [["approve"], ["reject"], ["set", "--ssh", "true"]])
def test_a_change_can_name_the_version_that_it_was_made_on(staff_site, command):
    gateway = staff_site.add_gateway(approve=False)
    command = ["gateway", *command, gateway.consumer_key, "--if-version"]
    seen = staff_site.show(gateway)["version"]
    staff_site.cli("gateway", "set", gateway.consumer_key, "--ssh-force-command", "sbatch")
    changed = staff_site.show(gateway)

    refused = staff_site.cli(*command, str(seen), check=False)
    assert refused.returncode == 1 and "SSH forced command: from none to sbatch" in refused.stderr
    assert staff_site.show(gateway) == changed
    assert staff_site.json(*command, str(changed["version"]))["version"] > changed["version"]


def test_one_item_of_a_list_is_added_or_removed(staff_site):
    first, second, third = (f"https://{host}.example/back" for host in "abc")
    gateway = staff_site.add_gateway("--redirect-uri", first, "--redirect-uri", second)

    def change(*flags):
        return staff_site.json("gateway", "set", gateway.consumer_key, *flags)

    changed = change("--add-redirect-uri", third, "--remove-redirect-uri", first)
    assert changed["redirect_uris"] == [second, third]
    assert change("--add-redirect-uri", second) == changed
    assert change("--add-cluster", "alpine", "--add-cluster", "birch")["clusters"] == [
        "alpine",
        "birch",
    ]
    assert change("--remove-cluster", "Alpine")["clusters"] == ["birch"]
    assert change("--add-folder", "~/my runs")["folders"] == ["~/my runs"]


@pytest.mark.parametrize(
    ("flag", "item"), [("account", "tide"), ("callback-origin", "https://a.example")]
)
def test_the_last_item_stays_where_an_empty_list_would_allow_anything(staff_site, flag, item):
    gateway = staff_site.add_gateway(f"--{flag}", item)
    before = staff_site.show(gateway)
    command = "gateway", "set", gateway.consumer_key, f"--remove-{flag}", item
    refused = staff_site.cli(*command, check=False)
    assert refused.returncode == 1 and f"--{flag} ''" in refused.stderr
    assert staff_site.show(gateway) == before


@pytest.mark.parametrize(
    ("flag", "value", "warning"),
    [
        ("--cluster", "alpnie", "no cluster alpnie"),
        ("--add-cluster", "alpnie", "no cluster alpnie"),
        ("--add-resource", "dtaa", "no resource dtaa"),
        ("--max-lifetime", "12", "write 12h"),
    ],
)
def test_a_likely_slip_gets_a_warning(staff_site, flag, value, warning):
    key = staff_site.add_gateway().consumer_key
    assert warning in staff_site.cli("gateway", "set", key, flag, value).stderr


def test_without_an_overlap_the_old_key_ends_at_once(staff_site):
    old = staff_site.add_gateway()
    token, verifier = old.approve(ALICE)
    new = rotate(old, "next")
    assert problem(old.token(token, verifier)) == FORGED
    assert new.collect(token, verifier)[0] == "alice"


def test_both_keys_work_until_the_overlap_ends(staff_site):
    old = staff_site.add_gateway()
    new = rotate(old, "next", "--overlap", "7d")
    until = datetime.datetime.fromisoformat(staff_site.show(old)["previous_key_until"])
    assert until.timestamp() == pytest.approx(time.time() + 7 * 86400, abs=60)
    assert new.collect(*old.approve(ALICE))[0] == "alice"

    # The same key again cuts the overlap short.
    rotate(old, "next", "--overlap", "1s")
    wait_until(lambda: problem(old.initiate()) == FORGED, "the overlap to end")
    assert new.initiate().status_code == 200
    assert staff_site.show(old)["previous_key_until"] is None


def test_a_second_rotation_ends_the_oldest_key(staff_site):
    first = staff_site.add_gateway()
    second = rotate(first, "next", "--overlap", "7d")
    third = rotate(first, "user", "--overlap", "7d")
    assert [each.initiate().status_code for each in (first, second, third)] == [401, 200, 200]


@pytest.mark.parametrize(
    ("limit", "asked", "hours"), [("2h", 0, 2), ("2h", 36000, 2), ("2h", 3600, 1), ("0", 0, 12)]
)
def test_a_gateways_own_limit_cuts_the_lifetime(staff_site, limit, asked, hours):
    _, chain = staff_site.add_gateway("--max-lifetime", limit).flow(ALICE, {"certlifetime": asked})
    left = chain[0].not_valid_after_utc.timestamp() - time.time()
    assert left == pytest.approx(hours * 3600, abs=120)


def test_callbacks_can_be_held_to_some_origins(staff_site):
    origins = ["https://Gateway.example:443/", "https://b.example:8443"]
    gateway = staff_site.add_gateway(*[f"--callback-origin={origin}" for origin in origins])
    for callback in "https://gateway.example/a?b=c", "https://b.example:8443/":
        assert gateway.initiate(callback=callback).status_code == 200
    others = ["b.example", "gateway.example.evil.example", "gateway.example@evil.example"]
    for host in others:
        assert problem(gateway.initiate(callback=f"https://{host}/")) == (400, "parameter_rejected")
    staff_site.cli("gateway", "set", gateway.consumer_key, "--callback-origin", "")
    assert gateway.initiate(callback="https://b.example/").status_code == 200


def test_sha1_can_be_refused(staff_site):
    gateway = staff_site.add_gateway()
    assert gateway.initiate(signature_method="RSA-SHA1").status_code == 200
    staff_site.cli("gateway", "set", gateway.consumer_key, "--refuse-sha1", "true")
    refusal = gateway.initiate(signature_method="RSA-SHA1")
    assert problem(refusal) == (400, "signature_method_rejected")
    assert gateway.initiate(signature_method="RSA-SHA256").status_code == 200


def test_a_revocation_stops_a_transaction_at_every_step(staff_site):
    gateway = staff_site.add_gateway()
    unopened, opened = gateway.begin(), Form(staff_site, gateway.begin())
    approved = gateway.approve(ALICE)
    access_token = form(gateway.token(*gateway.approve(ALICE)).text)["oauth_token"]
    revoke(gateway)

    assert problem(gateway.initiate()) == REFUSED
    with pytest.raises(AssertionError, match=r"no form in 403 .*has been revoked"):
        Form(staff_site, unopened)
    assert opened.submit(username=ALICE[0], password=ALICE[1]).status_code == 403
    assert problem(gateway.token(*approved)) == REFUSED
    assert problem(gateway.getcert(access_token)) == REFUSED
    assert len(staff_site.ledger(gateway, "--kind", "issued")) == 2

    staff_site.cli("gateway", "reinstate", gateway.consumer_key)
    assert gateway.flow(ALICE)[0] == "alice"


def test_a_revocation_reaches_a_replica_that_did_not_make_it(tmp_path, postgres):
    env = DEBUG_LOG | BEHIND_PROXY
    with DevSite(
        tmp_path / "dev", "--database", postgres.url(postgres.new_database()), env=env
    ) as site:
        edge, registry = free_port(), free_port()
        env = {
            "GATEPASS_EDGE__LISTEN": f"127.0.0.1:{edge}",
            "GATEPASS_REGISTRY__LISTEN": f"127.0.0.1:{registry}",
            "GATEPASS_SERVICES__REGISTRY": f'["127.0.0.1:{registry}"]',
        }

        def replica(component):
            command = [BINARY, "--config", site.config, "serve", component]
            return Process(tmp_path / component, *command, env=env)

        def initiate_there():
            request = gateway.sign("initiate", {"certreq": certreq()}, callback_uri=site.url)
            request.url = re.sub(r"localhost:\d+", f"localhost:{edge}", request.url, count=1)
            return gateway.send(request)

        gateway = site.add_gateway()
        with replica("registry"), replica("edge") as other:
            other.wait_for(lambda: is_listening(edge) and is_listening(registry), "the replicas")
            wait_until(lambda: initiate_there().status_code == 200, "the replica to serve")
            revoke(gateway)
            assert problem(initiate_there()) == REFUSED
            assert problem(gateway.initiate()) == REFUSED
