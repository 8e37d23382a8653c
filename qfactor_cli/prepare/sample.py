"""Reading the columns that the config names, and deciding which rows are fitted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.config.schema import Config, Reference, item_key
from qfactor_cli.errors import InputError
from qfactor_cli.fit.results import Status
from qfactor_cli.io.dataset import Dataset

# Outside these, sums of squared weights lose their meaning in float64.
WEIGHT_LIMITS = (1e-50, 1e50)
LOOKED_AT = 20_000
COORDINATES = "neighbours.coordinates."


@dataclass
class Sample:
    """The events to fit, sorted by group."""

    statuses: NDArray[np.int8]
    """For every input row: why it is not fitted, or 0."""
    entries: Integers
    reference: list[Floats]
    coordinates: list[Floats]
    weights: Floats | None
    group_starts: Integers
    group_names: list[str]


def some_positions(size: int) -> Integers:
    """Some positions, shuffled, so that the order of a sorted file cannot pass for a pattern."""
    return np.random.default_rng(0).choice(size, min(size, LOOKED_AT), replace=False)


def _references(config: Config) -> dict[str, Reference]:
    return {
        f"{item_key('reference', i, len(config.reference))}.column": reference
        for i, reference in enumerate(config.reference)
    }


def _expressions(config: Config) -> tuple[dict[str, str], dict[str, str]]:
    """Those that give numbers and those that give labels, by their keys."""
    neighbours = config.neighbours
    optional = {"input.select": config.input.select, "input.weight": config.input.weight}
    numbers = {key: reference.column for key, reference in _references(config).items()}
    numbers |= {f"{COORDINATES}{i}": c.column for i, c in enumerate(neighbours.coordinates)}
    numbers |= {key: text for key, text in optional.items() if text is not None}
    labels = {f"neighbours.group_by.{i}": column for i, column in enumerate(neighbours.group_by)}
    return numbers, labels


def check_columns(config: Config, dataset: Dataset) -> None:
    """Without reading any event."""
    numbers, labels = _expressions(config)
    dataset.check(numbers | labels)


def read_sample(config: Config, dataset: Dataset) -> Sample:
    if not dataset.rows:
        names = ", ".join(source.location for source in dataset.sources[:3])
        raise InputError(f"There are no events in {names}. Check input.files and input.tree.")
    neighbours, references = config.neighbours, _references(config)
    numbers, labels = _expressions(config)
    coordinates = [key for key in numbers if key.startswith(COORDINATES)]
    columns = dataset.read(numbers=numbers, labels=labels)

    statuses = np.zeros(dataset.rows, dtype=np.int8)
    for key, text in (numbers | labels).items():
        if (missing := _missing(columns[key])).all():
            raise InputError(f"{key}: {text} is missing or not finite in every row. Correct it.")
        statuses[missing] = Status.MISSING
    if "input.select" in columns:
        if (rejected := columns["input.select"] == 0).all():
            raise InputError(f"input.select: no row passes {config.input.select}. Loosen it.")
        statuses[rejected] = Status.EXCLUDED
    for key, reference in references.items():
        statuses[_outside(key.removesuffix(".column"), reference, columns[key])] = Status.EXCLUDED

    entries = np.flatnonzero(statuses == 0)
    needed = neighbours.n_c + (not neighbours.include_self)
    if entries.size < needed:
        raise InputError(
            f"neighbours.n_c: {neighbours.n_c} needs {needed} events, but only {entries.size} of "
            f"the {dataset.rows} rows are selected, complete and inside the range. Lower n_c, or "
            "widen the range or the selection."
        )
    starts, names_of_groups = np.array([0, entries.size]), [""]
    if labels:
        by_name = {text: np.ma.getdata(columns[key]) for key, text in labels.items()}
        entries, starts, names_of_groups = _group(by_name, entries, needed, statuses)

    def kept(key: str) -> Floats:
        return (
            columns[key] if entries.size == dataset.rows and not labels else columns[key][entries]
        )

    weights = kept("input.weight") if "input.weight" in columns else None
    if weights is not None:
        _check_weights(weights)
    reference_rows, coordinate_rows = [*map(kept, references)], [*map(kept, coordinates)]
    return Sample(
        statuses, entries, reference_rows, coordinate_rows, weights, starts, names_of_groups
    )


def _missing(column: Records) -> NDArray[np.bool_]:
    missing = np.ma.getmaskarray(column)
    return missing | ~np.isfinite(np.ma.getdata(column)) if column.dtype.kind == "f" else missing


def _outside(key: str, reference: Reference, values: Floats) -> NDArray[np.bool_]:
    (low, high), finite = reference.range, np.isfinite(values)
    inside = (values >= low) & (values <= high)
    if not inside.any():
        seen = values[finite]
        hint = "Correct the range"
        for factor in (1e3, 1e-3):
            if ((seen >= low * factor) & (seen <= high * factor)).any():
                hint = (
                    f"Are the units MeV and GeV mixed up? Try [{low * factor:g}, {high * factor:g}]"
                )
        raise InputError(
            f"{key}.range: no event has {reference.column} in {low:g} to {high:g}; it runs from "
            f"{seen.min():g} to {seen.max():g}. {hint}."
        )
    return np.asarray(finite & ~inside)


def _check_weights(weights: Floats) -> None:
    least, most = WEIGHT_LIMITS
    if not least < (largest := np.abs(weights).max()) < most or not weights.sum() > 0:
        raise InputError(
            f"input.weight: the weights reach {largest:g} and add up to {weights.sum():g}. The sum "
            f"must be positive, and the largest between {least:g} and {most:g}. Correct it."
        )


def _group(
    labels: dict[str, Records], entries: Integers, needed: int, statuses: NDArray[np.int8]
) -> tuple[Integers, Integers, list[str]]:
    """Sort the entries by group, leaving out and marking those of groups that are too small."""
    codes = np.zeros(entries.size, dtype=np.int64)
    for column in labels.values():
        values, own = np.unique(column[entries], return_inverse=True)
        codes = np.unique(codes * values.size + own, return_inverse=True)[1]
    sizes = np.bincount(codes)
    if sizes.max() < needed:
        raise InputError(
            f"neighbours.group_by: the largest of the {sizes.size} groups has {sizes.max()} "
            f"events, and n_c needs {needed}. Lower n_c, or group by a column with fewer values."
        )
    is_small = sizes[codes] < needed
    statuses[entries[is_small]] = Status.SMALL_GROUP
    entries = entries[~is_small][np.argsort(codes[~is_small], kind="stable")]
    starts = np.concatenate([[0], np.cumsum(sizes[sizes >= needed])])
    names = [
        ", ".join(f"{name} = {column[entry]}" for name, column in labels.items())
        for entry in entries[starts[:-1]]
    ]
    return entries, starts, names
