"""Toys for the precision of sW. Each has the coordinates c in (−1, 1) and phi, and marks its signal
in `truth`. The signal follows 1 + 3c² and 1 + 0.4 cos 2φ, and the background is even in both."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.drifting_toys import HIGH, LOW, Config, Events, falling, free, places

MIDDLE = (LOW + HIGH) / 2


class AngularToy(NamedTuple):
    """A kind of sample, with its config."""

    draw: Callable[[np.random.Generator, float], Events]
    """Given the factor by which the sample is larger than usual."""
    config: Config
    ratio: tuple[str, str] = ("signal", "background")
    """The components whose ratio is measured. A column of each name marks their events."""


def angles(rng: np.random.Generator, signal: float, background: float) -> Events:
    """Draw the coordinates and the truth."""
    events = places(rng, signal, background, 1)
    grid = np.linspace(-np.pi, np.pi, 20_001)
    even = rng.uniform(-np.pi, np.pi, events["c"].size)
    modulated = np.interp(even, grid + 0.2 * np.sin(2 * grid), grid)
    sides = {"signal": events["truth"], "background": ~events["truth"]}
    return events | sides | {"phi": np.where(events["truth"], modulated, even)}


def in_range(events: Events) -> Events:
    is_in = (events["m"] > LOW) & (events["m"] < HIGH)
    return {name: values[is_in] for name, values in events.items()}


def gaussian_peak(rng: np.random.Generator, scale: float, *, purity: float, drift: float) -> Events:
    """With `drift` = 1 the width grows from 15 to 40 MeV, and the slope from 1 to 6 per GeV."""
    events = angles(rng, 20_000 * scale * purity, 20_000 * scale * (1 - purity))
    c = events["c"]
    peak = rng.normal(5.28 + 0.008 * drift * c, 0.0267 + 0.025 * drift * (c**2 - 7 / 15))
    slope = -8 / 3 - 5 * drift * (c**2 - 1 / 3)
    return in_range(events | {"m": np.where(events["truth"], peak, falling(rng, slope))})


def tailed_peak(rng: np.random.Generator, scale: float, *, drift: float) -> Events:
    """The peak is twice as wide and has a low tail. The background is a straight line."""
    events = angles(rng, 8000 * scale, 12_000 * scale)
    c = events["c"]
    pulls = stats.crystalball(1.5, 5).ppf(rng.random(c.size))
    peak = 5.28 + 0.008 * drift * c + pulls * (0.0534 + 0.05 * drift * (c**2 - 7 / 15))
    # Mirroring some of the events tilts an even spectrum.
    x = rng.uniform(-1, 1, c.size)
    x = np.where(rng.random(c.size) < (0.3 + 0.5 * drift * c**2) * x, -x, x)
    line = MIDDLE + x * (HIGH - LOW) / 2
    return in_range(events | {"m": np.where(events["truth"], peak, line)})


def larger_tailed_peak(rng: np.random.Generator, scale: float) -> Events:
    """There are enough events for those with like shapes to share their integrals."""
    return tailed_peak(rng, 3 * scale, drift=1)


def angular_config(**smooth: str) -> Config:
    """Return the config for the Gaussian peak. `smooth` is added to each of its parameters."""
    return {
        "reference": {"column": "m", "range": [LOW, HIGH]},
        "neighbours": {"n_c": 200, "coordinates": ["c", {"column": "phi", "period": "2*pi"}]},
        "signal": {
            "shape": "gaussian",
            "mean": free(5.28, 5.22, 5.34, "smooth") | smooth,
            "sigma": free(0.03, 0.006, 0.12, "smooth") | smooth,
        },
        "background": {"shape": "exponential", "slope": free(-3, -15, 5, "smooth") | smooth},
    }


def tailed_config(degree: int = 1) -> Config:
    """Return a config with two floating tails, of which the data have only one."""
    config = angular_config()
    config["signal"] |= {"shape": "double_crystal_ball", "n_low": 5, "n_high": 5}
    config["signal"]["alpha_low"] = free(1.5, 0.3, 4, "global")
    config["signal"]["alpha_high"] = free(2, 0.3, 4, "global")
    return config | {"background": {"shape": "polynomial", "degree": degree}}


def tagged_photons(rng: np.random.Generator, scale: float) -> Events:
    """Each event has a row for each tagged photon. Its true photon is there for 80% of the events.
    False ones have weight 1 in the prompt window, and −1/4 in four sidebands."""
    events = angles(rng, 3000 * scale, 5000 * scale)
    c = events["c"]
    peak = rng.normal(5.3 - 0.01 * c**2, 0.025 * np.exp(0.3 * c))
    events["m"] = np.where(events["truth"], peak, falling(rng, -2 + 1.5 * c))
    prompt = (rng.random(c.size) < 0.8) + rng.poisson(0.3, c.size)
    counts = np.column_stack([prompt, rng.poisson(4 * 0.3, c.size)]).ravel()
    rows = np.repeat(np.repeat(np.arange(c.size), 2), counts)
    weights = np.repeat(np.tile([1, -0.25], c.size), counts)
    return {name: values[rows] for name, values in events.items()} | {"event": rows, "w": weights}


def overlapping_peaks(rng: np.random.Generator, scale: float) -> Events:
    """Two peaks lie two widths apart, in two periods with different resolutions. The second one's
    place is known to 2 MeV, and scatters by that much between toys."""
    events = angles(rng, 7000 * scale, 9000 * scale)
    c, is_signal = events["c"], events["truth"]
    period = rng.integers(2, size=c.size)
    is_second = rng.random(c.size) < 0.35
    mean = 5.26 + is_second * rng.normal(0.06, 0.002)
    peak = rng.normal(mean, 0.024 + 0.004 * period + 0.008 * c**2)
    parts = {"first": is_signal & ~is_second, "second": is_signal & is_second, "period": period}
    return events | parts | {"m": np.where(is_signal, peak, rng.uniform(LOW, HIGH, c.size))}


def overlapping_config() -> Config:
    config = angular_config()
    config["neighbours"]["group_by"] = "period"
    known = free(5.32, 5.3, 5.34, "global") | {"constraint": {"mean": 5.32, "sigma": 0.002}}
    width = free(0.03, 0.01, 0.08, "smooth") | {"varies_with": "c"}
    return config | {
        "parameters": {"width": width},
        "signal": [
            {"name": name, "shape": "gaussian", "mean": mean, "sigma": "width"}
            for name, mean in (("first", free(5.27, 5.22, 5.3, "global")), ("second", known))
        ],
        "background": {"shape": "polynomial", "degree": 1},
    }


def _gaussian_toy(purity: float, drift: float, **smooth: str) -> AngularToy:
    return AngularToy(partial(gaussian_peak, purity=purity, drift=drift), angular_config(**smooth))


TOYS = {
    "Steady": _gaussian_toy(0.2, 0),
    "Steady, with tails": AngularToy(partial(tailed_peak, drift=0), tailed_config()),
    "Drifting": _gaussian_toy(0.2, 1),
    "Drifting, with tails": AngularToy(partial(tailed_peak, drift=1), tailed_config()),
    "The same, fitted with a parabola": AngularToy(partial(tailed_peak, drift=1), tailed_config(2)),
    "Slight drift, named": _gaussian_toy(0.2, 0.15, varies_with="c"),
    "Slight drift, not named": _gaussian_toy(0.2, 0.15),
    "Weak, named": _gaussian_toy(0.03, 1, varies_with="c"),
    "Weak, not named": _gaussian_toy(0.03, 1),
    "Tagged photons": AngularToy(
        tagged_photons,
        angular_config(varies_with="c") | {"input": {"event": "event", "weight": "w"}},
    ),
    "Overlapping peaks": AngularToy(overlapping_peaks, overlapping_config(), ("second", "first")),
    "Drifting, with tails, 60,000 events": AngularToy(larger_tailed_peak, tailed_config()),
}
