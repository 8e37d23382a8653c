"""The `signal` and `background` keys. Which parameters a shape takes is checked in `model`."""

import re
from collections.abc import Iterator
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import ConfigDict, Discriminator, Field, Tag, model_validator

from qfactor_cli.config.values import Number, OneOrMore, Section, Text, Whole, number

MAX_DEGREE = 20
MAX_PARTS = 8


class Floating(Section):
    """A shape parameter that is fitted."""

    start: Number
    """Where the fit starts, and the value reported when the data say nothing about it."""
    min: Number
    """Lower limit."""
    max: Number
    """Upper limit."""
    fit: Literal["local", "global", "smooth"] = "local"
    """`local` floats in each neighbourhood. `global` is one number, and `smooth` a smooth function
    of the coordinates; both are fitted once to the whole sample, or to each group."""
    varies_with: Annotated[OneOrMore[Text], Field(min_length=1, max_length=32)] | None = None
    """With `fit: smooth`, columns or expressions to use instead of the coordinates."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.varies_with and self.fit != "smooth":
            raise ValueError("varies_with needs fit: smooth. Add that, or remove varies_with")
        if not self.min < self.max:
            raise ValueError(
                f"min ({self.min:g}) must be below max ({self.max:g}); "
                "to fix the parameter, give a plain number"
            )
        if not self.min <= self.start <= self.max:
            raise ValueError(
                f"start ({self.start:g}) lies outside its limits, {self.min:g} to {self.max:g}; "
                "move it or widen them"
            )
        return self


def _kind_of_parameter(value: object) -> str:
    if isinstance(value, dict | Floating):
        return "<floating>"
    try:
        number(value)
    except ValueError:
        # Text without a name in it, or with a unit after a number, is a mistyped number.
        text = value if isinstance(value, str) and not re.fullmatch(r"[-+.\d]+ +\w+", value) else ""
        is_expression = re.search(r"(?<![\w.])[^\W\d]|`", text)
        return "<expression>" if is_expression else "<fixed>"
    return "<fixed>"


# Tags are in angle brackets so that messages can tell them from keys.
Parameter: TypeAlias = Annotated[
    Annotated[Number, Tag("<fixed>")]
    | Annotated[Floating, Tag("<floating>")]
    | Annotated[Text, Tag("<expression>")],
    Discriminator(_kind_of_parameter),
]
Name: TypeAlias = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$", max_length=60)]


class Named(Section):
    """What every shape has."""

    name: Name | None = None
    """Names the component in messages and in `fit_<component>_<parameter>`. Default: `signal` or
    `background`, with `_0`, `_1`... when there are several."""


class Parametric(Named):
    """A shape whose other keys are its parameters."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Parameter] = Field(init=False)

    shape: Text
    """The shape's name."""

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.__pydantic_extra__


class Python(Parametric):
    """A NumPy function of the user's."""

    shape: Literal["python"]
    function: Text
    """`file.py:name`, a function `f(x, **parameters)`. It need not be normalised."""


class Part(Named):
    """A shape with keys of its own. A `Parametric` keeps any `fraction` among its parameters."""

    fraction: Parameter | None = None
    """In every part of a `sum` but the last: its share of the events inside the range."""


class Polynomial(Part):
    """Bernstein terms, each with its own yield."""

    shape: Literal["polynomial"]
    degree: Annotated[Whole, Field(ge=0, le=MAX_DEGREE)]
    """0 is flat, 1 a line."""


class Template(Part):
    """A smoothed density from simulated events."""

    shape: Literal["template"]
    files: Annotated[OneOrMore[Text], Field(min_length=1)]
    """The simulated events, as in `input.files`, or a TH1, as in `shapes.root:name`."""
    tree: Text | None = None
    """Needed only when a file holds several."""
    column: Text | None = None
    """Column or expression. Default: that of the reference."""
    weight: Text | None = None
    """Each simulated event's weight."""
    bandwidth: Annotated[Number, Field(gt=0)] | None = None
    """σ of the smoothing kernel, in the reference's units. Default: chosen from the events."""
    shift: Parameter = 0.0
    """How far the template is moved along the reference."""
    smear: Parameter = 0.0
    """σ of a Gaussian with which the template is convolved."""


class Product(Part):
    """One shape for each of two references, multiplied."""

    shape: Literal["product"]
    factors: Annotated[list["Component"], Field(min_length=2, max_length=2)]
    """The shapes, in the order of the references."""


class Sum(Part):
    """Several shapes as one component, with one yield."""

    shape: Literal["sum"]
    parts: Annotated[list["Component"], Field(min_length=2, max_length=MAX_PARTS)]
    """The shapes. Each but the last has a `fraction`."""


def _kind(value: object) -> str:
    shape = value.get("shape") if isinstance(value, dict) else getattr(value, "shape", None)
    own_keys = ("python", "polynomial", "template", "product", "sum")
    return f"<{shape}>" if shape in own_keys else "<parametric>"


Component: TypeAlias = Annotated[
    Annotated[Parametric, Tag("<parametric>")]
    | Annotated[Python, Tag("<python>")]
    | Annotated[Polynomial, Tag("<polynomial>")]
    | Annotated[Template, Tag("<template>")]
    | Annotated[Product, Tag("<product>")]
    | Annotated[Sum, Tag("<sum>")],
    Discriminator(_kind),
]
Product.model_rebuild()
Sum.model_rebuild()


def shapes_in(key: str, axis: int, shape: Component) -> Iterator[tuple[str, int, Component]]:
    """The key, reference number and settings of each shape that is not made of others."""
    if isinstance(shape, Product):
        for own, factor in enumerate(shape.factors):
            yield from shapes_in(f"{key}.factors.{own}", own, factor)
    elif isinstance(shape, Sum):
        for position, part in enumerate(shape.parts):
            yield from shapes_in(f"{key}.parts.{position}", axis, part)
    else:
        yield key, axis, shape
