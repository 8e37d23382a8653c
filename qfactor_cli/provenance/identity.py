"""What a result depends on, so that work and outputs from anything else can be told apart."""

import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import xxhash

from qfactor_cli.config.components import Python, Template
from qfactor_cli.config.load import change_paths
from qfactor_cli.config.schema import Config, item_key
from qfactor_cli.config.settings import copy_as_yaml_data
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.files import atomic
from qfactor_cli.io.access import open_access
from qfactor_cli.io.locations import is_url, split_tree, with_folder_keys
from qfactor_cli.model.model import Model
from qfactor_cli.model.user_function import UserFunction, function_file
from qfactor_cli.provenance.fingerprint import BLOCK_BYTES, REMOTE_SAMPLES, fingerprint
from qfactor_cli.version import __version__, source_files

# These change no weight. They say where things go, how work is divided and how weights are used.
NOT_SETTINGS = ("output", "farm", "analysis", "simulation")
INPUT = "input"

# File times are coarse: a file this fresh could change again without its times changing.
_SETTLED_SECONDS = 3


def digest(data: Any) -> str:
    """Return a hash of JSON-like data that does not depend on the order of keys."""
    return xxhash.xxh3_64_hexdigest(json.dumps(data, sort_keys=True).encode())


def _stamp(path: str) -> str | None:
    """Return a text made of a file's size and times, or None if it could change unnoticed."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if time.time() - status.st_ctime <= _SETTLED_SECONDS:
        return None
    return f"{path} {status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


class Fingerprints:
    """A cache of fingerprints by file size and times, so that jobs need not read every input."""

    def __init__(self, cache_file: Path | None = None) -> None:
        self._known: dict[str, Any] = {}
        self.etags: dict[str, str | None] = {}
        if cache_file is not None:
            with suppress(OSError, ValueError, TypeError):
                self._known = dict(json.loads(cache_file.read_text()))

    def __call__(self, path: str) -> str:
        """Return the file's fingerprint, from the cache if the file has not changed."""
        if is_url(path):
            with open_access(path) as access:
                stamp, status = access.stamp(), access.status
            self.etags[path] = status.etag if status.size > REMOTE_SAMPLES * BLOCK_BYTES else None
        else:
            stamp = _stamp(path)
        file_fingerprint = str((stamp and self._known.get(stamp)) or fingerprint(path))
        if stamp:
            self._known[stamp] = file_fingerprint
        return file_fingerprint

    def save(self, cache_file: Path) -> None:
        with suppress(OSError), atomic(cache_file) as temporary:
            temporary.write_text(json.dumps(self._known))


@dataclass(frozen=True)
class Identity:
    """All that a result depends on."""

    parts: dict[str, Any]
    """Each dependency, by its name in messages. None holds a path, so that work can be moved."""
    files: dict[str, str]
    """The fingerprint of each file that is read: inputs, friends, templates and functions."""
    functions: dict[str, dict[str, str]]
    """The description of each Python shape, by its key in the config."""
    templates: dict[str, str] = field(default_factory=dict)
    """A digest of each template's files, by its key."""
    folder_keys: dict[tuple[str, str], dict[str, str | None]] = field(default_factory=dict)
    """The columns that a partitioned table's folders give, by the chain's key and the path."""
    etags: dict[str, str] = field(default_factory=dict)
    """The server's name for the version of each remote file that is too large to hash whole."""

    @property
    def key(self) -> str:
        """The hash of all the parts, which identifies the run."""
        return digest(self.parts)

    def differences(self, parts: dict[str, Any]) -> list[str]:
        """Return the names of the parts that differ from another identity's `parts`."""
        return [name for name in self.parts | parts if self.parts.get(name) != parts.get(name)]

    def check_unchanged(self, config: Config, fingerprints: Fingerprints) -> None:
        """Raise if an input, template or Python shape has changed since this identity was made."""
        try:
            now = identify(config, fingerprints)
        except InputError as error:
            raise QFactorError(f"An input went away during the run. {error}") from None
        if differences := self.differences(now.parts):
            changed = [path for path, old in self.files.items() if now.files.get(path) != old]
            raise QFactorError(
                f"{', '.join(changed or differences)} changed during the run, so nothing was "
                "written. Run again once nothing is writing to it."
            )


@cache
def _program() -> str:
    """Return qfactor's version with a hash of all its source, so that any edit changes it."""
    return f"{__version__} {xxhash.xxh3_64_hexdigest(b''.join(source_files().values()))}"


