"""The histogram of the reference in slices of each variable, with the shapes expected there."""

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
CORRELATION_ROWS = 100_000


class Slicing(NamedTuple):
    """The division of one variable into slices."""

    name: str
    lookup: Records
    """The slice of each level."""
    edges: Floats


def slice_variable(variable: Variable, count: int = SLICES) -> Slicing:
    """Divide a variable into slices that hold about equal numbers of events."""
    sampled = variable.levels[:: 1 + variable.levels.size // 200_000]
    fractions = np.bincount(sampled, minlength=variable.edges.size - 1) / sampled.size
    slices = np.minimum((np.cumsum(fractions) - fractions / 2) * count, count - 1).astype(np.int64)
    _, firsts, lookup = np.unique(slices, return_index=True, return_inverse=True)
    return Slicing(variable.name, lookup, variable.edges[[*firsts, -1]])


class EventRows(NamedTuple):
    """A sample of rows, from which to measure the correlation between the rows of one event."""

    events: Integers
    cells: Integers
    weights: Floats


@dataclass(frozen=True)
class Spectrum:
    """The histogram of the reference in one slice of `variable`, or in the whole sample if that is
    None, with the model's terms in the same cells. Cells are in the order of `Grid.order`'s
    index."""

    variable: str | None
    limits: tuple[float, float] | None
    moments: Floats
    """[Σw, Σw² or Σw³; cell]."""
    terms: Floats
    """[term, cell], each adding up to 1."""
    derivatives: Floats
    """[parameter, cell]: the derivatives of the expected spectrum, in any unit."""
    event_rows: EventRows | None

    @property
    def counts(self) -> Floats:
        return np.asarray(self.moments[0])

    @cached_property
    def unit(self) -> float:
        """Return Σw² / Σw, the weight that one event counts for."""
        return float(self.moments[1].sum() / self.counts.sum())

    @cached_property
    def yields(self) -> Floats:
        """Fit the yield of each term to the counts, keeping it at 0 or above. The method is
        reweighted least squares, which ends at Poisson's maximum likelihood."""
        yields = np.full(len(self.terms), self.counts.sum() / len(self.terms))
        for _ in range(6):
            weighted = self.terms / ((yields + self.unit) @ self.terms + 1e-300)
            free = np.ones(yields.size, dtype=bool)
            yields = np.zeros(yields.size)
            while free.any():
                solution = solve(
                    weighted[free] @ self.terms[free].T * self.unit,
                    weighted[free] @ self.counts * self.unit,
                )
                if (solution >= 0).all():
                    yields[free] = solution
                    break
                free[np.flatnonzero(free)[solution.argmin()]] = False
        return yields

    @cached_property
    def expected(self) -> Floats:
        return np.asarray(self.yields @ self.terms)

    @cached_property
    def variances(self) -> Floats:
        """Return the variance of each cell's count: Σw², less the part of it that fluctuates with
        Σw. Without weights, that leaves the expected count."""
        slope = self.moments[2].sum() / self.moments[1].sum()
        return np.asarray(self.moments[1] - slope * (self.counts - self.expected))

    def inflation(self, functions: Floats) -> Floats:
        """Return the factor by which rows that share an event inflate the variance of Σ w f over
        the rows, for each f in `functions`, which is [function, cell]."""
        if self.event_rows is None:
            return np.ones(len(functions))
        events, cells, weights = self.event_rows
        # A little of the average keeps the ratio steady where there are few rows.
        average = (np.bincount(events, weights) ** 2).sum() / (weights @ weights + 1e-300)
        ratios = []
        for function in functions:
            values = function[cells] * weights
            prior = np.abs(function).max() ** 2 * np.mean(weights**2)
            variance = (np.bincount(events, values) ** 2).sum()
            ratios.append((variance + prior * average) / (values @ values + prior + 1e-300))
        return np.array(ratios)


def make_spectra(
    grid: Grid,
    cells: Records,
    weights: Floats,
    event_ids: Integers,
    slicings: Sequence[Slicing],
    levels: Sequence[Records],
    expected: Floats,
    n_terms: int,
) -> list[Spectrum]:
    """Histogram the events' `cells` in the whole sample, and then in each slice of each variable.

    `levels` has each event's level in each of the `slicings`. `expected` is the model's prediction
    as [term or derivative, variable, slice, node]. `weights` and `event_ids` may be empty.
    """
    n_cells = grid.n_cells
    expected = expected.reshape(*expected.shape[:3], -1, n_cells).sum(axis=3)[..., grid.order]
    moments = np.zeros((len(slicings), 3, SLICES * n_cells))
    for first in range(0, cells.size, 1 << 16):
        block = slice(first, first + (1 << 16))
        for sums, slicing, level in zip(moments, slicings, levels, strict=True):
            bins = (slicing.lookup * n_cells).take(level[block]) + cells[block]
            if not weights.size:
                sums += np.bincount(bins, minlength=sums.shape[1])
            for power in range(3 * bool(weights.size)):
                sums[power] += np.bincount(bins, weights[block] ** (power + 1), sums.shape[1])
    moments = moments.reshape(len(slicings), 3, SLICES, n_cells)[..., grid.order]

    sampled = np.flatnonzero(event_ids % (1 + event_ids.size // CORRELATION_ROWS * 2 | 1) == 0)
    events = np.unique(event_ids[sampled], return_inverse=True)[1]
    flat = np.argsort(grid.order)
    sampled_weights = weights[sampled] if weights.size else np.ones(sampled.size)
    all_rows = EventRows(events, flat[cells[sampled]], sampled_weights)

    def spectrum(
        v: int, chosen: slice, name: str | None, limits: tuple[float, float] | None
    ) -> Spectrum:
        """Return the spectrum of the `chosen` slices of variable `v`, added together."""
        terms, derivatives = np.split(expected[:, v, chosen].sum(axis=1), [n_terms])
        is_in = np.isin(slicings[v].lookup[levels[v][sampled]], np.arange(SLICES)[chosen])
        event_rows = EventRows._make(array[is_in] for array in all_rows) if is_in.any() else None
        terms = np.maximum(terms, 0)
        terms /= terms.sum(axis=1, keepdims=True) + 1e-300
        return Spectrum(
            name, limits, moments[v, :, chosen].sum(axis=1), terms, derivatives, event_rows
        )

    spectra = [spectrum(0, slice(None), None, None)]
    for v, slicing in enumerate(slicings):
        edges = slicing.edges.tolist()
        spectra += [
            spectrum(v, slice(k, k + 1), slicing.name, (edges[k], edges[k + 1]))
            for k in range(len(edges) - 1)
        ]
    return spectra
