"""Names for the array types that the package passes around, and sums of weights in bins."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Records: TypeAlias = NDArray[Any]


def add_rows_of_events(
    bins: Integers, weights: Floats, event_ids: Integers
) -> tuple[Integers, Floats]:
    """Add up the rows that one event has in one bin. Return the bin and weight of each sum.
    `weights` may also be [quantity, row]."""
    if not event_ids.size:
        return bins, weights
    base = event_ids.max() + 1
    pairs, pair_of_row = np.unique(bins * base + event_ids, return_inverse=True)
    sums = np.array([np.bincount(pair_of_row, row) for row in np.atleast_2d(weights)], np.float64)
    return pairs // base, sums.reshape(*weights.shape[:-1], -1)


def sums_in_bins(bins: Integers, weights: Floats, n_bins: int, powers: int = 2) -> Floats:
    """Return Σw, Σw² and so on up to `powers`, as [power, bin]. `bins` has each event's bin."""
    return np.array([np.bincount(bins, weights**k, n_bins) for k in range(1, powers + 1)], float)
