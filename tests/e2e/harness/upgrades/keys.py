"""The keys of a fixture's site, none of which is committed.

Those that stored data is tied to come from a public phrase, and the others are made afresh.
"""

import hashlib

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from joserfc import jwt
from joserfc.jwk import RSAKey

from harness.gateways.oauth1 import private_pem, rsa_key

PHRASE = "These keys are public, and are only for Gatepass's test fixtures."
ID_TOKENS, SLURM = "id-token.key", "alpine.slurm.key"


def derive(label):
    return hashlib.sha256(f"{PHRASE} {label}".encode()).digest()


def ssh_key(label):
    return Ed25519PrivateKey.from_private_bytes(derive(label))


def public_line(key):
    openssh = serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
    return key.public_key().public_bytes(*openssh).decode()


def write_private(path, text):
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    path.touch(0o600)
    path.write_text(text)


def write_ssh_key(path, key):
    write_private(path, private_pem(key, serialization.PrivateFormat.OpenSSH))


def write_site_keys(site):
    """Each file is in the release's own format, so today's `init` has no say in it."""
    sealing = "".join(f"key {derive(label).hex()}\n" for label in ("in use", "next"))
    alpine = Ed25519PrivateKey.generate()
    for folder in folders(site, "issuer"):
        write_private(folder / "seal.key", sealing)
        for name in (ID_TOKENS, SLURM):
            ring = rsa_key(name), rsa_key(f"next {name}")
            write_private(folder / name, "".join(map(private_pem, ring)))
        write_ssh_key(folder / "alpine.ca.key", alpine)
    for folder in folders(site, "transactions"):
        write_private(folder / "name.key", derive("names").hex())


def verified_claims(token, file):
    """The token must be signed by the first key in that file."""
    return jwt.decode(token, RSAKey.import_key(rsa_key(file)), ["RS256"]).claims


def folders(site, component):
    """The folder that later replicas are copied from comes first."""
    return [site.setup / component, *(replica.folder for replica in site[component])]
