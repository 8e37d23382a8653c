"""Histograms of a fitted sample, in slices within which the peak hardly drifts."""

import functools
import re

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.candidates.binned import Histograms, fine_edges
from qfactor_cli.candidates.replacing import PEAKS, core_among, peak_size
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.rows import GroupEvents, weight_unit
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.model.factors import BuiltIn, Factor
from qfactor_cli.model.parameters import Setting
from qfactor_cli.model.shapes import SHAPES
from qfactor_cli.prepare.fitted_sample import FittedSample

MOST_SLICES, LEAST_SIGNAL = 4, 200
# A peak drifts if its mean or width spreads by this fraction of the width.
DRIFT = 0.08
LOOKED_AT = 2000


def _some_quantities(sample: FittedSample) -> dict[str, Floats]:
    """Return each floating parameter and column of the shapes, at some events of all the groups."""
    parts: dict[str, list[Floats]] = {}
    for _, fit, _ in sample.fitted_groups():
        rows = fit.rows.thinned(1 + LOOKED_AT * fit.rows.size // sample.index.entries.size)
        for name, values in (fit.values_at(rows) | rows.columns).items():
            parts.setdefault(name, []).append(np.broadcast_to(values, rows.size))
    return {name: np.concatenate(arrays) for name, arrays in parts.items()}


def typical_values(sample: FittedSample) -> dict[str, float]:
    """Return the median of each floating parameter, and of each column that a shape depends on."""
    return {name: float(np.median(values)) for name, values in _some_quantities(sample).items()}


def standard_peaks(sample: FittedSample) -> list[Factor]:
    """Return the model's factors that are built-in peaks of one reference, the signal's first."""
    shapes, factors = list(SHAPES), sample.model.factors
    return [f for f in factors if isinstance(f, BuiltIn) and shapes[f.kind] in PEAKS]


def drifting_setting(sample: FittedSample) -> Setting | None:
    """Return the signal's mean or width, whichever drifts more, if either does.

    In one histogram of all events, a width that drifts would look like two tails.
    """
    peaks = [factor for factor in standard_peaks(sample) if factor.key.startswith("signal")]
    if not (peaks and sample.fits):
        return None
    quantities, values = _some_quantities(sample), typical_values(sample)
    first = peaks[0].key.rpartition(".parts.")[0]
    parts = [f for f in peaks if re.fullmatch(rf"{first}\.parts\.\d+", f.key)] or peaks[:1]
    core = parts[core_among(parts, sample.model, values)]

    def spread(setting: Setting) -> float:
        return float(np.std(setting.value(quantities)))

    setting = max((core.settings[k] for k in ("mean", "sigma") if k in core.settings), key=spread)
    return setting if spread(setting) > DRIFT * peak_size(core, values) else None


def setting_at(setting: Setting, fit: GroupFit, rows: GroupEvents) -> Floats:
    """Return a shape's parameter at each of these events of one group."""

    def at(block: GroupEvents, _: slice) -> Floats:
        return np.broadcast_to(setting.value(fit.values_at(block) | block.columns), block.size)

    return np.concatenate([*rows.map(at)])


def slice_numbers(key: Floats, signal: float) -> Integers:
    """Return each event's slice of `key`. There are fewer slices for fewer `signal` events."""
    count = int(np.clip(signal / LEAST_SIGNAL, 1, MOST_SLICES))
    numbers = np.searchsorted(np.quantile(key, np.arange(1, count) / count), key)
    return np.unique(numbers, return_inverse=True)[1]


def histograms_of(sample: FittedSample, dataset: Dataset) -> tuple[Histograms, float]:
    """Return the sample's histograms, and the weight that one count in them stands for."""
    model, events = sample.model, sample.events
    size, values = sample.index.entries.size, typical_values(sample)
    weights = events.weights_or_ones
    unit = weight_unit(weights, events.event_ids)
    bins, lows, widths = np.zeros(size, dtype=np.int64), [], []
    for axis, spans in enumerate(model.spans):
        sizes = [peak_size(f, values) for f in standard_peaks(sample) if f.axes == [axis]]
        narrowest = min(sizes, default=(spans[-1][1] - spans[0][0]) / 100)
        edges = fine_edges(spans, narrowest, len(model.spans))
        lows.append(np.concatenate([e[:-1] for e in edges]))
        widths.append(np.concatenate([np.diff(e) for e in edges]))
        along = np.searchsorted(lows[-1][1:], events.reference[axis], "right")
        bins = bins * lows[-1].size + along
    low, width = (np.reshape(np.meshgrid(*x, indexing="ij"), (len(x), -1)) for x in (lows, widths))

    slices = np.zeros(size, dtype=np.int64)
    if setting := drifting_setting(sample):
        key = np.zeros(size)
        for _, fit, span in sample.fitted_groups():
            key[span] = setting_at(setting, fit, fit.rows)
        signal = sum(
            fit.rows.weights.sum()
            * fit.curves.at(fit.rows.thinned(LOOKED_AT)).fractions[: model.n_signal].sum(0).mean()
            for _, fit, _ in sample.fitted_groups()
        )
        slices = slice_numbers(key, signal)
    members = [slices == k for k in range(slices.max() + 1)]
    counts = np.array([np.bincount(bins[m], weights[m], low.shape[1]) for m in members]) / unit

    @functools.cache
    def medians(expression: str) -> list[float]:
        with dataset:
            column = dataset.read(numbers={"parameter": expression})["parameter"][events.entries]
        return [float(np.median(column[m])) for m in members]

    return Histograms(low + width / 2, width, counts, medians), unit
