"""Which row of a friend belongs to each row of the input."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import Array
from qfactor_cli.io.labels import label_codes
from qfactor_cli.io.source import Source, with_rows
from qfactor_cli.messages import warn

# Evaluates an expression in these files alone, or gives None if they lack its columns.
ReadLabel = Callable[[Sequence[Source], str], Array | None]

_EVENT_NUMBER = re.compile(r"(?i)f?(run|event|evt|lumi\w*?)_?(number|num|no|nr|id)?")
MOST_COMPARED = 3
# A column confirms the order if it changes at least once in so many rows.
CONFIRMING_ROWS = 20


def check_sizes(key: str, inputs: Sequence[Source], friends: Sequence[Source]) -> None:
    """Raise unless the friend's files have as many rows as the input's, in the same order."""
    input_files, friend_files = with_rows(inputs), with_rows(friends)
    input_rows, friend_rows = ([s.rows for s in chain] for chain in (input_files, friend_files))
    if sum(friend_rows) != sum(input_rows):
        others = f" and {len(friends) - 1} more" if len(friends) > 1 else ""
        raise InputError(
            f"{key}: there are {sum(friend_rows):,} rows in '{friends[0].location}'{others}, but "
            f"{sum(input_rows):,} in the input. A friend is matched by row: make it from the same "
            "files, without a cut."
        )
    is_swapped = friend_rows != input_rows and sorted(friend_rows) == sorted(input_rows)
    if is_swapped and _tree_starts(key, inputs, friends) is None:
        a, b = next(
            (a, b) for a, b in zip(friend_files, input_files, strict=True) if a.rows != b.rows
        )
        raise InputError(
            f"{key}: its files are in another order than the input's. '{a.location}' "
            f"({a.rows:,} rows) stands beside '{b.location}' ({b.rows:,} rows). List them one "
            "by one, or name them so that they sort alike."
        )


def pair_rows(
    key: str,
    inputs: Sequence[Source],
    friends: Sequence[Source],
    event: Sequence[str],
    read: ReadLabel,
) -> Array | None:
    """Return the friend's row for each input row, −1 if it has none, or None for the same order.

    A stored index decides, or else the names of the trees, or else the position. The last two are
    checked against the columns that both have, of which `event` must agree.
    """
    if (order := _order_by_index(key, inputs, friends, read)) is None:
        check_sizes(key, inputs, friends)
        if (starts := _tree_starts(key, inputs, friends)) is not None:
            sizes = np.array([tree.rows for tree in _trees(inputs)])
            order = np.repeat(starts - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())
        if (agreeing := _compare_columns(key, inputs, friends, order, event, read)) is not None:
            _warn_of_doubt(key, _doubt(inputs, friends, order, agreeing))
    is_same = order is None or np.array_equal(order, np.arange(sum(s.rows for s in friends)))
    return None if is_same else order


def _warn_of_doubt(key: str, doubt: str | None) -> None:
    if doubt:
        warn(
            f"{key}: {doubt}, so its rows may belong to other events. Give the friend and the "
            "input an event number that no two files share, which qfactor then compares."
        )


def _trees(sources: Sequence[Source]) -> list[Source]:
    return [tree for source in sources for tree in source.trees if tree.rows]


def _distinguishing_parts(names: list[str]) -> list[tuple[str, int]]:
    """Return each name without the start and end that all share, and how often it came before."""
    start = len(os.path.commonprefix(names))  # noqa: RUF071
    end = len(os.path.commonprefix([name[start:][::-1] for name in names]))  # noqa: RUF071
    seen = Counter[str]()
    parts = []
    for name in names:
        part = name[start : len(name) - end]
        parts.append((part, seen[part]))
        seen[part] += 1
    return parts


def _positions_by_name(ours: list[str], theirs: list[str]) -> list[int] | None:
    """Return where each of our names stands among theirs, if they are the same in another order."""
    wanted, offered = _distinguishing_parts(ours), _distinguishing_parts(theirs)
    if wanted == offered or sorted(wanted) != sorted(offered):
        return None
    position = {part: i for i, part in enumerate(offered)}
    return [position[part] for part in wanted]


def _tree_starts(key: str, inputs: Sequence[Source], friends: Sequence[Source]) -> Array | None:
    """Return the friend's first row for each tree of the input, if its folders are reordered."""
    ours, theirs = _trees(inputs), _trees(friends)
    names = [[(tree.tree or "").partition(";")[0] for tree in trees] for trees in (ours, theirs)]
    # The name of a file's only tree says nothing about its place in the chain.
    are_parts = len(ours) > len(inputs) or all("/" in name for name in names[0])
    if not are_parts or (positions := _positions_by_name(*names)) is None:
        return None
    for tree, position in zip(ours, positions, strict=True):
        if (other := theirs[position]).rows != tree.rows:
            raise InputError(
                f"{key}: {other.tree} in '{other.location}' has {other.rows:,} rows, but the "
                f"input's {tree.tree} has {tree.rows:,}. Make the friend from the same trees."
            )
    return np.cumsum([0, *(tree.rows for tree in theirs)])[positions]


