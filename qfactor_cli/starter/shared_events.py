"""Finding the columns that tell which rows belong to one event."""

import itertools
import re

import numpy as np

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.prepare.sample import LOOKED_AT, find_event_ids
from qfactor_cli.prepare.spoilers import MANY_REPEATS, repeated_share

MOST_COLUMNS, MOST_ROWS_EACH = 10, 20
_TELLING = re.compile("event|evt|run|spill|lumi", re.IGNORECASE)


def event_columns(dataset: Dataset, rows: Integers, masses: Floats) -> dict[str, Records]:
    """A column or a pair that explains why the `masses` of these `rows` repeat, if they do."""
    if repeated_share(masses) < MANY_REPEATS:
        return {}
    names = [
        name
        for name, kind in dataset.columns().items()
        if re.fullmatch(r"u?int\d+" + r"|float64" * bool(_TELLING.search(name)), kind)
    ]
    names = sorted(names, key=lambda name: not _TELLING.search(name))[:MOST_COLUMNS]
    try:
        read = dataset.read(labels={name: name for name in names}) if names else {}
    except InputError:
        return {}
    columns = {
        name: np.ma.getdata(values)[rows]
        for name, values in read.items()
        if not np.ma.getmaskarray(values)[rows].any()
    }
    first = masses[:LOOKED_AT]

    def explains(*chosen: str) -> bool:
        event_ids = find_event_ids([*(columns[name][: first.size] for name in chosen), first])
        return repeated_share(first[np.unique(event_ids)]) < MANY_REPEATS

    def count_events(chosen: tuple[str, ...]) -> int:
        event_ids = find_event_ids([columns[name] for name in chosen])
        return int(np.count_nonzero(event_ids == np.arange(event_ids.size)))

    # A column that is the same in all the rows of an event explains the repeats. Of those, the
    # right ones also tell the events apart. Names settle it before counts do.
    steady = [name for name in columns if explains(name)]
    for some in ([name for name in steady if _TELLING.search(name)], steady):
        if not some:
            continue
        counts: dict[tuple[str, ...], int] = {(name,): count_events((name,)) for name in some}
        (finest,) = max(counts, key=counts.__getitem__)
        pairs = (pair for pair in itertools.combinations(some, 2) if finest in pair)
        counts |= {pair: count_events(pair) for pair in pairs}
        best = max(counts, key=counts.__getitem__)
        if counts[best] * MOST_ROWS_EACH > rows.size:
            return {name: columns[name] for name in best}
    return {}
