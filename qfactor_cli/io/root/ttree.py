"""Reading a TTree."""

import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import pairwise, product
from typing import Any

import uproot

from qfactor_cli.expressions.arrays import Column, Flat, from_numpy
from qfactor_cli.io.access import FileAccess
from qfactor_cli.io.awkward_arrays import column_of, is_bookkeeping, leaves_of
from qfactor_cli.io.root import baskets
from qfactor_cli.io.root.file import RootSource
from qfactor_cli.io.source import BATCH_BYTES, Leaf, by_name
from qfactor_cli.io.threads import in_order

_ENTRIES_RESHUFFLED = 1 << 19
# A TTreeIndex's class tag, then the headers of it, TVirtualIndex, TNamed and TObject.
_INDEX_START = re.compile(rb"\xff{4}TTreeIndex\0.{28}", re.DOTALL)


class TTreeSource(RootSource):
    format = "ttree"

    def __init__(self, access: FileAccess, name: str, tree: Any) -> None:
        super().__init__(access)
        self.tree = name
        self.rows = int(tree.num_entries)
        self.is_reshuffled = bool(tree.member("@fBits") & _ENTRIES_RESHUFFLED)
        self.index = _index_expressions(tree)
        leaves = []
        for top, branch, key in _walk(tree):
            branch_leaves = _leaves(top, branch, key)
            if (entries := int(branch.num_entries)) != self.rows:
                problem = f"it holds {entries:,} of the tree's {self.rows:,} entries"
                branch_leaves = [replace(leaf, problem=problem) for leaf in branch_leaves]
            leaves += branch_leaves
        self.leaves = by_name(leaves)

    def read_from(
        self, directory: Any, leaves: list[Leaf], threads: int
    ) -> Generator[dict[str, Column], None, None]:
        by_branch: dict[str, list[Leaf]] = {}
        for leaf in leaves:
            by_branch.setdefault(leaf.key, []).append(leaf)
        tree = directory[self.tree]
        branches = {key: branch for _, branch, key in _walk(tree) if key in by_branch}
        if any(int(part.num_entries) != self.rows for part in (tree, *branches.values())):
            raise self.wrong_length_error()

        def read(task: tuple[tuple[int, int], str]) -> dict[str, Column]:
            (start, stop), key = task
            return _read_branch(branches[key], by_branch[key], start, stop)

        spans = list(pairwise(_boundaries(list(branches.values()), self.rows)))
        with closing(in_order(read, product(spans, branches), threads=threads)) as parts:
            for _ in spans:
                yield {name: column for _ in branches for name, column in next(parts).items()}


def _index_expressions(tree: Any) -> list[str]:
    """Return the major and minor expression of the tree's stored index, which uproot skips."""
    if not (match := _INDEX_START.search(tree.chunk.raw_data.tobytes())):
        return []
    cursor = uproot.source.cursor.Cursor(match.end())
    _name, _title, major, minor = (cursor.string(tree.chunk, {}) for _ in range(4))
    return [major] if minor == "0" else [major, minor]


def _walk(tree: Any) -> Iterator[tuple[Any, Any, str]]:
    """Yield (top-level branch, branch, unique key) for each branch that holds data."""
    pending = [(top, top, str(i)) for i, top in enumerate(tree.branches)][::-1]
    while pending:
        top, branch, key = pending.pop()
        if branch.branches:
            pending += [(top, sub, f"{key}/{i}") for i, sub in enumerate(branch.branches)][::-1]
        elif branch is top or not is_bookkeeping(branch.name):
            yield top, branch, key


def _leaves(top: Any, branch: Any, key: str) -> list[Leaf]:
    """Return the leaves of a branch below `top`, marked unreadable if uproot fails on it."""
    leaf = Leaf(branch.name, key)
    try:
        if branch is not top:
            # Members of a split object carry their parent's name only if that ends in a dot.
            parent = top.name.rstrip(".") + "."
            member = re.sub(r"(\[\w*\])+$", "", branch.name).removeprefix(parent)
            leaf = Leaf(
                parent + member, key, cpp_class=top.member("fClassName", none_if_missing=True)
            )
        leaves = list(_members(branch, leaf))
        if branch is top and branch.classname != "TBranch":
            leaves = [replace(f, cpp_class=branch.typename) if f.path else f for f in leaves]
    except Exception:
        # One branch of a class that uproot cannot read must not hide the others.
        leaves = []
    return leaves or [replace(leaf, problem="uproot does not support its C++ type")]


def _members(branch: Any, leaf: Leaf) -> Iterable[Leaf]:
    """Return a leaf for each value that a branch holds, whatever the kind of branch."""
    if baskets.is_leaf_list(branch):
        return baskets.leaves_of_leaf_list(branch, leaf)
    if baskets.is_object(branch):
        return baskets.leaves_of_object(branch, leaf)
    interpretation = branch.interpretation
    if isinstance(interpretation, uproot.AsStrings):
        return [leaf]
    if branch.classname == "TBranch" and branch.count_branch is not None:
        leaf = replace(leaf, counter=branch.count_branch.name)
    items = getattr(interpretation, "content", interpretation)
    if type(items) is uproot.AsDtype:
        leaf = replace(leaf, on_disk=items.from_dtype.base)
    return leaves_of(interpretation.awkward_form(branch.file), leaf)


def _read_branch(branch: Any, leaves: list[Leaf], start: int, stop: int) -> dict[str, Column]:
    if baskets.is_leaf_list(branch):
        return baskets.read_leaf_list(branch, leaves, start, stop)
    if baskets.is_object(branch):
        return baskets.read_object(branch, leaves, start, stop)
    first = leaves[0]
    if first.counter and first.on_disk is not None and baskets.lacks_offsets(branch):
        return {first.name: baskets.read_without_offsets(branch, first, start, stop)}
    span = {"entry_start": start, "entry_stop": stop}
    if isinstance(branch.interpretation, uproot.AsStrings):
        return {first.name: Flat(branch.array(library="np", **span))}
    if not first.path and not first.shape:
        return {first.name: from_numpy(branch.array(library="np", **span))}
    array = branch.array(**span)
    return {leaf.name: column_of(array, leaf.path) for leaf in leaves}


def _boundaries(branches: list[Any], rows: int) -> list[int]:
    """Return the entries at which to cut batches, so that no large basket is unpacked twice."""
    row_bytes = sum(branch.uncompressed_bytes for branch in branches) / rows
    # With many branches the time goes into calls to uproot, so take more rows at once.
    step = BATCH_BYTES * min(1 + len(branches) // 16, 8) / max(row_bytes, 8)
    cuts = [0]
    for offset in min((branch.entry_offsets for branch in branches), key=len):
        if offset - cuts[-1] >= step and offset < rows:
            cuts.append(int(offset))
    return [*cuts, rows]
