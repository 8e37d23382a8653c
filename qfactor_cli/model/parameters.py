"""Floating parameters, and the settings that tie a shape's parameters to them and to columns."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from qfactor_cli.compiled.functions import exp_of
from qfactor_cli.config import components
from qfactor_cli.config.schema import Config
from qfactor_cli.config.values import CONSTANTS
from qfactor_cli.errors import InputError
from qfactor_cli.expressions import Expression, ExpressionError, contains, syntax
from qfactor_cli.model.shapes import POSITIVE, Domain

Quantities: TypeAlias = Mapping[str, Any]
"""Floating parameters and expressions of columns, by name. Each is a number, or an array with one
value for each event."""
Bounds: TypeAlias = Mapping[str, tuple[float, float]]

# Quoted text is matched too, so that nothing inside it is taken for a name.
_NAMES = re.compile(
    r"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.$])(?<!::)(?<!->)[A-Za-z]\w*(?![\w.$]|\s*\(|::)"""
)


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
    """The variables on which a smooth parameter may depend. If empty, they are the coordinates."""
    is_scale: bool = False
    """Whether it is positive by nature, so that steps are best taken in its logarithm."""
    cusps_below: float | None = None
    """For an endpoint that can enter the range: the range's top. Up to there, the likelihood has a
    cusp at each event."""
    constraint: tuple[float, float] | None = None
    """The mean and the width of a Gaussian prior. Such a parameter is never taken as a scale."""

    @property
    def unit_constraint(self) -> tuple[float, float]:
        """Return the constraint's mean and 1 / variance on the scale of `unit_of`, or two zeros."""
        if self.constraint is None:
            return 0.0, 0.0
        mean, sigma = self.constraint
        return self.unit_of(mean), ((self.high - self.low) / sigma) ** 2

    def unit_of(self, value: Any) -> Any:
        """Map a value between the limits onto 0 to 1, the scale on which the fits work."""
        if self.is_scale:
            return np.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def value_at(self, unit: Any) -> Any:
        """Map a number from 0 to 1 back onto the parameter's value between its limits."""
        if self.is_scale:
            value = self.low * exp_of(unit * math.log(self.high / self.low))
        else:
            value = self.low + unit * (self.high - self.low)
        if isinstance(unit, float):
            return self.high if unit >= 1 else min(value, self.high)
        return np.where(unit >= 1, self.high, np.minimum(value, self.high))[()]

    def rate_at(self, value: Any) -> Any:
        """Return d(value)/d(unit) at this value, where unit runs from 0 to 1 between the limits."""
        return value * math.log(self.high / self.low) if self.is_scale else self.high - self.low


def bounds_of(parameters: Iterable[Parameter]) -> dict[str, tuple[float, float]]:
    """Return the lower and upper limit of each parameter, by its name."""
    return {parameter.name: (parameter.low, parameter.high) for parameter in parameters}


class Monomial(NamedTuple):
    """A constant times a floating parameter, an expression of columns, both or neither."""

    coefficient: float
    parameter: str | None = None
    column: str | None = None

    def scale(self, quantities: Quantities) -> Any:
        """Return the coefficient times the column: everything but the floating parameter."""
        return self.coefficient * quantities[self.column] if self.column else self.coefficient


class Setting(NamedTuple):
    """What the config sets one parameter of a shape to, such as `2 * width`: a sum of monomials."""

    monomials: tuple[Monomial, ...]

    @property
    def names(self) -> set[str]:
        """Return the floating parameters and expressions of columns on which this depends."""
        return {name for m in self.monomials for name in (m.parameter, m.column) if name}

    def value(self, quantities: Quantities) -> Any:
        return sum(
            m.scale(quantities) * quantities[m.parameter] if m.parameter else m.scale(quantities)
            for m in self.monomials
        )

    def derivative(self, parameter: str, quantities: Quantities) -> Any:
        return sum(m.scale(quantities) for m in self.monomials if m.parameter == parameter)

    def extremes(self, bounds: Bounds, columns: Quantities | None = None) -> tuple[Any, Any]:
        """Return the least and greatest value within `bounds`; per event, if `columns` are
        given."""
        low = high = 0.0
        for m in self.monomials:
            corners = [m.coefficient]
            if m.column:
                ends = bounds[m.column] if columns is None else [columns[m.column]]
                corners = [m.coefficient * end for end in ends]
            if m.parameter:
                corners = [scale * end for scale in corners for end in bounds[m.parameter]]
            low, high = low + np.min(corners, axis=0), high + np.max(corners, axis=0)
        return low, high


def constant(value: float) -> Setting:
    return Setting((Monomial(value),))


class Column(NamedTuple):
    """An expression of the input's columns that a shape's parameter needs."""

    key: str
    text: str
    label: str
    """The whole expression that it is a part of, as the user wrote it."""


