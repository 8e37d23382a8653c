"""A compiled shape as NumPy code sees it: normalised, for many sets of values at once."""

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import kernel
from qfactor_cli.compiled.vectors import LANES
from qfactor_cli.model.evaluate import (
    EXPONENTIAL,
    GAUSSIAN,
    INTEGRAND,
    SCRATCH_SHAPE,
    SUM_FRACTION,
    TABLE,
    integrate,
    tabulate,
)
from qfactor_cli.model.shapes import LOW

# If so many sets differ in one value alone, their integrals are interpolated in that value.
MANY_SETS, DEGREE, PRECISION = 200, 23, 1e-10
_NODES = chebpts2(DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebvander(_NODES, DEGREE))


@kernel
def _evaluate(
    kind: int,
    values: Floats,
    table: Floats,
    spans: Floats,
    slots: Integers,
    points: Floats,
    stride: int,
    scratch: Floats,
    norms: Floats,
    out: Floats,
) -> None:
    """Evaluate a normalised shape into `out`, as `normalised` describes. A row of `norms` that
    starts with NaN is integrated first."""
    rows, size = scratch[INTEGRAND:], out.shape[2]
    for i in range(values.shape[0]):
        if np.isnan(norms[i, 0]):
            n_rows, closed_form = norms.shape[1], values.shape[0] > 1
            integrate(kind, values[i], table, spans, n_rows, scratch, closed_form, norms[i])
        for start in range(0, size, rows.shape[1]):
            count, first = min(rows.shape[1], size - start), i * stride + start
            x, y = points[0][first:], points[points.shape[0] - 1][first:]
            tabulate(kind, values[i], table, x, y, count, rows)
            densities, scale = out[0, i][start:], norms[i, 0]
            for j in range(count):
                densities[j] = rows[0, j] * scale
            for k in range(slots.size):
                row, derivatives = rows[1 + slots[k]], out[1 + k, i][start:]
                norm = norms[i, 1 + slots[k]]
                for j in range(count):
                    # ∂(f / N) = (f / N) (∂log f − ∂log N)
                    derivatives[j] = densities[j] * (row[j] - norm)


def _interpolated_norms(
    kind: int, values: Floats, table: Floats, spans: Floats, n_rows: int, scratch: Floats
) -> Floats | None:
    """Return what `integrate` gives for each set of `values`, by Chebyshev interpolation in the one
    parameter that differs. Return None if that would gain no time, or lose digits."""
    if len(values) < MANY_SETS or kind in (GAUSSIAN, EXPONENTIAL, TABLE, SUM_FRACTION):
        return None
    varying = [k for k in range(n_rows - 1) if np.ptp(values[:, k])]
    if len(varying) != 1:
        return None
    parameter, probes = values[:, varying[0]], np.repeat(values[:1], _NODES.size, axis=0)
    middle, half = (parameter.max() + parameter.min()) / 2, np.ptp(parameter) / 2
    probes[:, varying[0]] = middle + half * _NODES
    exact, nothing = np.full((_NODES.size, n_rows), np.nan), np.empty((1, _NODES.size, 0))
    _evaluate(
        kind, probes, table, spans, np.empty(0, np.int64), nothing[0], 0, scratch, exact, nothing
    )
    series, sizes = _TO_SERIES @ exact, np.abs(exact).max(axis=0)
    # A derivative that vanishes by symmetry is all rounding, so it is judged beside the others.
    sizes[0], sizes[1:] = exact[:, 0].min(), sizes[1:] + sizes[1:].max()
    if not (np.abs(series[-3:]) < PRECISION * sizes).all():
        return None
    return np.asarray(chebvander((parameter - middle) / half, DEGREE) @ series)


def normalised(
    kind: int,
    values: Floats,
    table: Floats,
    spans: Floats,
    n_rows: int,
    slots: Integers,
    points: Floats,
) -> Floats:
    """Return the normalised shape `kind`, and its derivatives by the parameters `slots`.

    `values` is [set, parameter], `points` is [reference, 1 or set, point], and the result is [shape
    or derivative, set, point].
    """
    _, sets, size = points.shape
    padded = np.empty((len(points), sets * size + LANES))
    padded[:, :-LANES], padded[:, -LANES:] = points.reshape(len(points), -1), values[0, LOW]
    out, scratch = np.empty((1 + slots.size, len(values), size)), np.empty(SCRATCH_SHAPE)
    if (norms := _interpolated_norms(kind, values, table, spans, n_rows, scratch)) is None:
        norms = np.full((len(values), n_rows), np.nan)
    _evaluate(kind, values, table, spans, slots, padded, size * (sets > 1), scratch, norms, out)
    return out
