"""Finding the tree in a ROOT file."""

from typing import Any

from qfactor_cli.errors import InputError, suggest
from qfactor_cli.io.access import Access
from qfactor_cli.io.readers.rntuple import RNTupleSource
from qfactor_cli.io.readers.root_file import open_root
from qfactor_cli.io.readers.ttree import TTreeSource
from qfactor_cli.io.source import Source

_TTREES = ("TTree", "TNtuple", "TNtupleD")
_RNTUPLES = ("ROOT::RNTuple", "ROOT::Experimental::RNTuple")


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
                f"'{access.location}' holds several trees: {', '.join(trees)}. "
                "Choose one with input.tree."
            )
        name = next(iter(trees)) if wanted is None else wanted.strip("/")
        classname = (directory.classnames() if ";" in name else trees).get(name)
        if classname not in _TTREES + _RNTUPLES:
            inner = [tree for tree in trees if tree.endswith(f"/{name}")]
            hint = suggest(inner[0] if inner else name, trees)
            raise InputError(f"input.tree: '{access.location}' has no tree '{name}'. {hint}")
        kind = TTreeSource if classname in _TTREES else RNTupleSource
        return kind(access, name, directory[name])


def tree_sizes(access: Access) -> dict[str, int]:
    with open_root(access) as directory:
        return {name: int(directory[name].num_entries) for name in _trees(directory)}


def _trees(directory: Any) -> dict[str, str]:
    """The class of each tree. A name without a cycle stands for the latest one."""
    classes = directory.classnames(cycle=False)
    return {name: kind for name, kind in classes.items() if kind in _TTREES + _RNTUPLES}
