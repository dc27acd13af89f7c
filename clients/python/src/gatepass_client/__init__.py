"""A science gateway's side of Gatepass.

    client = Client("https://portal.example.org/oauth", consumer_key, private_key)

    pending = client.request_certificate("https://gateway.example.org/back")
    # Store `pending.to_json()` in the user's session, and send the browser to `pending.url`.

    # The callback brings `oauth_token` and `oauth_verifier`.
    credential = client.get_certificate(PendingRequest.from_json(stored), token, verifier)
    credential.write("x509up_alice")

`oauth2.Client` adds renewal, SSH certificates, and tokens for Slurm, storage and APIs. `Keeper`
shares a grant's credentials among several workers.
"""

from . import oauth2
from ._cluster import Cluster, SlurmToken
from ._credential import Credential, UserKey
from ._errors import (
    CallbackMismatchError,
    ConfigError,
    GatepassError,
    KeyMismatchError,
    ProtocolError,
    RefusedError,
    TransportError,
)
from ._keeper import Keeper
from ._oauth1 import Client, PendingRequest, SignatureMethod
from ._resource import ResourceToken
from ._ssh import SshCredential
from ._ssh_key import SshKey, SshKeyType
from ._store import FileStore, Store

__all__ = [
    "CallbackMismatchError",
    "Client",
    "Cluster",
    "ConfigError",
    "Credential",
    "FileStore",
    "GatepassError",
    "Keeper",
    "KeyMismatchError",
    "PendingRequest",
    "ProtocolError",
    "RefusedError",
    "ResourceToken",
    "SignatureMethod",
    "SlurmToken",
    "SshCredential",
    "SshKey",
    "SshKeyType",
    "Store",
    "TransportError",
    "UserKey",
    "oauth2",
]
