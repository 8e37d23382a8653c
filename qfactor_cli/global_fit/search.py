"""The search for the best constant parameters anywhere within their limits."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.likelihood import GlobalLikelihood
from qfactor_cli.global_fit.minimiser import State
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.local_fit.starts import ENDPOINT_POINTS
from qfactor_cli.model.factors import Factor, Peak, PeakSettings
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Setting

MOST_POINTS = 50_000
# The fewest and the most bins along each axis, by the number of references.
BINS = {1: (1 << 9, 1 << 18), 2: (1 << 6, 1 << 9)}
LINE_POINTS, STARTS = 9, 3
ROUGH, FINE = 1e-2, 1e-6
# Twice the NLL that a component must gain for its parameters to be fitted: three standard
# deviations, before the allowance for the look-elsewhere effect.
EVIDENCE = 9.0


class ConstantFit(NamedTuple):
    """The best point of a `GlobalLikelihood`, and the parameters that the data do not settle."""

    point: Floats
    held: set[int]
    """The indices of parameters that stay at their starts, as their component may not be there."""
    at_limit: dict[str, str]
    """The parameters that a limit clearly holds back, with `min` or `max`."""


def find_constants(likelihood: GlobalLikelihood) -> ConstantFit | None:
    """Return the lowest minimum of the NLL, or None if no fit converges. The search runs on binned
    events, with each peak started on the bumps in the data, and then each parameter scanned."""
    model, rows = likelihood.model, likelihood.rows
    if not model.floating:
        state = likelihood.minimise(likelihood.start, (), ROUGH)
        return state and ConstantFit(state.point, set(), {})
    columns = {name: float(np.median(v)) for name, v in rows.thinned(1000).columns.items()}
    bounds = model.bounds | {name: (value, value) for name, value in columns.items()}
    peaks = [factor.peaks(bounds) for factor in model.factors]
    rough = GlobalLikelihood(model, _binned(model, rows, [peak for some in peaks for peak in some]))

    best = rough.minimise(rough.start, (), ROUGH)
    for factor in model.factors:
        for peak_settings in factor.peak_settings():
            starts = _starts_on_bumps(rough, best, factor, peak_settings, columns)
            best = _best_of(rough, best, starts, STARTS)
    for a, p in enumerate(rough.parameters, model.n_terms):
        line, n_starts = np.linspace(0, 1, LINE_POINTS), 1
        if p.cusps_below is not None:
            # An optimum lies between any two events.
            line = np.linspace(0, p.unit_of(min(p.cusps_below, p.high)), ENDPOINT_POINTS)
            n_starts = STARTS
        points = np.tile(best.point if best else rough.start, (line.size, 1))
        points[:, a] = line
        best = _best_of(rough, best, points, n_starts)
    if best is None:
        return None

    held: set[int] = set()
    for terms in dict.fromkeys(tuple(model.terms_with(name)) for name in model.floating):
        inside = [name for name in model.floating if set(model.terms_with(name)) <= set(terms)]
        inside = [name for name in inside if not model.floating[name].constraint]
        indices = [model.n_terms + rough.names.index(name) for name in inside]
        moving = [
            peak
            for factor, some in zip(model.factors, peaks, strict=True)
            for peak in some[: len(factor.axes) * bool(factor.names & set(inside))]
        ]
        may_be_absent = indices and len(terms) < model.n_terms
        if may_be_absent and not _is_significant(rough, best, held, terms, indices, moving):
            held |= set(indices)
            point = best.point.copy()
            point[indices] = rough.start[indices]
            best = rough.minimise(rough.profile(point)[1], held, ROUGH) or best._replace(
                point=point
            )
    state = likelihood.minimise(best.point, held, FINE)
    if state is None:
        return None
    at_limit = {}
    for a, name in enumerate(likelihood.names, model.n_terms):
        is_steep = state.gradient[a] ** 2 > EVIDENCE * state.hessian[a, a]
        if a not in held and state.point[a] in (0, 1) and is_steep:
            at_limit[name] = "max" if state.point[a] else "min"
    return ConstantFit(state.point, held, at_limit)


def _binned(model: Model, rows: GroupEvents, peaks: list[Peak]) -> GroupEvents:
    """Return the events merged in bins much narrower than any peak, to speed up the search.
    Events whose shapes depend on columns cannot be merged, so they are thinned instead."""
    if rows.columns:
        return rows.thinned(MOST_POINTS)
    (least, most), counts = BINS[len(model.ranges)], []
    if any(p.cusps_below is not None for p in model.floating.values()):
        least = min(most, 1 << 14)
    for axis, (low, high) in enumerate(model.ranges):
        narrowest = min((peak.width for peak in peaks if peak.axis == axis), default=np.inf)
        counts.append(int(np.clip(4 * (high - low) / max(narrowest, 1e-300), least, most)))

    def sums(some: GroupEvents, _: slice) -> Floats:
        cells, sizes = np.zeros(some.size, dtype=np.int64), np.abs(some.weights)
        for x, count, (low, high) in zip(some.reference, counts, model.ranges, strict=True):
            cells = cells * (count + 1) + ((x - low) * (count / (high - low))).astype(np.int64)
        size = math.prod(count + 1 for count in counts)
        moments = (sizes, some.weights, *(sizes * some.reference))
        return np.array([np.bincount(cells, moment, size) for moment in moments], dtype=float)

    totals = sum(rows.map(sums, 1 << 20), np.zeros(()))
    sizes, weights, *centres = totals[:, totals[0] > 0]
    return GroupEvents(np.array(centres) / sizes, np.ascontiguousarray(weights), {}, [])


def _best_of(
    fit: GlobalLikelihood, best: State | None, points: Iterable[Floats], count: int
) -> State | None:
    """Minimise from the `count` most promising points, and return the lowest minimum, or `best`."""
    ranked = sorted(map(fit.profile, points), key=lambda pair: pair[0])
    for _, point in ranked[:count]:
        state = fit.minimise(point, (), ROUGH)
        if state and (best is None or state.value < best.value - ROUGH):
            best = state
    return best


def _starts_on_bumps(
    fit: GlobalLikelihood,
    best: State | None,
    factor: Factor,
    peak_settings: PeakSettings,
    columns: dict[str, float],
) -> Iterator[Floats]:
    """Yield starting points that put the factor's peak on each clear bump that it can reach."""
    n_terms, base = fit.model.n_terms, (best.point if best else fit.start).copy()
    for a, name in enumerate(fit.names, n_terms):
        base[a] = fit.start[a] if name in factor.names else base[a]
    given = columns | fit.values(base)

    def ends(setting: Setting) -> tuple[int, list[float]]:
        """Return the index of the setting's parameter, and the setting at each of its limits."""
        for a, p in enumerate(fit.parameters, n_terms):
            if p.name in setting.names:
                return a, [setting.value(given | {p.name: limit}) for limit in (p.low, p.high)]
        return -1, [0.0, 0.0]

    def aim(point: Floats, setting: Setting, value: float) -> None:
        """Move the setting's parameter in `point` so that the setting comes close to `value`."""
        a, (at_low, at_high) = ends(setting)
        if at_low != at_high:
            p = fit.parameters[a - n_terms]
            fraction = np.clip((value - at_low) / (at_high - at_low), 0, 1)
            point[a] = np.clip(p.unit_of(p.low + fraction * (p.high - p.low)), 0, 1)

    position = factor.settings[peak_settings.place]
    low, high = np.sort(ends(position)[1]) + peak_settings.origin
    for centre, width in _find_bumps(fit, peak_settings.axis, low, high) if low < high else ():
        aim(point := base.copy(), position, centre - peak_settings.origin)
        for slot in peak_settings.widths:
            aim(point, factor.settings[slot], width)
        yield point


