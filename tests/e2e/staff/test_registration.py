"""The registration form, with keys as people paste and save them."""

import base64
import datetime
import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)
from harness.gateways.oauth1 import Gateway, private_pem, problem, public_pem, rsa_key
from harness.gateways.registration import register, registration
from harness.sites.dev import DevSite
from harness.sites.settings import BEHIND_PROXY, DEBUG_LOG

KEY = rsa_key("gateway")
PEM = public_pem(KEY)


def public(encoding, form, key=KEY):
    return key.public_key().public_bytes(encoding, form)


def certificate(encoding):
    name, now = x509.Name.from_rfc4514_string("CN=gateway.example"), datetime.datetime.now()
    builder = x509.CertificateBuilder(name, name, KEY.public_key(), 1, now, now)
    return builder.sign(KEY, hashes.SHA256()).public_bytes(encoding)


FORMS = {
    "PUBLIC KEY": PEM,
    "RSA PUBLIC KEY": public(Encoding.PEM, PublicFormat.PKCS1).decode(),
    "certificate": certificate(Encoding.PEM).decode(),
    "ssh-rsa": public(Encoding.OpenSSH, PublicFormat.OpenSSH).decode() + " ops@gateway\n",
    "base64": "\n".join(PEM.splitlines()[1:-1]),
}
MISHAPS = {
    "untouched": lambda text: text,
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "indented": lambda text: textwrap.indent(text, " \t  "),
    "breaks lost": lambda text: text.replace("\n", ""),
    "breaks as spaces": lambda text: text.replace("\n", " "),
    "byte-order mark": lambda text: f"\ufeff{text}",
    "in a letter": lambda text: f"Morning! My key:\n{textwrap.indent(text, '> ')}\nMany thanks",
}
FILES = {
    "DER": public(Encoding.DER, PublicFormat.SubjectPublicKeyInfo),
    "PKCS#1 DER": public(Encoding.DER, PublicFormat.PKCS1),
    "certificate DER": certificate(Encoding.DER),
    "UTF-16": PEM.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16BE, unmarked": PEM.encode("utf-16-be"),
    "UTF-8 with a mark": PEM.encode("utf-8-sig"),
}

ON_CURVES = {
    "Ed25519": ed25519.Ed25519PrivateKey.generate(),
    "ECDSA P-256": ec.generate_private_key(ec.SECP256R1()),
    "ECDSA P-384": ec.generate_private_key(ec.SECP384R1()),
}

SECRET = rsa_key("pasted by mistake")
PRIVATE = {
    "PKCS#8": private_pem(SECRET),
    "PKCS#1": private_pem(SECRET, PrivateFormat.TraditionalOpenSSL),
    "OpenSSH": private_pem(SECRET, PrivateFormat.OpenSSH),
    "encrypted": SECRET.private_bytes(
        Encoding.PEM, PrivateFormat.PKCS8, BestAvailableEncryption(b"x")
    ).decode(),
    "no armour": "\n".join(private_pem(SECRET).splitlines()[1:-1]),
    "after the public key": PEM + private_pem(SECRET),
}


def stored(staff_site, reply):
    assert reply.status == 200, reply.by_id
    return staff_site.json("gateway", "show", reply.by_id["consumer-key"])


def add_from_file(staff_site, file, content):
    file.write_bytes(content)
    fields = registration(public_key=file).items()
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in fields]
    return staff_site.cli("gateway", "add", "--json", *flags, check=False)


def test_a_new_gateway_is_pending_and_is_refused(staff_site):
    fields = registration()
    reply = register(staff_site, **fields)
    record = stored(staff_site, reply)
    assert {name: record[name] for name in fields} == fields
    assert (record["status"], record["approver"]) == ("pending", "")
    assert record["key_fingerprint"] in reply.text
    assert "What happens next" in reply.text
    refusal = Gateway(staff_site, record["consumer_key"], KEY).initiate()
    assert problem(refusal) == (401, "consumer_key_refused")


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize("form", FORMS)
def test_a_pasted_key_is_found(staff_site, form, mishap):
    reply = register(staff_site, public_key=MISHAPS[mishap](FORMS[form]))
    assert stored(staff_site, reply)["public_key"] == PEM


@pytest.mark.parametrize("kind", ON_CURVES)
def test_a_key_on_a_curve_is_found_in_a_letter_and_as_an_openssh_line(staff_site, kind):
    key = ON_CURVES[kind]
    line = public(Encoding.OpenSSH, PublicFormat.OpenSSH, key).decode() + " ops@gateway"
    for pasted in MISHAPS["in a letter"](public_pem(key)), line:
        record = stored(staff_site, register(staff_site, public_key=pasted))
        assert (record["public_key"], record["key_kind"]) == (public_pem(key), kind.split()[0])


@pytest.mark.parametrize("form", FILES)
def test_a_saved_key_is_found(staff_site, tmp_path, form):
    added = add_from_file(staff_site, tmp_path / "key", FILES[form])
    assert PEM.replace("\n", "\\n") in added.stdout, added.stderr


