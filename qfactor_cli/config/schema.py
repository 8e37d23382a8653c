"""Every key of the config, with its type, default and limits."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema, model_validator

from qfactor_cli.config.components import Component, Name, Parameter, shapes_in
from qfactor_cli.config.farm import Farm
from qfactor_cli.config.values import (
    CONSTANT_PATTERN,
    NO_COMMAS,
    Integer,
    Number,
    OneOrMore,
    Section,
    Text,
    brief,
    number,
)
from qfactor_cli.errors import InputError

Definitions: TypeAlias = dict[str, Text]
MAX_N_C = 100_000
MAX_COORDINATES = 32
MAX_COMPONENTS = 16
MAX_REPLICAS = 10_000

SCALE_RULES = ("range", "std", "rank")


class Friend(Section):
    """A table with further columns for the input's rows, matched by index or by position."""

    files: Annotated[OneOrMore[Text], Field(min_length=1)]
    """They are named as in `input.files`. Together they must hold as many rows as the input."""
    tree: Text | None = None
    """The tree to read. It is needed only when a ROOT file holds several trees."""
    name: Annotated[str, Field(pattern="^[A-Za-z][A-Za-z0-9_]*$")] | None = None
    """If the friend has a name, its columns can also be written `name.column`."""


class Input(Section):
    """The events."""

    files: OneOrMore[Text] = Field(default_factory=list)
    """A path, glob, folder or URL, or a list of them. All files form one sample."""
    tree: Text | None = None
    """The tree to read. It is needed only when a ROOT file holds several trees. A pattern such as
    `DF_*/events` takes all that match."""
    friends: OneOrMore[Friend] = Field(default_factory=list)
    """Other files with further columns for the same rows."""
    select: Text | None = None
    """A cut, as an expression. Rows that fail it are not fitted, and are nobody's neighbour."""
    weight: Text | None = None
    """An expression for each event's weight in the fits. The weight may be negative."""
    event: OneOrMore[Text] = Field(default_factory=list)
    """Columns that together identify an event. Rows with the same values count as one event in
    every error, replica and test."""

    def required_files(self) -> list[str]:
        """Return the input files, and raise an error if the config names none."""
        if not self.files:
            raise InputError("input.files: is missing. Add it to the config, or give --input FILE.")
        return self.files


def _off(value: object) -> object:
    """Turn `off` into None, and false too, since other programs' YAML writes `off` as false."""
    return None if value is False or value == "off" else value


def _parse_scale(value: object) -> str | float:
    if isinstance(value, str) and value in SCALE_RULES:
        return str(value)
    try:
        if (divisor := number(value)) > 0:
            return divisor
    except ValueError:
        pass
    raise ValueError(f"needs range, std, rank or a positive number, not {brief(value)}")


Scale = Annotated[
    str | float,
    PlainValidator(_parse_scale),
    WithJsonSchema(
        {
            "anyOf": [
                {"enum": list(SCALE_RULES)},
                {
                    "type": ["number", "string"],
                    "pattern": f"^{CONSTANT_PATTERN}$",
                    "exclusiveMinimum": 0,
                },
            ]
        }
    ),
]


def _check_is_pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        hint = f"; {NO_COMMAS}" if isinstance(value, list) and len(value) > 2 else ""
        raise ValueError(f"needs two numbers, as in [0.68, 0.88], not {brief(value)}{hint}")
    return value


Interval = Annotated[tuple[Number, Number], BeforeValidator(_check_is_pair)]


def _intervals(value: object) -> object:
    """Put a single `[low, high]` in a list, so that one window needs no brackets around it."""
    is_one = isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple)
    return [value] if is_one else value