class SettingReader:
    """The parser of a config's shape parameters, which gathers what they depend on."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._used: set[str] = set()
        self.parameters: dict[str, Parameter] = {}
        """The floating parameters, in the order of their first use."""
        self.columns: dict[str, Column] = {}
        """The expressions of columns, each under a name that no parameter can have."""
        for name in config.parameters:
            if name in CONSTANTS or name in config.define:
                raise InputError(f"parameters.{name}: that name is taken. Choose another.")

    def read(self, key: str, name: str, given: components.Parameter, domain: Domain) -> Setting:
        """Turn a shape parameter in the config into a Setting. If it floats, call it `name`."""
        if isinstance(given, components.Floating):
            if name in self.parameters or name in self._config.parameters:
                raise InputError(f"Two parameters are both called {name}. Rename a component.")
            _check_domain(f"{key}.min", given.min, domain)
            _check_domain(f"{key}.max", given.max, domain)
            self._add_parameter(key, name, given, is_scale=domain is POSITIVE)
            return Setting((Monomial(1.0, name),))
        setting = (
            self._read_expression(key, given, domain) if isinstance(given, str) else constant(given)
        )
        if not setting.names & self.columns.keys():
            where = "".join(f" within the limits of {name}" for name in setting.names)
            for value in setting.extremes(bounds_of(self.parameters.values())):
                _check_domain(key, value, domain, where)
        return setting

    def check_all_used(self) -> None:
        for name in self._config.parameters:
            if name not in self._used:
                raise InputError(f"parameters.{name}: no shape uses it. Use it, or remove it.")

    def _add_parameter(
        self, key: str, name: str, given: components.Floating, *, is_scale: bool
    ) -> None:
        for text in given.varies_with or ():
            for other in self._config.parameters:
                if contains(text, other, self._config.define):
                    raise InputError(
                        f"{key}.varies_with: {other} is a parameter, which would be circular. "
                        "Name columns of the input."
                    )
        variables = tuple(dict.fromkeys(given.varies_with or ()))
        parameter = Parameter(
            name, key, given.start, given.min, given.max, given.fit, variables, is_scale
        )
        if prior := given.constraint:
            parameter = parameter._replace(is_scale=False, constraint=(prior.mean, prior.sigma))
        self.parameters[name] = parameter

    def _expand_names(self, key: str, text: str, within: tuple[str, ...] = ()) -> str:
        """Replace each name under `parameters` that does not float by its definition."""

        def expand_match(match: re.Match[str]) -> str:
            name = match[0]
            if (given := self._config.parameters.get(name)) is None:
                return name
            if name in within:
                circle = " → ".join((*within[within.index(name) :], name))
                raise InputError(f"parameters.{name}: is circular ({circle}). Break the circle.")
            self._used.add(name)
            if isinstance(given, components.Floating):
                return name
            return f"({self._expand_names(key, str(given), (*within, name))})"

        if len(text := _NAMES.sub(expand_match, text)) > syntax.MAX_CHARACTERS:
            raise InputError(f"{key}: is too long with its names written out. Simplify it.")
        return text

    def _read_expression(self, key: str, given: str, domain: Domain) -> Setting:
        """Parse an expression of the form a + b × (one floating parameter) into a Setting."""
        text = self._expand_names(key, given)
        define = self._config.define
        floating = {
            name: declared
            for name, declared in self._config.parameters.items()
            if isinstance(declared, components.Floating) and contains(text, name, define)
        }
        for reference in self._config.reference:
            if contains(text, reference.column, define):
                raise InputError(
                    f"{key}: a shape's parameter cannot depend on the reference "
                    f"{reference.column}. Write such a shape as a python function."
                )
        if not floating:
            return Setting((self._monomial(key, text, given),))
        (name, declared), *others = floating.items()
        if others:
            raise InputError(
                f"{key}: {given} uses both {name} and {others[0][0]}. An expression may use one "
                "floating parameter."
            )
        try:
            degree = _degree_in(syntax.parse(text), name)
        except ExpressionError as error:
            raise InputError(f"{key}: cannot read '{given[:120]}': {error}") from None
        if degree != 1 or any(contains(body, name) for body in define.values()):
            raise InputError(
                f"{key}: {given} is not linear in {name}. Write it as a + b * {name}, with "
                "constants or columns for a and b, and keep parameters out of define."
            )
        at_0, at_1 = (
            _NAMES.sub(lambda match: value if match[0] == name else match[0], text)  # noqa: B023
            for value in ("(0.0)", "(1.0)")
        )
        offset = self._monomial(key, at_0, given)
        slope = self._monomial(key, f"({at_1}) - ({at_0})", given)
        if not slope.coefficient:
            raise InputError(f"{key}: {given} does not change with {name}. Correct it.")
        if name not in self.parameters:
            is_scale = domain is POSITIVE and declared.min > 0
            self._add_parameter(f"parameters.{name}", name, declared, is_scale=is_scale)
        return Setting((offset, slope._replace(parameter=name)))

    def _monomial(self, key: str, text: str, label: str) -> Monomial:
        """Turn an expression without floating parameters into a constant or a column's monomial."""
        try:
            value = float(Expression(text, ()).numbers({}).item())
        except ExpressionError:
            # It has names, which only the input can tell to be columns.
            self.columns.setdefault(f"={text}", Column(key, text, label))
            return Monomial(1.0, column=f"={text}")
        if not math.isfinite(value):
            raise InputError(f"{key}: needs a finite number, not {text}.")
        return Monomial(value)


def _check_domain(key: str, value: float, domain: Domain, where: str = "") -> None:
    if not domain.low < value < domain.high:
        raise InputError(f"{key}: must be {domain.wording}{where}, not {value:g}.")


def _degree_in(node: syntax.Node, name: str) -> float:
    """Return an expression's degree as a polynomial in `name`, or infinity if it is not one."""
    match node:
        case syntax.Name():
            return node.name == name
        case syntax.Unary(operator="+" | "-"):
            return _degree_in(node.operand, name)
        case syntax.Chain() if set(node.operators) <= {"+", "-"}:
            return max(_degree_in(operand, name) for operand in node.operands)
        case syntax.Chain() if set(node.operators) <= {"*", "/"}:
            degrees = [_degree_in(operand, name) for operand in node.operands]
            divides = any(d for d, op in zip(degrees[1:], node.operators, strict=True) if op == "/")
            return math.inf if divides else sum(degrees)
        case syntax.Call(function=syntax.Name(name="where"), arguments=(condition, *choices)):
            if choices and not _degree_in(condition, name):
                return max(_degree_in(choice, name) for choice in choices)
    has_name = any(syntax.Name(name) in level for level in syntax.levels(node))
    return math.inf if has_name else 0
