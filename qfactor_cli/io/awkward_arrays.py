"""Taking Awkward Arrays apart into leaves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import awkward as ak
import numpy as np

from qfactor_cli.expressions.arrays import TEXT, Column, Flat, Lists
from qfactor_cli.io.source import Leaf


def is_bookkeeping(member: str) -> bool:
    """Return whether this is a member that every TObject has, which holds no user data."""
    return member.startswith("@") or member.rpartition(".")[2] in ("fUniqueID", "fBits")


def leaves_of(form: Any, leaf: Leaf) -> Iterator[Leaf]:
    """Yield a leaf for each innermost field of an Awkward form, extending the parent `leaf`."""
    if form.parameter("__array__") == "string":
        yield replace(leaf, dtype=TEXT)
    elif form.is_unknown:
        yield replace(leaf, dtype=np.dtype(np.float64))
    elif form.is_numpy and np.dtype(form.primitive).kind in "biuf":
        yield replace(leaf, dtype=np.dtype(form.primitive), shape=leaf.shape + form.inner_shape)
    elif form.is_record:
        for field in form.fields:
            if not is_bookkeeping(field):
                inner = replace(leaf, name=f"{leaf.name}.{field}", path=(*leaf.path, field))
                yield from leaves_of(form.content(field), inner)
    elif form.is_option or form.is_indexed:
        yield from leaves_of(form.content, replace(leaf, nullable=leaf.nullable or form.is_option))
    elif form.is_list and form.parameter("__array__") != "bytestring":
        size = form.size if form.is_regular else None
        yield from leaves_of(form.content, replace(leaf, shape=(*leaf.shape, size)))
    else:
        yield replace(leaf, problem=f"it has the type {form.type}")


def column_of(array: Any, path: tuple[str, ...] = ()) -> Column:
    """Convert an Awkward Array, or its nested field at `path`, to a column of NumPy arrays."""
    for field in path:
        array = array[field]
    missing = ak.to_numpy(ak.is_none(array)) if array.layout.is_option else None
    if array.ndim > 1:
        counts = ak.to_numpy(ak.fill_none(ak.num(array, axis=1), 0))
        return Lists.packed(counts, column_of(ak.flatten(array, axis=1)), missing)
    if array.layout.purelist_parameter("__array__") == "string":
        return Flat(np.array([text or "" for text in array.to_list()], TEXT), missing)
    return Flat(np.ma.filled(ak.to_numpy(array), 0), missing)
