import numpy as np
import pytest
from scipy.stats import spearmanr

from qfactor_cli.analysis.diagnostics import diagnose
from qfactor_cli.analysis.overlays import compare
from qfactor_cli.analysis.scales import Labels
from qfactor_cli.analysis.validity import misuses
from qfactor_cli.analysis.weighted import compute_weights
from qfactor_cli.config.load import load_config
from qfactor_cli.toy import generate
from qfactor_cli.weights import KINDS
from tests.support import FLOATING_VOIGTIAN, paper_config

LEAK = "Background in other variables"


def findings(events, *settings, **changes):
    config = load_config(paper_config(**changes), settings=settings)
    weighted = compute_weights(config, events, 1)
    found = diagnose(weighted, compare(weighted, [], "paper"), Labels(config))
    return {finding.topic: finding for finding in found}


def warned(found):
    return {topic for topic, finding in found.items() if finding.advice}


def test_the_leak_matches_the_truth():
    events = generate(5000, 5000)
    found = findings(events)
    truth = np.average(1 - events["is_signal"], weights=events["true_Q"])
    assert float(found[LEAK].measured.partition("%")[0]) == pytest.approx(100 * truth, abs=2)
    assert "the same distribution" in found["Q in the coordinates"].measured


@pytest.mark.parametrize("count", range(1, 8))
@pytest.mark.parametrize("signal", [0, 2000])
def test_a_sound_run_has_no_warning_in_any_number_of_coordinates(count, signal):
    events, rng = generate(signal, 2000, seed=count), np.random.default_rng(count)
    size = signal + 2000
    events |= {"flag": rng.integers(2, size=size), "pt": rng.exponential(size=size)}
    events |= {name: rng.normal(size=size) for name in "abc"}
    coordinates = ["cos_theta", "extra", "flag", "pt", *"abc"][:count]
    assert not warned(findings(events, neighbours={"n_c": 100, "coordinates": coordinates}))


def test_a_coordinate_that_hardly_counts_is_warned_of_only_if_that_biases_q():
    events, setting = generate(2500, 2500), "neighbours.coordinates.0.scale=1000"
    found = findings(events, setting)
    assert "no regard to cos_theta," in found["Neighbourhood width"].advice
    assert "different distributions in cos_theta." in found["Q in the coordinates"].measured
    np.random.default_rng(0).shuffle(events["cos_theta"])
    assert not warned(findings(events, setting))


def test_a_correlation_that_the_shapes_follow_is_no_fault():
    """The share of a signal at the low end rises with x, and the shapes are the same everywhere."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=5000)
    mass = np.where(
        rng.uniform(size=5000) < x, rng.normal(0.7, 0.005, 5000), rng.uniform(0.68, 0.88, 5000)
    )
    found = findings(
        {"x": x, "m3pi": np.clip(mass, 0.68, 0.88)},
        neighbours={"n_c": 100, "coordinates": ["x"]},
        signal={"shape": "gaussian", "mean": 0.7, "sigma": 0.005},
    )
    assert (rho := spearmanr(x, mass).statistic) < -0.35
    assert f"{rho:+.2f}, of x with m3pi" in found["Correlation with the reference"].measured
    assert not warned(found)


def test_signal_found_in_pure_background():
    found = findings(generate(0, 20_000))
    assert not warned(found)
    assert "Q is biased" in found["ΣQ against ΣsQ"].measured


@pytest.mark.parametrize(
    ("expression", "count"),
    [
        ("cos_theta < 0.3", 0),
        ("log(2 + cos_theta) * sin(phi) + pi", 0),
        ("forward && m3pi > 0.7", 0),
        ("fit_status == 0", 0),
        ("extra", 1),
        ("cos_theta + extra", 1),
        ("mixed", 1),
        ("entry % 2 == 0", 1),
    ],
)
def test_only_what_does_not_follow_from_the_coordinates_is_a_misuse_of_q(expression, count):
    define = {"forward": "cos_theta > 0", "mixed": "forward * extra"}
    events = compute_weights(load_config(paper_config(define=define)), generate(150, 150), 1)
    assert len(list(misuses(events, [expression], KINDS["Q"]))) == count


def test_sq_with_a_local_shape_needs_no_warning():
    events = compute_weights(
        load_config(paper_config(signal=FLOATING_VOIGTIAN)), generate(150, 150), 1
    )
    assert not list(misuses(events, ["extra"], KINDS["sQ"]))
