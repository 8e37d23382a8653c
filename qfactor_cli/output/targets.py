"""Where an output goes, in which format, and whether it may."""

import os
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from qfactor_cli.errors import InputError, suggest
from qfactor_cli.io.dataset import Dataset, file_identity
from qfactor_cli.io.locations import (
    COMPRESSED_SUFFIXES,
    FORMAT_OF_SUFFIX,
    is_url,
    split_tree,
    would_take,
)
from qfactor_cli.messages import warn
from qfactor_cli.output.overwriting import check_writable
from qfactor_cli.output.stored import is_replaceable

STDOUT = "-"
STEM = "{stem}"
FORMATS = ("root", "parquet", "arrow", "csv")


def output_paths(file: str, dataset: Dataset) -> list[str]:
    """One path, or with `{stem}` one for each input."""
    if STEM not in file:
        return [file]
    return [file.replace(STEM, source.stem) for source in dataset.sources]


def choose_format(file: str, asked: str | None) -> str:
    if asked is not None and asked not in FORMATS:
        raise InputError(f"'{asked}' is not an output format. {suggest(asked, FORMATS)}")
    if file == STDOUT:
        if asked == "root":
            raise InputError(
                "A ROOT file cannot be written to stdout. Name a file, or choose csv, arrow or "
                "parquet with --format."
            )
        return asked or "csv"
    suffix = Path(file).suffix.lower()
    unwritable = suffix in COMPRESSED_SUFFIXES or suffix == ".tsv"
    implied = FORMAT_OF_SUFFIX.get(suffix)
    if unwritable or (chosen := asked or implied) is None:
        raise InputError(
            f"output.file: '{file}' does not end in a format that qfactor writes. End it in .root, "
            ".parquet, .arrow or .csv."
        )
    if implied not in (None, chosen):
        raise InputError(
            f"output.file: '{file}' ends in {suffix}, but the format asked for is {chosen}. "
            "Change one of them."
        )
    return chosen


def check_stdout(format: str, inputs: Iterable[str]) -> None:
    if format != "csv" and sys.stdout.isatty():
        raise InputError(f"Binary {format} data would go to the terminal. Redirect it to a file.")
    with suppress(OSError):
        status = os.fstat(sys.stdout.fileno())
        for path in inputs:
            if file_identity(path) == (status.st_dev, status.st_ino):
                raise InputError(
                    f"Stdout is redirected to the input '{path}'. Choose another file."
                )


def check_targets(
    paths: Sequence[str], dataset: Dataset, *, protected: Iterable[str], force: bool
) -> None:
    kept = [source.location for source in dataset.all_sources]
    kept += [split_tree(location)[0] for location in protected]
    check_writable("output.file", paths, protected=kept, is_ours=is_replaceable, force=force)
    taken: dict[object, int] = {}
    for i, path in enumerate(paths):
        if (first := taken.setdefault(file_identity(os.path.realpath(path)), i)) != i:
            one, other = (dataset.sources[number] for number in (first, i))
            fix = "Rename one of them"
            if one.location == other.location and one.tree != other.tree:
                fix = "Name its trees by one pattern"
            raise InputError(
                f"output.file: the inputs '{one.location}' and '{other.location}' would both give "
                f"'{path}'. {fix}, or remove {STEM} to get one output."
            )


def check_order(paths: Sequence[str], dataset: Dataset) -> None:
    """ROOT matches friends by position, and says nothing if their chain is in another order."""
    inputs = [source.location for source in dataset.sources]
    if inputs == sorted(inputs) and (wrong := [p for p in pairwise(paths) if p[0] > p[1]]):
        warn(
            f"'{wrong[0][1]}' sorts before '{wrong[0][0]}', but their inputs sort the other way. "
            "A TChain built from a pattern would give events the wrong weights. Add the friends "
            f"one by one, or name the outputs like their inputs, as in 'weights/{STEM}.root'."
        )


def check_names(paths: Sequence[str], dataset: Dataset) -> None:
    """Warn of a name that will do for this run, but is unlikely to be what was meant."""
    if paths == [STDOUT]:
        return
    if field := re.search(r"\{\w*\}", Path(paths[0]).name):
        warn(f"output.file: {field[0]} stays as it is. Only {STEM} stands for an input's name.")
    listed = {"input.files": dataset.listed} | {f"{f.key}.files": f.listed for f in dataset.friends}
    for key, entries in listed.items():
        for entry in entries:
            if not is_url(entry) and would_take(entry, paths[0]):
                warn(
                    f"'{entry}' in {key} will also match the output '{paths[0]}', so later "
                    "commands would read it as events. Write it to another folder, or narrow the "
                    "input."
                )
