"""Today's programs, on what the release 3f92302 stored."""

import json
import os
from unittest import mock

import pytest
import requests
from cryptography.hazmat.primitives.serialization import load_ssh_public_identity
from harness.gateways.oauth1 import Gateway, public_pem, query, rsa_key
from harness.gateways.oauth2 import error
from harness.process import wait_until
from harness.servers.ldap import ALICE, BOB
from harness.sites import records
from harness.upgrades import files, keys
from harness.upgrades.checks import assert_ledger_verifies, assert_no_alarm, cut_to, verify
from harness.upgrades.clock import Clock, use_timeless_https
from harness.upgrades.holder import Holder, describe_ssh
from harness.upgrades.release import RELEASE
from harness.upgrades.sites import ENGINES, KINDS, new_site
from harness.users import login
from harness.users.forms import sign_in

GRANTS = ("password", "campus", "every setting", "loosened", "older than seals")


@pytest.fixture(scope="module", params=[f"{kind}-{engine}" for kind in KINDS for engine in ENGINES])
def site(request, tmp_path_factory, postgres):
    """It runs at the time when the fixture was made, as does every program that a test starts.

    `kept` is the fixture's JSON, and `printed` is what the commands printed before any test ran.
    """
    (kind, engine), source = request.param.split("-"), RELEASE / request.param
    kept = json.loads((source / "kept.json").read_text())
    clock, folder = Clock(kept["made_at"]), tmp_path_factory.mktemp(request.param)
    with (
        mock.patch.dict(os.environ, clock.env),
        new_site(folder, kind, postgres if engine == "postgres" else None) as site,
    ):
        use_timeless_https(site)
        files.restore_site(site, source)
        records.load(site, source)
        # With a grace period, a test of a stolen token would have to wait.
        site["transactions"][0].env["GATEPASS_TRANSACTIONS__LIMITS__REFRESH_GRACE_SECONDS"] = 0
        site.start()
        site.source, site.kept, site.clock = source, kept, clock
        site.printed = {command: site.json(*command.split()) for command in kept["printed"]}
        yield site


def refresh(holder, tokens):
    return holder.send("token", grant_type="refresh_token", refresh_token=tokens["refresh_token"])


def assert_buys(holder, expected):
    assert cut_to(holder.buy_everything(), expected) == expected


def assert_is_a_working_grant(site, holder):
    """Its gateway must have the same settings as that of the grant by password."""
    expected = site.kept["grants"]["password"]["bought"]
    assert_buys(holder, expected)
    holder.renew()
    assert_buys(holder, expected)


def test_the_commands_print_every_field_that_they_did(site):
    expected = site.kept["printed"]
    assert all(printed for command, printed in expected.items() if command != "alert list")
    assert cut_to(site.printed, expected) == expected


def test_every_config_still_loads(site):
    for each in (site, *site.replicas):
        checked = each.cli("config", "check", check=False)
        assert checked.returncode == 0, checked.stderr


def test_a_code_can_be_redeemed(site):
    """It comes early, since a code lasts for only five minutes."""
    holder = Holder(site, site.kept["waiting"]["client"])
    holder.redeem(site.kept["waiting"]["code"])
    assert_is_a_working_grant(site, holder)


@pytest.mark.parametrize("name", GRANTS)
def test_a_grant_renews_and_buys_what_it_did(site, name):
    held = site.kept["grants"][name]
    unspent, holder = (Holder(site, held["client"], held[it]) for it in ("earlier", "latest"))
    assert_buys(unspent, held["bought"])
    for spent in holder.sshcert(), holder.getcert():
        assert error(spent) == (401, "invalid_token")

    for _ in range(2):
        holder.renew()
    assert holder.subject() == held["sub"]
    assert set(holder.tokens["scope"].split()) == set(held["scope"].split())
    assert_buys(holder, held["bought"])

    # A token that was used before the upgrade is still taken for theft.
    assert error(refresh(holder, held["earlier"])) == (400, "invalid_grant")
    assert error(refresh(holder, holder.tokens)) == (400, "invalid_grant")


def test_a_seal_keeps_the_terms_that_its_gateway_has_lost(site):
    """Without this difference, the test of that grant would not show that its seal was read."""
    held = site.kept["grants"]["loosened"]
    assert not site.json("gateway", "show", held["client"][0])["ssh_force_command"]
    assert held["bought"]["ssh:alpine"]["options"]["force-command"] == "sbatch"


def test_a_grant_that_was_idle_since_before_its_seal_renews(site):
    holder = Holder(site, **site.kept["idle"])
    holder.renew()
    assert holder.ssh_certificate("alpine").valid_principals == [b"alice"]


def test_an_ended_grant_stays_ended(site):
    holder = Holder(site, **site.kept["ended"])
    assert error(holder.sshcert()) == (401, "invalid_token")
    assert error(refresh(holder, holder.tokens)) == (400, "invalid_grant")


