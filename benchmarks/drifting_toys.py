"""Toys whose shapes are unknown and change across the sample. Each has a coordinate c in (−1, 1),
in five bins of which the true signal is known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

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
