"""One event's neighbours and fit, done again."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset, file_identity
from qfactor_cli.local_fit.results import Status, as_records
from qfactor_cli.model.model import Model
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.run.fitter import Fitter


@dataclass(frozen=True, kw_only=True)
class EventFit:
    """One event's fit, with its neighbours."""

    entry: int
    columns: dict[str, Any]
    """Its row of the output, without replicas."""
    model: Model
    reference: Floats
    """The event's own."""
    estimates: Floats
    """[value or error, yields then floating parameters]."""
    entries: Integers
    """Of its neighbours, nearest first, as are the arrays below."""
    distances: Floats
    references: Floats
    """[reference, neighbour]."""
    weights: Floats

    @property
    def has_failed(self) -> bool:
        return bool(self.columns["fit_status"] == Status.FAILED)

    def parameters(self) -> dict[str, dict[str, float]]:
        names = [
            f"{name}_yield" + (f"_{k}" if terms.stop - terms.start > 1 else "")
            for name, terms in self.model.term_slices.items()
            for k in range(terms.stop - terms.start)
        ]
        names += [parameter.name for parameter in self.model.parameters]
        pairs = [] if self.has_failed else zip(names, self.estimates.T.tolist(), strict=True)
        return {name: {"value": value, "error": error} for name, (value, error) in pairs}

    def densities(self, points: Floats) -> Floats:
        """The fitted [signal or background, point], for `points` of [reference, point]."""
        yields, values = np.split(self.estimates[0], [self.model.n_terms])
        terms = yields[:, None] * self.model.terms(points, values.tolist())
        for x, spans in zip(points, self.model.spans, strict=True):
            terms *= np.any([(x >= low) & (x <= high) for low, high in spans], axis=0)
        return np.add.reduceat(terms, [0, self.model.n_signal])


def offsets(prepared: Prepared, first: Any, second: Integers) -> Floats:
    """[coordinate, pair]: the scaled differences between the events at these positions."""
    index = prepared.index
    apart = np.abs(index.points[:, np.atleast_1d(first)] - index.points[:, second])
    shortest: Floats = np.minimum(apart, index.periods[:, None] - apart)
    return shortest * index.inverse_scales[:, None]


def find_entry(dataset: Dataset, row: int, file: str | None) -> int:
    """The number in the whole sample of a row that is counted in one file, or in all."""
    first, rows = 0, dataset.rows
    if file is not None:
        inputs = [file_identity(source.location) for source in dataset.sources]
        if file_identity(file) not in inputs:
            raise InputError(f"--file: '{file}' is not among input.files. Give its path.")
        *before, own = dataset.sources[: inputs.index(file_identity(file)) + 1]
        first, rows = sum(source.rows for source in before), own.rows
    if not 0 <= row < rows:
        raise InputError(f"--entry {row}: {file or 'the input'} has {rows:,} rows, counted from 0.")
    return first + row


def locate(dataset: Dataset, entry: int) -> tuple[str, int]:
    """The file that holds a row of the whole sample, and the row's number there."""
    sources = iter(dataset.sources)
    while entry >= (source := next(sources)).rows:
        entry -= source.rows
    return source.location, entry


def fit_again(fitter: Fitter, entry: int) -> EventFit:
    prepared = fitter.prepared
    if status := Status(int(prepared.statuses[entry])):
        raise InputError(
            f"--entry: row {entry} is not fitted (status {status.value}: {status.meaning}). "
            "Choose another."
        )
    position = int(np.flatnonzero(prepared.index.entries == entry)[0])
    row, neighbours, estimates = fitter.fit_one(position)
    record = as_records(row[None], fitter.columns)[0]
    distances = np.linalg.norm(offsets(prepared, position, neighbours), axis=0)
    order = np.lexsort((neighbours != position, distances))
    neighbours, events = neighbours[order], prepared.events
    model = prepared.model(prepared.index.group_at(position))
    own = events.quantities(model, np.array([position]))
    return EventFit(
        entry=entry,
        columns={name: record[name].item() for name in record.dtype.names if name != "Q_replicas"},
        model=model.holding({name: float(values[0]) for name, values in own.items()}),
        reference=events.reference[:, position],
        estimates=estimates,
        entries=events.entries[neighbours],
        distances=distances[order],
        references=events.reference[:, neighbours],
        weights=events.weights[neighbours] if events.weights.size else np.ones(neighbours.size),
    )
