"""Writing a TTree with uproot, which can store numbers, text and C arrays of numbers."""

import copy
import struct
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import awkward as ak
import numpy as np
import uproot

from qfactor_cli.borrowed import lacking, require_hooks
from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import TEXT, Array, Column, Flat, Lists, to_numpy
from qfactor_cli.io.formats import PROVENANCE_KEY
from qfactor_cli.io.source import Leaf, Source
from qfactor_cli.messages import warn
from qfactor_cli.output.content import NOT_IN_BRANCH_NAMES, Content
from qfactor_cli.output.copying import quoted, refuse_columns

# ROOT's letter for each signed integer, by its bytes. Unsigned ones have it in lower case.
_LEAF_CODES = {1: "B", 2: "S", 4: "I", 8: "L"}

require_hooks("uproot")

_cascadetree = uproot.writing._cascadetree
_UprootTree = _cascadetree.Tree
# Up to here uproot is as fast.
_FEW_BRANCHES = 32
_OFFSETS = ("metadata_start", "basket_metadata_start", "tleaf_reference_number")
# After the branches come the list of leaves, as its head and its items, and some empty members.
_CLOSING_PIECES = 3


@contextmanager
def open_root_writer(stream: BinaryIO, content: Content) -> Iterator["_TreeWriter"]:
    """Start a ROOT file with an empty tree and the provenance, and give a writer for the rows."""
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
        self._lists = content.lists
        for name, dtype in content.types.items():
            shape = (None, *dtype.shape) if name in content.lists else dtype.shape
            types[name] = _branch_type(Leaf(name, name, dtype=dtype.base, shape=shape))
        with wide_trees():
            self._tree = file.mktree(
                content.tree,
                types,
                title="Q-factors",
                counter_name=lambda name: counters.get(name, content.counter),
                initial_basket_capacity=1,
            )
        for counter in set(counters.values()) & set(self._leaves):
            _keep_counter_type(self._tree, counter, self._leaves[counter].dtype)

    def prepare(
        self, results: Mapping[str, Array], copied: Any, counts: Array | None
    ) -> dict[str, Any]:
        branches = {name: _branch_data(copied[name], leaf) for name, leaf in self._leaves.items()}
        offsets = None if counts is None else np.concatenate([[0], np.cumsum(counts)])
        for name, values in results.items():
            if offsets is not None and name in self._lists:
                branches[name] = _jagged(offsets, np.ascontiguousarray(values))
                continue
            # Bytes are swapped here, rather than by uproot in the one thread that writes.
            branches[name] = np.ascontiguousarray(values, values.dtype.newbyteorder(">"))
        return branches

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
    """Give a counter branch the input's integer type, so that SetBranchAddress still works.

    uproot makes every counter an int32, and has no option for this. The change reaches the file
    when the first baskets outgrow the initial capacity and the tree's description is written anew.
    """
    if dtype != np.int32:
        description = getattr(tree[name], "_datum", {})
        if not description.keys() >= {"dtype", "fTitle"}:
            raise lacking("uproot", "the type and title in WritableBranch._datum")
        description["dtype"] = dtype.newbyteorder(">")
        code = _LEAF_CODES[dtype.itemsize]
        description["fTitle"] = f"{name}/{code.lower() if dtype.kind == 'u' else code}"


def _stored_dtype(leaf: Leaf) -> np.dtype[Any]:
    """Return the type in which a leaf is written: its own, or float32 for float16."""
    return np.dtype(np.float32) if leaf.dtype == np.float16 else leaf.dtype


def _branch_type(leaf: Leaf) -> Any:
    """Return a leaf's type in the form that uproot's `mktree` takes."""
    if leaf.dtype == TEXT:
        return "string"
    if leaf.shape[:1] != (None,):
        return np.dtype((_stored_dtype(leaf), tuple(size or 0 for size in leaf.shape)))
    return " * ".join(["var", *map(str, leaf.shape[1:]), _stored_dtype(leaf).name])


def _branch_data(column: Column, leaf: Leaf) -> Any:
    """Convert a copied column to the array that uproot's `extend` takes."""
    if isinstance(column, Flat) and leaf.dtype == TEXT:
        return ak.Array(column.data.tolist())
    if isinstance(column, Lists) and leaf.shape[0] is None:
        items = _to_stored_array(column.items(), leaf, leaf.shape[1:])
        return _jagged(column.offsets(), items)
    return _to_stored_array(column, leaf, leaf.shape)


def _jagged(offsets: Array, items: Array) -> Any:
    """Return an Awkward Array of the lists that start at these `offsets` in `items`."""
    lists = ak.contents.ListOffsetArray(ak.index.Index64(offsets), ak.contents.NumpyArray(items))
    return ak.Array(lists)


def _to_stored_array(column: Column, leaf: Leaf, shape: tuple[int | None, ...]) -> Array:
    """Convert a column to a NumPy array of the leaf's stored type, with rows of this shape."""
    return to_numpy(column, shape).astype(_stored_dtype(leaf), copy=False)


