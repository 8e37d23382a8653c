"""Sums of weights in bins, with their errors."""

import math
import mmap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from qfactor_cli.analysis.bins import MAX_BINS, find_bins, make_edges
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.errors import InputError
from qfactor_cli.weights import Kind, Method
from qfactor_cli.wording import aligned, describe_measurement

# Below this many events the Poisson error takes its small-yield form. The paper sets no border.
SMALL_YIELD = 10.0
PRINTED_BINS = 24
METHODS = {
    "squares": "√Σ sQ²",
    "replicas": "bootstrap replicas",
    "influence": "each event's influence on the fits",
    "paper": "the paper's total, an overestimate",
}
ROWS_FIRST = ", with each event's rows added first"


@dataclass(frozen=True, kw_only=True, eq=False)
class Yields:
    """The sums of a weight, in total or in bins, with their errors. `Result.yields` makes them.

    Each array has an axis for each variable. For a total it has no axis, and works as a number.

    Attributes
    ----------
    edges : tuple of ndarray
        The bin edges of each variable. A bin holds its lower edge, and the last bin holds both.
    n_events : ndarray
        The number of fitted rows in each bin, whatever their weights.
    values : ndarray
        The yields, which are the sums of the weight times any `input.weight`.
    errors : ndarray
        The statistical errors of the yields. Quote these.
    method : str
        How `errors` were found: "squares" (√Σ sQ²), "influence", "replicas" or "paper".
    fit_correlated : ndarray
        The paper's upper bound on the error from the fits, which is the sum of `sigma_Q`.
    fit_uncorrelated : ndarray
        The sum of `sigma_Q` in quadrature, as if the fits were independent.
    poisson : ndarray
        The paper's counting error of the yield.
    paper_total : ndarray
        `fit_correlated` and `poisson` in quadrature. It overestimates the error of Q, and it does
        not apply to sQ.
    replicas : ndarray or None
        The yields in each bootstrap replica, along one more axis at the end. It is None unless
        `method` is "replicas".
    joins_rows : bool
        Whether the config has `input.event`. The rows of each event are then added up before they
        enter `errors`. `values` and `n_events` still count every row.

    Examples
    --------
    >>> binned = result.yields("t", bins=4, range=(0, 4), weight="sQ")
    >>> binned.edges[0]
    array([0., 1., 2., 3., 4.])
    >>> binned.values.round(), binned.errors.round()
    (array([967., 484., 267., 142.]), array([42., 26., 18., 13.]))
    """

    edges: tuple[Floats, ...]
    n_events: Integers
    values: Floats
    errors: Floats
    method: Method
    fit_correlated: Floats
    fit_uncorrelated: Floats
    poisson: Floats
    paper_total: Floats
    replicas: Floats | None
    joins_rows: bool = False

    def __repr__(self) -> str:
        def row(place: tuple[int, ...]) -> list[str]:
            ends = (f"{e[i]:g} to {e[i + 1]:g}" for e, i in zip(self.edges, place, strict=True))
            measured = describe_measurement(self.values[place], self.errors[place])
            return [" × ".join(ends) or "all", f"{self.n_events[place]:,}", measured]

        places = islice(np.ndindex(self.values.shape), PRINTED_BINS)
        lines = [f"Yields, with errors from {describe_errors(self)}"]
        lines += aligned([["bin", "n_events", "yield"], *map(row, places)])
        if (rest := self.values.size - PRINTED_BINS) > 0:
            lines.append(f"and {rest:,} more bins")
        return "\n  ".join(lines)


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
        hint = " A run with fit.bootstrap has replicas, but only of the whole signal's Q."
        raise InputError(
            f"error: {kind.column} in this run can have {' or '.join(methods)}, not {error!r}."
            + hint * (error == "replicas")
        )
    rows, values = events.choose(variables, select)
    edges = [make_edges(*axis) for axis in zip(variables, values, bins, ranges, strict=True)]
    shape = tuple(own.size - 1 for own in edges)
    if (size := math.prod(shape)) > MAX_BINS:
        raise InputError(f"bins: there would be {size:,} in all, and the limit is {MAX_BINS:,}.")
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
            own, weights = by_event(own, given * shares, events.shared_event_ids(rows))
            errors[filled] = np.bincount(own, weights**2) ** 0.5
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
        joins_rows=bool(events.config.input.event),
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


def by_event(numbers: Integers, weights: Floats, event_ids: Integers) -> tuple[Integers, Floats]:
    """Bins and weights, with the rows that one event has in one bin added up. `event_ids` may be
    empty."""
    if not event_ids.size:
        return numbers, weights
    base = event_ids.max() + 1
    pairs, which = np.unique(numbers * base + event_ids, return_inverse=True)
    return pairs // base, np.bincount(which, weights).astype(np.float64)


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
    return name_method(yields)


def name_method(yields: Yields) -> str:
    return METHODS[yields.method] + ROWS_FIRST * (yields.joins_rows and yields.method == "squares")
