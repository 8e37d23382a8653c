"""Does the total error cover the true yield, with the config that `init` writes?"""

import argparse
import logging
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.first_config import Draw, Events, Rng, falling, following, mixture
from qfactor_cli.analysis.measuring import measure
from qfactor_cli.analysis.query import Query
from qfactor_cli.analysis.systematics import with_systematics
from qfactor_cli.analysis.weighted import compute_weights
from qfactor_cli.arrays import Floats
from qfactor_cli.config import syntax
from qfactor_cli.config.load import load_config
from qfactor_cli.io.dataset import from_arrays
from qfactor_cli.starter.proposal import propose
from qfactor_cli.starter.starter import starter_text
from qfactor_cli.starter.survey import Survey

TOYS, SIZES, PURITY = 12, (2000, 20_000, 200_000), 0.3
LOW, HIGH, MEAN, SIGMA = 5.0, 5.6, 5.28, 0.02


def peak(standard: Draw) -> Draw:
    """Move a peak of about unit width at 0 to the place of the signal."""
    return lambda rng, c: MEAN + SIGMA * standard(rng, c)


def radiating(rng: Rng, n: int) -> Floats:
    return (rng.random(n) < 0.25) * rng.exponential(np.where(rng.random(n) < 0.6, 1.3, 5.5))


# The rule was settled on these.
TUNED = {
    "Gaussian": peak(lambda rng, c: rng.normal(size=c.size)),
    "15% in a wide tail": peak(
        lambda rng, c: rng.normal(0, np.where(rng.random(c.size) < 0.85, 1, 4))
    ),
    "Student's t": peak(lambda rng, c: rng.standard_t(4, c.size)),
    "Johnson's SU": peak(
        lambda rng, c: stats.johnsonsu.rvs(0.5, 1.3, 0.4, 1.2, size=c.size, random_state=rng)
    ),
    "Resonance with a radiative tail": peak(
        lambda rng, c: (
            rng.normal(0, 0.7, c.size) + 0.55 * rng.standard_cauchy(c.size) - radiating(rng, c.size)
        )
    ),
}
# These were written afterwards. Move one up if you tune the rule on it.
UNSEEN = {
    "Logistic": peak(lambda rng, c: rng.logistic(0, 0.6, c.size)),
    "Gaussian with an exponential loss": peak(
        lambda rng, c: rng.normal(0.5, 0.8, c.size) - rng.exponential(1.1, c.size)
    ),
    "A resolution for each event, drifting": peak(
        lambda rng, c: rng.normal(0.2 * c, rng.lognormal(0.25 * c, 0.4))
    ),
}
BACKGROUNDS = (
    falling(2.5, LOW, HIGH),
    following(lambda m: 1 - (m - LOW) / 1.2, LOW, HIGH),
    following(lambda m: (m - 4.9) ** 0.8 * np.exp(-2 * m), LOW, HIGH),
)


def toy(signal: Draw, size: int, number: int, seed: int) -> Events:
    """The toys of one cell take the backgrounds in turn."""
    background = BACKGROUNDS[number % len(BACKGROUNDS)]
    parts = (int(PURITY * size), signal), (int((1 - PURITY) * size), background)
    return mixture((LOW, HIGH), *parts)(np.random.default_rng([seed, size, number]))


class Outcome(NamedTuple):
    """One toy's miss and errors, as fractions of the true count in the range."""

    miss: float
    statistical: float
    systematic: float


def analyse(events: Events) -> Outcome:
    """Measure the yield as `qfactor hist --systematics` does after `qfactor init`."""
    dataset = from_arrays(events)
    proposal = propose(dataset, "m", ["c"], None)
    if proposal.model is None:
        return Outcome(-1.0, 0.0, 0.0)
    text = starter_text(["toy.root"], Survey({}, None, dataset), proposal, None)
    weighted = compute_weights(load_config(syntax.parse(text, "config")), events, 1, needs_q=False)
    total = with_systematics(weighted, Query(), measure(weighted, Query()))
    truth = events["truth"][weighted.fitted].sum()
    numbers = total.values - truth, total.errors, total.systematic_errors
    return Outcome(*(float(number / truth) for number in numbers))


def table_row(name: str, size: str, outcomes: list[Outcome]) -> str:
    misses, statistical, systematic = np.abs(np.transpose(outcomes))
    total = np.hypot(statistical, systematic)
    counts = len(outcomes), np.sum(misses < 2 * statistical), np.sum(misses < 2 * total)
    sizes = f"{np.sqrt(np.mean(misses**2)):.1%}", f"{np.median(total):.1%}"
    return f"| {' | '.join(map(str, (name, size, *counts, *sizes)))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=TOYS, help="in each cell")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="events in a toy")
    arguments = parser.parse_args()
    logging.getLogger("qfactor").setLevel(logging.ERROR)
    print(
        "| True peak | Events | Toys | Within 2 statistical errors | Within 2 total errors ", end=""
    )
    print("| RMS miss | Median total error |", "|---" * 7 + "|", sep="\n")
    for size in arguments.sizes:
        for seed, (name, signal) in enumerate((TUNED | UNSEEN).items()):
            outcomes = [analyse(toy(signal, size, k, seed)) for k in range(arguments.toys)]
            print(table_row(name + " (new)" * (name in UNSEEN), f"{size:,}", outcomes), flush=True)


if __name__ == "__main__":
    main()
