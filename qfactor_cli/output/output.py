"""Checking an output before the fits, and writing it after them."""

import json
import re
import sys
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, BinaryIO, Literal

import numpy as np

from qfactor_cli.borrowed import require_hooks
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.expressions.arrays import Array
from qfactor_cli.files import Memory, Staging, standard_output, start_flushing
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.source import BATCH_BYTES, Source
from qfactor_cli.io.threads import in_order
from qfactor_cli.messages import warn
from qfactor_cli.output import naming, targets
from qfactor_cli.output.targets import STDOUT, STEM, output_paths
from qfactor_cli.output.writers.base import Content
from qfactor_cli.output.writers.choice import open_writer

if TYPE_CHECKING:
    from qfactor_cli.output.copying import Copy

DEFAULT_TREE = "qfactor"

Rows = Callable[[int, int], Array]
_Tasks = Generator[tuple[int, int, Any], None, None]


@dataclass(frozen=True)
class _File:
    """One output, and its place in the whole sample."""

    path: str
    tree: str | None
    first_row: int
    rows: int
    source: int | None
    copy: "Copy | None"


class Output:
    """The files of one run. Making one does every check and writes nothing."""

    def __init__(
        self,
        *,
        file: str,
        format: str | None,
        tree: str | None,
        mode: Literal["friend", "copy"],
        rename: Mapping[str, str],
        prefix: str,
        dtype: Literal["float32", "float64"],
        columns: np.dtype[Any],
        dataset: Dataset,
        drop: Sequence[str] = (),
        protected: Sequence[str] = (),
        force: bool = False,
    ) -> None:
        self.format = targets.choose_format(file, format)
        self.paths = output_paths(file, dataset)
        self._mode, self._dataset, self._protected, self._force = mode, dataset, protected, force
        self._check_targets()
        targets.check_names(self.paths, dataset)
        self._columns = _stored_types(columns, dtype)
        self.names = naming.stored_names(
            self._columns.names or (), rename=rename, prefix=prefix, format=self.format
        )
        headings = naming.headings(self.names, self._columns, self.format)
        self._check_drop(drop)
        self._check_clashes(headings, drop)
        self._files: list[_File] = []
        first_row = 0
        for i, path in enumerate(self.paths):
            sources = [dataset.sources[i]] if STEM in file else dataset.sources
            copy = None
            if mode == "copy":
                from qfactor_cli.output.copying import plan_copy

                copy = plan_copy(sources, self.format, taken=headings, drop=drop)
            rows, index = sum(source.rows for source in sources), i if STEM in file else None
            self._files.append(_File(path, self._tree(tree, sources), first_row, rows, index, copy))
            first_row += rows
        self.tree = self._files[0].tree
        if self.format == "root":
            require_hooks("uproot")
        if self.format == "root" and mode == "friend":
            targets.check_order(self.paths, dataset)

    def write(
        self,
        rows: Rows,
        records: Sequence[Mapping[str, Any]],
        *,
        threads: int = 1,
        before_commit: Callable[[], None] | None = None,
    ) -> None:
        """Stream `rows(start, stop)` of the whole sample into the files, then put them in place.

        `records` holds the provenance of each file.
        """
        check = before_commit or (lambda: None)
        if self.paths == [STDOUT]:
            # Nothing can be taken back from a pipe, so check first. A copy reads the input again.
            check()
            with standard_output() as stream:
                self._write(stream, self._files[0], rows, records[0], threads)
            if self._mode == "copy":
                check()
            return
        with closing(Staging()) as staging:
            for file, record in zip(self._files, records, strict=True):
                with staging.create(file.path) as stream:
                    self._write(stream, file, rows, record, threads)
            check()
            # Someone may have put a file there while the fits ran.
            self._check_targets()
            staging.commit()

    def trial(self, rows: Rows, count: int) -> tuple[int, int]:
        """Write up to `count` rows of the longest file into memory. Returns the rows and bytes."""
        longest = max(self._files, key=lambda file: file.rows)
        file, stream = replace(longest, first_row=0), Memory()
        with closing(self._tasks(file, count)) as tasks:
            first = next(tasks)
        self._write(stream, file, rows, {}, 1, (task for task in [first]))
        return first[1], stream.getbuffer().nbytes

    def _write(
        self,
        stream: BinaryIO,
        file: _File,
        rows: Rows,
        provenance: Mapping[str, Any],
        threads: int,
        tasks: _Tasks | None = None,
    ) -> None:
        types = {stored: self._columns[name] for name, stored in self.names.items()}
        record = {
            "names": self.names,
            "tree": file.tree,
            "mode": self._mode,
            "first_row": file.first_row,
            "rows": file.rows,
            "source": file.source,
            "types": {
                name: [types[s].base.name, *types[s].shape] for name, s in self.names.items()
            },
        }
        text = json.dumps({**provenance, "output": record})
        content = Content(types, file.copy, file.tree, text, is_pipe=file.path == STDOUT)
        with open_writer(self.format, stream, content) as writer:

            def prepare(task: tuple[int, int, Any]) -> Any:
                start, stop, copied = task
                fitted = rows(file.first_row + start, file.first_row + stop)
                ours = {
                    stored: np.arange(start, stop)
                    if name == "entry"
                    else _fit(fitted[name], types[stored])
                    for name, stored in self.names.items()
                }
                return writer.prepare(ours, copied)

            with (
                closing(tasks or self._tasks(file)) as pending,
                closing(in_order(prepare, pending, threads=threads)) as batches,
            ):
                for batch in batches:
                    writer.append(batch)
                    if not content.is_pipe:
                        start_flushing(stream)

    def _tasks(self, file: _File, most_rows: int = sys.maxsize) -> _Tasks:
        most = max(1, min(most_rows, BATCH_BYTES // self._columns.itemsize))
        if file.copy is None:
            yield from ((i, min(i + most, file.rows), None) for i in range(0, file.rows, most))
            return
        start = 0
        with closing(file.copy.parts(most)) as parts:
            for size, copied in parts:
                yield start, start + size, copied
                start += size

    def _check_targets(self) -> None:
        if self.paths == [STDOUT]:
            inputs = [source.location for source in self._dataset.all_sources]
            targets.check_stdout(self.format, [*inputs, *self._protected])
        else:
            targets.check_targets(
                self.paths, self._dataset, protected=self._protected, force=self._force
            )

    def _tree(self, asked: str | None, sources: Sequence[Source]) -> str | None:
        if self.format != "root":
            return None
        inherited = (sources[0].tree or "").partition(";")[0] if self._mode == "copy" else ""
        # Of a pattern such as DF_*/events, only what follows the last wildcard can name a tree.
        inherited = re.sub(r".*[*?\[][^/]*/?", "", inherited)
        tree = (inherited or DEFAULT_TREE) if asked is None else asked
        naming.check_tree_name(tree)
        return tree

    def _check_drop(self, drop: Sequence[str]) -> None:
        if not drop:
            return
        if self._mode != "copy":
            raise InputError(
                "output.drop: only a copy has input columns. Add 'mode: copy', or remove drop."
            )
        sources = self._dataset.sources
        known = {s.column_of(leaf): None for s in sources for leaf in s.leaves.values()}
        for name in drop:
            if name not in known:
                raise InputError(
                    f"output.drop: there is no whole column '{name}'. {suggest(name, known)}"
                )

    def _check_clashes(self, headings: Mapping[str, str], drop: Sequence[str]) -> None:
        theirs = {name for source in self._dataset.sources for name in source.leaves_without(drop)}
        if self._mode == "copy":
            theirs |= {name.partition(".")[0] for name in theirs}
        if not (clashes := [heading for heading in headings if heading in theirs]):
            return
        listed = ", ".join(f"'{name}'" for name in clashes[:12])
        fix = (
            f"Set output.prefix (such as 'qf_'), or output.rename: "
            f"{{{headings[clashes[0]]}: qf_{clashes[0]}}}."
        )
        if self._mode == "copy":
            raise InputError(
                f"output.mode: the input already has {listed}, which qfactor also writes. {fix} "
                "Or leave the input's column out, with output.drop."
            )
        warn(
            f"The input also has {listed}. With the output as a friend, ROOT reads the input's "
            f"column under that name, not qfactor's. {fix}"
        )


def _stored_types(columns: np.dtype[Any], floats: str) -> np.dtype[np.void]:
    fields = [
        (
            name,
            floats if columns[name].base.kind == "f" else columns[name].base,
            columns[name].shape,
        )
        for name in columns.names or ()
    ]
    return np.dtype([("entry", np.int64), *fields])


def _fit(values: Array, stored: np.dtype[Any]) -> Array:
    """Values beyond float32's range become its largest number rather than infinity."""
    if stored.base != np.float32:
        return values
    largest = float(np.finfo(np.float32).max)
    with np.errstate(under="ignore"):
        return np.asarray(np.clip(values, -largest, largest), np.float32)
