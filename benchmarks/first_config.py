"""Is the yield right with nothing but the config that `init` writes?"""

import argparse
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.drifting_toys import drifting
from qfactor_cli.arrays import Floats, Records
from qfactor_cli.config import syntax
from qfactor_cli.config.load import load_config
from qfactor_cli.io.dataset import from_arrays
from qfactor_cli.messages import collecting
from qfactor_cli.starter.proposal import propose
from qfactor_cli.starter.starter import starter_text
from qfactor_cli.starter.survey import Survey

TOYS, ERRORS = 20, 2.5

Rng = np.random.Generator
Events = dict[str, Records]
Draw = Callable[[Rng, Floats], Floats]
"""The masses of events with these values of the coordinate c, which is uniform in (−1, 1)."""


def mixture(
    ends: tuple[float, float], signal: tuple[int, Draw], *backgrounds: tuple[int, Draw]
) -> Callable[[Rng], Events]:
    """Each component has its expected number of events before the cut to these ends."""

    def draw(rng: Rng) -> Events:
        parts = (signal, *backgrounds)
        places = [rng.uniform(-1, 1, rng.poisson(count)) for count, _ in parts]
        m = np.concatenate([own(rng, c) for (_, own), c in zip(parts, places, strict=True)])
        events = {"m": m, "c": np.concatenate(places), "truth": np.arange(m.size) < places[0].size}
        kept = rng.permutation(np.flatnonzero((m > ends[0]) & (m < ends[1])))
        return {name: values[kept] for name, values in events.items()}

    return draw


def gaussian(mean: float, sigma: float) -> Draw:
    return lambda rng, c: rng.normal(mean, sigma, c.size)


def following(density: Callable[[Floats], Floats], low: float, high: float) -> Draw:
    edges = np.linspace(low, high, 20_001)
    below = np.append(0, np.cumsum(density((edges[1:] + edges[:-1]) / 2)))
    return lambda rng, c: np.interp(rng.random(c.size) * below[-1], below, edges)


def flat(low: float, high: float) -> Draw:
    return lambda rng, c: rng.uniform(low, high, c.size)


def falling(slope: float, low: float, high: float) -> Draw:
    return following(lambda m: np.exp(-slope * (m - low)), low, high)


# The method was developed on these.
TUNED = {
    "Peak beside an ARGUS endpoint": mixture(
        (5.2, 5.3),
        (3000, gaussian(5.2795, 0.0028)),
        (17_000, following(stats.argus(6.3, scale=5.29).pdf, 5.2, 5.29)),
    ),
    "Radiative tail": mixture(
        (2.5, 3.5),
        (12_000, following(stats.crystalball(1.4, 4, 3.097, 0.03).pdf, 2, 3.5)),
        (18_000, flat(2.5, 3.5)),
    ),
    "Drifting mean, width and slope": lambda rng: drifting(rng, 4000, 16_000, 2),
    "Voigtian": mixture(
        (0.68, 0.88),
        (
            10_000,
            lambda rng, c: rng.normal(0.7826, 0.005, c.size) + 0.0042 * rng.standard_cauchy(c.size),
        ),
        (10_000, following(lambda m: m - 0.6, 0.68, 0.88)),
    ),
    "Depleted ends": mixture(
        (1810, 1920),
        (8000, gaussian(1865, 7.5)),
        (16_000, lambda rng, c: falling(0.003, 1815, 1915)(rng, c) + rng.normal(0, 1.5, c.size)),
    ),
    "Small second peak": mixture(
        (5.0, 5.6),
        (6000, gaussian(5.28, 0.02)),
        (420, gaussian(5.367, 0.02)),
        (14_000, falling(2, 5.0, 5.6)),
    ),
    "Two widths": mixture(
        (1780, 1950),
        (9000, lambda rng, c: rng.normal(1865, np.where(rng.random(c.size) < 0.7, 6, 12))),
        (12_000, falling(0.003, 1780, 1950)),
    ),
    "Weak peak, 120 events": mixture(
        (2, 5), (120, gaussian(3.097, 0.04)), (1900, falling(0.8, 2, 5))
    ),
    "Shoulder of partial decays": mixture(
        (5.0, 5.7),
        (4000, gaussian(5.28, 0.018)),
        (5000, lambda rng, c: rng.uniform(4.9, 5.14, c.size) + rng.normal(0, 0.018, c.size)),
        (9000, falling(1.5, 5.0, 5.7)),
    ),
}
# These were written once the method was settled. Move one up if you tune the method on it.
UNSEEN = {
    "Student's t on a curved background": mixture(
        (440, 560),
        (7000, lambda rng, c: 497.6 + 3.5 * rng.standard_t(5, c.size)),
        (13_000, following(lambda m: 1 - ((m - 530) / 130) ** 2, 440, 560)),
    ),
    "Breit-Wigner above a threshold": mixture(
        (0.99, 1.08),
        (
            6000,
            lambda rng, c: (
                rng.normal(1.0195, 0.0012, c.size) + 0.0021 * rng.standard_cauchy(c.size)
            ),
        ),
        (12_000, following(lambda m: np.sqrt(m - 0.9874), 0.99, 1.08)),
    ),
    "Johnson's SU on a rising background": mixture(
        (139.6, 155),
        (8000, following(stats.johnsonsu(-0.2, 1.5, 145.35, 0.5).pdf, 139.6, 155)),
        (10_000, following(lambda m: (m - 139.57) ** 0.6 * np.exp(-0.03 * m), 139.6, 155)),
    ),
    "Skewed peak on a hump": mixture(
        (0.06, 0.22),
        (9000, following(stats.skewnorm(-2, 0.142, 0.011).pdf, 0.06, 0.22)),
        (20_000, lambda rng, c: rng.gamma(4, 0.05 + 0.01 * c)),
    ),
    "A resolution for each event": mixture(
        (3.5, 3.9),
        (8000, lambda rng, c: rng.normal(3.686, 0.012 * rng.lognormal(0.4 * c, 0.25))),
        (4000, falling(3, 3.5, 3.9)),
    ),
    "First of three close peaks": mixture(
        (8.6, 11.4),
        (7000, lambda rng, c: rng.normal(9.46, 0.07 + 0.04 * c**2)),
        (2200, lambda rng, c: rng.normal(10.02, 0.075 + 0.04 * c**2)),
        (1400, lambda rng, c: rng.normal(10.36, 0.078 + 0.04 * c**2)),
        (20_000, falling(0.3, 8.6, 11.4)),
    ),
    "3% purity, moving peak": mixture(
        (2.2, 2.38),
        (1100, lambda rng, c: rng.normal(2.286 + 0.002 * c, 0.005)),
        (35_000, following(lambda m: 1 + 2 * (m - 2.2) - 6 * (m - 2.2) ** 2, 2.2, 2.38)),
    ),
}


