"""From the config's shapes to terms: each a sum of products of factors."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.config import components as spec
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.model.factors import Bernstein, BuiltIn, Factor, Share
from qfactor_cli.model.parameters import Monomial, Setting
from qfactor_cli.model.settings import Settings
from qfactor_cli.model.shapes import FRACTION, NOT_NEGATIVE, REAL, SHAPES, Domain
from qfactor_cli.model.template import Movable, Tabulated
from qfactor_cli.model.user_function import UserFunction, function_file

SHAPE_NAMES = (*SHAPES, "polynomial", "template", "python", "product", "sum")
MAX_PRODUCTS = 500

Term: TypeAlias = list[tuple[int, ...]]
"""The products that it is the sum of, each as the numbers of its factors."""


class Limit(NamedTuple):
    """A setting and the values that it may take, which each event's columns must respect."""

    key: str
    setting: Setting
    domain: Domain


class Builder:
    """The maker of one config's factors. `templates` has the table of each by its key."""

    def __init__(self, config: Config, templates: Mapping[str, Floats]) -> None:
        self._templates, self.settings = templates, Settings(config)
        self._spans = [reference.spans for reference in config.reference]
        self._ranges = [reference.range for reference in config.reference]
        self.factors: list[Factor] = []
        self.limits: list[Limit] = []

    def terms(
        self, key: str, naming: str, shape: spec.Component, axes: list[int], *, shared: bool = False
    ) -> list[Term]:
        """`naming` is a format for the names of parameters. A `shared` shape has a fraction."""
        given = dict(shape.parameters) if isinstance(shape, spec.Parametric) else {}
        if shared:
            given.pop("fraction", None)
        elif _fraction_of(shape) is not None and not isinstance(shape, spec.Python):
            raise InputError(
                f"{key}.fraction: only the parts of a sum have one, and the last part takes the "
                "rest. Remove it."
            )
        if isinstance(shape, spec.Sum):
            return [self._sum(key, naming, shape, axes)]
        self._check_kind(key, shape, axes)
        if isinstance(shape, spec.Product):
            return self._product(key, naming, shape)
        place: dict[str, Any] = {
            "key": key,
            "axes": axes,
            "spans": [self._spans[axis] for axis in axes],
        }
        factors: list[Factor]
        if isinstance(shape, spec.Polynomial):
            numbers = range(shape.degree + 1)
            factors = [Bernstein(**place, degree=shape.degree, number=k) for k in numbers]
        else:
            factors = [self._factor(key, naming, shape, given, place)]
        return [[(self._add(factor),)] for factor in factors]

    def _add(self, factor: Factor) -> int:
        self.factors.append(factor)
        return len(self.factors) - 1

    def _check_kind(self, key: str, shape: spec.Component, axes: list[int]) -> None:
        if shape.shape not in SHAPE_NAMES:
            raise InputError(
                f"{key}.shape: there is no shape '{shape.shape}'. "
                f"{suggest(shape.shape, SHAPE_NAMES)}"
            )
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

    def _product(self, key: str, naming: str, shape: spec.Product) -> list[Term]:
        sides = []
        for axis, factor in enumerate(shape.factors):
            own = naming.format(f"{factor.name}_{{}}" if factor.name else f"{{}}_{'xy'[axis]}")
            sides.append(self.terms(f"{key}.factors.{axis}", own, factor, [axis]))
        return [
            _checked(key, [a + b for a, b in itertools.product(*pair)])
            for pair in itertools.product(*sides)
        ]

    def _sum(self, key: str, naming: str, shape: spec.Sum, axes: list[int]) -> Term:
        products, rest = [], [Monomial(1.0)]
        for position, part in enumerate(shape.parts):
            own_key = f"{key}.parts.{position}"
            own = naming.format(f"{part.name or position}_{{}}")
            is_last = position == len(shape.parts) - 1
            term, *others = self.terms(own_key, own, part, axes, shared=not is_last)
            if others:
                raise InputError(
                    f"{own_key}: a polynomial has a yield for each term, so it cannot be a part "
                    "of a sum. List it as a component of its own."
                )
            if is_last:
                share = Setting(tuple(rest))
                self._check_rest(key, share)
            elif (given := _fraction_of(part)) is None:
                raise InputError(
                    f"{own_key}.fraction: is missing. Every part but the last has one."
                )
            else:
                share = self._read(own_key, own, "fraction", given, FRACTION)
                rest += [m._replace(coefficient=-m.coefficient) for m in share.monomials]
            spans = [self._spans[axes[0]]]
            number = self._add(Share(key=key, axes=axes[:1], spans=spans, settings={"": share}))
            products += [(*product, number) for product in term]
        return _checked(key, products)

    def _check_rest(self, key: str, rest: Setting) -> None:
        domain = FRACTION._replace(low=-1e-12)
        self.limits.append(Limit(f"{key}.parts", rest, domain))
        if rest.names & self.settings.columns.keys():
            return
        # A setting is linear, so its extremes lie where each parameter is at a limit.
        limits = {name: self.settings.limits()[name] for name in rest.names}
        corners = (dict(zip(limits, c, strict=True)) for c in itertools.product(*limits.values()))
        if (least := min(map(rest.value, corners))) <= domain.low:
            raise InputError(
                f"{key}.parts: the fractions can add up to {1 - least:g}, which is above 1. Lower "
                "them or their max, or make the later parts a sum of their own."
            )

    def _read(
        self, key: str, naming: str, slot: str, given: spec.Parameter, domain: Domain
    ) -> Setting:
        setting = self.settings.read(f"{key}.{slot}", naming.format(slot), given, domain)
        self.limits.append(Limit(f"{key}.{slot}", setting, domain))
        return setting

    def _factor(
        self,
        key: str,
        naming: str,
        shape: spec.Template | spec.Parametric,
        given: dict[str, spec.Parameter],
        place: dict[str, Any],
    ) -> Factor:
        def read(domains: Mapping[str, Domain]) -> dict[str, Setting]:
            return {s: self._read(key, naming, s, given[s], d) for s, d in domains.items()}

        if isinstance(shape, spec.Template):
            table = self._templates.get(key, np.empty(0))
            if shape.shift == shape.smear == 0:
                return Tabulated(**place, table=table, limits=self._ranges[place["axes"][0]])
            given = {"shift": shape.shift, "smear": shape.smear}
            settings = read({"shift": REAL, "smear": NOT_NEGATIVE})
            return Movable(**place, settings=settings, table=table)
        if isinstance(shape, spec.Python):
            function_file(key, shape.function)
            settings = read(dict.fromkeys(given, REAL))
            floating = self.settings.parameters
            return UserFunction(
                **place, settings=settings, function=shape.function, floating=floating
            )

        known, spans = SHAPES[shape.shape], place["spans"][0]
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
        settings = read(known.parameters)
        if known.endpoint:
            self._mark_cusps(settings[known.endpoint], spans[-1][1])
        return BuiltIn(**place, settings=settings, kind=list(SHAPES).index(shape.shape))

    def _mark_cusps(self, endpoint: Setting, top: float) -> None:
        parameters = self.settings.parameters
        for name in endpoint.names & parameters.keys():
            own = parameters[name]
            if endpoint.monomials != (Monomial(1.0, name),):
                if len(endpoint.names) > 1 or endpoint.extremes(self.settings.limits())[0] < top:
                    parameters[name] = own._replace(cusps_below=own.high)
            elif own.low < top:
                parameters[name] = own._replace(cusps_below=top)


def _fraction_of(shape: spec.Component) -> spec.Parameter | None:
    is_listed = isinstance(shape, spec.Parametric)
    return shape.parameters.get("fraction") if is_listed else shape.fraction  # type: ignore[union-attr]


def _checked(key: str, term: Term) -> Term:
    if len(term) > MAX_PRODUCTS:
        raise InputError(f"{key}: multiplied out, it has over {MAX_PRODUCTS} parts. Simplify it.")
    return term
