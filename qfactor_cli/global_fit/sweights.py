"""sQ from the shapes that the global fit gives each event, orthogonal to every fitted parameter."""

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
# Where a component falls below this fraction of its usual size, its parameters move no yield.
# They are also extrapolated there, so that orthogonality could cost much. It is then given up.
EMPTY = 0.05


def fill_s_weights(
    fit: GroupFit, grid: Grid, n_c: int, slices: Sequence[Any], chosen: list[slice], out: Floats
) -> Floats:
    """Fill `out`, as [column, event], with the sWeight of each slice of terms in `chosen`.

    The same pass sums the spectra that the test of the model expects. They are returned as
    [term, then derivative of their sum by each parameter; variable; slice; node of `grid`].
    `slices` has, for each variable, the slice of each level.
    """
    model = fit.curves.model
    # An endpoint is known far better than any yield, and the derivative by it is infinite.
    names = [name for name, p in model.floating.items() if p.cusps_below is None]
    n_terms = model.n_terms
    bounds = np.array([(terms.start, terms.stop) for terms in chosen])

    belongs = np.array([np.isin(range(n_terms), model.terms_with(name)) for name in names])
    belongs = belongs.reshape(-1, n_terms).astype(np.float64)
    typical = belongs @ fit.curves.at(fit.rows.thinned(BLOCK)).fractions.mean(axis=1, keepdims=True)

    def work(rows: GroupEvents, span: slice) -> Floats:
        fractions, quantities, jacobians, _ = fit.curves.at(rows)
        given = rows.columns | quantities
        terms, derivatives = model.terms_and_derivatives(grid.nodes, given, names, on_nodes=True)
        event_terms, event_derivatives = model.terms_and_derivatives(rows.reference, given, names)
        at_nodes = [*terms, *(d.values for d in derivatives)]
        shapes = EventShapes(
            np.concatenate(at_nodes),
            np.cumsum([0, *map(len, at_nodes)]),
            np.array([*event_terms, *(d.values for d in event_derivatives)]),
            np.array([*range(n_terms), *(d.term for d in derivatives)]),
            np.array([*range(n_terms), *(n_terms + names.index(d.parameter) for d in derivatives)]),
        )
        # A fraction is never quite 0, so each term keeps its shape in every slice.
        sizes = [*(fractions + 1e-9), *(jacobians.get(n, 1.0) + np.zeros(rows.size) for n in names)]
        spectra = ExpectedSpectra(
            np.array(sizes) * rows.weights,
            np.array([lookup[levels] for lookup, levels in zip(slices, rows.levels, strict=True)]),
            aligned_zeros(len(slices), SLICES, len(sizes), grid.weights.size),
        )
        scratch = aligned_zeros(len(sizes) + 1, grid.weights.size)
        ridges = np.minimum(EMPTY * typical / (belongs @ fractions + 1e-300), 100) ** 4
        weights = np.empty((len(chosen), rows.size))
        # One more event in each neighbourhood for every term, as with fixed shapes.
        yields = fractions + 1 / n_c
        orthogonal_weights(shapes, yields, ridges, grid.weights, bounds, spectra, scratch, weights)
        out[:, span] = weights
        return spectra.sums

    block = max(16, BLOCK_VALUES // (grid.weights.size * (n_terms + len(names))))
    total = sum(spill.releasing(fit.rows.map(work, block), 4096), np.zeros(()))
    return np.moveaxis(total * grid.weights, 2, 0)
