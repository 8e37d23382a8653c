"""A fixed hash of whole numbers, for what must look random and be the same in every run."""

from typing import Any

import numpy as np

from qfactor_cli.compiled.jit import inlined

STRIDE = np.uint64(0x9E3779B97F4A7C15)


@inlined
def scramble(word: Any) -> Any:
    """Hash a uint64, or an array of them, one to one by SplitMix64 (Steele, Lea and Flood)."""
    word = word + STRIDE
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
