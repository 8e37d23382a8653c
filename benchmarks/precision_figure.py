"""The figure that sets sW beside a global sPlot, on toys whose shapes are steady or drift."""

import io
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from benchmarks.drifting_toys import EDGES, SHARES
from benchmarks.paper_figures import BLUE, RED
from benchmarks.precision_toys import TOYS, AngularToy
from benchmarks.toys import Measurements, repeat, table
from qfactor_cli.analysis.overlays import global_s_weights
from qfactor_cli.analysis.weighted import compute_weights
from qfactor_cli.api import Result
from qfactor_cli.config.load import load_config

TOYS_PER_PANEL = 100
# Both toys expect 20,000 events at 20% purity.
TRUTH = 4000 * SHARES
TITLES = {
    "Steady": "One shape everywhere: sW is as precise as sPlot",
    "Drifting": "The shapes drift: sPlot is biased, and sW is not",
}
STYLES = {"Global sPlot": (RED, "v"), "sW": (BLUE, "o"), "sQ": ("0.5", "s")}


def _measure(toy: AngularToy, seed: int) -> Measurements:
    """Return how far each weight's yields miss the truth, in per cent."""
    events = toy.draw(np.random.default_rng([seed, 21]), 1)
    weighted = compute_weights(load_config(toy.config), events, 1, needs_q=False)
    weights = {name: Result(weighted).weights(weight=name) for name in ("sW", "sQ")}
    weights["Global sPlot"] = global_s_weights(weighted.prepared)[weighted.positions]
    return {
        name: 100 * (np.histogram(events["c"], EDGES, weights=values)[0] / TRUTH - 1)
        for name, values in weights.items()
    }


def measure() -> dict[str, Measurements]:
    """Run the toys, and print the numbers that the figure shows."""
    studies = {name: repeat(name, partial(_measure, TOYS[name]), TOYS_PER_PANEL) for name in TITLES}
    rows = [
        [name, weight, *(f"{x.mean():+.1f} ± {x.std(ddof=1):.1f}" for x in misses.T)]
        for name, study in studies.items()
        for weight, misses in study.items()
    ]
    headings = ["Sample", "Weight", *(f"c from {edge:+.1f}" for edge in EDGES[:-1])]
    print(*table("Bias ± spread of the yield, in per cent", headings, rows), sep="\n")
    return studies


def draw(studies: dict[str, Measurements]) -> bytes:
    """Draw the mean and the spread of each weight's yields, with a panel for each kind of toy."""
    figure = Figure((10, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True, gridspec_kw={"wspace": 0.05})
    centres = (EDGES[1:] + EDGES[:-1]) / 2
    for axes, (name, study) in zip(panels, studies.items(), strict=True):
        axes.axhline(0, color="black", lw=0.8)
        for number, (weight, (colour, marker)) in enumerate(STYLES.items()):
            bias, spread = study[weight].mean(axis=0), study[weight].std(axis=0, ddof=1)
            places = centres + 0.08 * (number - 1)
            axes.errorbar(places, bias, spread, fmt=marker, color=colour, capsize=3, label=weight)
        axes.set(title=TITLES[name], xlabel="Coordinate c", xlim=(-1, 1), xticks=EDGES)
        axes.grid(axis="x", color="0.9")
    panels[0].set_ylabel("Signal yield − truth (%)")
    title = f"Mean and spread of {TOYS_PER_PANEL} toys"
    panels[0].legend(title=title, loc="upper center", ncols=3, edgecolor="none", framealpha=1)
    figure.savefig(buffer := io.BytesIO(), dpi=200)
    return buffer.getvalue()
