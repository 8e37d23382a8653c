"""Sums of weights in bins, with their errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.sparse import csc_array

from qfactor_cli.analysis.bins import MAX_BINS, find_bins, make_edges
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.errors import InputError
from qfactor_cli.weights import Weight, kind_of

# Below this many events the Poisson error takes its small-yield form. The paper sets no border.
SMALL_YIELD = 10.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Yields:
    """Arrays with one axis for each variable, and none for a total."""

    edges: tuple[Floats, ...]
    n_events: Integers
    """Fitted events, whatever their weights."""
    values: Floats
    errors: Floats
    """The best available, as `method` tells."""
    method: Literal["replicas", "squares", "paper"]
    fit_correlated: Floats
    fit_uncorrelated: Floats
    poisson: Floats
    paper_total: Floats
    """`fit_correlated` and `poisson` in quadrature."""
    replicas: Floats | None
    """The yields in each replica, along a last axis."""


def sum_yields(
    events: WeightedEvents,
    variables: Sequence[str] = (),
    bins: Sequence[Any] = (),
    ranges: Sequence[Any] = (),
    *,
    weight: Weight,
    select: str | None = None,
) -> Yields:
    """`bins` and `ranges` have one item for each variable; see `make_edges`."""
    shares = events.shares(weight)
    rows, values = events.choose(variables, select)
    edges = [make_edges(*axis) for axis in zip(variables, values, bins, ranges, strict=True)]
    shape = tuple(own.size - 1 for own in edges)
    if (size := math.prod(shape)) > MAX_BINS:
        raise InputError(f"bins: that makes {size:,} in all; the limit is {MAX_BINS:,}.")
    numbers = find_bins(rows.size, values, edges)
    rows, numbers = rows[numbers >= 0], numbers[numbers >= 0]

    def summed(terms: Floats) -> Floats:
        return np.bincount(numbers, terms, size).astype(np.float64).reshape(shape)

    given, shares = events.input_weights[rows], shares[rows]
    # The sign of a weight must not let errors cancel: the paper's sum is meant as a bound.
    fit_errors = np.abs(given) * events.column("sigma_Q")[rows]
    poisson = _poisson(summed(given**2 * shares), events.typical_weight)
    paper_total = np.hypot(correlated := summed(fit_errors), poisson)

    method: Literal["replicas", "squares", "paper"] = "paper"
    errors, replicas = paper_total, None
    if kind_of(weight).is_orthogonal:
        method, errors = "squares", np.sqrt(summed((given * shares) ** 2))
    elif events.has_replicas(weight):
        replicas = _sum_replicas(events, weight, rows, numbers, size).reshape(*shape, -1)
        method, errors = "replicas", replicas.std(axis=-1, ddof=1)
    return Yields(
        edges=tuple(edges),
        n_events=np.bincount(numbers, minlength=size).reshape(shape),
        values=summed(given * shares),
        errors=errors,
        method=method,
        fit_correlated=correlated,
        fit_uncorrelated=np.sqrt(summed(fit_errors**2)),
        poisson=poisson,
        paper_total=paper_total,
        replicas=replicas,
    )


def _poisson(variances: Floats, unit: float) -> Floats:
    """√Y, or 1 + √(Y + 0.75) for a small Y (Gehrels, 1986), counting in events of weight `unit`."""
    count = np.maximum(variances, 0) / unit**2
    return unit * np.where(count < SMALL_YIELD, 1 + np.sqrt(count + 0.75), np.sqrt(count))


def _sum_replicas(
    events: WeightedEvents, weight: Weight, rows: Integers, numbers: Integers, size: int
) -> Floats:
    sums = np.zeros((size, events.config.fit.bootstrap))
    for stretch, weights in events.replicas(weight, rows):
        # Only the bins that this stretch touches, since there may be very many.
        touched, own = np.unique(numbers[stretch], return_inverse=True)
        membership = csc_array((np.ones(own.size), own, np.arange(own.size + 1)))
        sums[touched] += membership @ weights
    return sums


def yield_name(weight: Weight) -> str:
    return kind_of(weight).title


def describe_errors(yields: Yields) -> str:
    if yields.replicas is not None:
        count = yields.replicas.shape[-1]
        precision = 1 / math.sqrt(2 * (count - 1))
        return f"the spread of {count} bootstrap replicas, itself uncertain by {precision:.0%}"
    if yields.method == "squares":
        return "√Σ sQ²"
    return "the paper's total, an overestimate (fit.bootstrap gives better errors)"
