"""The columns that a partitioned table keeps in the names of its folders, as in `run=7/`."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import unquote

from qfactor_cli.errors import InputError
from qfactor_cli.io.locations import expand_entries, fixed_folder, is_url, split_tree
from qfactor_cli.io.source import Source

_NULL = "__HIVE_DEFAULT_PARTITION__"

Keys = Mapping[str, str | None]


def with_folder_keys(files: Sequence[str]) -> list[tuple[str, Keys]]:
    """Each location that `expand` gives, with its keys. Nothing is read from the files.

    Folders count below the one that an entry names, and below the one that all files share.
    """
    found = expand_entries(files)
    paths = {at: split_tree(at)[0] for _, at in found if not is_url(at)}
    paths = {at: path for at, path in paths.items() if ".root" not in Path(path).suffixes}
    folders = {at: Path(os.path.abspath(path)).parent for at, path in paths.items()}  # noqa: PTH100
    if not any("=" in str(folder) for folder in folders.values()):
        return [(at, {}) for _, at in found]
    shared = len(Path(os.path.commonpath(list(folders.values()))).parts)
    above = {entry: min(shared, len(fixed_folder(entry).parts)) for entry in files}
    return [
        (at, _keys_in(folders[at].parts[above[entry] :], at) if at in folders else {})
        for entry, at in found
    ]


def add_columns(sources: Sequence[Source], keys: Sequence[Keys]) -> None:
    """Give every key to every table, with one type: integer if all values are, or else text."""
    import pyarrow as pa

    from qfactor_cli.io.readers.arrow import TableSource

    columns = {}
    for name in dict.fromkeys(name for each in keys for name in each):
        texts = [each.get(name) for each in keys]
        known = [text for text in texts if text is not None]
        columns[name] = pa.array(texts, pa.string())
        if all(re.fullmatch("-?[0-9]{1,19}", text) for text in known):
            bits = max((int(text).bit_length() for text in known), default=0)
            if bits < 64:
                columns[name] = columns[name].cast(pa.int32() if bits < 32 else pa.int64())
    for i, source in enumerate(sources):
        if isinstance(source, TableSource):
            source.add_constants({name: column[i] for name, column in columns.items()})


def _keys_in(folders: Sequence[str], location: str) -> Keys:
    keys: dict[str, str | None] = {}
    for folder in folders:
        name, equals, text = (
            unquote(os.fsencode(part), errors="backslashreplace") for part in folder.partition("=")
        )
        value = None if text == _NULL else text
        if name and equals and keys.setdefault(name, value) != value:
            raise InputError(
                f"The folders of '{location}' give '{name}' two values. Rename one of them."
            )
    return keys
