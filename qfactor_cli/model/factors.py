"""Factors: the normalised shapes, and the shares of sums, whose products make up the model."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.model.evaluate import N_VALUES, SHARE
from qfactor_cli.model.normalised import normalised
from qfactor_cli.model.parameters import Bounds, Quantities, Setting
from qfactor_cli.model.shapes import LOW, SHAPES

Spans: TypeAlias = Sequence[tuple[float, float]]


class Peak(NamedTuple):
    """Where along a reference a peak can lie, and how narrow it can get."""

    axis: int
    low: float
    high: float
    width: float


class PeakSettings(NamedTuple):
    """The settings that move a factor's peak along a reference, and that widen it."""

    axis: int
    place: str
    widths: Sequence[str]
    origin: float = 0.0
    """Where the peak is when `place` is 0."""


@dataclass(kw_only=True)
class Factor(ABC):
    """One function of one or two references."""

    key: str
    """Its place in the config, for messages."""
    axes: list[int]
    spans: Sequence[Spans]
    """For each of its axes, the stretches over which it is normalised."""
    settings: Mapping[str, Setting] = field(default_factory=dict)

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [(own[0][0], own[-1][1]) for own in self.spans]

    @cached_property
    def names(self) -> set[str]:
        """The floating parameters and the expressions of columns on which it depends."""
        return {name for setting in self.settings.values() for name in setting.names}

    def values(self, quantities: Quantities) -> dict[str, Any]:
        return {slot: setting.value(quantities) for slot, setting in self.settings.items()}

    @abstractmethod
    def rows(self, points: Floats, values: Mapping[str, Any], slots: Sequence[str] = ()) -> Floats:
        """[the density, then its derivative by each of `slots`; set; point].

        `points` is [own axis, 1 or set, point]. A value is a number, or an array with one for each
        set; if none is an array, so that there is one set, so must `points` have.
        """

    def peaks(self, bounds: Bounds) -> list[Peak]:
        return []

    def peak_settings(self) -> list[PeakSettings]:
        return []


@dataclass(kw_only=True)
class Compiled(Factor):
    """A factor that kernels can evaluate."""

    kind: int
    """Its number in SHAPES, or else TABLE or SHARE."""
    table: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def boxes(self) -> Floats:
        """[span, low and high in x, then in y]."""
        across = self.spans[1] if len(self.spans) == 2 else [(0.0, 0.0)]
        return np.array([(*x, *y) for x, y in itertools.product(self.spans[0], across)], float)

    def packed(self, values: Mapping[str, Any]) -> Floats:
        """[set, the values and ranges as the kernels read them]."""
        result = np.zeros((max(map(np.size, values.values())), N_VALUES))
        for place, slot in enumerate(self.settings):
            result[:, place] = values[slot]
        result[:, LOW : LOW + 2 * len(self.spans)] = np.ravel(self.ranges)
        return result

    def rows(self, points: Floats, values: Mapping[str, Any], slots: Sequence[str] = ()) -> Floats:
        places = np.array([list(self.settings).index(slot) for slot in slots], dtype=np.int64)
        n_rows = 1 + len(self.settings)
        packed = self.packed(values)
        return normalised(self.kind, packed, self.table, self.boxes, n_rows, places, points)


@dataclass(kw_only=True)
class BuiltIn(Compiled):
    """One of SHAPES."""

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
class Share(Compiled):
    """The fraction that a part has of its sum. It does not depend on the reference."""

    kind: int = SHARE


@dataclass(kw_only=True)
class Bernstein(Factor):
    """One of the degree + 1 terms of a polynomial. None is negative anywhere."""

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
        """By a rule that is exact for this degree."""
        nodes, weights = np.polynomial.legendre.leggauss(self.degree // 2 + 1)
        halves = [((low + high) / 2, (high - low) / 2) for low, high in self.spans[0]]
        return math.fsum(half * weights @ self._density(mid + half * nodes) for mid, half in halves)

    def rows(self, points: Floats, values: Mapping[str, Any], slots: Sequence[str] = ()) -> Floats:
        return self._density(points) / self._area if self.spans[0][1:] else self._density(points)
