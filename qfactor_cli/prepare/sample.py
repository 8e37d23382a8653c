"""Reading the columns that the config names, and deciding which rows are fitted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.config.schema import Config, Reference, item_key
from qfactor_cli.errors import InputError
from qfactor_cli.expressions import contains
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.labels import label_codes
from qfactor_cli.local_fit.results import Status
from qfactor_cli.messages import warn
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Column
from qfactor_cli.prepare.event_ids import check_events, event_keys, joins_rows, read_event_ids

# Outside these, sums of squared weights lose their meaning in float64.
WEIGHT_LIMITS = (1e-50, 1e50)
LOOKED_AT, FEW = 20_000, 5_000
SAME_AS_REFERENCE = 0.98
COORDINATES, GROUPS = "neighbours.coordinates.", "neighbours.group_by."


@dataclass
class Sample:
    """The events to fit, sorted by group."""

    statuses: NDArray[np.int8]
    """For every input row: why it is not fitted, or 0."""
    entries: Integers
    reference: list[Floats]
    coordinates: list[Floats]
    weights: Floats | None
    columns: dict[str, Floats]
    """Those that the shapes' parameters use, by the model's names for them."""
    variables: dict[str, Floats]
    """Those of `varies_with`."""
    event_ids: Integers | None
    """With `input.event`, the entry of the first row of each row's event."""
    most_rows: int
    """The most rows that must leave a neighbourhood together."""
    group_starts: Integers
    group_names: list[str]


def some_positions(size: int) -> Integers:
    """Return some positions, shuffled, so that a sorted file's order cannot pass for a pattern."""
    return np.random.default_rng(0).choice(size, min(size, LOOKED_AT), replace=False)


def _references(config: Config) -> dict[str, Reference]:
    return {
        f"{item_key('reference', i, len(config.reference))}.column": reference
        for i, reference in enumerate(config.reference)
    }


def _expressions(config: Config, model: Model) -> tuple[dict[str, str], dict[str, str]]:
    """Return the config's expressions that give numbers, and those that give labels, by key."""
    neighbours = config.neighbours
    optional = {"input.select": config.input.select, "input.weight": config.input.weight}
    numbers = {key: reference.column for key, reference in _references(config).items()}
    numbers |= {f"{COORDINATES}{i}": c.column for i, c in enumerate(neighbours.coordinates)}
    numbers |= {key: text for key, text in optional.items() if text is not None}
    numbers |= {key: column.text for key, column in _column_keys(model).items()}
    numbers |= _variable_keys(model)
    labels = {f"{GROUPS}{i}": column for i, column in enumerate(neighbours.group_by)}
    return numbers, labels | event_keys(config)


def _column_keys(model: Model) -> dict[str, Column]:
    """Return the columns that shapes use, by key. A parameter can need an offset and a slope."""
    keys: dict[str, Column] = {}
    for column in model.columns.values():
        keys[column.key + " (slope)" * (column.key in keys)] = column
    return keys


def _variable_keys(model: Model) -> dict[str, str]:
    return {
        item_key(f"{p.key}.varies_with", i, len(p.varies_with)): text
        for p in model.floating.values()
        for i, text in enumerate(p.varies_with)
    }


def check_columns(config: Config, dataset: Dataset) -> None:
    """Refuse a config that names columns which the input lacks, without reading any event."""
    for name in config.parameters.keys() & dataset.columns().keys():
        raise InputError(f"parameters.{name}: the input has a column of that name. Choose another.")
    numbers, labels = _expressions(config, Model(config))
    dataset.check(numbers | labels)


