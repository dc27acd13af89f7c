"""Requests from any address, to a site that has the settings `BEHIND_PROXY`."""

import secrets

from harness.gateways.oauth1 import CALLBACK, certreq


def coming_from(address=None):
    fresh = f"2001:db8:{secrets.token_hex(2)}:{secrets.token_hex(2)}::1"
    return {"X-Forwarded-For": address or fresh}


def initiate_from(gateway, address):
    request = gateway.sign("initiate", {"certreq": certreq()}, callback_uri=CALLBACK)
    request.headers.update(coming_from(address))
    return gateway.send(request)