class Reference(Section):
    """The variable in which signal and background are fitted, usually a mass."""

    column: Text
    """A column or an expression. If it is a list in each row, every element is a candidate."""
    range: Interval
    """The range of the fits, as `[low, high]`. It includes both ends."""
    exclude: Annotated[list[Interval], Field(max_length=32), BeforeValidator(_intervals)] = Field(
        default_factory=list
    )
    """Windows `[low, high]` whose events are left out. The shapes are normalised over the rest."""

    def holds(self, values: Any) -> Any:
        """Tell for each of these values whether it is in the range, and in no excluded window."""
        is_inside = (values >= self.range[0]) & (values <= self.range[1])
        for start, stop in self.exclude:
            is_inside &= (values < start) | (values > stop)
        return is_inside

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The intervals of the range that remain once the windows in `exclude` are cut out."""
        start, stop = self.range
        spans = []
        for low, high in (*sorted(self.exclude), (stop, stop)):
            if low > start:
                spans.append((start, low))
            start = max(start, high)
        return [(low, min(high, stop)) for low, high in spans if low < stop]

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        low, high = self.range
        if not low < high:
            raise ValueError(f"range must go from low to high, not from {low:g} to {high:g}")
        if not 1e-30 < high - low < 1e30 or high - low < 1e-9 * max(abs(low), abs(high)):
            raise ValueError("range is too wide or too narrow for a fit. Shift or rescale column")
        for window in self.exclude:
            if not max(window[0], low) < min(window[1], high):
                raise ValueError(
                    f"exclude has {list(window)}, which must go from low to high and overlap the "
                    "range. Correct it, or check its units"
                )
        if not self.spans:
            raise ValueError("exclude leaves nothing of the range. Narrow its windows")
        return self


class Coordinate(Section):
    """A variable in which an event's neighbours must be near it."""

    column: Text
    """A column or an expression."""
    scale: Scale | None = None
    """The scale of this coordinate, in place of `neighbours.scale`."""
    period: Annotated[Number, Field(gt=0)] | None = None
    """The period of an angle, such as `2*pi`. Events at its two ends are then neighbours."""

    @model_validator(mode="before")
    @classmethod
    def _accept_bare_column_name(cls, value: Any) -> Any:
        return {"column": value} if isinstance(value, str | int | float) else value


class Neighbours(Section):
    """The choice of the events that enter each fit."""

    n_c: Annotated[Integer, Field(ge=2, le=MAX_N_C)]
    """The number of neighbours in each fit."""
    coordinates: Annotated[OneOrMore[Coordinate], Field(min_length=1, max_length=MAX_COORDINATES)]
    """The variables in which distance is measured. Each is a column,
    or `{column, scale, period}`."""
    scale: Scale = "range"
    """What differences in a coordinate are divided by. `range` is the largest difference, and `std`
    is the standard deviation. `rank` turns the values into quantiles instead."""
    group_by: Annotated[OneOrMore[Text], Field(max_length=MAX_COORDINATES)] = Field(
        default_factory=list
    )
    """Columns of numbers or text. Neighbours come only from rows with the same values."""
    include_self: bool = True
    """Whether the event is one of its own `n_c` neighbours, as in the paper."""


class Fit(Section):
    """The options of the fits."""

    engine: Literal["fast", "minuit"] = "fast"
    """`minuit` uses iminuit with the paper's three starts. It is slow, and serves to check
    `fast`."""
    refit_above: Annotated[Annotated[Number, Field(gt=0)] | None, BeforeValidator(_off)] = None
    """If a fit's χ²/ndf is above this number, a binned χ² fit replaces it."""
    bootstrap: Annotated[Integer, Field(ge=0, le=MAX_REPLICAS)] = 0
    """The number of bootstrap replicas. Each repeats the fits on a resampled set of events."""
    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = 0
    """The seed of the replicas' random numbers."""
    per_component: bool = False
    """Whether to add the columns `Q_<name>`, `sQ_<name>` and `sW_<name>` for each component."""


class Output(Section):
    """The file that the weights go to, and its form."""

    file: Text | None = None
    """A path that ends in `.root`, `.parquet`, `.arrow` or `.csv`. With `{stem}` in it, each input
    file gets its own output."""
    tree: Text | None = None
    """The name of the ROOT tree. The default is `qfactor`, or in `copy` mode the input's name."""
    mode: Literal["friend", "copy"] = "friend"
    """`friend` writes only qfactor's columns. `copy` also writes those of the input."""
    drop: OneOrMore[Text] = Field(default_factory=list)
    """The input columns that `copy` mode leaves out."""
    select: Text | None = None
    """A cut on the rows that `copy` mode writes. It may use qfactor's columns, as in
    `fit_status < 3`."""
    rename: dict[Text, Text] = Field(default_factory=dict)
    """New names for qfactor's columns, as in `{Q: Weight}`."""
    prefix: str = ""
    """A prefix for each of qfactor's columns that is not renamed."""
    dtype: Literal["float32", "float64"] = "float64"
    """The type of qfactor's floating-point columns."""