def read_sample(config: Config, dataset: Dataset) -> Sample:
    if not dataset.rows:
        names = ", ".join(source.location for source in dataset.sources[:3])
        raise InputError(f"There are no events in {names}. Check input.files and input.tree.")
    neighbours, references = config.neighbours, _references(config)
    if config.parameters:
        check_columns(config, dataset)
    numbers, labels = _expressions(config, model := Model(config))
    coordinates = [key for key in numbers if key.startswith(COORDINATES)]
    columns = dataset.read(numbers=numbers, labels=labels)

    statuses = np.zeros(dataset.rows, dtype=np.int8)
    for key, text in (numbers | labels).items():
        if (missing := _missing(columns[key])).all():
            raise InputError(f"{key}: {text} is missing or not finite in every row. Correct it.")
        statuses[missing] = Status.MISSING
    used = dict(zip(model.columns, _column_keys(model), strict=True))
    impossible = _impossible(model, {name: columns[key] for name, key in used.items()})
    if "input.select" in columns:
        if (rejected := columns["input.select"] == 0).all():
            raise InputError(f"input.select: no row passes {config.input.select}. Loosen it.")
        statuses[rejected] = Status.EXCLUDED
    for key, reference in references.items():
        statuses[_outside(key.removesuffix(".column"), reference, columns[key])] = Status.EXCLUDED

    for key, (wording, rows) in impossible.items():
        _mark_impossible(key, wording, rows, statuses)

    entries, event_ids, most_rows = np.flatnonzero(statuses == 0), None, 1
    if joins_rows(config, dataset):
        event_ids = read_event_ids(config, dataset, columns)
        most_rows = check_events(config, dataset, columns, event_ids, entries)
    most_rows = 1 if neighbours.include_self else most_rows
    needed = neighbours.n_c + most_rows * (not neighbours.include_self)
    if entries.size < needed:
        raise InputError(
            f"neighbours.n_c: {neighbours.n_c} needs {needed} events, but only {entries.size} of "
            f"the {dataset.rows} rows are selected, complete and inside the range. Lower n_c, or "
            "widen the range or the selection."
        )
    starts, names_of_groups = np.array([0, entries.size]), [""]
    if by_name := {text: columns[key] for key, text in labels.items() if key.startswith(GROUPS)}:
        entries, starts, names_of_groups = _group(by_name, entries, needed, statuses)

    def kept(key: str) -> Floats:
        return (
            columns[key] if entries.size == dataset.rows and not by_name else columns[key][entries]
        )

    weights = kept("input.weight") if "input.weight" in columns else None
    if weights is not None:
        _check_weights(weights)
    reference_rows, few = [*map(kept, references)], some_positions(entries.size)
    for key in (*used.values(), *_variable_keys(model)):
        for reference, values in zip(config.reference, reference_rows, strict=True):
            is_written = contains(numbers[key], reference.column, config.define)
            if is_written or (varies(some := kept(key)[few]) and moves_with(some, values[few])):
                raise InputError(
                    f"{key}: {numbers[key]} follows from the reference {reference.column}. A "
                    "shape in the reference cannot vary with the reference itself. Choose another "
                    "column."
                )
    return Sample(
        statuses,
        entries,
        reference_rows,
        [*map(kept, coordinates)],
        weights,
        {name: kept(key) for name, key in used.items()},
        {text: kept(key) for key, text in _variable_keys(model).items()},
        None if event_ids is None else event_ids[entries],
        most_rows,
        starts,
        names_of_groups,
    )


def varies(values: Floats) -> bool:
    """Tell whether the values differ by more than rounding."""
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def moves_with(values: Floats, reference: Floats) -> bool:
    """Tell whether events that are adjacent in the reference are also adjacent in these values."""
    values, reference = values[:FEW], reference[:FEW]
    ranks = np.unique(values, return_inverse=True)[1][np.argsort(reference, kind="stable")]
    return bool(np.mean(np.diff(ranks) ** 2.0) < 2 * (1 - SAME_AS_REFERENCE) * ranks.var())


def _impossible(model: Model, columns: dict[str, Floats]) -> dict[str, tuple[str, Records]]:
    """Return for each key what it must be, and the rows in which it can be something else."""
    limits, found = model.bounds, {}
    for key, setting, domain in model.limits:
        if setting.names & columns.keys():
            with np.errstate(all="ignore"):
                low, high = setting.extremes(limits, columns)
            wording = (
                domain.wording
                if not key.endswith(".parts")
                else "fractions that add up to at most 1"
            )
            found[key] = wording, ~((low > domain.low) & (high < domain.high))
    return found


def _mark_impossible(key: str, wording: str, rows: Records, statuses: NDArray[np.int8]) -> None:
    if count := np.count_nonzero(rows := rows & (statuses == 0)):
        if count == np.count_nonzero(statuses == 0):
            raise InputError(f"{key}: must be {wording}, and no row makes it so. Correct it.")
        statuses[rows] = Status.MISSING
        warn(f"{key} must be {wording}. In {count:,} of the rows it is not, so they get status 5.")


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
    if not (inside := reference.holds(values)).any():
        raise InputError(f"{key}.exclude: leaves no event. Narrow its windows.")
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
    codes = label_codes(column[entries] for column in labels.values())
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
