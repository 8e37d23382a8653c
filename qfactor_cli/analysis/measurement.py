"""What the analysis hands to the user: yields, means and ratios in bins, with their errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal, cast

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.errors import InputError
from qfactor_cli.weights import Method
from qfactor_cli.wording import aligned, describe_measurement, describe_with_systematic

PRINTED_BINS = 24
METHODS = {
    "squares": "√Σ sQ²",
    "replicas": "bootstrap replicas",
    "influence": "each event's influence on the fits",
    "paper": "the paper's total, an overestimate",
    "simulation": "the simulation's size",
}
PAPER_ERRORS = ("fit_correlated", "fit_uncorrelated", "poisson", "paper_total")
ROWS_FIRST = ", with each event's rows added first"


class LateMatrix:
    """A covariance matrix, or the means to compute it when it is first asked for. A pickle holds
    only the matrix, since the means need all the events."""

    def __init__(self, source: Floats | Callable[[], Floats] | None = None) -> None:
        self._source = source

    def get(self) -> Floats:
        if callable(self._source):
            self._source = self._source()
        if self._source is None:
            raise InputError("covariance: ask for it before the measurement is copied or pickled.")
        return self._source

    def __reduce__(self) -> tuple[Any, ...]:
        return LateMatrix, (None if callable(self._source) else self._source,)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Measurement:
    """Values in total or in bins, with their errors. `Result.means` makes them.

    Each array has an axis for each variable. For a total it has no axis, and works as a number.
    If a list of expressions is averaged, `values` and `errors` have one more axis for them, first.

    Attributes
    ----------
    edges : tuple of ndarray
        The bin edges of each variable. A bin holds its lower edge, and the last bin holds both.
    n_events : ndarray
        The number of fitted rows in each bin, whatever their weights.
    values : ndarray
        The measured values. A mean or ratio is NaN where it is undefined, which is where its
        denominator lies within three errors of 0.
    errors : ndarray
        The statistical errors. They are NaN where the values are.
    method : str
        How `errors` were found: "squares" (√Σ sQ²), "influence", "replicas" or "paper".
    replicas : ndarray or None
        The values in each bootstrap replica, along one more axis at the end. It is None unless
        `method` is "replicas".
    joins_rows : bool
        Whether the config has `input.event`. The rows of each event are then added up before they
        enter `errors`. `values` and `n_events` still count every row.
    quantity : str
        What the values are: "yield", "mean" or "ratio".
    expressions : tuple of str
        The expressions that were averaged, if any.
    p_values : ndarray or None
        The test of the model among each bin's events, in the shape of `n_events`. It is NaN in a
        bin of fewer than 40 events, and in bins or cuts of the reference.
    efficiency : ndarray or None
        With `corrected=True`, the detector's efficiency in each bin. It is NaN, and so are `values`
        and `errors`, where the simulation has no events.
    systematic_errors : ndarray or None
        With `systematics=True`, the errors from `analysis.variations`, in the shape of `values`.

    Examples
    --------
    >>> moments = result.means(["t", "t**2"], weight="sQ")
    >>> moments.values.round(2), moments.errors.round(2)
    (array([1.53, 4.78]), array([0.04, 0.26]))
    """

    edges: tuple[Floats, ...]
    n_events: Integers
    values: Floats
    errors: Floats
    method: Method | Literal["simulation"]
    replicas: Floats | None
    joins_rows: bool = False
    quantity: Literal["yield", "mean", "ratio"] = "yield"
    expressions: tuple[str, ...] = ()
    p_values: Floats | None = None
    efficiency: Floats | None = None
    systematic_errors: Floats | None = None
    _covariance: LateMatrix = field(default_factory=LateMatrix)

    @property
    def covariance(self) -> Floats:
        """The statistical covariance matrix of the values, in the order of `values.ravel()`.

        Examples
        --------
        >>> result.means(["t", "t**2"], weight="sQ").covariance.round(3)
        array([[0.002, 0.009],
               [0.009, 0.068]])
        """
        return self._covariance.get()

    def __repr__(self) -> str:
        header, *rows = self.table(PRINTED_BINS)
        lines = [f"{self.quantity.capitalize()}s, with errors from {describe_errors(self)}"]
        lines += aligned([header, *rows])
        if (rest := self.values.size - len(rows)) > 0:
            lines.append(f"and {rest:,} more bins")
        return "\n  ".join(lines)

    def table(self, most: int | None = None) -> list[list[str]]:
        """Return the values as rows of text, rounded to their errors, after a row of headings.

        Parameters
        ----------
        most : int, optional
            The largest number of rows to give. By default all are given.

        Returns
        -------
        list of list of str

        Examples
        --------
        >>> result.means("t", weight="sQ").table()
        [['quantity', 'bin', 'n_events', 'mean'], ['t', 'all', '6,000', '1.530 ± 0.039']]
        """
        shape = (len(self.expressions) or 1, *self.n_events.shape)
        values, errors = self.values.reshape(shape), self.errors.reshape(shape)
        heading: str = self.quantity
        numbers, describe = [values, errors], cast(Callable[..., str], describe_measurement)
        if self.systematic_errors is not None:
            numbers.append(self.systematic_errors.reshape(shape))
            heading, describe = f"{heading} ± stat ± syst", describe_with_systematic
        rows = [[*["quantity"] * bool(self.expressions), "bin", "n_events", heading]]
        for index in islice(np.ndindex(shape), most):
            ends = (f"{e[i]:g} to {e[i + 1]:g}" for e, i in zip(self.edges, index[1:], strict=True))
            rows.append(
                [
                    *self.expressions[index[0] : index[0] + 1],
                    " × ".join(ends) or "all",
                    f"{self.n_events[index[1:]]:,}",
                    describe(*(float(array[index]) for array in numbers)),
                ]
            )
        if self.efficiency is not None:
            texts = ("efficiency", *(f"{x:.3g}" for x in self.efficiency.ravel()[:most]))
            rows = [[*row, text] for row, text in zip(rows, texts, strict=True)]
        return rows


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Yields(Measurement):
    """The sums of a weight, in total or in bins, with their errors. `Result.yields` makes them.

    They have all that a `Measurement` has. Their `values` are the sums of the weight times any
    `input.weight`, and their `errors` are the ones to quote. They also have the paper's errors,
    which are NaN for a ratio.

    Attributes
    ----------
    fit_correlated : ndarray
        The paper's upper bound on the error from the fits, which is the sum of `sigma_Q`.
    fit_uncorrelated : ndarray
        The sum of `sigma_Q` in quadrature, as if the fits were independent.
    poisson : ndarray
        The paper's counting error of the yield.
    paper_total : ndarray
        `fit_correlated` and `poisson` in quadrature. It overestimates the error of Q, and it does
        not apply to sQ or sW.

    Examples
    --------
    >>> binned = result.yields("t", bins=4, range=(0, 4), weight="sQ")
    >>> binned.edges[0]
    array([0., 1., 2., 3., 4.])
    >>> binned.values.round(), binned.errors.round()
    (array([967., 484., 267., 142.]), array([42., 26., 18., 13.]))
    """

    fit_correlated: Floats
    fit_uncorrelated: Floats
    poisson: Floats
    paper_total: Floats


ONE_EFFICIENCY = (
    "A corrected total has one efficiency for all events. It differs from the sum of corrected "
    "bins unless the simulation is distributed like the data."
)


def describe_errors(measurement: Measurement) -> str:
    """Say how the errors were found, and for bootstrap replicas how precise the errors are."""
    if measurement.replicas is not None:
        count = measurement.replicas.shape[-1]
        precision = 1 / math.sqrt(2 * (count - 1))
        text = f"the spread of {count} bootstrap replicas, itself uncertain by {precision:.0%}"
        return name_method(measurement).replace(METHODS["replicas"], text)
    return name_method(measurement)


def name_method(measurement: Measurement) -> str:
    """Name the method by which the errors were found, in a few words."""
    adds_rows = measurement.joins_rows and measurement.method == "squares"
    name = METHODS[measurement.method] + (ROWS_FIRST if adds_rows else "")
    return name if measurement.efficiency is None else f"{name}, and the simulation's size"
