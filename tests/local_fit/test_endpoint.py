"""An ARGUS cutoff inside the range, where the likelihood has a cusp at each event."""

import numpy as np
import pytest
from scipy import stats

import qfactor_cli
from qfactor_cli.local_fit import results
from qfactor_cli.run.fitter import Fitter
from tests.local_fit.support import prepared

CUTOFF = {"start": 5.29, "min": 5.28, "max": 5.3}


def sample(size, mean=5.279, seed=0):
    rng = np.random.default_rng(seed)
    x = np.linspace(5.2, 5.29, 100_001)
    density = stats.argus.pdf(x, 6, scale=5.29)
    background = rng.choice(x, size, p=density / density.sum())
    m = np.where(rng.random(size) < 0.25, rng.normal(mean, 0.003, size), background)
    return {"m": m, "t": rng.random(size)}


def model(cutoff, mean=5.279):
    return {
        "reference": {"column": "m", "range": [5.2, 5.3]},
        "neighbours": {"n_c": 100, "coordinates": "t"},
        "signal": {"shape": "gaussian", "mean": mean, "sigma": 0.003},
        "background": {"shape": "argus", "cutoff": cutoff, "curvature": 6, "power": 0.5},
    }


def least_nll(m):
    """By brute force over the cutoff, with the signal's share from EM."""
    argus = stats.argus(6, scale=np.linspace(5.28, 5.3, 701)[:, None])
    signal, background = stats.norm.pdf(m, 5.279, 0.003), argus.pdf(m) / argus.sf(5.2)
    share = 0.3
    for _ in range(40):
        density = share * signal + (1 - share) * background
        share = np.mean(share * signal / density, axis=1, keepdims=True)
    return (m.size - np.log(m.size * density).sum(axis=1)).min()


def test_the_best_of_the_many_optima_is_found():
    ready = prepared(sample(3000), **model(CUTOFF))
    fitter = Fitter(ready)
    for position in range(0, 3000, 50):
        row, neighbours, _ = fitter.fit_one(position)
        best = least_nll(ready.events.reference[0, neighbours])
        assert row[results.NLL] == pytest.approx(best, abs=0.01)


def test_a_global_cutoff_beside_a_negative_event_keeps_its_error():
    events = sample(1500)
    found = []
    for place in np.linspace(5.2885, 5.2900, 16):
        events["m"][0], events["w"] = place, np.where(np.arange(1500), 1, -0.25)
        ready = prepared(events, input={"weight": "w"}, **model(CUTOFF | {"fit": "global"}))
        found.append(ready.facts["global_parameters"][0]["parameters"]["background_cutoff"])
    assert all(2e-5 < each["error"] < 2e-3 for each in found), found


@pytest.mark.parametrize(
    ("cutoff", "warnings"),
    [
        (5.29, []),
        (CUTOFF | {"fit": "global"}, []),
        (CUTOFF, ["background_cutoff floats in each neighbourhood"]),
        (5.288, ["lie where no shape expects any"]),
    ],
)
def test_warnings(cutoff, warnings):
    found = prepared(sample(3000, 5.25), **model(cutoff, 5.25)).facts["warnings"]
    assert len(found) == len(warnings)
    assert all(part in text for part, text in zip(warnings, found, strict=True))


def test_a_cutoff_that_stays_beyond_the_range_is_an_ordinary_parameter():
    changes = model(CUTOFF, 5.25) | {"reference": {"column": "m", "range": [5.2, 5.28]}}
    assert not prepared(sample(3000, 5.25), **changes).facts["warnings"]


def test_the_events_warned_of_are_those_beyond_the_cutoff():
    events = sample(3000, 5.25)
    result = qfactor_cli.compute(model(5.288, 5.25), data=events)
    beyond = events["m"] >= 5.288
    assert result.warnings[0].startswith(f"{beyond.sum()} of the events")
    assert (result["Q"][beyond] == 1).all()
