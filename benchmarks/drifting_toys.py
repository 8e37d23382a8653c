"""Toys whose shapes are unknown and change across the sample. Each has a coordinate c in (−1, 1),
in five bins of which the true signal is known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from qfactor_cli.arrays import Floats, Records

LOW, HIGH, EVENTS = 5.0, 5.6, 20_000
EDGES = np.linspace(-1, 1, 6)
# Half of the signal is even in c, and half follows c².
SHARES = np.diff(EDGES + EDGES**3) / 4

Events = dict[str, Records]
Config = dict[str, Any]


class Toy(NamedTuple):
    """A kind of sample, with the config that a user who knew only its form would write."""

    draw: Callable[[np.random.Generator, float, float, int], Events]
    """Given the expected signal and background, and the number of coordinates."""
    config: Callable[[str, int], Config]
    """Given how the parameters are fitted, and the number of coordinates."""


def free(start: float, low: float, high: float, fit: str) -> Config:
    return {"start": start, "min": low, "max": high, "fit": fit}


def names(count: int) -> list[str]:
    return ["c", *(f"u{k}" for k in range(1, count))]


def places(rng: np.random.Generator, signal: float, background: float, count: int) -> Events:
    """The coordinates and the truth. Both counts are Poisson."""
    is_signal = np.repeat([True, False], rng.poisson([signal, background]))
    events = {name: rng.uniform(-1, 1, is_signal.size) for name in names(count)}
    is_curved = is_signal & (rng.random(is_signal.size) < 0.5)
    events["c"] = np.where(is_curved, np.cbrt(events["c"]), events["c"])
    return events | {"truth": is_signal}


def falling(rng: np.random.Generator, slope: Floats) -> Floats:
    return LOW + np.log1p(rng.random(slope.size) * np.expm1(slope * (HIGH - LOW))) / slope


def drifting(rng: np.random.Generator, signal: float, background: float, count: int) -> Events:
    events = places(rng, signal, background, count)
    c = events["c"]
    peak = rng.normal(5.28 + 0.008 * c, 0.015 + 0.025 * c**2)
    return events | {"m": np.where(events["truth"], peak, falling(rng, -(1 + 5 * c**2)))}


def drifting_config(fit: str, count: int) -> Config:
    peak = {"mean": free(5.28, 5.25, 5.31, fit), "sigma": free(0.02, 0.005, 0.08, fit)}
    return {
        "reference": {"column": "m", "range": [LOW, HIGH]},
        "neighbours": {"n_c": 200, "coordinates": names(count)},
        "signal": {"shape": "gaussian", **peak},
        "background": {"shape": "exponential", "slope": free(-2, -15, 5, fit)},
    }


DRIFTING = Toy(drifting, drifting_config)


def crystal_ball(rng: np.random.Generator, signal: float, background: float, count: int) -> Events:
    """Its width depends on the product of two coordinates."""
    events = places(rng, signal, background, count)
    c, sigma = events["c"], 0.02 * np.exp(0.6 * events["c"] * events["u1"])
    law = stats.crystalball(1.3, 4)
    # By inverting its integral, so that all the signal is in the range.
    below, above = (law.cdf((end - 5.33) / sigma) for end in (LOW, HIGH))
    peak = 5.33 + sigma * law.ppf(rng.uniform(below, above))
    return events | {"m": np.where(events["truth"], peak, falling(rng, -3 - 2 * c))}


def crystal_ball_config(fit: str, count: int) -> Config:
    core = {"mean": free(5.32, 5.29, 5.36, fit), "sigma": free(0.025, 0.006, 0.08, fit)}
    tail = {"alpha": free(1.5, 0.5, 4, "global"), "n": 4}
    return drifting_config(fit, count) | {"signal": {"shape": "crystal_ball", **core, **tail}}


def accidentals(rng: np.random.Generator, signal: float, background: float, count: int) -> Events:
    """Accidentals add 30% to the prompt events, and peak more than they do. Four times as many in
    the sidebands have weight −1/4."""
    total = 0.3 * 5 * (signal + background)
    true, false = (
        drifting(rng, *n, count) for n in ((signal, background), (0.4 * total, 0.6 * total))
    )
    true["w"] = np.ones(true["c"].size)
    false["w"] = np.where(rng.random(false["c"].size) < 0.2, 1, -0.25)
    return {name: np.append(true[name], false[name]) for name in true}


def accidentals_config(fit: str, count: int) -> Config:
    config = drifting_config(fit, count) | {"input": {"weight": "w"}}
    return config | {"neighbours": config["neighbours"] | {"n_c": 400}}


def two_masses(rng: np.random.Generator, signal: float, background: float, count: int) -> Events:
    """Both have one width. A quarter of the background peaks in the first alone."""
    events = places(rng, signal, background, count)
    sigma, size = 0.035 + 0.012 * events["c"], events["c"].size
    for name, is_peaking in (
        ("m", events["truth"] | (rng.random(size) < 0.25)),
        ("n", events["truth"]),
    ):
        events[name] = np.where(is_peaking, rng.normal(5.3, sigma), rng.uniform(LOW, HIGH, size))
    return events


def two_masses_config(fit: str, count: int) -> Config:
    peak = {"shape": "gaussian", "mean": 5.3, "sigma": "resolution"}
    flat, line = ({"shape": "polynomial", "degree": degree} for degree in (0, 1))
    return drifting_config(fit, count) | {
        "reference": [{"column": name, "range": [LOW, HIGH]} for name in "mn"],
        "parameters": {"resolution": free(0.03, 0.012, 0.08, fit)},
        "signal": {"shape": "product", "factors": [peak, peak]},
        "background": [
            {"shape": "product", "factors": pair} for pair in ([flat, line], [peak, flat])
        ],
    }


PEAKS = {"first": (5.15, 0.6), "second": (5.35, 0.25), "third": (5.45, 0.15)}
"""The position of each, and its share of the signal."""


def three_peaks(rng: np.random.Generator, signal: float, background: float, count: int) -> Events:
    """Like the Υ family: they move together, and their widths are in proportion."""
    events = places(rng, signal, background, count)
    c, (means, shares) = events["c"], np.transpose(list(PEAKS.values()))
    mean = rng.choice(means, c.size, p=shares)
    peak = rng.normal(mean + 0.005 * c, (0.015 + 0.015 * c**2) * mean / means[0])
    return events | {"m": np.where(events["truth"], peak, falling(rng, -(1 + 2 * c**2)))}


def three_peaks_config(fit: str, count: int) -> Config:
    first = PEAKS["first"][0]
    peaks = [
        {
            "name": name,
            "shape": "gaussian",
            "mean": f"peak + {mean - first:.2f}",
            "sigma": f"width * {mean / first}",
        }
        for name, (mean, _) in PEAKS.items()
    ]
    parameters = {"peak": free(5.16, 5.12, 5.19, fit), "width": free(0.02, 0.006, 0.06, fit)}
    return drifting_config(fit, count) | {
        "parameters": parameters,
        "signal": peaks,
        "fit": {"per_component": True},
    }


OTHERS = {
    "Crystal Ball": Toy(crystal_ball, crystal_ball_config),
    "Accidental weights": Toy(accidentals, accidentals_config),
    "Two references": Toy(two_masses, two_masses_config),
}
THREE_PEAKS = Toy(three_peaks, three_peaks_config)
