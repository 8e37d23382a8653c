"""sQ from each event's own shapes, orthogonal to every fitted parameter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qfactor_cli import spill
from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.vectors import aligned_zeros
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.rows import BLOCK, GroupEvents
from qfactor_cli.global_fit.variables import SLICES
from qfactor_cli.local_fit.sweights import EventShapes, ExpectedSpectra, orthogonal_weights
from qfactor_cli.model.grid import Grid

# Numbers in the table of one block's shapes, which should stay in the CPU's cache.
BLOCK_VALUES = 1 << 19
# Where a component falls below this share of its usual size, its parameters cannot move any yield.
# They are also extrapolated there, so that orthogonality could cost much. It is then given up.
EMPTY = 0.05


def weigh(
    fit: GroupFit, grid: Grid, n_c: int, slices: Sequence[Any], chosen: list[slice], out: Floats
) -> Floats:
    """Fill `out`, as [chosen terms, event], with sWeights.

    The same pass gives the test of the model what it expects: the terms, then the derivatives of
    their sum by each parameter, as [function, variable, slice, node]. `slices` has, for each
    variable, the slice of each level.
    """
    model = fit.curves.model
    # An endpoint is known far better than any yield, and the derivative by it is infinite.
    names = [name for name, p in model.floating.items() if p.cusps_below is None]
    n_terms = model.n_terms
    bounds = np.array([(terms.start, terms.stop) for terms in chosen])

    belongs = np.array([np.isin(range(n_terms), model.terms_with(name)) for name in names])
    belongs = belongs.reshape(-1, n_terms).astype(np.float64)
    typical = belongs @ fit.curves.at(fit.rows.thinned(BLOCK)).shares.mean(axis=1, keepdims=True)

    def work(rows: GroupEvents, place: slice) -> Floats:
        shares, quantities, rates, _ = fit.curves.at(rows)
        given = rows.columns | quantities
        terms, slopes = model.terms_and_derivatives(grid.nodes, given, names, on_nodes=True)
        own_terms, own_slopes = model.terms_and_derivatives(rows.reference, given, names)
        at_nodes = [*terms, *(slope.values for slope in slopes)]
        listed = EventShapes(
            np.concatenate(at_nodes),
            np.cumsum([0, *map(len, at_nodes)]),
            np.array([*own_terms, *(slope.values for slope in own_slopes)]),
            np.array([*range(n_terms), *(slope.term for slope in slopes)]),
            np.array([*range(n_terms), *(n_terms + names.index(s.parameter) for s in slopes)]),
        )
        # A share is never quite 0, so each term keeps its shape in every slice.
        sizes = [*(shares + 1e-9), *(rates.get(name, 1.0) + np.zeros(rows.size) for name in names)]
        tally = ExpectedSpectra(
            np.array(sizes) * rows.weights,
            np.array([own[levels] for own, levels in zip(slices, rows.levels, strict=True)]),
            aligned_zeros(len(slices), SLICES, len(sizes), grid.weights.size),
        )
        scratch = aligned_zeros(len(sizes) + 1, grid.weights.size)
        ridges = np.minimum(EMPTY * typical / (belongs @ shares + 1e-300), 100) ** 4
        weights = np.empty((len(chosen), rows.size))
        # One more event in each neighbourhood for every term, as with fixed shapes.
        yields = shares + 1 / n_c
        orthogonal_weights(listed, yields, ridges, grid.weights, bounds, tally, scratch, weights)
        out[:, place] = weights
        return tally.sums

    block = max(16, BLOCK_VALUES // (grid.weights.size * (n_terms + len(names))))
    total = sum(spill.releasing(fit.rows.map(work, block), 4096), np.zeros(()))
    return np.moveaxis(total * grid.weights, 2, 0)
