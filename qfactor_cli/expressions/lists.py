"""Lists in expressions: picking an element, computing with each, and reducing them to one value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qfactor_cli.expressions import exact
from qfactor_cli.expressions.arrays import Array, Column, Flat, Lists, either
from qfactor_cli.expressions.syntax import ExpressionError, KindError
from qfactor_cli.expressions.values import (
    TextAsNumberError,
    floats,
    integers,
    is_integer,
    is_text,
    unknown,
    widened,
)
from qfactor_cli.expressions.vectors import Vector


@dataclass(frozen=True)
class VectorLists:
    """A list of vectors in each row, held as lists of their `Vector.parts`."""

    parts: list[Lists]


Value = Flat | Vector | Lists | VectorLists


def as_lists(value: Value) -> Lists | None:
    """Lists of the same name and lengths, if it holds any."""
    if isinstance(value, VectorLists):
        return value.parts[0]
    return value if isinstance(value, Lists) else None


def named(column: Column, name: str) -> Column:
    """A column as an expression sees it."""
    return widened(column) if isinstance(column, Flat) else replace(column, name=name)


def element(value: Lists | VectorLists, index: Flat, *, from_end: bool) -> Value:
    index = integers(index, "an index")
    at = index.data.astype(np.int64)

    def pick(lists: Lists) -> Column:
        picked = lists.element(at + lists.counts if from_end else at, index.missing)
        return named(picked, f"{lists.name}[0]")

    return _for_parts(pick, value)


def each(function: Callable[..., Value], *values: Value) -> Value:
    """Apply a function of numbers and vectors. Lists go element by element, and give lists."""
    shapes = [lists for value in values if (lists := as_lists(value)) is not None]
    if not shapes:
        return function(*values)
    first, missing = shapes[0], either(*(lists.missing for lists in shapes))
    counts = _counts(first, missing)
    for other in shapes[1:]:
        if not np.array_equal(_counts(other, missing), counts):
            raise ExpressionError(
                f"the lists '{first.name}' and '{other.name}' differ in length, so their elements "
                "cannot be paired. Pick one element of either, as in 'x[0]'."
            )
    total = int(counts.sum())

    def spread(column: Column) -> Column:
        if isinstance(column, Lists):
            return named(replace(column, counts=counts).items(), f"{column.name}[0]")
        return _broadcast(column, len(counts)).take(np.repeat(np.arange(len(counts)), counts))

    def pack(items: Column) -> Column:
        items = _broadcast(items, total) if isinstance(items, Flat) else items
        return named(Lists.packed(counts, items, missing), first.name)

    return _for_parts(pack, each(function, *(_for_parts(spread, value) for value in values)))


def _for_parts(function: Callable[..., Column], value: Value) -> Value:
    """Do to each component of a vector what `function` does to a column."""
    if isinstance(value, Flat | Lists):
        return function(value)
    parts = [function(part if isinstance(part, Lists) else Flat(part)) for part in value.parts]
    if numbers := [floats(part) for part in parts if isinstance(part, Flat)]:
        return Vector(*numbers)
    return VectorLists([part for part in parts if isinstance(part, Lists)])


def _counts(lists: Lists, missing: Array | None) -> Array:
    return lists.counts if missing is None else np.where(missing, 0, lists.counts)


def _broadcast(value: Flat, size: int) -> Flat:
    missing = None if value.missing is None else np.broadcast_to(value.missing, size)
    return Flat(np.broadcast_to(value.data, size), missing)


def reduced(name: str, lists: Lists) -> Flat:
    """Missing if an element is, or if there is none to choose. The sum of none is 0."""
    counts = _counts(lists, lists.missing)
    items = replace(lists, counts=counts).items()
    if isinstance(items, Lists):
        raise KindError(f"'{lists.name}' holds lists of lists. Pick one, as in '{lists.name}[0]'.")
    if is_text(items):
        raise TextAsNumberError(lists.name)
    items = integers(widened(items), name) if is_integer(items) else widened(items)
    filled = counts > 0
    starts = (np.cumsum(counts) - counts)[filled]
    missing, data = np.zeros(len(counts), bool) if name == "sum" else ~filled, items.data
    if (gaps := unknown(items)) is not None:
        missing[filled], data = np.logical_or.reduceat(gaps, starts), np.where(gaps, 0, data)
    values = REDUCTIONS[name](data, starts)
    result = np.zeros(len(counts), values.dtype)
    result[filled] = values
    return Flat(result, either(missing, lists.missing))


def _sum(data: Array, starts: Array) -> Array:
    if data.dtype.kind != "f" and np.abs(data.astype(np.float64)).sum() >= 2.0**62:
        return exact.narrowed(np.add.reduceat(data.astype(object), starts))
    return np.add.reduceat(data, starts)


def _position(extreme: np.ufunc, data: Array, starts: Array) -> Array:
    """Of equal elements, the first."""
    best = np.repeat(extreme.reduceat(data, starts), np.diff(starts, append=len(data)))
    positions = np.where(data == best, np.arange(len(data)), len(data))
    return np.asarray(np.minimum.reduceat(positions, starts) - starts)


REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "sum": _sum,
    "min": np.minimum.reduceat,
    "max": np.maximum.reduceat,
    "argmin": partial(_position, np.minimum),
    "argmax": partial(_position, np.maximum),
}
