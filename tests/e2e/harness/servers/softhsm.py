"""SoftHSM2's tokens, set up as docs/operators/keys.md says."""

import contextlib
import secrets
from pathlib import Path
from urllib.parse import quote

from harness.process import run

MODULE = "/usr/lib/softhsm/libsofthsm2.so"
ED25519, P256, P384, P521 = "EC:edwards25519", "EC:prime256v1", "EC:secp384r1", "EC:secp521r1"
RSA = "rsa:2048"


class SoftHsm:
    """A store of tokens in `folder`. Whatever is to use them needs `env`."""

    def __init__(self, folder):
        self.folder, self.tokens = folder, folder / "tokens"
        self.tokens.mkdir(parents=True)
        config = folder / "softhsm2.conf"
        config.write_text(f"directories.tokendir = {self.tokens}\n")
        self.env = {"SOFTHSM2_CONF": config}


class Token:
    """A new token. Its URIs name `module`."""

    def __init__(self, hsm, label, module=MODULE):
        self.hsm, self.label, self.module = hsm, label, module
        self.pin, self.pin_file = f"pin{secrets.token_hex(8)}", hsm.folder / secrets.token_hex(4)
        self.pin_file.write_text(f"{self.pin}\n")
        before = set(hsm.tokens.iterdir())
        flags = ["--label", label, "--pin", self.pin, "--so-pin", secrets.token_hex(8)]
        run("softhsm2-util", "--init-token", "--free", *flags, env=hsm.env)
        [self.folder] = set(hsm.tokens.iterdir()) - before

    def generate(self, label, kind=ED25519, *more):
        """Gives the URI of a new key that cannot leave the token."""
        flags = ["--module", MODULE, "--token-label", self.label, "--login", "--pin", self.pin]
        flags += ["--keypairgen", "--key-type", kind, "--usage-sign", "--sensitive"]
        flags += ["--label", label, "--id", secrets.token_hex(4), *more]
        made = run("pkcs11-tool", *flags, env=self.hsm.env).stdout
        assert "sensitive, always sensitive, never extractable, local" in made, made
        return self.uri(label)

    def name(self, label):
        """As the log and the metrics have it."""
        return f"pkcs11:token={self.label};object={label}"

    def uri(self, label):
        path = f"token={quote(self.label)};object={quote(label)}"
        return f"pkcs11:{path}?module-path={self.module}&pin-source={self.pin_file}"

    def gnutls(self, tool, *flags):
        env = self.hsm.env | {"GNUTLS_PIN": self.pin}
        return run(tool, "--provider", MODULE, *flags, env=env).stdout

    def self_signed(self, label):
        """Gives the file of a CA certificate for this key."""
        template, certificate = (self.hsm.folder / f"{label}.{it}" for it in ("template", "pem"))
        template.write_text(f'cn = "{label}"\nca\ncert_signing_key\nexpiration_days = 365\n')
        flags = ["--load-privkey", self.uri(label).split("?")[0], "--template", template]
        certificate.write_text(self.gnutls("certtool", "--generate-self-signed", *flags))
        return certificate

    @contextlib.contextmanager
    def lost(self):
        away = self.folder.rename(self.hsm.folder / self.folder.name)
        try:
            yield
        finally:
            away.rename(self.folder)


class Shim:
    """SoftHSM behind token_shim.c, which counts logins and can misbehave."""

    def __init__(self, folder):
        self.folder, self.module = folder, folder / "shim.so"
        folder.mkdir()
        flags = ["-shared", "-fPIC", f'-DREAL="{MODULE}"', f'-DFOLDER="{folder}"']
        run("cc", *flags, "-o", self.module, Path(__file__).with_name("token_shim.c"), "-ldl")

    def count(self, name):
        """`name` is `logins` or `waiting`."""
        file = self.folder / name
        return file.stat().st_size if file.exists() else 0

    @contextlib.contextmanager
    def made_to(self, fault):
        """`fault` is `hang`, `slow`, `fail` or `rw-only`."""
        (self.folder / fault).touch()
        try:
            yield
        finally:
            (self.folder / fault).unlink()
