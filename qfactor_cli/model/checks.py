"""Refusing a model that would give garbage, before any fit begins."""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.errors import InputError
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model

# The variance of the signal yield, for each event, above which no sample could measure it.
MAX_VARIANCE = 1e6


def check_terms(model: Model, grid: Grid) -> None:
    """Every term has its area in the range, and signal can be told from background."""
    masses = model.complete(grid.masses, grid.nodes, list(model.starts))
    for name, terms in model.term_slices.items():
        areas = masses[terms].sum(axis=1)
        if not np.allclose(areas, 1, atol=0.01):
            ranges = " and ".join(f"{low:g} to {high:g}" for low, high in model.ranges)
            cause = "is too sharp to integrate" if areas.all() else "is zero"
            raise InputError(
                f"{model.components[name][0].key}: the shape {cause} over the range {ranges}. "
                "Check that its parameters are in the units of the reference."
            )
    scores = masses / np.sqrt(np.maximum(masses.mean(axis=0), 1e-300))
    information = scores @ scores.T + 1e-10 * np.eye(model.n_terms)
    is_signal = np.arange(model.n_terms) < model.n_signal
    if np.linalg.solve(information, is_signal.astype(float))[is_signal].sum() > MAX_VARIANCE:
        raise InputError(
            "signal and background cannot be told apart: over this range the background can take "
            "the signal's shape. Check the signal's parameters and their units, widen the range, "
            "or use a simpler background."
        )


def check_coverage(points: Floats, fixed_parts: Floats) -> None:
    """No event lies where every term vanishes."""
    if (uncovered := np.flatnonzero(~(fixed_parts.max(axis=0) > 0))).size:
        where = ", ".join(f"{value:g}" for value in points[:, uncovered[0]])
        raise InputError(
            f"signal and background are both zero at reference = {where}, where there is an "
            "event. Narrow reference.range, or add a component that reaches there."
        )
