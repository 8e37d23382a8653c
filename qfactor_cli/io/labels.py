"""Joining the batches of a column that names groups, without letting two groups become one."""

from collections.abc import Sequence

import numpy as np

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import TEXT, Array, Flat
from qfactor_cli.expressions.values import EXACT_INTEGERS, unknown


def join_labels(key: str, parts: Sequence[tuple[str, Flat]]) -> Array:
    """One masked array of int64, float64 or str from (location, values) pairs."""
    masks = [np.zeros(len(part), bool) | _mask(part) for _, part in parts]
    known = [(at, part.data[~mask]) for (at, part), mask in zip(parts, masks, strict=True)]
    kinds = {data.dtype.kind: location for location, data in known if len(data)}
    if TEXT.kind in kinds and len(kinds) > 1:
        text = kinds.pop(TEXT.kind)
        raise InputError(
            f"{key}: the values are text in '{text}' but numbers in '{kinds.popitem()[1]}'. "
            "Give the column one type in all files."
        )
    if "f" in kinds:
        for location, data in known:
            if data.dtype.kind in "iu" and (np.abs(data.astype(float)) >= EXACT_INTEGERS).any():
                raise InputError(
                    f"{key}: the values are floating-point in '{kinds['f']}', but integers too "
                    f"large for that in '{location}'. Give the column one type in all files."
                )
    # uint64 values from 2**63 up wrap to negative ones, and so stay distinct from other positives.
    if "u" in kinds and any(data.dtype.kind == "i" and (data < 0).any() for _, data in known):
        raise InputError(
            f"{key}: the values reach 2**63 in '{kinds['u']}', but others are negative. Make them "
            "all signed or all unsigned."
        )
    dtype = str if TEXT.kind in kinds else np.float64 if "f" in kinds else np.int64
    values = np.concatenate([np.empty(0, dtype), *(data.astype(dtype) for _, data in known)])
    mask = np.concatenate([np.empty(0, bool), *masks])
    joined = np.zeros(len(mask), values.dtype)
    joined[~mask] = values
    return np.ma.MaskedArray(joined, mask)


def _mask(part: Flat) -> Array | bool:
    mask = unknown(part)
    return False if mask is None else mask
