"""Runs programs at the time when a fixture was made, since its seals hold absolute times."""

import datetime
import time
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from harness.gateways.oauth1 import private_pem


def faketime():
    """The `faketime` command passes on no signal, and fails if a killed one had its process id."""
    [library] = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
    return {"LD_PRELOAD": str(library), "FAKETIME_DONT_FAKE_MONOTONIC": "1", "NO_FAKE_STAT": "1"}


class Clock:
    """It starts at `moment` and then runs. A program keeps this time if it is given `env`."""

    def __init__(self, moment):
        self.offset = moment - int(time.time())
        self.env = faketime() | {"FAKETIME": f"{self.offset:+d}"}

    def now(self):
        return int(time.time()) + self.offset


def use_timeless_https(site):
    """Gives the pages a certificate that is valid by the tests' own clock as well."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=pages")
    life = datetime.datetime(2000, 1, 1), datetime.datetime(9999, 1, 1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *life)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), False)
    pem = builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
    for replica in site["edge"] + site["admin-ui"]:
        (replica.folder / "https.pem").write_bytes(pem)
        (replica.folder / "https.key").write_text(private_pem(key))
    site.ca = str(site["edge"][0].folder / "https.pem")