def settings_of(resolved: dict[str, Any], *, itemised: bool = False) -> dict[str, Any]:
    """Return the settings that affect the numbers, by the dotted names that `--set` takes.

    `resolved` is a config as dictionaries and lists. Paths are blanked. A list of several sections
    is one value, unless `itemised` is set.
    """

    def flatten(key: str, value: Any) -> Iterator[tuple[str, Any]]:
        is_sections = isinstance(value, list) and value and all(isinstance(v, dict) for v in value)
        if is_sections and (itemised or len(value) == 1):
            for position, item in enumerate(value):
                yield from flatten(item_key(key, position, len(value)), item)
        elif isinstance(value, dict):
            for name, item in value.items():
                yield from flatten(f"{key}.{name}", item)
        elif key != "input.files":
            yield key, value

    data = {
        key: copy_as_yaml_data(value) for key, value in resolved.items() if key not in NOT_SETTINGS
    }
    change_paths(data, lambda _: "")
    define = data.pop("define", {})
    data["define"] = _definitions_in_use(define, data)
    return dict(pair for key, value in data.items() for pair in flatten(key, value))


def output_settings_of(resolved: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that decide how results are stored, by dotted name, but for the file."""
    output = resolved.get("output", {})
    define = _definitions_in_use(resolved.get("define", {}), output.get("select"))
    settings = {f"output.{key}": value for key, value in output.items() if key != "file"}
    return settings | {f"define.{name}": text for name, text in define.items()}


def _definitions_in_use(define: dict[str, str], settings: Any) -> dict[str, str]:
    """Return the definitions that the settings use, directly or through other definitions."""
    used: dict[str, str] = {}
    pending = [settings]
    while pending:
        if isinstance(item := pending.pop(), str):
            for name in re.findall(r"\w+", item):
                if name in define and name not in used:
                    used[name] = define[name]
                    pending.append(define[name])
        elif isinstance(item, dict | list):
            pending += item.values() if isinstance(item, dict) else item
    return dict(sorted(used.items()))


def identify(config: Config, fingerprints: Fingerprints) -> Identity:
    """Collect all that the result depends on: settings, code and the contents of files."""
    files, templates, folder_keys, etags = {}, {}, {}, {}

    def contents(key: str, locations: list[str]) -> list[Any]:
        """Return [fingerprint, tree, folder keys, time] for each file, and note it under `key`."""
        described = []
        for location, keys in with_folder_keys(locations):
            path, tree = split_tree(location)
            files[path], folder_keys[key, path] = fingerprints(path), dict(keys)
            # A fingerprint from samples can miss a change, which the file's time then shows.
            is_partial = files[path].startswith("sampled:") and not is_url(path)
            changed_at: int | str = Path(path).stat().st_mtime_ns if is_partial else 0
            if etag := fingerprints.etags.get(path):
                changed_at = etags[path] = etag
            described.append([files[path], tree, dict(keys), changed_at])
        return described

    inputs, friends = config.input.required_files(), config.input.friends
    code = identify_code(config, fingerprints)
    parts = settings_of(config.resolved()) | code.parts | {"the input": contents(INPUT, inputs)}
    for position, friend in enumerate(friends):
        key = item_key("input.friends", position, len(friends))
        try:
            parts[f"the files of {key}"] = contents(key, friend.files)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    for key, _, shape in config.shapes():
        if isinstance(shape, Template):
            parts[f"the template of {key}"] = described = contents(key, shape.files)
            templates[key] = digest([file[:-1] for file in described])
    return Identity(parts, files | code.files, code.functions, templates, folder_keys, etags)


def identify_code(config: Config, fingerprints: Fingerprints) -> Identity:
    """Return the identity of the code alone: qfactor's source and the user's Python shapes."""
    files, functions = {}, {}
    parts: dict[str, Any] = {"the version of qfactor": _program()}
    factors = {factor.key: factor for factor in Model(config).factors}
    for key, _, shape in config.shapes():
        if isinstance(shape, Python) and isinstance(factor := factors[key], UserFunction):
            path, name = function_file(key, shape.function)
            files[str(path)] = fingerprints(str(path))
            # Its values reveal a change in anything that the function imports or reads.
            parts[f"the function of {key}"] = functions[key] = {
                "fingerprint": files[str(path)],
                "name": name,
                "values": xxhash.xxh3_64_hexdigest(factor.sampled().tobytes()),
                "probes": xxhash.xxh3_64_hexdigest(factor.probed().tobytes()),
            }
    return Identity(parts, files, functions)
