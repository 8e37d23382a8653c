"""Arrays in memory, as a source."""

from collections.abc import Generator, Iterator, Mapping
from typing import Any

import numpy as np

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import TEXT, Array, Column, from_numpy
from qfactor_cli.io.access import FileAccess
from qfactor_cli.io.source import Leaf, Source, by_name


class MemorySource(Source):
    """A table of arrays passed in through the Python interface."""

    format = "memory"

    def __init__(self, columns: Mapping[str, Any]) -> None:
        super().__init__(FileAccess("the arrays"))
        pairs = [pair for name in columns for pair in _take_apart(str(name), columns[name])]
        self.leaves = by_name(leaf for leaf, _ in pairs)
        self._columns = {leaf.name: column for leaf, column in pairs if column is not None}
        lengths = {len(column): name for name, column in self._columns.items()}
        if len(lengths) > 1:
            sizes = ", ".join(f"'{name}' has {length:,}" for length, name in lengths.items())
            raise InputError(
                f"The arrays differ in length: {sizes}. Give one value for each event."
            )
        self.rows = max(lengths, default=0)

    def _read(self, leaves: list[Leaf], threads: int) -> Generator[dict[str, Column], None, None]:
        yield {leaf.name: self._columns[leaf.name] for leaf in leaves}


def _take_apart(name: str, values: Any) -> Iterator[tuple[Leaf, Column | None]]:
    """Yield (leaf, column) for an array or each of its fields. An unreadable column is None."""
    array = None if hasattr(values, "layout") else _regular(values)
    if array is None:
        yield from _take_apart_nested(name, values)
    elif array.ndim == 0:
        raise InputError(f"'{name}' is a single value. Give an array with a value for each event.")
    elif array.dtype.names:
        for field in array.dtype.names:
            yield from _take_apart(f"{name}.{field}", array[field])
    elif array.dtype.kind in "biufUST":
        dtype = array.dtype if array.dtype.kind in "biuf" else TEXT
        yield Leaf(name, name, dtype=dtype, shape=array.shape[1:]), from_numpy(array)
    else:
        yield Leaf(name, name, problem=f"it has the type {array.dtype}"), None


def _regular(values: Any) -> Array | None:
    """Return the values as a NumPy array, or None if they are ragged or hold Python objects."""
    try:
        array: Array = np.asanyarray(values)
    except ValueError:
        return None
    return None if array.dtype == object and array.ndim else array


def _take_apart_nested(name: str, values: Any) -> Iterator[tuple[Leaf, Column | None]]:
    """Yield (leaf, column) for each field of ragged or nested values, using Awkward Array."""
    import awkward as ak

    from qfactor_cli.io.awkward_arrays import column_of, leaves_of

    try:
        array = values if isinstance(values, ak.Array) else ak.from_iter(values)
    except (TypeError, ValueError):
        yield Leaf(name, name, problem="it holds neither numbers nor text"), None
        return
    for leaf in leaves_of(array.layout.form, Leaf(name, name)):
        yield leaf, None if leaf.problem else column_of(array, leaf.path)
