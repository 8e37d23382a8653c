"""Floating parameters, and how the values that a shape takes follow from them and from columns."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

Quantities: TypeAlias = Mapping[str, Any]
"""Floating parameters and expressions of columns, by name. Each is a number, or an array with one
value for each event."""
Bounds: TypeAlias = Mapping[str, tuple[float, float]]


class Parameter(NamedTuple):
    """A number that is fitted."""

    name: str
    """Its name under `parameters`, or else `<component>_<parameter>`."""
    key: str
    start: float
    low: float
    high: float
    fit: Literal["local", "global", "smooth"]
    varies_with: tuple[str, ...] = ()
    """Empty for the coordinates."""
    is_scale: bool = False
    """Positive by nature, so that steps are best taken in its logarithm."""
    cusps_below: float | None = None
    """For an endpoint that can enter the range: the range's top. Up to there, the likelihood has a
    cusp at each event."""

    def unit_of(self, value: Any) -> Any:
        """Solvers see each parameter as a number from 0 to 1 between its limits."""
        if self.is_scale:
            return np.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def value_at(self, unit: Any) -> Any:
        if self.is_scale:
            value = self.low * np.exp(unit * math.log(self.high / self.low))
        else:
            value = self.low + unit * (self.high - self.low)
        return np.where(unit >= 1, self.high, np.minimum(value, self.high))[()]

    def rate_at(self, value: Any) -> Any:
        """The derivative of `value_at`."""
        return value * math.log(self.high / self.low) if self.is_scale else self.high - self.low


def bounds_of(parameters: Iterable[Parameter]) -> dict[str, tuple[float, float]]:
    """Return the lower and upper limit of each parameter, by its name."""
    return {parameter.name: (parameter.low, parameter.high) for parameter in parameters}


class Monomial(NamedTuple):
    """A constant times a floating parameter, an expression of columns, both or neither."""

    coefficient: float
    parameter: str | None = None
    column: str | None = None

    def slope(self, quantities: Quantities) -> Any:
        return self.coefficient * quantities[self.column] if self.column else self.coefficient


class Setting(NamedTuple):
    """What a shape is given for one of its parameters: a sum of monomials."""

    monomials: tuple[Monomial, ...]

    @property
    def names(self) -> set[str]:
        return {name for m in self.monomials for name in (m.parameter, m.column) if name}

    def value(self, quantities: Quantities) -> Any:
        return sum(
            m.slope(quantities) * quantities[m.parameter] if m.parameter else m.slope(quantities)
            for m in self.monomials
        )

    def slope(self, parameter: str, quantities: Quantities) -> Any:
        return sum(m.slope(quantities) for m in self.monomials if m.parameter == parameter)

    def extremes(self, bounds: Bounds, columns: Quantities | None = None) -> tuple[Any, Any]:
        """The least and greatest value; for each event, if their `columns` are given."""
        low = high = 0.0
        for m in self.monomials:
            own = [m.coefficient]
            if m.column:
                ends = bounds[m.column] if columns is None else [columns[m.column]]
                own = [m.coefficient * end for end in ends]
            if m.parameter:
                own = [slope * end for slope in own for end in bounds[m.parameter]]
            low, high = low + np.min(own, axis=0), high + np.max(own, axis=0)
        return low, high


def constant(value: float) -> Setting:
    return Setting((Monomial(value),))
