"""Refusing a model that would give garbage, and warning of a doubtful one, before any fit."""

import math
from collections.abc import Iterator

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.errors import InputError
from qfactor_cli.model.grid import Grid, build_grid
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Quantities
from qfactor_cli.model.user_function import UserFunction

# The variance of the signal yield, for each event, above which no sample could measure it.
MAX_VARIANCE = 1e6
# The largest probability that a sample which follows the shapes is said to have a stray event.
STRAY_CHANCE = 1e-4


def check_terms(model: Model, quantities: Quantities) -> tuple[Grid, Floats]:
    """Refuse terms that cannot be normalised, or a signal that the background can mimic. Return a
    grid, and each term's integrals at its nodes, for these values of the parameters."""
    bounds = {name: (value, value) for name, value in quantities.items()}
    for factor in (factor for factor in model.factors if isinstance(factor, UserFunction)):
        # This tries the function at the corners of its limits.
        factor.peaks(bounds | model.bounds)
    grid = build_grid(model, bounds, [quantities])
    integrals = np.array(model.terms_and_derivatives(grid.nodes, quantities, ())[0]) * grid.weights
    for name, terms in model.term_slices.items():
        areas = integrals[terms].sum(axis=1)
        if not np.allclose(areas, 1, atol=0.01):
            ranges = " and ".join(f"{low:g} to {high:g}" for low, high in model.ranges)
            cause = "is too sharp to integrate" if areas.all() else "is zero"
            raise InputError(
                f"{model.keys[name]}: the shape {cause} over the range {ranges}. "
                "Check that its parameters are in the units of the reference."
            )
    scores = integrals / np.sqrt(np.maximum(integrals.mean(axis=0), 1e-300))
    information = scores @ scores.T + 1e-10 * np.eye(model.n_terms)
    is_signal = np.arange(model.n_terms) < model.n_signal
    if np.linalg.solve(information, is_signal.astype(float))[is_signal].sum() > MAX_VARIANCE:
        raise InputError(
            "signal and background cannot be told apart: over this range the background can take "
            "the signal's shape. Check the signal's parameters and their units, widen the range, "
            "or use a simpler background."
        )
    return grid, integrals


def find_strays(
    model: Model, points: Floats, fixed_parts: Floats, quantities: Quantities, sample_size: int
) -> Floats:
    """Return the `points` at which the starting shapes expect next to no event in a sample of this
    size. Refuse a point at which every term must vanish."""
    highest = fixed_parts.max(axis=0)
    if (uncovered := np.flatnonzero(~(highest > 0))).size:
        where = ", ".join(f"{value:g}" for value in points[:, uncovered[0]])
        raise InputError(
            f"signal and background are both zero at reference = {where}, where there is an "
            "event. Narrow reference.range, or add a component that reaches there."
        )
    if model.parameters:
        highest = model.complete(fixed_parts, points, list(model.starts), quantities).max(axis=0)
    volume = math.prod(high - low for low, high in model.ranges)
    return points[:, highest < STRAY_CHANCE / (volume * sample_size)]


def stray_warnings(strays: Floats) -> Iterator[str]:
    """Yield a warning if events lie where no shape expects any, so that a faint tail decides Q."""
    if strays.size:
        where = ", ".join(f"{value:g}" for value in strays[:, 0])
        yield (
            f"{strays.shape[1]:,} of the events, as at reference = {where}, lie where no shape "
            "expects any. Each goes wholly to the shape with the longest tail. Correct the shapes "
            "or their starts, narrow reference.range, or add a component that reaches there."
        )


def endpoint_warnings(model: Model) -> Iterator[str]:
    """Yield a warning for each endpoint, such as an ARGUS cutoff, that floats in the local fits."""
    for parameter in model.parameters:
        if parameter.cusps_below is not None:
            yield (
                f"{parameter.name} floats in each neighbourhood, where it can fall short of the "
                "true end. Events there count as the other class, with too small an error. That "
                "biases Q, more so with `include_self: false`. Hold it fixed, or give it "
                "`fit: global`."
            )
