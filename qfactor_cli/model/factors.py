"""Factors: a shape over given references. A component is one factor, or the product of two."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.model.evaluate import N_VALUES, normalised
from qfactor_cli.model.parameters import Parameter
from qfactor_cli.model.shapes import LOW, SHAPES


class Peak(NamedTuple):
    """Where along a reference a peak can lie, and how narrow it can get."""

    axis: int
    low: float
    high: float
    width: float


@dataclass(kw_only=True)
class Factor(ABC):
    key: str
    """Its place in the config, for messages."""
    axes: list[int]
    ranges: Sequence[tuple[float, float]]
    """Those of its own axes."""
    n_terms: int = 1
    values: Mapping[str, float] = field(default_factory=dict)
    floating: Mapping[str, Parameter] = field(default_factory=dict)

    @abstractmethod
    def density(self, points: Floats, values: Mapping[str, float]) -> Floats:
        """[term, point], each normalised. `points` has a row for each of the factor's own axes."""

    def peaks(self) -> list[Peak]:
        return []


@dataclass(kw_only=True)
class BuiltIn(Factor):
    """One of SHAPES."""

    shape: str

    def packed(self, values: Mapping[str, float]) -> Floats:
        """The parameters and ranges, as the shape's code reads them."""
        names = SHAPES[self.shape].parameters
        result = np.zeros(N_VALUES)
        result[: len(names)] = [values[name] for name in names]
        result[LOW : LOW + 2 * len(self.ranges)] = np.ravel(self.ranges)
        return result

    def density(self, points: Floats, values: Mapping[str, float]) -> Floats:
        return normalised(self.shape, self.packed(values), points)

    def peaks(self) -> list[Peak]:
        lows = {**self.values, **{name: p.low for name, p in self.floating.items()}}
        highs = {**self.values, **{name: p.high for name, p in self.floating.items()}}
        return [
            Peak(axis, lows[place], highs[place], max(lows[width] for width in widths))
            for axis, (place, *widths) in zip(self.axes, SHAPES[self.shape].peaks, strict=False)
        ]


@dataclass(kw_only=True)
class Bernstein(Factor):
    """A polynomial as degree + 1 terms that are nowhere negative."""

    def density(self, points: Floats, values: Mapping[str, float]) -> Floats:
        (low, high), degree = self.ranges[0], self.n_terms - 1
        rising, falling = (points[0] - low) / (high - low), (high - points[0]) / (high - low)
        terms = np.empty((self.n_terms, rising.size))
        for k, term in enumerate(terms):
            term[:] = self.n_terms * math.comb(degree, k) / (high - low)
            for base in [rising] * k + [falling] * (degree - k):
                term *= base
        return terms
