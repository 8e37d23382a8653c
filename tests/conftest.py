"""Settings that keep the whole suite cheap."""

import gc
import os
from contextlib import suppress

import pytest

from qfactor_cli.cli.main import THREAD_VARIABLES

# The command makes the same two settings. Idle threads of the libraries would spin on every core,
# and the garbage collector would walk through all the imported objects again and again.
os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
gc.set_threshold(200_000)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Compile the two large kernels before the parallel workers start, or each would do it."""
    from qfactor_cli import compute, toy
    from tests.support import FLOATING_VOIGTIAN, VOIGTIAN, paper_config

    # A fault here is left for the tests to report.
    with suppress(Exception):
        for signal in (VOIGTIAN, FLOATING_VOIGTIAN):
            compute(paper_config(signal=signal), data=toy.generate(200, 200), workers=1)
