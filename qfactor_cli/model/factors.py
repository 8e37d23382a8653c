"""Factors: the normalised shapes, and the fractions of sums, whose products make up the model."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.vectors import padded
from qfactor_cli.model.closed_forms import CLOSED_FORMS, evaluate_each
from qfactor_cli.model.evaluate import N_VALUES, SUM_FRACTION, normalised
from qfactor_cli.model.parameters import Bounds, Quantities, Setting
from qfactor_cli.model.shapes import LOW, SHAPES

Spans: TypeAlias = Sequence[tuple[float, float]]


class Peak(NamedTuple):
    """The interval of a reference in which a peak can lie, and the least width that it can have."""

    axis: int
    low: float
    high: float
    width: float


class PeakSettings(NamedTuple):
    """The names of the shape parameters that set a peak's position (`place`) and its width."""

    axis: int
    place: str
    widths: Sequence[str]
    origin: float = 0.0
    """Where the peak is when `place` is 0."""


@dataclass(kw_only=True)
class Factor(ABC):
    """A normalised function of one or two references."""

    key: str
    """Its place in the config, for messages."""
    axes: list[int]
    spans: Sequence[Spans]
    """For each of its axes, the intervals over which it is normalised."""
    settings: Mapping[str, Setting] = field(default_factory=dict)
    """What each of the shape's parameters is set to, by its name (its *slot*), such as `mean`."""

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [(spans[0][0], spans[-1][1]) for spans in self.spans]

    @cached_property
    def names(self) -> set[str]:
        """Return the floating parameters and the expressions of columns on which this depends."""
        return {name for setting in self.settings.values() for name in setting.names}

    @cached_property
    def names_in_slots(self) -> dict[str, set[str]]:
        """Return the same for each of the shape's parameters."""
        return {slot: setting.names for slot, setting in self.settings.items()}

    def values(self, quantities: Quantities) -> dict[str, Any]:
        """Return the value of each of the shape's parameters, from fitted values and columns."""
        return {slot: setting.value(quantities) for slot, setting in self.settings.items()}

    @abstractmethod
    def pdf(self, points: Floats, values: Mapping[str, Any], slots: Sequence[str] = ()) -> Floats:
        """Return the density and its derivatives by the parameters `slots`, as [row, set, point].

        Each of the `values` is a number, or an array with one number for each set of values.
        `points` is [axis, 1 or set, point].
        """

    def peaks(self, bounds: Bounds) -> list[Peak]:
        """Return where the shape can peak, and how narrowly, with parameters within `bounds`."""
        return []

    def peak_settings(self) -> list[PeakSettings]:
        """Return, for each peak, which of the shape's parameters set its position and width."""
        return []


@dataclass(kw_only=True)
class Compiled(Factor):
    """A factor that kernels can evaluate."""

    kind: int
    """Its number in SHAPES, or else TABLE or SUM_FRACTION."""
    table: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def boxes(self) -> Floats:
        """Return the rectangles to normalise over, as [rectangle, low and high in x, then in y]."""
        spans_y = self.spans[1] if len(self.spans) == 2 else [(0.0, 0.0)]
        return np.array([(*x, *y) for x, y in itertools.product(self.spans[0], spans_y)], float)

    def packed(self, values: Mapping[str, Any]) -> Floats:
        """Return the parameters' values and the ranges, as a [set, value] array for kernels."""
        result = np.zeros((max(map(np.size, values.values())), N_VALUES))
        for index, slot in enumerate(self.settings):
            result[:, index] = values[slot]
        result[:, LOW : LOW + 2 * len(self.spans)] = [end for ends in self.ranges for end in ends]
        return result

    def pdf(self, points: Floats, values: Mapping[str, Any], slots: Sequence[str] = ()) -> Floats:
        places = np.array([list(self.settings).index(slot) for slot in slots], dtype=np.int64)
        _, n_sets, n_points = points.shape
        if not (self.kind in CLOSED_FORMS and n_sets > 1 and n_points == 1):
            return self._at_each_set(points, values, places)
        # Each event has its own parameters. The last row holds the events themselves.
        table = np.ones((len(self.settings) + 1, padded(n_sets)))
        for row, given in zip(
            table, [*map(values.get, self.settings), points.ravel()], strict=True
        ):
            row[:n_sets] = given
        result = np.empty((1 + places.size, table.shape[1]))
        evaluate_each(self.kind, table[:-1], self.boxes, places, table[-1], result)
        if (rest := np.flatnonzero(np.isnan(result[0, :n_sets]))).size:
            of_rest = dict(zip(self.settings, table[:, rest], strict=False))
            result[:, rest] = self._at_each_set(points[:, rest], of_rest, places)[:, :, 0]
        return result[:, :n_sets, None]

    def _at_each_set(self, points: Floats, values: Mapping[str, Any], places: Integers) -> Floats:
        """Return what `pdf` does, by normalising the shape for one set of values after another."""
        n_rows, packed = 1 + len(self.settings), self.packed(values)
        return normalised(self.kind, packed, self.table, self.boxes, n_rows, places, points)


@dataclass(kw_only=True)
class BuiltIn(Compiled):
    """A factor whose shape is listed in SHAPES."""

    def peak_settings(self) -> list[PeakSettings]:
        peaks = list(SHAPES.values())[self.kind].peaks
        return [
            PeakSettings(a, place, rest)
            for a, (place, *rest) in zip(self.axes, peaks, strict=False)
        ]

    def peaks(self, bounds: Bounds) -> list[Peak]:
        ends = {slot: setting.extremes(bounds) for slot, setting in self.settings.items()}
        return [
            Peak(axis, *ends[place], max(ends[width][0] for width in widths))
            for axis, place, widths, _ in self.peak_settings()
        ]


@dataclass(kw_only=True)
class SumFraction(Compiled):
    """The fraction by which a part of a `sum` is multiplied. It is constant in the reference."""

    kind: int = SUM_FRACTION


@dataclass(kw_only=True)
class Bernstein(Factor):
    """One of the degree + 1 Bernstein basis polynomials, none of which is negative anywhere."""

    degree: int
    number: int

    def _density(self, x: Floats) -> Floats:
        low, high = self.ranges[0]
        rising, falling = (x - low) / (high - low), (high - x) / (high - low)
        height = (self.degree + 1) * math.comb(self.degree, self.number) / (high - low)
        term = np.full(x.shape, height)
        for base in [rising] * self.number + [falling] * (self.degree - self.number):
            term *= base
        return term

    @cached_property
    def _area(self) -> float:
        """Return the exact integral over the range without its excluded windows."""
        nodes, weights = np.polynomial.legendre.leggauss(self.degree // 2 + 1)
        halves = [((low + high) / 2, (high - low) / 2) for low, high in self.spans[0]]
        return math.fsum(half * weights @ self._density(mid + half * nodes) for mid, half in halves)

    def pdf(self, points: Floats, values: Mapping[str, Any], slots: Sequence[str] = ()) -> Floats:
        density = self._density(points)
        return density / self._area if len(self.spans[0]) > 1 else density
