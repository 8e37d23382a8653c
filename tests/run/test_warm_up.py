"""Compiling the fits in another process."""

import os

import pytest

from qfactor_cli import compute, toy
from qfactor_cli.local_fit.engines import fit_fixed_shapes, fit_floating_shapes
from qfactor_cli.run import warm_up
from qfactor_cli.run.cores import allowed_cores
from tests.support import FLOATING_VOIGTIAN, VOIGTIAN, paper_config, qfactor, write_job


@pytest.mark.parametrize("is_local", [False, True])
def test_the_warm_up_compiles_for_the_types_of_a_real_run(is_local):
    config = paper_config(signal=FLOATING_VOIGTIAN if is_local else VOIGTIAN)
    compute(config, data=toy.generate(200, 200), workers=1)
    warm_up._fit_no_events(is_local)
    assert len((fit_floating_shapes if is_local else fit_fixed_shapes).signatures) == 1


@pytest.mark.skipif(allowed_cores() < 2, reason="needs a second core")
def test_a_refused_run_does_not_wait_for_the_compiler(tmp_path):
    config = write_job(tmp_path, {"other": [1.0]})
    cache = tmp_path / "cache"
    environment = os.environ | {"QFACTOR_CACHE_DIR": str(cache)}
    done = qfactor("run", config, code=2, fresh=True, env=environment)
    assert "Compiling" in done.stderr
    assert not list(cache.glob("*/*/engines.*"))
