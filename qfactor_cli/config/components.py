"""The `signal` and `background` keys. Which parameters a shape takes is checked in `model`."""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import ConfigDict, Discriminator, Field, Tag, model_validator

from qfactor_cli.config.values import Number, OneOrMore, Section, Text, Whole

MAX_DEGREE = 20


class Floating(Section):
    """A shape parameter that is fitted."""

    start: Number
    """Where the fit starts, and the value reported when the data say nothing about it."""
    min: Number
    """Lower limit."""
    max: Number
    """Upper limit."""
    fit: Literal["local", "global"] = "local"
    """`local` floats in each neighbourhood; `global` is fitted once to the whole sample, or to
    each group, then held."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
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


# Tags are in angle brackets so that messages can tell them from keys.
Parameter: TypeAlias = Annotated[
    Annotated[Number, Tag("<fixed>")] | Annotated[Floating, Tag("<floating>")],
    Discriminator(lambda value: "<floating>" if isinstance(value, dict | Floating) else "<fixed>"),
]


class Named(Section):
    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$", max_length=60)] | None = None
    """Names the component in messages and in `fit_<component>_<parameter>`. Default: `signal` or
    `background`, with `_0`, `_1`... when there are several."""


class Parametric(Named):
    """A shape whose other keys are its parameters."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Parameter] = Field(init=False)

    shape: Text
    """The shape's name."""

    @property
    def parameters(self) -> dict[str, float | Floating]:
        return self.__pydantic_extra__


class Python(Parametric):
    """A NumPy function of the user's."""

    shape: Literal["python"]
    function: Text
    """`file.py:name`, a function `f(x, **parameters)`. It need not be normalised."""


class Polynomial(Named):
    """Bernstein terms, each with its own yield."""

    shape: Literal["polynomial"]
    degree: Annotated[Whole, Field(ge=0, le=MAX_DEGREE)]
    """0 is flat, 1 a line."""


class Template(Named):
    """A smoothed density from simulated events."""

    shape: Literal["template"]
    files: Annotated[OneOrMore[Text], Field(min_length=1)]
    """The simulated events, as in `input.files`."""
    tree: Text | None = None
    """Needed only when a file holds several."""
    column: Text | None = None
    """Column or expression. Default: that of the reference."""
    weight: Text | None = None
    """Each simulated event's weight."""
    bandwidth: Annotated[Number, Field(gt=0)] | None = None
    """σ of the smoothing kernel, in the reference's units. Default: chosen from the events."""


class Product(Named):
    """One shape for each of two references, multiplied."""

    shape: Literal["product"]
    factors: Annotated[list["Component"], Field(min_length=2, max_length=2)]
    """The shapes, in the order of the references."""


def _kind(value: object) -> str:
    shape = value.get("shape") if isinstance(value, dict) else getattr(value, "shape", None)
    own_keys = ("python", "polynomial", "template", "product")
    return f"<{shape}>" if shape in own_keys else "<parametric>"


Component: TypeAlias = Annotated[
    Annotated[Parametric, Tag("<parametric>")]
    | Annotated[Python, Tag("<python>")]
    | Annotated[Polynomial, Tag("<polynomial>")]
    | Annotated[Template, Tag("<template>")]
    | Annotated[Product, Tag("<product>")],
    Discriminator(_kind),
]
Product.model_rebuild()
