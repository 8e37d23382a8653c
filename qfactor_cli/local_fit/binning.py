"""The neighbours in bins: the χ² of a fit, and the data of the binned fit.

Bins are runs of the grid's cells. With weights, a bin's variance is taken as
unit × (expected + offset): `unit` is Σw² / Σw of the positive weights, and the offset, the sum of
|w| + w² / unit over the bin's negative weights, restores the variance that they cancel. Shifting
both content and expectation by that offset gives a Poisson likelihood, whose χ² (Baker and
Cousins, Nucl. Instrum. Meth. 221 (1984) 437) is convex and bounded even with negative weights.
"""

from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.vectors import LANES, aligned_zeros, fma, load, padded, spread, store
from qfactor_cli.local_fit.floating import ShapeCache, sum_into_bins
from qfactor_cli.local_fit.likelihood import FLOOR, Points

MIN_EVENTS = 5.0


class CellHistogram(NamedTuple):
    """One neighbourhood in the grid's cells."""

    cells: Integers
    """The cell of each neighbour."""
    contents: Floats
    """Each cell's sum of weights plus its offset."""
    offsets: Floats
    variances: Floats
    expected: Floats
    """Each cell's fitted sum of weights plus its offset."""
    ends: Integers
    """The last cell of each bin."""


def max_bins(n_c: int, n_cells: int) -> int:
    """Return a bound on the number of bins in a binned fit to `n_c` neighbours."""
    return padded(min(n_cells, n_c // 4) + 2)


def make_histogram(n_c: int, n_cells: int) -> CellHistogram:
    contents, offsets, variances, expected = aligned_zeros(4, n_cells)
    cells, ends = np.zeros(n_c, dtype=np.int64), np.zeros(n_cells + 1, dtype=np.int64)
    return CellHistogram(cells, contents, offsets, variances, expected, ends)


@helper
def _fill_weighted(histogram: CellHistogram, weights: Floats) -> float:
    """Sum the neighbours' weights in each cell, and return Σw² / Σw of the positive weights."""
    for c in range(0, histogram.contents.size, LANES):
        store(histogram.contents, c, 0.0)
        store(histogram.offsets, c, 0.0)
        store(histogram.variances, c, 0.0)
    positive = squares = 0.0
    for j in range(histogram.cells.size):
        if weights[j] > 0:
            positive, squares = positive + weights[j], squares + weights[j] ** 2
    unit = squares / positive
    for j in range(histogram.cells.size):
        cell, weight = histogram.cells[j], weights[j]
        offset = weight * (weight / unit - 1) if weight < 0 else 0.0
        histogram.contents[cell] += weight + offset
        histogram.offsets[cell] += offset
        histogram.variances[cell] += weight * weight
    return unit


@inlined
def _fill_unweighted(histogram: CellHistogram) -> float:
    """Count the neighbours in each cell, and return their typical weight, which is 1."""
    for c in range(0, histogram.contents.size, LANES):
        store(histogram.contents, c, 0.0)
    for cell in histogram.cells:
        histogram.contents[np.uint64(cell)] += 1.0
    return 1.0


@inlined
def _join_cells(sizes: Floats, least: float, ends: Integers, contents: Floats | None) -> int:
    """Join cells into bins whose `sizes` add up to at least `least`, and return how many. `ends`
    gets the last cell of each bin. What is left over joins the last bin.

    If `contents` are given, they and the sizes become running sums, which costs no time here.
    """
    n_bins, filled, all_sizes, all_contents = 0, 0.0, 0.0, 0.0
    for cell in range(np.uint64(sizes.size)):
        filled += sizes[cell]
        ends[np.uint64(n_bins)] = cell
        n_bins += filled >= least
        filled = 0.0 if filled >= least else filled
        if contents is not None:
            all_sizes, all_contents = all_sizes + sizes[cell], all_contents + contents[cell]
            sizes[cell], contents[cell] = all_sizes, all_contents
    n_bins = max(n_bins, 1)
    ends[n_bins - 1] = sizes.size - 1
    return n_bins


@helper
def chi_square(
    histogram: CellHistogram, weights: Floats, weighted: bool, integrals: Floats, yields: Floats
) -> tuple[float, int]:
    """Return Pearson's χ² of the fitted `yields` against the neighbours, and the number of bins.
    `integrals` are the model's terms times the quadrature weights, at the grid's nodes."""
    unit = _fill_weighted(histogram, weights) if weighted else _fill_unweighted(histogram)
    contents, expected = histogram.contents, histogram.expected
    for c in range(0, expected.size, LANES):
        expectations = load(histogram.offsets, c) if weighted else spread(0.0)
        for a in range(integrals.shape[0]):
            for node in range(c, integrals.shape[1], expected.size):
                expectations = fma(load(integrals[a], node), yields[a], expectations)
        store(expected, c, expectations)
    n_bins = _join_cells(expected, MIN_EVENTS * unit, histogram.ends, contents)
    chi2 = seen_before = expected_before = 0.0
    for b in range(np.uint64(n_bins)):
        end = np.uint64(histogram.ends[b])
        expectation = expected[end] - expected_before
        # χ² = Σ (seen − expected)² / (unit × expected)
        chi2 += (contents[end] - seen_before - expectation) ** 2 / expectation
        seen_before, expected_before = contents[end], expected[end]
    return chi2 / unit, n_bins


@helper
def bin_events(histogram: CellHistogram, weights: Floats, nodes: ShapeCache, bins: Points) -> bool:
    """Put the neighbours into `bins` for a binned fit, and tell whether there are enough bins."""
    unit = _fill_weighted(histogram, weights)
    content = 0.0
    for value in histogram.contents:
        content += value
    # The margin keeps rounding from deciding whether five equal weights fill a bin.
    min_content = max(0.999 * MIN_EVENTS * unit, content / (bins.weights.size - 1))
    n_bins = _join_cells(histogram.contents, min_content, histogram.ends, None)
    b = 0
    for cell in range(nodes.bins.size):
        nodes.bins[cell] = b
        b += cell == histogram.ends[b]
    sum_into_bins(histogram.contents, nodes.bins, bins.weights)
    sum_into_bins(histogram.variances, nodes.bins, bins.variances)
    sum_into_bins(histogram.offsets, nodes.bins, bins.offsets)
    for b in range(bins.offsets.size):
        bins.offsets[b] += FLOOR
    for a in range(bins.terms.shape[0]):
        sum_into_bins(nodes.terms[a], nodes.bins, bins.terms[a])
    return bool(n_bins >= bins.scores.shape[0])
