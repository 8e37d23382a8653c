"""Finding and opening the trees in a ROOT file: an RNTuple, a TTree, or several by a pattern."""

import re
from collections.abc import Collection, Generator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from qfactor_cli.errors import InputError, suggest
from qfactor_cli.expressions.arrays import Column
from qfactor_cli.io.access import FileAccess
from qfactor_cli.io.awkward_arrays import column_of, leaves_of
from qfactor_cli.io.root.file import RootSource, check_checksum, open_root
from qfactor_cli.io.root.ttree import TTreeSource
from qfactor_cli.io.source import Leaf, Source, by_name, with_rows
from qfactor_cli.messages import warn
from qfactor_cli.wording import abridged

_TTREES = ("TTree", "TNtuple", "TNtupleD")
_RNTUPLES = ("ROOT::RNTuple", "ROOT::Experimental::RNTuple")


class SeveralTrees(RootSource):
    """The trees of one file that match a pattern, as one table."""

    def __init__(self, access: FileAccess, pattern: str, trees: Sequence[RootSource]) -> None:
        super().__init__(access)
        self.tree = pattern
        self.format = trees[0].format
        self.rows = sum(tree.rows for tree in trees)
        self._trees = trees
        self.leaves = {}
        filled = with_rows(trees)
        for tree in filled:
            self.leaves |= {n: leaf for n, leaf in tree.leaves.items() if n not in self.leaves}
        for name, leaf in self.leaves.items():
            for tree in filled:
                if name not in tree.leaves or tree.leaves[name].describe() != leaf.describe():
                    problem = f"the tree {tree.tree} lacks it, or gives it another type"
                    self.leaves[name] = replace(leaf, problem=problem)
                    break

    @property
    def trees(self) -> Sequence[Source]:
        return self._trees

    def read_from(
        self, directory: Any, leaves: list[Leaf], threads: int
    ) -> Generator[dict[str, Column], None, None]:
        for tree in with_rows(self._trees):
            tree_leaves = [tree.leaves[leaf.name] for leaf in leaves]
            yield from tree.read_from(directory, tree_leaves, threads)


def open_tree(access: FileAccess, wanted: str | None) -> Source:
    """Open the TTree or RNTuple with this name or pattern, or the file's only one if it is None."""
    with open_root(access) as directory:
        trees = _trees(directory)
        if not trees:
            raise InputError(
                f"'{access.location}' holds no TTree or RNTuple. If the job that wrote it did not "
                "close it, make it again."
            )
        if wanted is None and len(trees) > 1:
            raise InputError(
                f"'{access.location}' holds several trees: {abridged(_choices(trees))}. "
                "Name one of these in input.tree."
            )
        name = next(iter(trees)) if wanted is None else wanted.strip("/")
        classname = (directory.classnames() if ";" in name else trees).get(name)
        if classname in _TTREES + _RNTUPLES:
            source = _tree_source(access, directory, name, classname)
            # A leading slash says that this very tree is meant.
            if wanted is not None and not wanted.startswith("/"):
                source.namesakes = _namesakes(name, trees)
            return source
        if matches := _matches(name, trees):
            sources = [_tree_source(access, directory, match, trees[match]) for match in matches]
            return SeveralTrees(access, name, sources)
        choices = _choices(trees)
        inner = [choice for choice in choices if choice.endswith(f"/{name}")]
        hint = suggest(inner[0] if inner else name, choices)
        raise InputError(f"input.tree: '{access.location}' has no tree '{name}'. {hint}")


def warn_of_namesakes(source: Source, others: Sequence[str]) -> None:
    """Warn that the trees `others` are not read, if they have the same columns as `source`."""
    with open_root(source.access) as directory:
        trees = _trees(directory)
        sibling = _tree_source(source.access, directory, others[0], trees[others[0]])
    if sibling.leaves.keys() == source.leaves.keys():
        name = source.tree or ""
        pattern = _numbered(name) if _numbered(name) == _numbered(others[0]) else _any_folder(name)
        warn(
            f"Only the tree {name} of '{source.location}' is read, but {abridged(others, 3)} may "
            f"hold more of the sample. Name the tree '{pattern}' to read them all, or '/{name}' "
            "if you mean this one alone."
        )


