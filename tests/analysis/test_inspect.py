import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qfactor_cli.analysis.inspection import fit_again
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import from_arrays
from qfactor_cli.plots.event_fit import projection
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.run.fitter import Fitter
from qfactor_cli.toy import generate
from tests.support import VOIGTIAN, paper_config, write_job


def test_neighbours_by_brute_force_and_the_fit_as_stored(run, command):
    done = command("inspect", run.config, "--entry", 77, "--plot", "fit.png")
    cos_theta, phi = run.events["cos_theta"], run.events["phi"]
    distances = np.hypot((cos_theta - cos_theta[77]) / 2, (phi - phi[77]) / (2 * np.pi))
    nearest = 30 + np.argsort(distances[30:])[:100]
    np.testing.assert_array_equal(done.numbers("entry"), nearest)
    np.testing.assert_allclose(done.numbers("distance"), distances[nearest])
    np.testing.assert_array_equal(done.numbers("weight"), run.events["w"][nearest])
    np.testing.assert_array_equal(done.numbers("m3pi"), run.events["m3pi"][nearest])
    assert f"Q = {run.output['Q'][77]:.4f}" in done.err
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")

    found = json.loads(command("inspect", run.config, "--entry", 77, "--json").out)
    for name in set(run.output) - {"Q_replicas"}:
        assert found[name] == run.output[name][77], name
    assert found["parameters"]["signal_yield"]["value"] == found["fit_n_signal"]


def test_the_drawn_curves_hold_the_fitted_yields_along_each_reference():
    flat, falling = {"shape": "polynomial", "degree": 0}, {"shape": "exponential", "slope": -2}
    config = paper_config(
        reference=[{"column": "m3pi", "range": [0.68, 0.88]}, {"column": "extra", "range": [0, 3]}],
        signal={"shape": "product", "factors": [VOIGTIAN, falling | {"slope": -9}]},
        background={"shape": "product", "factors": [flat, falling]},
    )
    dataset = from_arrays(generate(300, 300))
    fit = fit_again(Fitter(prepare(load_config(config), dataset)), 5, dataset)
    signal, background = fit.densities(fit.reference[:, None])[:, 0]
    assert signal / (signal + background) == pytest.approx(fit.columns["Q"])
    for axis in (0, 1):
        x, densities = projection(fit, axis)
        yields = [fit.columns["fit_n_signal"], fit.columns["fit_n_background"]]
        np.testing.assert_allclose(densities.sum(axis=1) * (x[1] - x[0]), yields, rtol=1e-3)


def test_rows_may_be_counted_in_one_file_and_no_run_is_needed(tmp_path, command):
    job = write_job(tmp_path, generate(100, 100), input={"files": "*.parquet"})
    pq.write_table(pa.table(more := generate(100, 100, seed=1)), "more.parquet")
    done = command("inspect", job, "--entry", 3, "--file", "more.parquet")
    assert (done.numbers("entry")[0], done.numbers("phi")[0]) == (203, more["phi"][3])
    assert f"row 3 of {tmp_path / 'more.parquet'}" in done.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--entry", 3000], "has 3,000 rows"),
        (["--entry", -1], "counted from 0"),
        (["--entry", 0], "status 4: outside the range"),
        (["--entry", 25], "status 5"),
        (["--entry", 50, "--file", "other.root"], "not among input.files"),
        (["--entry", 50, "--set", "neighbours.n_c=60"], "n_c is 60, but was 100"),
    ],
)
def test_bad_input(run, command, arguments, words):
    with pytest.raises(InputError, match=words):
        command("inspect", run.config, *arguments)


def test_other_settings_can_be_tried(run, command):
    other = ["--set", "neighbours.n_c=60", "--ignore-output"]
    assert len(command("inspect", run.config, "--entry", 50, *other).rows) == 60
