"""The slices in which the model was tested: which fit worst, what they hold, and their names."""

import math

import numpy as np

from qfactor_cli.analysis.labels import Labels
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Integers, Records
from qfactor_cli.goodness.spectra import Spectrum
from qfactor_cli.goodness.verdict import GROUPS
from qfactor_cli.prepare.prepared import GlobalFits, Prepared


def global_fits_of(prepared: Prepared) -> GlobalFits:
    if prepared.global_fits is None:
        raise ValueError("A prepared file does not hold the fits of the whole sample.")
    return prepared.global_fits


def worst_slices(prepared: Prepared, count: int) -> list[Spectrum]:
    """The one that the verdict names, then those in which any fault shows most clearly."""
    tested, worst = global_fits_of(prepared).tested, dict[int, float]()
    for test in tested.tests:
        for score in test.scores:
            key = id(score.spectrum)
            worst[key] = max(worst.get(key, 0.0), abs(score.deviations))
    named = tested.verdict.get("variable"), tuple(tested.verdict.get("slice") or ())
    slices = [own for own in tested.spectra[1:] if id(own) in worst]
    slices.sort(key=lambda own: ((own.variable, own.limits) != named, -worst[id(own)]))
    return slices[:count]


def members(prepared: Prepared, spectrum: Spectrum) -> Records:
    """Whether the spectrum holds the event at each position."""
    whole, starts = global_fits_of(prepared), prepared.index.group_starts
    is_in = np.ones(starts.size - 1, dtype=bool)
    is_in[: len(whole.fits)] = [fit is not None for fit in whole.fits]
    is_in, tested = np.repeat(is_in, np.diff(starts)), whole.tested
    siblings = [own.limits for own in tested.spectra if own.variable == spectrum.variable]
    for cut, levels in zip(tested.cuts, tested.levels, strict=True):
        if cut.name == spectrum.variable:
            is_in &= cut.lookup[levels] == siblings.index(spectrum.limits)
    return is_in


def group_names(events: WeightedEvents, positions: Integers, labels: Labels) -> list[str]:
    """Of the events at these positions. Without groups, each name is empty."""
    columns = events.config.neighbours.group_by
    with events.dataset:
        found = events.dataset.read(labels={column: column for column in columns})
    return [
        ", ".join(f"{labels(column)} = {found[column][entry]}" for column in columns)
        for entry in events.prepared.index.entries[positions]
    ]


def describe_slice(events: WeightedEvents, spectrum: Spectrum, labels: Labels) -> str:
    prepared, (low, high) = events.prepared, spectrum.limits or (0.0, 0.0)
    is_in, starts = members(prepared, spectrum), prepared.index.group_starts[:-1]
    if spectrum.variable == GROUPS:
        first, *others = group_names(events, starts[is_in[starts]], labels)
        return first + f" and {len(others)} more" * bool(others)
    variable = next(v for v in global_fits_of(prepared).variables if v.name == spectrum.variable)
    values = events.read(variable.name)[prepared.index.entries[is_in]]
    if not np.ptp(values):
        text = f"{{}} = {values[0]:.10g}"
    else:
        # Three digits of the slice's width. In a long tail, most of that width holds few events.
        width = min(high - low, 2 * np.ptp(np.quantile(values, [0.25, 0.75])) or math.inf)
        start, stop = (round(end, 2 - math.floor(math.log10(width))) + 0.0 for end in (low, high))
        sign = "≤" if high == variable.edges[-1] else "<"
        text = f"{start:.12g} ≤ {{}} {sign} {stop:.12g}"
    return text.replace("-", "−").format(labels(variable.name))
