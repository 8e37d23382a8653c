"""What an output file holds: the names of qfactor's columns, and what a writer is given."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qfactor_cli.errors import InputError, suggest
from qfactor_cli.expressions.arrays import Array
from qfactor_cli.io.formats import PROVENANCE_KEY

# ROOT takes these for a dimension, a type or a second leaf.
NOT_IN_BRANCH_NAMES = re.compile(r"[\[\]/:]")


def renamed(
    columns: Collection[str], rename: Mapping[str, str], prefix: str, taken: Collection[str] = ()
) -> dict[str, str]:
    """Return each column's name in the file, after `output.rename` and `output.prefix`.

    Many inputs have an `sW` from another program. If that name is `taken`, or is given to another
    of our columns, ours makes way and is stored as `qfactor_sW`.
    """
    names = {name: rename.get(name, prefix + name) for name in columns}
    for name in names.keys() - rename.keys():
        is_taken = names[name] in taken or names[name] in rename.values()
        if name.partition("_")[0] == "sW" and is_taken:
            names[name] = f"qfactor_{names[name]}"
    return names


def stored_names(
    known: Collection[str],
    rename: Mapping[str, str],
    prefix: str,
    format: str,
    taken: Collection[str] = (),
) -> dict[str, str]:
    """Return each column's name in the file, refusing unknown columns and unusable names."""
    for name in rename:
        if name not in known:
            raise InputError(f"output.rename: this run writes no '{name}'. {suggest(name, known)}")
    names = renamed(known, rename, prefix, taken)
    for name, stored in names.items():
        key = "output.rename" if name in rename else "output.prefix"
        unusable = not stored or stored != stored.strip() or not stored.isprintable()
        if unusable or (format == "root" and NOT_IN_BRANCH_NAMES.search(stored)):
            raise InputError(
                f"{key}: {stored!r} cannot name a column. Use letters, digits and underscores."
            )
    return names


def file_headings(
    names: Mapping[str, str], columns: np.dtype[np.void], format: str
) -> dict[str, str]:
    """Map each heading in the file to qfactor's name for the column, refusing duplicates."""
    by_heading: dict[str, str] = {}
    for name, stored in names.items():
        for heading in csv_headings(stored, columns[name].shape) if format == "csv" else [stored]:
            if by_heading.setdefault(heading, name) != name:
                raise InputError(
                    f"output.rename: '{by_heading[heading]}' and '{name}' would both be stored as "
                    f"'{heading}'. Give them different names."
                )
    return by_heading


def csv_headings(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return a column's CSV headings: its name, or `name_0`, `name_1`, ... for an array."""
    return [f"{name}_{i}" for i in range(shape[0])] if shape else [name]


def check_tree_name(tree: str) -> None:
    parts = tree.split("/")
    has_bad_character = re.search("[;:]", tree) or not tree.isprintable()
    if has_bad_character or not all(parts) or parts[0] == PROVENANCE_KEY:
        raise InputError(
            f"output.tree: {tree!r} cannot name a tree. Use letters, digits and underscores, "
            "with '/' after a folder."
        )


@dataclass(frozen=True)
class Content:
    """All that a file holds, apart from the rows."""

    types: Mapping[str, np.dtype[Any]]  # of qfactor's columns, by stored name
    copy: Any  # in copy mode, the plan for the input's columns: a RootCopy or ArrowCopy
    tree: str | None
    provenance: str
    is_pipe: bool
    lists: Collection[str] = ()  # those of qfactor's columns that hold a list of candidates
    counter: str | None = None  # the branch for the length of these lists in a TTree


class Writer(Protocol):
    """An open file that takes rows in batches."""

    def prepare(self, results: Mapping[str, Array], copied: Any, counts: Array | None) -> Any:
        """Convert a batch of results and copied columns for `append`. This is thread-safe.

        The results that become lists lie end to end, and `counts` holds each row's length.
        """

    def append(self, prepared: Any) -> None:
        """Store what `prepare` returned. One thread calls this, in the order of the rows."""
