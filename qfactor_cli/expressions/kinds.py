"""The kinds of value (numbers, text, vectors and lists): which go together, and how."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from qfactor_cli.expressions import arithmetic
from qfactor_cli.expressions.arithmetic import (
    TextAsNumberError,
    as_floats,
    as_integers,
    from_python_integers,
    is_integer,
    is_text,
    unknown,
    widened,
)
from qfactor_cli.expressions.arrays import Array, Column, Flat, Lists, mask_union
from qfactor_cli.expressions.syntax import (
    ExpressionError,
    KindError,
    LengthError,
    Literal,
    Node,
    name_of,
)
from qfactor_cli.expressions.vectors import NoEnergyError, NoVectorError, Vector


@dataclass(frozen=True)
class VectorLists:
    """A list of vectors in each row, held as lists of their `Vector.parts`."""

    parts: list[Lists]


Value = Flat | Vector | Lists | VectorLists


def lists_or_none(value: Value) -> Lists | None:
    """Return the value's lists, or its first component's for vectors, or None if it has none."""
    if isinstance(value, VectorLists):
        return value.parts[0]
    return value if isinstance(value, Lists) else None


def for_expression(column: Column, name: str) -> Column:
    """Prepare a column for use in an expression: widen numbers to 64 bits, and name lists."""
    return widened(column) if isinstance(column, Flat) else replace(column, name=name)


def element(value: Lists | VectorLists, index: Flat | Lists, *, from_end: bool) -> Value:
    """Pick the element at `index` from each row's list. With `from_end`, −1 is the last.

    A list of indices gives a list of elements.
    """
    if isinstance(index, Lists):
        return _look_up(value, index)
    index = as_integers(index, "an index")
    at = index.data.astype(np.int64)

    def pick_from(lists: Lists) -> Column:
        picked = lists.element(at + lists.counts if from_end else at, index.missing)
        return for_expression(picked, f"{lists.name}[0]")

    return _map_components(pick_from, value)


def _look_up(value: Lists | VectorLists, indices: Lists) -> Value:
    """Pick from each row's list the elements that another list names, as in `Jet_pt[B_jet]`."""
    counts = indices.lengths()
    at = for_expression(replace(indices, counts=counts).items(), indices.name)
    if isinstance(at, Flat) and at.data.dtype.kind not in "iuf":
        raise KindError(
            "an index must be a number, and a list cannot be filtered. Cut with input.select, or "
            "write 'where(condition, x, 0)'."
        )
    rows = np.repeat(np.arange(len(counts)), counts)

    def pick_from(lists: Lists) -> Column:
        picked = cast(
            Column, element(replace(lists.take(rows), name=lists.name), at, from_end=False)
        )
        return replace(Lists.packed(counts, picked, indices.missing), name=indices.name)

    return _map_components(pick_from, value)


def depth(value: Value) -> int:
    """Return how many levels of lists each row holds."""
    lists = lists_or_none(value)
    return 0 if lists is None else 1 + depth(lists.content)


def elementwise(function: Callable[..., Value], *values: Value) -> Value:
    """Apply a function of numbers and vectors. Lists go element by element, and give lists."""
    if not any(map(depth, values)):
        return function(*values)
    return for_each(partial(elementwise, function), *values)


def for_each(function: Callable[..., Value], *values: Value) -> Value:
    """Apply a function to the elements of the outermost lists, and give lists of its results."""
    all_lists = [lists for value in values if (lists := lists_or_none(value)) is not None]
    first = all_lists[0]
    missing = mask_union(*(lists.missing for lists in all_lists))
    counts = replace(first, missing=missing).lengths()
    total = int(counts.sum())

    def pack_into_lists(items: Column) -> Column:
        items = items.broadcast(total) if isinstance(items, Flat) else items
        return for_expression(Lists.packed(counts, items, missing), first.name)

    mask = partial(replace, missing=missing)
    present = (_map_components(mask, value) if depth(value) else value for value in values)
    elements = [flattened(value, counts, first.name) for value in present]
    try:
        return _map_components(pack_into_lists, function(*elements))
    except LengthError as error:
        error.row = int(np.searchsorted(np.cumsum(counts), error.row, "right"))
        raise


def flattened(value: Value, counts: Array, name: str) -> Value:
    """Give one row to each element of the lists `name`, which have these `counts`.

    Lists must be equally long, or missing. A single value is repeated.
    """

    def flatten(column: Column) -> Column:
        if isinstance(column, Flat):
            return column.broadcast(len(counts)).take(np.repeat(np.arange(len(counts)), counts))
        differs = column.counts != counts
        if (wrong := differs if column.missing is None else differs & ~column.missing).any():
            raise LengthError(name, column.name, int(wrong.argmax()))
        if column.missing is None or not counts[column.missing].any():
            return for_expression(replace(column, counts=counts).items(), f"{column.name}[0]")
        rows = np.repeat(np.arange(len(counts)), counts)
        indices = np.arange(rows.size) - (np.cumsum(counts) - counts)[rows]
        return for_expression(column.take(rows).element(indices, None), f"{column.name}[0]")

    return _map_components(flatten, value)


def _map_components(function: Callable[..., Column], value: Value) -> Value:
    """Apply `function` to a column, or to each component of a vector."""
    if isinstance(value, Flat | Lists):
        return function(value)
    parts = [function(part if isinstance(part, Lists) else Flat(part)) for part in value.parts]
    if numbers := [as_floats(part) for part in parts if isinstance(part, Flat)]:
        return Vector(*numbers)
    return VectorLists([part for part in parts if isinstance(part, Lists)])