Components = Annotated[OneOrMore[Component], Field(min_length=1, max_length=MAX_COMPONENTS)]


class Analysis(Section):
    """How the weights are used. These keys change no weight, so they never make an output stale."""

    weight: Literal["Q", "sQ", "sW", "background"] = "Q"
    """The weight that `hist`, `scan` and Python use unless told otherwise. We recommend `sW`."""
    labels: dict[str, str] = Field(default_factory=dict)
    """For each column or expression, the text of its axis in every plot."""
    variations: dict[Text, OneOrMore[Annotated[OneOrMore[Text], Field(min_length=1)]]] = Field(
        default_factory=dict
    )
    """For each source of systematic error, its variations. Each is a text as for `--set`, or a list
    of them. The source `shapes` holds the standard alternatives, unless you give it a list."""


class SimulatedInput(Section):
    """Simulated signal events. They get the data's `define` too."""

    files: Annotated[OneOrMore[Text], Field(min_length=1)]
    """They are named as in `input.files`."""
    tree: Text | None = None
    """The tree to read. It is needed only when a ROOT file holds several trees."""
    friends: OneOrMore[Friend] = Field(default_factory=list)
    """Other files with further columns for the same rows."""
    select: Text | None = None
    """A cut on these events alone, such as a match to the truth."""
    weight: Text | None = None
    """An expression for each event's weight."""
    event: OneOrMore[Text] = Field(default_factory=list)
    """Columns that together identify an event. If both samples have them, they are matched."""
    define: Definitions = Field(default_factory=dict)
    """Names for expressions. They take the place of the data's definitions of the same names."""


class Simulation(Section):
    """The simulated signal, for the detector's acceptance. These keys change no weight."""

    accepted: SimulatedInput | None = None
    """The events after the detector. They also get the data's `input.select`, range and excluded
    windows."""
    generated: SimulatedInput | None = None
    """The events before the detector. They get no cut but their own."""


class Config(Section):
    """A Q-factor analysis."""

    input: Input = Input()
    """The events."""
    define: Definitions = Field(default_factory=dict)
    """Names for expressions, vectors included. They serve wherever a column does."""
    reference: Annotated[OneOrMore[Reference], Field(min_length=1, max_length=2)]
    """The variable that is fitted, usually a mass. It may be a list of two."""
    neighbours: Neighbours
    """Which events enter each fit. Also spelt `neighbors`."""
    parameters: dict[Name, Parameter] = Field(default_factory=dict)
    """Named parameters that several shapes share. Their columns are `fit_<name>`."""
    signal: Components
    """The shape of the signal. In a list of components, each has its own free yield."""
    background: Components
    """The shape of the background. In a list of components, each has its own free yield."""
    fit: Fit = Fit()
    """How each neighbourhood is fitted."""
    output: Output = Output()
    """Where the weights go."""
    analysis: Analysis = Analysis()
    """How the weights are used."""
    simulation: Simulation = Simulation()
    """The simulated signal, for the detector's acceptance."""
    farm: Farm = Farm()
    """The settings of jobs on Slurm or HTCondor."""

    def components(self) -> Iterator[tuple[str, str, Component]]:
        """Yield the key, name and settings of each component, signal first."""
        for side, components in (("signal", self.signal), ("background", self.background)):
            for position, component in enumerate(components):
                key = item_key(side, position, len(components))
                yield key, component.name or key.replace(".", "_"), component

    def shapes(self) -> Iterator[tuple[str, int, Component]]:
        """Yield the key, reference index and settings of each shape that is no sum or product."""
        for key, _, component in self.components():
            yield from shapes_in(key, 0, component)

    def resolved(self) -> dict[str, Any]:
        """Return the config as dictionaries and lists, with the defaults filled in."""
        return self.model_dump(mode="json", exclude_none=True)


def item_key(key: str, position: int, count: int) -> str:
    """Return the key by which messages name one of `count` items: `signal`, or `signal.1`."""
    return key if count == 1 else f"{key}.{position}"
