"""From what the user lists as input to one location, `path` or `path:tree`, for each file."""

import os
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from glob import iglob
from pathlib import Path
from urllib.parse import unquote, urlsplit

from qfactor_cli.errors import InputError, suggest
from qfactor_cli.files import nearest_folder
from qfactor_cli.io.remote.xrootd import matching_files

COMPRESSED_SUFFIXES = frozenset({".gz", ".bz2", ".xz", ".zst"})
FORMAT_OF_SUFFIX = {
    ".root": "root",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".arrow": "arrow",
    ".feather": "arrow",
    ".ipc": "arrow",
    ".csv": "csv",
    ".tsv": "csv",
}

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_URL_WITH_TREE = re.compile(r"([^/]+//[^/]*/[^?]*(?:\.root(?:\.\d+)?|\*)(?:\?.*)?):([^:?&=]+)")
_WILDCARD = re.compile(r"[*?[]")


def is_url(location: str) -> bool:
    return _URL.match(location) is not None


def is_xrootd(location: str) -> bool:
    return re.match("x?roots?://", location, re.IGNORECASE) is not None


def split_tree(location: str) -> tuple[str, str | None]:
    """Split `file.root:folder/tree`. A colon in the name of something that exists is kept."""
    if is_url(location):
        match = _URL_WITH_TREE.fullmatch(location)
        return (match[1], match[2]) if match else (location, None)
    path, _, tree = location.rpartition(":")
    if not path or not tree or os.path.lexists(location):
        return location, None
    if os.path.lexists(f"{path}:{tree.partition('/')[0]}"):
        return location, None
    if os.path.lexists(path) or re.search(r"(\.root[^/]*|\*)$", path):
        return path, tree
    return location, None


def stem_of(location: str) -> str:
    """The file's name without folder and suffix: `run1` for `/data/run1.csv.gz`."""
    path = Path(unquote(urlsplit(location).path) if is_url(location) else location)
    return Path(path.stem).stem if path.suffix.lower() in COMPRESSED_SUFFIXES else path.stem


def expand(files: Sequence[str]) -> list[str]:
    """Replace each pattern and folder by its files, in the order in which TChain adds them."""
    return [location for _, location in expand_entries(files)]


def expand_entries(files: Sequence[str]) -> list[tuple[str, str]]:
    """Each location, after the entry that gave it."""
    if not files:
        raise InputError("input.files: the list is empty. Name at least one file.")
    locations: list[tuple[str, str]] = []
    for entry in files:
        path, tree = _split_entry(entry)
        try:
            found = _urls_of(path) if is_url(path) else [*map(str, _files_of(Path(path)))]
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot look for the input '{path}': {error}.") from error
        locations += [(entry, file if tree is None else f"{file}:{tree}") for file in found]
    return locations


def _split_entry(entry: str) -> tuple[str, str | None]:
    path, tree = split_tree(entry)
    return unquote(urlsplit(path).path) if path.startswith("file://") else path, tree


def fixed_folder(entry: str) -> Path:
    """The folder that an entry names, or that holds its file or its first wildcard."""
    path = Path(os.path.abspath(_split_entry(entry)[0]))  # noqa: PTH100
    return next(folder for folder in (path, *path.parents) if os.path.isdir(folder))  # noqa: PTH112


def would_take(entry: str, file: str) -> bool:
    """Whether this pattern or folder will take in a file that is yet to be written."""
    listed, new = Path(_split_entry(entry)[0]).absolute(), Path(file).absolute()
    if listed.is_dir():
        return (
            new.is_relative_to(listed)
            and not any(map(_is_bookkeeping, new.relative_to(listed).parts))
            and new.suffix.lower() in FORMAT_OF_SUFFIX
        )
    folder = nearest_folder(listed)
    if listed.exists() or not new.is_relative_to(folder):
        return False
    return _fits(new.relative_to(folder).parts, listed.relative_to(folder).parts)


def _fits(names: Sequence[str], patterns: Sequence[str]) -> bool:
    if not names or not patterns:
        return not names and not patterns
    if patterns[0] == "**":
        return len(patterns) == 1 or any(_fits(names[i:], patterns[1:]) for i in range(len(names)))
    return fnmatchcase(names[0], patterns[0]) and _fits(names[1:], patterns[1:])


def _urls_of(url: str) -> list[str]:
    return matching_files(url) if is_xrootd(url) else [url]


def _files_of(path: Path) -> list[Path]:
    matches = [path] if path.exists() else _matches(path)
    return [
        file for match in matches for file in (_in_folder(match) if match.is_dir() else [match])
    ]


def _matches(pattern: Path) -> list[Path]:
    # Leading folders that exist are taken literally, whatever characters their names hold.
    folder = next(parent for parent in pattern.parents if parent.exists())
    rest = pattern.relative_to(folder)
    if not _WILDCARD.search(str(rest)):
        nearby = sorted(entry.name for entry in folder.iterdir()) if folder.is_dir() else []
        hint = suggest(rest.parts[0], nearby) if nearby else "Check the path."
        raise InputError(f"The input '{pattern}' does not exist. {hint}")
    # pathlib's own glob would match hidden files, such as our temporaries, which no shell does.
    names = iglob(str(rest), root_dir=folder, recursive=True)  # noqa: PTH207
    matches = [folder / name for name in names]
    if "**" in rest.parts:
        matches = [match for match in matches if not match.is_dir()]
    if not matches:
        raise InputError(f"No file matches '{pattern}'. Check the folder and the pattern.")
    return sorted(matches, key=_by_bytes)


def _in_folder(folder: Path) -> list[Path]:
    files: list[Path] = []
    for parent, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        folders[:] = [name for name in folders if not _is_bookkeeping(name)]
        files += [Path(parent, name) for name in names if not _is_bookkeeping(name)]
    by_format: dict[str, list[Path]] = {}
    for file in files:
        known = [
            FORMAT_OF_SUFFIX[s] for s in map(str.lower, file.suffixes) if s in FORMAT_OF_SUFFIX
        ]
        if known:
            by_format.setdefault(known[-1], []).append(file)
    if len(by_format) > 1:
        raise InputError(
            f"The folder '{folder}' holds files of several formats ({', '.join(sorted(by_format))})"
            f". Choose with a pattern, such as '{folder / '*'}.{min(by_format)}'."
        )
    if not files:
        raise InputError(f"The input folder '{folder}' holds no files. Check the path.")
    return sorted(next(iter(by_format.values()), files), key=_by_bytes)


def _is_bookkeeping(name: str) -> bool:
    return name.startswith((".", "_")) or name.endswith(".qfactor-work")


def _by_bytes(path: Path) -> list[bytes]:
    return [os.fsencode(part) for part in path.parts]


def _raise(error: OSError) -> None:
    raise error
