"""The closure study of the corrections for the detector, and the speed of the normalised fit."""

import argparse
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from iminuit import Minuit

import qfactor_cli
from benchmarks.drifting_toys import Config, Events, free
from benchmarks.toys import Measurements, repeat, table
from qfactor_cli import toy
from qfactor_cli.arrays import Floats

EVENTS = 6000
EDGES = np.linspace(-1, 1, 5)
# The integral of ¾ (1 − ρ00 + (3 ρ00 − 1) cos² θ) over each bin.
SHARES = np.diff(0.75 * (1 - toy.RHO[0]) * EDGES + 0.25 * (3 * toy.RHO[0] - 1) * EDGES**3)
TRUTH = np.append(toy.RHO, EVENTS * SHARES)
# The size of the simulation over that of the signal, and whether both have weights.
STUDIES = {"Ten times": (10, False), "As little": (1, False), "Weights on both": (2, True)}


def omega_config(folder: Path, **simulation: str) -> Config:
    """Return the config of the ω toy, whose simulation lies in `folder`."""
    peak = {"mean": toy.MEAN, "width": toy.WIDTH, "sigma": free(0.006, 0.001, 0.02, "global")}
    return {
        "reference": {"column": "m3pi", "range": list(toy.RANGE)},
        "neighbours": {
            "n_c": 100,
            "coordinates": ["cos_theta", {"column": "phi", "period": "2*pi"}],
        },
        "signal": {"shape": "voigtian", **peak},
        "background": {"shape": "polynomial", "degree": 1},
        "simulation": {
            stage: {"files": str(folder / f"{stage}.parquet"), **simulation}
            for stage in ("accepted", "generated")
        },
    }


def write_simulation(folder: Path, accepted: Events, generated: Events) -> None:
    for stage, events in (("accepted", accepted), ("generated", generated)):
        pq.write_table(pa.table(events), folder / f"{stage}.parquet")


def relative_intensity(c: Floats, phi: Floats, rho00: float, rho1m1: float, rho10: float) -> Floats:
    """Return the density of the angles over the true one, which the study's simulation follows."""
    return toy.signal_angles(c, phi, (rho00, rho1m1, rho10)) / toy.signal_angles(c, phi)


def _measure(size: int, is_weighted: bool, seed: int) -> Measurements:
    rng = np.random.default_rng([seed, size, 24])
    first, second, third = rng.integers(1 << 62, size=3).tolist()
    data = toy.detect(toy.generate(*rng.poisson([EVENTS, EVENTS]), seed=first), first)
    data["w"] = np.ones(data["m3pi"].size)
    rho = toy.ISOTROPIC if is_weighted else toy.RHO
    generated = toy.generate(size * EVENTS, 0, seed=second, rho=rho)
    generated["w"] = toy.signal_angles(generated["cos_theta"], generated["phi"])
    if is_weighted:
        # Accidentals, and four times as many in the sidebands to subtract them.
        counts = rng.poisson([EVENTS / 2, EVENTS / 2])
        false = toy.detect(toy.generate(*counts, seed=third, rho=toy.ISOTROPIC), third)
        false["w"] = np.where(rng.random(false["m3pi"].size) < 0.2, 1, -0.25)
        data = {name: np.append(values, false[name]) for name, values in data.items()}
    measured = {}
    with tempfile.TemporaryDirectory() as name:
        write_simulation(Path(name), toy.detect(generated, second), generated)
        weighting = {"weight": "w"} if is_weighted else {}
        config = omega_config(Path(name), **weighting) | {"input": weighting}
        result = qfactor_cli.compute(config, data=data, workers=1)
        for weight in ("sW", "sQ", "Q"):
            cost = result.likelihood(
                relative_intensity, "cos_theta", "phi", weight=weight, normalise=True
            )
            fit = cost.estimate(Minuit(cost, *toy.RHO).migrad())
            bins = result.yields("cos_theta", bins=EDGES, weight=weight, corrected=True)
            values = [*fit.values.values(), *bins.values]
            measured[weight] = np.array([values - TRUTH, [*fit.errors.values(), *bins.errors]])
    return measured


def time_likelihood(size: int = 1_000_000) -> str:
    """Time one evaluation of the normalised likelihood, beside the intensity on the same events."""

    def intensity(c: Floats, phi: Floats, rho00: float, rho1m1: float, rho10: float) -> Floats:
        return toy.signal_angles(c, phi, (rho00, rho1m1, rho10))

    data = toy.generate(size // 2, size // 2)
    simulated = toy.generate(size, 0, seed=1, rho=toy.ISOTROPIC)
    with tempfile.TemporaryDirectory() as name:
        write_simulation(Path(name), simulated, simulated)
        settings = [f"signal.sigma={toy.SIGMA}"]
        result = qfactor_cli.compute(omega_config(Path(name)), data=data, settings=settings)
        cost = result.likelihood(intensity, "cos_theta", "phi", weight="sQ", normalise=True)

    def alone() -> None:
        for events in (data, simulated):
            intensity(events["cos_theta"], events["phi"], *toy.RHO)

    pairs = [
        [timeit.timeit(f, number=1) for f in (partial(cost, *toy.RHO), alone)] for _ in range(30)
    ]
    ours, theirs = np.min(pairs, axis=0)
    return (
        f"On {size:,} events of each kind, the normalised likelihood takes {1000 * ours:.0f} ms, "
        f"which is {ours / theirs:.2f} times the intensity alone."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=400, help="of each kind")
    parser.add_argument("--speed", action="store_true", help="only time the likelihood")
    arguments = parser.parse_args()
    if arguments.speed:
        print(time_likelihood())
        return
    studies = {
        (title, weight): toys
        for title, setting in STUDIES.items()
        for weight, toys in repeat(title, partial(_measure, *setting), arguments.toys).items()
    }
    bins = [f"cos θ from {low:g}".replace("-", "−") for low in EDGES[:-1]]
    headings = ["Simulation", "Weight", "ρ00", "ρ1−1", "Re ρ10", *bins]
    figures = {
        "Bias, in errors": lambda toys: toys[:, 0].mean(axis=0) / toys[:, 1].mean(axis=0),
        "Pull width": lambda toys: np.std(toys[:, 0] / toys[:, 1], axis=0),
        "Largest pull": lambda toys: np.abs(toys[:, 0] / toys[:, 1]).max(axis=0),
    }
    for title, figure in figures.items():
        rows = [
            [*cells, *(f"{x:.2f}".replace("-", "−") for x in figure(toys))]
            for cells, toys in studies.items()
        ]
        print("\n".join(table(title, headings, rows)))


if __name__ == "__main__":
    main()
