"""Renews a stored grant by hand. `job` is a record that the gateway keeps."""

from gatepass_client import oauth2


def renew(client, job):
    grant = client.renew(oauth2.Grant.from_json(job["grant"]))
    job["grant"] = grant.to_json()  # Store it first, in case what follows fails.
    client.get_certificate(grant).write(job["proxy_file"])
