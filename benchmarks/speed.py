"""Measure every speed target, and print the table in docs/speed.md. Use a quiet machine."""

import argparse
import compileall
import importlib.util
import itertools
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import yaml

from benchmarks import workloads
from benchmarks.measure import CHECKOUT, Command, Cost, avx2_only, measure, medians
from benchmarks.workloads import FLOATING_SIGMA, PAPER, Workload, drifting_shapes, paper_shapes
from qfactor_cli.compiled.cache import cpu_features

MILLION = 1_000_000
FEW = 2000
AVX2_SLOWDOWN = 2


class Row(NamedTuple):
    case: str
    measured: str
    value: float
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None
    avx2: float | None = None
    """How many times as long the AVX2 build takes."""

    @property
    def verdicts(self) -> tuple[bool, bool]:
        is_met = (self.at_least or 0) <= self.value <= (self.at_most or float("inf"))
        return is_met, (self.avx2 or 0) <= AVX2_SLOWDOWN

    def __str__(self) -> str:
        target = "".join(
            f"{sign} {limit:g}{self.unit}"
            for sign, limit in (("≥", self.at_least), ("≤", self.at_most))
            if limit
        )
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        own, narrow = ("" if is_met else " MISSED" for is_met in self.verdicts)
        avx2 = f"{self.avx2:.2f}×{narrow}" if self.avx2 else ""
        return f"| {self.case} | {self.measured} | {value}{self.unit} | {target}{own} | {avx2} |"


