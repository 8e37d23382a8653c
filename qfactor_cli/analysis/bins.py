"""Bin edges from what the user asks for, and the bin of each event."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.errors import InputError

DEFAULT_BINS = 20
MAX_BINS = 1_000_000


def make_edges(variable: str, values: Floats, bins: Any, limits: Any) -> Floats:
    """Return a variable's bin edges. `bins` is their list, or a number of even bins that span
    `limits`. Without `limits`, the bins span the values."""
    if isinstance(bins, int | np.integer):
        if not 1 <= bins <= MAX_BINS:
            raise InputError(f"bins: {variable} needs from 1 to {MAX_BINS:,} bins, not {bins}.")
        if limits is None:
            limits = _range_of_values(variable, values)
        low, high = _checked_range(variable, limits)
        edges = np.linspace(low, high, bins + 1)
        # So that 0.3 is 0.3, and not the number beside it that the arithmetic gives.
        digits = 13 - math.floor(math.log10(max(abs(low), abs(high))))
        if (high - low) / bins > 1e4 * 10.0**-digits:
            edges[1:-1] = [round(edge, digits) + 0.0 for edge in edges[1:-1].tolist()]
    elif limits is not None:
        raise InputError(f"{variable} has both bin edges and a range. Give one of them.")
    else:
        edges = _as_floats(bins)
    if edges.size < 2 or not (edges[1:] > edges[:-1]).all():
        raise InputError(
            f"bins: {variable} needs a whole number of bins, or at least two edges in "
            "rising order. Bins cannot be narrower than the rounding of their edges."
        )
    return edges


def _as_floats(values: Any) -> Floats:
    """Return a list of numbers as an array, and anything else as an empty array."""
    try:
        floats = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        return np.empty(0)
    return floats if floats.ndim == 1 else np.empty(0)


def _checked_range(variable: str, limits: Any) -> tuple[float, float]:
    """Return a variable's range as two finite numbers in rising order, or refuse it."""
    pair = _as_floats(limits).tolist()
    if len(pair) != 2 or not 0 < pair[1] - pair[0] < np.inf:
        raise InputError(
            f"range: {variable} needs two finite numbers, low then high, not {limits}. For an "
            "open bin, give edges that end in inf."
        )
    return pair[0], pair[1]


def _range_of_values(variable: str, values: Floats) -> tuple[float, float]:
    """Return the smallest and the largest value, and refuse a variable that is constant."""
    if not values.size or values.min() == values.max():
        raise InputError(f"range: {variable} does not vary among the chosen events. Give a range.")
    return float(values.min()), float(values.max())


def find_bins(size: int, values: Sequence[Floats], edges: Sequence[Floats]) -> Integers:
    """Return the flat index of the bin of each of `size` events, or −1 outside the bins. `values`
    and `edges` have an item for each variable. As in NumPy, the last bin holds its top edge."""
    bins = np.zeros(size, dtype=np.int64)
    inside = np.ones(size, dtype=bool)
    for column, axis_edges in zip(values, edges, strict=True):
        along_axis = np.searchsorted(axis_edges[1:-1], column, side="right")
        bins = bins * (axis_edges.size - 1) + along_axis
        inside &= (column >= axis_edges[0]) & (column <= axis_edges[-1])
    return np.where(inside, bins, -1)


def bin_table(values: Sequence[Floats], edges: Sequence[Floats], weights: Floats) -> Any:
    """Return the events' weights as sparse [bin, event], with the bins as in `find_bins`."""
    bins = find_bins(weights.size, values, edges)
    return table_of_bins(bins[:, None], math.prod(axis.size - 1 for axis in edges), weights).tocsr()


def table_of_bins(bins: Records, n_bins: int, weights: Floats) -> Any:
    """Return the events' weights as sparse [bin, event], stored by columns. `bins` has a row for
    each event, with its bins in rising order. −1 stands for no bin."""
    inside = bins >= 0
    counts = inside.sum(axis=1)
    starts = np.append(0, np.cumsum(counts)).astype(np.int32 if bins.size < 2**31 else np.int64)
    return sparse.csc_array((np.repeat(weights, counts), bins[inside], starts), (n_bins, len(bins)))
