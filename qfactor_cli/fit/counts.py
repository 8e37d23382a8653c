"""How many times each event occurs in each bootstrap replica.

The count is Poisson(1), drawn from the seed, the replica and the entry alone. So it is the same in
every neighbourhood that the event belongs to, which carries the correlation between neighbours.
These functions work in kernels and, on arrays of uint64, in NumPy.
"""

import itertools
import math
from typing import Any

import numpy as np

from qfactor_cli.compiled.hashing import STRIDE, scramble
from qfactor_cli.compiled.jit import inlined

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
