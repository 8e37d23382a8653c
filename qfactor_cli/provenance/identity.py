"""What a result depends on, so that work and outputs from anything else can be told apart."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import xxhash

from qfactor_cli.config.components import Python, Template
from qfactor_cli.config.load import change_paths
from qfactor_cli.config.schema import Config, item_key
from qfactor_cli.config.settings import plain_copy
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.files import atomic
from qfactor_cli.io.locations import is_url, split_tree
from qfactor_cli.io.readers.folder_keys import with_folder_keys
from qfactor_cli.model.model import Model
from qfactor_cli.model.user_function import UserFunction, function_file
from qfactor_cli.provenance.fingerprint import fingerprint
from qfactor_cli.version import __version__

# These say where things go and how the work is shared out, and change no number.
NOT_SETTINGS = ("output", "farm")

_COMPUTING_PACKAGES = "compiled config expressions fit io model neighbours prepare run"
# File times are coarse: a file this fresh could change again without its times changing.
_SETTLED_SECONDS = 3


class Fingerprints:
    """Fingerprints of files, remembered for as long as a file's size and times stay the same, so
    that a thousand jobs do not each read every input."""

    def __init__(self, memory: Path | None = None) -> None:
        self._known: dict[str, Any] = {}
        if memory is not None:
            with suppress(OSError, ValueError, TypeError):
                self._known = dict(json.loads(memory.read_text()))

    def __call__(self, path: str) -> str:
        if is_url(path):
            return fingerprint(path)
        try:
            status = os.stat(path)  # noqa: PTH116
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        stamp = f"{path} {status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
        is_settled = time.time() - status.st_ctime > _SETTLED_SECONDS
        found = str(self._known.get(stamp) or fingerprint(path))
        if is_settled:
            self._known[stamp] = found
        return found

    def save(self, memory: Path) -> None:
        with suppress(OSError), atomic(memory, durable=False) as temporary:
            temporary.write_text(json.dumps(self._known))


@dataclass(frozen=True)
class Identity:
    """No part holds a path, so work can move between folders and machines."""

    parts: dict[str, Any]
    files: dict[str, str]
    """The fingerprint of each file that is read: inputs, templates and functions."""

    @property
    def key(self) -> str:
        return xxhash.xxh3_64_hexdigest(json.dumps(self.parts, sort_keys=True).encode())

    def differences(self, parts: dict[str, Any]) -> list[str]:
        """The names of what differs from another identity's `parts`."""
        return [name for name in self.parts | parts if self.parts.get(name) != parts.get(name)]

    def check_unchanged(self, config: Config, fingerprints: Fingerprints) -> None:
        try:
            now = identify(config, fingerprints)
        except InputError as error:
            raise QFactorError(f"An input went away during the run. {error}") from None
        if differences := self.differences(now.parts):
            changed = [path for path, old in self.files.items() if now.files.get(path) != old]
            raise QFactorError(
                f"{', '.join(changed or differences)} changed during the run, so nothing was "
                "written. Run again once it is complete."
            )


@cache
def _program() -> str:
    digest = xxhash.xxh3_64()
    for package in _COMPUTING_PACKAGES.split():
        for source in sorted((Path(__file__).parents[1] / package).rglob("*.py")):
            digest.update(source.read_bytes())
    return f"{__version__} {digest.hexdigest()}"


def settings_of(resolved: dict[str, Any], *, itemised: bool = False) -> dict[str, Any]:
    """The keys of a config's plain data that bear on the numbers, by the dotted names that `--set`
    takes, with paths blanked. A list of several sections is one value unless it is `itemised`."""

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

    data = {key: plain_copy(value) for key, value in resolved.items() if key not in NOT_SETTINGS}
    change_paths(data, lambda _: "")
    return dict(pair for key, value in data.items() for pair in flatten(key, value))


def identify(config: Config, fingerprints: Fingerprints) -> Identity:
    files = {}

    def contents(locations: list[str]) -> list[Any]:
        described = []
        for location, keys in with_folder_keys(locations):
            path, tree = split_tree(location)
            files[path] = fingerprints(path)
            # A fingerprint from samples can miss a change, which the file's time then shows.
            is_partial = files[path].startswith("sampled:") and not is_url(path)
            changed_at = Path(path).stat().st_mtime_ns if is_partial else 0
            described.append([files[path], tree, changed_at, *([dict(keys)] if keys else [])])
        return described

    inputs = config.input.required_files()
    code = identify_code(config, fingerprints)
    parts = settings_of(config.resolved()) | code.parts | {"the input": contents(inputs)}
    for key, _, shape in config.shapes():
        if isinstance(shape, Template):
            parts[f"the template of {key}"] = contents(shape.files)
    return Identity(parts, files | code.files)


def identify_code(config: Config, fingerprints: Fingerprints) -> Identity:
    """The parts that can still bear on a fit once the events are prepared."""
    files: dict[str, str] = {}
    parts: dict[str, Any] = {"the version of qfactor": _program()}
    factors = {factor.key: factor for factor in Model(config).factors}
    for key, _, shape in config.shapes():
        if isinstance(shape, Python) and isinstance(factor := factors[key], UserFunction):
            path, name = function_file(key, shape.function)
            files[str(path)] = fingerprints(str(path))
            # Its values also show a change in what the function imports or reads.
            values = xxhash.xxh3_64_hexdigest(factor.sampled().tobytes())
            parts[f"the function of {key}"] = [files[str(path)], name, values]
    return Identity(parts, files)
