"""The best constant parameters anywhere within their limits, if the data can tell them at all."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.constants import GlobalLikelihood
from qfactor_cli.global_fit.descent import State
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.local_fit.starts import ENDPOINT_POINTS
from qfactor_cli.model.factors import Factor, Peak, PeakSettings
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Setting

# The search sees a summary of the events: at most this many points, on a lattice this fine.
MOST_POINTS, LATTICE = 50_000, {1: (1 << 9, 1 << 18), 2: (1 << 6, 1 << 9)}
LINE_POINTS, DESCENTS = 9, 3
ROUGH, FINE = 1e-2, 1e-6
# Twice the NLL that a component must gain for its parameters to be fitted: three standard
# deviations, before the allowance for the places in which its peak could have turned up.
EVIDENCE = 9.0


class Found(NamedTuple):
    """The outcome of the search."""

    point: Floats
    held: set[int]
    """The parameters that stay at their starts, since their component may not be there."""
    at_limit: dict[str, str]
    """The parameters that a limit clearly holds back, with `min` or `max`."""


def find_constants(whole: GlobalLikelihood) -> Found | None:
    model, rows = whole.model, whole.rows
    if not model.floating:
        state = whole.descend(whole.start, (), ROUGH)
        return state and Found(state.point, set(), {})
    columns = {name: float(np.median(v)) for name, v in rows.thinned(1000).columns.items()}
    bounds = {name: (p.low, p.high) for name, p in model.floating.items()}
    bounds |= {name: (value, value) for name, value in columns.items()}
    peaks = [factor.peaks(bounds) for factor in model.factors]
    rough = GlobalLikelihood(model, _summary(model, rows, [peak for own in peaks for peak in own]))

    best = rough.descend(rough.start, (), ROUGH)
    for factor in model.factors:
        for peak_settings in factor.peak_settings():
            best = _best_of(
                rough, best, list(_on_bumps(rough, best, factor, peak_settings, columns)), DESCENTS
            )
    for a, p in enumerate(rough.parameters, model.n_terms):
        line, descents = np.linspace(0, 1, LINE_POINTS), 1
        if p.cusps_below is not None:
            # An optimum lies between any two events.
            line = np.linspace(0, p.unit_of(min(p.cusps_below, p.high)), ENDPOINT_POINTS)
            descents = DESCENTS
        points = np.tile(best.point if best else rough.start, (line.size, 1))
        points[:, a] = line
        best = _best_of(rough, best, list(points), descents)
    if best is None:
        return None

    held: set[int] = set()
    for terms in dict.fromkeys(tuple(model.terms_with(name)) for name in model.floating):
        inside = [name for name in model.floating if set(model.terms_with(name)) <= set(terms)]
        own = [model.n_terms + rough.names.index(name) for name in inside]
        moving = [
            peak
            for factor, some in zip(model.factors, peaks, strict=True)
            for peak in some[: len(factor.axes) * bool(factor.names & set(inside))]
        ]
        if len(terms) < model.n_terms and not _is_there(rough, best, held, terms, own, moving):
            held |= set(own)
            point = best.point.copy()
            point[own] = rough.start[own]
            best = rough.descend(rough.profile(point)[1], held, ROUGH) or best._replace(point=point)
    state = whole.descend(best.point, held, FINE)
    if state is None:
        return None
    at_limit = {}
    for a, name in enumerate(whole.names, model.n_terms):
        is_steep = state.gradient[a] ** 2 > EVIDENCE * state.hessian[a, a]
        if a not in held and state.point[a] in (0, 1) and is_steep:
            at_limit[name] = "max" if state.point[a] else "min"
    return Found(state.point, held, at_limit)


def _summary(model: Model, rows: GroupEvents, peaks: list[Peak]) -> GroupEvents:
    """Events that are much closer together than any peak is wide, merged into one."""
    if rows.columns:
        return rows.thinned(MOST_POINTS)
    (least, most), counts = LATTICE[len(model.ranges)], []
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
        return np.array([np.bincount(cells, own, size) for own in moments], dtype=float)

    totals = sum(rows.map(sums, 1 << 20), np.zeros(()))
    masses, weights, *centres = totals[:, totals[0] > 0]
    return GroupEvents(np.array(centres) / masses, np.ascontiguousarray(weights), {}, [])


def _best_of(
    fit: GlobalLikelihood, best: State | None, points: list[Floats], count: int
) -> State | None:
    """Descend from the most promising of these points."""
    ranked = sorted(map(fit.profile, points), key=lambda pair: pair[0])
    for _, point in ranked[:count]:
        state = fit.descend(point, (), ROUGH)
        if state and (best is None or state.value < best.value - ROUGH):
            best = state
    return best


def _on_bumps(
    fit: GlobalLikelihood,
    best: State | None,
    factor: Factor,
    peak_settings: PeakSettings,
    columns: dict[str, float],
) -> Iterator[Floats]:
    """Points that put the factor's peak on each of the clearest bumps that it can reach."""
    n_terms, base = fit.model.n_terms, (best.point if best else fit.start).copy()
    for a, name in enumerate(fit.names, n_terms):
        base[a] = fit.start[a] if name in factor.names else base[a]
    given = columns | fit.values(base)

    def ends(setting: Setting) -> tuple[int, list[float]]:
        """The place of the setting's parameter, and the setting at each of its limits."""
        for a, p in enumerate(fit.parameters, n_terms):
            if p.name in setting.names:
                return a, [setting.value(given | {p.name: limit}) for limit in (p.low, p.high)]
        return -1, [0.0, 0.0]

    def aim(point: Floats, setting: Setting, value: float) -> None:
        a, (at_low, at_high) = ends(setting)
        if at_low != at_high:
            p, share = (
                fit.parameters[a - n_terms],
                np.clip((value - at_low) / (at_high - at_low), 0, 1),
            )
            point[a] = np.clip(p.unit_of(p.low + share * (p.high - p.low)), 0, 1)

    low, high = (
        np.sort(ends(place := factor.settings[peak_settings.place])[1]) + peak_settings.origin
    )
    for centre, width in _bumps(fit, peak_settings.axis, low, high) if low < high else ():
        aim(point := base.copy(), place, centre - peak_settings.origin)
        for slot in peak_settings.widths:
            aim(point, factor.settings[slot], width)
        yield point


