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
from qfactor_cli.analysis.validity import event_wise_columns
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.errors import InputError
from qfactor_cli.weights import KINDS, Method, WeightKind
from qfactor_cli.wording import aligned, describe_measurement, describe_yield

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
        def table_row(bin_index: tuple[int, ...]) -> list[str]:
            ends = (f"{e[i]:g} to {e[i + 1]:g}" for e, i in zip(self.edges, bin_index, strict=True))
            measured = describe_measurement(self.values[bin_index], self.errors[bin_index])
            return [" × ".join(ends) or "all", f"{self.n_events[bin_index]:,}", measured]

        bin_indices = islice(np.ndindex(self.values.shape), PRINTED_BINS)
        lines = [f"Yields, with errors from {describe_errors(self)}"]
        lines += aligned([["bin", "n_events", "yield"], *map(table_row, bin_indices)])
        if (rest := self.values.size - PRINTED_BINS) > 0:
            lines.append(f"and {rest:,} more bins")
        return "\n  ".join(lines)


def sum_yields(
    events: WeightedEvents,
    variables: Sequence[str] = (),
    bins: Sequence[Any] = (),
    ranges: Sequence[Any] = (),
    *,
    kind: WeightKind,
    select: str | None = None,
    error: Method | None = None,
) -> Yields:
    """Sum a weight in bins of the variables, or in total, and find the errors. `bins` and `ranges`
    have one item for each variable, as `make_edges` takes them."""
    methods = kind.methods(events.config.fit.bootstrap)
    bare_weights = events.bare_weights(kind)
    if (method := error or methods[0]) not in methods:
        message = (
            f"error: {kind.column} in this run can have {' or '.join(methods)}, not {error!r}."
        )
        if error == "replicas":
            message += " A run with fit.bootstrap has replicas, but only of the whole signal's Q."
        raise InputError(message)
    rows, values = events.choose(variables, select)
    edges = [make_edges(*axis) for axis in zip(variables, values, bins, ranges, strict=True)]
    shape = tuple(axis.size - 1 for axis in edges)
    if (size := math.prod(shape)) > MAX_BINS:
        raise InputError(f"bins: there would be {size:,} in all, and the limit is {MAX_BINS:,}.")
    row_bins = find_bins(rows.size, values, edges)
    rows, row_bins = rows[row_bins >= 0], row_bins[row_bins >= 0]

    def sum_per_bin(terms: Floats) -> Floats:
        return np.bincount(row_bins, terms, size).astype(np.float64).reshape(shape)

    input_weights = events.input_weights[rows]
    bare_weights = bare_weights[rows]
    # The sign of a weight must not let errors cancel: the paper's sum is meant as a bound.
    fit_errors = np.abs(input_weights) * events.column("sigma_Q")[rows]
    poisson = _poisson_error(sum_per_bin(input_weights**2 * bare_weights), events.typical_weight)
    paper_total = np.hypot(correlated := sum_per_bin(fit_errors), poisson)

    errors = paper_total.ravel()
    replicas = None
    if method != "paper":
        # Only the bins that hold an event, since there may be very many.
        filled, filled_bins = np.unique(row_bins, return_inverse=True)
        errors = np.zeros(size)
        if method == "squares":
            filled_bins, weights = add_rows_of_events(
                filled_bins, input_weights * bare_weights, events.event_ids_if_any(rows)
            )
            errors[filled] = np.bincount(filled_bins, weights**2) ** 0.5
        elif method == "replicas":
            sums = _sum_replicas(events, kind, rows, filled_bins, filled.size)
            replicas = _untouched_zeros(*shape, sums.shape[1])
            errors[filled] = sums.std(axis=-1, ddof=1)
            replicas.reshape(size, -1)[filled] = sums
        elif rows.size:
            influence, positions = events.influence(kind, rows)
            table = csr_array(
                (input_weights, (filled_bins, positions)), (filled.size, events.prepared.size)
            )
            errors[filled] = np.maximum(influence.variances(table), 0) ** 0.5
    return Yields(
        edges=tuple(edges),
        n_events=np.bincount(row_bins, minlength=size).reshape(shape),
        values=sum_per_bin(input_weights * bare_weights),
        errors=errors.reshape(shape),
        method=method,
        fit_correlated=correlated,
        fit_uncorrelated=np.sqrt(sum_per_bin(fit_errors**2)),
        poisson=poisson,
        paper_total=paper_total,
        replicas=replicas,
        joins_rows=events.joins_rows,
    )


def _untouched_zeros(*shape: int) -> Floats:
    """Return zeros that take memory only where written. NumPy's would ask for huge pages."""
    memory = mmap.mmap(-1, 8 * math.prod(shape), flags=mmap.MAP_PRIVATE)
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        with suppress(OSError):
            memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.ndarray(shape, np.float64, memory)


def _poisson_error(variances: Floats, unit: float) -> Floats:
    """Return the counting error √Y, or 1 + √(Y + 0.75) for a small Y (Gehrels, 1986), times `unit`.
    Here Y = `variances` / `unit`² is the yield in events of weight `unit`."""
    count = np.maximum(variances, 0) / unit**2
    return unit * np.where(count < SMALL_YIELD, 1 + np.sqrt(count + 0.75), np.sqrt(count))


def add_rows_of_events(
    bins: Integers, weights: Floats, event_ids: Integers
) -> tuple[Integers, Floats]:
    """Add up the rows that one event has in one bin. Return the bin and weight of each sum."""
    if not event_ids.size:
        return bins, weights
    base = event_ids.max() + 1
    pairs, pair_of_row = np.unique(bins * base + event_ids, return_inverse=True)
    return pairs // base, np.bincount(pair_of_row, weights).astype(np.float64)


def _sum_replicas(
    events: WeightedEvents, kind: WeightKind, rows: Integers, bins: Integers, n_bins: int
) -> Floats:
    """Return the yields as [bin, bootstrap replica]. `bins` has the bin of each of the `rows`."""
    sums = np.zeros((n_bins, events.config.fit.bootstrap))
    for stretch, weights in events.replicas(kind, rows):
        touched, columns = np.unique(bins[stretch], return_inverse=True)
        membership = csc_array((np.ones(columns.size), columns, np.arange(columns.size + 1)))
        sums[touched] += membership @ weights
    return sums


def describe_errors(yields: Yields) -> str:
    """Say how the errors were found, and for bootstrap replicas how precise the errors are."""
    if yields.replicas is not None:
        count = yields.replicas.shape[-1]
        precision = 1 / math.sqrt(2 * (count - 1))
        return f"the spread of {count} bootstrap replicas, itself uncertain by {precision:.0%}"
    return name_method(yields)


def name_method(yields: Yields) -> str:
    """Name the method by which the errors were found, in a few words."""
    adds_rows = yields.joins_rows and yields.method == "squares"
    return METHODS[yields.method] + (ROWS_FIRST if adds_rows else "")


def compare_sums(events: WeightedEvents) -> str:
    """State ΣQ beside ΣsQ, and explain a difference that is larger than the error."""
    q, sq = events.weights(KINDS["Q"]).sum(), sum_yields(events, kind=KINDS["sQ"])
    text = "ΣQ is {} and ΣsQ is {} ± {}.".format(*map(describe_yield, (q, sq.values, sq.errors)))
    if abs(q - sq.values) > sq.errors and not event_wise_columns(events):
        text += " Q is biased where there is little signal or background; sQ is not."
    return text
