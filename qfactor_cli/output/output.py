"""Writing a run's outputs, which are checked before the fits."""

import json
import re
import sys
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from typing import Any, BinaryIO, Literal

import numpy as np

from qfactor_cli.borrowed import require_hooks
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.expressions.arrays import Array
from qfactor_cli.files import Memory, Staging, standard_output, start_flushing
from qfactor_cli.io.candidates import Candidates
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.source import BATCH_BYTES, Source
from qfactor_cli.io.threads import in_order
from qfactor_cli.messages import warn
from qfactor_cli.output import targets
from qfactor_cli.output.content import Content, Writer, check_tree_name, file_headings, stored_names
from qfactor_cli.output.copying import Copy, check_candidate_lists, compatible_sources
from qfactor_cli.output.selection import Selection
from qfactor_cli.output.targets import STDOUT, STEM, output_paths

DEFAULT_TREE = "qfactor"

Rows = Callable[[int, int], Array]  # returns the results for the entries from start to stop
_Tasks = Generator[tuple[int, int, Any], None, None]


@dataclass(frozen=True)
class _File:
    """One output file, and the rows of the sample that it holds."""

    path: str
    tree: str | None
    first_row: int
    rows: int
    source: int | None
    copy: Copy | None


class OutputWriter:
    """The output files of one run. The constructor does every check and writes nothing."""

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
        select: str | None = None,
        protected: Sequence[str] = (),
        force: bool = False,
    ) -> None:
        self.format = targets.choose_format(file, format)
        self.paths = output_paths(file, dataset)
        self._mode = mode
        self._dataset = dataset
        self._protected = protected
        self._force = force
        self._check_targets()
        targets.check_names(self.paths, dataset)
        # CSV has no lists, so there each candidate gets a line.
        self._has_lists = dataset.has_lists and self.format != "csv"
        is_numbered = dataset.has_lists and not self._has_lists
        self._columns = _stored_types(columns, dtype, is_numbered=is_numbered)
        taken = {n.partition(".")[0] for s in dataset.sources for n in s.leaves_without(drop)}
        self.names = stored_names(self._columns.names or (), rename, prefix, self.format, taken)
        headings = file_headings(self.names, self._columns, self.format)
        self._check_drop(drop)
        self._check_clashes(headings, drop)
        self._selection = self._plan_selection(select)
        self._counter = self._counter_name(prefix, headings)
        taken_names = [*headings, *filter(None, [self._counter])]
        if mode == "copy" and is_numbered:
            check_candidate_lists(dataset, drop)
        self._files: list[_File] = []
        first_row = 0
        for i, path in enumerate(self.paths):
            index, sources = (i, [dataset.sources[i]]) if STEM in file else (None, dataset.sources)
            copy = self._plan_copy(sources, taken_names, drop) if mode == "copy" else None
            rows = sum(source.rows for source in sources)
            tree_name = self._tree_name(tree, sources)
            self._files.append(_File(path, tree_name, first_row, rows, index, copy))
            first_row += rows
        self.tree = self._files[0].tree
        if self.format == "root":
            require_hooks("uproot")
            if mode == "friend":
                targets.check_order(self.paths, dataset)

    def write(
        self,
        rows: Rows,
        records: Sequence[Mapping[str, Any]],
        *,
        threads: int = 1,
        before_commit: Callable[[], None] | None = None,
    ) -> None:
        """Write the results to temporary files, then move all of them into place.

        `rows(start, stop)` returns the results for those candidates, and `records` holds
        the provenance of each file. `before_commit` may raise to keep the files from appearing.
        """
        check = before_commit or (lambda: None)
        kept = None
        if self._selection is not None:
            batches = ((file, *span) for file in self._files for span in self._spans(file))
            kept = self._selection.passes(self._results(rows, *batch) for batch in batches)
        if self.paths == [STDOUT]:
            # Nothing can be taken back from a pipe, so check first. A copy reads the input again.
            check()
            with standard_output() as stream:
                self._write(stream, self._files[0], rows, records[0], threads, kept)
            if self._mode == "copy":
                check()
            return
        with closing(Staging()) as staging:
            for file, record in zip(self._files, records, strict=True):
                with staging.create(file.path) as stream:
                    self._write(stream, file, rows, record, threads, kept)
            check()
            # Someone may have put a file there while the fits ran.
            self._check_targets()
            staging.commit()

    def trial(self, rows: Rows, count: int) -> tuple[int, int]:
        """Write up to `count` rows into memory, and return the numbers of rows and bytes."""
        file = max(self._files, key=lambda file: file.rows)
        stream = Memory()
        with closing(self._tasks(file, count)) as tasks:
            first = next(tasks)
        self._write(stream, file, rows, {}, 1, None, (task for task in [first]))
        return max(1, self._candidates(file, 0, first[1]).size), stream.getbuffer().nbytes

    def _write(
        self,
        stream: BinaryIO,
        file: _File,
        rows: Rows,
        provenance: Mapping[str, Any],
        threads: int,
        kept: Array | None,
        tasks: _Tasks | None = None,
    ) -> None:
        """Write one file to the stream: its provenance, the results and any copied columns.

        `kept` tells for each candidate of the sample whether it passes `output.select`.
        """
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
        text = json.dumps({**provenance, "output": record | self._describe_rows(file, kept)})
        lists = [s for name, s in self.names.items() if name != "entry" and self._has_lists]
        content = Content(
            types, file.copy, file.tree, text, file.path == STDOUT, lists, self._counter
        )
        with open_writer(self.format, stream, content) as writer:

            def prepare(task: tuple[int, int, Any]) -> Any:
                """Fetch the results for one batch of rows, and convert them for the writer."""
                start, stop, copied = task
                results = self._results(rows, file, start, stop)
                candidates = self._candidates(file, start, stop)
                counts = candidates.counts if self._has_lists else None
                if file.copy and "candidate" in self.names:
                    from qfactor_cli.output.arrow import by_candidate

                    copied = [by_candidate(column, candidates) for column in copied]
                if file.copy and kept is not None:
                    lines, values = self._written(candidates, kept)
                    if not lines.any():
                        return None
                    results = {name: column[values] for name, column in results.items()}
                    copied = file.copy.take(copied, lines)
                    counts = None if counts is None else counts[lines]
                if counts is not None:
                    entries = np.arange(start, stop)
                    results["entry"] = entries if kept is None else entries[lines]
                if not len(results["entry"]):
                    return None
                by_stored_name = {stored: results[name] for name, stored in self.names.items()}
                return writer.prepare(by_stored_name, copied, counts)

            with (
                closing(tasks or self._tasks(file)) as pending,
                closing(in_order(prepare, pending, threads=threads)) as batches,
            ):
                for batch in batches:
                    if batch is not None:
                        writer.append(batch)
                    if not content.is_pipe:
                        start_flushing(stream)

    def _candidates(self, file: _File, start: int, stop: int) -> Candidates:
        """Return the candidates of a file's rows from `start` to `stop`. A flat row is one."""
        start, stop = file.first_row + start, file.first_row + stop
        if self._dataset.candidates is None:
            return Candidates(np.arange(start, stop + 1))
        return self._dataset.candidates.of_rows(start, stop)

    def _results(self, rows: Rows, file: _File, start: int, stop: int) -> dict[str, Array]:
        """Return our columns as they are stored, for each candidate of some of a file's rows."""
        candidates = self._candidates(file, start, stop)
        span = candidates.span
        fitted = rows(span.start, span.stop) if candidates.size else np.empty(0, self._columns)
        results = {"entry": start + candidates.entries()}
        if "candidate" in self.names:
            results["candidate"] = candidates.numbers().astype(np.int32)
        for name in self.names.keys() - results.keys():
            results[name] = _to_stored_precision(fitted[name], self._columns[name])
        return results

    def _written(self, candidates: Candidates, kept: Array | None) -> tuple[Array, Array]:
        """Tell which of the file's lines, and which of these candidates, are written.

        A row of lists stays whole if any of its candidates is kept, so that its lists still pair.
        """
        values = np.ones(candidates.size, bool) if kept is None else kept[candidates.span]
        if not self._has_lists:
            return values, values
        lines = np.full(candidates.counts.size, kept is None)
        lines[candidates.entries()[values]] = True
        return lines, np.repeat(lines, candidates.counts)

    def _describe_rows(self, file: _File, kept: Array | None) -> dict[str, Any]:
        """Return the fields of a file's record that tell its rows from the input's."""
        if kept is None and not self._dataset.has_lists:
            return {}
        lines, values = self._written(self._candidates(file, 0, file.rows), kept)
        return {
            "lines": int(lines.sum()),
            "candidates": int(values.sum()),
            "left_out": int((~values).sum()),
            "has_lists": self._has_lists,
            "counter": self._counter,
        }

    def _batch_rows(self, most_candidates: int) -> int:
        """Return how many of the input's rows are written at a time."""
        candidates = min(most_candidates, BATCH_BYTES // self._columns.itemsize)
        input_rows = self._dataset.input_rows
        return max(1, candidates * input_rows // max(self._dataset.rows, input_rows, 1))

    def _spans(self, file: _File, most_rows: int = sys.maxsize) -> Iterator[tuple[int, int]]:
        """Yield the first row and the end row of each batch of a file."""
        step = self._batch_rows(most_rows)
        return ((start, min(start + step, file.rows)) for start in range(0, file.rows, step))

    def _tasks(self, file: _File, most_rows: int = sys.maxsize) -> _Tasks:
        """Yield (first row, end row, copied input columns or None) for each batch of a file."""
        if file.copy is None:
            yield from ((start, stop, None) for start, stop in self._spans(file, most_rows))
            return
        start = 0
        with closing(file.copy.parts(self._batch_rows(most_rows))) as parts:
            for size, copied in parts:
                yield start, start + size, copied
                start += size

    def _plan_copy(
        self, sources: Sequence[Source], taken: Collection[str], drop: Collection[str]
    ) -> Copy:
        """Plan the copy of the input's columns, except `drop`. `taken` are qfactor's own names."""
        sources = compatible_sources(sources, self.format, drop)
        if self.format == "root":
            from qfactor_cli.output.root import RootCopy

            return RootCopy(sources, taken, drop)
        from qfactor_cli.output.arrow import ArrowCopy

        return ArrowCopy(
            sources,
            self.format,
            drop=drop,
            is_by_candidate="candidate" in self.names,
            is_selected=self._selection is not None,
        )

    def _plan_selection(self, select: str | None) -> Selection | None:
        """Check `output.select`, which may use each of our columns that is one number."""
        if select is None:
            return None
        if self._mode != "copy":
            raise InputError(
                "output.select: a friend needs every row. Add 'mode: copy', or remove select."
            )
        names = {name: s for name, s in self.names.items() if not self._columns[name].shape}
        return Selection(select, names, self._dataset)

    def _counter_name(self, prefix: str, headings: Collection[str]) -> str | None:
        """Return an unused name for the branch in which a TTree holds the length of our lists."""
        if not self._has_lists or self.format != "root":
            return None
        name = re.sub(r"\W", "_", f"{prefix}n_candidates")
        while name in headings or any(name in s.leaves for s in self._dataset.all_sources):
            name += "_"
        return name

    def _check_targets(self) -> None:
        """Raise if an output would overwrite a file that must be kept, or cannot be written."""
        if self.paths == [STDOUT]:
            inputs = [source.location for source in self._dataset.all_sources]
            targets.check_stdout(self.format, [*inputs, *self._protected])
        else:
            targets.check_targets(self.paths, self._dataset, self._protected, force=self._force)

    def _tree_name(self, asked: str | None, sources: Sequence[Source]) -> str | None:
        """Return the tree's name: the one asked for, the input's in a copy, or the default."""
        if self.format != "root":
            return None
        inherited = (sources[0].tree or "").partition(";")[0] if self._mode == "copy" else ""
        # Of a pattern such as DF_*/events, only what follows the last wildcard can name a tree.
        inherited = re.sub(r".*[*?\[][^/]*/?", "", inherited)
        tree = (inherited or DEFAULT_TREE) if asked is None else asked
        check_tree_name(tree)
        return tree

    def _check_drop(self, drop: Sequence[str]) -> None:
        """Raise unless `output.drop` names only top-level input columns of a copy."""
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
        """Refuse a copy, or warn for a friend, if the input has columns with qfactor's names."""
        input_names = {name for s in self._dataset.sources for name in s.leaves_without(drop)}
        if self._mode == "copy":
            input_names |= {name.partition(".")[0] for name in input_names}
        if not (clashes := [heading for heading in headings if heading in input_names]):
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


def _stored_types(columns: np.dtype[Any], floats: str, *, is_numbered: bool) -> np.dtype[np.void]:
    """Return the dtype of a stored row: `entry`, then the columns with floats of type `floats`."""
    fields: list[Any] = [("candidate", np.int32)] if is_numbered else []
    for name in columns.names or ():
        base = columns[name].base
        fields.append((name, floats if base.kind == "f" else base, columns[name].shape))
    return np.dtype([("entry", np.int64), *fields])


def _to_stored_precision(values: Array, stored: np.dtype[Any]) -> Array:
    """Round values to float32 if that is the stored type, clipping them rather than overflowing."""
    if stored.base != np.float32:
        return values
    largest = float(np.finfo(np.float32).max)
    with np.errstate(under="ignore"):
        return np.asarray(np.clip(values, -largest, largest), np.float32)


def open_writer(format: str, stream: BinaryIO, content: Content) -> AbstractContextManager[Writer]:
    """Open a writer of this format, which finishes its file only if the `with` block succeeds."""
    if format == "root":
        from qfactor_cli.output.root import open_root_writer

        return open_root_writer(stream, content)
    if format == "csv":
        from qfactor_cli.output.csv import open_csv_writer

        return open_csv_writer(stream, content)
    from qfactor_cli.output.arrow import open_arrow_writer

    return open_arrow_writer(stream, content, parquet=format == "parquet")
