"""Measure every speed target, and print them as a table. Use a quiet machine."""

import argparse
import compileall
import importlib.util
import itertools
import json
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import yaml

from benchmarks import workloads
from benchmarks.measure import CHECKOUT, Command, Cost, avx2_only, measure, medians
from benchmarks.speed_figure import Bars, draw
from benchmarks.workloads import FLOATING_SIGMA, PAPER, Workload, drifting_shapes, paper_shapes
from qfactor_cli.compiled.cache import cpu_features

MILLION = 1_000_000
FEW = 2000
HAS_ROOT = importlib.util.find_spec("ROOT") is not None
AVX2, OTHER = "AVX2", "Against the other checkout"
MOST_RATIO = {AVX2: 2, OTHER: 1}


class Row(NamedTuple):
    case: str
    measured: str
    value: float
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None
    rivals: Mapping[str, float] = {}
    """How many times as long the case takes with AVX2 alone, and as in the other checkout."""
    bars: Bars | None = None

    @property
    def verdicts(self) -> list[bool]:
        is_met = (self.at_least or 0) <= self.value <= (self.at_most or float("inf"))
        return [is_met, *(self.rivals.get(name, 0) <= most for name, most in MOST_RATIO.items())]

    def __str__(self) -> str:
        target = "".join(
            f"{sign} {limit:g}{self.unit}"
            for sign, limit in (("≥", self.at_least), ("≤", self.at_most))
            if limit
        )
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        ratios = (f"{self.rivals[name]:.2f}×" if name in self.rivals else "" for name in MOST_RATIO)
        judged = zip((target, *ratios), self.verdicts, strict=True)
        cells = [text + " MISSED" * (not is_met) for text, is_met in judged]
        return f"| {' | '.join([self.case, self.measured, value + self.unit, *cells])} |"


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

    def compile(self, workload: Workload, *, avx2: bool = False) -> None:
        self.time(self.run(workload, FEW), avx2=avx2)

    def variants(self, command: Command, avx2: bool) -> dict[str, Command]:
        """The same command with the AVX2 build and in the other checkout, if those are measured."""
        variants = {OTHER: command._replace(checkout=self.other)} if self.other else {}
        if avx2 and self.has_avx2:
            variants[AVX2] = command._replace(environment={**command.environment, **avx2_only()})
        return variants

    def time(self, *commands: Command, avx2: bool = False) -> tuple[list[Cost], dict[str, float]]:
        """The commands' costs, and the first one's `Row.rivals`."""
        variants = self.variants(commands[0], avx2)
        costs = medians(*variants.values(), *commands, repeats=self.repeats)
        others = {name: cost.cpu for name, cost in zip(variants, costs, strict=False)}
        return costs[len(variants) :], _rivals(costs[len(variants)].cpu, others)

    def peer(self, name: str, *arguments: str) -> float:
        """The peer's µs an event. It is timed anew for each case, as the machine's speed drifts."""
        command = Command(arguments, module=f"benchmarks.{name}")
        printed = sorted(float(measure(command).printed.split()[-1]) for _ in range(self.repeats))
        return printed[self.repeats // 2]

    def against_peer(self, case: str, cost: Cost, events: int, peer: float) -> Row:
        each = cost.cpu / self.size(events) * 1e6
        measured = f"{each:.3g} µs against {peer:,.0f} µs; {cost.wall:.1f} s wall"
        bars = Bars(case, each, peer, "An iminuit loop")
        return Row(f"{case}, {self.size(events):,} events", measured, peer / each, bars=bars)

    def against_baseline(self, case: str, workload: Workload, target: float | None) -> Row:
        self.compile(workload, avx2=True)
        (cost,), rivals = self.time(self.run(workload, MILLION), avx2=True)
        row = self.against_peer(case, cost, MILLION, self.peer("baseline", "--events=1000"))
        return row._replace(at_least=target, rivals=rivals)

    def slowdown(
        self, case: str, hard: Workload, plain: Workload, events: int, most: float, *, avx2: bool
    ) -> Row:
        self.compile(hard, avx2=avx2)
        self.compile(plain)
        costs, rivals = self.time(self.run(hard, events), self.run(plain, events), avx2=avx2)
        return _ratio(f"{case}, {self.size(events):,} events", *costs, most, rivals)


def _rivals(ours: float, others: Mapping[str, float]) -> dict[str, float]:
    return {name: ours / cost if name == OTHER else cost / ours for name, cost in others.items()}


def _ratio(
    case: str, cost: Cost, other: Cost, most: float, rivals: Mapping[str, float] = {}
) -> Row:
    measured = f"{cost.cpu:.1f} s against {other.cpu:.1f} s CPU; {cost.wall:.1f} s wall"
    return Row(case, measured, cost.cpu / other.cpu, at_most=most, rivals=rivals)


def analysis(bench: Bench) -> Iterator[Row]:
    """The realistic case, from the run to the report."""

    def commands(events: int) -> list[Command]:
        run = bench.run(workloads.REALISTIC, events)
        hist = Command(["hist", config := run.arguments[1], "c", "--bins", 10])
        report = ["report", config, "--no-systematics", "--html", bench.folder / "report.html"]
        return [run, hist, Command(report), Command([*hist.arguments, "--systematics"])]

    # These also compile.
    for command in commands(20_000):
        (cost,), rivals = bench.time(command, avx2=True)
    case = f"`hist --systematics`, {bench.size(20_000):,} events"
    yield Row(case, f"CPU; {cost.wall:.1f} s wall", cost.cpu, " s", at_most=20, rivals=rivals)

    run, *analyses = commands(MILLION)
    file = workloads.REALISTIC.write_sample(bench.folder, bench.size(MILLION)).replace("*", "0")
    peer = Command([file, bench.folder / "splot.root"], module="benchmarks.roofit_splot")
    (ran, *splot), rivals = bench.time(run, *[peer] * HAS_ROOT, avx2=True)
    case = f"The realistic run against RooFit and SPlot, {bench.size(MILLION):,} events"
    for cost in splot:
        each = (1e6 * c.cpu / bench.size(MILLION) for c in (ran, cost))
        bars = Bars("A drifting peak with a tail in 5 coordinates", *each, "RooFit and SPlot")
        yield _ratio(case, ran, cost, 0.65, rivals)._replace(bars=bars)
    yield _serial_share(bench, run)
    names = {"`hist` with sW": 0.4, "`report --no-systematics`": 1.5, "`hist --systematics`": 6}
    for (name, most), command in zip(names.items(), analyses, strict=True):
        # The run is timed again beside each, since the machine's speed drifts.
        (cost, ran), rivals = bench.time(command, run, avx2=True)
        yield _ratio(f"{name} against that run", cost, ran, most, rivals)


def _serial_share(bench: Bench, run: Command) -> Row:
    """The share of a farm's work that is not the neighbourhoods' fits: the preparation and the
    merge. Start-up is counted once, as in a run."""
    config = [run.arguments[1], "--work-dir", bench.folder / "work", "--workers", 1]
    # The first chunk prepares the events, and the second shows what a job costs without any fits.
    steps = [["run", *config, "--chunk", chunk] for chunk in ("0/10000", "1/10000", "0/1")]
    costs = medians(*steps, ["merge", *config], repeats=bench.repeats)
    prepare, idle, fits, merge = (cost.cpu for cost in costs)
    serial, total = prepare + merge - idle, prepare + fits + merge - 2 * idle
    case, measured = "Its share that a farm cannot spread", f"{serial:.1f} s of {total:.1f} s CPU"
    return Row(case, measured, 100 * serial / total, "%", at_most=45)


def drifting(bench: Bench) -> Iterator[Row]:
    case = "Smooth mean, σ and slope in 5 coordinates"
    yield bench.against_baseline(case, drifting_shapes("smooth", 5), None)


def coordinates(bench: Bench) -> Iterator[Row]:
    for count, target in ((5, 400), (7, 220)):
        case = f"Paper's shapes in {count} coordinates"
        yield bench.against_baseline(case, paper_shapes(count), target)


def paper(bench: Bench) -> Iterator[Row]:
    for case, workload, events, target, baseline in (
        ("Paper's model", PAPER, 4 * MILLION, 1000, ["--events=1000"]),
        ("Local σ, quadratic", FLOATING_SIGMA, 300_000, 400, ["--floating", "--events=200"]),
    ):
        bench.compile(workload, avx2=True)
        (ours,), rivals = bench.time(bench.run(workload, events), avx2=True)
        row = bench.against_peer(case, ours, events, bench.peer("baseline", *baseline))
        yield row._replace(at_least=target, rivals=rivals)
        if workload is PAPER and HAS_ROOT:
            row = bench.against_peer("The same against RooFit", ours, events, bench.peer("roofit"))
            yield row._replace(bars=None)


def _search_costs(command: Command) -> dict[str, dict[str, float]]:
    lines = (line.split(": ", 1) for line in measure(command).printed.splitlines())
    return {case: json.loads(costs) for case, costs in lines}


def search(bench: Bench) -> Iterator[Row]:
    for count, target in ((5, 15), (7, 15), (10, 8)):
        command = Command([count, "--points", bench.size(MILLION)], module="benchmarks.search")
        alone = command._replace(arguments=[*command.arguments, "--alone"])
        variants = {name: _search_costs(c) for name, c in bench.variants(alone, True).items()}
        for case, costs in _search_costs(command).items():
            ours, peer = costs.pop("ours"), min(costs, key=costs.__getitem__)
            measured = f"{ours:.3g} µs against {costs[peer]:,.0f} µs for {peer}"
            rivals = _rivals(ours, {name: each[case]["ours"] for name, each in variants.items()})
            row = Row(f"Search in {case}", measured, costs[peer] / ours, at_least=target)
            yield row._replace(rivals=rivals)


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
            measure(run)
            (counted, ran), rivals = bench.time(asked, run, avx2=True)
        case = f"`hist` with Q against the run, {name}, {bench.size(MILLION):,} events"
        yield _ratio(case, counted, ran, 3, rivals)


def frames(bench: Bench) -> Iterator[Row]:
    bench.compile(workloads.FRAME_ANGLES)
    computed = bench.run(workloads.FRAME_ANGLES, 4 * MILLION)._replace(watch_memory=True)
    costs, rivals = bench.time(computed, bench.run(workloads.STORED_ANGLES, 4 * MILLION))
    case = f"Angles from four-vectors against stored, {bench.size(4 * MILLION):,} events"
    yield _ratio(case, *costs, 2, rivals)
    yield Row("Its memory", "all processes", costs[0].memory, " GB", at_most=1.5)


def lists(bench: Bench) -> Iterator[Row]:
    bench.compile(PAPER)
    both = (bench.run(w, 4 * MILLION) for w in (workloads.IN_LISTS, workloads.FLATTENED))
    costs, rivals = bench.time(*(command._replace(watch_memory=True) for command in both))
    case = f"Lists against a flat file with `input.event`, {bench.size(4 * MILLION):,} candidates"
    yield _ratio(case, *costs, 1.3, rivals)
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
    costs, rivals = bench.time(large, bench.run(workload, events // 10))
    case = f"{bench.size(events):,} events against {bench.size(events // 10):,}, {name}"
    yield _ratio(case, *costs, 12, rivals)
    yield Row("Its memory", "all processes", costs[0].memory, " GB", at_most=gb)


def growth(bench: Bench) -> Iterator[Row]:
    yield from _tenfold(bench, "paper's model", PAPER, 10 * MILLION, 2)


def startup(bench: Bench) -> Iterator[Row]:
    bench.compile(PAPER)
    sample = Command(["run", CHECKOUT / "configs/omega.yaml", "--output", bench.folder / "q.root"])
    (warm, asked), rivals = bench.time(sample, Command(["--help"]))
    yield Row("`--help`", "wall", asked.wall, " s", at_most=0.3)
    yield Row("The sample config", "wall", warm.wall, " s", at_most=3, rivals=rivals)
    # This config needs every kind of kernel at once.
    smooth_slope = drifting_shapes("smooth", 5).config["background"]
    everything = drifting_shapes("local", 5).changed("background", **smooth_slope)
    everything = everything.changed("fit", bootstrap=2, per_component=True)
    for case, command, most in (
        ("The same", sample, 12),
        ("Local and smooth shapes with replicas", bench.run(everything, FEW), 30),
    ):
        walls = {}
        for name, each in (bench.variants(command, False) | {"ours": command}).items():
            cold = {"QFACTOR_CACHE_DIR": tempfile.mkdtemp(dir=bench.folder)}
            walls[name] = measure(each._replace(environment=cold)).wall
        ours = walls.pop("ours")
        row = Row(f"{case}, from an empty cache", "wall", ours, " s", at_most=most)
        yield row._replace(rivals=_rivals(ours, walls))


def largest(bench: Bench) -> Iterator[Row]:
    yield from _tenfold(bench, "paper's model", PAPER, 100 * MILLION, 8)
    yield from _tenfold(bench, "smooth shapes", drifting_shapes("smooth", 3), 100 * MILLION, 8)


CASES: dict[str, Callable[[Bench], Iterator[Row]]] = {
    case.__name__: case
    for case in (
        *(analysis, drifting, coordinates, paper, search, smooth, local, replicas, hist),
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
    add("--plot", type=Path, help="draw our times beside those of the peers in this file")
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
    options, rows = _options(), []
    # An installed package has its bytecode; a checkout may not.
    for checkout in filter(None, (CHECKOUT, options.against)):
        compileall.compile_dir(checkout / "qfactor_cli", quiet=1)
    ratios = " | ".join(f"{name} (≤ {most}×)" for name, most in MOST_RATIO.items())
    print(f"| Case | Measured | Result | Target | {ratios} |\n{'|---' * 6}|")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options)
        for name in options.cases:
            for row in CASES[name](bench):
                print(row, flush=True)
                rows.append(row)
    if options.plot:
        draw([row.bars for row in rows if row.bars], options.plot)
    missed = sum(row.verdicts.count(False) for row in rows)
    sys.exit(f"{missed} targets missed" if missed else 0)


if __name__ == "__main__":
    main()
