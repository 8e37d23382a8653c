"""Whether an existing output belongs to a config and its inputs, and if not, how they differ.

Only contents count for a match. Names, file times and the version of qfactor do not, so a result
stays usable when it is moved, copied or read by a later release. `finished_run` is stricter, since
it decides that no work is left.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError

from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.locations import is_url
from qfactor_cli.output.stored import StoredColumns, damaged_record_error, open_output
from qfactor_cli.output.targets import STDOUT, output_paths
from qfactor_cli.provenance.identity import (
    INPUT,
    NOT_SETTINGS,
    Fingerprints,
    Identity,
    digest,
    identify,
    output_settings_of,
    settings_of,
)
from qfactor_cli.provenance.record import (
    Record,
    content_of,
    describe_chain,
    describe_inputs,
    upgrade_format_1,
)

State = Literal["absent", "matches", "differs"]
_TREE = re.compile(r"input(\.friends(\.\d+)?)?\.tree")


@dataclass
class Outputs:
    """The files that a config names as its output, opened once."""

    files: list[StoredColumns] = field(default_factory=list)
    runs: dict[str, Record] = field(default_factory=dict)
    """The record of each run that wrote any of the files, with the `inputs` of all its files."""
    storage: list[dict[str, Any]] = field(default_factory=list)
    """Each of the different `output_settings_of` that the files record."""

    @property
    def record(self) -> Record:
        """The record of the first file, which holds all the run's findings."""
        return next(iter(self.runs.values()))


def existing_outputs(config: Config, dataset: Dataset) -> list[str]:
    """Return the paths to which a run of this config writes. Stdout is refused."""
    if config.output.file in (None, STDOUT):
        raise InputError(
            "output.file: must name the file that `qfactor run` wrote. Add it to the config, or "
            "give --output FILE."
        )
    return output_paths(config.output.file, dataset)


def open_outputs(paths: Sequence[str]) -> Outputs:
    """Open output files and gather their records. Refuse any that qfactor did not write."""
    outputs = Outputs()
    for path in paths:
        record, columns = open_output(path)
        outputs.files.append(columns)
        with _reading_record(path):
            if (settings := output_settings_of(record["config"])) not in outputs.storage:
                outputs.storage.append(settings)
            if record["format_version"] == 1:
                if (run := digest(record["identity"])) not in outputs.runs:
                    outputs.runs[run] = upgrade_format_1(record)
            elif (first := outputs.runs.setdefault(record["run"], record)) is not record:
                first["inputs"] += record["inputs"]
    return outputs


def examine(config: Config, dataset: Dataset) -> tuple[Outputs, list[str]]:
    """Open the outputs, and list how they differ from what this config would make of the input."""
    paths = existing_outputs(config, dataset)
    outputs = open_outputs(paths)
    identity = identify(config, Fingerprints())
    chains = describe_inputs(dataset, identity)
    differences: list[str] = []
    changed_files: list[str] = []
    with _reading_record(config.output.file or ""):
        for record in outputs.runs.values():
            then, now = _settings(_with_defaults(record["config"])), _settings(config.resolved())
            differences += _differing_settings(then, now, _as_typed)
            differences += _changed_shapes(record, identity)
            known: dict[str, dict[int, Record]] = defaultdict(dict)
            for file in record["inputs"]:
                known[file["chain"]][file["number"]] = file
            # A friend that came or went is a changed setting.
            for chain in filter(record["chains"].__contains__, chains):
                changed_files += _changed_chain(
                    chain, record["chains"][chain], known[chain], chains[chain]
                )
        differences += changed_files or _misplaced_rows(outputs, dataset)
    for columns in outputs.files:
        differences += columns.reordering()
    return outputs, list(dict.fromkeys(differences))


def compare_output(config: Config, dataset: Dataset) -> tuple[State, list[str]]:
    paths = output_paths(config.output.file or STDOUT, dataset)
    missing = [path for path in paths if path == STDOUT or not Path(path).exists()]
    if len(missing) == len(paths):
        return "absent", []
    if missing:
        return "differs", [f"'{path}' does not exist." for path in missing]
    try:
        outputs, differences = examine(config, dataset)
        differences = differences or _storage_problems(outputs, config)
    except InputError as error:
        differences = [str(error)]
    return ("differs" if differences else "matches"), differences


def finished_run(config: Config, dataset: Dataset, identity: Identity) -> Record | None:
    """Return the outputs' record if they are intact and just what this code would write now."""
    paths = output_paths(config.output.file or STDOUT, dataset)
    if all(path != STDOUT and Path(path).is_file() for path in paths):
        with suppress(InputError), _reading_record(paths[0]):
            outputs = open_outputs(paths)
            if [*outputs.runs] != [identity.key] or any(_misplaced_rows(outputs, dataset)):
                return None
            return None if _storage_problems(outputs, config) else outputs.record
    return None


def usable_run(config: Config, dataset: Dataset) -> Record | None:
    """Return the outputs' record if they are intact and match, whichever release wrote them."""
    with suppress(InputError):
        outputs, differences = examine(config, dataset)
        if not (differences or _storage_problems(outputs, config)):
            return outputs.record
    return None


