"""The pass over all events that gives the test of the model, and sQ unless the shapes are fixed."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli import spill
from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.hashing import scramble
from qfactor_cli.config.schema import Config
from qfactor_cli.global_fit.group import GroupFit, variables_of
from qfactor_cli.global_fit.sweights import fill_s_weights
from qfactor_cli.global_fit.variables import SLICES, Variable
from qfactor_cli.goodness.score_test import ScoreTest, run_tests
from qfactor_cli.goodness.spectra import Slicing, Spectrum, make_spectra, slice_variable
from qfactor_cli.goodness.verdict import GROUPS, verdict
from qfactor_cli.local_fit.results import ResultLayout
from qfactor_cli.local_fit.task import Events
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.prepare.shapes import grid_for


class Tested(NamedTuple):
    """The test of the model, with what it was made from."""

    verdict: dict[str, Any]
    grid: Grid
    cuts: list[Slicing]
    levels: list[NDArray[np.uint16]]
    """For each of the cuts, the level of each event."""
    spectra: list[Spectrum]
    tests: list[ScoreTest]


def weigh_and_test(
    config: Config,
    model: Model,
    events: Events,
    grid: Grid,
    starts: Integers,
    fits: Sequence[GroupFit | None],
    variables: Sequence[Variable],
    event_ids: Integers,
    steps: Sequence[float],
    folder: Path | None,
) -> tuple[Floats, Tested]:
    """Returns [column, position] of sWeights, which is empty with fixed shapes. `grid` is the one
    that the events' cells belong to, and `steps` are those to which the references are rounded."""
    cuts, levels, cells = (
        [*map(slice_variable, variables)],
        [v.levels for v in variables],
        events.cells,
    )
    own_grid = grid_for(model, fits, with_local_limits=False)
    if any(steps) or not all(map(np.array_equal, grid[:2], own_grid[:2])):
        grid, cells = own_grid, np.empty_like(cells)
        mirrors = list(map(_mirrors, events.reference, steps, model.ranges))
        for first in range(0, cells.size, 1 << 16):
            block = slice(first, first + (1 << 16))
            points = _unrounded(model, events, block, steps, mirrors)
            cells[block] = np.where(np.isnan(points).any(axis=0), -1, grid.cells_of(points))
    # Groups are one more variable, in slices of consecutive ones.
    of_group = np.unique(
        (starts[:-1] + starts[1:]) * SLICES // (2 * starts[-1]), return_inverse=True
    )[1]
    if has_groups := bool(of_group.any()):
        cuts.append(Slicing(GROUPS, np.arange(SLICES), np.arange(of_group.max() + 2.0)))
        levels.append(np.repeat(of_group.astype(np.uint16), np.diff(starts)))

    parameters = [p for p in model.floating.values() if p.cusps_below is None]
    chosen = [] if model.is_fixed else list(ResultLayout(config, model).s_weights.values())
    s_weights, weights = spill.zeros((len(chosen), cells.size), float, folder), events.weights
    expected = np.zeros((model.n_terms + len(parameters), len(cuts), SLICES, grid.weights.size))
    if model.is_fixed:
        expected[:] = (model.terms(grid.nodes, ()) * grid.weights)[:, None, None]
    for group, (fit, ends) in enumerate(zip(fits, pairwise(starts), strict=False)):
        if fit is None:
            weights = weights.copy() if weights.size else np.ones(cells.size)
            weights[slice(*ends)] = 0
            continue
        lookups, out = [own.lookup for own in cuts[: len(variables)]], s_weights[:, slice(*ends)]
        found = fill_s_weights(fit, grid, config.neighbours.n_c, lookups, chosen, out)
        # Back from the group's own unit of weight.
        found *= (
            weights[slice(*ends)].sum() if weights.size else fit.rows.size
        ) / fit.rows.weights.sum()
        expected[:, : len(variables)] += found
        if has_groups:
            expected[:, -1, of_group[group]] += found[:, 0].sum(axis=1)

    if any(steps):
        weights = np.where(cells >= 0, weights if weights.size else 1.0, 0.0)
        cells = np.maximum(cells, 0)
    spectra = make_spectra(grid, cells, weights, event_ids, cuts, levels, expected, model.n_terms)
    coordinates = len(config.neighbours.coordinates)
    fitted = dict.fromkeys((None, GROUPS), np.ones(len(parameters), dtype=bool))
    for v, variable in enumerate(variables):
        varies = [v in variables_of(p, variables, coordinates) for p in parameters]
        fitted[variable.name] = np.array(varies, dtype=bool)
    with np.errstate(all="ignore"):
        tests = run_tests(model, grid, spectra, fitted)
    outcome = verdict(model, [reference.column for reference in config.reference], tests)
    return s_weights, Tested(outcome, grid, cuts, levels, spectra, tests)


def _mirrors(values: Floats, step: float, ends: tuple[float, float]) -> tuple[float, float]:
    """The ends at which the events were cut before they were rounded, and else ±∞. The value at
    such an end is only half as common as the next one."""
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
    model: Model,
    events: Events,
    block: slice,
    steps: Sequence[float],
    mirrors: Sequence[tuple[float, float]],
) -> Floats:
    """The references, spread over the steps that rounding closed. A comb would beat against the
    cells, and pass for bumps."""
    points = events.reference[:, block].copy()
    keys = (events.event_ids if events.event_ids.size else events.entries)[block].astype(np.uint64)
    for row, step, (low, high), (a, b) in zip(points, steps, model.ranges, mirrors, strict=True):
        if step:
            keys = scramble(keys)
            row += step * (keys / 2.0**64 - 0.5)
            row += 2 * (row.clip(a, b) - row)
            # Those that still leave the range stood for events outside it.
            row[:] = np.where((row < low) | (row > high), np.nan, row)
    return points