def reduce_lists(name: str, lists: Lists) -> Flat:
    """Reduce each row's list to one number with the function `name` of `REDUCTIONS`.

    The result is missing if an element is, or if the list is empty. An empty list's sum is 0.
    """
    counts = lists.lengths()
    items = replace(lists, counts=counts).items()
    if isinstance(items, Lists):
        raise KindError(f"'{lists.name}' holds lists of lists. Pick one, as in '{lists.name}[0]'.")
    if is_text(items):
        raise TextAsNumberError(lists.name)
    items = as_integers(widened(items), name) if is_integer(items) else widened(items)
    filled = counts > 0
    starts = (np.cumsum(counts) - counts)[filled]
    missing = np.zeros(len(counts), bool) if name == "sum" else ~filled
    data = items.data
    if (gaps := unknown(items)) is not None:
        missing[filled] = np.logical_or.reduceat(gaps, starts)
        data = np.where(gaps, 0, data)
    values = REDUCTIONS[name](data, starts)
    result = np.zeros(len(counts), values.dtype)
    result[filled] = values
    return Flat(result, mask_union(missing, lists.missing))


def _sum(data: Array, starts: Array) -> Array:
    """Sum the lists that begin at `starts` in `data`, without overflow for integers."""
    if data.dtype.kind != "f" and np.abs(data.astype(np.float64)).sum() >= 2.0**62:
        return from_python_integers(np.add.reduceat(data.astype(object), starts))
    return np.add.reduceat(data, starts)


def _position(extreme: np.ufunc, data: Array, starts: Array) -> Array:
    """Return the index of the first minimum or maximum in each list that begins at `starts`."""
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


def as_flat(value: Value, node: Node, *, allow_text: bool = False) -> Flat:
    """Return the value if it is one number a row, or raise an error that names `node`."""
    if isinstance(value, Flat) and (allow_text or not is_text(value)):
        return value
    if (lists := lists_or_none(value)) is not None:
        raise KindError(
            f"'{lists.name}' holds a list in each row. Pick one element, as in '{lists.name}[0]', "
            "or use len, sum, min or max."
        )
    if isinstance(value, Vector):
        example = f"{name_of(node) or '(…)'}.{'CosTheta' if value.t is None else 'M'}()"
        raise KindError(f"a vector is used as a number. Pick a property, as in '{example}'.")
    raise TextAsNumberError(name_of(node) or None)


def as_vector(value: Value, node: Node, needed_by: str, *, needs_energy: bool = False) -> Vector:
    """Return the value if it is a vector, or raise an error that says what it is `needed_by`."""
    if isinstance(value, Vector) and not (needs_energy and value.t is None):
        return value
    kind = "a three-vector" if isinstance(value, Vector) else "a plain value"
    subject = f"'{name}' is {kind}" if (name := name_of(node)) else f"it meets {kind}"
    raise (NoEnergyError if isinstance(value, Vector) else NoVectorError)(
        f"{needed_by} needs a {'four-' if needs_energy else ''}vector, but {subject}. Name a "
        "stored vector, or build one, as in 'PxPyPzE(px, py, pz, E)'."
    )


def as_list(value: Value, node: Node, function: str) -> Lists:
    """Return the lists that the value holds, or raise an error that `function` needs lists."""
    if (lists := lists_or_none(value)) is None:
        raise KindError(
            f"'{function}' works on the list in each row, but '{name_of(node) or 'its argument'}' "
            "holds no lists. Nothing is computed across rows."
        )
    return lists


def unary(operator: str, node: Node, value: Value) -> Value:
    """Apply an operator such as `-` or `!` to a number or vector, and refuse other values."""
    if isinstance(value, Vector) and operator == "-":
        return value.scaled(-1)
    return arithmetic.unary(operator, as_flat(value, node))


def binary(operator: str, nodes: Sequence[Node], *values: Value) -> Value:
    """Apply an operator to two numbers or vectors. `nodes` name the two operands in errors."""
    left, right = (
        value if isinstance(value, Vector) else as_flat(value, node)
        for value, node in zip(values, nodes, strict=True)
    )
    match left, operator, right:
        case Flat(), _, Flat():
            return arithmetic.binary(operator, left, right)
        case Vector(), "+" | "-", Vector():
            return left + (right if operator == "+" else right.scaled(-1))
        case Vector(), "*", Flat():
            return left.scaled(as_floats(right))
        case Flat(), "*", Vector():
            return right.scaled(as_floats(left))
        case Vector(), "/", Flat():
            return left.scaled(1 / as_floats(right))
        case Vector(), "+" | "-", Flat():
            as_vector(right, nodes[1], f"'{operator}' after a vector")
        case Flat(), "+" | "-", Vector():
            as_vector(left, nodes[0], f"'{operator}' before a vector")
    raise KindError(
        f"'{operator}' does not apply to vectors here. They can be added, subtracted and scaled; "
        "for a product write 'a.Dot(b)'."
    )


def compare(operator: str, nodes: Sequence[Node], *values: Value) -> Flat:
    """Compare two numbers or two texts. `nodes` name the two operands in errors."""
    left, right = (
        as_flat(value, node, allow_text=True) for value, node in zip(values, nodes, strict=True)
    )
    if is_text(left) != is_text(right):
        text, number = nodes if is_text(left) else nodes[::-1]
        if isinstance(text, Literal):
            raise ExpressionError(
                f"'{name_of(number) or 'one side'}' is a number, but is compared with "
                f'the text "{text.value}". Remove the quotes.'
            )
        raise TextAsNumberError(name_of(text) or None)
    if is_text(left) and operator not in ("==", "!="):
        name = max(map(name_of, nodes))
        raise ExpressionError(f"'{name}' is text, which only '==' and '!=' can compare.")
    return arithmetic.binary(operator, left, right)
