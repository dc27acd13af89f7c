"""`gatepass-login` against a site that counts its requests, fails or lies."""

import re
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import unquote_plus

import pytest
from harness.fakes.hostile_site import HostileSite
from harness.process import run
from harness.servers.sshd import Key
from harness.sites.clocks import shifted
from harness.users.login import LOGIN, Laptop

HOST_KEY = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
DIRECTIVE = "\n    LocalCommand planted"
HOSTILE = [
    f"a{DIRECTIVE}",
    "a\rplanted",
    'a" planted',
    "$(planted)",
    "`planted`",
    "-oplanted",
    "%d",
]
ESCAPES = "a\x1b]0;title\x07\x9b2J\u202e"
DOWN = 503, {"error": "temporarily_unavailable", "error_description": "Try later."}


@pytest.fixture
def site(tmp_path):
    with HostileSite(tmp_path) as site:
        yield site


@pytest.fixture
def laptop(site, tmp_path):
    return Laptop(tmp_path, site)


@pytest.fixture
def signed_in(site, laptop):
    laptop.sign_in(browse=site.browse)
    site.requests.clear()
    return laptop


def try_to_sign_in(laptop):
    return laptop.sign_in(browse=laptop.site.browse, check=False)


def read_by_ssh(laptop):
    files = [*laptop.dir.glob("ssh_config"), *laptop.dir.glob("alpine*")]
    return "".join(file.read_text() for file in files)


def renew_at_once(laptop):
    laptop.certificate("alpine").unlink()
    with (
        laptop.site.holding_tokens(until=lambda: len(laptop.runs_at_the_lock()) == 20),
        ThreadPoolExecutor(20) as pool,
    ):
        return list(pool.map(lambda _: laptop.login("renew", check=False), range(20)))


def later(laptop, offset, *arguments):
    """Runs it with the clock ahead."""
    return run(*shifted(offset), LOGIN, *arguments, "--dir", laptop.dir, check=False)


def test_renew_is_silent_and_asks_nothing_until_half_the_lifetime(site, signed_in):
    for done in signed_in.login("renew"), later(signed_in, "+25m", "renew"):
        assert (done.returncode, done.stdout, done.stderr, site.routes) == (0, "", "", [])
    for _ in range(2):
        done = later(signed_in, "+35m", "renew")
        assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
        assert site.routes == ["/token", "/clusters"]


def test_after_the_last_day_it_says_what_to_type(site, signed_in):
    for command in "renew", "status":
        done = later(signed_in, "+2d", command)
        assert done.returncode == 1 and f"type: gatepass-login {site.oauth2_url}" in done.stderr
    assert not site.routes


def test_once_it_knows_that_the_grant_has_ended_it_keeps_saying_so(site, signed_in):
    site.answers["/token"] = 400, {"error": "invalid_grant"}
    for arguments in ["renew", "--force"], ["renew"], ["status"]:
        assert "To sign in again, type:" in signed_in.fails(*arguments)
    site.answers = {}
    assert signed_in.login("renew").stderr == "" and not signed_in.status()["last_failure"]


def test_renew_names_a_cluster_that_is_not_held(signed_in):
    assert "alpin" in signed_in.fails("renew", "--cluster", "alpin")


def test_renew_says_what_to_type_when_its_key_has_gone(signed_in):
    (signed_in.dir / "gatepass-key").unlink()
    assert "To sign in again, type:" in signed_in.fails("renew", "--force")


def test_twenty_at_once_make_one_renewal(site, signed_in):
    assert [done.returncode for done in renew_at_once(signed_in)] == [0] * 20
    assert site.routes == ["/token", "/clusters"]


def test_twenty_at_once_share_one_failure_and_the_next_run_recovers(site, signed_in):
    site.answers["/token"] = DOWN
    runs = renew_at_once(signed_in)
    assert all(done.returncode == 1 and "Try later." in done.stderr for done in runs)
    assert site.routes == ["/token"] and signed_in.status()["last_failure"]
    site.answers = {}
    signed_in.login("renew")
    assert signed_in.certificate("alpine").exists() and not signed_in.status()["last_failure"]


def test_it_renews_at_a_site_that_has_no_exchange(site, signed_in):
    before, site.has_exchange = signed_in.certificate("alpine").read_text(), False
    assert signed_in.login("renew", "--force").stderr == ""
    assert site.routes == ["/token", "/token", "/clusters", "/sshcert"]
    assert signed_in.certificate("alpine").read_text() != before


@pytest.mark.parametrize("route", ["/token", "/sshcert"])
def test_a_failed_renewal_leaves_ssh_what_it_had(site, signed_in, route):
    site.has_exchange = route == "/token"
    before, site.answers[route] = read_by_ssh(signed_in), DOWN
    assert "no certificate for Alpine" in signed_in.fails("renew", "--force")
    assert read_by_ssh(signed_in) == before


def test_logout_keeps_a_grant_that_it_could_not_end_unless_forced(site, signed_in):
    site.answers["/revoke"] = DOWN
    assert "--force" in signed_in.fails("logout") and signed_in.certificate("alpine").exists()
    assert f"{site.oauth2_url}/account" in signed_in.login("logout", "--force").stderr
    assert not signed_in.dir.exists()


def test_a_damaged_grant_file_is_named_and_a_sign_in_mends_it(site, signed_in):
    (signed_in.dir / "gatepass-grant.json").write_text("{")
    assert "gatepass-grant.json is damaged" in signed_in.fails("renew")
    signed_in.sign_in(browse=site.browse)
    assert signed_in.status()["url"] == site.oauth2_url


