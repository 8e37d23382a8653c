"""Measure yields, means and ratios in bins, with their errors."""

import math
import mmap
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from qfactor_cli.analysis.acceptance import corrected, find_acceptance
from qfactor_cli.analysis.bins import MAX_BINS, find_bins, make_edges
from qfactor_cli.analysis.measurement import LateMatrix, Measurement, Yields
from qfactor_cli.analysis.misfits import judge_bins, judge_slices, misfit_warning
from qfactor_cli.analysis.query import Query
from qfactor_cli.analysis.sums import WeightedSums, covariance, replica_values, split_into_batches
from qfactor_cli.analysis.validity import event_wise_columns
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.errors import InputError
from qfactor_cli.messages import warn
from qfactor_cli.weights import KINDS, Method, WeightKind
from qfactor_cli.wording import describe_yield

# Below this many events the Poisson error takes its small-yield form. The paper sets no border.
SMALL_YIELD = 10.0
# A denominator must lie this many errors from 0. Any closer, a ratio is far from Gaussian.
SIGNIFICANT = 3.0
# Up to this many values, their covariance costs little more than their errors.
FEW_VALUES = 200
MOST_COVARIANCE_ROWS = 10_000


class BinnedRows(NamedTuple):
    """The fitted rows that a query counts, and their bins."""

    edges: tuple[Floats, ...]
    rows: Integers
    bins: Integers
    """The flat index of each row's bin."""
    averaged: list[Floats]
    """For each of the query's means, the expression's value in each row."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size - 1 for axis in self.edges)

    def sum(self, terms: Floats | None = None) -> Records:
        """Return the sum of `terms` in each bin, or without them the number of rows."""
        sums = np.bincount(self.bins, terms, math.prod(self.shape)).reshape(self.shape)
        return sums if terms is None else sums.astype(np.float64)


def bin_rows(events: WeightedEvents, query: Query) -> BinnedRows:
    """Choose the rows that pass the query's selection and lie in its bins."""
    rows, columns = events.choose([*query.variables, *query.means], query.select)
    values, averaged = columns[: len(query.variables)], columns[len(query.variables) :]
    axes = zip(query.variables, values, query.bins, query.ranges, strict=True)
    edges = tuple(make_edges(*axis) for axis in axes)
    if (size := math.prod(axis.size - 1 for axis in edges)) > MAX_BINS:
        raise InputError(f"bins: there would be {size:,} in all, and the limit is {MAX_BINS:,}.")
    bins = find_bins(rows.size, values, edges)
    inside = bins >= 0
    return BinnedRows(edges, rows[inside], bins[inside], [x[inside] for x in averaged])


def measure(events: WeightedEvents, query: Query) -> Measurement:
    """Measure what the query asks for. Yields and their ratios come as `Yields`."""
    query.method(events.config)
    return _measure_bins(events, query, bin_rows(events, query))


def measure_values(events: WeightedEvents, query: Query) -> Floats:
    """Return only the values that `measure` gives. Plain yields then need no errors."""
    if query.means or query.relative_to is not None or query.corrected:
        return measure(events, query).values
    binned = bin_rows(events, query)
    return binned.sum(events.weights(query.kinds(events.config)[0])[binned.rows])


def measure_and_test(events: WeightedEvents, query: Query) -> Measurement:
    """Measure, and test the model in each bin and along each mean. Warn if it fails."""
    query.method(events.config)
    binned = bin_rows(events, query)
    measurement = _measure_bins(events, query, binned)
    tests = [
        judge_bins(events, query.variables, binned.edges, query.select, binned.rows, binned.bins)
    ]
    for text, values in zip(query.means, binned.averaged, strict=True):
        tests.append(judge_slices(events, text, query.select, binned.rows, values))
    if message := misfit_warning(events, tests):
        warn(message)
    return replace(measurement, p_values=tests[0].verdicts.p_values.reshape(binned.shape))


