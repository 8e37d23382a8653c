"""The distribution of a reference, and the places where it may have a peak."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from qfactor_cli.arrays import Floats

LOOKED_AT = 1_000_000
MIN_EVENTS = 30
# In standard deviations: a bump over both of its sidebands together, and over each alone. The
# second keeps out steps and shoulders.
OVER_BOTH, OVER_EACH = 3.5, 2.7
MAX_BUMPS = 12


class Bump(NamedTuple):
    """A peak in a spectrum, described as a Gaussian."""

    centre: float
    sigma: float


class Spectrum:
    """Sorted values without what would pass for a peak or an edge: default values such as −999,
    strays far from the rest, and the comb that rounding leaves."""

    def __init__(self, values: Floats) -> None:
        self.thinning = max(1.0, values.size / LOOKED_AT)
        if values.size > LOOKED_AT:
            values = np.random.default_rng(0).choice(values, LOOKED_AT, replace=False)
        distinct, counts = np.unique(values, return_counts=True)
        padded = np.pad(counts, 1, constant_values=1)
        is_kept = counts <= 10 * np.maximum(padded[:-2], padded[2:])
        distinct, counts = distinct[is_kept], counts[is_kept]
        self.values, self.step, self.repeats = np.repeat(distinct, counts), 0.0, 1.0
        self.is_searchable = distinct.size >= MIN_EVENTS
        if not self.is_searchable:
            self.low, self.high = float(values.min()), float(values.max())
            return
        first, last = np.quantile(self.values, [0.02, 0.98])
        near = (self.values >= first - 5 * (last - first)) & (
            self.values <= last + 5 * (last - first)
        )
        self.low, self.high = map(float, self.values[near][[0, -1]])
        gaps = np.diff(distinct)
        self.step = float(np.median(gaps))
        # Equal values are spread over the gap that rounding closed.
        room = np.minimum(np.append(gaps, np.inf), np.insert(gaps, 0, np.inf))
        places = np.arange(self.values.size) - np.repeat(np.cumsum(counts) - counts, counts)
        shares = (places + 0.5) / np.repeat(counts, counts) - 0.5
        self.values = (self.values + shares * np.repeat(room, counts))[near]
        self.repeats = max(1.0, min(self._scatter(), float(counts @ counts / counts.sum())))

    def _scatter(self) -> float:
        """The variance of counts over Poisson's: n if every event fills n rows."""
        bins = 2 * int(np.clip(self.values.size / 40, 8, 500))
        first, last = np.quantile(self.values, [0.02, 0.98])
        even, odd = self.counts(np.linspace(first, last, bins + 1)).reshape(-1, 2).T
        terms = np.sort((even - odd) ** 2 / np.maximum(even + odd, 1))
        # The largest tenth may be a peak's flanks. The rest of a χ² of one degree averages 0.62.
        return float(terms[: terms.size * 9 // 10].mean() / 0.62)

    def counts(self, edges: Floats) -> Floats:
        """The independent events between edges that rise along the last axis."""
        return np.diff(np.searchsorted(self.values, edges)) / self.repeats

    def bumps(self) -> list[Bump]:
        """Where a stretch holds more events than those on either side, the clearest first."""
        if not self.is_searchable or not self.low < self.high:
            return []
        found, sigma = [], (self.high - self.low) / 6
        while sigma > max(self.step, 1e-6 * (self.high - self.low)):
            found += self._bumps_of_width(sigma)
            sigma /= 1.4
        chosen: list[Bump] = []
        for _, bump in sorted(found, reverse=True):
            if len(chosen) < MAX_BUMPS and not any(are_alike(bump, other) for other in chosen):
                chosen.append(bump)
        return chosen

    def _bumps_of_width(self, sigma: float) -> list[tuple[float, Bump]]:
        some = self.values[:: max(1, self.values.size // 2000)]
        centres = np.unique(np.round((some - self.low) / sigma * 2)) * sigma / 2 + self.low
        centres = centres[(centres > self.low + 2.5 * sigma) & (centres < self.high - 2.5 * sigma)]
        both, each = self.prominence(centres, sigma)
        passed = np.flatnonzero((both > OVER_BOTH) & (each > OVER_EACH))
        return [(float(each[i]), Bump(float(centres[i]), sigma)) for i in passed]

    def prominence(self, centres: Floats, sigma: float) -> tuple[Floats, Floats]:
        """By how many standard deviations each centre stands above both of its sidebands
        together, and above the higher one."""
        steps = np.array([-6, -2, -1.4, 1.4, 2, 6])
        edges = np.clip(centres[:, None] + sigma * steps, self.low, self.high)
        left, core, right = self.counts(edges).T[::2]
        widths = np.maximum(np.diff(edges).T[::2], 1e-9 * sigma)
        return _excess(core, widths[1], left + right, widths[0] + widths[2]), np.minimum(
            _excess(core, widths[1], left, widths[0]), _excess(core, widths[1], right, widths[2])
        )


def are_alike(first: Bump, second: Bump) -> bool:
    narrow, wide = sorted([first.sigma, second.sigma])
    return wide < 3 * narrow and abs(first.centre - second.centre) < 2 * wide


def _excess(on: Floats, on_width: Floats, off: Floats, off_width: Floats) -> Floats:
    """By how many standard deviations `on` is denser than `off`, from their likelihood ratio."""
    density = np.maximum(on + off, 1) / (on_width + off_width)
    ratio = xlogy(on, on / (density * on_width)) + xlogy(off, off / (density * off_width))
    return np.asarray(np.sign(on / on_width - density) * np.sqrt(2 * np.maximum(ratio, 0)))
