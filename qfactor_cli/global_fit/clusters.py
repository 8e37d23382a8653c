"""Events whose shapes are so alike that they can share their integrals.

A sWeight is a combination of the shapes at its event, with coefficients that come from integrals of
those shapes. The integrals cost far more than the shapes, and depend on only a few numbers. So in a
large sample they are taken once for each *cluster*, at the mean of its events' parameters. Each
event keeps its own shapes. What one event of a cluster gains by this another loses, and the
clusters narrow as the sample grows, so that even the finest bin moves by far less than its error.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from qfactor_cli import spill
from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.global_fit.curves import CurveValues
from qfactor_cli.global_fit.rows import BLOCK, GroupEvents, add_up
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Quantities

# In a sample of up to this many events, each is its own cluster.
FEW_EVENTS = 25_000
# Clusters are formed among 2 to this power of consecutive events.
POOL_BITS = 17
# A cluster's width in the logarithm of a component's fraction. It can be large, since a wrong
# fraction causes no bias, and costs precision only in second order.
FRACTION_STEP = 0.2
# Numbers in the table of a batch's shapes at the grid's nodes, which should stay in the cache.
BATCH_VALUES = 1 << 19
PROBES = 16


class Clusters(NamedTuple):
    """A batch of clusters, with their events listed cluster by cluster."""

    rows: GroupEvents
    places: Integers
    """Where the `rows` lie among all the events."""
    quantities: Quantities
    """The parameters and columns of each event."""
    sizes: Integers
    fractions: Floats
    """[term, event]."""
    means: CurveValues
    """The mean values of each cluster. Its `quantities` include the columns."""

    def for_events(self, values: Records) -> Records:
        """Repeat each cluster's `values` for its events, along the last axis."""
        return np.repeat(values, self.sizes, axis=-1)


def sum_clusters(
    work: Callable[[Clusters], Sequence[Floats]],
    model: Model,
    grid: Grid,
    rows: GroupEvents,
    values_at: Callable[[GroupEvents], CurveValues],
) -> list[Floats]:
    """Call `work` on batches of clusters that together hold all the `rows`. Return the sum of each
    array that it returns."""
    n_functions = model.n_terms + len(model.floating)
    most = max(16, BATCH_VALUES // (grid.weights.size * n_functions))
    # The largest relative change of a shape across one cluster.
    size = rows.size if rows.size > FEW_EVENTS else max(rows.n_in_sample, 1)
    width = size ** (-1 / 3) if size > FEW_EVENTS or model.is_fixed else 0.0

    def of_pool(pool: GroupEvents, span: slice) -> list[Floats]:
        values = values_at(pool)
        values = values._replace(quantities=values.quantities | pool.columns)
        order = np.arange(pool.size)
        keys = _cluster_keys(model, grid, values, width) if width else order << POOL_BITS
        # With each event's number in the lowest bits, a plain sort gives their order.
        keys = np.sort(keys | order)
        order = keys & (1 << POOL_BITS) - 1
        # Batches are cut at fixed numbers of events too, which may divide a cluster.
        is_first = np.diff(keys >> POOL_BITS, prepend=0) != 0
        is_first[::BLOCK] = True
        starts = np.flatnonzero(is_first)
        cuts = np.union1d(starts[::most], [*range(0, pool.size, BLOCK), pool.size])
        return add_up(
            work(_batch(pool, values, order[a:b], np.flatnonzero(is_first[a:b]), span.start))
            for a, b in pairwise(cuts.tolist())
        )

    pools = rows.map(of_pool, 1 << POOL_BITS if width else 4 * most)
    return add_up(spill.releasing(pools, 16))


def _cluster_keys(model: Model, grid: Grid, values: CurveValues, width: float) -> Integers:
    """Return a number for each event, which is equal for events whose shapes agree to `width`.
    Its lowest POOL_BITS bits are 0."""
    coordinates: list[Any] = [
        values.quantities[name] * (rate / width)
        for name, rate in _rates_of_change(model, grid, values.quantities).items()
    ]
    for terms in model.term_slices.values():
        fraction = values.fractions[terms].sum(axis=0)
        coordinates.append(np.log(fraction + 1e-4) * (1 / FRACTION_STEP))
        coordinates += [*(values.fractions[terms][1:] / (fraction * width + 1e-300))]
    keys = np.zeros(values.fractions.shape[1], dtype=np.int64)
    # Multiples of large random numbers overflow into a hash.
    factors = np.random.default_rng(0).integers(2**63, size=len(coordinates)) | 1
    for factor, coordinate in zip(factors, coordinates, strict=True):
        keys += (coordinate - coordinate.min()).astype(np.int64) * factor
    return keys >> POOL_BITS << POOL_BITS


def _rates_of_change(model: Model, grid: Grid, quantities: Quantities) -> dict[str, float]:
    """Return for each varying quantity θ the largest rms of ∂log f/∂θ, for any term f. It is probed
    at a few events, among them those with the extreme values."""
    varying = {name: x for name, x in quantities.items() if np.ndim(x) and np.ptp(x)}
    probes = [int(pick(x)) for x in varying.values() for pick in (np.argmin, np.argmax)]
    probes += [k * x.size // PROBES for x in varying.values() for k in range(PROBES)]
    given = {name: x[probes or [0]] if np.ndim(x) else x for name, x in quantities.items()}

    def roots(changes: Quantities) -> Floats:
        terms = model.terms_and_derivatives(grid.nodes, given | dict(changes), (), on_nodes=True)[0]
        return np.sqrt(np.maximum(np.broadcast_arrays(*terms), 0))

    rates = {}
    for name, x in varying.items():
        step = 1e-4 * np.ptp(x)
        # Towards the middle, so that no limit is crossed.
        moved = given[name] + np.where(given[name] - x.min() < np.ptp(x) / 2, step, -step)
        squares = (roots({name: moved}) - roots({})) ** 2 @ grid.weights
        rates[name] = float(2 * np.sqrt(squares.max()) / step)
    return rates


def _batch(
    pool: GroupEvents, values: CurveValues, members: Integers, starts: Integers, offset: int
) -> Clusters:
    """Return the clusters that begin at these `starts` in the list of their `members`."""
    sizes = np.diff(starts, append=members.size)

    def take(x: Any) -> Any:
        return x.take(members, axis=-1) if np.ndim(x) else x

    def mean(x: Any) -> Any:
        return np.add.reduceat(x, starts, axis=-1) / sizes if np.ndim(x) else x

    fractions = take(values.fractions)
    quantities = {name: take(x) for name, x in values.quantities.items()}
    means = CurveValues(
        mean(fractions),
        {name: mean(x) for name, x in quantities.items()},
        {name: mean(take(x)) for name, x in values.jacobians.items()},
    )
    return Clusters(pool.take(members), offset + members, quantities, sizes, fractions, means)
