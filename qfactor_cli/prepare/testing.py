"""The pass over all events that tests the model, and gives the sWeights unless shapes are fixed."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli import spill
from qfactor_cli.arrays import Floats, Records
from qfactor_cli.compiled.hashing import scramble
from qfactor_cli.global_fit.group import variables_of
from qfactor_cli.global_fit.propagation import Gradient, covariance_of_sums
from qfactor_cli.global_fit.sweights import SWeighter
from qfactor_cli.global_fit.variables import SLICES
from qfactor_cli.goodness.in_bins import describe_fault
from qfactor_cli.goodness.score_test import ScoreTest, p_value, run_tests
from qfactor_cli.goodness.spectra import Slicing, Spectrum, make_spectra, slice_variable
from qfactor_cli.goodness.verdict import GROUPS, REJECTED, verdict
from qfactor_cli.local_fit.results import ResultLayout
from qfactor_cli.model.grid import Grid
from qfactor_cli.prepare.bin_test import BinTest
from qfactor_cli.prepare.fitted_sample import FittedSample
from qfactor_cli.wording import describe_p

# Each variable is also tested in this many narrow bands of equal content, on so many rows.
BANDS = (12, 50)
MOST_BAND_ROWS = 50_000
# The bands may add this fraction to the chance that a right model fails.
BAND_SHARE = 0.2


class ModelTest(NamedTuple):
    """The test of the model, with what it was made from."""

    verdict: dict[str, Any]
    grid: Grid
    slicings: list[Slicing]
    levels: list[NDArray[np.uint16]]
    """For each of the slicings, the level of each event."""
    spectra: list[Spectrum]
    tests: list[ScoreTest]


def weigh_and_test(
    sample: FittedSample, fit_grid: Grid, folder: Path | None
) -> tuple[Floats, float | None, ModelTest]:
    """Return the sWeights as [column, position], the error of Σ sW, and the test of the model.

    `fit_grid` is the grid of the local fits, to which the events' cells belong.
    """
    config, model, events = sample.config, sample.model, sample.events
    grid, variables, starts = sample.grid, sample.variables, sample.index.group_starts
    slicings = [slice_variable(variable) for variable in variables]
    levels = [variable.levels for variable in variables]
    slices_of_levels = [slicing.lookup for slicing in slicings]
    # Groups are one more variable, in slices of consecutive ones.
    middles = (starts[:-1] + starts[1:]) * SLICES // (2 * starts[-1])
    slice_of_group = np.unique(middles, return_inverse=True)[1]
    if has_groups := bool(slice_of_group.any()):
        slicings.append(Slicing(GROUPS, np.arange(SLICES), np.arange(slice_of_group.max() + 2.0)))
        levels.append(np.repeat(slice_of_group.astype(np.uint16), np.diff(starts)))

    parameters = [p for p in model.floating.values() if p.cusps_below is None]
    layout = ResultLayout(config, model)
    wanted = list(layout.weighted_terms.values())
    s_weights = spill.zeros((len(layout.s_weights), events.entries.size), float, folder)
    sq, sw = s_weights[: len(wanted)], s_weights[len(wanted) :]
    expected = np.zeros((model.n_terms + len(parameters), len(slicings), SLICES, grid.weights.size))
    if model.is_fixed:
        expected[:] = (model.terms(grid.nodes, ()) * grid.weights)[:, None, None]
    gradients = []
    for group, fit, span in sample.fitted_groups():
        spectra, gradient = SWeighter(fit, grid, wanted).fill(
            config.neighbours.n_c, slices_of_levels, sq[:, span], sw[:, span]
        )
        # The fit counts in the group's own unit of weight.
        unit = events.weights[span].sum() if events.weights.size else fit.rows.size
        unit /= fit.rows.weights.sum()
        spectra *= unit
        expected[:, : len(variables)] += spectra
        if has_groups:
            expected[:, -1, slice_of_group[group]] += spectra[:, 0].sum(axis=1)
        gradients.append(Gradient(fit, span.start, unit * gradient[None], unit * gradient[None]))
    yield_error = None
    if len(sw):
        terms = sw[:1] * events.weights if events.weights.size else sw[:1]
        [variance] = covariance_of_sums(terms, events.event_ids, gradients, full=False)
        yield_error = float(np.sqrt(variance))

    cells, weights = _cells_and_weights(sample, fit_grid)
    event_ids = events.event_ids
    if sample.has_unnamed_events:
        # Such rows have their own warning, and must not be blamed on the shapes.
        event_ids = np.unique(events.reference[0], return_inverse=True)[1]
    observed = make_spectra(
        grid, cells, weights, event_ids, slicings, levels, expected, model.n_terms
    )
    n_coords = len(config.neighbours.coordinates)
    # A parameter that stays at its start in some group has not adapted to the data.
    held = {name for fit in sample.fits if fit for name in fit.undetermined}
    is_free = np.array([p.name not in held for p in parameters], dtype=bool)
    is_fitted = dict.fromkeys((None, GROUPS), is_free)
    for v, variable in enumerate(variables):
        varies = [v in variables_of(p, variables, n_coords) for p in parameters]
        is_fitted[variable.name] = is_free & np.array(varies, dtype=bool)
    with np.errstate(all="ignore"):
        tests = run_tests(model, grid, observed, is_fitted)
    outcome = verdict(model, [reference.column for reference in config.reference], tests)
    if outcome["message"] and sample.smoothed:
        outcome |= _blame_templates(sample, observed[0], tests)
    elif not outcome["message"]:
        outcome |= _test_bands(sample)
    return s_weights, yield_error, ModelTest(outcome, grid, slicings, levels, observed, tests)


def _blame_templates(
    sample: FittedSample, whole: Spectrum, tests: Sequence[ScoreTest]
) -> dict[str, str]:
    """Return another `message` for a failed test, if the templates' statistics can explain it."""
    inflation = 1 + sample.template_noise(whole.yields / whole.unit)
    milder = [t._replace(chi2=t.chi2 / inflation) if len(t.scores) == 1 else t for t in tests]
    if p_value(sorted(milder, key=lambda test: test.log_p)) < REJECTED:
        return {}
    key, template = min(sample.smoothed.items(), key=lambda pair: pair[1].n_events)
    return {
        "message": f"The template of {key} has too few events, about {template.n_events:,.0f}, for "
        "so large a sample. The data differ from it by no more than its own statistics allow, but "
        "no error here covers that. Give it more events."
    }


