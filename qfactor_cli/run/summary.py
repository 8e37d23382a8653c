"""Sums over the results, and the warnings that follow from them."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.fit import results
from qfactor_cli.fit.results import Status
from qfactor_cli.messages import collecting, warn
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.weights import STORED

# A poor fit has a χ² that one in a thousand good ones would reach: 3.09 standard deviations.
POOR_FIT_DEVIATIONS = 3.09
MANY_POOR, MANY_AT_LIMIT, MANY_BINNED, MANY_WITHOUT_SIGNAL = 0.02, 0.2, 0.1, 0.05

Tally = Counter[str]


def is_poor_fit(chi2: Floats, ndf: Floats) -> Any:
    """By the Wilson-Hilferty approximation to the χ² distribution."""
    variance = 2 / (9 * np.maximum(ndf, 1))
    root = 1 - variance + POOR_FIT_DEVIATIONS * np.sqrt(variance)
    return (ndf > 0) & (chi2 > ndf * root * root * root)


def tally(prepared: Prepared, start: int, rows: Floats) -> dict[str, float]:
    """Sums over the results of the events from position `start` on."""
    counts = np.bincount(rows[:, results.STATUS].astype(np.int64))
    sums = {f"status_{status}": float(count) for status, count in enumerate(counts)}
    stored = {name: rows[:, prepared.layout.places[name]] for name in STORED}
    sums |= {f"sum_{name}": float(values.sum()) for name, values in stored.items()}
    if (weights := prepared.events.weights[start : start + len(rows)]).size:
        sums |= {f"sum_{name}_weighted": float((v * weights).sum()) for name, v in stored.items()}
    sums["poor"] = float(is_poor_fit(rows[:, results.CHI2], rows[:, results.NDF]).sum())
    is_fitted = rows[:, results.STATUS] < Status.FAILED
    floating = prepared.model(0).parameters
    if any(p.cusps_below is None for p in floating) and prepared.config.neighbours.include_self:
        sums["floating_without_signal"] = float(
            (is_fitted & (rows[:, results.N_SIGNAL] == 0)).sum()
        )
    for column, p in enumerate(floating, results.PARAMETERS):
        at_limit = (rows[:, column] <= p.low) | (rows[:, column] >= p.high)
        sums[f"limit_{p.name}"] = float((at_limit & is_fitted).sum())
    return sums


@dataclass
class Summary:
    """A finished run. `--json` prints these fields and the time."""

    events: int
    fitted: int
    sums: dict[str, float]
    """`sum_Q` and `sum_sQ`; with `input.weight`, also `sum_Q_weighted` and `sum_sQ_weighted`."""
    status_counts: dict[str, int]
    global_parameters: list[dict[str, Any]]
    warnings: list[str]
    outputs: list[str] = field(default_factory=list)


def summarise(prepared: Prepared, tallies: Iterable[Mapping[str, float]]) -> Summary:
    total: Tally = Counter()
    for sums in tallies:
        total.update(sums)
    counts = {status: int(total[f"status_{status.value}"]) for status in Status}
    for status in (Status.EXCLUDED, Status.MISSING, Status.SMALL_GROUP):
        counts[status] = int(np.count_nonzero(prepared.statuses == status.value))
    with collecting(list(prepared.facts["warnings"])) as warnings:
        for message in _warnings(total, counts, prepared.size):
            warn(message)
    return Summary(
        events=prepared.statuses.size,
        fitted=prepared.size,
        sums={name: value for name, value in total.items() if name.startswith("sum_")},
        status_counts={str(status.value): count for status, count in counts.items()},
        global_parameters=prepared.facts["global_parameters"],
        warnings=warnings,
    )


def _warnings(total: Tally, counts: Mapping[Status, int], fitted: int) -> Iterator[str]:
    if failed := counts[Status.FAILED]:
        yield (
            f"{failed:,} of the fits ({failed / fitted:.2%}) failed; those events get weight 0. "
            "A fit needs a shape that reaches the event, and neighbours of positive total weight. "
            "Raise n_c, fix parameters, or drop events by input.select rather than a weight of 0."
        )
    if (share := counts[Status.BINNED] / fitted) > MANY_BINNED:
        yield f"{share:.0%} of the results are from the binned fit, which is less precise."
    if (share := total["poor"] / fitted) > MANY_POOR:
        yield (
            f"{share:.0%} of the fits describe their neighbours badly (χ² probability < 0.1%). "
            "Check the shapes and their parameters with `qfactor report`."
        )
    for name, count in total.items():
        if name.startswith("limit_") and (share := count / fitted) > MANY_AT_LIMIT:
            yield (
                f"{name.removeprefix('limit_')} is at a limit in {share:.0%} of the fits. Widen "
                "its limits, raise n_c, or give it `fit: global`."
            )
    if (share := total["floating_without_signal"] / fitted) > MANY_WITHOUT_SIGNAL:
        yield (
            f"{share:.0%} of the fits find no signal. At so low a purity a floating shape follows "
            "the event itself, which biases Q and sQ upwards. For sQ, use `fit: global` or "
            "`include_self: false`."
        )
    if missing := counts[Status.MISSING]:
        yield f"A needed value is missing in {missing:,} of the rows, which get weight 0."
    if small := counts[Status.SMALL_GROUP]:
        yield f"Groups too small for n_c hold {small:,} of the events, which get weight 0."
