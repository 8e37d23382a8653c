"""The sum of all components, built from the config."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.scratch import SIZE as MAX_FREE
from qfactor_cli.config.components import Component, Polynomial, Product, Python, Template
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.model.factors import Bernstein, BuiltIn, Factor
from qfactor_cli.model.parameters import check_parameters, split_parameters
from qfactor_cli.model.shapes import SHAPES
from qfactor_cli.model.template import Tabulated
from qfactor_cli.model.user_function import UserFunction, function_file

SHAPE_NAMES = (*SHAPES, "polynomial", "template", "python", "product")


class Model:
    """Terms, those of the signal first, each normalised over the range and with its own yield.

    A term is a *fixed part*, which is evaluated once for each event, times the factors that have
    floating parameters. `templates` holds the table of each template by its config key; without
    them the model can be checked but not evaluated. Global parameters float unless in `held`.
    """

    def __init__(
        self,
        config: Config,
        templates: Mapping[str, Floats] | None = None,
        held: Mapping[str, float] | None = None,
    ) -> None:
        self.ranges = [reference.range for reference in config.reference]
        self._templates, self._held = templates or {}, held or {}
        self.components: dict[str, list[Factor]] = {}
        for key, name, component in config.components():
            if name in self.components:
                raise InputError(f"{key}.name: two components are called {name}. Rename one.")
            self.components[name] = list(self._factors(key, name, component))
        self.factors = [factor for factors in self.components.values() for factor in factors]
        self.parameters = [p for factor in self.factors for p in factor.floating.values()]
        sizes = [math.prod(f.n_terms for f in factors) for factors in self.components.values()]
        self.term_slices = {
            name: slice(stop - size, stop)
            for name, size, stop in zip(
                self.components, sizes, itertools.accumulate(sizes), strict=True
            )
        }
        self.n_terms, self.n_signal = sum(sizes), sum(sizes[: len(config.signal)])
        self._check_size(config.neighbours.n_c)

    @property
    def starts(self) -> Floats:
        return np.array([parameter.start for parameter in self.parameters])

    @property
    def is_compiled(self) -> bool:
        return all(isinstance(factor, BuiltIn) for factor in self.factors if factor.floating)

    @property
    def has_user_function(self) -> bool:
        return any(isinstance(factor, UserFunction) for factor in self.factors)

    def fixed_parts(self, points: Floats) -> Floats:
        """[term, point], for `points` of [reference, point]."""
        parts = []
        for factors in self.components.values():
            rows = [f.density(points[f.axes], f.values) for f in factors if not f.floating]
            if len(rows) == 2:
                rows = [(rows[0][:, None] * rows[1]).reshape(-1, points.shape[1])]
            parts.append(rows[0] if rows else np.ones((1, points.shape[1])))
        return np.concatenate(parts)

    def complete(self, fixed_parts: Floats, points: Floats, values: Sequence[float]) -> Floats:
        """The terms, from their fixed parts and the values of `parameters`."""
        terms, remaining = fixed_parts.copy(), iter(values)
        for name, factors in self.components.items():
            for factor in (factor for factor in factors if factor.floating):
                own = {**factor.values, **{key: next(remaining) for key in factor.floating}}
                terms[self.term_slices[name]] *= factor.density(points[factor.axes], own)
        return terms

    def terms(self, points: Floats, values: Sequence[float]) -> Floats:
        return self.complete(self.fixed_parts(points), points, values)

    def _factors(self, key: str, name: str, component: Component) -> Iterator[Factor]:
        is_pair = component.shape in SHAPES and SHAPES[component.shape].marginal is not None
        needs = 2 if is_pair or isinstance(component, Product) else 1
        if component.shape in SHAPE_NAMES and needs != len(self.ranges):
            fix = "List two under reference" if needs == 2 else "Use product, with two factors"
            raise InputError(
                f"{key}: {component.shape} is a shape of {needs} reference(s), and there are "
                f"{len(self.ranges)}. {fix}."
            )
        if isinstance(component, Product):
            for axis, factor in enumerate(component.factors):
                naming = (
                    f"{name}_{factor.name}_{{}}" if factor.name else f"{name}_{{}}_{'xy'[axis]}"
                )
                yield self._factor(f"{key}.factors.{axis}", naming, factor, [axis])
        else:
            yield self._factor(key, f"{name}_{{}}", component, list(range(needs)))

    def _factor(self, key: str, naming: str, spec: Component, axes: list[int]) -> Factor:
        ranges = [self.ranges[axis] for axis in axes]
        if isinstance(spec, Polynomial):
            return Bernstein(key=key, axes=axes, ranges=ranges, n_terms=spec.degree + 1)
        if isinstance(spec, Template):
            table = self._templates.get(key, np.empty(0))
            return Tabulated(key=key, axes=axes, ranges=ranges, table=table)
        if isinstance(spec, Python):
            function_file(key, spec.function)
            values, floating = split_parameters(spec.parameters, {}, naming, self._held)
            return UserFunction(
                key=key,
                axes=axes,
                ranges=ranges,
                values=values,
                floating=floating,
                function=spec.function,
            )
        if spec.shape not in SHAPE_NAMES:
            raise InputError(
                f"{key}.shape: there is no shape '{spec.shape}'. {suggest(spec.shape, SHAPE_NAMES)}"
            )
        if isinstance(spec, Product) or (SHAPES[spec.shape].marginal and len(axes) == 1):
            raise InputError(f"{key}: a factor must be a shape of one reference, not {spec.shape}.")
        shape = SHAPES[spec.shape]
        check_parameters(key, spec.shape, spec.parameters, shape.parameters)
        if shape.positive_reference and ranges[0][0] < 0:
            raise InputError(
                f"{key}: {spec.shape} needs a reference range that starts at 0 or above."
            )
        given = {name: spec.parameters[name] for name in shape.parameters}
        values, floating = split_parameters(given, shape.parameters, naming, self._held)
        if (end := shape.endpoint) in floating and floating[end].low < ranges[0][1]:
            floating[end] = floating[end]._replace(cusps_below=ranges[0][1])
        return BuiltIn(
            key=key, axes=axes, ranges=ranges, values=values, floating=floating, shape=spec.shape
        )

    def _check_size(self, n_c: int) -> None:
        for name, uses in Counter(parameter.name for parameter in self.parameters).items():
            if uses > 1:
                raise InputError(f"Two parameters are both called {name}. Rename a component.")
        if (free := self.n_terms + len(self.parameters)) > MAX_FREE:
            raise InputError(
                f"signal and background have {free} free yields and parameters; the limit is "
                f"{MAX_FREE}. Lower a degree or fix some parameters."
            )
        if (local := self.n_terms + sum(not p.is_global for p in self.parameters)) >= n_c:
            raise InputError(
                f"neighbours.n_c: {n_c} events cannot determine {local} free yields and "
                f"parameters. Raise it; {max(100, 25 * local)} is a usual value."
            )