class RootCopy:
    """A `Copy` with a branch for each of its `leaves`, and the `counters` of its arrays."""

    def __init__(
        self, sources: Sequence[Source], taken: Collection[str], drop: Collection[str]
    ) -> None:
        self._sources = sources
        self.leaves = sources[0].leaves_without(drop)
        problems = {name: why for name, leaf in self.leaves.items() if (why := _problem(leaf))}
        culprit = sources[0]
        filled = []
        for source in sources:
            copyable = [name for name in self.leaves if name not in problems]
            unfillable, fillable = _missing_values(source, copyable)
            culprit = culprit if problems else source
            problems |= unfillable
            filled += fillable
        by_column = {culprit.column_of(self.leaves[name]): why for name, why in problems.items()}
        refuse_columns(by_column, culprit, "ROOT", drop)
        if filled:
            warn(
                f"The copy stores missing values of {quoted(filled)} as NaN, or as empty text or "
                "lists."
            )
        self.counters = _counters(self.leaves, taken)
        if counted := [name for name, n in self.counters.items() if n not in self.leaves]:
            warn(
                f"The copy stores {quoted(counted)} as C arrays, with their lengths in "
                f"{quoted(self.counters[name] for name in counted)}."
            )
        if fields := [name for name, leaf in self.leaves.items() if leaf.path]:
            warn(f"The copy stores each of the fields {quoted(fields)} as a branch of its own.")

    def parts(self, most_rows: int) -> Generator[tuple[int, Any], None, None]:
        for source in self._sources:
            yield from source.batches(list(self.leaves), most_rows=most_rows)

    def take(self, columns: Any, rows: Array) -> Any:
        return {name: column.take(rows) for name, column in columns.items()}


def _problem(leaf: Leaf) -> str | None:
    """Return why this leaf cannot be written to a TTree, or None if it can."""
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


def _missing_values(source: Source, names: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """Find the columns with missing values, which a TTree cannot hold.

    Return the reasons for those that cannot be copied, and the names of those in which NaN, empty
    text or an empty list can stand in.
    """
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
    """Name the branch that holds each array's length: the input's, or a new one not `taken`."""
    counters: dict[str, str] = {}
    used = {*leaves, *taken}
    for name, leaf in leaves.items():
        if leaf.shape[:1] != (None,):
            continue
        existing = leaves.get(leaf.counter or "")
        if existing and not existing.shape and existing.dtype.kind in "iu":
            counters[name] = existing.name
            continue
        counter = "n" + "".join(letter if letter.isalnum() else "_" for letter in name)
        while counter in used:
            counter += "_"
        used.add(counter)
        counters[name] = counter
    return counters


class _WideTree(_UprootTree):  # type: ignore[misc, valid-type]
    """uproot's writer of a TTree, made to describe many branches in linear time.

    For each branch uproot adds up the lengths of all that came before, which takes minutes for the
    3,000 branches of some ntuples. Here it describes one branch at a time, and we join the pieces.
    """

    _metadata_start: int

    def _build_out(self) -> Any:
        """Return the pieces of bytes that describe the tree, by the fast route if it is wide."""
        branches = self._branch_data
        is_faster = len(branches) > _FEW_BRANCHES and self._agrees_on(branches[:3])
        return self._joined(branches) if is_faster else super()._build_out()

    def _agrees_on(self, branches: list[Any]) -> bool:
        """Return whether the fast route gives the same bytes as this uproot for these branches."""
        with suppress(LookupError, ValueError):
            return b"".join(self._joined(branches)) == b"".join(self._by_uproot(branches))
        return False

    def _by_uproot(self, branches: list[Any]) -> list[bytes]:
        """Return uproot's description of a tree with only these branches, as pieces of bytes."""
        part = copy.copy(self)
        part._branch_data = branches
        pieces: list[bytes] = _UprootTree._build_out(part)
        self._metadata_start = part._metadata_start
        return pieces

    def _joined(self, branches: list[Any]) -> list[bytes]:
        """Describe the tree by joining uproot's descriptions of one branch at a time."""
        *opening, leaves_head, _, closing = self._by_uproot([])
        described = []
        size = 0
        for branch in branches:
            # An array refers to its counter's leaf, which came earlier and has been moved already.
            described.append(b"".join(self._by_uproot([branch])[len(opening) : -_CLOSING_PIECES]))
            for offset in _OFFSETS:
                branch[offset] += size
            size += len(described[-1])
        count = len(branches)
        leaves = struct.pack(f">{count}I", *(b["tleaf_reference_number"] for b in branches))
        # The tree and its two lists each start with their size, and a list ends its head with its
        # number of items and a lower bound of 0.
        opening[0] = _grown(opening[0], size + len(leaves))
        opening[-3] = _grown(opening[-3], size)
        opening[-1] = items = struct.pack(">ii", count, 0)
        leaves_head = _grown(leaves_head, len(leaves))[: -len(items)] + items
        return [*opening, *described, leaves_head, leaves, closing]


def _grown(piece: bytes, size: int) -> bytes:
    """Return the piece with `size` added to the byte count in its first four bytes."""
    return (int.from_bytes(piece[:4]) + size).to_bytes(4) + piece[4:]


@contextmanager
def wide_trees() -> Iterator[None]:
    """Make uproot use the fast writer for wide trees that are created in this `with` block."""
    _cascadetree.Tree = _WideTree
    try:
        yield
    finally:
        _cascadetree.Tree = _UprootTree
