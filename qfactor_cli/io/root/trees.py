"""Finding the trees in a ROOT file."""

import re
from collections.abc import Collection, Generator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from qfactor_cli.errors import InputError, suggest
from qfactor_cli.expressions.arrays import Column
from qfactor_cli.io.access import Access
from qfactor_cli.io.root.file import RootSource, open_root
from qfactor_cli.io.root.rntuple import RNTupleSource
from qfactor_cli.io.root.ttree import TTreeSource
from qfactor_cli.io.source import Leaf, Source, with_rows
from qfactor_cli.messages import warn
from qfactor_cli.wording import abridged

_TTREES = ("TTree", "TNtuple", "TNtupleD")
_RNTUPLES = ("ROOT::RNTuple", "ROOT::Experimental::RNTuple")


class SeveralTrees(RootSource):
    """The trees of one file that match a pattern, as one table."""

    def __init__(self, access: Access, pattern: str, trees: Sequence[RootSource]) -> None:
        super().__init__(access)
        self.tree, self.format = pattern, trees[0].format
        self.rows = sum(tree.rows for tree in trees)
        self._trees = with_rows(trees)
        self.leaves = {}
        for tree in self._trees:
            self.leaves |= {n: leaf for n, leaf in tree.leaves.items() if n not in self.leaves}
        for name, leaf in self.leaves.items():
            for tree in self._trees:
                if name not in tree.leaves or tree.leaves[name].describe() != leaf.describe():
                    problem = f"the tree {tree.tree} lacks it, or gives it another type"
                    self.leaves[name] = replace(leaf, problem=problem)
                    break

    def read_from(
        self, directory: Any, leaves: list[Leaf], threads: int
    ) -> Generator[dict[str, Column], None, None]:
        for tree in self._trees:
            own = [tree.leaves[leaf.name] for leaf in leaves]
            yield from tree.read_from(directory, own, threads)


def open_tree(access: Access, wanted: str | None) -> Source:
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
            source = _open(access, directory, name, classname)
            # A leading slash says that this very tree is meant.
            if wanted is not None and not wanted.startswith("/"):
                source.namesakes = _namesakes(name, trees)
            return source
        if matches := _matches(name, trees):
            sources = [_open(access, directory, match, trees[match]) for match in matches]
            return SeveralTrees(access, name, sources)
        choices = _choices(trees)
        inner = [choice for choice in choices if choice.endswith(f"/{name}")]
        hint = suggest(inner[0] if inner else name, choices)
        raise InputError(f"input.tree: '{access.location}' has no tree '{name}'. {hint}")


def warn_of_namesakes(source: Source, others: Sequence[str]) -> None:
    """Of trees that were left out. One with other columns is no part of the same sample."""
    with open_root(source.access) as directory:
        trees = _trees(directory)
        sibling = _open(source.access, directory, others[0], trees[others[0]])
    if sibling.leaves.keys() == source.leaves.keys():
        name = source.tree or ""
        pattern = _numbered(name) if _numbered(name) == _numbered(others[0]) else _any_folder(name)
        warn(
            f"Only the tree {name} of '{source.location}' is read, but {abridged(others, 3)} may "
            f"hold more of the sample. Name the tree '{pattern}' to read them all, or '/{name}' "
            "if you mean this one alone."
        )


def tree_sizes(access: Access) -> dict[str, int]:
    """The rows of each tree. Those in numbered folders count as one, under their pattern."""
    with open_root(access) as directory:
        sizes = {name: int(directory[name].num_entries) for name in _trees(directory)}
    return {
        choice: sizes[choice]
        if choice in sizes
        else sum(map(sizes.__getitem__, _matches(choice, sizes)))
        for choice in _choices(sizes)
    }


def _open(access: Access, directory: Any, name: str, classname: str) -> RootSource:
    return (TTreeSource if classname in _TTREES else RNTupleSource)(access, name, directory[name])


def _trees(directory: Any) -> dict[str, str]:
    """The class of each tree, in the file's order. A name without a cycle is the latest one."""
    classes = directory.classnames(cycle=False)
    return {name: kind for name, kind in classes.items() if kind in _TTREES + _RNTUPLES}


def _matches(pattern: str, trees: Collection[str]) -> list[str]:
    """As in a shell, a wildcard does not reach across a slash."""
    return [t for t in trees if t.count("/") == pattern.count("/") and fnmatchcase(t, pattern)]


def _numbered(tree: str) -> str:
    """`DF_*/events` for `DF_7/events`."""
    return re.sub(r"\d+(?=/[^/]*$)", "*", tree)


def _any_folder(tree: str) -> str:
    return re.sub(r"[^/]+(?=/[^/]*$)", "*", tree)


def _namesakes(name: str, trees: Collection[str]) -> list[str]:
    name = name.partition(";")[0]
    return [tree for tree in trees if tree != name and _any_folder(tree) == _any_folder(name)]


def _choices(trees: Collection[str]) -> list[str]:
    """What a user would name: a pattern in place of the trees in numbered folders."""
    groups: dict[str, list[str]] = {}
    for tree in trees:
        groups.setdefault(_numbered(tree), []).append(tree)
    return [pattern if len(group) > 1 else group[0] for pattern, group in groups.items()]
