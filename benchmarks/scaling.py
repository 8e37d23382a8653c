"""Whether ten times the files, or the branches, cost about ten times as much and no more.

Run `python -m benchmarks.scaling`. Times are the CPU-seconds of whole commands, and each ratio is
also given without the start-up, which the same command on one small file shows.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import uproot
import yaml

from benchmarks.measure import medians
from qfactor_cli.output.root import wide_trees
from qfactor_cli.toy import generate

MODEL = {
    "reference": {"column": "m3pi", "range": [0.68, 0.88]},
    "neighbours": {"n_c": 100, "coordinates": ["cos_theta", "phi"]},
    "signal": {"shape": "voigtian", "mean": 0.78256, "width": 0.00844, "sigma": 0.005},
    "background": {"shape": "polynomial", "degree": 1},
}


def make_job(folder, *, files, rows, branches=0, **output):
    (folder / "in").mkdir(parents=True)
    for number in range(files):
        events = generate(rows // 2, rows // 2, seed=number)
        rng = np.random.default_rng(number)
        events |= {f"b{i}": rng.random(rows, np.float32) for i in range(branches)}
        with uproot.recreate(folder / "in" / f"{number:05}.root") as file, wide_trees():
            file.mktree("events", events)
    config = MODEL | {"input": {"files": "in/*.root"}, "output": output}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return folder / "config.yaml"


def judge(what, unit, least, small, large, target):
    ratio, net = large / small, (large - least) / (small - least)
    verdict = "met" if ratio <= target else "MISSED"
    print(
        f"{what:28} {small:7.2f} and {large:7.2f} {unit:5} {ratio:5.1f}× "
        f"({net:4.1f}× without start-up); at most {target}×: {verdict}"
    )
    return ratio <= target


def times(command, configs, *arguments, repeats):
    costs = medians(*([command, config, *arguments] for config in configs), repeats=repeats)
    return [cost.cpu for cost in costs]


def many_files(folder, count, repeats):
    counts = (1, count, 10 * count)
    configs = [make_job(folder / str(n), files=n, rows=200, file="q/{stem}.root") for n in counts]
    name = f"{count:,} and {10 * count:,} files"
    run = times("run", configs, "--workers", 1, repeats=repeats)
    disk = [sum(f.stat().st_size for f in (c.parent / "q").iterdir()) / 1e6 for c in configs]
    return [
        judge(f"{name}, disk", "MB", 0, *disk[1:], 12),
        judge(f"{name}, run", "CPU-s", *run, 12),
        judge(f"{name}, hist", "CPU-s", *times("hist", configs, "phi", repeats=repeats), 12),
    ]


def many_branches(folder, count, repeats):
    configs = [
        make_job(folder / str(n), files=1, rows=2000, branches=n, file="q.root", mode="copy")
        for n in (0, count, 10 * count)
    ]
    run = times("run", configs, "--workers", 1, repeats=repeats)
    return [judge(f"{count:,} and {10 * count:,} branches, copy", "CPU-s", *run, 10)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=100)
    parser.add_argument("--branches", type=int, default=300)
    parser.add_argument("--repeats", type=int, default=3)
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        met = many_files(Path(scratch, "files"), chosen.files, chosen.repeats)
        met += many_branches(Path(scratch, "branches"), chosen.branches, chosen.repeats)
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
