"""The lines that tell a user of ROOT how to add an output as a friend."""

import json
import re
from collections.abc import Iterator, Sequence

from qfactor_cli.io.locations import WILDCARD
from qfactor_cli.io.source import Source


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
    is_reshuffled = any(part.is_reshuffled for source in sources for part in source.trees)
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
