"""Each rule of the watch for misuse, on both sides of its threshold."""

import datetime
import itertools
import re
import time
from concurrent.futures import ThreadPoolExecutor

from harness.gateways.oauth1 import CALLBACK, Gateway, certreq, problem, rsa_key
from harness.process import wait_past, wait_until
from harness.users.addresses import coming_from, initiate_from
from harness.users.forms import Form

HOUR = 3600


def begin(gateway, count):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: gateway.begin(), range(count)))


def forge(gateway, count):
    forger = Gateway(gateway.site, gateway.consumer_key, rsa_key("user"))
    for _ in range(count):
        assert problem(initiate_from(forger, None)) == (401, "signature_invalid")


def replay(gateway, count):
    request = gateway.sign("initiate", {"certreq": certreq()}, callback_uri=CALLBACK)
    assert gateway.send(request).status_code == 200
    for _ in range(count):
        assert problem(gateway.send(request)) == (401, "nonce_used")


def guess(gateway, count):
    """From a new address under a new name each time, which no limit on attempts would notice."""
    for _ in range(count):
        headers = coming_from()
        name = headers["X-Forwarded-For"].replace(":", "")
        answer = Form(gateway.site, gateway.begin()).submit(
            headers, username=name, password="guess"
        )
        assert answer.status_code == 403


def move(gateway, count):
    for number in range(count):
        assert initiate_from(gateway, f"198.18.{number}.1").status_code == 200


def settle(staff_site):
    """Waits until all traffic so far has been judged, by causing an alert that comes after it."""
    marker = staff_site.add_gateway()
    move(marker, 2)
    wait_until(lambda: staff_site.alerts(marker), "the marker's alert")
    waiting = "SELECT id FROM findings WHERE NOT delivered"
    wait_until(lambda: not staff_site.sql("transactions", waiting), "the findings beside it")
    staff_site.wait_for_empty_outbox()


def alert_mail(staff_site, gateway):
    return [each for each in staff_site.mail(gateway.consumer_key) if "alert" in each["Subject"]]


def keep_within_the_hour():
    """Some rules count by the hour of the clock."""
    next_hour = (time.time() // HOUR + 1) * HOUR
    if next_hour - time.time() < 60:
        wait_past(next_hour)


RULES = {
    "new_network": (move, 2, "198.18.1.0/24"),
    "volume": (begin, 100, "100 requests"),
    "bad_signatures": (forge, 10, "10 requests with a bad signature"),
    "replays": (replay, 5, "5 replayed requests"),
    "failed_sign_ins": (guess, 20, "20 failed sign-ins"),
}


def test_each_rule_raises_one_alert_and_one_mail_at_its_threshold_and_not_before(staff_site):
    # The rules go side by side, so that they share the waits.
    keep_within_the_hour()
    gateways = {rule: staff_site.add_gateway(name=f"Watched for {rule}") for rule in RULES}
    for rule, (cause, threshold, _) in RULES.items():
        cause(gateways[rule], threshold - 1)
    settle(staff_site)
    assert not [alert for gateway in gateways.values() for alert in staff_site.alerts(gateway)]

    # One more reaches the threshold, and trouble that goes on is no news.
    for _ in range(2):
        for rule, (cause, *_) in RULES.items():
            cause(gateways[rule], 2 if cause is move else 1)
        settle(staff_site)
        for rule, (*_, summary) in RULES.items():
            [alert], [message] = (
                staff_site.alerts(gateways[rule]),
                alert_mail(staff_site, gateways[rule]),
            )
            assert alert["rule"] == rule and summary in alert["summary"]
            assert message["To"] == "staff@localhost"
            assert message["Subject"] == f"Gateway alert: Watched for {rule}"
            assert alert["summary"] in message.get_content()


def test_the_alert_for_bad_signatures_says_where_the_last_came_from_and_when(staff_site):
    gateway, began = staff_site.add_gateway(), int(time.time())
    forger = Gateway(staff_site, gateway.consumer_key, rsa_key("user"))
    for _ in range(10):
        initiate_from(forger, "203.0.113.77")
    [alert] = wait_until(lambda: staff_site.alerts(gateway), "the alert")
    address, at = re.search(r"The last came from (\S+) at (\S+)\.$", alert["summary"]).groups()
    assert address == "203.0.113.77"
    assert began <= datetime.datetime.fromisoformat(at).timestamp() <= time.time()


def test_a_network_is_a_24_or_a_48(staff_site):
    gateway = staff_site.add_gateway()
    networks = ["192.0.2.1", "192.0.2.254"], ["2001:db8:1::1", "2001:db8:1:2::1"], ["2001:db8:2::1"]
    for address in itertools.chain(*networks):
        initiate_from(gateway, address)
    settle(staff_site)
    first, second = sorted(alert["summary"] for alert in staff_site.alerts(gateway))
    assert "2001:db8:1::/48" in first and "2001:db8:2::/48" in second


def test_volume_is_judged_against_the_gateways_own_history(staff_site):
    keep_within_the_hour()
    busy, quiet = staff_site.add_gateway(), staff_site.add_gateway()
    hour = int(time.time()) // HOUR * HOUR
    for gateway, busiest in (busy, 100), (quiet, 99):
        statement = "INSERT INTO tallies VALUES (?1, 'volume', ?2, ?3), (?1, 'volume', ?4, 499)"
        staff_site.sql(
            "transactions", statement, gateway.consumer_key, hour - 24 * HOUR, busiest, hour
        )
        gateway.begin()
    settle(staff_site)
    assert staff_site.alerts(busy) == []
    [alert] = staff_site.alerts(quiet)
    assert "500 requests" in alert["summary"] and "had 99" in alert["summary"]


def test_a_dismissed_alert_is_on_record_and_stays_dismissed(staff_site):
    keep_within_the_hour()
    gateway = staff_site.add_gateway(name="Dismissed")
    forge(gateway, 10)
    [alert] = wait_until(lambda: staff_site.alerts(gateway), "the alert")
    [row] = [
        row for row in staff_site.cli("alert", "list").stdout.splitlines() if alert["id"] in row
    ]
    assert "Dismissed" in row and alert["summary"] in row

    assert staff_site.json("alert", "dismiss", alert["id"]) == {"id": alert["id"]}
    forge(gateway, 1)
    settle(staff_site)
    assert staff_site.alerts(gateway) == []
    assert len(alert_mail(staff_site, gateway)) == 1
    assert staff_site.ledger(gateway)[0]["detail"] == f"alert dismissed: {alert['summary']}"
    assert "No alert has that id" in staff_site.cli("alert", "dismiss", "none", check=False).stderr