def _storage_problems(outputs: Outputs, config: Config) -> list[str]:
    """Check the files for damage, and return how their `output` settings differ from the config."""
    for columns in outputs.files:
        columns.check_intact()
    now = output_settings_of(config.resolved())
    changes = (s for then in outputs.storage for s in _differing_settings(then, now, repr))
    return list(dict.fromkeys(changes))


def _misplaced_rows(outputs: Outputs, dataset: Dataset) -> Iterator[str]:
    """Yield a sentence for each output that lacks the rows of the input it is named after."""
    inputs: dict[int | None, str] = {i: f"'{s.location}'" for i, s in enumerate(dataset.sources)}
    inputs[None] = "all the inputs"
    first_row = 0
    for position, columns in enumerate(outputs.files):
        number = position if len(outputs.files) > 1 else None
        rows = dataset.input_rows if number is None else dataset.sources[number].rows
        if (columns.layout["first_row"], columns.layout["rows"]) != (first_row, rows):
            actual_input = inputs[columns.layout["source"]]
            yield f"'{columns.path}' holds the weights of {actual_input}, not of {inputs[number]}."
        first_row += rows


@contextmanager
def _reading_record(path: str) -> Iterator[None]:
    """Report a missing or mistyped field as a damaged record in the file `path`."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise damaged_record_error(path) from error


def _differing_settings(
    then: Mapping[str, Any], now: Mapping[str, Any], show: Callable[[Any], str]
) -> Iterator[str]:
    """Yield a sentence for each setting that is not what it was in the run."""
    for key in {**now, **then}:
        if then.get(key) != now.get(key):
            was, becomes = (show(keys[key]) if key in keys else "not set" for keys in (then, now))
            yield f"{key} is {becomes}, but was {was} in the run."


def _as_typed(value: Any) -> str:
    return value if isinstance(value, str) and value else json.dumps(value, ensure_ascii=False)


def _changed_shapes(record: Record, identity: Identity) -> Iterator[str]:
    """Yield a sentence for each Python shape or template that has changed since the run."""
    for kind, then, now in (
        ("function", record["functions"], identity.functions),
        ("template", record["templates"], identity.templates),
    ):
        for key in sorted(then.keys() & now.keys()):
            # An earlier release recorded less about a function.
            if isinstance(today := now[key], dict):
                today = {name: today.get(name, "") for name in then[key]}
            if then[key] != today:
                yield f"The {kind} of {key} has changed since the run."


def _changed_chain(
    chain: str, recorded: Record, known: Mapping[int, Record], now: Sequence[Record]
) -> Iterator[str]:
    """Yield sentences on how the files of the input, or of a friend, differ from the recorded run.

    `recorded` is the run's `describe_chain`, `known` holds the files that the outputs at hand list,
    by number, and `now` describes today's files.
    """
    if recorded == (present := describe_chain(now)):
        for number, old in known.items():
            etags = {old.get("etag"), now[number].get("etag")} - {None}
            if old["name"] == now[number]["name"] and len(etags) > 1:
                yield f"The server has another version of '{old['name']}' than in the run."
        return
    noun = "input" if chain == INPUT else "friend"
    if recorded["files"] != len(now):
        yield (
            f"{'The input' if chain == INPUT else chain} is {len(now):,} file(s) with "
            f"{present['rows']:,} rows, but was {recorded['files']:,} with "
            f"{recorded['rows']:,} in the run."
        )
        return
    pairs = [
        (known[n], now[n]) for n in sorted(known) if content_of(known[n]) != content_of(now[n])
    ]
    if not pairs:
        yield f"Some outputs are from a run in which another {noun} file had other contents."
    elif sorted(map(content_of, known.values())) == sorted(map(content_of, now)):
        old, new = pairs[0]
        yield (
            f"The {noun} files are in another order: number {new['number'] + 1} is "
            f"'{new['name']}', but was '{old['name']}' in the run."
        )
    else:
        yield from (_changed_file(noun, old, new) for old, new in pairs)


def _changed_file(noun: str, old: Record, new: Record) -> str:
    name, was = f"The {noun} '{new['name']}'", f"'{old['name']}'"
    if old["tree"] and new["tree"] and old["tree"] != new["tree"]:
        return f"{name} is read from the tree {new['tree']}, but was from {old['tree']}."
    if old["rows"] != new["rows"]:
        return f"{name} has {new['rows']:,} rows, but {was} had {old['rows']:,} in the run."
    if old["fingerprint"] == new["fingerprint"]:
        return f"The folders of '{new['name']}' give it other columns than in the run."
    if is_url(old["name"]) != is_url(new["name"]):
        return f"{name} cannot be compared with {was}, as only one of them is a URL."
    return f"{name} has other contents than {was} had in the run."


def _with_defaults(recorded: Record) -> Record:
    """Return a recorded config with defaults for the keys that later releases added."""
    kept = {key: value for key, value in recorded.items() if key not in NOT_SETTINGS}
    with suppress(ValidationError):
        return Config.model_validate(kept).resolved()
    return kept


def _settings(resolved: Record) -> dict[str, Any]:
    """Return the settings to compare, by dotted key. Names of files and trees do not count."""
    return {
        key: "set" if key.endswith(".files") and isinstance(value, list) else value
        for key, value in settings_of(resolved, itemised=True).items()
        if not _TREE.fullmatch(key) and value != []
    }
