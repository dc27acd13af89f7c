"""Migrating a large ledger takes disk, and not memory."""

import re
import subprocess
from contextlib import suppress
from pathlib import Path

from harness.load.filling import NUMBERS
from harness.process import BINARY, wait_until
from harness.sites import records
from harness.sites.cluster import Cluster
from harness.sites.first_release import RELEASE
from harness.sites.tampering import sql

COLUMNS = """at, kind, username, consumer_key, gateway_name, serial, subject, not_before, not_after,
    user_address, gateway_address, actor, detail"""


def peak_megabytes_of_migrating(folder, entries):
    site = Cluster(folder, replicas=1)
    records.load(site, RELEASE)
    model = "(SELECT * FROM ledger WHERE kind = 'ssh_issued' LIMIT 1)"
    copy = f"INSERT INTO ledger ({COLUMNS}) SELECT {COLUMNS} FROM n, {model}"
    sql(site, f"{NUMBERS.format(entries)} {copy}")
    peaks = [0]

    def has_finished():
        with suppress(OSError):
            status = Path(f"/proc/{child.pid}/status").read_text()
            peaks.extend(map(int, re.findall(r"VmHWM:\s*(\d+)", status)))
        return child.poll() is not None

    command = [BINARY, "--config", site["transactions"][0].config, "migrate"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        wait_until(has_finished, "the migration", 200)
    assert child.returncode == 0
    assert int(sql(site, "SELECT count(*) FROM ledger WHERE cluster = 'default'")) > entries
    return max(peaks) / 1024


def test_ten_times_the_ledger_takes_hardly_more_memory(tmp_path):
    small, large = (peak_megabytes_of_migrating(tmp_path / str(n), n) for n in (20_000, 200_000))
    print(f"{small:.0f} MB and {large:.0f} MB")
    assert 0 < large < small + 15
