"""Letting the data decide how flexible each curve is.

The coefficients of a block have the prior widths τ / order^power. Its τ and power are those that
maximise the marginal likelihood, with the NLL taken as a parabola, and it is kept only if that
beats leaving it out. This is the sparse Bayesian learning of Tipping and Faul (2003), by blocks.
"""

import itertools
from dataclasses import replace

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.curves import Block, Curves
from qfactor_cli.global_fit.descent import State, descend, solve
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.global_fit.variables import PAIRED

WIDTHS, POWERS = np.geomspace(1e-4, 4, 47), (1.0, 2.0, 3.0)
# The logarithm of the marginal likelihood that a block of one variable, or of two, must gain.
EVIDENCE = {1: 1.0, 2: 4.0}
# A peak's position needs this many times more. A position that is free to wander can run through
# chance clumps of background, while a drift that is too small to see only widens the peak.
FOR_POSITIONS = 3.0
SHORTLIST, MOST_ROUNDS, LARGE_GAIN = 12, 8, 10.0
# Most of the work is done on a part of the events, which then grows to the whole.
FIRST_EVENTS, GROWTH = 50_000, 6
TOLERANCE = 0.01
# How much wider the prior of a share's block is, at the least, than that of any shape's.
FREER = 3.0


def fit_curves(curves: Curves, rows: GroupEvents) -> Curves | None:
    """None if the fit does not converge."""
    sizes = [rows.size]
    while sizes[-1] > FIRST_EVENTS:
        sizes.append(sizes[-1] // GROWTH + 1)
    for some in map(rows.thinned, reversed(sizes)):
        for _ in range(MOST_ROUNDS):
            wider = replace(curves, blocks=[*curves.blocks, *_shortlist(curves, some)])
            curves, state, gain = _choose(wider, wider.likelihood(some, True), len(curves.blocks))

            def evaluate(
                point: Floats, hessian: bool, curves: Curves = curves, some: GroupEvents = some
            ) -> State:
                return curves.with_prior(curves.moved(point).likelihood(some, hessian))

            is_moved = not np.isfinite(state.value)
            first = (
                evaluate(state.point, False)._replace(hessian=state.hessian) if is_moved else state
            )
            if (best := descend(evaluate, first, curves.box(), TOLERANCE)) is None:
                return None
            curves = curves.moved(best.point)
            if gain < LARGE_GAIN:
                break
    return curves


def _needed(curves: Curves, function: int, variables: tuple[int, ...]) -> float:
    p = curves.functions[function].parameter
    return EVIDENCE[len(variables)] * (
        FOR_POSITIONS if p and p.name in curves.model.positions else 1
    )


def _evidence(matrix: Floats, pulls: Floats, orders: Floats) -> tuple[float, Floats]:
    """The best gain of a block with this Hessian and this downward gradient, and the precisions
    that give it: ½ Σ [τ² r² / (1 + τ² e) − log(1 + τ² e)], over the scaled Hessian's modes."""
    best, precisions = -np.inf, orders
    for power in POWERS:
        scales = orders**-power
        if matrix.ndim == 1:
            modes, reach = matrix * scales**2, pulls * scales
        else:
            modes, vectors = np.linalg.eigh(matrix * np.outer(scales, scales))
            reach = (pulls * scales) @ vectors
        spread = 1 + np.outer(WIDTHS**2, np.maximum(modes, 0))
        gains = 0.5 * (np.outer(WIDTHS, reach) ** 2 / spread - np.log(spread)).sum(axis=1)
        if gains.max() > best:
            best, precisions = float(gains.max()), (WIDTHS[gains.argmax()] * scales) ** -2.0
    return best, precisions


def _shortlist(curves: Curves, rows: GroupEvents) -> list[Block]:
    """The absent blocks with the most evidence, judged as if each stood alone."""
    bases, net = curves.bases, float(rows.weights.sum())
    flexible = [f for f, function in enumerate(curves.functions) if function.variables]
    if not flexible:
        return []
    starts = np.cumsum([0, *(len(basis.table[:PAIRED]) for basis in bases)])

    def sums(some: GroupEvents) -> list[Floats]:
        pulls = curves.scores(some, net)[1][flexible] * some.weights
        both = np.array([pulls, pulls**2])
        tables = zip(bases, some.levels, strict=True)
        designs = [basis.table.take(levels, axis=1) for basis, levels in tables]
        paired = np.vstack([design[:PAIRED] for design in designs])
        pairs = [
            [side * own @ side.T for own in both[k]] for k, side in enumerate((paired, paired**2))
        ]
        return [np.array(pairs), *(np.array([both[0] @ d.T, both[1] @ (d * d).T]) for d in designs)]

    pairs, *singles = rows.sum(sums)
    present, ranked = {block[:2] for block in curves.blocks}, []
    for place, f in enumerate(flexible):
        varying = [v for v in curves.functions[f].variables if bases[v].orders.size]
        for own in (*zip(varying), *itertools.combinations(varying, 2)):
            if (f, own) not in present:
                spans = (slice(starts[v], starts[v + 1]) for v in own)
                pulls, squares = (
                    singles[own[0]][:, place]
                    if len(own) == 1
                    else pairs[:, place][:, next(spans), next(spans)]
                )
                gain = _evidence(squares.ravel(), pulls.ravel(), curves.orders(own))[0]
                if gain > 0.4 * _needed(curves, f, own):
                    zeros = np.zeros(pulls.size)
                    ranked.append(
                        (gain - _needed(curves, f, own), Block(f, own, zeros, zeros, zeros))
                    )
    best = [block for _, block in sorted(ranked, key=lambda pair: -pair[0])[:SHORTLIST]]
    present |= {block[:2] for block in best}
    for own in dict.fromkeys(
        b.variables for b in (*curves.blocks, *best) if curves.functions[b.function].parameter
    ):
        zeros = np.zeros(curves.orders(own).size if own else 0)
        shares = (
            f for f in flexible if not curves.functions[f].parameter and (f, own) not in present
        )
        best += [Block(f, own, zeros, zeros, zeros) for f in shares]
    return best


def _choose(curves: Curves, state: State, n_old: int) -> tuple[Curves, State, float]:
    """Keep the blocks that earn their place, each with its best prior. Also returns the state with
    that prior, whose value is NaN if a block has gone, and the evidence for the new blocks."""
    blocks, hessian = list(curves.blocks), state.hessian
    numbers = np.arange(state.point.size)
    precisions, is_kept = curves.joined("precisions"), numbers < curves.slices[n_old - 1].stop
    # The parabola is ½ βᵀHβ − targets · β.
    targets = hessian @ state.point - state.gradient + precisions * curves.joined("centres")
    gains = np.zeros(len(blocks))
    order = sorted(
        range(len(blocks)), key=lambda b: not curves.functions[blocks[b].function].parameter
    )
    for _ in range(2):
        for b in order:
            block, own = blocks[b], curves.slices[b]
            if not block.variables:
                continue
            is_kept[own] = False
            others = hessian[np.ix_(is_kept, is_kept)] + np.diag(precisions[is_kept])
            absorbed = solve(others, across := hessian[is_kept, own]).T
            matrix, pulls = (
                hessian[own, own] - absorbed @ across,
                targets[own] - absorbed @ targets[is_kept],
            )
            gains[b], precisions[own] = _evidence(matrix, pulls, curves.orders(block.variables))
            is_kept[own] = gains[b] > _needed(curves, *block[:2])
            if not curves.functions[block.function].parameter:
                # A share is at least as free as any shape, or a peak would grow wide to make up for
                # the lack of it.
                for other, theirs in zip(blocks, curves.slices, strict=True):
                    is_shape = curves.functions[other.function].parameter is not None
                    if is_shape and other.variables == block.variables and is_kept[theirs.start]:
                        least = precisions[theirs] / FREER**2
                        precisions[own] = (
                            np.minimum(precisions[own], least) if is_kept[own.start] else least
                        )
                        is_kept[own] = True
    pairs = zip(blocks, curves.slices, strict=True)
    kept = [b._replace(precisions=precisions[own]) for b, own in pairs if is_kept[own.start]]
    chosen = replace(curves, blocks=kept)
    value = np.nan if state.point[~is_kept].any() else state.value
    state = State(
        state.point[is_kept], value, state.gradient[is_kept], hessian[np.ix_(is_kept, is_kept)]
    )
    new = [
        gain
        for gain, own in zip(gains[n_old:], curves.slices[n_old:], strict=True)
        if is_kept[own.start]
    ]
    return chosen, chosen.with_prior(state), sum(new)