def _order_by_index(
    key: str, inputs: Sequence[Source], friends: Sequence[Source], read: ReadLabel
) -> Array | None:
    """Look up the input's rows in the friend's TTreeIndex, if the input has its columns."""
    index = next((tree.index for tree in _trees(friends) if tree.index), ())
    ours, theirs = (
        [label for text in index if (label := read(chain, text)) is not None]
        for chain in (inputs, friends)
    )
    if not index or len(ours + theirs) < 2 * len(index):
        return None
    size = len(ours[0])
    labels = [np.append(np.asarray(a), np.asarray(b)) for a, b in zip(ours, theirs, strict=True)]
    wanted, offered = np.split(label_codes(labels), [size])
    if np.array_equal(wanted, offered):
        return None
    if np.bincount(offered).max() > 1 and len(_trees(inputs)) == len(_trees(friends)) > 1:
        # Each tree has an index of its own, so its numbers may come again in the next.
        if (trees := _tree_starts(key, inputs, friends)) is None:
            trees = np.cumsum([0, *(tree.rows for tree in _trees(friends))])[:-1]
            _warn_of_doubt(key, _doubt_by_names(inputs, friends))
        starts = [np.repeat(trees, [tree.rows for tree in _trees(inputs)])]
        starts.append(np.repeat(np.sort(trees), [tree.rows for tree in _trees(friends)]))
        wanted, offered = np.split(label_codes([*labels, np.concatenate(starts)]), [size])
    if np.bincount(offered).max() > 1:
        raise InputError(
            f"{key}: '{friends[0].location}' is indexed by {' and '.join(index)}, but several of "
            "its rows have the same values. Index it by columns that tell its rows apart."
        )
    rows = np.full(max(wanted.max(initial=0), offered.max()) + 1, -1)
    rows[offered] = np.arange(offered.size)
    is_missing = np.any([np.ma.getmaskarray(label) for label in ours], axis=0)
    return np.where(is_missing, -1, rows[wanted])


def _compare_columns(
    key: str,
    inputs: Sequence[Source],
    friends: Sequence[Source],
    order: Array | None,
    event: Sequence[str],
    read: ReadLabel,
) -> list[Array] | None:
    """Return the columns of both that agree, or None after objecting to one in another order."""
    ours, theirs = with_rows(inputs)[0].leaves, with_rows(friends)[0].leaves
    shared = [name for name, leaf in theirs.items() if name in ours and not leaf.shape]
    shared.sort(key=lambda name: not _EVENT_NUMBER.fullmatch(name))
    agreeing = []
    for text in dict.fromkeys([*event, *shared[:MOST_COMPARED]]):
        a = b = None
        # A column that cannot be read matters only where the config uses it.
        with suppress(InputError):
            if (b := read(friends, text)) is not None:
                a = read(inputs, text)
        if a is None or b is None or (a.dtype.kind == "U") != (b.dtype.kind == "U"):
            continue
        a, b = np.ma.getdata(a), np.ma.getdata(b if order is None else b[order])
        if np.array_equal(a, b):
            agreeing.append(a)
        elif text in event or np.array_equal(np.sort(a), np.sort(b)):
            row = np.argmax(a != b)
            message = (
                f"{key}: its rows are not in the input's order. In entry {row}, {text} is "
                f"{b[row]}, but {a[row]} in the input. Make the friend again in one thread, or "
                "store an index in it with TTree::BuildIndex."
            )
            if text in event or _EVENT_NUMBER.fullmatch(text):
                raise InputError(message)
            warn(message)
            return None
    return agreeing


def _doubt(
    inputs: Sequence[Source], friends: Sequence[Source], order: Array | None, agreeing: list[Array]
) -> str | None:
    """Return what speaks against this order of the rows, unless the `agreeing` columns prove it."""
    is_confirmed = any(CONFIRMING_ROWS * np.sum(a[1:] != a[:-1]) >= a.size for a in agreeing)
    if not is_confirmed and (marked := [tree for tree in _trees(friends) if tree.is_reshuffled]):
        return f"ROOT marks '{marked[0].location}' as written by several threads"
    ours, theirs = ([tree.rows for tree in _trees(chain)] for chain in (inputs, friends))
    doubt = _doubt_by_names(inputs, friends)
    if not doubt and ours != theirs and sorted(ours) == sorted(theirs):
        doubt = "by their sizes, its trees are in another order than the input's"
    if order is not None or not doubt:
        return None
    # Jobs of one size that each count from 0 agree in whatever order their files are.
    by_tree = zip(*(np.split(a, np.cumsum(ours)[:-1]) for a in agreeing), strict=True)
    distinct = {hash(b"".join(part.tobytes() for part in parts)) for parts in by_tree}
    return None if is_confirmed and len(distinct) == len(ours) else doubt


def _doubt_by_names(inputs: Sequence[Source], friends: Sequence[Source]) -> str | None:
    """Return a clause that says so, if the friend's files are named in another order."""
    if _positions_by_name(*([s.stem for s in with_rows(chain)] for chain in (inputs, friends))):
        return "by their names, its files are in another order than the input's"
    return None
