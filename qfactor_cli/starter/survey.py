"""What a file holds: its trees and columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.vectors import stored_vectors
from qfactor_cli.io.dataset import Dataset, list_trees
from qfactor_cli.io.locations import expand, split_tree
from qfactor_cli.messages import warn


@dataclass(frozen=True)
class Survey:
    """A look at the input: its trees, and the dataset of the chosen one."""

    trees: dict[str, int]
    """The rows of each tree in the first file."""
    tree: str | None
    """What `input.tree` must say, if anything."""
    dataset: Dataset

    def lines(self) -> Iterator[str]:
        """Yield the lines of text that list the input's trees and columns."""
        sources = self.dataset.sources
        if len(self.trees) > 1:
            yield f"Trees in {printable(sources[0].location)}:"
            yield from _table({name: f"{rows:,} rows" for name, rows in self.trees.items()})
        what = f"Tree {printable(sources[0].tree)}" if sources[0].tree else "Table"
        where = printable(sources[0].location) if len(sources) == 1 else f"{len(sources)} files"
        columns = {n: kind for n, kind in self.dataset.columns().items() if kind != "defined"}
        yield f"{what} in {where}: {self.dataset.input_rows:,} rows, {len(columns):,} columns"
        yield from _table(columns)

    def vector_lines(self) -> Iterator[str]:
        if vectors := stored_vectors(self.dataset.columns()):
            yield "Vectors that these columns form:"
            kinds = {3: "three-vector", 4: "four-vector"}
            yield from _table(
                {n: printable(f"{kinds[len(m)]} of {', '.join(m)}") for n, m in vectors.items()}
            )


def survey(
    files: Sequence[str],
    tree: str | None,
    *,
    must_choose: bool,
    define: Mapping[str, str] | None = None,
    reference: str | None = None,
) -> Survey:
    """Open the input. Of several trees take the longest, unless the user `must_choose` one."""
    first = expand(files)[0]
    trees = list_trees(first)
    is_unnamed = tree is None and split_tree(first)[1] is None
    if is_unnamed and len(trees) > 1:
        if must_choose:
            listed = ", ".join(f"{printable(name)} ({n:,} rows)" for name, n in trees.items())
            raise InputError(f"'{first}' holds several trees: {listed}. Choose one with --tree.")
        tree = max(trees, key=trees.__getitem__)
        warn(f"Taking the longest tree, {printable(tree)}. Choose another with --tree.")
    elif is_unnamed and any("*" in name for name in trees):
        (tree,) = trees
    dataset = Dataset(files, tree, define=define or {}, reference=[reference] if reference else [])
    return Survey(trees, tree, dataset)


def printable(text: str) -> str:
    """Escape any characters in a name from a file that a terminal would act on."""
    return text if text.isprintable() else ascii(text)


def _table(rows: dict[str, str]) -> Iterator[str]:
    width = min(max(map(len, rows), default=0), 40)
    return (f"  {printable(name):{width}}  {value}" for name, value in rows.items())
