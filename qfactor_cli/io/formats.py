"""Recognising a file's format by its content, and opening it."""

from collections.abc import Sequence
from typing import cast

from qfactor_cli.errors import InputError
from qfactor_cli.io.access import FileAccess, reading
from qfactor_cli.io.locations import file_identity, split_tree, with_folder_keys
from qfactor_cli.io.source import Source
from qfactor_cli.messages import warn

# The key of a ROOT file, or of the metadata of a Parquet or Arrow file, that holds our provenance.
PROVENANCE_KEY = "qfactor_provenance"
CSV_PROVENANCE_PREFIX = b"# qfactor "

_MAGIC = {
    b"root\0": "root",
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
}
_UNSUPPORTED = {
    b"PK\x03\x04": "a zip archive or spreadsheet",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"version https://git-lfs": "a Git LFS pointer, not the data that 'git lfs pull' fetches",
}


def detect_format(access: FileAccess) -> str:
    """Return the file's format, judged by its first bytes: root, parquet, arrow or csv."""
    with access.open() as file:
        head = file.read(32)
        if head.startswith(b"PAR1"):
            file.seek(-4, 2)
            if file.read(4) == b"PAR1":
                return "parquet"
    if not head:
        raise InputError(f"'{access.location}' is empty. Check the step that makes it.")
    for magic, kind in _UNSUPPORTED.items():
        if head.startswith(magic):
            raise InputError(
                f"'{access.location}' is {kind}. Give the data as ROOT, Parquet, Arrow or CSV."
            )
    return next((name for magic, name in _MAGIC.items() if head.startswith(magic)), "csv")


def open_source(location: str, tree: str | None = None, *, threads: int = 1) -> Source:
    """Open one file and read its list of columns. A tree in `location` overrides `tree`."""
    path, named_tree = split_tree(location)
    access = FileAccess(path)
    try:
        with reading(path):
            format = detect_format(access)
            if format == "root":
                from qfactor_cli.io.root.trees import open_tree

                return open_tree(access, named_tree or tree)
            if named_tree is not None:
                raise InputError(
                    f"'{path}' is not a ROOT file, so remove the tree ':{named_tree}'."
                )
            if format == "csv":
                from qfactor_cli.io.csv.source import CsvSource

                return CsvSource(access, threads=threads)
            from qfactor_cli.io.arrow import ArrowSource, ParquetSource

            return ArrowSource(access) if format == "arrow" else ParquetSource(access)
    except BaseException:
        access.close()
        raise


def open_chain(files: Sequence[str], tree: str | None, *, threads: int) -> list[Source]:
    """Open every file that these paths, patterns and folders name, in TChain's order."""
    sources: list[Source] = []
    try:
        located = with_folder_keys(files)
        for location, _ in located:
            sources.append(open_source(location, tree, threads=threads))
        if any(keys for _, keys in located):
            from qfactor_cli.io.arrow import add_folder_keys

            add_folder_keys(sources, [keys for _, keys in located])
        csv_sources = [source for source in sources if source.format == "csv"]
        if len(csv_sources) > 1:
            from qfactor_cli.io.csv.source import CsvSource

            CsvSource.unify_text_columns(cast(list[CsvSource], csv_sources))
    except BaseException:
        for source in sources:
            source.access.close()
        raise
    return sources


def warn_about_chain(sources: Sequence[Source]) -> None:
    """Warn if a file or its copy is listed twice, or if trees of the same name are left unread."""
    locations = {source.location for source in sources}
    if copies := sorted(path for path in locations if path.rpartition(".")[0] in locations):
        warn(
            f"'{copies[0]}' is named like a copy of '{copies[0].rpartition('.')[0]}', and both are "
            "read. If it is one, its events count twice: move it, or narrow input.files."
        )
    seen = set()
    for source in sources:
        if (identity := (file_identity(source.location), source.tree)) in seen:
            warn(
                f"'{source.location}' is listed twice in input.files, so its events count "
                "twice and are their own nearest neighbours. List it once."
            )
        seen.add(identity)
    # One file stands for all, since the files of a chain are laid out alike.
    read = {(source.location, source.tree) for source in sources}
    for source in sources:
        if others := [tree for tree in source.namesakes if (source.location, tree) not in read]:
            from qfactor_cli.io.root.trees import warn_of_namesakes

            with reading(source.location):
                return warn_of_namesakes(source, others)
    return None
