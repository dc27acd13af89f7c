"""A directory's own codes, a campus's word, and what a site can demand."""

import secrets

import pytest
from harness.gateways.by_hand import alert
from harness.gateways.oauth2 import Client, error
from harness.servers.campus import Campus
from harness.servers.ldap import ALICE, PEOPLE, SUFFIX, Slapd, dn
from harness.servers.radius import SEED, Radius, code, section, wrong_code
from harness.servers.sshd import Key
from harness.sites.alpine_and_birch import BOTH, AlpineAndBirch, config_error, scope_of
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap
from harness.users import login
from harness.users.forms import sign_in
from harness.users.pages import inspect
from harness.users.security_key import SecurityKey


@pytest.fixture(scope="module")
def radius(tmp_path_factory):
    with Radius(tmp_path_factory.mktemp("radius") / "a") as server:
        yield server


def press(page, name):
    with page.expect_navigation():
        page.get_by_role("button", name=name).click()


def test_slapds_otp_overlay_checks_a_code_from_its_own_field(page, tmp_path, monkeypatch):
    monkeypatch.setenv("WITH_OTP", "1")
    with Slapd(tmp_path / "ldap") as slapd, DevSite(tmp_path / "dev", ldap=Ldap(slapd)) as site:
        sha1 = "1.2.840.113549.2.7"
        slapd.set(
            PEOPLE,
            objectClass=["organizationalUnit", "oathTOTPParams"],
            oathOTPLength=6,
            oathHMACAlgorithm=sha1,
            oathTOTPTimeStepPeriod=30,
            oathTOTPTimeStepWindow=3,
        )
        classes = [
            "inetOrgPerson",
            "posixAccount",
            "shadowAccount",
            "oathTOTPToken",
            "oathTOTPUser",
        ]
        slapd.set(
            dn("alice"),
            objectClass=classes,
            oathSecret=SEED,
            oathTOTPParams=f"ou=people,{SUFFIX}",
            oathTOTPToken=dn("alice"),
        )
        site.restart("[issuer.second_factor]\nappend = true\n")
        client = site.client()
        assert "Enter the digits" in alert(sign_in(site, client.begin("openid"), ALICE))
        assert sign_in(site, client.begin("openid"), ALICE, code=wrong_code()).status_code == 403

        page.goto(client.begin("openid"))
        used = code()
        for label, text in [("User name", "alice"), ("Password", ALICE[1]), ("Code", used)]:
            page.get_by_label(label).fill(text)
        with page.expect_request(lambda it: "code=" in it.url) as back:
            page.keyboard.press("Enter")
        assert client.claims(client.redeem(back.value.url))["amr"] == ["pwd", "otp", "mfa"]
        assert sign_in(site, client.begin("openid"), ALICE, code=used).status_code == 403


def test_a_campus_that_reports_one_factor_is_followed_by_a_code(page, tmp_path, radius):
    with DevSite(tmp_path / "dev") as site, Campus(site) as campus:
        site.cli("account", "add", "alice", input=secrets.token_hex())
        site.restart(campus.section("Campus", two_factor_acr=["mfa"]) + section(radius))
        client = Client(site, redirect_uri=f"{campus.url}/gateway")

        def visit(button):
            page.context.clear_cookies()
            page.goto(client.begin("openid"))
            press(page, "Sign in with Campus")
            page.fill("[name=subject]", "u-alice")
            press(page, button)

        visit("password")
        page.get_by_label("Code").fill(wrong_code())
        press(page, "Approve")
        assert "code is not right" in page.inner_text("[role=alert]")
        assert "For help" in page.inner_text("#help")
        inspect(page, "federated-code")
        page.get_by_label("Code").fill(code())
        press(page, "Approve")
        assert client.claims(client.redeem(page.url))["amr"] == ["otp", "mfa"]

        before = radius.asked
        visit("mfa")
        assert page.get_by_label("Code").count() == 0
        press(page, "Approve")
        assert client.claims(client.redeem(page.url))["amr"] == ["mfa"] and radius.asked == before


def test_a_cluster_that_demands_two_factors_gives_older_grants_nothing(tmp_path, radius):
    with DevSite(tmp_path / "dev", clusters=AlpineAndBirch(with_slurm=False)) as site:
        client, key, scope = site.client(), Key(tmp_path), f"{BOTH} offline_access"
        weak = client.grant(ALICE, scope)
        demand = 'name = "Alpine"\nrequire_two_factors = true'
        assert "needs `[issuer.second_factor]`" in config_error(site, 'name = "Alpine"', demand)
        site.config.write_text(site.config.read_text().replace('name = "Alpine"', demand))
        site.restart(section(radius))

        refused = client.sshcert(weak, key.public, cluster="alpine")
        assert error(refused) == (403, "insufficient_scope") and "two factors" in refused.text
        assert client.sshcert(weak, key.public, cluster="birch").ok
        assert scope_of(client.renew(weak)) == {"ssh:birch", "offline_access"}
        strong = client.redeem(
            sign_in(site, client.begin(scope), ALICE, code=code()).headers["Location"]
        )
        assert site.sshd["alpine"].admits(key.certify(client, strong, cluster="alpine"), "alice")


def test_a_site_can_demand_a_fido_key_of_personal_grants(tmp_path):
    with DevSite(tmp_path / "dev") as site, SecurityKey("ed25519") as fido:
        plain = Key(tmp_path)
        earlier = login.grant(site, plain, site.user)
        site.env["GATEPASS_PERSONAL__REQUIRE_SECURITY_KEY"] = "true"
        site.restart()
        assert "FIDO" in login.post(site, "/device_authorization", public_key=plain.public).text
        for key, tokens, works in [
            (plain, earlier, False),
            (fido, login.grant(site, fido, site.user), True),
        ]:
            answer = login.post(
                site, "/sshcert", access_token=tokens["access_token"], public_key=key.public
            )
            assert answer.ok == works, answer.text
