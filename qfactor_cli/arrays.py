"""Names for the array types that the package passes around, and sums of weights in bins."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Records: TypeAlias = NDArray[Any]


def sums_in_bins(bins: Integers, weights: Floats, n_bins: int, powers: int = 2) -> Floats:
    """Return Σw, Σw² and so on up to `powers`, as [power, bin]. `bins` has each event's bin."""
    return np.array([np.bincount(bins, weights**k, n_bins) for k in range(1, powers + 1)], float)