def test_a_suspended_user_stays_suspended(site):
    holder = Holder(site, site.kept["waiting"]["client"])
    assert "suspended" in sign_in(site, holder.begin(), BOB).text


def test_staff_sign_in_with_their_passwords(site):
    page = site.staff_browser(*records.STAFF).get(site.admin_url, verify=site.ca, timeout=70)
    assert (page.status_code, page.history) == (200, [])


def submit(site, page):
    """Sends the form of a page that the release showed, and gives what the browser brings back."""
    url = site.url.removesuffix("/oauth") + page["action"]
    fields = page["hidden"] | {"username": ALICE[0], "password": ALICE[1]}
    answer = requests.post(url, fields, verify=site.ca, timeout=70, allow_redirects=False)
    assert answer.status_code == 303, answer.text
    return query(answer.headers["Location"])


def test_a_waiting_oauth2_request_can_be_approved(site):
    holder = Holder(site, site.kept["waiting"]["client"])
    holder.redeem(submit(site, site.kept["waiting"]["oauth2_page"])["code"])
    assert_is_a_working_grant(site, holder)


def test_waiting_and_approved_oauth1_requests_can_be_finished(site):
    waiting = site.kept["waiting"]
    # The fixture holds no private key, so the gateway gets a new one.
    gateway = Gateway(site, waiting["client"][0], rsa_key("gateway"))
    flags = [gateway.consumer_key, "--public-key", "-"]
    site.cli("gateway", "rotate-key", *flags, input=public_pem(gateway.key))

    returned = submit(site, waiting["oauth1_page"])
    for approved in waiting["verifier"], (returned["oauth_token"], returned["oauth_verifier"]):
        name, chain = gateway.collect(*approved, timestamp=str(site.clock.now()))
        recorded = site.json("ledger", "--gateway", gateway.consumer_key, "--kind", "issued")
        assert name == "alice"
        assert chain[0].serial_number in [int(each["serial"], 16) for each in recorded]


def test_a_waiting_device_can_be_approved(site):
    device, key = site.kept["waiting"]["device"], keys.public_line(keys.ssh_key("device"))
    form = login.enter_code(site, device["user_code"])
    assert form.submit(username=ALICE[0], password=ALICE[1]).status_code == 200
    tokens = login.poll(site, device)
    assert tokens.status_code == 200, tokens.text
    asked = {"access_token": tokens.json()["access_token"], "public_key": key, "cluster": "alpine"}
    reply = login.post(site, "/sshcert", **asked)
    assert reply.status_code == 200, reply.text
    assert keys.public_line(load_ssh_public_identity(reply.content.strip())) == key


def test_the_folder_of_gatepass_login_renews(site, tmp_path):
    laptop = login.Laptop(tmp_path, site)
    preloaded = f"{laptop.env['LD_PRELOAD']}:{site.clock.env['LD_PRELOAD']}"
    laptop.env |= site.clock.env | {"LD_PRELOAD": preloaded}
    files.restore_laptop(laptop, site.source)
    laptop.include()

    def certificate(cluster):
        return load_ssh_public_identity(laptop.certificate(cluster).read_bytes().strip())

    before = {cluster: certificate(cluster) for cluster in ("alpine", "default")}
    # The release's ssh config has ssh run the program, which finds that a certificate is due.
    laptop.certificate("alpine").unlink()
    settings = laptop.settings("alpine")
    assert (settings["hostname"], settings["user"]) == ("login.alpine.example", "alice")
    assert certificate("alpine").serial != before["alpine"].serial

    laptop.login("renew", "--force")
    recorded = site.json("ledger", "--gateway", login.CLIENT_ID, "--kind", "ssh-issued")
    for cluster, old in before.items():
        new = certificate(cluster)
        assert new.serial != old.serial
        assert new.serial in [int(each["serial"], 16) for each in recorded]
        assert describe_ssh(new) == describe_ssh(old)
        assert keys.public_line(new) == keys.public_line(keys.ssh_key("laptop"))
    assert laptop.settings("alpine")["hostname"] == "login.alpine.example"


def test_the_ledger_verifies_across_the_upgrade_and_shows_a_change(site, tmp_path):
    """It comes last, so that it covers what the other tests did."""
    site.cli("user", "suspend", "carol")
    old = site.kept["printed"]["ledger"]
    wait_until(lambda: len(site.json("ledger")) > len(old), "a new entry")
    log = tmp_path / "checkpoints.log"
    log.write_text("\n".join(site.kept["checkpoints"]))
    assert_ledger_verifies(site, "--checkpoint", log)
    assert_no_alarm(site)

    removed = old[len(old) // 2]["id"]
    records.sql(site, "transactions", f"DELETE FROM ledger WHERE id = {removed}")
    problems = [(each["kind"], each["entry"]) for each in verify(site)["problems"]]
    assert problems == [("removed", removed)]