def _test_bands(sample: FittedSample) -> dict[str, Any]:
    """Test narrow bands of each variable, which include its ends. Return what changes in the
    verdict if one fails."""
    test = BinTest(sample, MOST_BAND_ROWS, is_narrow=True)
    candidates = []
    for variable in sample.variables:
        levels = variable.levels[test.positions]
        for count in BANDS:
            _, lookup, edges = slice_variable(variable, count)
            p_values, faults = test.judge(lookup[levels], edges.size - 1)
            candidates += [
                (p_values[b], variable.name, edges[b : b + 2].tolist(), fault)
                for b, fault in faults.items()
                if np.isfinite(p_values[b])
            ]
    smallest, name, limits, fault = min(candidates, key=lambda c: c[0], default=(1.0, "", [], None))
    if fault is None or (p := float(smallest) * len(candidates) / BAND_SHARE) >= REJECTED:
        return {}
    what = describe_fault(fault, [reference.column for reference in sample.config.reference])
    message = (
        f"The model does not describe the data ({describe_p(p)}): for {name} from {limits[0]:.4g} "
        f"to {limits[1]:.4g}, {what}. Give that shape more freedom, add a component, or cut those "
        "events in input.select."
    )
    return {
        "p_value": p,
        "message": message,
        "fault": fault.kind,
        "variable": name,
        "slice": limits,
    }


def _cells_and_weights(sample: FittedSample, fit_grid: Grid) -> tuple[Records, Floats]:
    """Return each event's cell of the test's grid, and its weight in the test. The weights are
    empty if all are 1."""
    events, grid, steps = sample.events, sample.grid, sample.rounding_steps
    cells, weights = events.cells, events.weights
    if any(steps) or not all(map(np.array_equal, fit_grid[:2], grid[:2])):
        cells = np.empty_like(cells)
        mirrors = list(map(_mirrors, events.reference, steps, sample.model.ranges))
        for first in range(0, cells.size, 1 << 16):
            block = slice(first, first + (1 << 16))
            points = _unrounded(sample, block, mirrors)
            cells[block] = np.where(np.isnan(points).any(axis=0), -1, grid.cells_of(points))
    if any(steps) or not all(sample.fits):
        has_failed = [fit is None for fit in sample.fits]
        is_counted = cells >= 0
        if any(has_failed):
            is_counted &= ~np.repeat(has_failed, np.diff(sample.index.group_starts))
        weights = np.where(is_counted, weights if weights.size else 1.0, 0.0)
        cells = np.maximum(cells, 0)
    return cells, weights


def _mirrors(values: Floats, step: float, ends: tuple[float, float]) -> tuple[float, float]:
    """Return the ends at which the events were cut before they were rounded, and else ±∞. The
    value at such an end is only half as common as the next one."""
    if not step:
        return -np.inf, np.inf

    def mirror(end: float, inwards: int) -> float:
        at_end, beside = (
            np.count_nonzero((values > x - step / 4) & (values < x + step / 4))
            for x in (end, end + inwards * step)
        )
        return end if 0 < at_end < 0.75 * beside else -inwards * np.inf

    return mirror(ends[0], 1), mirror(ends[1], -1)


def _unrounded(
    sample: FittedSample, block: slice, mirrors: Sequence[tuple[float, float]]
) -> Floats:
    """Return the references, spread over the steps that rounding closed. A comb would beat against
    the cells, and pass for bumps."""
    model, events, steps = sample.model, sample.events, sample.rounding_steps
    points = events.reference[:, block].copy()
    keys = events.ids_or_entries[block].astype(np.uint64)
    for row, step, (low, high), (a, b) in zip(points, steps, model.ranges, mirrors, strict=True):
        if step:
            keys = scramble(keys)
            row += step * (keys / 2.0**64 - 0.5)
            row += 2 * (row.clip(a, b) - row)
            # Those that still leave the range stood for events outside it.
            row[:] = np.where((row < low) | (row > high), np.nan, row)
    return points
