"""The public Python interface; docs/python-api.md describes it. Import it from `qfactor_cli`."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from qfactor_cli.analysis.bins import DEFAULT_BINS
from qfactor_cli.analysis.diagnostics import misuses
from qfactor_cli.analysis.likelihood import Estimate, WeightedLikelihood
from qfactor_cli.analysis.obtain import compute_weights, load_weights
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.analysis.yields import Yields, sum_yields
from qfactor_cli.arrays import Floats, Records
from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.io.inputs import open_input
from qfactor_cli.messages import warn
from qfactor_cli.weights import Kind, Method, Weight

__all__ = ["Estimate", "Result", "WeightedLikelihood", "Yields", "compute", "load"]

ConfigSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


class GoodnessOfFit(dict[str, Any]):
    """The fields that `qfactor run --json` prints under `goodness_of_fit`."""

    @property
    def p_value(self) -> float:
        return float(self["p_value"])


class Result:
    """Weights beside their input, one row for each of its rows. `compute` and `load` make one."""

    def __init__(self, events: WeightedEvents) -> None:
        self._events = events

    def __len__(self) -> int:
        return self._events.dataset.rows

    def __getitem__(self, name: str) -> Records:
        """One of `columns`, read-only, under its usual name whatever the file calls it."""
        return self._events.column(name)

    def __contains__(self, name: object) -> bool:
        return name in self._events.names

    @property
    def columns(self) -> tuple[str, ...]:
        return self._events.names

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the run warned of."""
        return self._events.warnings

    @property
    def goodness_of_fit(self) -> GoodnessOfFit | None:
        """The test of the model over the whole sample. An output of format 1 has none."""
        found = self._events.record.get("goodness_of_fit")
        return found and GoodnessOfFit(found)

    def read(self, expression: str) -> Floats:
        """An expression of the input's columns and ours, with NaN where it is missing."""
        return self._events.read(expression)

    def weights(self, *, weight: Weight = "Q", component: str | None = None) -> Floats:
        """Q, sQ or 1 − Q times any input weight; 0 for rows that were not fitted."""
        return self._events.weights(self._events.kind(weight, component))

    def yields(
        self,
        *variables: str,
        bins: int | Sequence[Any] | Floats = DEFAULT_BINS,
        range: Sequence[Any] | None = None,
        weight: Weight = "Q",
        select: str | None = None,
        component: str | None = None,
        error: Method | None = None,
    ) -> Yields:
        """The total yield, or yields in bins of the variables.

        `bins` is a number or the edges, and `range` is (low, high). With several variables, give
        a list of one for each; a single number of bins serves all.
        """
        all_bins, ranges = (
            _for_each(variables, *pair) for pair in (("bins", bins), ("range", range))
        )
        kind = self._events.kind(weight, component)
        found = sum_yields(
            self._events, variables, all_bins, ranges, kind=kind, select=select, error=error
        )
        self._warn_of_misuse(variables, kind, select)
        return found

    def likelihood(
        self,
        density: Callable[..., ArrayLike],
        *variables: str,
        weight: Weight = "Q",
        select: str | None = None,
        component: str | None = None,
    ) -> WeightedLikelihood:
        """A cost function for iminuit. `density(*variables, *parameters)` must be normalised."""
        kind = self._events.kind(weight, component)
        cost = WeightedLikelihood(self._events, density, variables, kind, select)
        self._warn_of_misuse(variables, kind, select)
        return cost

    def _warn_of_misuse(self, variables: Sequence[str], kind: Kind, select: str | None) -> None:
        for message in misuses(self._events, variables, kind, select):
            warn(message)


def compute(
    config: ConfigSource,
    *,
    data: Mapping[str, ArrayLike] | None = None,
    settings: Sequence[str] = (),
    workers: int | None = None,
) -> Result:
    """Fit the config's input files, or the arrays in `data`. Nothing is written.

    `config` is a path or a mapping, and `settings` are changes to it as for `--set`.
    """
    if workers is not None and not (isinstance(workers, int) and workers > 0):
        raise InputError(f"workers: needs a positive whole number, not {workers!r}.")
    if data is not None and not hasattr(data, "keys"):
        raise InputError("data: needs a mapping from each column's name to its array.")
    return Result(compute_weights(_configure(config, settings), data, workers))


def load(config: ConfigSource, *, settings: Sequence[str] = ()) -> Result:
    """The output of `qfactor run`, refused unless it belongs to this config and its input."""
    loaded = _configure(config, settings)
    return Result(load_weights(loaded, open_input(loaded)))


def _configure(config: ConfigSource, settings: Sequence[str]) -> Config:
    return load_config(config, settings=[settings] if isinstance(settings, str) else settings)


def _for_each(variables: Sequence[str], key: str, value: Any) -> list[Any]:
    if len(variables) == 1 or not hasattr(value, "__len__"):
        return [value] * len(variables)
    if len(value) != len(variables):
        raise InputError(f"{key}: has {len(value)} items for {len(variables)} variables.")
    return list(value)