def test_a_forced_logout_clears_a_damaged_folder_for_the_next_sign_in(site, laptop):
    laptop.use_dir(laptop.home / "centre")
    laptop.sign_in(browse=site.browse)
    (laptop.dir / "gatepass-grant.json").write_text("{")
    assert "--force" in laptop.fails("logout")
    assert "the site was not told" in laptop.login("logout", "--force").stderr
    assert not (laptop.dir / "gatepass-key").exists()
    laptop.sign_in(browse=site.browse)


def test_logout_only_warns_of_a_config_that_it_cannot_change(site, signed_in):
    signed_in.user_config.mkdir()
    assert "was not removed" in signed_in.login("logout").stderr
    assert site.routes == ["/revoke"] and not signed_in.dir.exists()


def test_a_key_that_cannot_be_read_is_not_replaced(signed_in):
    key = signed_in.dir / "gatepass-key"
    key.write_text("mine")
    assert "cannot use the key" in signed_in.fails(*signed_in.to_site)
    assert key.read_text() == "mine"


@pytest.mark.parametrize("name", ["alpine-cert.pub", "alpine.known_hosts", "alpine.key"])
def test_a_clusters_id_cannot_name_a_file_of_the_users(laptop, name):
    (laptop.home / name).write_text("mine")
    assert f"{name} is somebody else's" in laptop.fails(*laptop.to_site, "--dir", laptop.home)


def test_it_warns_of_a_key_that_ssh_cannot_load(site, laptop):
    key = Key(laptop.home)
    key.path.write_bytes(key.path.read_bytes().replace(b"\n", b"\r\n"))
    assert "Windows line ends" in laptop.sign_in("--key", key.path, browse=site.browse).stderr


def test_another_sites_grant_and_another_persons_config_are_left_alone(signed_in, tmp_path):
    (tmp_path / "other").mkdir()
    with HostileSite(tmp_path / "other") as other:
        assert "logout` first" in signed_in.fails(other.oauth2_url, "--ca", other.ca)
    (signed_in.home / "ssh_config").write_text("Host mine\n")
    assert "somebody else's file" in signed_in.fails(*signed_in.to_site, "--dir", signed_in.home)


def test_only_the_public_half_of_a_key_is_sent(site, laptop):
    key, urls = Key(laptop.home), []
    laptop.sign_in("--key", key.path, browse=lambda url: [urls.append(url), site.browse(url)])
    sent = unquote_plus("".join(urls + [body for _, body in site.requests]))
    assert key.public.split()[1] in sent
    assert not any(line in sent for line in key.path.read_text().splitlines() if len(line) > 20)


def test_the_listener_takes_only_its_own_state_from_its_own_site(site, laptop):
    def browse(url):
        assert site.browse(url, state="guessed").status_code == 404
        site.browse(url, iss="https://other.example/oauth2")

    assert "another site" in laptop.sign_in(browse=browse, check=False).stderr
    assert "/token" not in site.routes


@pytest.mark.parametrize("field", ["id", "hosts", "jump", "known_hosts"])
def test_a_hostile_list_of_clusters_is_refused(site, laptop, field):
    more = {"id": ["../a", "*"], "hosts": ["*", f"a:22{DIRECTIVE}"], "known_hosts": []}
    more = (more | {"jump": ["a,b", "me@a", "alpine", "127.0.0.1:1"]})[field]
    for text in HOSTILE[: 3 if field == "known_hosts" else None] + more:
        values = {
            "id": text,
            "jump": text,
            "hosts": ["a", text],
            "known_hosts": [f"{text} {HOST_KEY}"],
        }
        site.cluster[field] = values[field]
        assert "not safe to use" in try_to_sign_in(laptop).stderr, text
    assert not list(laptop.home.iterdir())


def test_a_hostile_user_name_is_refused(site, laptop):
    for site.principal in HOSTILE:
        assert "not safe to use" in try_to_sign_in(laptop).stderr, site.principal
        assert read_by_ssh(laptop) == ""


def test_a_site_that_turns_hostile_changes_nothing_but_the_certificate(site, signed_in):
    def the_rest():
        return read_by_ssh(signed_in).replace(signed_in.certificate("alpine").read_text(), "")

    before = the_rest()
    site.cluster["hosts"] = [f"a{DIRECTIVE}"]
    assert "not safe to use" in signed_in.fails("renew", "--force")
    assert the_rest() == before


def test_free_text_reaches_no_file_that_ssh_reads(site, laptop):
    site.cluster["name"], site.after_certificate = f"Alpine{DIRECTIVE}", f" note{DIRECTIVE}"
    laptop.sign_in(browse=site.browse)
    assert "planted" not in read_by_ssh(laptop)
    assert laptop.settings("alpine", "-F", laptop.dir / "ssh_config")["user"] == "alice"


def test_a_certificate_for_another_key_is_refused(site, laptop, tmp_path):
    site.certified_key = Key(tmp_path).public
    assert "for another key" in try_to_sign_in(laptop).stderr
    assert not laptop.certificate("alpine").exists()


def test_the_site_cannot_drive_the_terminal(site, laptop):
    site.cluster["name"] = ESCAPES
    shown = [laptop.sign_in(browse=site.browse).stdout]
    for error in "invalid_request", "invalid_grant":
        site.answers["/token"] = 400, {"error": error, "error_description": ESCAPES}
        shown += [laptop.fails("renew", "--force")]
        status = laptop.login("status", check=False)
        shown += [status.stdout + status.stderr]
    begun = {"device_code": "a", "user_code": ESCAPES, "expires_in": 9, "interval": 1}
    begun["verification_uri"] = f"{site.oauth2_url}/{ESCAPES}"
    site.answers["/device_authorization"] = 200, begun
    shown += [laptop.fails(*laptop.to_site, "--device")]
    for text in shown:
        assert "title" in text and not re.search("[\x1b\x07\x9b\u202e]", text), text
