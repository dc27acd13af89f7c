"""Runs a command with GATEPASS_TEST_POSTGRES naming a new PostgreSQL server."""

import os
import subprocess
import sys

from harness.servers.postgres import Postgres

with Postgres() as server:
    environment = os.environ | {"GATEPASS_TEST_POSTGRES": server.url()}
    sys.exit(subprocess.call(sys.argv[1:], env=environment))
