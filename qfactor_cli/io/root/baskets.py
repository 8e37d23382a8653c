"""Decoding the bytes of branches that uproot reads wrongly, slowly or not at all.

These are leaf lists and unsplit objects. uproot builds a Python object for each unsplit object,
which takes too long for a sample's four-vectors.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import uproot
from numpy.typing import DTypeLike

from qfactor_cli.expressions.arrays import TEXT, Array, Column, Flat, Lists, from_numpy
from qfactor_cli.io.awkward_arrays import column_of, leaves_of
from qfactor_cli.io.source import Leaf

_TLEAF_TYPES = {
    "O": "b1",
    "B": "i1",
    "S": "i2",
    "I": "i4",
    "L": "i8",
    "G": "i8",
    "F": "f4",
    "D": "f8",
}
# The members with which these classes end, each a float64, by class and version.
_VECTORS: dict[str, list[tuple[str, ...]]] = {
    "TLorentzVector;4": [("fP", "fX"), ("fP", "fY"), ("fP", "fZ"), ("fE",)],
    "TVector3;3": [("fX",), ("fY",), ("fZ",)],
}
_HAS_BYTE_COUNT, _IS_REFERENCED, _IS_MEMBERWISE = 1 << 30, 1 << 4, 1 << 12


class Cursors:
    """A position in each entry of a branch. All of them advance at once."""

    def __init__(self, branch: Any, start: int, stop: int) -> None:
        offsets = branch.entry_offsets
        data, starts, ends, size = [], [], [], 0
        for number in range(np.searchsorted(offsets, start, "right") - 1, len(offsets) - 1):
            if (first := offsets[number]) >= stop:
                break
            basket = branch.basket(number)
            edges = basket.byte_offsets
            if edges is None:
                count = int(basket.num_entries)
                edges = np.arange(count + 1) * (len(basket.data) // max(count, 1))
            edges = edges[max(start - first, 0) : stop - first + 1].astype(np.int64) + size
            data.append(basket.data)
            starts.append(edges[:-1])
            ends.append(edges[1:])
            size += len(basket.data)
        self._data, self._ends = np.concatenate(data), np.concatenate(ends)
        self.at: Array = np.concatenate(starts)

    def peek(self, dtype: DTypeLike, at: Array) -> Array:
        """Return the big-endian numbers at these byte positions, without advancing."""
        stored = np.dtype(dtype).newbyteorder(">")
        size = max(len(self._data) - stored.itemsize + 1, 0)
        return np.asarray(np.ndarray(size, stored, self._data, strides=(1,))[at], dtype)

    def number(self, dtype: DTypeLike) -> Array:
        """Read one number from each entry, and advance past it."""
        values = self.peek(dtype, self.at)
        self.at = self.at + values.itemsize
        return values

    def numbers(self, dtype: DTypeLike, counts: Array) -> Array:
        """Read `counts[i]` numbers from entry i, advance, and return them all in one array."""
        size, before = np.dtype(dtype).itemsize, np.cumsum(counts) - counts
        first, self.at = self.at, self.at + size * counts
        self._check((counts >= 0) & (self.at <= self._ends))
        return self.peek(
            dtype, np.repeat(first - size * before, counts) + size * np.arange(counts.sum())
        )

    def skip_text(self) -> tuple[Array, Array]:
        """Advance past one string in each entry, and return where the strings start and end."""
        lengths = self.number(np.uint8).astype(np.int64)
        is_long = lengths == 255  # the true length then follows in four bytes
        lengths[is_long] = self.peek(np.int32, self.at[is_long])
        first = self.at + 4 * is_long
        self.at = first + lengths
        return first, self.at

    def text(self, first: int, end: int) -> str:
        return bytes(self._data[first:end]).decode(errors="backslashreplace")

    def finish(self) -> None:
        """Raise unless every entry has been read exactly to its end."""
        self._check(self.at == self._ends)

    def _check(self, is_valid: Array) -> None:
        if not is_valid.all():
            raise ValueError("an entry's size does not match what its branch describes")


def is_leaf_list(branch: Any) -> bool:
    """Return whether the branch lists several leaves, as in `m/F:n/I:hits[n]/S:tag/C`."""
    return branch.classname == "TBranch" and len(branch.member("fLeaves")) > 1


def leaves_of_leaf_list(branch: Any, parent: Leaf) -> Iterator[Leaf]:
    """Yield a description of each leaf in a branch with a leaf list."""
    for leaf in branch.member("fLeaves"):
        name = str(leaf.member("fName"))
        dtype, shape = _tleaf_dtype(leaf), _tleaf_shape(leaf)
        yield replace(parent, name=f"{parent.name}.{name}", path=(name,), dtype=dtype, shape=shape)


def read_leaf_list(branch: Any, leaves: list[Leaf], start: int, stop: int) -> dict[str, Column]:
    """Read these leaves of a branch with a leaf list, for the entries from `start` to `stop`."""
    columns = _decode_leaf_list(branch, {leaf.path[0] for leaf in leaves}, start, stop)
    return {leaf.name: columns[leaf.path[0]] for leaf in leaves}


def _tleaf_dtype(leaf: Any) -> np.dtype[Any]:
    if leaf.classname == "TLeafC":
        return TEXT
    code = _TLEAF_TYPES[leaf.classname.removeprefix("TLeaf")]
    return np.dtype(code.replace("i", "u") if leaf.member("fIsUnsigned") else code)


def _tleaf_shape(leaf: Any) -> tuple[int | None, ...]:
    """Return the array dimensions of a TLeaf, with None for a length that varies."""
    if leaf.classname == "TLeafC":
        return ()
    sizes = re.findall(r"\[([^]]*)\]", leaf.member("fTitle"))
    is_counted = leaf.member("fLeafCount") is not None
    return (None, *map(int, sizes[1:])) if is_counted else tuple(map(int, sizes))


def _decode_leaf_list(branch: Any, wanted: set[str], start: int, stop: int) -> dict[str, Column]:
    """Decode all numeric leaves of a leaf list, and the text leaves that are `wanted`."""
    cursors = Cursors(branch, start, stop)
    columns: dict[str, Column] = {}
    for leaf in branch.member("fLeaves"):
        name, dtype, shape = str(leaf.member("fName")), _tleaf_dtype(leaf), _tleaf_shape(leaf)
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
                counts = _array_lengths(branch, counter, columns, start, stop)
            items = cursors.numbers(dtype, counts * math.prod(inner))
            columns[name] = Lists.packed(counts, from_numpy(items.reshape(-1, *inner)))
    cursors.finish()
    return columns


def _array_lengths(
    branch: Any, counter: Any, columns: dict[str, Column], start: int, stop: int
) -> Array:
    """Return an array's length in each entry, from its `counter` leaf in this branch or another."""
    counter_branch = next(
        other
        for other in (branch, *branch.tree.itervalues(recursive=True))
        if any(leaf is counter for leaf in other.member("fLeaves"))
    )
    if counter_branch is not branch:
        columns = _decode_leaf_list(counter_branch, set(), start, stop)
    lengths = columns[str(counter.member("fName"))]
    if not isinstance(lengths, Flat):
        raise ValueError("an array's length is itself an array")
    return lengths.data.astype(np.int64)


