"""The lines that tell a user of ROOT how to add an output as a friend."""

import json
import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from fnmatch import fnmatchcase

from qfactor_cli.errors import QFactorError
from qfactor_cli.io.access import reading
from qfactor_cli.io.locations import WILDCARD
from qfactor_cli.io.source import Source

# TObject's fBits follow the headers of TTree, TNamed and TObject, and its fUniqueID.
_OBJECT_BITS = struct.Struct(">18xI")
_ENTRIES_RESHUFFLED = 1 << 19


def friend_lines(
    tree: str, outputs: Sequence[str], sources: Sequence[Source], first_input: str
) -> Iterator[str]:
    """Yield the ROOT commands with which a user adds the outputs as friends of the input."""
    name, file = _quoted(tree), _quoted(outputs[0])
    pattern = sources[0].tree or ""
    if is_chained := bool(WILDCARD.search(pattern)):
        yield from _chain_of_trees(pattern, first_input)
        if len(sources) > 1:
            yield "  and likewise for the other inputs, in their order"
    start = "  " if is_chained else "In ROOT: "
    # ROOT gives no friends to a tree that threads wrote, but ours has that very tree's order. In a
    # chain the mark comes back with each file, so there the two change places.
    is_reshuffled = any(map(_is_reshuffled, sources))
    if len(outputs) > 1 or (is_reshuffled and (is_chained or len(sources) > 1)):
        yield f"{start}TChain weights({name}); weights.Add({file});"
        others = "add the others in the order of their inputs, then " if len(outputs) > 1 else ""
        if is_reshuffled:
            yield f"  {others}weights.AddFriend(&chain); // and use weights in place of chain"
        else:
            yield f"  {others}chain.AddFriend(&weights);"
    elif is_chained:
        yield f"{start}chain.AddFriend({name}, {file});"
    else:
        reset = "tree->ResetBit(TTree::kEntriesReshuffled); " if is_reshuffled else ""
        yield f"{start}{reset}tree->AddFriend({name}, {file});"


def _is_reshuffled(source: Source) -> bool:
    """Return whether ROOT has marked a TTree of this source as kEntriesReshuffled.

    Only the tree's first bytes are decoded, since parsing a wide tree takes seconds.
    """
    if source.format != "ttree":
        return False
    from qfactor_cli.io.root.file import open_root

    wanted = source.tree or ""
    # The output is written by now, so a server that has gone is no reason to fail.
    with (
        suppress(QFactorError),
        reading(source.location),
        closing(source.access),
        open_root(source.access) as directory,
    ):
        trees = [name for name, kind in directory.classnames().items() if kind == "TTree"]
        for name in trees:
            if name == wanted or fnmatchcase(name.partition(";")[0], wanted):
                chunk, cursor = directory.key(name).get_uncompressed_chunk_cursor()
                if cursor.field(chunk, _OBJECT_BITS, {}) & _ENTRIES_RESHUFFLED:
                    return True
    return False


def _chain_of_trees(pattern: str, path: str) -> Iterator[str]:
    """Yield ROOT commands that chain the trees matching a pattern, in the file's own order."""
    folders, _, tree = pattern.partition("/")
    if not tree or WILDCARD.search(tree) or "[" in folders:
        yield f"In ROOT: make a TChain chain of the trees {pattern}, in the order that .ls shows;"
        return
    regex = re.escape(folders).replace(r"\*", ".*").replace(r"\?", ".")
    yield f"In ROOT: TChain chain; TFile *in = TFile::Open({_quoted(path)});"
    yield "  for (auto key : *in->GetListOfKeys()) {"
    yield f"    TString folder = key->GetName(), tree = folder + {_quoted(f'/{tree}')};"
    yield f"    if (TPRegexp({_quoted(f'^{regex}$')}).Match(folder) && in->Get(tree))"
    yield "      chain.AddFile(in->GetName(), TTree::kMaxEntries, tree);"
    yield "  }"


def _quoted(text: str) -> str:
    """Return the text as a C++ string literal."""
    return json.dumps(text, ensure_ascii=False)
