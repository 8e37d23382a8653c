"""One event's neighbours and fit, done again."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.locations import file_identity
from qfactor_cli.local_fit.results import Status, as_records
from qfactor_cli.model.model import Model
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.run.fitter import Fitter


@dataclass(frozen=True, kw_only=True)
class EventFit:
    """One event's fit, with its neighbours."""

    entry: int
    name: str
    """The entry as the user counts it, with the candidate's index if the row holds a list."""
    place: dict[str, int]
    """The same as numbers, under `entry` and `candidate`."""
    columns: dict[str, Any]
    """The event's row of the output, without replicas."""
    model: Model
    reference: Floats
    """The event's value of each reference."""
    estimates: Floats
    """The fit's result, as [value or error, yields then floating parameters]."""
    entries: Integers
    """The entries of the neighbours, nearest first. The arrays below have the same order."""
    distances: Floats
    references: Floats
    """[reference, neighbour]."""
    weights: Floats

    @property
    def has_failed(self) -> bool:
        return bool(self.columns["fit_status"] == Status.FAILED)

    def parameters(self) -> dict[str, dict[str, float]]:
        """Return the value and error of each yield and parameter, or none if the fit failed."""
        names = [
            f"{name}_yield" + (f"_{k}" if terms.stop - terms.start > 1 else "")
            for name, terms in self.model.term_slices.items()
            for k in range(terms.stop - terms.start)
        ]
        names += [parameter.name for parameter in self.model.parameters]
        pairs = [] if self.has_failed else zip(names, self.estimates.T.tolist(), strict=True)
        return {name: {"value": value, "error": error} for name, (value, error) in pairs}

    def densities(self, points: Floats) -> Floats:
        """Return the fitted [signal or background, point] at `points` of [reference, point]."""
        yields, values = np.split(self.estimates[0], [self.model.n_terms])
        terms = yields[:, None] * self.model.terms(points, values.tolist())
        for x, spans in zip(points, self.model.spans, strict=True):
            terms *= np.any([(x >= low) & (x <= high) for low, high in spans], axis=0)
        return np.add.reduceat(terms, [0, self.model.n_signal])


def scaled_distances(prepared: Prepared, first: Any, second: Integers) -> Floats:
    """Return the scaled distances between events at two lists of positions: [coordinate, pair]."""
    index = prepared.index
    differences = np.abs(index.points[:, np.atleast_1d(first)] - index.points[:, second])
    shortest: Floats = np.minimum(differences, index.periods[:, None] - differences)
    return shortest * index.inverse_scales[:, None]


def find_entry(dataset: Dataset, row: int, file: str | None, candidate: int = 0) -> int:
    """Return a candidate's place in the full sample. Its row is counted within `file` if given."""
    first, rows = 0, dataset.input_rows
    if file is not None:
        inputs = [file_identity(source.location) for source in dataset.sources]
        if file_identity(file) not in inputs:
            raise InputError(f"--file: '{file}' is not among input.files. Give its path.")
        *before, chosen_file = dataset.sources[: inputs.index(file_identity(file)) + 1]
        first, rows = sum(source.rows for source in before), chosen_file.rows
    if not 0 <= row < rows:
        raise InputError(f"--entry {row}: {file or 'the input'} has {rows:,} rows, counted from 0.")
    row += first
    span = (
        dataset.candidates.of_rows(row, row + 1).span if dataset.candidates else slice(row, row + 1)
    )
    if not 0 <= candidate < (count := span.stop - span.start):
        raise InputError(
            f"--candidate {candidate}: entry {row - first} has {count}, counted from 0."
        )
    return int(span.start + candidate)


def name_entries(dataset: Dataset, places: Integers) -> dict[str, Records]:
    """Return the `entry` of these places in the sample, and with lists also their `candidate`."""
    if dataset.candidates is None:
        return {"entry": places}
    entries = np.searchsorted(dataset.candidates.offsets, places, "right") - 1
    return {"entry": entries, "candidate": places - dataset.candidates.offsets[entries]}


def file_and_row(dataset: Dataset, entry: int) -> tuple[str, int]:
    """Return the file that holds this entry of the full sample, and the row's number there."""
    sources = iter(dataset.sources)
    while entry >= (source := next(sources)).rows:
        entry -= source.rows
    return source.location, entry


def fit_again(fitter: Fitter, entry: int, dataset: Dataset) -> EventFit:
    """Repeat the fit of one event's neighbourhood, and return it with the neighbours."""
    prepared = fitter.prepared
    place = {key: int(at) for key, at in name_entries(dataset, np.array(entry)).items()}
    name = ", candidate ".join(map(str, place.values()))
    if status := Status(int(prepared.statuses[entry])):
        raise InputError(
            f"--entry: row {name} is not fitted (status {status.value}: {status.meaning}). "
            "Choose another."
        )
    position = int(np.flatnonzero(prepared.index.entries == entry)[0])
    row, neighbours, estimates = fitter.fit_one(position)
    record = as_records(row[None], fitter.columns)[0]
    distances = np.linalg.norm(scaled_distances(prepared, position, neighbours), axis=0)
    order = np.lexsort((neighbours != position, distances))
    neighbours = neighbours[order]
    events = prepared.events
    model = prepared.model(prepared.index.group_at(position))
    quantities = events.quantities(model, np.array([position]))
    return EventFit(
        entry=entry,
        name=name,
        place=place,
        columns={name: record[name].item() for name in record.dtype.names if name != "Q_replicas"},
        model=model.holding({name: float(values[0]) for name, values in quantities.items()}),
        reference=events.reference[:, position],
        estimates=estimates,
        entries=events.entries[neighbours],
        distances=distances[order],
        references=events.reference[:, neighbours],
        weights=events.weights_or_ones[neighbours],
    )
