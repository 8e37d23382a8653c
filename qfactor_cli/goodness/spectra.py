"""The reference's spectrum in slices of each variable, beside the shapes that it should have."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.global_fit.minimiser import solve
from qfactor_cli.global_fit.variables import SLICES, Variable
from qfactor_cli.model.grid import Grid

# Enough rows to measure how much those of one event vary together.
SHARED_ROWS = 100_000


class Cut(NamedTuple):
    """The slices of one variable."""

    name: str
    lookup: Records
    """The slice of each level."""
    edges: Floats


def cut(variable: Variable) -> Cut:
    """Into slices that hold about equal numbers of events."""
    some = variable.levels[:: 1 + variable.levels.size // 200_000]
    shares = np.bincount(some, minlength=variable.edges.size - 1) / some.size
    fifths = np.minimum((np.cumsum(shares) - shares / 2) * SLICES, SLICES - 1).astype(np.int64)
    _, firsts, lookup = np.unique(fifths, return_index=True, return_inverse=True)
    return Cut(variable.name, lookup, variable.edges[[*firsts, -1]])


class Shared(NamedTuple):
    """Some rows, each with the number of its event."""

    events: Integers
    cells: Integers
    weights: Floats


@dataclass(frozen=True)
class Spectrum:
    """One slice, or the whole sample. Cells are in the order of `Grid.order`'s index."""

    variable: str | None
    limits: tuple[float, float] | None
    moments: Floats
    """[Σw, Σw² or Σw³; cell]."""
    terms: Floats
    """[term, cell], each adding up to 1."""
    slopes: Floats
    """[parameter, cell]: the derivatives of the expected spectrum, in any unit."""
    shared: Shared | None

    @property
    def counts(self) -> Floats:
        return np.asarray(self.moments[0])

    @cached_property
    def unit(self) -> float:
        """What one event counts for."""
        return float(self.moments[1].sum() / self.counts.sum())

    @cached_property
    def yields(self) -> Floats:
        """Of each term, by reweighted least squares, which ends at Poisson's maximum likelihood."""
        yields = np.full(len(self.terms), self.counts.sum() / len(self.terms))
        for _ in range(6):
            weighted = self.terms / ((yields + self.unit) @ self.terms + 1e-300)
            free, yields = np.ones(yields.size, dtype=bool), np.zeros(yields.size)
            while free.any():
                found = solve(
                    weighted[free] @ self.terms[free].T * self.unit,
                    weighted[free] @ self.counts * self.unit,
                )
                if (found >= 0).all():
                    yields[free] = found
                    break
                free[np.flatnonzero(free)[found.argmin()]] = False
        return yields

    @cached_property
    def expected(self) -> Floats:
        return np.asarray(self.yields @ self.terms)

    @cached_property
    def variances(self) -> Floats:
        """Σw² of each cell, less the part of it that rises and falls with Σw. Without weights,
        that leaves the expected count."""
        slope = self.moments[2].sum() / self.moments[1].sum()
        return np.asarray(self.moments[1] - slope * (self.counts - self.expected))

    def inflation(self, functions: Floats) -> Floats:
        """The variance of each function's sum over the rows, over that for independent rows."""
        if self.shared is None:
            return np.ones(len(functions))
        events, cells, weights = self.shared
        # A little of the average keeps the ratio steady where there are few rows.
        average = (np.bincount(events, weights) ** 2).sum() / (weights @ weights + 1e-300)
        ratios = []
        for function in functions:
            own, prior = (
                function[cells] * weights,
                np.abs(function).max() ** 2 * np.mean(weights**2),
            )
            together = (np.bincount(events, own) ** 2).sum()
            ratios.append((together + prior * average) / (own @ own + prior + 1e-300))
        return np.array(ratios)


def make_spectra(
    grid: Grid,
    cells: Records,
    weights: Floats,
    event_ids: Integers,
    cuts: Sequence[Cut],
    levels: Sequence[Records],
    expected: Floats,
    n_terms: int,
) -> list[Spectrum]:
    """The whole sample, then each slice. `expected` is [term or slope, variable, slice, node].
    `weights` and `event_ids` may be empty."""
    size = grid.n_cells
    expected = expected.reshape(*expected.shape[:3], -1, size).sum(axis=3)[..., grid.order]
    moments = np.zeros((len(cuts), 3, SLICES * size))
    for first in range(0, cells.size, 1 << 16):
        block = slice(first, first + (1 << 16))
        for sums, own, level in zip(moments, cuts, levels, strict=True):
            numbers = (own.lookup * size).take(level[block]) + cells[block]
            if not weights.size:
                sums += np.bincount(numbers, minlength=sums.shape[1])
            for power in range(3 * bool(weights.size)):
                sums[power] += np.bincount(numbers, weights[block] ** (power + 1), sums.shape[1])
    moments = moments.reshape(len(cuts), 3, SLICES, size)[..., grid.order]

    some = np.flatnonzero(event_ids % (1 + event_ids.size // SHARED_ROWS * 2 | 1) == 0)
    events, flat = np.unique(event_ids[some], return_inverse=True)[1], np.argsort(grid.order)
    rows = Shared(events, flat[cells[some]], weights[some] if weights.size else np.ones(some.size))

    def spectrum(
        v: int, chosen: slice, name: str | None, limits: tuple[float, float] | None
    ) -> Spectrum:
        terms, slopes = np.split(expected[:, v, chosen].sum(axis=1), [n_terms])
        is_in = np.isin(cuts[v].lookup[levels[v][some]], np.arange(SLICES)[chosen])
        shared = Shared._make(array[is_in] for array in rows) if is_in.any() else None
        terms = np.maximum(terms, 0)
        terms /= terms.sum(axis=1, keepdims=True) + 1e-300
        return Spectrum(name, limits, moments[v, :, chosen].sum(axis=1), terms, slopes, shared)

    spectra = [spectrum(0, slice(None), None, None)]
    for v, own in enumerate(cuts):
        ends = own.edges.tolist()
        spectra += [
            spectrum(v, slice(k, k + 1), own.name, (ends[k], ends[k + 1]))
            for k in range(len(ends) - 1)
        ]
    return spectra
