"""The names under which our columns are stored."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from qfactor_cli.errors import InputError, suggest
from qfactor_cli.io.formats import PROVENANCE_KEY

# ROOT takes these for a dimension, a type or a second leaf.
NOT_IN_BRANCH_NAMES = re.compile(r"[\[\]/:]")


def renamed(ours: Collection[str], rename: Mapping[str, str], prefix: str) -> dict[str, str]:
    return {name: rename.get(name, prefix + name) for name in ours}


def stored_names(
    ours: Collection[str], *, rename: Mapping[str, str], prefix: str, format: str
) -> dict[str, str]:
    for name in rename:
        if name not in ours:
            raise InputError(f"output.rename: this run writes no '{name}'. {suggest(name, ours)}")
    names = renamed(ours, rename, prefix)
    for name, stored in names.items():
        key = "output.rename" if name in rename else "output.prefix"
        unusable = not stored or stored != stored.strip() or not stored.isprintable()
        if unusable or (format == "root" and NOT_IN_BRANCH_NAMES.search(stored)):
            raise InputError(
                f"{key}: {stored!r} cannot name a column. Use letters, digits and underscores."
            )
    return names


def headings(names: Mapping[str, str], columns: np.dtype[np.void], format: str) -> dict[str, str]:
    """Our name for each column of the file. CSV has one for each element of an array."""
    found: dict[str, str] = {}
    for name, stored in names.items():
        for heading in spread(stored, columns[name].shape) if format == "csv" else [stored]:
            if found.setdefault(heading, name) != name:
                raise InputError(
                    f"output.rename: '{found[heading]}' and '{name}' would both be stored as "
                    f"'{heading}'. Give them different names."
                )
    return found


def spread(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}_{i}" for i in range(shape[0])] if shape else [name]


def check_tree_name(tree: str) -> None:
    parts = tree.split("/")
    if (
        not all(parts)
        or parts[0] == PROVENANCE_KEY
        or re.search("[;:]", tree)
        or not tree.isprintable()
    ):
        raise InputError(
            f"output.tree: {tree!r} cannot name a tree. Use letters, digits and underscores, "
            "with '/' after a folder."
        )
