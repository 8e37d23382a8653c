"""What the user asks to be measured, checked against the config before any data are read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qfactor_cli.analysis.simulation import section_of
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.model.model import Model
from qfactor_cli.weights import Method, Weight, WeightKind, kind_of


@dataclass(frozen=True)
class Query:
    """A yield, or the means of some expressions, in total or in bins, and perhaps as a ratio.

    `bins` and `ranges` have an item for each variable, as `make_edges` takes them.
    """

    variables: Sequence[str] = ()
    bins: Sequence[Any] = ()
    ranges: Sequence[Any] = ()
    weight: Weight | None = None
    component: str | None = None
    relative_to: str | None = None
    means: Sequence[str] = ()
    select: str | None = None
    error: Method | None = None
    corrected: bool = False
    """Whether the yields are divided by the detector's efficiency."""

    @property
    def expressions(self) -> list[str]:
        """All the expressions in which the weight has to be valid."""
        return [*self.variables, *self.means, *filter(None, [self.select])]

    def kinds(self, config: Config) -> list[WeightKind]:
        """Return the kind of weight that is summed, and then that of any denominator."""
        # Only Q has a choice of errors.
        weight = "Q" if self.weight is None and self.error else self.weight
        kinds = [checked_kind(config, weight, self.component)]
        if self.relative_to is not None:
            kinds.append(checked_kind(config, kinds[0].symbol, self.relative_to, "relative_to"))
            if kinds[0] == kinds[1]:
                raise InputError(
                    f"relative_to: {self.relative_to} would be divided by itself. Name another "
                    "component."
                )
        return kinds

    def method(self, config: Config) -> Method:
        """Return the way in which the errors are found, and refuse options that do not combine."""
        kinds = self.kinds(config)
        if self.corrected and self.means:
            raise InputError(
                "corrected: a mean cannot be corrected bin by bin. Fit it with "
                "`likelihood(…, normalise=True)`, or correct the yields in bins of its variable."
            )
        if self.corrected:
            section_of(config, "accepted", "corrected")
            section_of(config, "generated", "corrected")
        methods = kinds[-1].methods(config.fit.bootstrap)
        if self.error == "paper" and (self.means or self.relative_to is not None):
            raise InputError("error: the paper gives errors only for yields. Leave the option out.")
        if (method := self.error or methods[0]) not in methods:
            message = (
                f"error: {kinds[-1].column} in this run can have {' or '.join(methods)}, not "
                f"{self.error!r}."
            )
            if self.error == "replicas":
                message += (
                    " A run with fit.bootstrap has replicas, but only of the whole signal's Q."
                )
            raise InputError(message)
        return method

    def title(self, config: Config) -> str:
        """Say what is measured, as in `Mean for the signal (sW)`."""
        kind, *denominators = self.kinds(config)
        if not (self.means or denominators):
            return f"{kind.title}, corrected" if self.corrected else kind.title
        ratio = "".join(f" over that of {other.subject}" for other in denominators)
        return f"{'Mean' if self.means else 'Yield'} of {kind.subject}{ratio} ({kind.symbol})"


def checked_kind(
    config: Config, weight: Weight | None, component: str | None, key: str = "component"
) -> WeightKind:
    """Return the kind of weight that the user names, or refuse a component that has none."""
    names = [name for _, name, _ in config.components()]
    if component is not None and component not in names:
        raise InputError(f"{key}: there is no '{component}'. {suggest(str(component), names)}")
    kind = kind_of(config.analysis.weight if weight is None else weight, component)
    if kind.symbol == "sW" and not Model(config).floating:
        kind = kind._replace(symbol="sQ")
    # sW needs only the global fit, which is repeated for its error anyway.
    if component is not None and kind.symbol != "sW" and not config.fit.per_component:
        raise InputError(f"{key}: needs fit.per_component: true. Set it, and run again.")
    return kind