@pytest.mark.parametrize(
    ("field", "form"),
    [("public_key", form) for form in PRIVATE] + [("name", "PKCS#8"), ("email", "no armour")],
)
def test_a_private_key_is_refused_and_never_kept_or_shown(staff_site, field, form):
    reply = register(staff_site, **{field: PRIVATE[form]})
    assert (reply.status, reply.invalid) == (400, [field])
    assert "private key" in reply.by_id[f"{field}-error"]
    secret_line = PRIVATE[form].splitlines()[-4]
    assert secret_line not in reply.text
    kept = staff_site.everything_kept()
    assert secret_line.encode() not in kept
    assert SECRET.private_numbers().p.to_bytes(128) not in kept


def test_a_private_key_is_not_shown_again_when_another_field_is_wrong(staff_site):
    reply = register(staff_site, email="nobody", public_key=PRIVATE["PKCS#8"])
    assert "private key" in reply.by_id["public_key-error"]
    assert reply.by_id["public_key"].strip() == ""


@pytest.mark.parametrize(
    "content",
    [
        SECRET.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption()),
        PRIVATE["PKCS#1"].encode("utf-16"),
    ],
    ids=["DER", "UTF-16"],
)
def test_a_file_with_a_private_key_is_refused(staff_site, tmp_path, content):
    refused = add_from_file(staff_site, tmp_path / "private.key", content)
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "private.key: this is a private key" in refused.stderr


MISTAKES = {
    "short key": ("public_key", public_pem(rsa_key("short", 1024)), "1024 bits"),
    "P-521": ("public_key", public_pem(ec.generate_private_key(ec.SECP521R1())), "P-256 or P-384"),
    "secp256k1": ("public_key", public_pem(ec.generate_private_key(ec.SECP256K1())), "P-256 or"),
    "half a key": ("public_key", PEM[:200], "No complete public key"),
    "not a key": ("public_key", base64.b64encode(bytes(300)).decode(), "No complete public key"),
    "two keys": ("public_key", PEM + public_pem(rsa_key("user")), "several"),
    "no key": ("public_key", "", "No key"),
    "no name": ("name", " ", "name"),
    "long name": ("name", "x" * 201, "200 characters"),
    "script URL": ("home_url", "javascript:alert(1)//https://", "https://"),
    "no scheme": ("home_url", "gateway.example", "https://"),
    "FTP": ("error_url", "ftp://gateway.example/", "https://"),
    "disguised host": ("error_url", "https://bank.example@evil.example/", "user name"),
    "no address": ("email", "ops", "one email address"),
    "two addresses": ("email", "a@gateway.example, b@gateway.example", "one email address"),
}


@pytest.mark.parametrize(("field", "value", "reason"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_is_marked_and_what_was_typed_is_kept(staff_site, field, value, reason):
    typed = registration(**{field: value})
    reply = register(staff_site, **typed)
    assert (reply.status, reply.invalid) == (400, [field])
    assert reason in reply.by_id[f"{field}-error"]
    assert {name: reply.by_id[name].removeprefix("\n") for name in typed} == typed


@pytest.mark.parametrize(
    "name", ["地震波ポータル", "بوابة العلوم", "Πύλη Ω", "विज्ञान द्वार", "Café 🧬"]
)
def test_a_name_in_any_script_is_kept_and_found(staff_site, name):
    key = stored(staff_site, register(staff_site, name=name))["consumer_key"]
    found = staff_site.json("gateway", "list", "--search", name.upper())
    assert [(each["consumer_key"], each["name"]) for each in found] == [(key, name)]


def test_staff_are_warned_of_a_repeated_name(staff_site):
    assert not stored(staff_site, register(staff_site, name="Protein Portal"))["name_repeated"]
    second = stored(staff_site, register(staff_site, name="ＰＲＯＴＥＩＮ-portal"))
    assert second["name_repeated"]
    listed = staff_site.cli("gateway", "list", "--search", second["consumer_key"]).stdout
    assert "another gateway has this name" in listed
    staff_site.wait_for_empty_outbox()
    [message] = staff_site.mail(second["consumer_key"])
    assert "another gateway has the same name" in message.get_content()


def test_a_form_sent_twice_makes_one_gateway(staff_site):
    fields = registration()
    keys = {register(staff_site, **fields).by_id["consumer-key"] for _ in range(2)}
    listed = staff_site.json("gateway", "list", "--search", fields["name"])
    assert [each["consumer_key"] for each in listed] == list(keys)


def test_the_limits_are_60_an_hour_from_an_address_and_100_pending(tmp_path):
    env = DEBUG_LOG | BEHIND_PROXY
    with DevSite(tmp_path / "dev", env=env) as staff_site, ThreadPoolExecutor(4) as pool:

        def statuses(address, count):
            return sorted(pool.map(lambda _: register(staff_site, address).status, range(count)))

        assert statuses("192.0.2.1", 64) == [200] * 60 + [429] * 4
        refused = register(staff_site, "192.0.2.1", name="Kept")
        assert "60 registrations in an hour" in refused.text
        assert refused.by_id["name"] == "Kept"
        assert 3000 < int(refused.headers["Retry-After"]) <= 3600

        staff_site.sql("registry", "UPDATE clients SET created_at = created_at - 3600")
        assert statuses("192.0.2.1", 44) == [200] * 40 + [429] * 4
        assert "100 registrations are waiting" in register(staff_site, "192.0.2.2").text

        waiting = staff_site.json("gateway", "list", "--status", "pending")
        staff_site.cli("gateway", "reject", waiting[0]["consumer_key"])
        assert statuses("192.0.2.2", 2) == [200, 429]
