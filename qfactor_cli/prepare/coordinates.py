"""Scaling the coordinates, with warnings for what would spoil the neighbourhoods quietly."""

import re

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.messages import warn
from qfactor_cli.neighbours.index import LEAF_SIZE, Index
from qfactor_cli.neighbours.metric import Axis, make_axis
from qfactor_cli.prepare.sample import Sample, moves_with, some_positions

SQUASHED = 0.1
# How many standard deviations hold 98% of a Gaussian.
BULK_DEVIATIONS = 4.65
MANY_VALUES = 20
# Values should span about one period; a difference of two angles spans two.
PERIODS_SPANNED = (0.05, 2.5)
LARGE_PILE, MANY_IN_PILES = 5, 0.01


def make_axes(config: Config, sample: Sample) -> list[Axis]:
    """Scale each coordinate, and warn of any that would spoil the neighbourhoods."""
    coordinates = config.neighbours.coordinates
    axes = []
    few = some_positions(sample.entries.size)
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
        if coordinate.period is not None:
            turns = float(np.ptp(values)) / coordinate.period
            if not PERIODS_SPANNED[0] < turns < PERIODS_SPANNED[1]:
                warn(
                    f"{name} runs from {values.min():g} to {values.max():g}, which is {turns:.2g} "
                    f"times its period of {coordinate.period:g}. Are degrees and radians mixed up?"
                )
        elif is_azimuth(name, values) and coordinate.scale is None:
            warn(
                f"{name} looks like an azimuth, but has no period, so events at its two ends are "
                f"not neighbours. Write it as {{column: {name}, period: 2*pi}}."
            )
        is_from_data = scale in ("range", "std") and coordinate.period is None
        extent = axis.scale * (BULK_DEVIATIONS if scale == "std" else 1)
        if is_from_data and len(coordinates) > 1 and (bulk := squashed_bulk(values, extent)):
            low, high = bulk
            warn(
                f"Outliers set the scale of {name}: most events lie in {low:g} to {high:g}, "
                f"but its {scale} is {axis.scale:g}, so it hardly counts in distances. "
                "Use scale: rank or a number, or remove them with input.select."
            )
        for reference, fitted in zip(config.reference, sample.reference, strict=True):
            if moves_with(values[few], fitted[few]):
                warn(
                    f"The coordinate {name} is the reference {reference.column}, or a function of "
                    "it. Neighbours then share one value of it and the fits mean nothing. Remove "
                    "it from neighbours.coordinates."
                )
    return axes


def is_azimuth(name: str, values: Floats) -> bool:
    """Tell whether these values fill −π to π or 0 to 2π, as closely as so many could."""
    low, high = float(values.min()), float(values.max())
    if re.search("phi|φ|ϕ", name, re.IGNORECASE):
        return 0.9 < (high - low) / (2 * np.pi) < 1.0001
    # The span alone could be chance, as for |η| < 3.1.
    slack = min(2e-4 + 150 / values.size, 0.03)
    return any(
        -1e-3 < low - end < slack and -1e-3 < end + 2 * np.pi - high < slack for end in (-np.pi, 0)
    )


def squashed_bulk(values: Floats, extent: float) -> tuple[float, float] | None:
    """Return the interval in which most values lie, if that is a small part of `extent`."""
    few = np.sort(values[some_positions(values.size)])
    # A marker such as −999 can be too common to count as a tail, but it lies beyond a wide gap.
    cut = int(np.diff(few).argmax()) + 1
    larger = few[:cut] if cut > few.size / 2 else few[cut:]
    if (
        np.ptp(larger) < SQUASHED * min(extent, np.ptp(few))
        and np.unique(larger).size > MANY_VALUES
    ):
        few = larger
    # Rounded inwards, so that one stray counts as an outlier in a small sample too.
    low = float(np.quantile(few, 0.01, method="higher"))
    high = float(np.quantile(few, 0.99, method="lower"))
    return (low, high) if high - low < SQUASHED * extent else None


def warn_of_piles(index: Index, n_c: int) -> None:
    """Warn if many events have exactly the same coordinates, and so share one fit."""
    sizes = index.leaf_sizes()
    piles = sizes[sizes > max(LEAF_SIZE, LARGE_PILE * n_c)]
    if (share := piles.sum() / sizes.sum()) > MANY_IN_PILES:
        warn(
            f"{share:.0%} of the events share their exact coordinates with many others, up to "
            f"{piles.max():,} at one point. All events at such a point get the same {n_c} "
            "neighbours, so their weights rest on one small fit. Add a coordinate that tells them "
            "apart, or raise n_c."
        )
