"""Sums over the results, and the warnings that follow from them."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.local_fit import results
from qfactor_cli.local_fit.results import Status
from qfactor_cli.messages import collecting, warn
from qfactor_cli.prepare.prepared import GroupParameters, Prepared
from qfactor_cli.weights import STORED, dominance_warning
from qfactor_cli.wording import describe_p

MANY_BINNED = 0.1


def sum_results(prepared: Prepared, start: int, rows: Floats) -> dict[str, float]:
    """Return the sums of the weights, and the count of each status, over the results `rows` of the
    events from position `start` on. `summarise` adds these up over a run."""
    counts = np.bincount(rows[:, results.STATUS].astype(np.int64))
    sums = {f"status_{status}": float(count) for status, count in enumerate(counts)}
    places = prepared.layout.places
    columns = {name: rows[:, places[name]] for name in STORED if name in places}
    sums |= {f"sum_{name}": float(values.sum()) for name, values in columns.items()}
    if (weights := prepared.events.weights[start : start + len(rows)]).size:
        sums |= {f"sum_{name}_weighted": float((v * weights).sum()) for name, v in columns.items()}
    for name in columns.keys() - {"Q"}:
        sums[f"largest_{name}"] = float(np.abs(columns[name]).max(initial=0))
        sums[f"squares_{name}"] = float(np.square(columns[name]).sum())
    sums["variance"] = float(np.square(columns["sQ"] * (weights if weights.size else 1)).sum())
    at_limit = np.zeros(len(rows), dtype=bool)
    for column, p in enumerate(prepared.model(0).parameters, results.PARAMETERS):
        at_limit |= (rows[:, column] <= p.low) | (rows[:, column] >= p.high)
    sums["parameter_at_limit"] = float(
        (at_limit & (rows[:, results.STATUS] == Status.AT_LIMIT)).sum()
    )
    return sums


@dataclass
class Summary:
    """The totals and warnings of a finished run. `--json` prints these fields and the time."""

    events: int
    fitted: int
    distinct_events: int
    """The number of events among the fitted rows."""
    sums: dict[str, float]
    """`sum_Q`, `sum_sQ` and any `sum_sW`. With `input.weight`, also `sum_Q_weighted` and so on."""
    signal_yield: dict[str, Any]
    """The signal yield's `value` and statistical `error`, and the `weight` that gave them."""
    status_counts: dict[str, int]
    parameter_at_limit: int
    """The fits of status 1 that have a shape parameter at a limit. The rest have a yield at 0."""
    global_parameters: list[GroupParameters]
    smooth_parameters: list[GroupParameters]
    goodness_of_fit: dict[str, Any]
    warnings: list[str]
    outputs: list[str] = field(default_factory=list)


def count_events(prepared: Prepared) -> int:
    """Count the distinct events among the rows to fit. Without `input.event`, each row is one."""
    if not prepared.events.event_ids.size:
        return prepared.size
    is_first = np.zeros(prepared.statuses.size, dtype=bool)
    is_first[prepared.events.event_ids] = True
    return int(np.count_nonzero(is_first))


def _error_of_sq(prepared: Prepared, stored_sq: Iterable[tuple[Integers, Floats]]) -> float:
    """Return √Σ sQ², with the rows of each event added first."""
    events = prepared.events
    by_row = np.zeros(prepared.statuses.size)
    for entries, values in stored_sq:
        by_row[entries] = values
    by_event = np.bincount(events.event_ids, by_row[events.entries] * events.weights_or_ones)
    return math.sqrt(np.square(by_event).sum())


def summarise(
    prepared: Prepared,
    block_sums: Sequence[Mapping[str, float]],
    stored_sq: Iterable[tuple[Integers, Floats]],
) -> Summary:
    """Return a run's `Summary`, from what `sum_results` gave for each block of its events.

    `stored_sq` yields some entries and their sQ. It is read only if events have several rows.
    """
    total = Counter[str]()
    for sums in block_sums:
        total.update(sums)
    weight, error = "sW", prepared.facts["yield_error"]
    if error is None:
        has_ids = prepared.events.event_ids.size
        weight = "sQ"
        error = _error_of_sq(prepared, stored_sq) if has_ids else math.sqrt(total["variance"])
    value = total[f"sum_{weight}_weighted" if prepared.events.weights.size else f"sum_{weight}"]
    counts = {status: int(total[f"status_{status.value}"]) for status in Status}
    for status in (Status.EXCLUDED, Status.MISSING, Status.SMALL_GROUP):
        counts[status] = int(np.count_nonzero(prepared.statuses == status.value))
    with collecting(list(prepared.facts["warnings"])) as warnings:
        for message in _warnings(counts, prepared.size):
            warn(message)
        for name in ("sW", "sQ"):
            largest = max(sums.get(f"largest_{name}", 0.0) for sums in block_sums)
            if dominance := dominance_warning(name, largest, total[f"squares_{name}"]):
                warn(dominance)
    return Summary(
        events=prepared.statuses.size,
        fitted=prepared.size,
        distinct_events=count_events(prepared),
        sums={name: value for name, value in total.items() if name.startswith("sum_")},
        signal_yield={"value": value, "error": error, "weight": weight},
        status_counts={str(status.value): count for status, count in counts.items()},
        parameter_at_limit=int(total["parameter_at_limit"]),
        global_parameters=prepared.facts["global_parameters"],
        smooth_parameters=prepared.facts["smooth_parameters"],
        goodness_of_fit=prepared.facts["goodness_of_fit"],
        warnings=warnings,
    )


def describe_statuses(counts: Mapping[str, int], at_limit: int) -> Iterator[tuple[str, str, int]]:
    """Yield (status, meaning, count) for each fit status that occurs. Status 1 is split in two:
    `at_limit` of its fits have a shape parameter at a limit, and the rest a yield at 0."""
    for status, count in counts.items():
        meanings = {Status(int(status)).meaning: count}
        if int(status) == Status.AT_LIMIT:
            meanings = {
                "converged with a yield at 0, which is harmless": count - at_limit,
                "converged with a shape parameter at a limit": at_limit,
            }
        yield from ((status, meaning, rows) for meaning, rows in meanings.items() if rows)


def describe_test(test: Mapping[str, Any]) -> str:
    """Say in one sentence whether the model passes `test`, which is a run's `goodness_of_fit`."""
    if not test["tests"]:
        return "The model is not tested, since there are too few events."
    outcome = "fails" if test["message"] else "passes"
    return f"The model {outcome} its test ({describe_p(test['p_value'])})."


def _warnings(counts: Mapping[Status, int], fitted: int) -> Iterator[str]:
    if failed := counts[Status.FAILED]:
        yield (
            f"{failed:,} of the fits ({failed / fitted:.2%}) failed, so those events get weight "
            "0. A fit fails if no shape reaches its event, or if the weights of its neighbours add "
            "up to 0 or less. Raise n_c, or fix some parameters. To leave events out, use "
            "input.select rather than a weight of 0."
        )
    if (fraction := counts[Status.BINNED] / fitted) > MANY_BINNED:
        yield f"{fraction:.0%} of the results are from the binned fit, which is less precise."
    if missing := counts[Status.MISSING]:
        yield f"A needed value is missing in {missing:,} of the rows, which get weight 0."
    if small := counts[Status.SMALL_GROUP]:
        yield (
            f"{small:,} of the events are in groups too small for n_c, and get weight 0. Lower "
            "n_c, or use fewer groups."
        )
