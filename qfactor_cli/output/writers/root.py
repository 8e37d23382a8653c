"""Writing a TTree."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO

import awkward as ak
import numpy as np
import uproot

from qfactor_cli.borrowed import lacking
from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import TEXT, Array, Column, Flat, Lists, to_numpy
from qfactor_cli.io.formats import PROVENANCE_KEY
from qfactor_cli.io.source import Leaf
from qfactor_cli.output.writers.base import Content
from qfactor_cli.output.writers.wide_tree import wide_trees

_LEAF_CODES = {
    "i1": "B",
    "u1": "b",
    "i2": "S",
    "u2": "s",
    "i4": "I",
    "u4": "i",
    "i8": "L",
    "u8": "l",
}


@contextmanager
def open_root(stream: BinaryIO, content: Content) -> Iterator["_TreeWriter"]:
    # Fit results hardly compress. LZ4 finds that out at memory speed and leaves such a basket as it
    # is, yet still shrinks the integers and the zeros of rows that were not fitted.
    with uproot.recreate(stream, compression=uproot.LZ4(1)) as file:
        writer = _TreeWriter(file, content)
        # After the tree, since laddu takes a file's first key for it.
        file[PROVENANCE_KEY] = content.provenance
        yield writer


class _TreeWriter:
    """A `Writer` that adds one basket to each branch for each batch."""

    def __init__(self, file: Any, content: Content) -> None:
        self._leaves: dict[str, Leaf] = content.copy.leaves if content.copy else {}
        counters: dict[str, str] = content.copy.counters if content.copy else {}
        types = {name: _branch_type(leaf) for name, leaf in self._leaves.items()}
        with wide_trees():
            self._tree = file.mktree(
                content.tree,
                {**types, **content.types},
                title="Q-factors",
                counter_name=counters.__getitem__,
                initial_basket_capacity=1,
            )
        for counter in set(counters.values()) & set(types):
            _keep_counter_type(self._tree, counter, self._leaves[counter].dtype)

    def prepare(self, ours: Mapping[str, Array], copied: Any) -> dict[str, Any]:
        theirs = {name: _branch_data(copied[name], leaf) for name, leaf in self._leaves.items()}
        return theirs | {name: _big_endian(values) for name, values in ours.items()}

    def append(self, prepared: Any) -> None:
        try:
            self._tree.extend(prepared)
        except ValueError as error:
            if not self._leaves:
                raise
            # Such as a counter that disagrees with its arrays, which only the data can show.
            raise InputError(
                f"output.mode: the input cannot be copied: {error}. Use 'mode: friend'."
            ) from error


def _keep_counter_type(tree: Any, name: str, dtype: np.dtype[Any]) -> None:
    """uproot makes every counter an int32, which SetBranchAddress with another type rejects.

    It has no option for this. The change reaches the file when the first baskets outgrow the
    initial capacity and the tree's description is written anew.
    """
    if dtype != np.int32:
        description = getattr(tree[name], "_datum", {})
        if not description.keys() >= {"dtype", "fTitle"}:
            raise lacking("uproot", "the type and title in WritableBranch._datum")
        description["dtype"] = dtype.newbyteorder(">")
        description["fTitle"] = f"{name}/{_LEAF_CODES[dtype.str[1:]]}"


def _big_endian(values: Array) -> Array:
    """Swapped here, in a worker thread, rather than by uproot in the one thread that writes."""
    return np.ascontiguousarray(values, values.dtype.newbyteorder(">"))


def _stored_dtype(leaf: Leaf) -> np.dtype[Any]:
    return np.dtype(np.float32) if leaf.dtype == np.float16 else leaf.dtype


def _branch_type(leaf: Leaf) -> Any:
    if leaf.dtype == TEXT:
        return "string"
    if leaf.shape[:1] != (None,):
        return np.dtype((_stored_dtype(leaf), tuple(size or 0 for size in leaf.shape)))
    return " * ".join(["var", *map(str, leaf.shape[1:]), _stored_dtype(leaf).name])


def _branch_data(column: Column, leaf: Leaf) -> Any:
    if isinstance(column, Flat) and leaf.dtype == TEXT:
        return ak.Array(column.data.tolist())
    if isinstance(column, Lists) and leaf.shape[0] is None:
        items = _numbers(column.items(), leaf, leaf.shape[1:])
        offsets = ak.index.Index64(column.offsets())
        return ak.Array(ak.contents.ListOffsetArray(offsets, ak.contents.NumpyArray(items)))
    return _numbers(column, leaf, leaf.shape)


def _numbers(column: Column, leaf: Leaf, shape: tuple[int | None, ...]) -> Array:
    return to_numpy(column, shape).astype(_stored_dtype(leaf), copy=False)