def lacks_offsets(branch: Any) -> bool:
    """Return whether the branch was written with kGenerateOffsetMap, which uproot misreads."""
    features = branch.member("fIOFeatures", none_if_missing=True)
    return features is not None and bool(features.member("fIOBits") & 1)


def read_without_offsets(branch: Any, leaf: Leaf, start: int, stop: int) -> Column:
    """Read a C array whose baskets leave it to the counter to say where each entry starts."""
    edges = branch.entry_offsets
    first, last = np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)
    counts = branch.count_branch.array(
        library="np", entry_start=edges[first], entry_stop=edges[last]
    )
    data = np.concatenate([branch.basket(number).data for number in range(first, last)])
    items = (
        data.view(np.dtype(leaf.on_disk)).astype(leaf.dtype).reshape(counts.sum(), *leaf.shape[1:])
    )
    lists = Lists.packed(counts, from_numpy(items))
    return lists.take(slice(start - edges[first], stop - edges[first]))


def is_object(branch: Any) -> bool:
    """Return whether the branch holds an unsplit object, or a TClonesArray of unsplit objects."""
    return bool(branch.classname == "TBranchObject")


class _ObjectEntries:
    """A range of entries of a TBranchObject, with a cursor at the first object of each."""

    def __init__(self, branch: Any, start: int, stop: int) -> None:
        self.cursors = cursors = Cursors(branch, start, stop)
        self.counts: Array | None = None
        first, end = cursors.skip_text()
        cursors.number(np.uint8)  # the zero that ends the class's name
        if branch.typename != "TClonesArray":
            versions = cursors.peek(np.uint16, cursors.at + 4)
            self.class_and_version = f"{cursors.text(first[0], end[0])};{versions[0]}"
        else:
            cursors.at = cursors.at + 12  # a byte count, two versions and an identifier
            bits = cursors.number(np.uint32)
            if (bits & _IS_MEMBERWISE).any():
                raise ValueError("a TClonesArray is stored member by member")
            cursors.at = cursors.at + 2 * (bits & _IS_REFERENCED > 0)
            cursors.skip_text()
            first, end = cursors.skip_text()
            self.class_and_version = cursors.text(first[0], end[0])
            self.counts = cursors.number(np.int32).astype(np.int64)
            cursors.number(np.int32)
        if np.ptp(end - first):
            raise ValueError(f"the branch {branch.name} holds objects of several classes")

    def ends(self) -> Column:
        """Return the byte position at which each object ends. An array's empty slot is missing."""
        cursors = self.cursors
        if self.counts is None:
            cursors.at = cursors.at + self._sizes(cursors.at)
            cursors.finish()
            return Flat(cursors.at)
        ends = np.zeros(self.counts.sum(), np.int64)
        lists = Lists.packed(self.counts, Flat(ends))
        rows = np.arange(len(lists))
        for slot in range(self.counts.max()):
            rows = rows[self.counts[rows] > slot]
            filled = rows[cursors.peek(np.uint8, cursors.at[rows]) != 0]
            cursors.at[rows] += 1
            cursors.at[filled] += self._sizes(cursors.at[filled])
            ends[lists.starts[filled] + slot] = cursors.at[filled]
        cursors.finish()
        return replace(lists, content=Flat(ends, ends == 0))

    def _sizes(self, at: Array) -> Array:
        """Return the sizes in bytes of the objects that start at these positions."""
        return self.cursors.peek(np.uint32, at).astype(np.int64) - _HAS_BYTE_COUNT + 4

    def member(self, ends: Column, path: tuple[str, ...]) -> Column:
        """Return one component of the TLorentzVectors or TVector3s that end at the bytes `ends`."""
        if isinstance(ends, Lists):
            return replace(ends, content=self.member(ends.content, path))
        paths = _VECTORS[self.class_and_version]
        values = self.cursors.peek(np.float64, ends.data - 8 * (len(paths) - paths.index(path)))
        return Flat(values, ends.missing)


