"""Copying into a TTree, which uproot can give numbers, text and C arrays of numbers."""

from collections.abc import Collection, Generator, Sequence
from typing import Any

from qfactor_cli.expressions.arrays import TEXT, Column, Lists
from qfactor_cli.io.source import Leaf, Source
from qfactor_cli.messages import warn
from qfactor_cli.output.copying.base import leaf_parts, listed, refuse
from qfactor_cli.output.naming import NOT_IN_BRANCH_NAMES


class RootCopy:
    """A `Copy` with a branch for each of its `leaves`, and the `counters` of its arrays."""

    def __init__(
        self,
        sources: Sequence[Source],
        *,
        taken: Collection[str],
        drop: Collection[str],
    ) -> None:
        self._sources = sources
        self.leaves = sources[0].leaves_without(drop)
        problems = {name: why for name, leaf in self.leaves.items() if (why := _problem(leaf))}
        culprit, filled = sources[0], []
        for source in sources:
            gaps, fillable = _missing(source, [n for n in self.leaves if n not in problems])
            culprit = culprit if problems else source
            problems |= gaps
            filled += fillable
        whole = {culprit.column_of(self.leaves[name]): why for name, why in problems.items()}
        refuse(whole, culprit, "ROOT", drop)
        if filled:
            warn(
                f"The copy stores missing values of {listed(filled)} as NaN, or as empty text or "
                "lists."
            )
        self.counters = _counters(self.leaves, taken)
        if counted := [name for name, n in self.counters.items() if n not in self.leaves]:
            warn(
                f"The copy stores {listed(counted)} as C arrays, with their lengths in "
                f"{listed(self.counters[name] for name in counted)}."
            )
        if fields := [name for name, leaf in self.leaves.items() if leaf.path]:
            warn(f"The copy stores each of the fields {listed(fields)} as a branch of its own.")

    def parts(self, most_rows: int) -> Generator[tuple[int, Any], None, None]:
        return leaf_parts(self._sources, self.leaves, most_rows)


def _problem(leaf: Leaf) -> str | None:
    if leaf.problem:
        return leaf.problem
    if leaf.cpp_class:
        return f"uproot cannot write the class {leaf.cpp_class}"
    if None in leaf.shape[1:] or 0 in leaf.shape:
        return "nested lists"
    if leaf.shape and leaf.dtype == TEXT:
        return "lists of text"
    if not leaf.name or NOT_IN_BRANCH_NAMES.search(leaf.name):
        return "a branch's name cannot be empty or hold [, ], / or :"
    return None


def _missing(source: Source, names: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """A TTree has no missing values. NaN, or empty text or lists, can stand in for some."""
    problems, filled = {}, {}
    for _, columns in source.batches([name for name in names if source.leaves[name].nullable]):
        for name, column in columns.items():
            leaf = source.leaves[name]
            for size in leaf.shape:
                if _has_missing(column) and size is None:
                    filled[name] = True
                elif _has_missing(column):
                    problems[name] = "missing arrays"
                column = column.items() if isinstance(column, Lists) else column
            if _has_missing(column) and leaf.dtype.kind in "biu":
                problems[name] = "missing values among integers or booleans"
            elif _has_missing(column):
                filled[name] = True
    return problems, list(filled)


def _has_missing(column: Column) -> bool:
    return column.missing is not None and bool(column.missing.any())


def _counters(leaves: dict[str, Leaf], taken: Collection[str]) -> dict[str, str]:
    """The counter of each array of varying length: the input's own, or else a new branch."""
    counters: dict[str, str] = {}
    used = {*leaves, *taken}
    for name, leaf in leaves.items():
        if leaf.shape[:1] != (None,):
            continue
        own = leaves.get(leaf.counter or "")
        if own and not own.shape and own.dtype.kind in "iu":
            counters[name] = own.name
            continue
        counter = "n" + "".join(letter if letter.isalnum() else "_" for letter in name)
        while counter in used:
            counter += "_"
        used.add(counter)
        counters[name] = counter
    return counters
