"""From what the config says of a shape's parameter to a `Setting`: a number, a floating parameter,
or an expression that is linear in one named parameter."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from qfactor_cli.config import components
from qfactor_cli.config.schema import Config
from qfactor_cli.config.values import CONSTANTS
from qfactor_cli.errors import InputError
from qfactor_cli.expressions import Expression, ExpressionError, contains, syntax
from qfactor_cli.model.parameters import Monomial, Parameter, Setting, constant
from qfactor_cli.model.shapes import POSITIVE, Domain

# Quoted text is matched too, so that nothing inside it is taken for a name.
_NAMES = re.compile(
    r"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.$])(?<!::)(?<!->)[A-Za-z]\w*(?![\w.$]|\s*\(|::)"""
)


class Column(NamedTuple):
    """An expression of the input's columns that a shape's parameter needs."""

    key: str
    text: str
    label: str
    """The whole expression that it is a part of, as the user wrote it."""


class Settings:
    """The reader of one config's shape parameters. It gathers what they need."""

    def __init__(self, config: Config) -> None:
        self._config, self._used = config, set[str]()
        self.parameters: dict[str, Parameter] = {}
        """In the order of their first use."""
        self.columns: dict[str, Column] = {}
        """For each expression of columns, under a name that no parameter has."""
        for name in config.parameters:
            if name in CONSTANTS or name in config.define:
                raise InputError(f"parameters.{name}: that name is taken. Choose another.")

    def read(self, key: str, name: str, given: components.Parameter, domain: Domain) -> Setting:
        """`name` is what the parameter is called if it floats."""
        if isinstance(given, components.Floating):
            if name in self.parameters or name in self._config.parameters:
                raise InputError(f"Two parameters are both called {name}. Rename a component.")
            _check(f"{key}.min", given.min, domain)
            _check(f"{key}.max", given.max, domain)
            self._add(key, name, given, is_scale=domain is POSITIVE)
            return Setting((Monomial(1.0, name),))
        setting = self._linear(key, given, domain) if isinstance(given, str) else constant(given)
        if not setting.names & self.columns.keys():
            where = "".join(f" within the limits of {name}" for name in setting.names)
            for value in setting.extremes(self.limits()):
                _check(key, value, domain, where)
        return setting

    def limits(self) -> dict[str, tuple[float, float]]:
        return {name: (p.low, p.high) for name, p in self.parameters.items()}

    def check_all_used(self) -> None:
        for name in self._config.parameters:
            if name not in self._used:
                raise InputError(f"parameters.{name}: no shape uses it. Use it, or remove it.")

    def _add(self, key: str, name: str, given: components.Floating, *, is_scale: bool) -> None:
        for text in given.varies_with or ():
            for other in self._config.parameters:
                if contains(text, other, self._config.define):
                    raise InputError(
                        f"{key}.varies_with: {other} is a parameter, which would be circular. "
                        "Name columns of the input."
                    )
        variables = tuple(dict.fromkeys(given.varies_with or ()))
        self.parameters[name] = Parameter(
            name, key, given.start, given.min, given.max, given.fit, variables, is_scale
        )

    def _written_out(self, key: str, text: str, within: tuple[str, ...] = ()) -> str:
        """With every name under `parameters` that does not float replaced by what it stands for."""

        def replace(match: re.Match[str]) -> str:
            if (given := self._config.parameters.get(name := match[0])) is None:
                return name
            if name in within:
                circle = " → ".join((*within[within.index(name) :], name))
                raise InputError(f"parameters.{name}: is circular ({circle}). Break the circle.")
            self._used.add(name)
            if isinstance(given, components.Floating):
                return name
            return f"({self._written_out(key, str(given), (*within, name))})"

        if len(text := _NAMES.sub(replace, text)) > syntax.MOST_CHARACTERS:
            raise InputError(f"{key}: is too long with its names written out. Simplify it.")
        return text

    def _linear(self, key: str, given: str, domain: Domain) -> Setting:
        text, define = self._written_out(key, given), self._config.define
        floating = {
            name: named
            for name, named in self._config.parameters.items()
            if isinstance(named, components.Floating) and contains(text, name, define)
        }
        for reference in self._config.reference:
            if contains(text, reference.column, define):
                raise InputError(
                    f"{key}: a shape's parameter cannot depend on the reference "
                    f"{reference.column}. Write such a shape as a python function."
                )
        if not floating:
            return Setting((self._monomial(key, text, given),))
        (name, named), *others = floating.items()
        if others:
            raise InputError(
                f"{key}: {given} uses both {name} and {others[0][0]}. An expression may use one "
                "floating parameter."
            )
        with _explained(key, given):
            degree = _degree(syntax.parse(text), name)
        if degree != 1 or any(contains(body, name) for body in define.values()):
            raise InputError(
                f"{key}: {given} is not linear in {name}. Write it as a + b * {name}, with "
                "constants or columns for a and b, and keep parameters out of define."
            )
        at_0, at_1 = (
            _NAMES.sub(lambda match: value if match[0] == name else match[0], text)  # noqa: B023
            for value in ("(0.0)", "(1.0)")
        )
        offset, slope = (self._monomial(key, own, given) for own in (at_0, f"({at_1}) - ({at_0})"))
        if not slope.coefficient:
            raise InputError(f"{key}: {given} does not change with {name}. Correct it.")
        if name not in self.parameters:
            is_scale = domain is POSITIVE and named.min > 0
            self._add(f"parameters.{name}", name, named, is_scale=is_scale)
        return Setting((offset, slope._replace(parameter=name)))

    def _monomial(self, key: str, text: str, label: str) -> Monomial:
        try:
            value = float(Expression(text, ()).numbers({}).item())
        except ExpressionError:
            # It has names, which only the input can tell to be columns.
            self.columns.setdefault(name := f"={text}", Column(key, text, label))
            return Monomial(1.0, column=name)
        if not math.isfinite(value):
            raise InputError(f"{key}: needs a finite number, not {text}.")
        return Monomial(value)


@contextmanager
def _explained(key: str, text: str) -> Iterator[None]:
    try:
        yield
    except ExpressionError as error:
        raise InputError(f"{key}: cannot read '{text[:120]}': {error}") from None


def _check(key: str, value: float, domain: Domain, where: str = "") -> None:
    if not domain.low < value < domain.high:
        raise InputError(f"{key}: must be {domain.wording}{where}, not {value:g}.")


def _degree(node: syntax.Node, name: str) -> float:
    """Of the expression as a polynomial in a name; infinite if it is none."""
    match node:
        case syntax.Name():
            return node.name == name
        case syntax.Unary(operator="+" | "-"):
            return _degree(node.operand, name)
        case syntax.Chain() if set(node.operators) <= {"+", "-"}:
            return max(_degree(operand, name) for operand in node.operands)
        case syntax.Chain() if set(node.operators) <= {"*", "/"}:
            degrees = [_degree(operand, name) for operand in node.operands]
            divides = any(d for d, op in zip(degrees[1:], node.operators, strict=True) if op == "/")
            return math.inf if divides else sum(degrees)
        case syntax.Call(function=syntax.Name(name="where"), arguments=(condition, *choices)):
            if choices and not _degree(condition, name):
                return max(_degree(choice, name) for choice in choices)
    has_name = any(syntax.Name(name) in level for level in syntax.levels(node))
    return math.inf if has_name else 0
