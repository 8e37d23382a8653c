"""Sums of weights in bins, with their errors."""

import math
import mmap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from qfactor_cli.analysis.bins import MAX_BINS, find_bins, make_edges
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.errors import InputError
from qfactor_cli.weights import Kind, Method

# Below this many events the Poisson error takes its small-yield form. The paper sets no border.
SMALL_YIELD = 10.0
METHODS = {
    "squares": "√Σ sQ²",
    "replicas": "bootstrap replicas",
    "influence": "each event's influence on the fits",
    "paper": "the paper's total, an overestimate",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Yields:
    """Sums of weights, as arrays with one axis for each variable, and none for a total."""

    edges: tuple[Floats, ...]
    n_events: Integers
    """Fitted events, whatever their weights."""
    values: Floats
    errors: Floats
    """The best available, as `method` tells."""
    method: Method
    fit_correlated: Floats
    fit_uncorrelated: Floats
    poisson: Floats
    paper_total: Floats
    """`fit_correlated` and `poisson` in quadrature."""
    replicas: Floats | None
    """The yields in each replica, along a last axis."""


def sum_yields(
    events: WeightedEvents,
    variables: Sequence[str] = (),
    bins: Sequence[Any] = (),
    ranges: Sequence[Any] = (),
    *,
    kind: Kind,
    select: str | None = None,
    error: Method | None = None,
) -> Yields:
    """`bins` and `ranges` have one item for each variable; see `make_edges`."""
    methods, shares = kind.methods(events.config.fit.bootstrap), events.shares(kind)
    if (method := error or methods[0]) not in methods:
        raise InputError(
            f"error: {kind.column} in this run can have {' or '.join(methods)}, not {error!r}."
        )
    rows, values = events.choose(variables, select)
    edges = [make_edges(*axis) for axis in zip(variables, values, bins, ranges, strict=True)]
    shape = tuple(own.size - 1 for own in edges)
    if (size := math.prod(shape)) > MAX_BINS:
        raise InputError(f"bins: that makes {size:,} in all; the limit is {MAX_BINS:,}.")
    numbers = find_bins(rows.size, values, edges)
    rows, numbers = rows[numbers >= 0], numbers[numbers >= 0]

    def summed(terms: Floats) -> Floats:
        return np.bincount(numbers, terms, size).astype(np.float64).reshape(shape)

    given, shares = events.input_weights[rows], shares[rows]
    # The sign of a weight must not let errors cancel: the paper's sum is meant as a bound.
    fit_errors = np.abs(given) * events.column("sigma_Q")[rows]
    poisson = _poisson(summed(given**2 * shares), events.typical_weight)
    paper_total = np.hypot(correlated := summed(fit_errors), poisson)

    errors, replicas = paper_total.ravel(), None
    if method != "paper":
        # Only the bins that hold an event, since there may be very many.
        (filled, own), errors = np.unique(numbers, return_inverse=True), np.zeros(size)
        if method == "squares":
            errors[filled] = _squares(events, rows, own, given * shares) ** 0.5
        elif method == "replicas":
            sums = _sum_replicas(events, kind, rows, own, filled.size)
            replicas = _untouched_zeros(*shape, sums.shape[1])
            errors[filled], replicas.reshape(size, -1)[filled] = sums.std(axis=-1, ddof=1), sums
        elif rows.size:
            influence, positions = events.influence(kind, rows)
            table = csr_array((given, (own, positions)), shape=(filled.size, events.prepared.size))
            errors[filled] = np.maximum(influence.variances(table), 0) ** 0.5
    return Yields(
        edges=tuple(edges),
        n_events=np.bincount(numbers, minlength=size).reshape(shape),
        values=summed(given * shares),
        errors=errors.reshape(shape),
        method=method,
        fit_correlated=correlated,
        fit_uncorrelated=np.sqrt(summed(fit_errors**2)),
        poisson=poisson,
        paper_total=paper_total,
        replicas=replicas,
    )


def _untouched_zeros(*shape: int) -> Floats:
    """An array that takes memory only where it is written. NumPy's own would ask for huge pages."""
    memory = mmap.mmap(-1, 8 * math.prod(shape), flags=mmap.MAP_PRIVATE)
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        with suppress(OSError):
            memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.ndarray(shape, np.float64, memory)


def _poisson(variances: Floats, unit: float) -> Floats:
    """√Y, or 1 + √(Y + 0.75) for a small Y (Gehrels, 1986), counting in events of weight `unit`."""
    count = np.maximum(variances, 0) / unit**2
    return unit * np.where(count < SMALL_YIELD, 1 + np.sqrt(count + 0.75), np.sqrt(count))


def _squares(events: WeightedEvents, rows: Integers, numbers: Integers, weights: Floats) -> Floats:
    """In each bin, Σ_events (Σ_rows weight)²."""
    if not events.config.input.event:
        return np.bincount(numbers, weights**2).astype(np.float64)
    pairs, which = np.unique(
        numbers * events.dataset.rows + events.owners[rows], return_inverse=True
    )
    return np.bincount(pairs // events.dataset.rows, np.bincount(which, weights) ** 2).astype(float)


def _sum_replicas(
    events: WeightedEvents, kind: Kind, rows: Integers, numbers: Integers, size: int
) -> Floats:
    sums = np.zeros((size, events.config.fit.bootstrap))
    for stretch, weights in events.replicas(kind, rows):
        touched, own = np.unique(numbers[stretch], return_inverse=True)
        membership = csc_array((np.ones(own.size), own, np.arange(own.size + 1)))
        sums[touched] += membership @ weights
    return sums


def describe_errors(yields: Yields) -> str:
    if yields.replicas is not None:
        count = yields.replicas.shape[-1]
        precision = 1 / math.sqrt(2 * (count - 1))
        return f"the spread of {count} bootstrap replicas, itself uncertain by {precision:.0%}"
    return METHODS[yields.method]