def _find_bumps(
    fit: GlobalLikelihood, axis: int, low: float, high: float
) -> Iterator[tuple[float, float]]:
    """Yield the (centre, width) of bumps from `low` to `high` in one reference: for each of many
    widths, the two that stand highest above their sidebands."""
    (start, stop), x, weights = fit.model.ranges[axis], fit.rows.reference[axis], fit.rows.weights
    for count in 1 << np.arange(4, 4 + max(4, int(math.log2(x.size)))):
        step = (stop - start) / count
        bins = np.minimum(((x - start) / step).astype(np.int64), count - 1)
        sums = np.pad(np.bincount(bins, weights, count), 4, mode="symmetric")
        moments = np.pad(np.bincount(bins, weights * x, count), 4)
        core, wide = (np.convolve(sums, np.ones(n), "same")[4:-3] for n in (2, 8))
        expected = np.maximum(wide - core, 0) / 3
        excess = np.sqrt(np.maximum(core, 0) + 0.4) - np.sqrt(expected + 0.4)
        edges = start + step * np.arange(count + 1)
        excess[(edges < low - step) | (edges > high + step)] = 0
        for _ in range(2):
            if excess[k := excess.argmax()] > 0.5:
                is_inside = 0 < k < count
                centre = moments[k + 3 : k + 5].sum() / core[k] if is_inside else edges[k]
                yield float(np.clip(centre, edges[k] - step, edges[k] + step)), 0.7 * step
            excess[max(k - 2, 0) : k + 3] = 0


def _is_significant(
    fit: GlobalLikelihood,
    best: State,
    held: set[int],
    terms: tuple[int, ...],
    indices: list[int],
    peaks: list[Peak],
) -> bool:
    """Return whether the fit is clearly worse without these terms, allowing for the look-elsewhere
    effect of their `peaks`. If not, their parameters, at `indices`, would chase a fluctuation."""
    point = best.point.copy()
    point[: fit.model.n_terms] += 0.01
    point[list(terms)] = 0
    without = fit.minimise(point, {*held, *terms, *indices}, ROUGH)
    trials = math.prod(1 + (peak.high - peak.low) / (2 * peak.width) for peak in peaks)
    return without is None or 2 * (without.value - best.value) > EVIDENCE + 2 * math.log(trials)
