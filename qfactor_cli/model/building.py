"""Turning the config's shapes into terms, each a sum of products of factors."""

import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.config import components as spec
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.model.factors import Bernstein, BuiltIn, Factor, SumFraction
from qfactor_cli.model.parameters import Monomial, Setting, SettingReader, bounds_of
from qfactor_cli.model.shapes import FRACTION, NOT_NEGATIVE, REAL, SHAPES, Domain
from qfactor_cli.model.template import Movable, Tabulated
from qfactor_cli.model.user_function import UserFunction, function_file

SHAPE_NAMES = (*SHAPES, "polynomial", "template", "python", "product", "sum")
MAX_PRODUCTS = 500

Term: TypeAlias = list[tuple[int, ...]]
"""A sum of products, each given by the indices of its factors."""


class Limit(NamedTuple):
    """A setting and the values that it may take, which each event's columns must respect."""

    key: str
    setting: Setting
    domain: Domain


class TermBuilder:
    """The maker of one config's terms and factors. `templates` has each template's table by key."""

    def __init__(self, config: Config, templates: Mapping[str, Floats]) -> None:
        self._templates = templates
        self.settings = SettingReader(config)
        self._spans = [reference.spans for reference in config.reference]
        self._ranges = [reference.range for reference in config.reference]
        self.factors: list[Factor] = []
        self.limits: list[Limit] = []

    def terms(
        self, key: str, naming: str, shape: spec.Component, axes: list[int], *, in_sum: bool = False
    ) -> list[Term]:
        """Return the terms of the shape at config `key`, a function of the references `axes`.

        `naming` is a format for its parameters' names. A shape `in_sum` has a fraction.
        """
        given = dict(shape.parameters) if isinstance(shape, spec.Parametric) else {}
        if in_sum:
            given.pop("fraction", None)
        elif _fraction_of(shape) is not None and not isinstance(shape, spec.Python):
            raise InputError(
                f"{key}.fraction: only the parts of a sum have one, and the last part takes the "
                "rest. Remove it."
            )
        if isinstance(shape, spec.Sum):
            return [self._sum_term(key, naming, shape, axes)]
        self._check_shape_name_and_axes(key, shape, axes)
        if isinstance(shape, spec.Product):
            return self._product_terms(key, naming, shape)
        common: dict[str, Any] = {"key": key, "axes": axes, "spans": [self._spans[a] for a in axes]}
        if isinstance(shape, spec.Polynomial):
            numbers = range(shape.degree + 1)
            basis = [Bernstein(**common, degree=shape.degree, number=k) for k in numbers]
            return [[(self._add_factor(factor),)] for factor in basis]
        return [[(self._add_factor(self._make_factor(key, naming, shape, given, common)),)]]

    def _add_factor(self, factor: Factor) -> int:
        self.factors.append(factor)
        return len(self.factors) - 1

    def _check_shape_name_and_axes(self, key: str, shape: spec.Component, axes: list[int]) -> None:
        if shape.shape not in SHAPE_NAMES:
            hint = suggest(shape.shape, SHAPE_NAMES)
            if re.fullmatch(r"(?i)(double|two|triple|2)[-_ ]?gaus\w*", shape.shape):
                hint = (
                    "Write {shape: sum, parts: [{shape: gaussian, mean: …, sigma: …, fraction: …}, "
                    "{shape: gaussian, mean: …, sigma: …}]}."
                )
            raise InputError(f"{key}.shape: there is no shape '{shape.shape}'. {hint}")
        is_pair = shape.shape in SHAPES and SHAPES[shape.shape].marginal is not None
        needs = 2 if is_pair or isinstance(shape, spec.Product) else 1
        if needs > len(axes) < len(self._spans):
            raise InputError(
                f"{key}: a factor must be a shape of one reference, not {shape.shape}."
            )
        if needs != len(axes):
            fix = "List two under reference" if needs == 2 else "Use product, with two factors"
            raise InputError(
                f"{key}: {shape.shape} is a shape of {needs} reference(s), and there are "
                f"{len(axes)}. {fix}."
            )

    def _product_terms(self, key: str, naming: str, shape: spec.Product) -> list[Term]:
        """Multiply out a `product` shape: one term for each pair of a term in x and one in y."""
        terms_by_axis = []
        for axis, factor in enumerate(shape.factors):
            names = naming.format(f"{factor.name}_{{}}" if factor.name else f"{{}}_{'xy'[axis]}")
            terms_by_axis.append(self.terms(f"{key}.factors.{axis}", names, factor, [axis]))
        return [
            _refuse_if_too_long(key, [a + b for a, b in itertools.product(*pair)])
            for pair in itertools.product(*terms_by_axis)
        ]

    def _sum_term(self, key: str, naming: str, shape: spec.Sum, axes: list[int]) -> Term:
        """Return the one term of a `sum` shape: each part times its fraction."""
        products = []
        rest = [Monomial(1.0)]
        for position, part in enumerate(shape.parts):
            part_key = f"{key}.parts.{position}"
            part_naming = naming.format(f"{part.name or position}_{{}}")
            is_last = position == len(shape.parts) - 1
            term, *others = self.terms(part_key, part_naming, part, axes, in_sum=not is_last)
            if others:
                raise InputError(
                    f"{part_key}: a polynomial has a yield for each term, so it cannot be a part "
                    "of a sum. List it as a component of its own."
                )
            if is_last:
                fraction = Setting(tuple(rest))
                self._check_last_fraction(key, fraction)
            elif (given := _fraction_of(part)) is None:
                raise InputError(
                    f"{part_key}.fraction: is missing. Every part but the last has one."
                )
            else:
                fraction = self._read_parameter(part_key, part_naming, "fraction", given, FRACTION)
                rest += [m._replace(coefficient=-m.coefficient) for m in fraction.monomials]
            spans = [self._spans[axes[0]]]
            index = self._add_factor(
                SumFraction(key=key, axes=axes[:1], spans=spans, settings={"": fraction})
            )
            products += [(*product, index) for product in term]
        return _refuse_if_too_long(key, products)

    def _check_last_fraction(self, key: str, rest: Setting) -> None:
        """Refuse a sum in which `rest`, 1 minus the other parts' fractions, can be negative."""
        domain = FRACTION._replace(low=-1e-12)
        self.limits.append(Limit(f"{key}.parts", rest, domain))
        if rest.names & self.settings.columns.keys():
            return
        # A setting is linear, so its extremes lie where each parameter is at a limit.
        limits = bounds_of(self.settings.parameters[name] for name in rest.names)
        corners = (dict(zip(limits, c, strict=True)) for c in itertools.product(*limits.values()))
        if (least := min(map(rest.value, corners))) <= domain.low:
            raise InputError(
                f"{key}.parts: the fractions can add up to {1 - least:g}, which is above 1. Lower "
                "them or their max, or make the later parts a sum of their own."
            )

    def _read_parameter(
        self, key: str, naming: str, slot: str, given: spec.Parameter, domain: Domain
    ) -> Setting:
        setting = self.settings.read(f"{key}.{slot}", naming.format(slot), given, domain)
        self.limits.append(Limit(f"{key}.{slot}", setting, domain))
        return setting

    def _make_factor(
        self,
        key: str,
        naming: str,
        shape: spec.Template | spec.Parametric,
        given: dict[str, spec.Parameter],
        common: dict[str, Any],
    ) -> Factor:

        def read_settings(domains: Mapping[str, Domain]) -> dict[str, Setting]:
            return {
                s: self._read_parameter(key, naming, s, given[s], d) for s, d in domains.items()
            }

        if isinstance(shape, spec.Template):
            table = self._templates.get(key, np.empty(0))
            if shape.shift == shape.smear == 0:
                return Tabulated(**common, table=table, limits=self._ranges[common["axes"][0]])
            given = {"shift": shape.shift, "smear": shape.smear}
            settings = read_settings({"shift": REAL, "smear": NOT_NEGATIVE})
            return Movable(**common, settings=settings, table=table)
        if isinstance(shape, spec.Python):
            function_file(key, shape.function)
            settings = read_settings(dict.fromkeys(given, REAL))
            common = common | {"function": shape.function, "floating": self.settings.parameters}
            return UserFunction(**common, settings=settings)

        known = SHAPES[shape.shape]
        spans = common["spans"][0]
        for slot in (*given, *known.parameters):
            if slot not in known.parameters:
                hint = suggest(slot, known.parameters)
                raise InputError(f"{key}.{slot}: {shape.shape} has no such parameter. {hint}")
            if slot not in given:
                needed = ", ".join(known.parameters)
                raise InputError(f"{key}.{slot}: is missing. {shape.shape} needs {needed}.")
        if known.positive_reference and spans[0][0] < 0:
            raise InputError(
                f"{key}: {shape.shape} needs a reference range that starts at 0 or above."
            )
        settings = read_settings(known.parameters)
        if known.endpoint:
            self._mark_cusps(settings[known.endpoint], spans[-1][1])
        return BuiltIn(**common, settings=settings, kind=list(SHAPES).index(shape.shape))

    def _mark_cusps(self, endpoint: Setting, top: float) -> None:
        """Set `cusps_below` on each parameter that can move an endpoint below the range's `top`."""
        parameters = self.settings.parameters
        bounds = bounds_of(parameters.values())
        for name in endpoint.names & parameters.keys():
            parameter = parameters[name]
            if endpoint.monomials != (Monomial(1.0, name),):
                if len(endpoint.names) > 1 or endpoint.extremes(bounds)[0] < top:
                    parameters[name] = parameter._replace(cusps_below=parameter.high)
            elif parameter.low < top:
                parameters[name] = parameter._replace(cusps_below=top)


def _fraction_of(shape: spec.Component) -> spec.Parameter | None:
    return (
        shape.parameters.get("fraction") if isinstance(shape, spec.Parametric) else shape.fraction
    )


def _refuse_if_too_long(key: str, term: Term) -> Term:
    if len(term) > MAX_PRODUCTS:
        raise InputError(f"{key}: multiplied out, it has over {MAX_PRODUCTS} parts. Simplify it.")
    return term
