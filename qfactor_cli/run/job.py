"""A config's work, in the steps that a laptop takes in turn and a farm hands out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.io.dataset import Dataset, open_input
from qfactor_cli.io.locations import simulation_files
from qfactor_cli.local_fit.engines import runs_compiled
from qfactor_cli.messages import collecting, log, warn
from qfactor_cli.model.model import Model
from qfactor_cli.output.output import OutputWriter
from qfactor_cli.output.targets import output_paths
from qfactor_cli.prepare.bundle import Bundle, DamagedError
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.prepare.prepared import Prepared, output_columns
from qfactor_cli.provenance.identity import Fingerprints, identify
from qfactor_cli.provenance.matching import finished_run, usable_run
from qfactor_cli.provenance.record import describe_run, findings
from qfactor_cli.run.chunks import (
    MergedRows,
    open_chunk,
    open_chunks,
    open_prepared,
    read_sq,
    write_chunk,
)
from qfactor_cli.run.cores import allowed_cores
from qfactor_cli.run.fitter import Fitter, Progress, no_progress
from qfactor_cli.run.pool import fit_in_pool, process_context
from qfactor_cli.run.summary import Summary, summarise
from qfactor_cli.run.warm_up import compile_fits_elsewhere
from qfactor_cli.run.work import FINGERPRINTS, Chunk, WorkFolder, folder_beside
from qfactor_cli.wording import describe_seconds

# A local run is cut into chunks of about this length: all that a kill can lose, and all that one
# worker can be left to finish alone.
CHUNK_SECONDS, MAX_LOCAL_CHUNKS = 0.15, 512
# Less work than this is done before workers would have started.
POOL_SECONDS = 0.5


def local_chunks(seconds: float, workers: int, events: int) -> int:
    """Return into how many chunks to cut a local run that takes `seconds` of CPU time."""
    rounds = math.ceil(min(seconds / CHUNK_SECONDS, MAX_LOCAL_CHUNKS) / workers)
    return min(rounds * workers, events)


class MissingChunksError(QFactorError):
    """A merge that lacks some chunks, which it lists."""

    def __init__(self, chunks: list[Chunk]) -> None:
        super().__init__(f"Chunks {', '.join(map(str, chunks))} are missing or damaged.")
        self.chunks = chunks


class Job:
    """One config's work: its input, its output and its work folder.

    `protected` files, like the inputs, are never overwritten. `aliases` are the names to record
    for inputs that are read from temporary copies.
    """

    def __init__(
        self,
        config: Config,
        *,
        work_dir: Path | None = None,
        workers: int | None = None,
        format: str | None = None,
        force: bool = False,
        protected: Sequence[str] = (),
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        if config.output.file is None:
            raise InputError(
                "output.file: is missing. Add it to the config, or give --output FILE."
            )
        self.config = config
        self._workers, self.threads = workers, allowed_cores(workers)
        self._format, self.force = format, force
        self.protected, self.aliases = protected, aliases or {}
        self.columns = output_columns(config)
        root = work_dir or folder_beside(config.output.file)
        self._fingerprints = Fingerprints(root / FINGERPRINTS)
        self.identity = identify(config, self._fingerprints)
        self.folder = WorkFolder(root, self.identity.key)
        self._warnings: list[str] = []

    @cached_property
    def dataset(self) -> Dataset:
        with collecting(self._warnings):
            return open_input(self.config, threads=self.threads)

    @cached_property
    def output(self) -> OutputWriter:
        with collecting(self._warnings):
            return OutputWriter(
                **self.config.output.model_dump(),
                format=self._format,
                columns=self.columns,
                dataset=self.dataset,
                protected=[*self.protected, *self.identity.files, *simulation_files(self.config)],
                force=self.force,
            )

    def check_output(self) -> None:
        """Refuse now, rather than after the fits, an output that cannot be written."""
        _ = self.output

    @cached_property
    def output_paths(self) -> list[str]:
        """Return the output's paths. Unlike `output`, this needs no right to write them."""
        with self.dataset:
            return output_paths(self.config.output.file or "", self.dataset)

    def finished(self, *, any_version: bool = False) -> dict[str, Any] | None:
        """Return the output's record, if the output is what this job would write.

        With `any_version`, it may also be from another qfactor, whose numbers could differ.
        """
        with self.dataset:
            if any_version:
                return usable_run(self.config, self.dataset)
            return finished_run(self.config, self.dataset, self.identity)

    def begin(self) -> None:
        """Create the work folder, and save the inputs' fingerprints in it."""
        self.folder.create(self.identity.parts)
        self._fingerprints.save(self.folder.root / FINGERPRINTS)

    def check_unchanged(self) -> None:
        self.identity.check_unchanged(self.config, self._fingerprints)

    def stale_work(self) -> list[str]:
        """Return the names of what has changed since other work in this folder was done."""
        changes = (self.identity.differences(parts) for parts in self.folder.others().values())
        return min(changes, key=len, default=[])

    def load_prepared(self) -> Prepared | None:
        try:
            return Prepared.load(
                self.config, open_prepared(self.folder.prepared, self.identity.parts)
            )
        except DamagedError:
            return None

    def prepare(self, *, save: bool = True) -> Prepared:
        """Load the prepared events, or make them if nobody has."""
        if (prepared := self.load_prepared()) is None:
            self.check_output()
            if changes := self.stale_work():
                log.info("Not using earlier work: %s changed.", ", ".join(changes))
            self.folder.create(self.identity.parts)
            with self.folder.locked():
                if (prepared := self.load_prepared()) is None:
                    return self._prepare_anew(save=save)
        for message in prepared.facts["warnings"]:
            warn(message)
        return prepared

    def _prepare_anew(self, *, save: bool) -> Prepared:
        try:
            with self.dataset:
                prepared = prepare(
                    self.config, self.dataset, threads=self.threads, folder=self.folder.path
                )
            self.check_unchanged()
            # Two configs can prepare the same arrays; this gives each its own checksum.
            prepared.facts["identity"] = self.identity.parts
            # Whoever had the lock before may have failed, and removed the folder.
            self.begin()
            prepared.seal()
            if save:
                prepared.save(self.folder.prepared)
        except BaseException:
            self.folder.remove_if_unused()
            raise
        return prepared

    def open_chunks(self, total: int, prepared_checksum: str) -> dict[Chunk, Bundle | None]:
        return open_chunks(self.folder, total, prepared_checksum, self.threads)

    def _most_complete(self, prepared: Prepared) -> dict[Chunk, Bundle | None]:
        """Open the chunks of the division of the work that is nearest to being finished."""
        best: dict[Chunk, Bundle | None] = {}
        for total in self.folder.divisions():
            chunks = self.open_chunks(total, prepared.checksum)
            if all(chunks.values()):
                return chunks
            best = best or chunks
        return best

    def _fitter(self, prepared: Prepared, events: int) -> tuple[Fitter, float]:
        """Return a fitter with its kernels ready, and the CPU-seconds that `events` will take."""
        fitter = Fitter(prepared)
        seconds = events * fitter.seconds_per_event()
        if not runs_compiled(self.config.fit.engine, prepared.model(0)):
            log.info("Fitting with iminuit: about %s of CPU time.", describe_seconds(seconds))
        return fitter, seconds

    def run_chunk(self, chunk: Chunk, progress: Progress = no_progress) -> bool:
        """Fit one chunk in this process. Return False if it was done already."""
        prepared, path = self.prepare(), self.folder.chunk_path(chunk)
        if open_chunk(chunk, path, prepared.checksum):
            return False
        events = len(chunk.positions(prepared.size))
        fitter, _ = self._fitter(prepared, events)
        with progress(events, 0) as advance:
            write_chunk(fitter, chunk, path, advance)
        return True

    def run(self, progress: Progress = no_progress) -> Summary:
        """Do whatever is left, and write the output."""
        can_fork = self.threads > 1 and process_context().get_start_method() == "fork"
        if can_fork and runs_compiled(self.config.fit.engine, model := Model(self.config)):
            compile_fits_elsewhere(model)
        self.check_output()
        prepared = self.prepare(save=False)
        chunks = self._most_complete(prepared)
        done = sum(len(chunk.positions(prepared.size)) for chunk, file in chunks.items() if file)
        if done:
            log.info("Resuming: %s of %s events are done.", f"{done:,}", f"{prepared.size:,}")
        if not chunks or not all(chunks.values()):
            fitter, seconds = self._fitter(prepared, prepared.size - done)
            workers = self._workers or (self.threads if seconds > POOL_SECONDS else 1)
            if not chunks:
                total = local_chunks(seconds, workers, prepared.size)
                chunks = dict.fromkeys(Chunk(number, total) for number in range(total))
            paths = {c: self.folder.chunk_path(c) for c, file in chunks.items() if not file}
            with progress(prepared.size, done) as advance:
                if workers > 1:
                    fit_in_pool(prepared, self.folder.prepared, paths, workers, advance)
                else:
                    prepared.save(self.folder.prepared)
                    for chunk, path in paths.items():
                        write_chunk(fitter, chunk, path, advance)
            chunks = self.open_chunks(len(chunks), prepared.checksum)
        summary = self._write(prepared, chunks)
        self.folder.remove()
        return summary

    def merge(self, *, clear: bool = True) -> Summary:
        """Join finished chunks into the output, and `clear` the work folder away."""
        self.check_output()
        prepared = self.load_prepared()
        if prepared is None and self.folder.divisions():
            prepared = self.prepare()
        if prepared is None or not (chunks := self._most_complete(prepared)):
            changes = self.stale_work()
            cause = (
                f" It holds only work from before {', '.join(changes)} changed." if changes else ""
            )
            raise QFactorError(
                f"There are no chunks to merge in {self.folder.root}.{cause} Make the chunks with "
                "`qfactor run CONFIG --chunk I/N`, or do everything with `qfactor run CONFIG`."
            )
        summary = self._write(prepared, chunks)
        if clear:
            self.folder.remove()
        return summary

    def _write(self, prepared: Prepared, chunks: Mapping[Chunk, Bundle | None]) -> Summary:
        files = [file for file in chunks.values() if file]
        if len(files) < len(chunks):
            raise MissingChunksError([chunk for chunk, file in chunks.items() if not file])
        block_sums = [sums for file in files for sums in file.description["sums"]]
        summary = summarise(prepared, block_sums, read_sq(files))
        summary.warnings = list(dict.fromkeys([*self._warnings, *summary.warnings]))
        summary.outputs = list(self.output.paths)
        records = describe_run(
            self.config,
            self.dataset,
            self.identity,
            findings(prepared.facts, asdict(summary)),
            outputs=len(summary.outputs),
            aliases=self.aliases,
        )
        with self.dataset:
            self.output.write(
                MergedRows(prepared.statuses, self.columns, files),
                records,
                threads=self.threads,
                before_commit=self.check_unchanged,
            )
        return summary
