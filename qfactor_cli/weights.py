"""The table of the kinds of weight, with the rule for each one's error."""

from typing import Literal, NamedTuple, TypeAlias

from qfactor_cli.errors import InputError

Weight: TypeAlias = Literal["Q", "sQ", "background"]
Method: TypeAlias = Literal["squares", "replicas", "influence", "paper"]


class WeightKind(NamedTuple):
    """A kind of weight (Q, sQ or 1 − Q), for the total signal or for one component."""

    title: str
    column: str
    is_complement: bool = False
    """Whether the weight is 1 minus `column`."""
    is_orthogonal: bool = False
    """Whether the weight averages to 1 over its class and to 0 over the others, whatever the fits
    found. Its error is then the root of its summed squares, and it is valid in every variable but
    the reference. Any other weight is a probability: valid in the reference and the coordinates,
    with an error that must follow it through the fits."""
    component: str | None = None

    def methods(self, n_replicas: int) -> tuple[Method, ...]:
        """Return the ways to find this weight's error, the best first. A spread needs two replicas,
        and the output holds replicas only for the total signal."""
        if self.is_orthogonal:
            return ("squares",)
        has_replicas = n_replicas > 1 and self.component is None
        return ("replicas", "influence", "paper") if has_replicas else ("influence", "paper")


KINDS: dict[Weight, WeightKind] = {
    "Q": WeightKind("Signal yield (Q)", "Q"),
    "sQ": WeightKind("Signal yield (sQ)", "sQ", is_orthogonal=True),
    "background": WeightKind("Background yield (1 − Q)", "Q", is_complement=True),
}
STORED = tuple(kind.column for kind in KINDS.values() if not kind.is_complement)


def kind_of(weight: Weight, component: str | None = None) -> WeightKind:
    """Return the kind of weight that the user's `weight` and `component` name."""
    if not isinstance(weight, str) or weight not in KINDS:
        *others, last = KINDS
        raise InputError(f"weight: needs {', '.join(others)} or {last}, not {weight!r}.")
    if component is None:
        return KINDS[weight]
    kind = KINDS[weight]._replace(column=f"{KINDS[weight].column}_{component}", component=component)
    if kind.is_complement:
        return kind._replace(title=f"Yield of all but {component} (1 − {kind.column})")
    return kind._replace(title=f"Yield of {component} ({kind.column})")
