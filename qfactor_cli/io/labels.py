"""Columns whose values name a group or an event, and must therefore stay exact."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qfactor_cli.arrays import Integers
from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arithmetic import EXACT_INTEGERS, unknown
from qfactor_cli.expressions.arrays import TEXT, Array, Flat


def label_codes(labels: Iterable[Array]) -> Integers:
    """Return numbers from 0 on that are equal in the rows where all the labels are."""
    codes: Any = None
    for column in labels:
        values, ranks = np.unique(np.ma.getdata(column), return_inverse=True)
        if codes is not None:
            ranks = np.unique(codes * values.size + ranks, return_inverse=True)[1]
        codes = ranks
    return np.asarray(codes)


def join_labels(key: str, parts: Sequence[tuple[str, Flat]]) -> Array:
    """Join (file, values) batches of group labels or event ids, keeping distinct ones distinct."""
    masks, known = [], []
    for location, part in parts:
        missing = unknown(part)
        masks.append(np.zeros(len(part), bool) | (False if missing is None else missing))
        known.append((location, part.data[~masks[-1]]))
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
