"""Gets a certificate with a stored grant. `job` is a record that the gateway keeps."""

from gatepass_client import oauth2


def before_each_login(client, job):
    grant = oauth2.Grant.from_json(job["grant"])
    client.exchange_for_ssh(grant).write(job["key_file"])
