"""The `signal` and `background` keys. Which parameters a shape takes is checked in `model`."""

import re
from collections.abc import Iterator
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import ConfigDict, Discriminator, Field, Tag, model_validator

from qfactor_cli.config.values import Integer, Number, OneOrMore, Section, Text, number

MAX_DEGREE = 20
MAX_PARTS = 8


class Constraint(Section):
    """What is known of a parameter from elsewhere, as a Gaussian prior."""

    mean: Number
    """The value, such as one fitted to simulation."""
    sigma: Annotated[Number, Field(gt=0)]
    """Its uncertainty."""


class Floating(Section):
    """A shape parameter that is fitted."""

    start: Number
    """Where the fit starts, and the value reported when the data say nothing about it."""
    min: Number
    """The lower limit."""
    max: Number
    """The upper limit."""
    fit: Literal["local", "global", "smooth"] = "local"
    """`local` is fitted anew in each neighbourhood. `global` is one number, and `smooth` is a
    smooth function of the coordinates. These two are fitted to the whole sample, or to each
    group."""
    varies_with: Annotated[OneOrMore[Text], Field(min_length=1, max_length=32)] | None = None
    """The columns or expressions that a `smooth` parameter depends on. A drift in each of them is
    always fitted. The default is those of the coordinates in which the data show a drift."""
    constraint: Constraint | None = None
    """A Gaussian prior on a `global` parameter. Its uncertainty enters the errors."""

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.varies_with and self.fit != "smooth":
            raise ValueError("varies_with needs fit: smooth. Add that, or remove varies_with")
        if self.constraint and self.fit != "global":
            raise ValueError("constraint needs fit: global. Set that, or remove constraint")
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
        if self.constraint and not self.min <= self.constraint.mean <= self.max:
            raise ValueError(
                f"constraint.mean ({self.constraint.mean:g}) lies outside the limits, "
                f"{self.min:g} to {self.max:g}; correct it or widen them"
            )
        return self


def _kind_of_parameter(value: object) -> str:
    """Tell pydantic whether a parameter is fixed, floating or an expression."""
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
    """The component's name in messages and in columns such as `fit_<component>_<parameter>`. The
    default is `signal` or `background`. Several components get `_0`, `_1` and so on after that."""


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
    """A NumPy function of your own. Its parameters are the other keys, each fixed or floating."""

    shape: Literal["python"]
    function: Text
    """The function `f(x, **parameters)`, written as `file.py:name`. It need not be normalised."""


class Part(Named):
    """A shape with keys of its own. A `Parametric` keeps any `fraction` among its parameters."""

    fraction: Parameter | None = None
    """The fraction of a `sum`'s events inside the range that belongs to this part. Every part but
    the last needs it."""


class Polynomial(Part):
    """A polynomial that cannot go negative. It is a sum of Bernstein terms with free yields."""

    shape: Literal["polynomial"]
    degree: Annotated[Integer, Field(ge=0, le=MAX_DEGREE)]
    """Degree 0 is flat, and degree 1 is a straight line."""


class Template(Part):
    """A smoothed density from simulated events."""

    shape: Literal["template"]
    files: Annotated[OneOrMore[Text], Field(min_length=1)]
    """The simulated events, named as in `input.files`. A TH1 serves too, as `shapes.root:name`."""
    tree: Text | None = None
    """The tree to read. It is needed only when a ROOT file holds several trees."""
    column: Text | None = None
    """A column or an expression. The default is the reference's `column`."""
    weight: Text | None = None
    """Each simulated event's weight."""
    bandwidth: Annotated[Number, Field(gt=0)] | None = None
    """The σ of the smoothing, in the reference's units. By default it is chosen from the events."""
    shift: Parameter = 0.0
    """How far the template is moved along the reference."""
    smear: Parameter = 0.0
    """The σ of a Gaussian with which the template is convolved."""


class Product(Part):
    """A product of two shapes, one for each reference."""

    shape: Literal["product"]
    factors: Annotated[list["Component"], Field(min_length=2, max_length=2)]
    """The shapes, in the order of the references."""


class Sum(Part):
    """A sum of several shapes, which forms one component with one yield."""

    shape: Literal["sum"]
    parts: Annotated[list["Component"], Field(min_length=2, max_length=MAX_PARTS)]
    """The shapes. Each but the last has a `fraction`."""


def _kind_of_shape(value: object) -> str:
    """Tell pydantic which class validates a component, going by its `shape`."""
    shape = value.get("shape") if isinstance(value, dict) else getattr(value, "shape", None)
    with_a_class = ("python", "polynomial", "template", "product", "sum")
    return f"<{shape}>" if shape in with_a_class else "<parametric>"


Component: TypeAlias = Annotated[
    Annotated[Parametric, Tag("<parametric>")]
    | Annotated[Python, Tag("<python>")]
    | Annotated[Polynomial, Tag("<polynomial>")]
    | Annotated[Template, Tag("<template>")]
    | Annotated[Product, Tag("<product>")]
    | Annotated[Sum, Tag("<sum>")],
    Discriminator(_kind_of_shape),
]
Product.model_rebuild()
Sum.model_rebuild()


def shapes_in(key: str, axis: int, shape: Component) -> Iterator[tuple[str, int, Component]]:
    """Yield the key, reference index and settings of each basic shape within a sum or product."""
    if isinstance(shape, Product):
        for factor_axis, factor in enumerate(shape.factors):
            yield from shapes_in(f"{key}.factors.{factor_axis}", factor_axis, factor)
    elif isinstance(shape, Sum):
        for position, part in enumerate(shape.parts):
            yield from shapes_in(f"{key}.parts.{position}", axis, part)
    else:
        yield key, axis, shape