def leaves_of_object(branch: Any, leaf: Leaf) -> Iterator[Leaf]:
    """Yield a leaf for each member of a TBranchObject's class, found by reading one entry."""
    entries = _ObjectEntries(branch, 0, 1)
    if paths := _VECTORS.get(entries.class_and_version):
        leaf = replace(leaf, dtype=np.dtype(float), shape=() if entries.counts is None else (None,))
        return (replace(leaf, name=".".join((leaf.name, *path)), path=path) for path in paths)
    row = 0
    if entries.counts is not None:
        counts = _ObjectEntries(branch, 0, branch.entry_offsets[1]).counts
        row = 0 if counts is None else int(np.argmax(counts > 0))
    members = leaves_of(_through_uproot(branch, row, row + 1).layout.form, leaf)
    return (member for member in members if member.path)


def read_object(branch: Any, leaves: list[Leaf], start: int, stop: int) -> dict[str, Column]:
    """Read these members of a TBranchObject, for the entries from `start` to `stop`."""
    entries = _ObjectEntries(branch, start, stop)
    if entries.class_and_version in _VECTORS:
        ends = entries.ends()
        return {leaf.name: entries.member(ends, leaf.path) for leaf in leaves}
    if entries.counts is not None and not entries.counts.any():
        no_items = {leaf.name: replace(leaf, shape=leaf.shape[1:]).empty() for leaf in leaves}
        return {name: Lists.packed(entries.counts, items) for name, items in no_items.items()}
    array = _through_uproot(branch, start, stop)
    return {leaf.name: column_of(array, leaf.path) for leaf in leaves}


def _through_uproot(branch: Any, start: int, stop: int) -> Any:
    """Read entries of a TBranchObject into an Awkward Array, using uproot's slow Python objects."""
    import awkward as ak

    def members(value: Any) -> Any:
        """Convert an uproot object to nested dictionaries and lists."""
        if not isinstance(value, uproot.Model):
            return value
        if value.classname != "TClonesArray":
            return {name: members(member) for name, member in value.all_members.items()}
        # uproot skips an empty slot, which would give later objects the wrong index.
        if len(value) != value.member("fSize"):
            raise ValueError(f"the TClonesArray {branch.name} has empty slots")
        return [members(item) for item in value]

    objects = branch.array(entry_start=start, entry_stop=stop, library="np")
    return ak.from_iter(members(value) for value in objects)