class Bench:
    """Writes the files of the commands, and times them."""

    def __init__(self, folder: Path, options: argparse.Namespace) -> None:
        self.folder, self.repeats, self.shrink = folder, options.repeats, options.shrink
        self.other: Path | None = options.against
        self.has_avx2 = options.avx2 and "+avx512f" in cpu_features()
        self._numbers = itertools.count()

    def size(self, events: int) -> int:
        return max(events // self.shrink, FEW)

    def run(self, workload: Workload, events: int, *options: object) -> Command:
        """Every command writes the same output, so that the disk does not fill."""
        files = {"files": workload.write_sample(self.folder, self.size(events))}
        files |= {k: v for k, v in workload.config.get("input", {}).items() if k == "event"}
        config = workload.config | {"input": files, "output": {"file": "q.root"}}
        file = self.folder / f"{next(self._numbers)}.yaml"
        file.write_text(yaml.safe_dump(config))
        return Command(["run", file, *options])

    def compile(self, workload: Workload, checkout: Path = CHECKOUT, *, avx2: bool = False) -> None:
        small = self.run(workload, FEW)._replace(checkout=checkout)
        for command in (small, *self.narrow(small, avx2)):
            measure(command)

    def narrow(self, command: Command, wanted: bool = True) -> list[Command]:
        """The same command with the AVX2 build, if that is measured."""
        environment = {**command.environment, **avx2_only()}
        return [command._replace(environment=environment)] if wanted and self.has_avx2 else []

    def time(self, *commands: Command, avx2: bool = False) -> tuple[list[Cost], float | None]:
        """The commands' costs, and how many times as long the first takes with the AVX2 build."""
        narrow = self.narrow(commands[0], avx2)
        costs = medians(*commands, *narrow, repeats=self.repeats)
        return costs[: len(commands)], costs[-1].cpu / costs[0].cpu if narrow else None

    @cache  # noqa: B019
    def peer(self, name: str, *arguments: str) -> float:
        command = Command(arguments, module=f"benchmarks.{name}")
        printed = sorted(float(measure(command).printed.split()[-1]) for _ in range(self.repeats))
        return printed[self.repeats // 2]

    def against_peer(self, case: str, cost: Cost, events: int, peer: float) -> Row:
        each = cost.cpu / self.size(events) * 1e6
        measured = f"{each:.3g} µs against {peer:,.0f} µs; {cost.wall:.1f} s wall"
        return Row(f"{case}, {self.size(events):,} events", measured, peer / each)

    def against_baseline(self, case: str, workload: Workload, target: float | None) -> Row:
        self.compile(workload, avx2=True)
        (cost,), avx2 = self.time(self.run(workload, MILLION), avx2=True)
        row = self.against_peer(case, cost, MILLION, self.peer("baseline", "--events=1000"))
        return row._replace(at_least=target, avx2=avx2)

    def slowdown(
        self, case: str, hard: Workload, plain: Workload, events: int, most: float, *, avx2: bool
    ) -> Row:
        self.compile(hard, avx2=avx2)
        self.compile(plain)
        costs, narrow = self.time(self.run(hard, events), self.run(plain, events), avx2=avx2)
        return _ratio(f"{case}, {self.size(events):,} events", *costs, most)._replace(avx2=narrow)


def _ratio(case: str, cost: Cost, other: Cost, most: float) -> Row:
    measured = f"{cost.cpu:.1f} s against {other.cpu:.1f} s CPU; {cost.wall:.1f} s wall"
    return Row(case, measured, cost.cpu / other.cpu, at_most=most)


def realistic(bench: Bench) -> Iterator[Row]:
    case = "Smooth mean, σ and slope in 5 coordinates"
    yield bench.against_baseline(case, drifting_shapes("smooth", 5), None)


def coordinates(bench: Bench) -> Iterator[Row]:
    for count, target in ((5, 300), (7, 150)):
        case = f"Paper's shapes in {count} coordinates"
        yield bench.against_baseline(case, paper_shapes(count), target)


def paper(bench: Bench) -> Iterator[Row]:
    for case, workload, events, target, baseline in (
        ("Paper's model", PAPER, 4 * MILLION, 300, ["--events=1000"]),
        ("Local σ, quadratic", FLOATING_SIGMA, 300_000, 400, ["--floating", "--events=200"]),
    ):
        bench.compile(workload, avx2=True)
        runs = [bench.run(workload, events)]
        if bench.other:
            bench.compile(workload, bench.other)
            runs.append(runs[0]._replace(checkout=bench.other))
        (ours, *theirs), avx2 = bench.time(*runs, avx2=True)
        row = bench.against_peer(case, ours, events, bench.peer("baseline", *baseline))
        yield row._replace(at_least=target, avx2=avx2)
        if theirs:
            yield _ratio("The same against the other checkout", ours, theirs[0], 1)
        if workload is PAPER and importlib.util.find_spec("ROOT"):
            yield bench.against_peer("The same against RooFit", ours, events, bench.peer("roofit"))


def _search_costs(command: Command) -> dict[str, dict[str, float]]:
    lines = (line.split(": ", 1) for line in measure(command).printed.splitlines())
    return {case: json.loads(costs) for case, costs in lines}


def search(bench: Bench) -> Iterator[Row]:
    for count, target in ((5, 15), (7, 15), (10, 8)):
        command = Command([count, "--points", bench.size(MILLION)], module="benchmarks.search")
        alone = command._replace(arguments=[*command.arguments, "--alone"])
        wide, *narrow = map(_search_costs, (command, *bench.narrow(alone)))
        for case, costs in wide.items():
            ours, peer = costs.pop("ours"), min(costs, key=costs.__getitem__)
            measured = f"{ours:.3g} µs against {costs[peer]:,.0f} µs for {peer}"
            avx2 = narrow[0][case]["ours"] / ours if narrow else None
            yield Row(f"Search in {case}", measured, costs[peer] / ours, at_least=target, avx2=avx2)


def _against_fixed(bench: Bench, fit: str, most: float) -> Row:
    case = f"{fit.capitalize()} mean, σ and slope against fixed, 3 coordinates"
    shapes = drifting_shapes(fit, 3), drifting_shapes("fixed", 3)
    return bench.slowdown(case, *shapes, MILLION, most, avx2=True)


def smooth(bench: Bench) -> Iterator[Row]:
    yield _against_fixed(bench, "smooth", 4)


def local(bench: Bench) -> Iterator[Row]:
    yield _against_fixed(bench, "local", 16)


def replicas(bench: Bench) -> Iterator[Row]:
    for name, workload, events, most, avx2 in (
        ("local σ", FLOATING_SIGMA, 100_000, 15, True),
        ("paper's model", PAPER, MILLION, 25, False),
    ):
        case, hard = f"100 replicas against none, {name}", workload.changed("fit", bootstrap=100)
        yield bench.slowdown(case, hard, workload, events, most, avx2=avx2)


def hist(bench: Bench) -> Iterator[Row]:
    for name, workload, variable in (
        ("paper's model", PAPER, "cos_theta"),
        ("smooth shapes", drifting_shapes("smooth", 3), "c"),
    ):
        for events in (FEW, MILLION):  # The small sample compiles.
            run = bench.run(workload, events)
            asked = Command(["hist", run.arguments[1], variable, "--error", "influence"])
            ran, counted, *narrow = medians(run, asked, *bench.narrow(asked), repeats=bench.repeats)
        case = f"`hist` against the run, {name}, {bench.size(MILLION):,} events"
        avx2 = narrow[0].cpu / counted.cpu if narrow else None
        yield _ratio(case, counted, ran, 3)._replace(avx2=avx2)


def frames(bench: Bench) -> Iterator[Row]:
    bench.compile(workloads.FRAME_ANGLES)
    computed = bench.run(workloads.FRAME_ANGLES, 4 * MILLION)._replace(watch_memory=True)
    costs, _ = bench.time(computed, bench.run(workloads.STORED_ANGLES, 4 * MILLION))
    case = f"Angles from four-vectors against stored, {bench.size(4 * MILLION):,} events"
    yield _ratio(case, *costs, 2)
    yield Row("Its memory", "all processes", costs[0].memory, " GB", at_most=1.5)


def lists(bench: Bench) -> Iterator[Row]:
    bench.compile(PAPER)
    both = (bench.run(w, 4 * MILLION) for w in (workloads.IN_LISTS, workloads.FLATTENED))
    costs, _ = bench.time(*(command._replace(watch_memory=True) for command in both))
    case = f"Lists against a flat file with `input.event`, {bench.size(4 * MILLION):,} candidates"
    yield _ratio(case, *costs, 1.3)
    measured = f"{costs[0].memory:.2f} GB against {costs[1].memory:.2f} GB"
    yield Row("Its memory", measured, costs[0].memory / costs[1].memory, at_most=1.3)


def ties(bench: Bench) -> Iterator[Row]:
    case = "Half at one point against none"
    yield bench.slowdown(case, workloads.HALF_TIED, PAPER, MILLION, 3, avx2=False)


def workers(bench: Bench) -> Iterator[Row]:
    bench.compile(PAPER)
    runs = (bench.run(PAPER, 4 * MILLION, "--workers", count) for count in (1, 2))
    # Wall time is the noisiest of our measures.
    one, two = medians(*runs, repeats=2 * bench.repeats + 1)
    case = f"Two workers against one, {bench.size(4 * MILLION):,} events"
    measured = f"{two.wall:.2f} s against {one.wall:.2f} s wall"
    yield Row(case, measured, one.wall / two.wall, at_least=1.7)


def _tenfold(bench: Bench, name: str, workload: Workload, events: int, gb: float) -> Iterator[Row]:
    bench.compile(workload)
    large = bench.run(workload, events)._replace(watch_memory=True)
    costs, _ = bench.time(large, bench.run(workload, events // 10))
    case = f"{bench.size(events):,} events against {bench.size(events // 10):,}, {name}"
    yield _ratio(case, *costs, 12)
    yield Row("Its memory", "all processes", costs[0].memory, " GB", at_most=gb)


def growth(bench: Bench) -> Iterator[Row]:
    yield from _tenfold(bench, "paper's model", PAPER, 10 * MILLION, 2)


def startup(bench: Bench) -> Iterator[Row]:
    bench.compile(PAPER)
    sample = Command(["run", CHECKOUT / "configs/omega.yaml", "--output", bench.folder / "q.root"])
    (asked, warm), _ = bench.time(Command(["--help"]), sample)
    yield Row("`--help`", "wall", asked.wall, " s", at_most=0.3)
    yield Row("The sample config", "wall", warm.wall, " s", at_most=3)
    # This config needs every kind of kernel at once.
    smooth_slope = drifting_shapes("smooth", 5).config["background"]
    everything = drifting_shapes("local", 5).changed("background", **smooth_slope)
    everything = everything.changed("fit", bootstrap=2, per_component=True)
    for number, (case, command) in enumerate(
        (
            ("The same, compiling first", sample),
            ("Local and smooth shapes with replicas, compiling first", bench.run(everything, FEW)),
        )
    ):
        cold = {"QFACTOR_CACHE_DIR": str(bench.folder / f"cold-{number}")}
        yield Row(case, "wall", measure(command._replace(environment=cold)).wall, " s", at_most=30)


def largest(bench: Bench) -> Iterator[Row]:
    yield from _tenfold(bench, "paper's model", PAPER, 100 * MILLION, 8)
    yield from _tenfold(bench, "smooth shapes", drifting_shapes("smooth", 3), 100 * MILLION, 8)


CASES: dict[str, Callable[[Bench], Iterator[Row]]] = {
    case.__name__: case
    for case in (
        *(realistic, coordinates, paper, search, smooth, local, replicas, hist),
        *(frames, lists, ties, workers, growth, startup, largest),
    )
}


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    add("--repeats", type=int, default=1, help="take the median of this many runs")
    add("--against", type=lambda name: Path(name).resolve(), help="another checkout to time")
    add("--largest", action="store_true", help="add 100,000,000 events, which need 40 GB of disk")
    add("--no-avx2", dest="avx2", action="store_false", help="leave out the AVX2 build")
    add("--shrink", type=int, default=1, help="divide all sizes, to try the benchmark itself")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    if options.against and not (options.against / "qfactor_cli").is_dir():
        parser.error(f"{options.against} is not a checkout of qfactor")
    chosen = options.cases or [name for name in CASES if name != "largest"]
    options.cases = list(dict.fromkeys(chosen + ["largest"] * options.largest))
    return options


def main() -> None:
    options, missed = _options(), 0
    # An installed package has its bytecode; a checkout may not.
    for checkout in filter(None, (CHECKOUT, options.against)):
        compileall.compile_dir(checkout / "qfactor_cli", quiet=1)
    print(f"| Case | Measured | Result | Target | AVX2 (≤ {AVX2_SLOWDOWN}×) |\n{'|---' * 5}|")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options)
        for name in options.cases:
            for row in CASES[name](bench):
                print(row, flush=True)
                missed += row.verdicts.count(False)
    sys.exit(f"{missed} targets missed" if missed else 0)


if __name__ == "__main__":
    main()
