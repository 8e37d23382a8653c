"""The closure study: are the weights unbiased and their errors honest? Prints the tables of
docs/method.md, and keeps each toy's numbers beside them."""

import argparse
import logging
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.closure_toys import WEIGHTS, Case, Measurements, repeat
from qfactor_cli import toy
from qfactor_cli.arrays import Floats

CASES = {
    "fixed": Case("Fixed shapes", events=20_000, replicas=40),
    "floating": Case("Floating σ", events=3_000, replicas=20, floats=True),
    "negative": Case("Negative weights", events=3_000, replicas=20, has_accidentals=True),
    "without-self": Case(
        "Floating σ, `include_self: false`",
        3_000,
        0,
        floats=True,
        settings=("neighbours.include_self=false",),
    ),
    "global": Case(
        "σ with `fit: global`", 3_000, 0, floats=True, settings=("signal.sigma.fit=global",)
    ),
}
# The first case is the paper's own example, and gets more.
TOYS, PAPER_TOYS = 200, 300
PURITIES, DETAILED_PURITY = (0.0, 0.02, 0.1, 0.5, 0.9), 0.5

Study = dict[str, dict[float, Measurements]]


def pull_width(measured: Floats) -> tuple[float, float]:
    """The pulls' spread about each bin's own mean, pooled over the bins, and its standard error."""
    pulls = measured[:, 0] / measured[:, 1]
    toys = len(pulls)
    squares = ((pulls - pulls.mean(axis=0)) ** 2).mean(axis=1) * toys / (toys - 1)
    width = float(np.sqrt(squares.mean()))
    return width, float(squares.std(ddof=1) / np.sqrt(toys) / (2 * width))


def bias_in_spreads(measured: Floats) -> float:
    """The mean miss over the spread between toys, in the bin where that is largest."""
    ratios = measured[:, 0].mean(axis=0) / measured[:, 0].std(axis=0, ddof=1)
    return float(ratios[np.abs(ratios).argmax()])


def mean_miss(measured: Floats) -> tuple[float, float]:
    """The mean of value − truth, and its standard error."""
    misses = measured[:, 0, 0]
    return float(misses.mean()), float(misses.std(ddof=1) / np.sqrt(misses.size))


def _table(title: str, headings: list[str], rows: Iterable[list[str]]) -> Iterator[str]:
    yield f"**{title}**\n"
    for cells in (headings, ["---"] * len(headings), *rows):
        yield f"| {' | '.join(cells)} |"
    yield ""


def tables(study: Study) -> Iterator[str]:
    if detailed := {
        CASES[name].title: study[name][DETAILED_PURITY] for name in study if CASES[name].replicas
    }:
        yield from _detailed_tables(list(detailed), list(detailed.values()))
    yield from _table_of_totals(study)


def _detailed_tables(titles: list[str], detailed: list[Measurements]) -> Iterator[str]:
    keys = [key for key in detailed[0] if " | " in key]
    refused = [
        [weight, *(str(np.isnan(d[f"ρ00 | {weight} | sandwich"][:, 0]).sum()) for d in detailed)]
        for weight in WEIGHTS
    ]
    detailed = [{key: m[~np.isnan(m[:, 0, 0])] for key, m in d.items()} for d in detailed]
    widths = [
        [key, *("{:.2f} ± {:.2f}".format(*pull_width(d[key])) for d in detailed)] for key in keys
    ]
    yield from _table("Pull widths", ["Quantity", "Weight", "Error", *titles], widths)
    yield from _table(
        "Toys left out because the fit of ρ was refused", ["Weight", *titles], refused
    )

    # A value's bias is the same whichever error is put on it.
    values = {key.rpartition(" | ")[0]: key for key in keys}
    biases = [
        [name, *(f"{bias_in_spreads(d[key]):+.2f}" for d in detailed)]
        for name, key in values.items()
    ]
    yield from _table("Bias over spread", ["Quantity", "Weight", *titles], biases)

    means = [
        [
            w,
            *(
                f"{toy.SIGNAL_EXTRA + m:.4f} ± {e:.4f}"
                for m, e in (mean_miss(d[f"mean {w}"]) for d in detailed)
            ),
        ]
        for w in WEIGHTS
    ]
    title = f"Mean of `extra`, which is {toy.SIGNAL_EXTRA} for the signal"
    yield from _table(title, ["Weight", *titles], means)


def _table_of_totals(study: Study) -> Iterator[str]:
    totals = [
        [
            CASES[name].title,
            f"{purity:.0%}",
            f"{purity * CASES[name].events:,.0f}",
            *("{:+.1f} ± {:.1f}".format(*mean_miss(found[f"total {w}"])) for w in WEIGHTS),
            "{:.2f} ± {:.2f}".format(*pull_width(found["total sQ"])),
            f"{mean_miss(found['failed'])[0]:.3%}",
        ]
        for name, by_purity in study.items()
        for purity, found in by_purity.items()
    ]
    headings = ["Case", "Purity", "Signal", "ΣQ − signal", "ΣsQ − signal", "Pull width of ΣsQ"]
    yield from _table("Total yield", [*headings, "Failed fits"], totals)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, help="for every sample, instead of 200 to 300")
    parser.add_argument("--case", choices=CASES, action="append", help="default: all")
    parser.add_argument("--folder", type=Path, default=Path("results/closure"))
    arguments = parser.parse_args()
    if arguments.toys is not None and arguments.toys < 2:
        parser.error("--toys: a spread needs at least 2")
    # Thousands of runs would repeat their warnings; the tables count the failed fits.
    logging.getLogger("qfactor").setLevel(logging.ERROR)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    study: Study = {name: {} for name in arguments.case or CASES}
    for name, by_purity in study.items():
        for purity in PURITIES:
            in_detail = purity == DETAILED_PURITY and CASES[name].replicas > 0
            toys = arguments.toys or (PAPER_TOYS if in_detail and name == "fixed" else TOYS)
            print(f"{CASES[name].title}: {toys} toys at purity {purity:.0%}", file=sys.stderr)
            found: dict[str, Any] = repeat(CASES[name], purity, toys, in_detail=in_detail)
            by_purity[purity] = found
            np.savez(arguments.folder / f"{name}-{purity:g}.npz", **found)
    text = "\n".join(tables(study))
    (arguments.folder / "tables.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
