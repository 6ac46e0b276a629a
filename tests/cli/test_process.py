import platform

import pytest
from helpers import python

GAPS = """
import os, time
from pathlib import Path
from sbart_jax.cli import process
process._TRIM_INTERVAL = 0.05
process.tune_process()

def megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20

blocks = [b"x" * 2**21 for _ in range(100)]
before = megabytes()
del blocks[::2]
for _ in range(600):
    if before - megabytes() > 90:
        break
    time.sleep(0.05)
print(before - megabytes())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is tuned")
def test_gaps_between_arrays_go_back_to_the_system():
    done = python("-c", GAPS)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(100, abs=10)
