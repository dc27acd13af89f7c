"""Gets an SSH certificate for one user, with a terminal in place of a web site."""

import os
from pathlib import Path

from gatepass_client import oauth2

client = oauth2.Client(
    os.environ["GATEPASS_URL"],
    os.environ["GATEPASS_CONSUMER_KEY"],
    Path("private.pem").read_bytes(),
    ca_file=os.getenv("GATEPASS_CA_FILE"),
)

pending = client.request_authorization("https://localhost:9000/back", [oauth2.SSH])
print("Open this address and sign in:", pending.url)
returned = input("Then paste the address at which the browser stops:\n")

grant = client.get_grant(pending, returned.strip())
client.get_ssh_certificate(grant).write("id_gateway")
print("id_gateway now logs in as", grant.username)