class Outcome(NamedTuple):
    """What one toy gave."""

    pulls: Floats
    """(ΣsQ − the true count) / error: of the total, then of each quarter of c."""
    error: float
    """Of the total, over the true count."""
    model: str
    warnings: list[str]
    is_covered: bool
    """Whether the yield that `init` prints is within 2 of its total errors of the true count."""


def analyse(events: Events) -> Outcome | None:
    """None if `init` proposes no model."""
    dataset = from_arrays(events)
    with collecting() as warnings:
        proposal = propose(
            dataset, "m", [name for name in events if name not in ("m", "truth")], None
        )
    if proposal.model is None or (prepared := proposal.model.prepared) is None:
        return None
    text = starter_text(["toy.root"], Survey({}, None, dataset), proposal, None)
    # sQ is complete before any neighbourhood is fitted, so the trial that `init` ends with has
    # the run's own weights, provided that it had the config as written and every event.
    config = load_config(syntax.parse(text, "the config"))
    if proposal.model.is_partial or any(
        getattr(config, key) != getattr(prepared.config, key)
        for key in ("reference", "neighbours", "parameters", "signal", "background")
    ):
        raise RuntimeError("The trial differs from a run of the config.")
    low, high = config.reference[0].range
    inside = np.flatnonzero((events["m"] >= low) & (events["m"] <= high))
    weights, rows = prepared.s_weights[0], inside[prepared.index.entries]
    quarters = np.digitize(events["c"][rows], [-0.5, 0, 0.5])
    members = np.array([quarters >= 0, *(quarters == k for k in range(4))], dtype=float)
    truth, errors = members @ events["truth"][rows], np.sqrt(members @ weights**2)
    pulls = (members @ weights - truth) / errors
    name = proposal.model.candidate.name
    total_error = np.hypot(proposal.model.error, proposal.model.model_error)
    is_covered = abs(proposal.model.signal - truth[0]) < 2 * total_error
    return Outcome(pulls, errors[0] / truth[0], name, warnings, is_covered)


def table_row(name: str, outcomes: list[Outcome | None]) -> str:
    """A toy without a model counts as a miss."""
    found = [outcome for outcome in outcomes if outcome]
    pulls = np.reshape([outcome.pulls for outcome in found], (-1, 5))
    is_near = np.abs(pulls) < ERRORS
    cells = (
        name,
        len(outcomes),
        len(found),
        is_near[:, 0].sum(),
        is_near[:, 1:].all(axis=1).sum(),
        f"{pulls[:, 0].mean():+.1f}".replace("-", "−"),
        f"{np.median([outcome.error for outcome in found]):.1%}",
        sum(bool(outcome.warnings) for outcome in found),
        sum(outcome.is_covered for outcome in found),
    )
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=TOYS, help="of each kind")
    toys = parser.parse_args().toys
    logging.getLogger("qfactor").setLevel(logging.ERROR)
    print("| Spectrum | Toys | With a model | Total right | Every quarter right ", end="")
    print("| Mean pull | Error | Warned | Covered |", "|---" * 9 + "|", sep="\n")
    for number, (name, draw) in enumerate((TUNED | UNSEEN).items()):
        outcomes = [analyse(draw(np.random.default_rng([number, k]))) for k in range(toys)]
        print(table_row(name + " (new)" * (name in UNSEEN), outcomes), flush=True)


if __name__ == "__main__":
    main()
