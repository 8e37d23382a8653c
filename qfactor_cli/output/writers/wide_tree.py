"""A TTree's description, made in a time that is proportional to its branches.

For each branch uproot adds up the lengths of all that came before, which takes minutes for the
3,000 branches of some ntuples. Here it describes one branch at a time, and we join the pieces.
"""

import copy
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import uproot

from qfactor_cli.borrowed import require_hooks

require_hooks("uproot")

_cascadetree = uproot.writing._cascadetree
_UprootTree = _cascadetree.Tree
# Up to here uproot is as fast.
_FEW_BRANCHES = 32
_OFFSETS = ("metadata_start", "basket_metadata_start", "tleaf_reference_number")
# After the branches come the list of leaves, as its head and its items, and some empty members.
_CLOSING_PIECES = 3


class _WideTree(_UprootTree):  # type: ignore[misc, valid-type]
    """uproot's writer of a TTree, with the same bytes from a faster `_build_out`."""

    _metadata_start: int

    def _build_out(self) -> Any:
        branches = self._branch_data
        is_faster = len(branches) > _FEW_BRANCHES and self._agrees_on(branches[:3])
        return self._joined(branches) if is_faster else super()._build_out()

    def _agrees_on(self, branches: list[Any]) -> bool:
        """Another version may lay the pieces out otherwise. We are then slow, but right."""
        with suppress(LookupError, ValueError):
            return b"".join(self._joined(branches)) == b"".join(self._by_uproot(branches))
        return False

    def _by_uproot(self, branches: list[Any]) -> list[bytes]:
        part = copy.copy(self)
        part._branch_data = branches
        pieces: list[bytes] = _UprootTree._build_out(part)
        self._metadata_start = part._metadata_start
        return pieces

    def _joined(self, branches: list[Any]) -> list[bytes]:
        *opening, leaves_head, _, closing = self._by_uproot([])
        described, size = [], 0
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
    return (int.from_bytes(piece[:4]) + size).to_bytes(4) + piece[4:]


@contextmanager
def wide_trees() -> Iterator[None]:
    """Trees that are made in this block describe themselves the fast way."""
    _cascadetree.Tree = _WideTree
    try:
        yield
    finally:
        _cascadetree.Tree = _UprootTree
