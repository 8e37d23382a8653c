"""The paper's six figures, and a summary of them for the manual."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qfactor_cli import Result, Yields

Floats: TypeAlias = NDArray[np.float64]
Drawing: TypeAlias = Callable[[Figure, Result], None]

BLUE, RED, GREY = "#0072b2", "#d55e00", "#c8c8c8"
MASS_EDGES, COS_THETA_EDGES = np.linspace(0.68, 0.88, 81), np.linspace(-1, 1, 21)
PHI_EDGES = np.linspace(-np.pi, np.pi, 21)
CENTRES = (COS_THETA_EDGES[1:] + COS_THETA_EDGES[:-1]) / 2


def save(draw: Drawing, result: Result, path: Path) -> None:
    draw(figure := Figure(layout="constrained"), result)
    figure.savefig(path, dpi=110)


def _angles(figure: Figure, result: Result, *, extracted: bool) -> None:
    signal = result["Q"] if extracted else result.read("is_signal")
    titles = ("Weighted by Q", "Weighted by 1 − Q") if extracted else ("Signal", "Background")
    panels = zip(("All events", *titles), (None, signal, 1 - signal), strict=True)
    figure.set_size_inches(12, 3.6)
    points, edges = (result.read("cos_theta"), result.read("phi")), [COS_THETA_EDGES, PHI_EDGES]
    for axes, (title, weights) in zip(figure.subplots(1, 3), panels, strict=True):
        figure.colorbar(axes.hist2d(*points, edges, weights=weights, vmin=0)[3])
        axes.set(xlabel="cos θ", ylabel="φ (rad)", title=title)


def _mass(axes: Axes, result: Result, *, extracted: bool) -> None:
    mass = result.read("m3pi")
    axes.stairs(np.histogram(mass, MASS_EDGES)[0], MASS_EDGES, color="black", label="All events")
    background = np.histogram(mass, MASS_EDGES, weights=1 - result.read("is_signal"))[0]
    axes.stairs(background, MASS_EDGES, fill=True, color=GREY, label="Generated\nbackground")
    if extracted:
        found = result.yields("m3pi", bins=MASS_EDGES, weight="background").values
        axes.stairs(found, MASS_EDGES, color=RED, lw=1.5, baseline=None, label="Weighted\nby 1 − Q")
    axes.set(xlabel="m(3π) (GeV/c²)", ylabel="Events / 2.5 MeV/c²", xlim=MASS_EDGES[[0, -1]])
    axes.locator_params(nbins=5)
    axes.legend(frameon=False, loc="upper left")


def _against_truth(axes: Axes, result: Result) -> None:
    axes.plot(result.read("true_Q"), result["Q"], ".", ms=1, alpha=0.4, color=BLUE)
    axes.plot([0, 1], [0, 1], color=RED, lw=1)
    axes.set(xlabel="Generated Q", ylabel="Calculated Q", xlim=(0, 1), ylim=(0, 1))


def _compare_q(figure: Figure, result: Result) -> None:
    figure.set_size_inches(10, 4)
    left, right = figure.subplots(1, 2)
    _against_truth(left, result)
    misses = result["Q"] - result.read("true_Q")
    right.hist(misses, 100, (-0.25, 0.25), color=BLUE)
    title = f"rms {np.sqrt(np.mean(misses**2)):.3f}"
    right.set(xlabel="Calculated − generated Q", ylabel="Events", title=title)


def _cos_theta(result: Result) -> tuple[Yields, Floats]:
    """The extracted yields and the generated ones."""
    cos_theta, signal = result.read("cos_theta"), result.read("is_signal")
    generated = np.histogram(cos_theta, COS_THETA_EDGES, weights=signal)[0]
    return result.yields("cos_theta", bins=COS_THETA_EDGES), generated


def _yields(axes: Axes, found: Yields, generated: Floats, errors: Floats) -> None:
    axes.stairs(
        generated, COS_THETA_EDGES, color="black", ls="--", baseline=None, label="Generated signal"
    )
    axes.errorbar(CENTRES, found.values, errors, fmt="o", ms=4, color=BLUE, label="Weighted by Q")
    axes.set(xlabel="cos θ", ylabel="Signal yield", xlim=(-1, 1), ylim=(0, None))
    axes.locator_params(nbins=5)
    axes.legend(frameon=False, loc="upper center")


def _compare_errors(figure: Figure, result: Result) -> None:
    """As in the paper, the generated counts are known, so the Poisson error is left out."""
    figure.set_size_inches(10, 4)
    left, right = figure.subplots(1, 2)
    found, generated = _cos_theta(result)
    _yields(left, found, generated, found.fit_correlated)
    right.plot(CENTRES, found.fit_correlated, "o", color=BLUE, label="Fully correlated")
    right.stairs(
        found.fit_uncorrelated, found.edges[0], fill=True, color=GREY, label="Uncorrelated"
    )
    miss = np.abs(found.values - generated)
    right.plot(CENTRES, miss, "s", color="black", mfc="none", label="|Calculated − generated|")
    right.set(xlabel="cos θ", ylabel="Error on the yield", xlim=(-1, 1))
    right.set_ylim(0, 1.35 * found.fit_correlated.max())
    right.legend(frameon=False, loc="upper center")


def _summary(figure: Figure, result: Result) -> None:
    figure.set_size_inches(11.5, 3.4)
    left, middle, right = figure.subplots(1, 3)
    _mass(left, result, extracted=True)
    _against_truth(middle, result)
    found, generated = _cos_theta(result)
    _yields(right, found, generated, found.errors)


FIGURES: dict[str, Drawing] = {
    "1-generated-angles": partial(_angles, extracted=False),
    "2-generated-mass": lambda figure, result: _mass(figure.subplots(), result, extracted=False),
    "3-extracted-angles": partial(_angles, extracted=True),
    "4-extracted-mass": lambda figure, result: _mass(figure.subplots(), result, extracted=True),
    "5-calculated-q": _compare_q,
    "6-errors": _compare_errors,
    "summary": _summary,
}
