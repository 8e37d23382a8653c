"""The sum of all components."""

import copy
import functools
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.scratch import SIZE as MAX_FREE
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.model.building import Builder, Term
from qfactor_cli.model.factors import Compiled
from qfactor_cli.model.parameters import Parameter, Quantities, bounds_of
from qfactor_cli.model.user_function import UserFunction


class Piece(NamedTuple):
    """A summand of a term: its *fixed part*, which is evaluated once for each event, times the
    factors that have local parameters."""

    term: int
    local: tuple[int, ...]
    fixed: Term


class Derivative(NamedTuple):
    """The derivative of one term by one parameter."""

    term: int
    parameter: str
    values: Floats


class Model:
    """Terms, those of the signal first, each normalised over the range and with its own yield.

    `templates` holds the table of each template by its config key; without them the model can be
    checked but not evaluated. Its methods take `points` as [reference, point]. Quantities that
    are arrays pair with the points, unless `on_nodes`: then each event's shapes are taken at all
    the points, and the result has an axis for events before that for points.
    """

    def __init__(self, config: Config, templates: Mapping[str, Floats] | None = None) -> None:
        self.ranges = [reference.range for reference in config.reference]
        self.spans = [reference.spans for reference in config.reference]
        builder, axes = Builder(config, templates or {}), list(range(len(self.ranges)))
        self._terms: list[Term] = []
        self.term_slices: dict[str, slice] = {}
        self.keys: dict[str, str] = {}
        for key, name, component in config.components():
            if name in self.keys:
                raise InputError(f"{key}.name: two components are called {name}. Rename one.")
            first = len(self._terms)
            self._terms += builder.terms(key, f"{name}_{{}}", component, axes)
            self.term_slices[name], self.keys[name] = slice(first, len(self._terms)), key
        builder.settings.check_all_used()
        self.factors, self.limits = builder.factors, builder.limits
        self.columns = builder.settings.columns
        self.floating = builder.settings.parameters
        self.parameters = [p for p in self.floating.values() if p.fit == "local"]
        """Those of the floating parameters that each neighbourhood's fit varies."""
        self.varying = [*self.columns, *(n for n, p in self.floating.items() if p.fit == "smooth")]
        """The quantities that each event has its own value of."""
        self.held: dict[str, Any] = {}
        self.n_terms = len(self._terms)
        self.n_signal = list(self.term_slices.values())[len(config.signal)].start
        self._check_size(config.neighbours.n_c)

        names = {parameter.name for parameter in self.parameters}
        self.local_factors = [f for f, factor in enumerate(self.factors) if factor.names & names]
        pieces: dict[tuple[int, tuple[int, ...]], Term] = {}
        for term, products in enumerate(self._terms):
            for product in products:
                local = tuple(f for f in product if f in self.local_factors)
                fixed = tuple(f for f in product if f not in local)
                pieces.setdefault((term, local), []).append(fixed)
        self.pieces = [Piece(*both, fixed) for both, fixed in pieces.items()]

    def holding(self, quantities: Quantities) -> Self:
        """The same model, which takes these values wherever it is given no others."""
        model = copy.copy(self)
        model.held = {**self.held, **quantities}
        return model

    @property
    def starts(self) -> Floats:
        return np.array([parameter.start for parameter in self.parameters])

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The lower and upper limit of each floating parameter, by its name."""
        return bounds_of(self.floating.values())

    @property
    def is_fixed(self) -> bool:
        """Whether every event has the same shapes, and they are known."""
        return not (self.floating or self.columns)

    @property
    def is_compiled(self) -> bool:
        return all(isinstance(self.factors[f], Compiled) for f in self.local_factors)

    @property
    def has_user_function(self) -> bool:
        return any(isinstance(factor, UserFunction) for factor in self.factors)

    def terms_with(self, parameter: str) -> list[int]:
        return [
            term
            for term, products in enumerate(self._terms)
            if any(parameter in self.factors[f].names for product in products for f in product)
        ]

    @functools.cached_property
    def positions(self) -> set[str]:
        """The floating parameters that move a peak."""
        return {
            name
            for factor in self.factors
            for peak_settings in factor.peak_settings()
            for name in factor.settings[peak_settings.place].names & self.floating.keys()
            if peak_settings.widths
            or self.ranges[peak_settings.axis][0]
            <= self.floating[name].low
            <= self.ranges[peak_settings.axis][1]
        }

    def is_natural(self, p: Parameter, end: str) -> bool:
        """Whether a limit is one that cannot be widened, as 0 is for a smear or a fraction."""
        at = {p.name: p.low if end == "min" else p.high}
        values = [
            (setting.value(at), domain)
            for _, setting, domain in self.limits
            if setting.names == at.keys()
        ]
        return any(
            min(value - domain.low, domain.high - value) < 1e-11
            for value, domain in values
            if domain.low <= 0
        )

    def _rows(
        self, f: int, points: Floats, given: Quantities, slots: Sequence[str], on_nodes: bool
    ) -> Floats:
        factor = self.factors[f]
        values, own = factor.values(given), points[factor.axes]
        if on_nodes:
            return factor.rows(own[:, None], values, slots)
        if any(map(np.ndim, values.values())):
            return factor.rows(own[:, :, None], values, slots)[:, :, 0]
        return factor.rows(own[:, None], values, slots)[:, 0]

    def fixed_parts(self, points: Floats, quantities: Quantities | None = None) -> Floats:
        """[piece, point]."""
        given = {**self.held, **(quantities or {})}
        density = functools.cache(lambda f: self._rows(f, points, given, (), False)[0])
        parts = np.empty((len(self.pieces), points.shape[1]))
        for part, piece in zip(parts, self.pieces, strict=True):
            part[:] = _sum(_product(map(density, product)) for product in piece.fixed)
        return parts

    def complete(
        self,
        fixed_parts: Floats,
        points: Floats,
        values: Sequence[float],
        quantities: Quantities | None = None,
    ) -> Floats:
        """[term, point], from the fixed parts and the `values` of the local parameters."""
        given = {**self.held, **(quantities or {})}
        given |= {p.name: value for p, value in zip(self.parameters, values, strict=True)}
        densities = {f: self._rows(f, points, given, (), False)[0] for f in self.local_factors}
        terms = np.zeros((self.n_terms, points.shape[1]))
        for part, piece in zip(fixed_parts, self.pieces, strict=True):
            terms[piece.term] += _product([part, *(densities[f] for f in piece.local)])
        return terms

    def terms(
        self, points: Floats, values: Sequence[float], quantities: Quantities | None = None
    ) -> Floats:
        return self.complete(self.fixed_parts(points, quantities), points, values, quantities)

    def terms_and_derivatives(
        self,
        points: Floats,
        quantities: Quantities,
        parameters: Collection[str],
        *,
        on_nodes: bool = False,
    ) -> tuple[list[Floats], list[Derivative]]:
        """The terms and their derivatives by these parameters, local ones being quantities too.
        With `on_nodes`, what is the same for all events has one row."""
        given, densities, derivatives = {**self.held, **quantities}, [], []
        for f, factor in enumerate(self.factors):
            slots = [
                s for s, own in factor.settings.items() if not own.names.isdisjoint(parameters)
            ]
            density, *rows = self._rows(f, points, given, slots, on_nodes)
            by_name: dict[str, list[Floats]] = {}
            for slot, row in zip(slots, rows, strict=True):
                for name in filter(
                    (setting := factor.settings[slot]).names.__contains__, parameters
                ):
                    slope = np.asarray(setting.slope(name, given))
                    slope = slope[:, None] if on_nodes and slope.ndim else slope
                    is_plain = not slope.ndim and slope == 1
                    by_name.setdefault(name, []).append(row if is_plain else slope * row)
            densities.append(density)
            derivatives.append({name: _sum(rows) for name, rows in by_name.items()})

        terms, slopes = [], []
        for term, products in enumerate(self._terms):
            terms.append(_sum(_product(densities[f] for f in product) for product in products))
            for name in parameters:
                # The product rule.
                if summands := [
                    _product(derivatives[f][name] if g == f else densities[g] for g in product)
                    for product in products
                    for f in product
                    if name in derivatives[f]
                ]:
                    slopes.append(Derivative(term, name, _sum(summands)))
        return terms, slopes

    def _check_size(self, n_c: int) -> None:
        if (free := self.n_terms + len(self.floating)) > MAX_FREE:
            raise InputError(
                f"signal and background have {free} free yields and parameters; the limit is "
                f"{MAX_FREE}. Lower a degree or fix some parameters."
            )
        if (local := self.n_terms + len(self.parameters)) >= n_c:
            raise InputError(
                f"neighbours.n_c: {n_c} events cannot determine {local} free yields and "
                f"parameters. Raise it; {max(100, 25 * local)} is a usual value."
            )


def _sum(arrays: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, arrays)


def _product(arrays: Iterable[Any]) -> Any:
    return functools.reduce(operator.mul, list(arrays) or [1.0])
