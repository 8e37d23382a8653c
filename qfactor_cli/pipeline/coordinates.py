"""Scaling the coordinates, with warnings for what would spoil the neighbourhoods quietly."""

from collections.abc import Callable

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.neighbours.metric import Axis, make_axis
from qfactor_cli.pipeline.sample import Sample

LOOKED_AT = 20_000
SQUASHED = 0.1
SAME_AS_REFERENCE = 0.98


def make_axes(config: Config, sample: Sample, warn: Callable[[str], None]) -> list[Axis]:
    coordinates, axes = config.neighbours.coordinates, []
    few = slice(None, None, max(1, sample.entries.size // LOOKED_AT))
    for i, (coordinate, values) in enumerate(zip(coordinates, sample.coordinates, strict=True)):
        name, scale = coordinate.column, coordinate.scale or config.neighbours.scale
        axes.append(axis := make_axis(values, scale, coordinate.period))
        if not axis.scale:
            warn(f"The coordinate {name} is constant, so it plays no part in finding neighbours.")
            continue
        span = float(axis.values.max()) - float(axis.values.min())
        if not (1e-300 < axis.scale < 1e300 and 1e-100 < span / axis.scale < 1e100):
            raise InputError(
                f"neighbours.coordinates.{i}: {name} spans {span:g} and its scale is "
                f"{axis.scale:g}, too extreme for distances. Change the scale, or remove stray "
                "values with input.select."
            )
        low, high = np.quantile(axis.values[few], [0.01, 0.99])
        is_by_range = scale == "range" and coordinate.period is None and len(coordinates) > 1
        if is_by_range and high - low < SQUASHED * span:
            warn(
                f"Outliers set the scale of {name}: 98% of the events lie in {low:g} to {high:g}, "
                f"but its range is {span:g}, so it hardly counts in distances. Use scale: rank "
                "or a number, or remove them with input.select."
            )
        for reference, masses in zip(config.reference, sample.reference, strict=True):
            if _moves_with(values[few], masses[few]):
                warn(
                    f"The coordinate {name} is the reference {reference.column}, or a function of "
                    "it. Neighbours then share one value of it and the fits mean nothing. Remove "
                    "it from neighbours.coordinates."
                )
    return axes


def _moves_with(values: Floats, reference: Floats) -> bool:
    """Whether events that are adjacent in the reference are also adjacent in this coordinate."""
    ranks = np.unique(values, return_inverse=True)[1][np.argsort(reference, kind="stable")]
    return bool(np.mean(np.diff(ranks) ** 2.0) < 2 * (1 - SAME_AS_REFERENCE) * ranks.var())
