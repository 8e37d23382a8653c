"""Measure every speed target, and print the table in docs/speed.md. Use a quiet machine."""

import argparse
import compileall
import importlib.util
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks import search
from benchmarks.measure import measure, medians, peak_memory
from qfactor_cli import toy
from qfactor_cli.output.table import write_table

CONFIGS = Path(__file__).parents[1] / "configs"
MILLION = 1_000_000


class Row(NamedTuple):
    case: str
    measured: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def is_met(self) -> bool:
        return (self.at_least or 0) <= self.value <= (self.at_most or float("inf"))

    def __str__(self) -> str:
        target = "".join(
            f"{sign} {limit:g}{self.unit}"
            for sign, limit in (("≥", self.at_least), ("≤", self.at_most))
            if limit
        )
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        verdict = "" if self.is_met else " MISSED"
        return f"| {self.case} | {self.measured} | {value}{self.unit} | {target}{verdict} |"


class Bench:
    def __init__(self, folder: Path, repeats: int) -> None:
        self.folder, self.repeats = folder, repeats

    def run(self, events: int, *options: object, config: str = "omega", tied: bool = False) -> list:
        file = self.folder / f"{events}-{tied}.root"
        if not file.exists():
            columns = toy.generate(events // 2, events // 2)
            if tied:
                columns["cos_theta"][::2], columns["phi"][::2] = 0.3, 1.0
            write_table(str(file), "root", columns, tree="events", record={})
        files = ["--input", file, "--output", self.folder / "q.root"]
        return ["run", CONFIGS / f"{config}.yaml", *files, *options]

    @cache  # noqa: B019
    def peer(self, *arguments: str) -> float:
        command = [sys.executable, "-W", "ignore", "-m", *arguments]
        return statistics.median(
            float(subprocess.check_output(command).split()[-1]) for _ in range(self.repeats)
        )

    def against_peer(self, case: str, run: list, events: int, peer: float, target: float) -> Row:
        (cost,) = medians(run, repeats=self.repeats)
        each = cost.cpu / events * 1e6
        measured = f"{each:.3g} µs against {peer:,.0f} µs; {cost.wall:.1f} s wall"
        return Row(f"{case}, {events:,} events", measured, peer / each, "×", target)


def fixed(bench: Bench) -> Iterator[Row]:
    baseline = bench.peer("benchmarks.baseline", "--events=1000")
    for events, target in ((MILLION, 100), (4 * MILLION, 300)):
        yield bench.against_peer("Paper's model", bench.run(events), events, baseline, target)
    if importlib.util.find_spec("ROOT"):
        roofit, events = bench.peer("benchmarks.roofit"), 4 * MILLION
        yield bench.against_peer("The same against RooFit", bench.run(events), events, roofit, 0)


def floating(bench: Bench) -> Iterator[Row]:
    baseline = bench.peer("benchmarks.baseline", "--floating", "--events=200")
    measure(bench.run(1000, config="floating_resolution"))
    for events, target in ((100_000, 100), (300_000, 400)):
        run = bench.run(events, config="floating_resolution")
        yield bench.against_peer("Floating σ, quadratic, n_c 200", run, events, baseline, target)


def neighbours(bench: Bench) -> Iterator[Row]:
    for dimensions, target in ((2, 5), (3, 5), (5, 2), (8, 1)):
        for kind in ("uniform", "clustered"):
            points = search.make_points(dimensions, clustered=kind == "clustered")
            ours, theirs = search.microseconds(points)
            case = f"Search against cKDTree, {dimensions} coordinates, {kind}"
            yield Row(case, f"{ours:.3g} µs against {theirs:.3g} µs", theirs / ours, "×", target)


def workers(bench: Bench) -> Iterator[Row]:
    runs = (bench.run(4 * MILLION, "--workers", count) for count in (1, 2))
    # Wall time is the noisiest of our measures.
    one, two = medians(*runs, repeats=2 * bench.repeats + 1)
    measured = f"{two.wall:.2f} s against {one.wall:.2f} s wall"
    yield Row("Two workers against one, 4,000,000 events", measured, one.wall / two.wall, "×", 1.7)


def _slowdown(bench: Bench, case: str, harder: list, most: float) -> Row:
    hard, plain = medians(harder, bench.run(MILLION), repeats=bench.repeats)
    measured = f"{hard.cpu:.1f} s against {plain.cpu:.1f} s CPU; {hard.wall:.1f} s wall"
    return Row(case, measured, hard.cpu / plain.cpu, "×", at_most=most)


def growth(bench: Bench) -> Iterator[Row]:
    run = bench.run(10 * MILLION)
    yield _slowdown(bench, "10,000,000 events against 1,000,000", run, 12)
    yield Row("Memory at 10,000,000 events", "all processes", peak_memory(run), " GB", at_most=2)


def ties(bench: Bench) -> Iterator[Row]:
    yield _slowdown(
        bench, "Half of 1,000,000 events at one point", bench.run(MILLION, tied=True), 3
    )


def replicas(bench: Bench) -> Iterator[Row]:
    run = bench.run(MILLION, "--set", "fit.bootstrap=100")
    yield _slowdown(bench, "100 replicas of 1,000,000 events against none", run, 25)


def startup(bench: Bench) -> Iterator[Row]:
    sample = ["run", CONFIGS / "omega.yaml", "--output", bench.folder / "q.root"]
    asked, warm = medians(["--help"], sample, repeats=bench.repeats)
    cold = measure(sample, QFACTOR_CACHE_DIR=str(bench.folder / "cold"))
    yield Row("`--help`", "wall", asked.wall, " s", at_most=0.3)
    yield Row("The sample config", "wall", warm.wall, " s", at_most=3)
    yield Row("The same, compiling first", "wall", cold.wall, " s", at_most=30)


CASES: dict[str, Callable[[Bench], Iterator[Row]]] = {
    case.__name__: case
    for case in (fixed, floating, neighbours, workers, growth, ties, replicas, startup)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    # An installed package has its bytecode; a checkout may not.
    compileall.compile_dir(Path(toy.__file__).parent, quiet=1)
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.repeats)
        measure(bench.run(1000))
        print("| Case | Measured | Result | Target |\n|---|---|---|---|")
        for name in options.cases or CASES:
            for row in CASES[name](bench):
                print(row, flush=True)
                missed += not row.is_met
    sys.exit(f"{missed} targets missed" if missed else 0)


if __name__ == "__main__":
    main()
