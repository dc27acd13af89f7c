"""Notices by mail, through a real SMTP server."""

import socket

import pytest
from harness.gateways.oauth1 import public_pem, rsa_key
from harness.gateways.registration import register
from harness.process import wait_until
from harness.servers.smtp import ACCOUNT, STAFF, Smtp
from harness.sites.dev import DevSite
from harness.sites.settings import BEHIND_PROXY, DEBUG_LOG

pytestmark = pytest.mark.filterwarnings("ignore:Requiring AUTH while not requiring TLS")

NOT_SENT = "a message was not sent"


@pytest.fixture(scope="module")
def smtp(tmp_path_factory):
    with Smtp(tmp_path_factory.mktemp("smtp")) as server:
        yield server


@pytest.fixture(scope="module")
def site(tmp_path_factory, smtp):
    env = DEBUG_LOG | BEHIND_PROXY | smtp.env
    with DevSite(tmp_path_factory.mktemp("mail") / "dev", env=env) as site:
        yield site


def register_named(site, name, **fields):
    return register(site, name=name, **fields).by_id["consumer-key"]


def wait_for_a_failure(site, since=0):
    wait_until(lambda: NOT_SENT in site.log[since:], "a delivery to fail")


def test_each_member_of_staff_hears_of_a_registration(site, smtp):
    key = register_named(site, "Fjørd 気候")
    messages = smtp.wait_for("Gateway registered: Fjørd 気候", 2)
    assert [message.recipients for message in messages] == [[each] for each in STAFF]
    fingerprint = site.json("gateway", "show", key)["key_fingerprint"]
    for fact in key, fingerprint, "ops@gateway.example", "https://gateway.example/help":
        assert fact in messages[0].get_content()
    assert set(smtp.logins) == {ACCOUNT}


def test_the_operator_hears_once_of_each_decision_and_key_change(site, smtp):
    key = register_named(site, "Decided", email="Operator <operator@gateway.example>")
    site.cli("gateway", "reject", key, "--reason", "We could not reach you.")
    for command in "approve", "approve", "revoke", "reinstate":
        site.cli("gateway", command, key)
    new_key = public_pem(rsa_key("next"))
    rotated = site.json("gateway", "rotate-key", key, "--public-key", "-", input=new_key)
    secret = site.json("gateway", "secret", key)["client_secret"]
    site.wait_for_empty_outbox()

    messages = [each for each in smtp.messages if each.recipients == ["operator@gateway.example"]]
    news = ["rejected", "approved", "revoked", "reinstated", "key changed", "key changed"]
    assert [each["Subject"] for each in messages] == [f"Gateway {each}: Decided" for each in news]
    bodies = [message.get_content() for message in messages]
    assert "We could not reach you." in bodies[0]
    assert rotated["key_fingerprint"] in bodies[4]
    assert all(key in body and secret not in body for body in bodies)


def test_a_change_that_is_refused_sends_nothing(site, smtp):
    key = register_named(site, "Unchanged")
    assert site.cli("gateway", "revoke", key, check=False).returncode == 1
    site.wait_for_empty_outbox()
    assert [each.recipients[0] for each in smtp.wait_for("Unchanged")] == STAFF


def test_a_dead_server_blocks_nothing_and_loses_nothing_even_over_a_restart(site, smtp):
    smtp.stop()
    since = len(site.log)
    key = register_named(site, "Patient")
    assert site.json("gateway", "approve", key)["status"] == "approved"
    wait_until(lambda: site.log[since:].count(NOT_SENT) >= 3, "each delivery to fail")
    site.restart()
    smtp.start()
    site.wait_for_empty_outbox()
    recipients = sorted(each.recipients[0] for each in smtp.wait_for("Patient"))
    assert recipients == sorted([*STAFF, "ops@gateway.example"])


