"""Config keys that many sites set, as environment variables."""

from harness.process import free_port

METRICS = "GATEPASS_TELEMETRY__LISTEN"
DEBUG_LOG = {"GATEPASS_LOG__LEVEL": "debug"}
# The site believes `X-Forwarded-For` from loopback, so a test can come from any address.
BEHIND_PROXY = {
    "GATEPASS_EDGE__TRUSTED_PROXIES": '["127.0.0.1"]',
    "GATEPASS_ADMIN_UI__TRUSTED_PROXIES": '["127.0.0.1"]',
}


def shared_site_env():
    """For a site that many tests use and watch. Their failed sign-ins must not add up."""
    own = {METRICS: f"127.0.0.1:{free_port()}"}
    own["GATEPASS_TRANSACTIONS__LIMITS__FAILURES_PER_ADDRESS"] = 10_000
    return DEBUG_LOG | BEHIND_PROXY | own