def _measure_bins(events: WeightedEvents, query: Query, binned: BinnedRows) -> Measurement:
    """Measure the query on rows that have been chosen and binned for it."""
    kinds = query.kinds(events.config)
    method = query.method(events.config)
    # Only the bins that hold an event, since there may be very many.
    filled, filled_bins = np.unique(binned.bins, return_inverse=True)
    sums, denominators = _quantities(events, kinds, binned, filled_bins, filled.size)
    shape = (len(query.means), *binned.shape) if query.means else binned.shape
    n_bins = math.prod(binned.shape)
    places = (n_bins * np.arange(len(query.means) or 1)[:, None] + filled).ravel()

    everything = WeightedSums.joined([sums, *denominators])
    replicas = replica_values(events, everything) if method == "replicas" else None
    is_cheap = method != "influence" or len(split_into_batches(events, everything)) <= 1
    matrix = None
    if method == "paper":
        variances = np.zeros(places.size)
    elif math.prod(shape) <= FEW_VALUES and is_cheap:
        variances = np.diag(matrix := covariance(events, everything, method))
    elif replicas is not None:
        variances = replicas.var(axis=1, ddof=1)
    else:
        variances = covariance(events, everything, method, full=False)
    errors = np.sqrt(np.maximum(variances, 0))

    is_defined = np.full(math.prod(shape), not denominators)
    is_defined[places] = True
    first = places.size
    for number, denominator in enumerate(denominators):
        sizes = denominator.values if number < len(kinds) else np.abs(denominator.values)
        is_clear = sizes > SIGNIFICANT * errors[first : first + sizes.size]
        is_defined[places] &= np.resize(is_clear, places.size)
        first += sizes.size

    def in_all_bins(values: Floats) -> Floats:
        result = _untouched_zeros(is_defined.size, *values.shape[1:])
        result[places] = values[: places.size]
        result[~is_defined] = np.nan
        return result.reshape((*shape, *values.shape[1:]))

    source: Any = partial(_full_covariance, events, sums, method, places, is_defined, matrix)
    source = _no_covariance if method == "paper" else source if matrix is None else source()
    fields: dict[str, Any] = {
        "edges": binned.edges,
        "n_events": binned.sum(),
        "values": in_all_bins(sums.values).copy(),
        "errors": in_all_bins(errors).copy(),
        "method": method,
        "replicas": None if replicas is None else in_all_bins(replicas),
        "joins_rows": events.joins_rows,
        "_covariance": LateMatrix(source),
    }
    if denominators:
        fields["quantity"] = "ratio" if len(kinds) > 1 else "mean"
    if query.means:
        return Measurement(**fields, expressions=tuple(query.means))
    paper = _paper_errors(events, kinds[0], binned)
    if denominators:
        paper = {name: np.full(shape, np.nan) for name in paper}
    if method == "paper":
        fields["errors"] = paper["paper_total"]
    fields.update(paper)
    yields = Yields(**fields)
    if not query.corrected:
        return yields
    acceptance = find_acceptance(events.config, query.variables, binned.edges, query.select)
    return corrected(yields, acceptance, is_covariance_known=matrix is not None)


def _quantities(
    events: WeightedEvents, kinds: list[WeightKind], binned: BinnedRows, bins: Integers, n_bins: int
) -> tuple[WeightedSums, list[WeightedSums]]:
    """Return the yields, means or ratios in the bins, and all that they are divided by: first the
    yields, and then for a ratio of means the second mean."""

    def sums(kind: WeightKind, factors: Floats) -> WeightedSums:
        table = csc_array((factors, bins, np.arange(bins.size + 1)), (n_bins, bins.size))
        return WeightedSums.of(events, kind, binned.rows, table)

    quantities = yields = [sums(kind, np.ones(bins.size)) for kind in kinds]
    if binned.averaged:
        quantities = [
            WeightedSums.joined([sums(kind, x) / total for x in binned.averaged])
            for kind, total in zip(kinds, yields, strict=True)
        ]
    denominators = [*(yields if binned.averaged else ()), *quantities[1:]]
    return quantities[0] / quantities[1] if len(kinds) > 1 else quantities[0], denominators


def _full_covariance(
    events: WeightedEvents,
    sums: WeightedSums,
    method: Method,
    places: Integers,
    is_defined: Records,
    known: Floats | None,
) -> Floats:
    """Return the covariance of all values. `sums` are those at `places`, and the others are 0."""
    if (size := is_defined.size) > MOST_COVARIANCE_ROWS:
        raise InputError(
            f"covariance: the matrix would have {size:,} rows, and the limit is "
            f"{MOST_COVARIANCE_ROWS:,}. Use fewer bins."
        )
    matrix = np.zeros((size, size))
    filled = covariance(events, sums, method) if known is None else known
    filled = filled[: places.size, : places.size]
    matrix[np.ix_(places, places)] = (filled + filled.T) / 2
    matrix[~is_defined] = matrix[:, ~is_defined] = np.nan
    return matrix


def _no_covariance() -> Floats:
    raise InputError("covariance: the paper's errors have none. Leave out the choice of error.")


def _paper_errors(
    events: WeightedEvents, kind: WeightKind, binned: BinnedRows
) -> dict[str, Floats]:
    """Return the four errors that the paper gives for the yield in each bin."""
    input_weights = events.input_weights[binned.rows]
    # The sign of a weight must not let errors cancel: the paper's sum is meant as a bound.
    sigma_q = events.column("sigma_Q")[binned.rows] if "sigma_Q" in events.names else np.nan
    fit_errors = np.abs(input_weights) * sigma_q
    squares = binned.sum(input_weights**2 * events.bare_weights(kind)[binned.rows])
    poisson = _poisson_error(squares, events.typical_weight)
    return {
        "fit_correlated": (correlated := binned.sum(fit_errors)),
        "fit_uncorrelated": np.sqrt(binned.sum(fit_errors**2)),
        "poisson": poisson,
        "paper_total": np.hypot(correlated, poisson),
    }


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


def compare_sums(events: WeightedEvents) -> str:
    """State ΣQ beside ΣsQ, and explain a difference that is larger than the error."""
    q, sq = events.weights(KINDS["Q"]).sum(), measure(events, Query(weight="sQ"))
    text = "ΣQ is {} and ΣsQ is {} ± {}.".format(*map(describe_yield, (q, sq.values, sq.errors)))
    if abs(q - sq.values) > sq.errors and not event_wise_columns(events):
        text += " Q is biased where there is little signal or background; sQ is not."
    return text
