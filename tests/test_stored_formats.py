"""Outputs and configs stored by earlier releases. Never regenerate these files; add a folder."""

import numpy as np
import pytest

import qfactor_cli
from qfactor_cli.version import FORMAT_VERSION
from tests.support import ROOT


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("suffix", ["root", "parquet", "arrow", "csv"])
def test_a_stored_output_opens_whole(version, suffix):
    folder = ROOT / "tests" / "data" / f"format-{version}"
    stored = qfactor_cli.load(folder / "config.yaml", settings=[f"output.file={folder}/q.{suffix}"])
    fresh = qfactor_cli.compute(folder / "config.yaml")
    assert len(stored.columns) == 14
    for name in stored.columns:
        np.testing.assert_allclose(stored[name], fresh[name], rtol=1e-3, atol=1e-3, err_msg=name)
    assert stored.yields().errors == pytest.approx(fresh.yields().errors, rel=1e-3)