def _bumps(
    fit: GlobalLikelihood, axis: int, low: float, high: float
) -> Iterator[tuple[float, float]]:
    """For each of many widths, the two places that stand highest above their sidebands."""
    (start, stop), x, weights = fit.model.ranges[axis], fit.rows.reference[axis], fit.rows.weights
    for count in 1 << np.arange(4, 4 + max(4, int(math.log2(x.size)))):
        step = (stop - start) / count
        bins = np.minimum(((x - start) / step).astype(np.int64), count - 1)
        sums = np.pad(np.bincount(bins, weights, count), 4, mode="symmetric")
        moments = np.pad(np.bincount(bins, weights * x, count), 4)
        core, wide = (np.convolve(sums, np.ones(n), "same")[4:-3] for n in (2, 8))
        expected = np.maximum(wide - core, 0) / 3
        excess = np.sqrt(np.maximum(core, 0) + 0.4) - np.sqrt(expected + 0.4)
        places = start + step * np.arange(count + 1)
        excess[(places < low - step) | (places > high + step)] = 0
        for _ in range(2):
            if excess[k := excess.argmax()] > 0.5:
                is_inside = 0 < k < count
                centre = moments[k + 3 : k + 5].sum() / core[k] if is_inside else places[k]
                yield float(np.clip(centre, places[k] - step, places[k] + step)), 0.7 * step
            excess[max(k - 2, 0) : k + 3] = 0


def _is_there(
    fit: GlobalLikelihood,
    best: State,
    held: set[int],
    terms: tuple[int, ...],
    own: list[int],
    peaks: list[Peak],
) -> bool:
    """Whether the fit is clearly worse without these terms. If it is not, their parameters would
    only chase a fluctuation, and so make a signal out of nothing."""
    point = best.point.copy()
    point[: fit.model.n_terms] += 0.01
    point[list(terms)] = 0
    without = fit.descend(point, {*held, *terms, *own}, ROUGH)
    places = math.prod(1 + (peak.high - peak.low) / (2 * peak.width) for peak in peaks)
    return without is None or 2 * (without.value - best.value) > EVIDENCE + 2 * math.log(places)
