"""What the report draws, against independent calculations."""

import numpy as np
import pytest
import sweights
from scipy import optimize, stats

from qfactor_cli.analysis.measuring import measure
from qfactor_cli.analysis.overlays import compare, global_s_weights
from qfactor_cli.analysis.projections import (
    describe_slice,
    is_in_slice,
    parameter_bands,
    project,
    worst_slices,
)
from qfactor_cli.analysis.query import Query
from qfactor_cli.analysis.scales import Labels
from qfactor_cli.analysis.weighted import compute_weights
from qfactor_cli.config.load import load_config
from qfactor_cli.io.dataset import open_input
from qfactor_cli.prepare.prepare import prepare

PEAK, FLAT = {"shape": "gaussian", "mean": 0, "sigma": 0.1}, {"shape": "polynomial", "degree": 0}
SMOOTH = {"start": 0.1, "min": 0.02, "max": 0.3, "fit": "smooth"}
X = {"column": "x", "range": [-1, 1]}


def sample(size, seed=0, sigma=lambda c: 0.1):
    rng = np.random.default_rng(seed)
    c, is_signal = rng.uniform(-1, 1, size), rng.uniform(size=size) < 0.5
    x, y = np.where(is_signal, rng.normal(0, sigma(c), (2, size)), rng.uniform(-1, 1, (2, size)))
    weights, groups = rng.choice([1, 2, -0.25], size), rng.integers(7, size=size)
    return {"x": x, "y": y, "c": c, "w": weights, "g": groups, "event": np.arange(size)}


def configured(**changes):
    neighbours = {"n_c": 100, "coordinates": ["c"]}
    plain = {"reference": X, "neighbours": neighbours, "signal": PEAK, "background": FLAT}
    return load_config(plain | changes)


def prepared_for(columns, **changes):
    with open_input(config := configured(**changes), columns) as dataset:
        return prepare(config, dataset)


def test_the_global_splot_is_that_of_the_sweights_package():
    prepared = prepared_for(sample(4000), signal=PEAK | {"sigma": SMOOTH})
    x = prepared.events.reference[0]

    def shapes(sigma):
        return [stats.truncnorm(-1 / sigma, 1 / sigma, 0, sigma).pdf, stats.uniform(-1, 2).pdf]

    def nll(point):
        peak, flat = shapes(point[1])
        return -np.log(point[0] * peak(x) + (1 - point[0]) * flat(x)).sum()

    share, sigma = optimize.minimize(nll, [0.5, 0.1], method="Nelder-Mead", tol=1e-7).x
    yields = [share * x.size, (1 - share) * x.size]
    theirs = sweights.SWeight(x, shapes(sigma), yields, [(-1, 1)], checks=False).get_weight(0, x)
    assert global_s_weights(prepared) == pytest.approx(theirs, abs=2e-4)


def test_weighted_sweights_add_up_to_the_fitted_yield():
    prepared = prepared_for(sample(4000), input={"weight": "w"})
    peak, w = stats.norm.pdf(prepared.events.reference[0], 0, 0.1), prepared.events.weights
    share = optimize.brentq(lambda f: w @ ((peak - 0.5) / (f * peak + (1 - f) / 2)), 0.1, 0.9)
    assert w @ global_s_weights(prepared) == pytest.approx(share * w.sum(), rel=1e-3)


@pytest.mark.parametrize("error", ["influence", "replicas", "paper"])
def test_the_overlays_are_what_hist_gives(error):
    columns = sample(1500)
    columns["event"] //= 2
    config = configured(input={"weight": "w", "event": ["event"]}, fit={"bootstrap": 4})
    events = compute_weights(config, columns, 1)
    found = compare(events, ["c", "g"], error)
    for name, method in (("Q", error), ("sQ", None)):
        options = {"weight": name, "error": method}
        pairs = [(found.totals, measure(events, Query(**options)))]
        for own in found.overlays:
            binned = measure(events, Query([own.variable], [own.binning.edges], [None], **options))
            pairs.append((own.sums, binned))
        for sums, expected in pairs:
            assert sums[name].values == pytest.approx(expected.values.ravel())
            assert sums[name].errors == pytest.approx(expected.errors.ravel())


