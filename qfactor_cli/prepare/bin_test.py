"""The test of a fitted sample's model in any bins of its events."""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers, Records, add_rows_of_events
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.likelihood import GlobalLikelihood
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.goodness.in_bins import (
    Fault,
    absorbed_covariance,
    find_combinations,
    find_residuals,
    judge_sums,
    list_faults,
)
from qfactor_cli.goodness.score_test import LEAST_EVENTS
from qfactor_cli.prepare.fitted_sample import FittedSample

# What the global fit absorbs matters only in large bins, so it is estimated from this many rows.
LEAK_ROWS = 50_000


class BinVerdicts(NamedTuple):
    """The outcome of the test in each of some bins."""

    p_values: Floats
    """They are NaN where there are too few events."""
    faults: dict[int, Fault]
    """The likeliest fault of each tested bin."""


class _TestedGroup(NamedTuple):
    """Some of one group's tested events, which show what its global fit absorbs."""

    fit: GroupFit
    rows: GroupEvents
    leaks: Records
    places: Integers
    """Where the `rows` lie among all the tested events."""
    unit: float
    """The weight of the tested events for which a weight of 1 in `rows` stands."""


def _effective_size(total: Any, squares: Any) -> Any:
    """Return the effective number of events, (Σ w)² / Σ w², from those two sums."""
    return np.maximum(total, 0) ** 2 / (squares + 1e-300)


class BinTest:
    """The residuals of a sample's events, from which any bins can be tested. Of a larger sample,
    only about `most` rows are taken. With `is_narrow`, what the global fit absorbs is neglected,
    which is quicker, and only a little too lenient in bins that hold a small part of the sample."""

    def __init__(self, sample: FittedSample, most: int, *, is_narrow: bool = False) -> None:
        model, events = sample.model, sample.events
        step = -(-events.entries.size // most) | 1
        is_taken = events.ids_or_entries % step == 0
        sources: list[tuple[GroupFit | Floats, GroupEvents, int]] = [
            (fit, fit.rows, span.start) for _, fit, span in sample.fitted_groups()
        ]
        quantities = {}
        if sources:
            largest = max(filter(None, sample.fits), key=lambda fit: fit.rows.size)
            few = largest.rows.thinned(200)
            quantities = few.columns | largest.values_at(few)
            fractions = largest.curves.at(few).fractions.mean(axis=1)
        else:
            rows = GroupEvents(events.reference, events.weights_or_ones, {}, [])
            few = rows.thinned(5000)
            likelihood = GlobalLikelihood(model, few._replace(weights=np.abs(few.weights) + 1e-300))
            fractions = likelihood.profile(likelihood.start)[1]
            sources = [(fractions, rows, 0)]
        self.faults = list_faults(model, sample.grid, quantities)
        self._groups = []
        positions, residuals = [], []
        count = 0
        for fit, rows, start in sources:
            chosen = np.flatnonzero(is_taken[start : start + rows.size])
            rows = rows if step == 1 else rows.take(chosen)
            shapes = fit.curves.model if isinstance(fit, GroupFit) else model
            residuals_of = partial(find_residuals, shapes, sample.grid, self.faults)
            places = np.arange(0, rows.size, -(-rows.size // LEAK_ROWS) or 1)
            has_leaks = bool(model.floating) and not is_narrow and rows.size > 0
            with np.errstate(all="ignore"):
                is_whole = has_leaks and places.size == rows.size
                values, leaks = residuals_of(rows, fit, with_leaks=is_whole)
                if has_leaks and isinstance(fit, GroupFit):
                    few = rows.take(places)
                    leaks = leaks if is_whole else residuals_of(few, fit, with_leaks=True).leaks
                    unit = np.abs(events.weights_or_ones[start + chosen]).sum()
                    unit /= np.abs(few.weights).sum()
                    self._groups.append(_TestedGroup(fit, few, leaks, count + places, unit))
            positions.append(start + chosen)
            residuals.append(values)
            count += rows.size
        self.positions = np.concatenate(positions)
        self._weights = events.weights_or_ones[self.positions]
        self._residuals = np.hstack(residuals) if residuals[1:] else residuals[0]
        self._residuals *= self._weights
        self._event_ids = events.event_ids[self.positions if events.event_ids.size else []]
        if sample.has_unnamed_events:
            self._event_ids = np.unique(events.reference[0, self.positions], return_inverse=True)[1]
        _, weights, of_events = self._by_event(np.zeros(count, dtype=np.int64))
        size = _effective_size(weights.sum(), weights @ weights)
        self._pooled = find_combinations(of_events, size)
        self._template_noise = sample.template_noise(fractions)

    def _by_event(self, bins: Integers) -> tuple[Integers, Floats, Floats]:
        """Add up each event's rows within a bin, and return their bins, weights and residuals."""
        if not self._event_ids.size:
            return bins, self._weights, self._residuals
        rows = np.vstack([self._weights, self._residuals])
        bins, rows = add_rows_of_events(bins, rows, self._event_ids)
        return bins, rows[0], rows[1:]

    def _sums(self, bins: Integers, n_bins: int) -> tuple[Floats, Floats, Floats]:
        """Return each bin's summed residuals, their covariance and its effective size."""
        bins, weights, residuals = self._by_event(bins + 1)

        def in_bins(values: Floats) -> Floats:
            return np.bincount(bins, values, n_bins + 1)[1:].astype(np.float64)

        squares = np.empty((n_bins, len(residuals), len(residuals)))
        for a, b in combinations_with_replacement(range(len(residuals)), 2):
            squares[:, a, b] = squares[:, b, a] = in_bins(residuals[a] * residuals[b])
        sizes = _effective_size(in_bins(weights), in_bins(weights**2))
        return np.transpose([*map(in_bins, residuals)]), squares, sizes

    def judge(self, bins: Integers, n_bins: int) -> BinVerdicts:
        """Test each bin. `bins` has the bin of the event at each of `positions`, or −1 for none."""
        tested = np.flatnonzero(np.bincount(bins + 1, minlength=n_bins + 1)[1:] >= LEAST_EVENTS)
        p_values = np.full(n_bins, np.nan)
        if not tested.size:
            return BinVerdicts(p_values, {})
        numbers = np.full(n_bins + 1, -1)
        numbers[tested] = np.arange(tested.size)
        bins = numbers[bins]
        sums, squares, sizes = self._sums(bins, tested.size)
        squares *= 1 + self._template_noise * sizes[:, None, None]
        absorbed = np.zeros_like(squares)
        for fit, rows, leaks, places, unit in self._groups:
            absorbed += unit**2 * absorbed_covariance(fit, rows, leaks, bins[places], tested.size)
        p_values[tested], worst = judge_sums(sums, squares, absorbed, sizes, self._pooled)
        faults = {b: self.faults[k] for b, k in zip(tested.tolist(), worst.tolist(), strict=True)}
        return BinVerdicts(p_values, faults)
