"""sQ from each event's own shapes, orthogonal to every fitted parameter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.fit.sweights import orthogonal_weights
from qfactor_cli.model.grid import Grid
from qfactor_cli.whole.group import GroupFit
from qfactor_cli.whole.rows import Rows

# Numbers in the table of one block's shapes, which should stay in the CPU's cache.
BLOCK_VALUES = 1 << 19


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
    n_terms, n_slices = model.n_terms, 1 + max(own.max() for own in slices)
    bounds = np.array([(terms.start, terms.stop) for terms in chosen])

    def work(rows: Rows, place: slice) -> Floats:
        shares, quantities, rates, _ = fit.curves.at(rows)
        given = rows.columns | quantities
        terms, slopes = model.with_slopes(grid.nodes, given, names, on_nodes=True)
        own_terms, own_slopes = model.with_slopes(rows.reference, given, names)
        listed = [*terms, *(slope.values for slope in slopes)]
        own = np.array([*own_terms, *(slope.values for slope in own_slopes)])
        term_of = np.array([*range(n_terms), *(slope.term for slope in slopes)])
        targets = np.array([*range(n_terms), *(n_terms + names.index(s.parameter) for s in slopes)])
        table, weights = np.concatenate(listed), np.empty((len(chosen), rows.size))
        starts = np.cumsum([0, *map(len, listed)])
        scratch = np.empty((n_terms + len(names) + 1, grid.weights.size))
        # One more event in each neighbourhood for every term, as with fixed shapes.
        padded = shares + 1 / n_c
        orthogonal_weights(
            table, starts, own, term_of, targets, padded, grid.weights, bounds, scratch, weights
        )
        out[:, place] = weights

        members = np.zeros((len(slices), n_slices, rows.size))
        for member, lookup, levels in zip(members, slices, rows.levels, strict=False):
            member[lookup[levels], np.arange(rows.size)] = rows.weights
        members = members.reshape(-1, rows.size)
        expected = np.zeros((len(scratch) - 1, len(members), grid.weights.size))
        for values, term, target in zip(listed, term_of, targets, strict=True):
            # A share is never quite 0, so each term keeps its shape in every slice.
            size = shares[term] + 1e-9
            if target >= n_terms:
                size = size * rates.get(names[target - n_terms], 1.0)
            expected[target] += (
                (members * size) @ values if len(values) > 1 else np.outer(members @ size, values)
            )
        return expected

    block = max(16, BLOCK_VALUES // (grid.weights.size * (n_terms + len(names))))
    total = sum(fit.rows.map(work, block), np.zeros(()))
    return (total * grid.weights).reshape(len(total), len(slices), n_slices, -1)
