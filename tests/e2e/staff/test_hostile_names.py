"""Whatever a gateway calls itself stays text, wherever it is shown."""

import csv
import io
import json
import re

import pytest
from harness.gateways.oauth1 import CALLBACK, Gateway, rsa_key
from harness.gateways.oauth2 import approve_by_hand
from harness.gateways.registration import register
from harness.process import wait_until
from harness.servers.myproxy import BOB
from harness.users.addresses import initiate_from
from harness.users.pages import inspect
from harness.users.staff import StaffClient, open_staff_pages

TYPED = (
    "=1+1;@SUM(A1),\"'></title></textarea><img id=injected src=x>&amp;"
    "\r\nBcc: spy@evil.example\nERROR forged\u2028=?utf-8?q?decoded?=\t" + "W" * 60
)
NAME = re.sub("[\r\n\t\u2028]+", " ", TYPED)


@pytest.fixture(scope="module")
def gateway(staff_site):
    """It has done everything that puts its name somewhere."""
    url = "https://gateway.example/\"'><img/id=injected>"
    key = register(staff_site, name=TYPED, home_url=url, error_url=url).by_id["consumer-key"]
    gateway = Gateway(staff_site, key, rsa_key("gateway"))
    staff_site.cli("gateway", "approve", key, "--reason", TYPED)
    staff_site.cli("gateway", "set", key, "--redirect-uri", CALLBACK, "--renewal-days", "1")
    gateway.flow(BOB)
    approve_by_hand(staff_site, gateway, BOB)
    initiate_from(gateway, "192.0.2.1")
    wait_until(lambda: staff_site.alerts(gateway), "an alert")
    staff_site.wait_for_empty_outbox()
    return gateway


def test_in_pages(staff_site, gateway, page):
    register(staff_site, name=TYPED)
    open_staff_pages(staff_site, page)
    paths = ["", "queue", "gateways", "ledger", "users", f"gateway?key={gateway.consumer_key}"]
    for url in gateway.begin(), *[f"{staff_site.admin_url}/{path}" for path in paths]:
        page.goto(url)
        assert NAME in page.inner_text("main"), url
        assert page.locator("#injected").count() == 0, url
    assert page.title().startswith(NAME) and page.input_value("#name") == NAME
    inspect(page, "staff-gateway-hostile")


def test_in_a_form_that_is_shown_again(staff_site):
    reply = register(staff_site, name=NAME, public_key=NAME)
    assert (reply.by_id["name"], reply.by_id["public_key"]) == (NAME, f"\n{NAME}")
    assert "injected" not in reply.by_id


def test_in_mail(staff_site, gateway):
    messages = staff_site.mail(gateway.consumer_key)
    assert len(messages) == 4
    usual = {"Message-ID", "Date", "From", "To", "Subject", "Content-Type"}
    for message in messages:
        assert set(message) - {"Content-Transfer-Encoding", "MIME-Version"} == usual
        assert message["Subject"].split(": ", 1)[1] == NAME.replace("=?", "= ?")
        assert f"Gateway: {NAME}" in message.get_content().splitlines()


@pytest.mark.parametrize("delimiter", ",;")
def test_in_csv_however_a_spreadsheet_splits_it(staff_site, gateway, delimiter):
    download = (
        StaffClient(staff_site).send("GET", f"/ledger.csv?gateway={gateway.consumer_key}").text
    )
    rows = list(csv.reader(io.StringIO(download), delimiter=delimiter))
    assert len(rows) == len(staff_site.ledger(gateway)) + 1
    assert not [cell for row in rows for cell in row if re.match(r'[\s"]*[-=+@]', cell)]
    if delimiter == ",":
        names = {row[rows[0].index("gateway_name")] for row in rows[1:]}
        assert names == {"'" + NAME.replace(";@", ";'@")}


def test_in_the_terminal(staff_site, gateway):
    key = gateway.consumer_key
    for command in "gateway list", f"gateway show {key}", "ledger", "alert list", "grant list":
        printed = staff_site.cli(*command.split()).stdout
        assert NAME in printed, command
        assert all(line.isprintable() for line in printed.split("\n"))
    assert json.dumps(NAME) in staff_site.cli("gateway", "show", key, "--json").stdout


def test_in_the_log(staff_site, gateway):
    assert gateway.consumer_key in staff_site.log
    assert all(re.match(r"\d{4}-\d\d-\d\dT", line) for line in staff_site.log.splitlines())


@pytest.mark.parametrize("control", ["\x1b[2J", "\x9b2J", "\0", "\x07", "\x85", "\u202e"])
def test_what_would_steer_a_terminal_or_reorder_a_line_is_refused(staff_site, control):
    reply = register(staff_site, name=f"Before{control}after")
    assert (reply.status, reply.invalid) == (400, ["name"])
