"""How many times each event occurs in each bootstrap replica.

The count is Poisson(1), drawn from the seed, the replica and the entry alone. So it is the same in
every neighbourhood that the event belongs to, which carries the correlation between neighbours.
These functions work in kernels and, on arrays of uint64, in NumPy.
"""

import itertools
import math
from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.hashing import STRIDE, scramble
from qfactor_cli.compiled.jit import inlined, kernel

# One count in 10¹⁰ would exceed 12.
_THRESHOLDS = tuple(
    np.uint64(int(2**64 * share))
    for share in itertools.accumulate(1 / (math.e * math.factorial(k)) for k in range(12))
)


@inlined
def stream_of(seed: Any, entry: Any) -> Any:
    return scramble(scramble(seed) ^ entry)


@inlined
def replica_count(stream: Any, replica: Any) -> Any:
    draw = scramble(stream + replica * STRIDE)
    count = 0
    for threshold in _THRESHOLDS:
        count = count + (draw >= threshold)
    return count


def replica_counts(seed: int, keys: Integers, n_replicas: int) -> Floats:
    """[key, replica]. A row's key is its entry, or that of the first row of its event."""
    counts = np.empty((keys.size, n_replicas))
    _fill_counts(seed, np.array(keys, dtype=np.int64), counts)
    return counts


@kernel
def _fill_counts(seed: int, keys: Integers, counts: Floats) -> None:
    for i in range(keys.size):
        stream, row = stream_of(np.uint64(seed), np.uint64(keys[i])), counts[i]
        for replica in range(row.size):
            row[replica] = replica_count(stream, np.uint64(replica))
