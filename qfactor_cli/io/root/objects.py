"""Reading a TBranchObject: an object that is not split, or a TClonesArray of them.

uproot builds a Python object for each, which takes too long for a sample's four-vectors. So those
are picked straight from the bytes.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import uproot

from qfactor_cli.expressions.arrays import Array, Column, Flat, Lists
from qfactor_cli.io.readers import from_awkward
from qfactor_cli.io.root.baskets import Cursors
from qfactor_cli.io.source import Leaf

# The members with which these classes end, each a float64, by class and version.
_VECTORS: dict[str, list[tuple[str, ...]]] = {
    "TLorentzVector;4": [("fP", "fX"), ("fP", "fY"), ("fP", "fZ"), ("fE",)],
    "TVector3;3": [("fX",), ("fY",), ("fZ",)],
}
_HAS_BYTE_COUNT, _IS_REFERENCED, _IS_MEMBERWISE = 1 << 30, 1 << 4, 1 << 12


def is_object(branch: Any) -> bool:
    return bool(branch.classname == "TBranchObject")


class _Entries:
    """Some entries of such a branch, with a cursor at the first object of each."""

    def __init__(self, branch: Any, start: int, stop: int) -> None:
        self.cursors = cursors = Cursors(branch, start, stop)
        self.counts: Array | None = None
        first, end = cursors.skip_text()
        cursors.number(np.uint8)  # the zero that ends the class's name
        if branch.typename != "TClonesArray":
            versions = cursors.peek(np.uint16, cursors.at + 4)
            self.kind = f"{cursors.text(first[0], end[0])};{versions[0]}"
        else:
            cursors.at = cursors.at + 12  # a byte count, two versions and an identifier
            bits = cursors.number(np.uint32)
            if (bits & _IS_MEMBERWISE).any():
                raise ValueError("a TClonesArray is stored member by member")
            cursors.at = cursors.at + 2 * (bits & _IS_REFERENCED > 0)
            cursors.skip_text()
            first, end = cursors.skip_text()
            self.kind = cursors.text(first[0], end[0])
            self.counts = cursors.number(np.int32).astype(np.int64)
            cursors.number(np.int32)
        if np.ptp(end - first):
            raise ValueError(f"the branch {branch.name} holds objects of several classes")

    def ends(self) -> Column:
        """Where each object ends. An empty slot of an array is missing."""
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
        return self.cursors.peek(np.uint32, at).astype(np.int64) - _HAS_BYTE_COUNT + 4

    def member(self, ends: Column, path: tuple[str, ...]) -> Column:
        if isinstance(ends, Lists):
            return replace(ends, content=self.member(ends.content, path))
        paths = _VECTORS[self.kind]
        values = self.cursors.peek(np.float64, ends.data - 8 * (len(paths) - paths.index(path)))
        return Flat(values, ends.missing)


def leaves_of(branch: Any, leaf: Leaf) -> Iterator[Leaf]:
    """Every entry names its class, so only reading one tells the members."""
    entries = _Entries(branch, 0, 1)
    if paths := _VECTORS.get(entries.kind):
        leaf = replace(leaf, dtype=np.dtype(float), shape=() if entries.counts is None else (None,))
        return (replace(leaf, name=".".join((leaf.name, *path)), path=path) for path in paths)
    row = 0
    if entries.counts is not None:
        counts = _Entries(branch, 0, branch.entry_offsets[1]).counts
        row = 0 if counts is None else int(np.argmax(counts > 0))
    found = from_awkward.leaves_of(_through_uproot(branch, row, row + 1).layout.form, leaf)
    return (member for member in found if member.path)


def read(branch: Any, leaves: list[Leaf], start: int, stop: int) -> dict[str, Column]:
    entries = _Entries(branch, start, stop)
    if entries.kind in _VECTORS:
        ends = entries.ends()
        return {leaf.name: entries.member(ends, leaf.path) for leaf in leaves}
    if entries.counts is not None and not entries.counts.any():
        return {leaf.name: Lists.packed(entries.counts, _no_items(leaf)) for leaf in leaves}
    array = _through_uproot(branch, start, stop)
    return {leaf.name: from_awkward.column_of(array, leaf.path) for leaf in leaves}


def _no_items(leaf: Leaf) -> Column:
    return replace(leaf, shape=leaf.shape[1:]).empty()


def _through_uproot(branch: Any, start: int, stop: int) -> Any:
    import awkward as ak

    def members(value: Any) -> Any:
        if not isinstance(value, uproot.Model):
            return value
        if value.classname != "TClonesArray":
            return {name: members(member) for name, member in value.all_members.items()}
        # uproot skips an empty slot, which would give later objects the wrong index.
        if len(value) != value.member("fSize"):
            raise ValueError(f"the TClonesArray {branch.name} has empty slots")
        return [members(item) for item in value]

    objects = branch.array(entry_start=start, entry_stop=stop, library="np")
    return ak.from_iter(members(each) for each in objects)
