"""Reading a branch that lists several leaves, as in `m/F:n/I:hits[n]/S:tag/C`."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qfactor_cli.expressions.arrays import TEXT, Array, Column, Flat, Lists, from_numpy
from qfactor_cli.io.root.baskets import Cursors
from qfactor_cli.io.source import Leaf

_TYPES = {"O": "b1", "B": "i1", "S": "i2", "I": "i4", "L": "i8", "G": "i8", "F": "f4", "D": "f8"}


def is_leaf_list(branch: Any) -> bool:
    return branch.classname == "TBranch" and len(branch.member("fLeaves")) > 1


def leaves_of(branch: Any, parent: Leaf) -> Iterator[Leaf]:
    for leaf in branch.member("fLeaves"):
        name = str(leaf.member("fName"))
        dtype, shape = _dtype(leaf), _shape(leaf)
        yield replace(parent, name=f"{parent.name}.{name}", path=(name,), dtype=dtype, shape=shape)


def read(branch: Any, leaves: list[Leaf], start: int, stop: int) -> dict[str, Column]:
    columns = _columns(branch, {leaf.path[0] for leaf in leaves}, start, stop)
    return {leaf.name: columns[leaf.path[0]] for leaf in leaves}


def _dtype(leaf: Any) -> np.dtype[Any]:
    if leaf.classname == "TLeafC":
        return TEXT
    code = _TYPES[leaf.classname.removeprefix("TLeaf")]
    return np.dtype(code.replace("i", "u") if leaf.member("fIsUnsigned") else code)


def _shape(leaf: Any) -> tuple[int | None, ...]:
    if leaf.classname == "TLeafC":
        return ()
    sizes = re.findall(r"\[([^]]*)\]", leaf.member("fTitle"))
    is_counted = leaf.member("fLeafCount") is not None
    return (None, *map(int, sizes[1:])) if is_counted else tuple(map(int, sizes))


def _columns(branch: Any, wanted: set[str], start: int, stop: int) -> dict[str, Column]:
    """An entry holds all of one leaf, then all of the next."""
    cursors = Cursors(branch, start, stop)
    columns: dict[str, Column] = {}
    for leaf in branch.member("fLeaves"):
        name, dtype, shape = str(leaf.member("fName")), _dtype(leaf), _shape(leaf)
        if dtype == TEXT:
            spans = zip(*cursors.skip_text(), strict=True)
            if name in wanted:
                columns[name] = Flat(np.array([cursors.text(*span) for span in spans], TEXT))
        elif not shape:
            columns[name] = Flat(cursors.number(dtype))
        else:
            inner = [size or 0 for size in shape[1:]]
            counts = np.full(stop - start, shape[0] or 0)
            if (counter := leaf.member("fLeafCount")) is not None:
                counts = _counts(branch, counter, columns, start, stop)
            items = cursors.numbers(dtype, counts * math.prod(inner))
            columns[name] = Lists.packed(counts, from_numpy(items.reshape(-1, *inner)))
    cursors.finish()
    return columns


def _counts(branch: Any, counter: Any, columns: dict[str, Column], start: int, stop: int) -> Array:
    """An array's length is an earlier leaf, of this branch or of another."""
    owner = next(
        other
        for other in (branch, *branch.tree.itervalues(recursive=True))
        if any(leaf is counter for leaf in other.member("fLeaves"))
    )
    columns = columns if owner is branch else _columns(owner, set(), start, stop)
    lengths = columns[str(counter.member("fName"))]
    if not isinstance(lengths, Flat):
        raise ValueError("an array's length is itself an array")
    return lengths.data.astype(np.int64)
