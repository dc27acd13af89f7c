"""Three ways to choose the key that a grant's SSH certificates are for."""

from pathlib import Path

from gatepass_client import SshKey, SshKeyType


def for_servers_in_fips_mode(grant):
    return grant.with_ssh_key(SshKey.generate(SshKeyType.ECDSA))


def for_a_key_that_you_have(grant, private_file):
    return grant.with_ssh_key(SshKey.read(Path(private_file).read_bytes()))


def for_a_key_in_an_agent_or_a_token(client, grant, public_file):
    return client.certify_ssh_key(grant, Path(public_file).read_text())  # The certificate's line.
