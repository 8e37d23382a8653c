"""Telling a file's format by its content, and choosing its reader."""

from qfactor_cli.errors import InputError
from qfactor_cli.io.access import Access, reading
from qfactor_cli.io.locations import split_tree
from qfactor_cli.io.source import Source

# The key of a ROOT file, or of the metadata of a Parquet or Arrow file, that holds our provenance.
PROVENANCE_KEY = "qfactor_provenance"
CSV_PROVENANCE_PREFIX = b"# qfactor "

_MAGIC = {
    b"root\0": "root",
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
}
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or spreadsheet",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"version https://git-lfs": "a Git LFS pointer, not the data that 'git lfs pull' fetches",
}


def detect(access: Access) -> str:
    """One of root, parquet, arrow and csv."""
    with access.open() as file:
        head = file.read(32)
        if head.startswith(b"PAR1"):
            file.seek(-4, 2)
            if file.read(4) == b"PAR1":
                return "parquet"
    if not head:
        raise InputError(f"'{access.location}' is empty. Check the step that makes it.")
    for magic, kind in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(
                f"'{access.location}' is {kind}. Give the data as ROOT, Parquet, Arrow or CSV."
            )
    return next((name for magic, name in _MAGIC.items() if head.startswith(magic)), "csv")


def open_source(location: str, tree: str | None = None, *, threads: int = 1) -> Source:
    """Read a file's description. A tree named in the location wins over `tree`."""
    path, own_tree = split_tree(location)
    access = Access(path)
    try:
        with reading(path):
            found = detect(access)
            if found == "root":
                from qfactor_cli.io.root.trees import open_tree

                return open_tree(access, own_tree or tree)
            if own_tree is not None:
                raise InputError(f"'{path}' is not a ROOT file, so remove the tree ':{own_tree}'.")
            if found == "csv":
                from qfactor_cli.io.csv.source import CsvSource

                return CsvSource(access, threads=threads)
            from qfactor_cli.io.readers.arrow import ArrowSource, ParquetSource

            return ArrowSource(access) if found == "arrow" else ParquetSource(access)
    except BaseException:
        access.close()
        raise
