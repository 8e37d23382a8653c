"""The closure study on the paper's example: are the weights unbiased and their errors honest?"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.closure_toys import RHO_NAMES, WEIGHTS, Case, measure
from benchmarks.toys import Measurements, repeat, table
from qfactor_cli import toy
from qfactor_cli.arrays import Floats

CASES = {
    "fixed": Case("Fixed shapes", 10_000, replicas=20),
    "local": Case("Local σ", 4_000, replicas=10, fit="local"),
    "smooth": Case("Smooth σ", 4_000, replicas=20, fit="smooth"),
    "negative": Case("Negative weights", 3_000, replicas=20, has_accidentals=True),
}
TOYS, PURITIES, DETAILED_PURITY = 200, (0.0, 0.02, 0.1, 0.5, 0.9), 0.5
BINNED = "Yield in 20 bins of cos θ"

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


def tables(study: Study) -> Iterator[str]:
    detailed = [by_purity[DETAILED_PURITY] for by_purity in study.values()]
    yield from _detailed_tables([CASES[name].title for name in study], detailed)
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
    yield from table("Pull widths", ["Quantity", "Weight", "Error", *titles], widths)
    yield from table("Toys left out because the fit of ρ was refused", ["Weight", *titles], refused)

    # A value's bias is the same whichever error is put on it.
    values = {key.rpartition(" | ")[0]: key for key in keys}
    biases = [
        [name, *(f"{bias_in_spreads(d[key]):+.2f}" for d in detailed)]
        for name, key in values.items()
    ]
    yield from table("Bias over spread", ["Quantity", "Weight", *titles], biases)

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
    yield from table(title, ["Weight", *titles], means)


def _table_of_totals(study: Study) -> Iterator[str]:
    def width(*measured: Floats) -> str:
        joined = np.concatenate(measured, axis=2)
        joined = joined[(joined[:, 1] > 0).all(axis=1)]
        return "{:.2f} ± {:.2f}".format(*pull_width(joined)) if len(joined) > 20 else ""

    rows = [
        [
            CASES[name].title,
            f"{purity:.0%}",
            f"{purity * CASES[name].events:,.0f}",
            *("{:+.1f} ± {:.1f}".format(*mean_miss(found[f"total {w}"])) for w in WEIGHTS),
            *(width(found[f"total {weight}"]) for weight in reversed(WEIGHTS)),
            width(found[f"{BINNED} | Q | influence"]) if purity else "",
            width(*(found[f"{rho} | Q | influence"] for rho in RHO_NAMES)) if purity else "",
        ]
        for name, by_purity in study.items()
        for purity, found in by_purity.items()
    ]
    headings = ["Case", "Purity", "Signal", "ΣQ − signal", "ΣsQ − signal"]
    headings += [f"Pull width: {what}" for what in ("ΣsQ", "ΣQ", "Q in bins", "ρ from Q")]
    yield from table("At each purity", headings, rows)


def study_of(case: Case, purity: float, toys: int) -> Measurements:
    return repeat(f"{case.title} at purity {purity:.0%}", partial(measure, case, purity), toys)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=TOYS, help="at 10%% and 50%% purity")
    parser.add_argument("--case", choices=CASES, action="append", help="default: all")
    parser.add_argument("--folder", type=Path, default=Path("results/closure"))
    parser.add_argument("--resume", action="store_true", help="keep the toys in the folder")
    arguments = parser.parse_args()
    if arguments.toys < 4:
        parser.error("--toys: a spread needs at least 4")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    study: Study = {name: {} for name in arguments.case or CASES}
    for name, by_purity in study.items():
        for purity in PURITIES:
            toys = arguments.toys // (1 if purity in (0.1, 0.5) else 2)
            file = arguments.folder / f"{name}-{purity:g}.npz"
            if not (arguments.resume and file.exists()):
                np.savez(file, **study_of(CASES[name], purity, toys))
            by_purity[purity] = dict(np.load(file))
    text = "\n".join(tables(study))
    (arguments.folder / "tables.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
