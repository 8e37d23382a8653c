"""What it costs to compute the mass and two helicity angles from four-vectors, in a whole run."""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import Cost, measure, medians, peak_memory
from qfactor_cli import toy
from qfactor_cli.output.table import write_table

CONFIGS = Path(__file__).parents[1] / "configs"
EVENTS = 4_000_000
TWO_ANGLES = "[{column: cos_decay, scale: 2}, {column: phi_decay, scale: 2*pi}]"


class Comparison(NamedTuple):
    plain: Cost
    frames: Cost
    memory: float
    """Of the run with frames, in GB."""


def _runs(folder: Path, events: int) -> tuple[list, list]:
    """Two commands that give the same weights from one file."""
    file = folder / f"four-vectors-{events}.root"
    columns = toy.generate(events // 2, events // 2, four_vectors=True)
    write_table(str(file), "root", columns, tree="events", record={})
    files = ["--input", file, "--output", folder / "q.root"]
    two_angles = ["--set", f"neighbours.coordinates={TWO_ANGLES}"]
    return (
        ["run", CONFIGS / "omega.yaml", *files],
        ["run", CONFIGS / "four_vectors.yaml", *files, *two_angles],
    )


def compare(folder: Path, *, events: int = EVENTS, repeats: int = 3) -> Comparison:
    measure(_runs(folder, 1000)[0])  # compiles, if need be
    plain, frames = _runs(folder, events)
    return Comparison(*medians(plain, frames, repeats=repeats), peak_memory(frames))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=EVENTS)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        plain, frames, memory = compare(Path(folder), **vars(options))
    print(f"Stored angles:     {plain.cpu:.1f} s CPU, {plain.wall:.1f} s wall")
    print(f"From four-vectors: {frames.cpu:.1f} s CPU, {frames.wall:.1f} s wall, {memory:.2f} GB")
    print(f"Ratio of CPU times: {frames.cpu / plain.cpu:.2f}")


if __name__ == "__main__":
    main()
