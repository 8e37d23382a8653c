"""Whether an existing output belongs to a config and its inputs.

To `mismatches` only contents count. Names, file times and the version of qfactor do not, so a
result stays usable when it is moved, copied or read by a later release. `finished_run` is stricter,
since it decides that no work is left.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError

from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.locations import is_url
from qfactor_cli.output.stored import (
    check_whole,
    read_provenance,
    read_record,
    read_result,
    reordering,
)
from qfactor_cli.output.targets import STDOUT, output_paths
from qfactor_cli.provenance.identity import (
    NOT_SETTINGS,
    Fingerprints,
    Identity,
    identify,
    settings_of,
)

State = Literal["absent", "matches", "differs"]


def existing_outputs(config: Config, dataset: Dataset) -> list[str]:
    """Where a run of this config has put its result."""
    if config.output.file in (None, STDOUT):
        raise InputError(
            "output.file: must name the file that `qfactor run` wrote. Add it to the config, or "
            "give --output FILE."
        )
    return output_paths(config.output.file, dataset)


def mismatches(config: Config, dataset: Dataset) -> list[str]:
    """A sentence for each thing that differs between the existing outputs and what this config
    would make of these inputs. A missing or foreign output is an `InputError`."""
    paths = existing_outputs(config, dataset)
    identity, settings = identify(config, Fingerprints()), _settings(config.resolved())
    found: list[str] = []
    for number, path in enumerate(paths):
        entries = read_result(path, ["entry"])["entry"]
        recorded = read_record(path) or {}
        try:
            found += _changed_settings(_settings(_with_defaults(recorded["config"])), settings)
            found += _changed_shapes(recorded["identity"], identity)
            found += (changed := list(_changed_inputs(recorded["inputs"], dataset, identity)))
            if not changed:
                found += _changed_keys(recorded["identity"], dataset, identity)
                found += _wrong_share(path, recorded["output"], dataset, number, len(paths))
        except (KeyError, IndexError, TypeError, AttributeError):
            raise InputError(f"The record of the run in '{path}' is damaged. Run again.") from None
        found += reordering(path, entries)
    return list(dict.fromkeys(found))


def compare_output(config: Config, dataset: Dataset) -> tuple[State, list[str]]:
    """Whether the output is there, whole and as the config asks, with each difference."""
    paths = output_paths(config.output.file or STDOUT, dataset)
    missing = [path for path in paths if path == STDOUT or not Path(path).exists()]
    if len(missing) == len(paths):
        return "absent", []
    if missing:
        return "differs", [f"'{path}' does not exist." for path in missing]
    try:
        if not (differences := mismatches(config, dataset)):
            for path in paths:
                recorded = read_record(path) or {}
                check_whole(path, recorded["output"])
            differences = list(_changes_of_form(recorded["config"].get("output", {}), config))
    except InputError as error:
        differences = [str(error)]
    return ("differs" if differences else "matches"), differences


def finished_run(config: Config, dataset: Dataset, identity: Identity) -> dict[str, Any] | None:
    """The provenance of the outputs, if each is whole and is what a run would write now."""
    paths, found = output_paths(config.output.file or STDOUT, dataset), None
    for number, path in enumerate(paths):
        if path == STDOUT or not Path(path).is_file() or (found := read_provenance(path)) is None:
            return None
        try:
            record = found["output"]
            if (
                found["identity"] != identity.parts
                or any(_changes_of_form(found["config"]["output"], config))
                or any(_wrong_share(path, record, dataset, number, len(paths)))
            ):
                return None
            check_whole(path, record)
        except (InputError, KeyError, IndexError, TypeError, AttributeError):
            return None
    return found


def _changes_of_form(then: dict[str, Any], config: Config) -> Iterator[str]:
    """How a recorded `output` section differs from the config's. The same numbers under other names
    or types are not what the next tool expects."""
    now = config.resolved()["output"]
    for key in type(config.output).model_fields:
        if key != "file" and then.get(key) != now.get(key):
            was, becomes = (repr(each[key]) if key in each else "not set" for each in (then, now))
            yield f"output.{key} is {becomes}, but was {was} in the run."


def _with_defaults(recorded: dict[str, Any]) -> dict[str, Any]:
    """Keys that came after the output was written get their defaults."""
    kept = {key: value for key, value in recorded.items() if key not in NOT_SETTINGS}
    with suppress(ValidationError):
        return Config.model_validate(kept).resolved()
    return kept


def _settings(resolved: dict[str, Any]) -> dict[str, Any]:
    """Inputs and templates are compared by what is read from them, not by how they are named."""
    settings = settings_of(resolved, itemised=True)
    return {k: v for k, v in settings.items() if k != "input.tree" and not k.endswith(".files")}


def _changed_settings(then: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    def shown(settings: dict[str, Any], key: str) -> str:
        if key not in settings:
            return "not set"
        value = settings[key]
        return value if isinstance(value, str) and value else json.dumps(value, ensure_ascii=False)

    for key in now | then:
        if then.get(key) != now.get(key):
            yield f"{key} is {shown(now, key)}, but was {shown(then, key)} in the run."


def _changed_shapes(then: dict[str, Any], identity: Identity) -> Iterator[str]:
    def without_times(name: str, part: list[Any]) -> list[Any]:
        return [file[:2] + file[3:] for file in part] if name.startswith("the template") else part

    for name, part in sorted(identity.parts.items()):
        is_shape = name.startswith(("the template of ", "the function of "))
        if (
            is_shape
            and name in then
            and without_times(name, then[name]) != without_times(name, part)
        ):
            yield f"T{name[1:]} has changed since the run."


def _changed_inputs(
    recorded: list[dict[str, Any]], dataset: Dataset, identity: Identity
) -> Iterator[str]:
    then = [(file["fingerprint"], file["tree"] or "", file["rows"]) for file in recorded]
    now = [(identity.files[s.location], s.tree or "", s.rows) for s in dataset.sources]
    if then == now:
        return
    if sorted(then) == sorted(now):
        place = next(i for i, pair in enumerate(zip(then, now, strict=True)) if pair[0] != pair[1])
        yield (
            f"The input files are in another order: number {place + 1} is "
            f"'{dataset.sources[place].location}', but was '{recorded[place]['name']}' in the run."
        )
    elif len(then) != len(now):
        yield (
            f"The input is {len(now):,} file(s) with {dataset.rows:,} rows, but was {len(then):,} "
            f"with {sum(file['rows'] for file in recorded):,} in the run."
        )
    else:
        for file, source in zip(recorded, dataset.sources, strict=True):
            name, old = f"The input '{source.location}'", f"'{file['name']}'"
            if file["tree"] and source.tree and file["tree"] != source.tree:
                yield f"{name} is read from the tree {source.tree}, but was from {file['tree']}."
            elif file["rows"] != source.rows:
                yield f"{name} has {source.rows:,} rows, but {old} had {file['rows']:,} in the run."
            elif is_url(file["name"]) != is_url(source.location):
                if file["fingerprint"] != identity.files[source.location]:
                    yield f"{name} cannot be compared with {old}, as only one of them is a URL."
            elif file["fingerprint"] != identity.files[source.location]:
                yield f"{name} has other contents than {old} had in the run."


def _changed_keys(then: dict[str, Any], dataset: Dataset, identity: Identity) -> Iterator[str]:
    """The names of a partitioned table's folders are part of its contents."""
    files = zip(dataset.sources, then["the input"], identity.parts["the input"], strict=False)
    for source, old, new in files:
        if old[3:] != new[3:]:
            yield f"The folders of '{source.location}' give it other columns than in the run."


def _wrong_share(
    path: str, record: dict[str, Any], dataset: Dataset, number: int, total: int
) -> Iterator[str]:
    """With `{stem}`, each file records the whole run but holds the rows of one input."""
    sources = dataset.sources if total == 1 else dataset.sources[number : number + 1]
    first_row = sum(source.rows for source in dataset.sources[:number])
    if (record["first_row"], record["rows"]) != (first_row, sum(s.rows for s in sources)):
        owner = record["source"]
        held = "all the inputs" if owner is None else f"'{dataset.sources[owner].location}'"
        wanted = "all the inputs" if total == 1 else f"'{sources[0].location}'"
        yield f"'{path}' holds the weights of {held}, not of {wanted}."
