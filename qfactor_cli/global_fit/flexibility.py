"""Letting the data decide how flexible each curve is.

A *block* is the set of basis functions by which one curve depends on one variable, or on two. Its
coefficients have the prior widths τ / order^power. Its τ and power are those that maximise the
marginal likelihood, with the NLL taken as a parabola, and it is kept only if that beats leaving it
out. This is the sparse Bayesian learning of Tipping and Faul (2003), by blocks.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.curves import HESSIAN_EVENTS, Block, Curves
from qfactor_cli.global_fit.minimiser import State, minimise, solve
from qfactor_cli.global_fit.rows import GroupEvents

WIDTHS, POWERS = np.geomspace(1e-4, 4, 47), (1.0, 2.0, 3.0)
# The logarithm of the marginal likelihood that a block of one variable, or of two, must gain.
EVIDENCE = {1: 1.0, 2: 4.0}
# A peak's position needs this many times more. A position that is free to wander can run through
# chance clumps of background, while a drift that is too small to see only widens the peak.
FOR_POSITIONS = 3.0
SHORTLIST, MOST_ROUNDS = 12, 8
LARGE_GAIN = 10.0
# Most of the work is done on a part of the events, which then grows to the whole.
FIRST_EVENTS, GROWTH = 50_000, 6
TOLERANCE = 0.01
# How much wider the prior of a fraction's block is, at the least, than that of any parameter's.
FREER = 3.0
# A parameter whose error exceeds this part of its limits is also tried at these places between
# them. The fit moves there if that lowers the NLL by a worthwhile amount.
FLAT, TRIAL_UNITS, WORTHWHILE = 0.08, (0.1, 0.25, 0.4, 0.55, 0.7, 0.85), 0.5


def fit_curves(curves: Curves, rows: GroupEvents) -> Curves | None:
    """Fit the curves, with the blocks that the data ask for. Return None if that fails."""
    sizes = [rows.size]
    while sizes[-1] > FIRST_EVENTS:
        sizes.append(sizes[-1] // GROWTH + 1)
    for some in map(rows.thinned, reversed(sizes)):
        for _ in range(MOST_ROUNDS):
            curves, state, gain = _select(*_widened(curves, some), len(curves.blocks))
            evaluate = partial(_penalised_nll, curves, some)
            if not np.isfinite(state.value):
                state = evaluate(state.point, False)._replace(hessian=state.hessian)
            if (best := minimise(evaluate, state, curves.box(), TOLERANCE)) is None:
                return None
            lowest = best if gain >= LARGE_GAIN else _leave_plateaus(curves, evaluate, best)
            curves = curves.with_coefficients(lowest.point)
            if gain < LARGE_GAIN and lowest is best:
                break
    return curves


def _leave_plateaus(
    curves: Curves, evaluate: Callable[[Floats, bool], State], best: State
) -> State:
    """Look for a lower minimum along each global parameter that the fit hardly determines.

    A tail can recede to where no event feels it, while the peak's width is learning to drift. No
    gradient then leads back, even if the data clearly have that tail.
    """
    box = curves.box()
    for index in np.flatnonzero(np.isfinite(box.upper)):
        is_moved = np.arange(best.point.size) == index
        if not solve(best.hessian, 1.0 * is_moved)[index] > FLAT**2:
            continue
        others = best.hessian[np.ix_(~is_moved, ~is_moved)]
        trials = [evaluate(np.where(is_moved, unit, best.point), False) for unit in TRIAL_UNITS]
        # What a step of Newton's method in the other coefficients would leave of each NLL.
        gradients = [trial.gradient[~is_moved] for trial in trials]
        left = np.array(
            [t.value - g @ solve(others, g) / 2 for t, g in zip(trials, gradients, strict=True)]
        )
        if not left.min() < best.value - WORTHWHILE:
            continue
        # Far from the minimum Newton's method promises too much, so the parameter is held at first.
        start = evaluate(trials[left.argmin()].point, True)
        held = box._replace(max_step=np.where(is_moved, 0, box.max_step))
        if minimise(evaluate, start, held, LARGE_GAIN, ceiling=best.value + WORTHWHILE):
            found = minimise(evaluate, start, box, TOLERANCE)
            best = found if found and found.value < best.value - WORTHWHILE else best
    return best


def _penalised_nll(curves: Curves, rows: GroupEvents, point: Floats, with_hessian: bool) -> State:
    """Return the NLL plus the prior, with `point` as the coefficients."""
    return curves.with_prior(curves.with_coefficients(point).likelihood(rows, with_hessian))


def _threshold(curves: Curves, function: int, variables: tuple[int, ...]) -> float:
    """Return the gain in log marginal likelihood that a block needs in order to be kept."""
    p = curves.functions[function].parameter
    is_position = p and p.name in curves.model.positions
    return EVIDENCE[len(variables)] * (FOR_POSITIONS if is_position else 1)


def _best_prior(hessian: Floats, score: Floats, orders: Floats) -> tuple[float, Floats]:
    """Return the most log marginal likelihood that a block can gain, and its prior's precisions.

    The gain is ½ Σ [τ² r² / (1 + τ² e) − log(1 + τ² e)], where e are the eigenvalues of the scaled
    `hessian`, which may be just a diagonal, and r is the `score`, −∇NLL, along the eigenvectors.
    """
    best, precisions = -np.inf, orders
    for power in POWERS:
        scales = orders**-power
        if hessian.ndim == 1:
            eigenvalues, r = hessian * scales**2, score * scales
        else:
            eigenvalues, vectors = np.linalg.eigh(hessian * np.outer(scales, scales))
            r = (score * scales) @ vectors
        spread = 1 + np.outer(WIDTHS**2, np.maximum(eigenvalues, 0))
        gains = 0.5 * (np.outer(WIDTHS, r) ** 2 / spread - np.log(spread)).sum(axis=1)
        if gains.max() > best:
            best, precisions = float(gains.max()), (WIDTHS[gains.argmax()] * scales) ** -2.0
    return best, precisions


def _new_block(curves: Curves, function: int, variables: tuple[int, ...]) -> Block:
    """Return a block whose coefficients are 0, and which has no prior yet."""
    zeros = np.zeros(curves.orders(variables).size)
    return Block(function, variables, zeros, zeros, zeros)


def _widened(curves: Curves, rows: GroupEvents) -> tuple[Curves, State]:
    """Return the curves with the blocks added that may improve the fit, and their NLL."""
    present, absent = {block[:2] for block in curves.blocks}, []
    for f, function in enumerate(curves.functions):
        varying = [v for v in function.variables if curves.bases[v].orders.size]
        pairs = itertools.combinations(varying, 2) if function.n_terms < 2 else ()
        absent += [_new_block(curves, f, vs) for vs in (*zip(varying), *pairs)]
    absent = [block for block in absent if block[:2] not in present]
    # One pass over the events gives the gradient for every block that there could be.
    widest = replace(curves, blocks=[*curves.blocks, *absent])
    state, events = widest.survey(rows, HESSIAN_EVENTS)
    spans = {block[:2]: span for block, span in zip(widest.blocks, widest.slices, strict=True)}
    squared = replace(widest, bases=[b._replace(table=b.table**2) for b in curves.bases])
    variances = sum(
        (squared.summed_scores(e.scores**2 * (e.weights * e.rows.weights), e.rows) for e in events),
        np.zeros(()),
    )
    gains = []
    for block in absent:
        if curves.functions[block.function].n_terms < 2:
            span, orders = spans[block[:2]], curves.orders(block.variables)
            gains.append((_best_prior(variances[span], state.gradient[span], orders)[0], block))
    wider = replace(curves, blocks=[*curves.blocks, *_shortlist(curves, gains), *_wholes(curves)])
    kept = np.r_[tuple(spans[block[:2]] for block in wider.blocks)]
    hessian = wider.information(events)
    return wider, State(state.point[kept], state.value, state.gradient[kept], hessian)


def _shortlist(curves: Curves, gains: list[tuple[float, Block]]) -> list[Block]:
    """Return the absent blocks that would most improve the fit, given what each gains alone."""
    ranked = [
        (gain - threshold, block)
        for gain, block in gains
        if gain > 0.4 * (threshold := _threshold(curves, *block[:2]))
    ]
    best = [block for _, block in sorted(ranked, key=lambda pair: -pair[0])[:SHORTLIST]]
    present = {block[:2] for block in (*curves.blocks, *best)}
    # The fractions are offered every variable with which a parameter may come to vary.
    fractions = [f for f, function in enumerate(curves.functions) if function.n_terms == 1]
    of_parameters = (b for b in (*curves.blocks, *best) if curves.functions[b.function].parameter)
    for variables in dict.fromkeys(block.variables for block in of_parameters):
        best += [
            _new_block(curves, f, variables) for f in fractions if (f, variables) not in present
        ]
    return best


def _wholes(curves: Curves) -> list[Block]:
    """Return a block of each whole polynomial for each variable with which only fractions vary."""
    singles = [block for block in curves.blocks if len(block.variables) == 1]
    of_parameters = {b.variables for b in singles if curves.functions[b.function].parameter}
    present = {block[:2] for block in singles}
    return [
        _new_block(curves, f, variables)
        for variables in sorted({block.variables for block in singles} - of_parameters)
        for f, function in enumerate(curves.functions)
        if function.n_terms > 1 and (f, variables) not in present
    ]


def _select(curves: Curves, state: State, n_old: int) -> tuple[Curves, State, float]:
    """Return the curves with only the blocks that the data support, each with its best prior.

    Also return the NLL `state` with that prior, whose value is NaN if a fitted block has gone, and
    the log marginal likelihood gained by the blocks after the first `n_old`.
    """
    blocks, spans, hessian = curves.blocks, curves.slices, state.hessian
    is_fraction = [curves.functions[block.function].parameter is None for block in blocks]
    is_kept = np.arange(state.point.size) < spans[n_old - 1].stop
    precisions = curves.concatenated("precisions")
    # The parabola is ½ βᵀHβ − targets · β.
    targets = hessian @ state.point - state.gradient + precisions * curves.concatenated("centres")
    gains = np.zeros(len(blocks))
    n_terms = [curves.functions[block.function].n_terms for block in blocks]
    for b in 2 * sorted(range(len(blocks)), key=lambda b: (is_fraction[b], -n_terms[b])):
        block, span = blocks[b], spans[b]
        if not block.variables:
            continue
        is_kept[span] = False
        alike = [c for c, other in enumerate(blocks) if other.variables == block.variables]
        of_parameters = [spans[c] for c in alike if not is_fraction[c] and is_kept[spans[c].start]]
        if n_terms[b] > 1:
            # Where a parameter varies, each term gets a block, so the whole polynomial needs none.
            if of_parameters:
                continue
            # Elsewhere the terms could together imitate it, so they must earn their place anew.
            for c in alike:
                is_kept[spans[c]] &= n_terms[c] != 1
        others = hessian[np.ix_(is_kept, is_kept)] + np.diag(precisions[is_kept])
        absorbed = solve(others, across := hessian[is_kept, span]).T
        profiled = hessian[span, span] - absorbed @ across
        score = targets[span] - absorbed @ targets[is_kept]
        gains[b], precisions[span] = _best_prior(profiled, score, curves.orders(block.variables))
        is_kept[span] = gains[b] > _threshold(curves, *block[:2])
        if (named := curves.named_precisions(*block[:2])) is not None:
            precisions[span] = np.minimum(precisions[span], named)
            is_kept[span] = True
        # A fraction is at least as free as any parameter, or a peak would widen to make up for it.
        for other in of_parameters if is_fraction[b] else ():
            before = precisions[span] if is_kept[span.start] else np.inf
            precisions[span] = np.minimum(before, precisions[other] / FREER**2)
            is_kept[span] = True
    kept = [b for b, span in enumerate(spans) if is_kept[span.start]]
    new_blocks = [blocks[b]._replace(precisions=precisions[spans[b]]) for b in kept]
    selected = replace(curves, blocks=new_blocks)
    nll = np.nan if state.point[~is_kept].any() else state.value
    hessian = hessian[np.ix_(is_kept, is_kept)]
    state = State(state.point[is_kept], nll, state.gradient[is_kept], hessian)
    return selected, selected.with_prior(state), sum(gains[b] for b in kept if b >= n_old)
