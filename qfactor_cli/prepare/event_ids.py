"""Which rows belong to one event, and whether `input.event` can be believed."""

from collections.abc import Mapping, Sequence

import numpy as np

from qfactor_cli.arrays import Integers, Records
from qfactor_cli.config.schema import Config, item_key
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.labels import label_codes
from qfactor_cli.io.source import FILE_NUMBER
from qfactor_cli.messages import warn

# An event with more rows than this, and so many times the usual number, is a placeholder.
PLACEHOLDER_ROWS, PLACEHOLDER_FACTOR = 2000, 20
# Event numbers that fall less than once in so many rows were counted up by one job after another.
ROWS_PER_JOB = 50


def event_keys(config: Config) -> dict[str, str]:
    """Return the expressions of `input.event`, by their keys."""
    event = config.input.event
    return {item_key("input.event", i, len(event)): text for i, text in enumerate(event)}


def find_event_ids(labels: Sequence[Records]) -> Integers:
    """Return for each row the first row that has the same labels."""
    codes = label_codes(labels)
    return np.asarray(np.unique(codes, return_index=True)[1][codes])


def joins_rows(config: Config, dataset: Dataset) -> bool:
    """Tell whether several of the dataset's rows may belong to one event."""
    return bool(config.input.event) or dataset.has_lists


def read_event_ids(
    config: Config, dataset: Dataset, columns: Mapping[str, Records] | None = None
) -> Integers:
    """Return for each row the first row of its event. `columns` may hold the `event_keys`."""
    candidates, keys = dataset.candidates, event_keys(config)
    if not keys:
        return np.arange(dataset.rows) if candidates is None else candidates.first_of_row()
    columns = columns or dataset.read(labels=keys)
    event_ids = find_event_ids([columns[key] for key in keys])
    if candidates is not None and (event_ids != event_ids[candidates.first_of_row()]).any():
        raise InputError(
            "input.event: it differs among the candidates of one row, which always count as one "
            "event. Remove it, or name columns that have one value for each row."
        )
    return event_ids


def check_events(
    config: Config,
    dataset: Dataset,
    columns: Mapping[str, Records],
    event_ids: Integers,
    fitted: Integers,
) -> int:
    """Object if `input.event` joins unrelated rows. Return the fitted rows of the largest event."""
    most_candidates = int(np.bincount(event_ids[fitted]).max(initial=1))
    if not (keys := event_keys(config)):
        return most_candidates
    if dataset.candidates is not None:
        fitted = np.unique(dataset.candidates.first_of_row()[fitted])
    ids, counts = np.unique(event_ids[fitted], return_counts=True)
    if fitted.size > config.neighbours.n_c * counts.size:
        raise InputError(
            f"input.event: the {fitted.size:,} rows form only {counts.size:,} event(s). Add the "
            "column that tells the events apart."
        )
    most_rows = int(counts.max(initial=1))
    if most_rows > PLACEHOLDER_ROWS and most_rows > PLACEHOLDER_FACTOR * np.median(counts):
        row = ids[counts.argmax()]
        values = " and ".join(f"{text} = {columns[key][row]}" for key, text in keys.items())
        message = (
            f"input.event: {most_rows:,} rows have {values}, which looks like a placeholder and "
            "makes them one event. Give them their own numbers, or cut them with input.select."
        )
        if not config.neighbours.include_self:
            raise InputError(message)
        warn(message)
    else:
        _warn_of_restarts(config, dataset, columns, event_ids, fitted)
    return most_candidates


def _warn_of_restarts(
    config: Config,
    dataset: Dataset,
    columns: Mapping[str, Records],
    event_ids: Integers,
    fitted: Integers,
) -> None:
    """Warn if the same event numbers come again in another file, or in a later part of one."""
    later = fitted[event_ids[fitted] != fitted]
    first = event_ids[later]
    # Rows that follow each other, or have the same mass, are one event wherever they are.
    masses = columns[f"{item_key('reference', 0, len(config.reference))}.column"]
    apart = (event_ids[later - 1] != first) & (masses[later] != masses[first])
    if not apart.any():
        return
    later, first = later[apart], first[apart]
    files = dataset.read(numbers={FILE_NUMBER: FILE_NUMBER})[FILE_NUMBER]
    falls = np.diff(label_codes(columns[key] for key in event_keys(config)), prepend=0) < 0
    jobs = np.cumsum(falls)
    if count := np.count_nonzero(files[later] != files[first]):
        where = "in different files"
        fix = f"write event: [{FILE_NUMBER}, {', '.join(config.input.event)}]"
    elif ROWS_PER_JOB * jobs[-1] < jobs.size:
        count = np.count_nonzero(jobs[later] != jobs[first])
        where, fix = "after the numbers start again", "add a column that tells the jobs apart"
    if count:
        warn(
            f"input.event: the same values come back {count:,} time(s) {where}, and those rows "
            f"count as one event, which makes the errors wrong. If each job counted anew, {fix}."
        )
