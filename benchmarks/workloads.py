"""The samples and configs that `benchmarks.speed` times."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import awkward as ak
import numpy as np
import uproot
import yaml

from benchmarks.drifting_toys import Config, Events, drifting, drifting_config, free
from benchmarks.measure import CHECKOUT
from benchmarks.precision_toys import tailed_peak
from qfactor_cli import toy
from qfactor_cli.output.toy_sample import write_table

EVENTS_IN_A_FILE = 10_000_000


def _write_flat(file: str, columns: Events) -> None:
    write_table(file, "root", columns, tree="events", record={})


def _write_lists(file: str, columns: Events) -> None:
    """Write the events that share a `row` as its list of candidates."""
    counts = np.bincount(columns.pop("row"))
    lists = ak.unflatten(ak.zip(columns), counts)
    with uproot.recreate(file, compression=uproot.LZ4(1)) as output:
        types = {name: lists[name].type.content for name in columns}
        tree = output.mktree("events", types, counter_name=lambda _: "n")
        for start in range(0, len(lists), 100_000):
            tree.extend({name: lists[name][start : start + 100_000] for name in columns})


class Workload(NamedTuple):
    draw: Callable[[int, int], Events]
    """Given the number of events and a seed."""
    config: Config
    write: Callable[[str, Events], None] = _write_flat

    def changed(self, section: str, **keys: object) -> "Workload":
        return self._replace(config=self.config | {section: self.config.get(section, {}) | keys})

    def write_sample(self, folder: Path, events: int) -> str:
        """Returns the pattern of its files, which workloads with the same `draw` share."""
        stem = f"{self.draw.__name__}{self.write.__name__}-{events}"
        for seed, first in enumerate(range(0, events, EVENTS_IN_A_FILE)):
            if not (file := folder / f"{stem}-{seed}.root").exists():
                columns = self.draw(min(events - first, EVENTS_IN_A_FILE), seed)
                self.write(str(file), columns)
        return str(folder / f"{stem}-*.root")


def _omega(events: int, seed: int) -> Events:
    return toy.generate(events // 2, events // 2, seed=seed)


def _omega_in_rows(events: int, seed: int) -> Events:
    """Each `row` holds two candidates on average, and often none."""
    rows = np.random.default_rng([seed, 1]).integers(events // 2, size=events // 2 * 2)
    return _omega(events, seed) | {"row": np.sort(rows)}


def _omega_in_seven(events: int, seed: int) -> Events:
    others = np.random.default_rng([seed, 1]).random((5, events // 2 * 2))
    return _omega(events, seed) | {f"u{k}": values for k, values in enumerate(others)}


def _half_tied(events: int, seed: int) -> Events:
    columns = _omega(events, seed)
    columns["cos_theta"][::2], columns["phi"][::2] = 0.3, 1.0
    return columns


def _four_vectors(events: int, seed: int) -> Events:
    return toy.generate(events // 2, events // 2, seed=seed, four_vectors=True)


def _drifting(events: int, seed: int) -> Events:
    return drifting(np.random.default_rng(seed), 0.2 * events, 0.8 * events, 5)


def _tailed(events: int, seed: int) -> Events:
    rng = np.random.default_rng(seed)
    columns = tailed_peak(rng, events / 20_000, drift=1)
    others = {f"u{k}": rng.random(columns["m"].size) for k in range(3)}
    return {name: columns[name] for name in ("m", "c", "phi")} | others


def _shipped(name: str) -> Config:
    return yaml.safe_load((CHECKOUT / "configs" / f"{name}.yaml").read_text())


PAPER = Workload(_omega, _shipped("omega"))
FLOATING_SIGMA = Workload(_omega, _shipped("floating_resolution"))
# These two give the same weights from the same candidates.
IN_LISTS = PAPER._replace(draw=_omega_in_rows, write=_write_lists)
FLATTENED = PAPER._replace(draw=_omega_in_rows).changed("input", event="row")
HALF_TIED = PAPER._replace(draw=_half_tied)
# These two give the same weights from one file.
STORED_ANGLES = PAPER._replace(draw=_four_vectors)
FRAME_ANGLES = Workload(_four_vectors, _shipped("four_vectors")).changed(
    "neighbours",
    coordinates=[{"column": "cos_decay", "scale": 2}, {"column": "phi_decay", "scale": "2*pi"}],
)
# This is the config that `qfactor init` proposes for a million of these events.
REALISTIC = Workload(
    _tailed,
    {
        "reference": {"column": "m", "range": [5.0, 5.6]},
        "neighbours": {
            "n_c": 100,
            "coordinates": ["c", {"column": "phi", "period": "2*pi"}, "u0", "u1", "u2"],
        },
        "signal": {
            "shape": "crystal_ball",
            "mean": free(5.28, 5.141, 5.418, "smooth"),
            "sigma": free(0.0472, 0.0077, 0.28, "smooth"),
            "alpha": free(1.446, 0.3, 4, "global"),
            "n": 5,
        },
        "background": {"shape": "polynomial", "degree": 1},
        "analysis": {"weight": "sW"},
    },
)


def paper_shapes(coordinates: int) -> Workload:
    """The paper's two angles, of which φ is periodic, and further coordinates that are uniform."""
    angles = ["cos_theta", {"column": "phi", "period": "2*pi"}]
    others = [f"u{k}" for k in range(coordinates - 2)]
    return Workload(_omega_in_seven, PAPER.config).changed(
        "neighbours", n_c=200, coordinates=angles + others
    )


def drifting_shapes(fit: str, coordinates: int) -> Workload:
    """A Gaussian over an exponential, with a mean, σ and slope that are `fixed`, `smooth` or
    `local`. In the sample they change with the first coordinate."""
    workload = Workload(_drifting, drifting_config(fit, coordinates))
    if fit == "fixed":
        return workload.changed("signal", mean=5.28, sigma=0.026).changed("background", slope=-2.6)
    return workload
