"""A gateway on the command line. Each step is a process of its own, and a file holds the state.

    export GATEPASS_URL=https://localhost:8443/oauth GATEPASS_CA_FILE=gatepass-dev/ca.pem
    export GATEPASS_CONSUMER_KEY=gatepass-… GATEPASS_KEY_FILE=private.pem
    python gateway.py request STATE CALLBACK       # prints the URL for the browser
    python gateway.py collect STATE RETURNED_URL OUT

With the `/oauth2` URL, the steps are `authorize`, `finish`, `renew`, `certify` and `revoke`.
For clusters, give `authorize` its scopes in `GATEPASS_SCOPES`, and use these:

    python gateway.py clusters STATE               # prints the list as JSON
    python gateway.py grant STATE RETURNED_URL     # prints the scope that was granted
    python gateway.py ssh STATE CLUSTER OUT        # writes a key and its certificate
    python gateway.py slurm STATE CLUSTER          # prints slurmrestd's URL and headers

For storage or an API, give `authorize` its audience in `GATEPASS_RESOURCES` too:

    python gateway.py token STATE AUDIENCE SCOPES  # prints a token. SCOPES may be ""

To act as a project's shared account, give `authorize` its name in `GATEPASS_RUN_AS`.
It gets no X.509 certificate, so use the steps for clusters.
"""

import json
import os
import sys
from dataclasses import asdict
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from gatepass_client import (
    Client,
    GatepassError,
    PendingRequest,
    SignatureMethod,
    SshKey,
    SshKeyType,
    oauth2,
)


def main() -> None:
    url, consumer_key = setting("GATEPASS_URL"), setting("GATEPASS_CONSUMER_KEY")
    key, ca_file = Path(setting("GATEPASS_KEY_FILE")).read_bytes(), os.getenv("GATEPASS_CA_FILE")
    timeout = duration("GATEPASS_TIMEOUT") or 60
    method = SignatureMethod(os.getenv("GATEPASS_SIGNATURE", "RSA-SHA256"))
    ssh_key = chosen_ssh_key()

    def one() -> Client:
        return Client(
            url, consumer_key, key, ca_file=ca_file, timeout=timeout, signature_method=method
        )

    def two() -> oauth2.Client:
        return oauth2.Client(url, consumer_key, key, ca_file=ca_file, timeout=timeout)

    match sys.argv[1:]:
        case ["request", state, callback]:
            pending = one().request_certificate(callback, duration("GATEPASS_LIFETIME"))
            save(state, pending)
            print(pending.url)
        case ["collect", state, returned, out]:
            query = dict(parse_qsl(urlsplit(returned).query))
            credential = one().get_certificate(
                PendingRequest.from_json(Path(state).read_bytes()),
                query.get("oauth_token", ""),
                query.get("oauth_verifier", ""),
            )
            credential.write(out)
            log(credential)
            print(credential.username)
        case ["authorize", state, redirect_uri]:
            usual = [oauth2.GETCERT, oauth2.SSH, oauth2.OFFLINE_ACCESS]
            scopes = os.getenv("GATEPASS_SCOPES", "").split() or usual
            resources = os.getenv("GATEPASS_RESOURCES", "").split()
            authorization = two().request_authorization(
                redirect_uri, scopes, resources=resources, run_as=os.getenv("GATEPASS_RUN_AS")
            )
            save(state, authorization)
            print(authorization.url)
        case ["finish", state, returned, out]:
            client = two()
            authorization = oauth2.PendingAuthorization.from_json(Path(state).read_bytes())
            fetch(client, client.get_grant(authorization, returned), ssh_key, state, out)
        case ["renew", state, out]:
            client, grant = two(), load(state)
            fetch(client, client.renew(grant), ssh_key, state, out)
        case ["certify", state, public_key]:
            client = two()
            grant = renewed(client, state)
            lifetime = duration("GATEPASS_LIFETIME")
            print(client.certify_ssh_key(grant, Path(public_key).read_bytes(), lifetime))
        case ["revoke", state]:
            two().revoke(load(state))
        case step:
            on_clusters(two(), step)


def on_clusters(client: oauth2.Client, step: list[str]) -> None:
    lifetime = duration("GATEPASS_LIFETIME")
    match step:
        case ["clusters", _]:
            print(json.dumps([asdict(cluster) for cluster in client.clusters()]))
        case ["grant", state, returned]:
            authorization = oauth2.PendingAuthorization.from_json(Path(state).read_bytes())
            grant = client.get_grant(authorization, returned)
            save(state, grant)
            print(*grant.scope)
        case ["ssh", state, cluster, out]:
            client.exchange_for_ssh(load(state), lifetime, cluster=cluster).write(out)
        case ["slurm", state, cluster]:
            token = client.exchange_for_slurm(load(state), lifetime, cluster=cluster)
            log(token)
            end = int(token.expires_at.timestamp())
            print(json.dumps({"url": token.url, "headers": token.headers, "expires_at": end}))
        case ["token", state, resource, scopes]:
            bearer = client.exchange_for_token(load(state), resource, scopes.split(), lifetime)
            log(bearer)
            print(bearer.token)
        case _:
            sys.exit("Error: expected one of the steps at the top of gateway.py")


def load(state: str) -> oauth2.Grant:
    return oauth2.Grant.from_json(Path(state).read_bytes())


def renewed(client: oauth2.Client, state: str) -> oauth2.Grant:
    grant = client.renew(load(state))
    save(state, grant)
    return grant


def chosen_ssh_key() -> SshKey | None:
    if path := os.getenv("GATEPASS_SSH_KEY_FILE"):
        return SshKey.read(Path(path).read_bytes())
    if name := os.getenv("GATEPASS_SSH_KEY_TYPE"):
        return SshKey.generate(SshKeyType(name))
    return None


def fetch(
    client: oauth2.Client, grant: oauth2.Grant, ssh_key: SshKey | None, state: str, out: str
) -> None:
    if ssh_key:
        log(ssh_key)
        grant = grant.with_ssh_key(ssh_key)
    # This comes first, so that the grant and its SSH key are kept even if what follows fails.
    save(state, grant)
    credential = client.get_certificate(grant, duration("GATEPASS_LIFETIME"))
    credential.write(out)
    ssh = client.get_ssh_certificate(grant, duration("GATEPASS_LIFETIME"))
    ssh.write(f"{out}.ssh")
    log(credential, ssh)
    print(grant.username)


def save(path: str, state: PendingRequest | oauth2.PendingAuthorization | oauth2.Grant) -> None:
    with open(path, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(state.to_json())
    log(state)


def log(*values: object) -> None:
    """The library's objects show no secret."""
    print(*values, sep="\n", file=sys.stderr)


def setting(name: str) -> str:
    return os.getenv(name) or sys.exit(f"Error: set {name}")


def duration(name: str) -> int | None:
    return int(os.environ[name]) if name in os.environ else None


if __name__ == "__main__":
    try:
        main()
    except GatepassError as error:
        sys.exit(f"Error: {error!r}")
    except (OSError, ValueError) as error:
        sys.exit(f"Error: {error}")
