"""The closure study for shapes that are unknown and drift, and for events of several rows."""

import argparse
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qfactor_cli
from benchmarks.drifting_toys import (
    DRIFTING,
    EDGES,
    EVENTS,
    OTHERS,
    PEAKS,
    SHARES,
    THREE_PEAKS,
    Toy,
)
from benchmarks.shared_toys import expected_signal, several_rows
from benchmarks.toys import Measurements, repeat, table
from qfactor_cli.arrays import Floats

TRUTH = np.append(1, SHARES)
BINS = [
    "Total",
    *(f"c {low:+.1f} to {high:+.1f}".replace("-", "−") for low, high in pairwise(EDGES)),
]
# The first toys of each study also get what is slow to work out.
WITH_Q, WITH_PEERS, WITH_LOCAL = 60, 40, 8


def _yields(result: qfactor_cli.Result, signal: float, **choice: str) -> Floats:
    """[value − truth or error, the total and then each bin]."""
    both = result.yields(**choice), result.yields("c", bins=EDGES, **choice)  # type: ignore[arg-type]
    values, errors = (np.hstack([getattr(y, name) for y in both]) for name in ("values", "errors"))
    return np.array([values - signal * TRUTH, errors])


def _measure(toy: Toy, count: int, purity: float, seed: int) -> Measurements:
    size = EVENTS if toy == DRIFTING else EVENTS // 2
    signal, rng = size * purity, np.random.default_rng([seed, count, round(100 * purity)])
    events = toy.draw(rng, signal, size - signal, count)
    result = qfactor_cli.compute(toy.config("smooth", count), data=events, workers=1)
    if toy == THREE_PEAKS:
        return {
            f"sQ_{name}": _yields(result, signal * share, weight="sQ", component=name)
            for name, (_, share) in PEAKS.items()
        }
    found = {"sQ": _yields(result, signal, weight="sQ")}
    if seed < WITH_Q and purity > 0.1:
        found["Q, smooth"] = _yields(result, signal)
    if toy == DRIFTING and seed < (WITH_LOCAL if purity > 0.1 else 2):
        local = qfactor_cli.compute(toy.config("local", count), data=events, workers=1)
        if not np.array_equal(local["sQ"], result["sQ"]):
            raise AssertionError("The tables take local and smooth parameters to give one sQ.")
        found |= {"Q, local": _yields(local, signal)} if purity > 0.1 else {}
    if (toy, count) == (DRIFTING, 2) and purity > 0.1 and seed < WITH_PEERS:
        from benchmarks.peers import peer_weights

        for name, weights in peer_weights(events["m"]).items():
            sums, squares = (
                np.histogram(events["c"], EDGES, weights=weights**k)[0] for k in (1, 2)
            )
            found[name] = np.array(
                [
                    np.append(sums.sum(), sums) - signal * TRUTH,
                    np.append(squares.sum(), squares) ** 0.5,
                ]
            )
    return found


def _measure_shared(accidentals: bool, seed: int) -> Measurements:
    events, config = several_rows(np.random.default_rng([seed, 13]), accidentals=accidentals)
    signal = expected_signal(accidentals=accidentals)
    result = qfactor_cli.compute(config, data=events, workers=1)
    found = {weight: _yields(result, signal, weight=weight) for weight in ("sQ", "Q")}
    weights = result.weights(weight="sQ") ** 2
    squares = np.append(weights.sum(), np.histogram(events["c"], EDGES, weights=weights)[0])
    return found | {"sQ without `input.event`": np.array([found["sQ"][0], squares**0.5])}


def tables(studies: dict[str, Measurements]) -> Iterator[str]:
    listed = [
        ([title, weight, str(len(own))], own)
        for title, found in studies.items()
        for weight, own in found.items()
    ]
    headings = ["Sample", "Weight", "Toys", *BINS]
    biases = [
        [
            *cells,
            *(f"{bias:+.2f}".replace("-", "−") for bias in own[:, 0].mean(0) / own[:, 1].mean(0)),
        ]
        for cells, own in listed
    ]
    yield from table("Bias, in units of the error", headings, biases)
    widths = [
        [
            *cells,
            *(f"{width:.2f}" for width in np.std(own[:, 0] / own[:, 1], axis=0, ddof=1)),
        ]
        for cells, own in listed
        if len(own) > WITH_Q
    ]
    yield from table("Pull width", headings, widths)


def draw(found: Measurements, path: Path) -> None:
    """The bias of each weight on the drifting toy at 20% purity."""
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes, truth = figure.subplots(), 0.2 * EVENTS * SHARES
    labels = {"sQ": "sQ, smooth shapes", "Q, smooth": "Q, smooth shapes"}
    shown = (*labels, "Global sPlot", "Orthogonal weight functions")
    for number, (name, marker) in enumerate(zip(shown, "osv^", strict=True)):
        misses = 100 * found[name][:, 0, 1:] / truth
        places = (EDGES[1:] + EDGES[:-1]) / 2 + 0.02 * (number - 1.5)
        errors = misses.std(axis=0) / len(misses) ** 0.5
        axes.errorbar(places, misses.mean(0), errors, marker=marker, label=labels.get(name, name))
    band = 100 * found["sQ"][:, 1, 1:].mean(axis=0) / truth
    axes.stairs(
        band,
        EDGES,
        baseline=-band,
        fill=True,
        color="0.9",
        label="Error of sQ in one toy",
        zorder=0,
    )
    axes.set(xlabel="c", ylabel="Bias of the signal yield (%)", xlim=(-1, 1), ylim=(-30, 25))
    axes.legend(loc="lower center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=600, help="for the drifting toy at 20%% purity")
    parser.add_argument("--folder", type=Path, default=Path("results/closure"))
    parser.add_argument("--resume", action="store_true", help="keep the toys in the folder")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    toys = arguments.toys
    plan = {
        f"Drifting, {purity:.0%}, {count} coordinates": (
            partial(_measure, DRIFTING, count, purity),
            number,
        )
        for purity, number in ((0.2, toys), (0.03, toys // 3), (0.0, toys // 3))
        for count in (2, 5)
    }
    plan |= {name: (partial(_measure, toy, 2, 0.2), toys // 2) for name, toy in OTHERS.items()}
    plan["Three tied peaks"] = partial(_measure, THREE_PEAKS, 2, 0.3), toys // 4
    plan["One to three rows an event"] = partial(_measure_shared, False), toys // 2
    plan["Accidental rows"] = partial(_measure_shared, True), toys // 2
    studies = {}
    for number, (title, (measure, count)) in enumerate(plan.items()):
        file = arguments.folder / f"drifting-{number}.npz"
        if not (arguments.resume and file.exists()):
            np.savez(file, **repeat(title, measure, count))
        studies[title] = dict(np.load(file))
    draw(next(iter(studies.values())), arguments.folder / "closure.png")
    text = "\n".join(tables(studies))
    (arguments.folder / "drifting.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
