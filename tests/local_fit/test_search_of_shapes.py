"""The short cuts in the search for shape parameters, against the long way."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.drifting_toys import HIGH, LOW, drifting, drifting_config
from benchmarks.families import FAMILIES, generate, prepared
from qfactor_cli.config.load import load_config
from qfactor_cli.io.dataset import from_arrays
from qfactor_cli.local_fit import numpy_formulas, results
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.run.fitter import Fitter


def lowest_on_a_grid(masses):
    """The NLL of a Gaussian over a flat background, whose yields add up to the events."""
    mean, sigma = np.meshgrid(np.linspace(5.25, 5.31, 31), np.geomspace(0.005, 0.08, 15))
    law = stats.norm(mean.reshape(-1, 1), sigma.reshape(-1, 1))
    peak, flat = law.pdf(masses) / (law.cdf(HIGH) - law.cdf(LOW)), 1 / (HIGH - LOW)
    low, high = np.zeros((len(peak), 1)), np.ones((len(peak), 1))
    for _ in range(20):
        share = (low + high) / 2
        rises = np.sum((peak - flat) / (flat + share * (peak - flat)), axis=1, keepdims=True) > 0
        low, high = np.where(rises, share, low), np.where(rises, high, share)
    logs = np.log(masses.size * (flat + share * (peak - flat)))
    return masses.size - logs.sum(axis=1).max()


@pytest.mark.parametrize("signal", [0, 300])
def test_a_weak_peak_that_may_move_is_found_wherever_it_is_best(signal):
    rng = np.random.default_rng(4)
    events = drifting(rng, signal, 8000, 1)
    events["m"] = np.where(events["truth"], events["m"], rng.uniform(LOW, HIGH, events["m"].size))
    config = drifting_config("local", 1) | {"background": {"shape": "polynomial", "degree": 0}}
    ready = prepare(load_config(config), from_arrays(events))
    fitter, excess = Fitter(ready), []
    for position in range(0, ready.size, 100):
        row, neighbours, _ = fitter.fit_one(position)
        excess.append(row[results.NLL] - lowest_on_a_grid(ready.events.reference[0, neighbours]))
    assert max(excess) < 0.1
    assert np.mean(np.array(excess) < 0.01) > 0.97


@pytest.mark.kernels
@pytest.mark.parametrize(
    "name", ["Voigtian with free σ, quadratic", "Gaussian, ARGUS with free cutoff"]
)
def test_interpolated_norms_give_the_nll_of_integrated_ones(name, tmp_path):
    ready = prepared(FAMILIES[name], generate(FAMILIES[name], 4000, seed=3), tmp_path)
    fitter = Fitter(ready)
    for position in range(0, ready.size, 100):
        row, neighbours, (estimates, _) = fitter.fit_one(position)
        expected = numpy_formulas.at_events(ready.model(0), ready.events, neighbours).nll(estimates)
        assert row[results.NLL] == pytest.approx(expected, abs=1e-6)
