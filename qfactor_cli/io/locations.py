"""Expanding the paths, patterns and folders that a user lists into one location for each file.

A location is `path` or `path:tree`. Folder names such as `run=7/` also give a file columns, which
are called its folder keys.
"""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from glob import iglob
from pathlib import Path
from urllib.parse import unquote, urlsplit

from qfactor_cli.config.schema import Config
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
WILDCARD = re.compile(r"[*?[]")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"

FolderKeys = Mapping[str, str | None]


def is_url(location: str) -> bool:
    return _URL.match(location) is not None


def is_xrootd(location: str) -> bool:
    return re.match("x?roots?://", location, re.IGNORECASE) is not None


def file_identity(location: str) -> object:
    """Return a value that is equal for all paths to one file, through symbolic and hard links."""
    if is_url(location):
        return location
    try:
        status = os.stat(location)  # noqa: PTH116
    except OSError:
        return os.path.realpath(location)
    return status.st_dev, status.st_ino


def split_tree(location: str) -> tuple[str, str | None]:
    """Split `file.root:folder/tree` into path and tree, unless the colon is in an existing name."""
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
    """Return the file's name without folder and suffix: `run1` for `/data/run1.csv.gz`."""
    path = Path(unquote(urlsplit(location).path) if is_url(location) else location)
    return Path(path.stem).stem if path.suffix.lower() in COMPRESSED_SUFFIXES else path.stem


def expand(files: Sequence[str]) -> list[str]:
    """Replace each pattern and folder by its files, in the order in which TChain adds them."""
    return [location for _, location in _expand_items(files)]


def _expand_items(files: Sequence[str]) -> list[tuple[str, str]]:
    """Return (item of `files`, location) for every file that the items name."""
    if not files:
        raise InputError("input.files: the list is empty. Name at least one file.")
    locations: list[tuple[str, str]] = []
    for item in files:
        path, tree = _split_item(item)
        try:
            paths = _files_of(path)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot look for the input '{path}': {error}.") from error
        locations += [(item, file if tree is None else f"{file}:{tree}") for file in paths]
    return locations


def _split_item(item: str) -> tuple[str, str | None]:
    """Split an item of `input.files` into path and tree, turning a file:// URL into a path."""
    path, tree = split_tree(item)
    return unquote(urlsplit(path).path) if path.startswith("file://") else path, tree


def would_match(item: str, file: str) -> bool:
    """Return whether the pattern or folder `item` will match `file` once that is written."""
    listed, new = Path(_split_item(item)[0]).absolute(), Path(file).absolute()
    if listed.is_dir():
        return (
            new.is_relative_to(listed)
            and not any(map(_is_bookkeeping, new.relative_to(listed).parts))
            and new.suffix.lower() in FORMAT_OF_SUFFIX
        )
    folder = nearest_folder(listed)
    if listed.exists() or not new.is_relative_to(folder):
        return False
    return _path_matches(new.relative_to(folder).parts, listed.relative_to(folder).parts)


def _path_matches(names: Sequence[str], patterns: Sequence[str]) -> bool:
    """Return whether the parts of a path match the parts of a glob pattern, which may hold `**`."""
    if not names or not patterns:
        return not names and not patterns
    if patterns[0] == "**":
        return len(patterns) == 1 or any(
            _path_matches(names[i:], patterns[1:]) for i in range(len(names))
        )
    return fnmatchcase(names[0], patterns[0]) and _path_matches(names[1:], patterns[1:])


def _files_of(location: str) -> list[str]:
    """Return the files that a URL, path, pattern or folder names."""
    if is_url(location):
        return matching_files(location) if is_xrootd(location) else [location]
    path = Path(location)
    files = []
    for match in [path] if path.exists() else _glob(path):
        files += _files_in_folder(match) if match.is_dir() else [match]
    return [str(file) for file in files]