@pytest.mark.parametrize("references", [1, 2])
def test_the_summed_model_is_the_integral_over_each_bin(references):
    changes = {"reference": X | {"exclude": [[0.5, 0.63]]}}
    if references == 2:
        changes = {
            "reference": [changes["reference"], X | {"column": "y"}],
            "signal": {"shape": "product", "factors": [PEAK, PEAK]},
            "background": {"shape": "product", "factors": [FLAT, FLAT]},
        }
    prepared = prepared_for(sample(20_000), **changes)
    found = project(prepared, whole := prepared.model_test.spectra[0], 0)
    low, high = found.centres - found.width / 2, found.centres + found.width / 2
    peak, flat = np.diff(stats.norm.cdf([low, high], 0, 0.1), axis=0)[0], found.width / 1.87
    assert found.expected == pytest.approx(whole.yields @ [peak, flat + 0 * peak], rel=1e-3)
    assert not ((high > 0.5001) & (low < 0.63)).any()
    assert np.isnan(found.curves[:, (found.points > 0.5) & (found.points < 0.63)]).all()


def test_the_summed_model_adds_up_each_events_own_shape():
    columns = sample(5000, sigma=lambda c: 0.06 + 0.04 * c)
    prepared = prepared_for(columns, signal=PEAK | {"sigma": "0.06 + 0.04 * c"})
    found = project(prepared, spectrum := prepared.model_test.spectra[1], 0)
    ends = found.centres + found.width * np.array([[-0.5], [0.5]])
    sigmas = 0.06 + 0.04 * columns["c"][columns["c"] < spectrum.limits[1]]
    peak = np.diff(stats.norm.cdf(ends[..., None], 0, sigmas).mean(axis=2), axis=0)[0]
    assert found.expected == pytest.approx(
        spectrum.yields @ [peak, 0 * peak + found.width / 2], rel=0.01
    )


@pytest.mark.parametrize("kind", ["plain", "weighted", "repeated", "rounded", "sparse"])
def test_the_pulls_of_a_right_model_have_unit_width(kind):
    pulls = []
    for seed in range(6):
        columns, changes = sample(1000 if kind == "sparse" else 30_000, seed), {}
        if kind == "weighted":
            changes["input"] = {"weight": "w"}
        elif kind == "repeated":
            columns = {name: np.repeat(own[:10_000], 3) for name, own in columns.items()}
            changes["input"] = {"event": ["event"]}
        elif kind == "rounded":
            columns["x"] = np.round(columns["x"] / 0.018) * 0.018
        prepared = prepared_for(columns, **changes)
        pulls += [project(prepared, own, 0).pulls for own in prepared.model_test.spectra[1:]]
    assert np.concatenate(pulls).std() == pytest.approx(1, abs=0.1)


def test_slices_hold_the_events_that_were_tested():
    neighbours = {"n_c": 100, "coordinates": ["c"], "group_by": ["g"]}
    prepared = prepared_for(sample(3000), neighbours=neighbours, input={"weight": "w"})
    spectra = prepared.model_test.spectra
    assert len(spectra) == 11
    for spectrum in spectra:
        weights = prepared.events.weights[is_in_slice(prepared, spectrum)]
        assert weights.sum() == pytest.approx(spectrum.counts.sum())


def test_the_worst_slice_is_where_the_fault_is():
    events = compute_weights(configured(), sample(8000, sigma=lambda c: 0.1 + 0.05 * (c > 0.6)), 1)
    worst = worst_slices(events.prepared, 3)[0]
    low, rest = describe_slice(events, worst, Labels(events.config)).split(" ", 1)
    assert (float(low), rest) == (pytest.approx(0.6, abs=0.03), "≤ c ≤ 1")


def test_a_band_covers_the_true_curve():
    def sigma(c):
        return 0.1 + 0.04 * c

    pulls = []
    for seed in range(20):
        prepared = prepared_for(sample(4000, seed, sigma), signal=PEAK | {"sigma": SMOOTH})
        (band,) = parameter_bands(prepared.sample.fits[0])
        pulls.append((band.values - sigma(band.places)) / band.errors)
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.3)
