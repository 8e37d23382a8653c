"""The kernels for a CPU without wide vectors, and with every index checked."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.ci
def test_kernels_stay_in_bounds_on_a_plain_cpu():
    plain = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-m", "pytest", "-qx", "-pno:cacheprovider", "-m", "kernels"]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | plain, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