def _glob(pattern: Path) -> list[Path]:
    """Return the sorted paths that match a pattern, or raise an `InputError` if there are none."""
    # Leading folders that exist are taken literally, whatever characters their names hold.
    folder = next(parent for parent in pattern.parents if parent.exists())
    rest = pattern.relative_to(folder)
    if not WILDCARD.search(str(rest)):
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
    return sorted(matches, key=_sort_key)


def _files_in_folder(folder: Path) -> list[Path]:
    """Return the sorted data files below a folder, which must all have one format."""
    files: list[Path] = []
    for parent, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        folders[:] = [name for name in folders if not _is_bookkeeping(name)]
        files += [Path(parent, name) for name in names if not _is_bookkeeping(name)]
    by_format: dict[str, list[Path]] = {}
    for file in files:
        if known := [s for s in map(str.lower, file.suffixes) if s in FORMAT_OF_SUFFIX]:
            by_format.setdefault(FORMAT_OF_SUFFIX[known[-1]], []).append(file)
    if len(by_format) > 1:
        raise InputError(
            f"The folder '{folder}' holds files of several formats ({', '.join(sorted(by_format))})"
            f". Choose with a pattern, such as '{folder / '*'}.{min(by_format)}'."
        )
    if not files:
        raise InputError(f"The input folder '{folder}' holds no files. Check the path.")
    return sorted(next(iter(by_format.values()), files), key=_sort_key)


def _is_bookkeeping(name: str) -> bool:
    """Return whether a name is that of a hidden file, a marker like _SUCCESS or a work folder."""
    return name.startswith((".", "_")) or name.endswith(".qfactor-work")


def _sort_key(path: Path) -> list[bytes]:
    """Return a key that sorts paths in the same order in every locale."""
    return [os.fsencode(part) for part in path.parts]


def _raise(error: OSError) -> None:
    raise error


def with_folder_keys(files: Sequence[str]) -> list[tuple[str, FolderKeys]]:
    """Return each location that `expand` gives, with the `name=value` pairs in its folder names.

    A folder counts if it is below the one that the user listed, or below the one common to all
    files.
    """
    expanded = _expand_items(files)
    paths = {file: split_tree(file)[0] for _, file in expanded if not is_url(file)}
    paths = {file: path for file, path in paths.items() if ".root" not in Path(path).suffixes}
    folders = {file: Path(os.path.abspath(path)).parent for file, path in paths.items()}  # noqa: PTH100
    if not any("=" in str(folder) for folder in folders.values()):
        return [(file, {}) for _, file in expanded]
    common_depth = len(Path(os.path.commonpath(list(folders.values()))).parts)
    ignored = {}
    for item in files:
        listed = Path(os.path.abspath(_split_item(item)[0]))  # noqa: PTH100
        existing = next(filter(os.path.isdir, (listed, *listed.parents)))
        ignored[item] = min(common_depth, len(existing.parts))
    return [
        (file, _keys_in(folders[file].parts[ignored[item] :], file) if file in folders else {})
        for item, file in expanded
    ]


def _keys_in(folders: Sequence[str], location: str) -> FolderKeys:
    """Return the `name=value` pairs among these folder names."""
    keys: dict[str, str | None] = {}
    for folder in folders:
        name, equals, text = (
            unquote(os.fsencode(part), errors="backslashreplace") for part in folder.partition("=")
        )
        value = None if text == _HIVE_NULL else text
        if name and equals and keys.setdefault(name, value) != value:
            raise InputError(
                f"The folders of '{location}' give '{name}' two values. Rename one of them."
            )
    return keys


def simulation_files(config: Config) -> list[str]:
    """Return the files of the config's simulation that exist on this machine."""
    files = []
    for section in filter(None, (config.simulation.accepted, config.simulation.generated)):
        for listed in (section.files, *(friend.files for friend in section.friends)):
            local = [item for item in listed if "://" not in item.removeprefix("file://")]
            # A command that needs no simulation must work where its files are absent.
            with suppress(InputError):
                files += [split_tree(location)[0] for location in expand(local)]
    return files
