"""The table of the kinds of weight, with the rule for each one's error."""

from typing import Literal, NamedTuple, TypeAlias

from qfactor_cli.errors import InputError

Weight: TypeAlias = Literal["Q", "sQ", "sW", "background"]
Method: TypeAlias = Literal["squares", "replicas", "influence", "paper"]

# An sWeight this large that also holds this much of the summed squares is a sign of trouble.
HUGE_WEIGHT = 20.0
DOMINANT_FRACTION = 0.2


class WeightKind(NamedTuple):
    """A kind of weight (Q, sQ, sW or 1 − Q), for the total signal or for one component."""

    symbol: Literal["Q", "sQ", "sW"]
    is_complement: bool = False
    """Whether the weight is 1 minus its column."""
    component: str | None = None

    @property
    def column(self) -> str:
        return self.symbol if self.component is None else f"{self.symbol}_{self.component}"

    @property
    def formula(self) -> str:
        return f"1 − {self.column}" if self.is_complement else self.column

    @property
    def subject(self) -> str:
        """What the weight counts, as in `the signal`."""
        if self.component is None:
            return "the background" if self.is_complement else "the signal"
        return f"all but {self.component}" if self.is_complement else self.component

    @property
    def title(self) -> str:
        if self.component is None:
            return f"{self.subject.removeprefix('the ').capitalize()} yield ({self.formula})"
        return f"Yield of {self.subject} ({self.formula})"

    @property
    def is_sweight(self) -> bool:
        """Whether the weight averages to 1 over its class and to 0 over the others. It is then
        valid in every variable but the reference. Any other weight is a probability, which is
        valid in the reference and the coordinates."""
        return self.symbol != "Q"

    def methods(self, n_replicas: int) -> tuple[Method, ...]:
        """Return the ways to find this weight's error, the best first.

        sQ does not feel the errors of the fits, so its summed squares are enough. A spread needs
        two replicas, and the output holds replicas only for the total signal's Q.
        """
        if self.is_sweight:
            return ("squares",) if self.symbol == "sQ" else ("influence",)
        has_replicas = n_replicas > 1 and self.component is None
        return ("replicas", "influence", "paper") if has_replicas else ("influence", "paper")


KINDS: dict[Weight, WeightKind] = {
    "Q": WeightKind("Q"),
    "sQ": WeightKind("sQ"),
    "sW": WeightKind("sW"),
    "background": WeightKind("Q", is_complement=True),
}
STORED = ("Q", "sQ", "sW")


def kind_of(weight: Weight, component: str | None = None) -> WeightKind:
    """Return the kind of weight that the user's `weight` and `component` name."""
    if not isinstance(weight, str) or weight not in KINDS:
        *others, last = KINDS
        raise InputError(f"weight: needs {', '.join(others)} or {last}, not {weight!r}.")
    return KINDS[weight]._replace(component=component)


def dominance_warning(column: str, largest: float, sum_of_squares: float) -> str | None:
    """Return a warning if one huge sWeight, of size `largest`, decides the error of a sum."""
    if largest < HUGE_WEIGHT or largest**2 < DOMINANT_FRACTION * sum_of_squares:
        return None
    return (
        f"One event has |{column}| = {largest:.3g}, which is {largest**2 / sum_of_squares:.0%} of "
        f"Σ {column}². The shapes can hardly be told apart there, so a yield that holds this event "
        "means little. Fix or constrain a parameter, or widen the range."
    )
