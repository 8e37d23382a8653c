"""The model: the sum of all components, each with its yields."""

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
from qfactor_cli.model.building import Term, TermBuilder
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
        builder = TermBuilder(config, templates or {})
        axes = list(range(len(self.ranges)))
        self._terms: list[Term] = []
        self.term_slices: dict[str, slice] = {}
        self.keys: dict[str, str] = {}
        for key, name, component in config.components():
            if name in self.keys:
                raise InputError(f"{key}.name: two components are called {name}. Rename one.")
            first = len(self._terms)
            self._terms += builder.terms(key, f"{name}_{{}}", component, axes)
            self.term_slices[name] = slice(first, len(self._terms))
            self.keys[name] = key
        builder.settings.check_all_used()
        self.factors = builder.factors
        self.limits = builder.limits
        self.columns = builder.settings.columns
        self.floating = builder.settings.parameters
        """Every fitted parameter by its name, whether local, global or smooth."""
        self.parameters = [p for p in self.floating.values() if p.fit == "local"]
        """Only the local parameters: those of `floating` that each neighbourhood's fit varies."""
        self.varying = [*self.columns, *(n for n, p in self.floating.items() if p.fit == "smooth")]
        """The names of the columns and smooth parameters, which differ from event to event."""
        self.held: dict[str, Any] = {}
        self.n_terms = len(self._terms)
        self.n_signal = list(self.term_slices.values())[len(config.signal)].start
        self._check_parameter_count(config.neighbours.n_c)

        names = {parameter.name for parameter in self.parameters}
        self.local_factors = [f for f, factor in enumerate(self.factors) if factor.names & names]
        pieces: dict[tuple[int, tuple[int, ...]], Term] = {}
        for term, products in enumerate(self._terms):
            for product in products:
                local = tuple(f for f in product if f in self.local_factors)
                fixed = tuple(f for f in product if f not in local)
                pieces.setdefault((term, local), []).append(fixed)
        self.pieces = [Piece(term, local, fixed) for (term, local), fixed in pieces.items()]

    def holding(self, quantities: Quantities) -> Self:
        """Return a copy of the model that uses these parameter values unless it is given others."""
        model = copy.copy(self)
        model.held = {**self.held, **quantities}
        return model

    def constraining(self, constraints: Mapping[str, tuple[float, float]]) -> Self:
        """Return a copy of the model in which these parameters have a Gaussian (mean, width)."""
        model = copy.copy(self)
        model.floating = self.floating | {
            name: self.floating[name]._replace(start=prior[0], constraint=prior, is_scale=False)
            for name, prior in constraints.items()
        }
        return model

    @property
    def starts(self) -> Floats:
        return np.array([parameter.start for parameter in self.parameters])

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Return the lower and upper limit of each floating parameter, by its name."""
        return bounds_of(self.floating.values())

    @property
    def is_fixed(self) -> bool:
        """Tell whether the shapes depend on no floating parameter and on no column."""
        return not (self.floating or self.columns)

    @property
    def is_compiled(self) -> bool:
        """Tell whether kernels can evaluate every factor that has a local parameter."""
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
        """Return the names of the floating parameters that move a peak."""
        return {
            name
            for factor in self.factors
            for axis, place, widths, _ in factor.peak_settings()
            for name in factor.settings[place].names & self.floating.keys()
            if widths or self.ranges[axis][0] <= self.floating[name].low <= self.ranges[axis][1]
        }

    def is_natural(self, p: Parameter, end: str) -> bool:
        """Tell whether the limit at `end` (min or max) is physical, as 0 is for a fraction."""
        at = {p.name: p.low if end == "min" else p.high}
        return any(
            min(setting.value(at) - domain.low, domain.high - setting.value(at)) < 1e-11
            for _, setting, domain in self.limits
            if setting.names == at.keys() and domain.low <= 0
        )

    def _evaluate(
        self, f: int, points: Floats, given: Quantities, slots: Sequence[str], on_nodes: bool
    ) -> Floats:
        """Return the density of factor `f` at the points, then its derivatives by `slots`."""
        factor = self.factors[f]
        values = factor.values(given)
        if not on_nodes and any(map(np.ndim, values.values())):
            return factor.pdf(points[factor.axes][:, :, None], values, slots)[:, :, 0]
        result = factor.pdf(points[factor.axes][:, None], values, slots)
        return result if on_nodes else result[:, 0]

    def fixed_parts(self, points: Floats, quantities: Quantities | None = None) -> Floats:
        """Return the factors without local parameters, multiplied out, as [piece, point]."""
        given = {**self.held, **(quantities or {})}
        density = functools.cache(lambda f: self._evaluate(f, points, given, (), False)[0])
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
        """Return the terms as [term, point]: `fixed_parts` times the factors that have local
        parameters, which take these `values`."""
        given = {**self.held, **(quantities or {})}
        given |= {p.name: value for p, value in zip(self.parameters, values, strict=True)}
        densities = {f: self._evaluate(f, points, given, (), False)[0] for f in self.local_factors}
        terms = np.zeros((self.n_terms, points.shape[1]))
        for part, piece in zip(fixed_parts, self.pieces, strict=True):
            terms[piece.term] += _product([part, *(densities[f] for f in piece.local)])
        return terms

    def terms(
        self, points: Floats, values: Sequence[float], quantities: Quantities | None = None
    ) -> Floats:
        """Return each term's density as [term, point], for these local parameter `values`."""
        return self.complete(self.fixed_parts(points, quantities), points, values, quantities)

    def terms_and_derivatives(
        self,
        points: Floats,
        quantities: Quantities,
        parameters: Collection[str],
        *,
        on_nodes: bool = False,
    ) -> tuple[list[Floats], list[Derivative]]:
        """Return each term's density, and its derivatives by `parameters`. `quantities` must hold
        the local parameters too. With `on_nodes`, what is the same for all events has one row."""
        given = {**self.held, **quantities}
        densities, derivatives = [], []
        for f, factor in enumerate(self.factors):
            settings, names_in = factor.settings, factor.names_in_slots
            slots = [slot for slot in settings if not names_in[slot].isdisjoint(parameters)]
            density, *by_slots = self._evaluate(f, points, given, slots, on_nodes)
            by_name: dict[str, list[Floats]] = {}
            for slot, by_slot in zip(slots, by_slots, strict=True):
                for name in names_in[slot].intersection(parameters):
                    # The chain rule.
                    inner = np.asarray(settings[slot].derivative(name, given))
                    inner = inner[:, None] if on_nodes and inner.ndim else inner
                    is_one = not inner.ndim and inner == 1
                    by_name.setdefault(name, []).append(by_slot if is_one else inner * by_slot)
            densities.append(density)
            derivatives.append({name: _sum(summands) for name, summands in by_name.items()})

        terms, term_derivatives = [], []
        for term, products in enumerate(self._terms):
            terms.append(_sum(_product(densities[f] for f in product) for product in products))
            present = {name for product in products for f in product for name in derivatives[f]}
            for name in filter(present.__contains__, parameters):
                # The product rule.
                summands = [
                    _product(derivatives[f][name] if g == f else densities[g] for g in product)
                    for product in products
                    for f in product
                    if name in derivatives[f]
                ]
                term_derivatives.append(Derivative(term, name, _sum(summands)))
        return terms, term_derivatives

    def _check_parameter_count(self, n_c: int) -> None:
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
