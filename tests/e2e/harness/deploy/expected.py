"""What every way of deploying is held to."""

from harness.process import ROOT

DEPLOY = ROOT / "deploy"
# `tests/run` installs tests/conda.txt here.
CONDA_TOOLS = ROOT / "target/conda/bin"
PORTS = {"edge": 443, "admin-ui": 8444, "registry": 7401, "transactions": 7402, "issuer": 7403}
COMPONENTS = list(PORTS)
SERVICES = ["registry", "transactions", "issuer"]

# All that a component may call, leaving aside DNS, telemetry and the upkeep of its host.
CALLS = {
    "edge": {"registry", "transactions", "issuer"},
    "admin-ui": {"registry"},
    "registry": {"transactions", "issuer", "database", "mail"},
    "transactions": {"database"},
    "issuer": {"registry", "transactions", "myproxy", "directory", "radius", "providers"},
}
BACKEND_PORTS = {
    "myproxy": 7512,
    "database": 5432,
    "mail": 587,
    "providers": 443,
    "directory": 636,
    "radius": 1812,
}
# Every other port is TCP.
UDP_PORTS = {BACKEND_PORTS["radius"]}
