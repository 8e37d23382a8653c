import os
import subprocess
import sys
from pathlib import Path

import pytest


def collected(hash_seed):
    listing = subprocess.run(
        [sys.executable, "-m", "pytest", "--collect-only", "--quiet", "-m", ""],
        cwd=Path(__file__).parents[1],
        env={**os.environ, "PYTHONHASHSEED": hash_seed},
        capture_output=True,
        text=True,
        check=True,
    )
    return [line for line in listing.stdout.splitlines() if "::" in line]


@pytest.mark.ci
def test_every_process_collects_the_same_tests():
    # Parallel workers abort if their lists differ, which a name made from the clock or the order
    # of a set brings about only now and then.
    first = collected("1")
    assert first
    assert collected("2") == first
