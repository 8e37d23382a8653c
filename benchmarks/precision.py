"""The closure study of sW: its bias, its pulls, and its errors beside those of sQ and sPlot."""

import argparse
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
from iminuit import Minuit

from benchmarks.drifting_toys import Events
from benchmarks.precision_toys import TOYS, AngularToy
from benchmarks.toys import Measurements, repeat, table
from qfactor_cli.analysis.overlays import global_s_weights
from qfactor_cli.analysis.weighted import compute_weights
from qfactor_cli.api import Result
from qfactor_cli.arrays import Floats
from qfactor_cli.config.load import load_config

SELECTIONS = {"Total": None, "c² > 0.64": "c**2 > 0.64", "c² < 0.09": "c**2 < 0.09"}
SELECTIONS["φ² < 0.25"] = "phi**2 < 0.25"
QUANTITIES = [*SELECTIONS, "⟨c²⟩", "⟨cos 2φ⟩", "Fit in c", "Fit in φ", "Ratio"]
# The truth comes from some samples that are each this many times the usual size.
TRUTH_SCALE = 100
TRUTH_SAMPLES = 15


def density(c: Floats, phi: Floats, curved: float, modulation: float) -> Floats:
    """Return the signal's distribution, which has `curved` = 0.5 and `modulation` = 0.4."""
    return (1 + curved * (3 * c**2 - 1)) * (1 + modulation * np.cos(2 * phi)) / (4 * np.pi)


def by_hand(events: Events, weights: Floats) -> Floats:
    """Return all the quantities but the ratio, from plain sums of these weights."""
    weights = weights * events.get("w", 1.0)
    c, phi = events["c"], events["phi"]
    cuts = (np.ones(c.size), c**2 > 0.64, c**2 < 0.09, phi**2 < 0.25)
    results = [weights @ cut for cut in cuts]
    results += [weights @ x / weights.sum() for x in (c**2, np.cos(2 * phi))]
    for x, estimate in ((3 * c**2 - 1, 0.5), (np.cos(2 * phi), 0.4)):
        for _ in range(4):
            scores = x / (1 + estimate * x)
            estimate += weights @ scores / (weights @ scores**2)
        results.append(estimate)
    return np.array(results)


def find_truth(toy: AngularToy) -> Floats:
    """Return each quantity's expected value, from very many events of known class."""
    results = []
    for seed in range(TRUTH_SAMPLES):
        events = toy.draw(np.random.default_rng([seed, 99]), TRUTH_SCALE)
        values = by_hand(events, events["truth"].astype(float))
        values[: len(SELECTIONS)] /= TRUTH_SCALE
        first, second = (np.sum(events[name] * events.get("w", 1.0)) for name in toy.ratio)
        results.append([*values, first / second])
    return np.asarray(np.mean(results, axis=0))


def _measure(toy: AngularToy, truth: Floats, seed: int) -> Measurements:
    events = toy.draw(np.random.default_rng([seed, 20]), 1)
    config = load_config(toy.config | {"fit": {"per_component": True}})
    weighted = compute_weights(config, events, 1, needs_q=False)
    result = Result(weighted)
    measured = {}
    for weight in ("sW", "sQ"):
        parts = [result.yields(weight=weight, select=cut) for cut in SELECTIONS.values()]
        parts.append(result.means(["c**2", "cos(2*phi)"], weight=weight))
        pairs = [np.array([part.values, part.errors]).reshape(2, -1) for part in parts]
        cost = result.likelihood(density, "c", "phi", weight=weight)
        minuit = Minuit(cost, curved=0.5, modulation=0.4)
        minuit.limits = [(-0.49, 0.99), (-0.99, 0.99)]
        fit = cost.estimate(minuit.migrad())
        pairs.append(np.array([[*fit.values.values()], [*fit.errors.values()]]))
        ratio = result.yields(weight=weight, component=toy.ratio[0], relative_to=toy.ratio[1])
        pairs.append(np.array([[ratio.values], [ratio.errors]]))
        measured[weight] = np.hstack(pairs) - [truth, 0 * truth]
    classic = global_s_weights(weighted.prepared)
    misses = np.full(truth.size, np.nan)
    if classic is not None:
        misses[:-1] = by_hand(events, classic[weighted.positions]) - truth[:-1]
    return measured | {"sPlot": misses}


def tables(studies: Mapping[str, Measurements]) -> Iterator[str]:
    """Yield the lines of the study's tables."""

    def pulls(study: Measurements, weight: str = "sW") -> Floats:
        misses, errors = np.moveaxis(study[weight], 1, 0)
        # A fit that ends at a limit has no error, and warns of that.
        is_at_limit = errors < 0.01 * np.nanmedian(errors, axis=0)
        return np.asarray(misses / np.where(is_at_limit, np.nan, errors))

    def error(study: Measurements, weight: str = "sW") -> Floats:
        return np.asarray(np.nanmean(study[weight][:, 1], axis=0))

    def splot_spread(study: Measurements) -> Floats:
        return np.append(np.nanstd(study["sPlot"][:, :-1], axis=0), np.nan)

    figures = {
        "Bias of sW, in errors": lambda s: np.nanmean(s["sW"][:, 0], axis=0) / error(s),
        "Pull width of sW": lambda s: np.nanstd(pulls(s), axis=0),
        "Largest pull of sW": lambda s: np.nanmax(np.abs(pulls(s)), axis=0),
        "Bias of sQ, in errors": lambda s: np.nanmean(s["sQ"][:, 0], axis=0) / error(s, "sQ"),
        "Pull width of sQ": lambda s: np.nanstd(pulls(s, "sQ"), axis=0),
        "Error of sQ over that of sW": lambda s: error(s, "sQ") / error(s),
        "Error of sW over the spread of sPlot": lambda s: error(s) / splot_spread(s),
        "Spread of sW over that of sPlot": lambda s: np.nanstd(s["sW"][:, 0], 0) / splot_spread(s),
        "Bias of sPlot, in errors of sW": lambda s: s["sPlot"].mean(axis=0) / error(s),
    }
    for title, figure in figures.items():
        rows = [
            [name, str(len(study["sW"]))]
            + ["" if np.isnan(x) else f"{x:.2f}".replace("-", "−") for x in figure(study)]
            for name, study in studies.items()
        ]
        yield from table(title, ["Sample", "Toys", *QUANTITIES], rows)


def main(toys: Mapping[str, AngularToy] = TOYS) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=400, help="of each kind")
    parser.add_argument("--only", nargs="*", choices=list(toys), default=list(toys))
    parser.add_argument("--folder", type=Path, default=Path("results/closure"))
    parser.add_argument("--resume", action="store_true", help="keep the toys in the folder")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    studies = {}
    for title in arguments.only:
        file = arguments.folder / f"precision-{list(toys).index(title)}.npz"
        if not (arguments.resume and file.exists()):
            measure = partial(_measure, toys[title], find_truth(toys[title]))
            np.savez(file, **repeat(title, measure, arguments.toys))
        studies[title] = dict(np.load(file))
    text = "\n".join(tables(studies))
    (arguments.folder / "precision.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
