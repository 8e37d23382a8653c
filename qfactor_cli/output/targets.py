"""Where a file goes, in which format, and whether it may be written there."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from qfactor_cli.errors import InputError, suggest
from qfactor_cli.files import can_write_in, nearest_folder
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.locations import (
    COMPRESSED_SUFFIXES,
    FORMAT_OF_SUFFIX,
    file_identity,
    is_url,
    split_tree,
    would_match,
)
from qfactor_cli.messages import warn
from qfactor_cli.output.stored import is_replaceable

STDOUT = "-"
STEM = "{stem}"
FORMATS = ("root", "parquet", "arrow", "csv")


def output_paths(file: str, dataset: Dataset) -> list[str]:
    """Return the output's path, or one path for each input file if it holds `{stem}`."""
    if STEM not in file:
        return [file]
    return [file.replace(STEM, source.stem) for source in dataset.sources]


def choose_format(file: str, asked: str | None) -> str:
    """Return the output format: the one asked for, or the one that the file's suffix implies."""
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
    """Raise if binary data would go to a terminal, or stdout is redirected to an input."""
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
    paths: Sequence[str], dataset: Dataset, protected: Iterable[str], *, force: bool
) -> None:
    """Raise unless every output path may be written, and no two of them are the same file."""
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
    """Warn if the outputs sort unlike their inputs, so that a friend TChain would not match."""
    inputs = [source.location for source in dataset.sources]
    if inputs == sorted(inputs) and (wrong := [p for p in pairwise(paths) if p[0] > p[1]]):
        warn(
            f"'{wrong[0][1]}' sorts before '{wrong[0][0]}', but their inputs sort the other way. "
            "A TChain built from a pattern would give events the wrong weights. Add the friends "
            f"one by one, or name the outputs like their inputs, as in 'weights/{STEM}.root'."
        )


def check_names(paths: Sequence[str], dataset: Dataset) -> None:
    """Warn if an output's name has an unknown `{field}`, or will match an input pattern later."""
    if paths == [STDOUT]:
        return
    if field := re.search(r"\{\w*\}", Path(paths[0]).name):
        warn(f"output.file: {field[0]} stays as it is. Only {STEM} stands for an input's name.")
    listed = {"input.files": dataset.listed} | {f"{f.key}.files": f.listed for f in dataset.friends}
    for key, items in listed.items():
        for item in items:
            if not is_url(item) and would_match(item, paths[0]):
                warn(
                    f"'{item}' in {key} will also match the output '{paths[0]}', so later "
                    "commands would read it as events. Write it to another folder, or narrow the "
                    "input."
                )


def check_writable(
    option: str,
    paths: Iterable[str],
    *,
    protected: Iterable[str],
    is_ours: Callable[[str], bool],
    force: bool,
    can_pipe: bool = True,
) -> None:
    """Raise an `InputError`, starting with `option`, unless every path may be written.

    A `protected` file is never replaced, under any name. Any other existing file is replaced only
    if `is_ours(path)` or with `force`. Call this before the work, so that a slip costs nothing.
    """
    kept = {file_identity(path): path for path in protected}
    for path in paths:
        try:
            target = path if is_url(path) else os.path.realpath(path)
            if is_url(path):
                problem = "is a URL. Write a local file, then copy it."
            elif same := kept.get(file_identity(target)):
                problem = (
                    f"is an input or another file in use ('{same}'), which is never overwritten. "
                    "Choose another name or folder, outside what input.files matches."
                )
            elif Path(path).exists() and not Path(target).is_file():
                other = ", or '-' for stdout" if can_pipe else ""
                problem = f"is a folder, pipe or device. Name a file{other}."
            elif not can_write_in(folder := nearest_folder(Path(target))):
                problem = (
                    f"cannot be written, since '{folder}' is not a folder that you may write to. "
                    "Choose another one."
                )
            elif Path(target).exists() and not force and not is_ours(target):
                problem = (
                    "exists, and may hold your own work. Choose another name, or pass --force to "
                    "replace it."
                )
            else:
                continue
        except OSError as error:
            problem = f"cannot be used: {error.strerror}."
        raise InputError(f"{option}: '{path}' {problem}")