def test_a_server_that_never_answers_blocks_no_decision(site, smtp):
    smtp.stop()
    with socket.create_server(("127.0.0.1", smtp.port)) as silent:
        silent.settimeout(30)
        gateway = site.add_gateway(name="Unhurried")
        with silent.accept()[0]:
            since = len(site.log)
            assert site.json("gateway", "revoke", gateway.consumer_key)["status"] == "revoked"
            assert NOT_SENT not in site.log[since:], "the decision waited for the delivery"
    smtp.start()
    assert len(smtp.wait_for("Unhurried", 2)) == 2


def test_mail_waits_while_the_password_is_refused(site, smtp):
    smtp.password, since = "changed", len(site.log)
    register_named(site, "Locked Out")
    wait_for_a_failure(site, since)
    smtp.password = ACCOUNT[1]
    smtp.wait_for("Locked Out", 2)
    assert ACCOUNT[1] not in site.log


def test_a_refused_recipient_holds_up_nobody_else(site, smtp):
    smtp.refusals = {STAFF[0]: "451 Try later", "gone@gateway.example": "550 No such user"}
    site.cli("gateway", "approve", register_named(site, "Bounced", email="gone@gateway.example"))
    wait_until(lambda: "No such user" in site.log, "the refusal to be logged")
    assert [each.recipients for each in smtp.wait_for("Bounced")] == [[STAFF[1]]]
    smtp.refusals = {}
    assert smtp.wait_for("Bounced", 2)[1].recipients == [STAFF[0]]
    # A permanent refusal is tried again only after an hour.
    site.sql("registry", "UPDATE outbox SET due_at = due_at - 3600")
    assert smtp.wait_for("Gateway approved: Bounced")[0].recipients == ["gone@gateway.example"]


def test_implicit_tls_is_authenticated_too(tmp_path):
    with (
        Smtp(tmp_path, "implicit") as smtp,
        DevSite(tmp_path / "dev", env=DEBUG_LOG | BEHIND_PROXY | smtp.env) as site,
    ):
        register_named(site, "Wrapped")
        smtp.wait_for("Gateway registered: Wrapped", 2)
        assert set(smtp.logins) == {ACCOUNT}


@pytest.mark.parametrize(("tls", "complaint"), [("none", "STARTTLS"), ("starttls", "smtp.ca`")])
def test_the_password_goes_to_no_server_that_has_not_proved_itself(tmp_path, smtp, tls, complaint):
    with Smtp(tmp_path, tls) as impostor:
        env = smtp.env | {"GATEPASS_REGISTRY__MAIL__SMTP__SERVER": f"localhost:{impostor.port}"}
        with DevSite(tmp_path / "dev", env=DEBUG_LOG | BEHIND_PROXY | env) as site:
            register_named(site, "Withheld")
            wait_for_a_failure(site)
            assert complaint in next(line for line in site.log.splitlines() if NOT_SENT in line)
        assert (impostor.logins, impostor.messages) == ([], [])


def test_the_greeting_names_this_host(site, smtp):
    register_named(site, "Greeted")
    assert smtp.wait_for("Greeted")[0].helo_name == socket.gethostname()


def test_the_name_in_the_greeting_can_be_set(tmp_path, smtp):
    key = "GATEPASS_REGISTRY__MAIL__SMTP__HELO_NAME"
    env = DEBUG_LOG | BEHIND_PROXY | smtp.env | {key: "gatepass.example.org"}
    with DevSite(tmp_path / "dev", env=env) as site:
        register_named(site, "Named")
        assert smtp.wait_for("Named")[0].helo_name == "gatepass.example.org"
        done = site.cli("config", "check", env=smtp.env | {key: "a b\r\nRSET"}, check=False)
        assert "`registry.mail.smtp.helo_name` is not" in done.stderr


def test_with_no_smtp_server_dev_writes_to_a_folder(staff_site):
    key = register_named(staff_site, "Filed")
    [message] = wait_until(lambda: staff_site.mail(key), "the message")
    assert (message["To"], message["Subject"]) == ("staff@localhost", "Gateway registered: Filed")
    assert message["Date"].datetime and message["Message-ID"]
