"""Whether an existing output belongs to a config and its inputs.

To `examine` only contents count. Names, file times and the version of qfactor do not, so a result
stays usable when it is moved, copied or read by a later release. `finished_run` is stricter, since
it decides that no work is left.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.output.stored import StoredColumns, damaged_record, open_output, reordering
from qfactor_cli.output.targets import STDOUT, output_paths
from qfactor_cli.provenance import format_1
from qfactor_cli.provenance.differences import (
    changed_chain,
    changed_form,
    changed_settings,
    changed_shapes,
)
from qfactor_cli.provenance.identity import Fingerprints, Identity, identify
from qfactor_cli.provenance.record import Record, describe_inputs

State = Literal["absent", "matches", "differs"]


@dataclass
class Outputs:
    """The files that a config names as its output, opened once."""

    files: list[StoredColumns] = field(default_factory=list)
    runs: dict[str, Record] = field(default_factory=dict)
    """A record of each run that wrote some of them, with the `inputs` of all that run's files."""
    forms: list[Record] = field(default_factory=list)
    """Each config that they record with another `output` section."""

    @property
    def record(self) -> Record:
        """That of the first file, which holds every finding."""
        return next(iter(self.runs.values()))


def existing_outputs(config: Config, dataset: Dataset) -> list[str]:
    """Where a run of this config has put its result."""
    if config.output.file in (None, STDOUT):
        raise InputError(
            "output.file: must name the file that `qfactor run` wrote. Add it to the config, or "
            "give --output FILE."
        )
    return output_paths(config.output.file, dataset)


def open_outputs(paths: Sequence[str]) -> Outputs:
    """A missing or foreign output is an `InputError`."""
    outputs, previous = Outputs(), None
    for path in paths:
        record, columns = open_output(path)
        outputs.files.append(columns)
        with _whole_record(path):
            if (form := record["config"].get("output")) != previous or not outputs.forms:
                outputs.forms.append(record["config"])
            previous = form
            if record["format_version"] == 1:
                if (run := format_1.run_of(record)) not in outputs.runs:
                    outputs.runs[run] = format_1.upgraded(record)
            elif (first := outputs.runs.setdefault(record["run"], record)) is not record:
                first["inputs"] += record["inputs"]
    return outputs


def examine(config: Config, dataset: Dataset) -> tuple[Outputs, list[str]]:
    """The existing outputs, and a sentence for each thing that differs between them and what this
    config would make of these inputs."""
    paths = existing_outputs(config, dataset)
    outputs, identity = open_outputs(paths), identify(config, Fingerprints())
    chains = describe_inputs(dataset, identity)
    found: list[str] = []
    changed: list[str] = []
    with _whole_record(config.output.file or ""):
        for record in outputs.runs.values():
            found += changed_settings(record["config"], config)
            found += changed_shapes(record, identity)
            known: dict[str, dict[int, Record]] = defaultdict(dict)
            for file in record["inputs"]:
                known[file["chain"]][file["number"]] = file
            # A friend that came or went is a changed setting.
            for chain in filter(record["chains"].__contains__, chains):
                changed += changed_chain(
                    chain, record["chains"][chain], known[chain], chains[chain]
                )
        found += changed or _wrong_shares(outputs, dataset)
    for columns in outputs.files:
        found += reordering(columns.path, columns.read(["entry"])["entry"])
    return outputs, list(dict.fromkeys(found))


def compare_output(config: Config, dataset: Dataset) -> tuple[State, list[str]]:
    """Whether the output is there, whole and as the config asks, with each difference."""
    paths = output_paths(config.output.file or STDOUT, dataset)
    missing = [path for path in paths if path == STDOUT or not Path(path).exists()]
    if len(missing) == len(paths):
        return "absent", []
    if missing:
        return "differs", [f"'{path}' does not exist." for path in missing]
    try:
        outputs, differences = examine(config, dataset)
        differences = differences or _unusable(outputs, config)
    except InputError as error:
        differences = [str(error)]
    return ("differs" if differences else "matches"), differences


def finished_run(config: Config, dataset: Dataset, identity: Identity) -> Record | None:
    """The record of the outputs, if each is whole and is what a run would write now."""
    paths = output_paths(config.output.file or STDOUT, dataset)
    if all(path != STDOUT and Path(path).is_file() for path in paths):
        with suppress(InputError), _whole_record(paths[0]):
            outputs = open_outputs(paths)
            is_current = [*outputs.runs] == [identity.key]
            if is_current and not (
                any(_wrong_shares(outputs, dataset)) or _unusable(outputs, config)
            ):
                return outputs.record
    return None


def usable_run(config: Config, dataset: Dataset) -> Record | None:
    """The record of the outputs, if they are whole and match, whichever qfactor wrote them."""
    with suppress(InputError):
        outputs, differences = examine(config, dataset)
        if not (differences or _unusable(outputs, config)):
            return outputs.record
    return None


def _unusable(outputs: Outputs, config: Config) -> list[str]:
    """Why the next tool could not use the right numbers. Damage is an `InputError`."""
    for columns in outputs.files:
        columns.check_whole()
    return list(dict.fromkeys(s for each in outputs.forms for s in changed_form(each, config)))


def _wrong_shares(outputs: Outputs, dataset: Dataset) -> Iterator[str]:
    """With `{stem}`, each file must hold the rows of the input that it is named after."""

    def named(number: int | None) -> str:
        return "all the inputs" if number is None else f"'{dataset.sources[number].location}'"

    first_row = 0
    for position, columns in enumerate(outputs.files):
        number = position if len(outputs.files) > 1 else None
        rows = dataset.rows if number is None else dataset.sources[number].rows
        if (columns.layout["first_row"], columns.layout["rows"]) != (first_row, rows):
            held = named(columns.layout["source"])
            yield f"'{columns.path}' holds the weights of {held}, not of {named(number)}."
        first_row += rows


@contextmanager
def _whole_record(path: str) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise damaged_record(path) from error