def tree_sizes(access: FileAccess) -> dict[str, int]:
    """Return the rows of each tree. Trees in numbered folders are summed under their pattern."""
    with open_root(access) as directory:
        sizes = {name: int(directory[name].num_entries) for name in _trees(directory)}
    totals = {}
    for choice in _choices(sizes):
        trees = [choice] if choice in sizes else _matches(choice, sizes)
        totals[choice] = sum(sizes[tree] for tree in trees)
    return totals


def _tree_source(access: FileAccess, directory: Any, name: str, classname: str) -> RootSource:
    return (TTreeSource if classname in _TTREES else RNTupleSource)(access, name, directory[name])


def _trees(directory: Any) -> dict[str, str]:
    """Return the class name of each TTree and RNTuple, in the file's order and without cycles."""
    classes = directory.classnames(cycle=False)
    return {name: kind for name, kind in classes.items() if kind in _TTREES + _RNTUPLES}


def _matches(pattern: str, trees: Collection[str]) -> list[str]:
    """Return the trees that match a pattern, in which a wildcard does not cross a slash."""
    return [t for t in trees if t.count("/") == pattern.count("/") and fnmatchcase(t, pattern)]


def _numbered(tree: str) -> str:
    """Put a wildcard for the number in a tree's folder: `DF_*/events` for `DF_7/events`."""
    return re.sub(r"\d+(?=/[^/]*$)", "*", tree)


def _any_folder(tree: str) -> str:
    """Replace a tree's folder by a wildcard: `*/events` for `DF_7/events`."""
    return re.sub(r"[^/]+(?=/[^/]*$)", "*", tree)


def _namesakes(name: str, trees: Collection[str]) -> list[str]:
    """Return the trees of the same name in the folders next to this tree's folder."""
    name = name.partition(";")[0]
    return [tree for tree in trees if tree != name and _any_folder(tree) == _any_folder(name)]


def _choices(trees: Collection[str]) -> list[str]:
    """Return the names to offer a user, with one pattern for the trees in numbered folders."""
    groups: dict[str, list[str]] = {}
    for tree in trees:
        groups.setdefault(_numbered(tree), []).append(tree)
    return [pattern if len(group) > 1 else group[0] for pattern, group in groups.items()]


class RNTupleSource(RootSource):
    format = "rntuple"

    def __init__(self, access: FileAccess, name: str, ntuple: Any) -> None:
        super().__init__(access)
        self.tree = name
        # uproot checks the header and the footer, but not the lists that locate the pages.
        for group in ntuple.footer.cluster_group_records:
            link = group.page_list_link
            check_checksum(ntuple.read_locator(link.locator, link.env_uncomp_size)[0].raw_data)
        self.rows = int(ntuple.num_entries)
        self.leaves = by_name(leaf for field in ntuple.fields for leaf in _field_leaves(field))

    def read_from(
        self, directory: Any, leaves: list[Leaf], threads: int
    ) -> Generator[dict[str, Column], None, None]:
        keys = {leaf.key for leaf in leaves}
        ntuple = directory[self.tree]
        fields = [field for field in ntuple.fields if field.name in keys]
        directory.file.source.checksummed = {
            (page.locator.offset, page.locator.offset + page.locator.num_bytes)
            for columns in ntuple.page_link_list
            for column in columns
            for page in column.pages
            if page.has_checksum
        }
        for cluster in ntuple.cluster_summaries:
            start = cluster.num_first_entry
            span = {"entry_start": start, "entry_stop": start + cluster.num_entries}
            arrays = {field.name: field.array(**span) for field in fields}
            yield {leaf.name: column_of(arrays[leaf.key], leaf.path) for leaf in leaves}


def _field_leaves(field: Any) -> list[Leaf]:
    """Return the leaves of one top-level field of an RNTuple."""
    try:
        form, _ = field.to_akform()
        return list(leaves_of(form.content(field.name), Leaf(field.name, field.name)))
    except Exception:
        # One field of a class that uproot cannot read must not hide the others.
        return [Leaf(field.name, field.name, problem="uproot does not support its C++ type")]
