"""The public Python interface; docs/python-api.md describes it. Import it from `qfactor_cli`."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from qfactor_cli.analysis.bins import DEFAULT_BINS
from qfactor_cli.analysis.likelihood import Estimate, WeightedLikelihood
from qfactor_cli.analysis.measurement import Measurement, Yields
from qfactor_cli.analysis.measuring import measure_and_test
from qfactor_cli.analysis.query import Query, checked_kind
from qfactor_cli.analysis.systematics import with_systematics
from qfactor_cli.analysis.validity import caveats, misuses
from qfactor_cli.analysis.variations import written_variations
from qfactor_cli.analysis.weighted import WeightedEvents, compute_weights, load_weights
from qfactor_cli.arrays import Floats, Records
from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import open_input
from qfactor_cli.messages import warn
from qfactor_cli.run.summary import describe_test
from qfactor_cli.weights import STORED, Method, Weight, WeightKind
from qfactor_cli.wording import describe_yield

__all__ = ["Estimate", "Measurement", "Result", "WeightedLikelihood", "Yields", "compute", "load"]

ConfigSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


class GoodnessOfFit(dict[str, Any]):
    """The test of the model, with the fields that `--json` prints under `goodness_of_fit`."""

    @property
    def p_value(self) -> float:
        return float(self["p_value"])


class Result:
    """The weights of a sample, beside its input. `compute` and `load` make a result.

    A result has one row for each input row, in input order. `len(result)` is the number of rows,
    and `list(result)` gives the names of the columns. `result[name]` is one column, as a read-only
    array. A column has its usual name here, whatever `output.rename` calls it in the file.

    Files are read when a column is first needed. If a file has changed by then, reading raises
    an `InputError`.

    Examples
    --------
    >>> print(result)
    Result: 6,000 rows, of which 6,000 have weights
      ΣQ = 1,998.1   ΣsQ = 2,004.0
      The model passes its test (p = ...).
      Columns: entry, Q, sigma_Q, sQ, fit_status, ...
    >>> len(result), "sQ" in result
    (6000, True)
    >>> result["Q"][:3].round(2)
    array([0.78, 0.63, 0.71])
    """

    def __init__(self, events: WeightedEvents) -> None:
        self._events = events

    def __len__(self) -> int:
        return self._events.dataset.rows

    def __getitem__(self, name: str) -> Records:
        """Return one of `columns`, as a read-only array."""
        return self._events.column(name)

    def __contains__(self, name: object) -> bool:
        return name in self._events.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __repr__(self) -> str:
        try:
            sums = (
                f"Σ{name} = {describe_yield(self[name].sum())}" for name in STORED if name in self
            )
            counted = f", of which {self._events.fitted.size:,} have weights\n  " + "   ".join(sums)
        except InputError as error:
            counted = f"\n  {error}"
        lines = [
            f"Result: {len(self):,} {self._events.dataset.unit}s{counted}",
            *([describe_test(test)] if (test := self.goodness_of_fit) else []),
            f"Columns: {', '.join(self.columns)}",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n  ".join(lines)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that qfactor made. Use `read` for those of the input.

        Examples
        --------
        >>> result.columns[:5]
        ('entry', 'Q', 'sigma_Q', 'sQ', 'fit_status')
        """
        return self._events.names

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of the run, as texts. A sound analysis has none.

        Examples
        --------
        >>> result.warnings
        ()
        """
        return self._events.warnings

    @property
    def goodness_of_fit(self) -> GoodnessOfFit | None:
        """The test of the model over the whole sample, as a dictionary.

        Its `p_value`, which is also an attribute, is corrected for the number of `tests` that went
        into it. The model fails below 0.001. Then `message` says what is wrong and what to change.
        An output of qfactor 0.1 holds no test, and gives None.

        Examples
        --------
        >>> result.goodness_of_fit["p_value"] > 0.001
        True
        >>> too_wide = qfactor_cli.compute(config, data=data, settings=["signal.sigma=0.013"])
        >>> print(too_wide.goodness_of_fit["message"])
        The model does not describe the data (...): the peak in mass is narrower than ...
        """
        test = self._events.record.get("goodness_of_fit")
        return test and GoodnessOfFit(test)

    def read(self, expression: str) -> Floats:
        """Evaluate a column of the input, or an expression, for every row.

        Parameters
        ----------
        expression : str
            It may use the input's columns, the names under `define` and the result's columns. If
            the input and the result share a name, the input's column is meant.

        Returns
        -------
        ndarray
            One float64 for each row, with NaN where the value is missing.

        Examples
        --------
        >>> result.read("1000 * mass")[:3].round(1)
        array([783.5, 788.2, 783.3])
        """
        return self._events.read(expression)

    def weights(self, *, weight: Weight | None = None, component: str | None = None) -> Floats:
        """Return the weight of each row, ready for a histogram or for another program.

        Parameters
        ----------
        weight : {"sW", "sQ", "Q", "background"}, optional
            By default it is the config's `analysis.weight`, or Q without that key. Q is the
            probability of being signal, and "background" is 1 − Q. Both are valid in the
            reference and the coordinates. sW and sQ are valid in every variable that does not
            follow from the reference, and sW is the more precise.
        component : str, optional
            The name of one component, to use in place of the whole signal. For Q and sQ, the
            config needs `fit.per_component: true`.

        Returns
        -------
        ndarray
            The chosen weight, times any `input.weight`. It is 0 where `fit_status` is 3 or more.

        Examples
        --------
        The mean decay time of all events is near 1. The weights recover the signal's 1.5.

        >>> times, weights = result.read("t"), result.weights(weight="sQ")
        >>> print(f"{times.mean():.2f}, {np.average(times, weights=weights):.2f}")
        0.98, 1.53
        """
        return self._events.weights(checked_kind(self._events.config, weight, component))

    def yields(
        self,
        *variables: str,
        bins: int | Sequence[Any] | Floats = DEFAULT_BINS,
        range: Sequence[Any] | None = None,
        weight: Weight | None = None,
        select: str | None = None,
        component: str | None = None,
        relative_to: str | None = None,
        error: Method | None = None,
        corrected: bool = False,
        systematics: bool = False,
    ) -> Yields:
        """Sum the weights, in total or in bins, as `qfactor hist` does.

        Parameters
        ----------
        *variables : str
            The columns or expressions to bin in. Without any, you get the total.
        bins : int or sequence, default 20
            The number of even bins, or their edges, of which the outer ones may be infinite. With
            several variables, give one number for all of them, or a list with an item for each.
        range : (float, float), optional
            The low and high end of even bins. With several variables, give a list with a pair for
            each. By default the bins span the values.
        weight : {"sW", "sQ", "Q", "background"}, optional
            As in `weights`. A weight that does not suit the variables gets a warning.
        select : str, optional
            An expression. Only the events for which it is true count. The fits stay as they are.
        component : str, optional
            As in `weights`.
        relative_to : str, optional
            The name of a component. Each yield is divided by that component's.
        error : {"replicas", "influence", "paper"}, optional
            How the error of Q or 1 − Q is found. Given without `weight`, it means Q. The default
            is "replicas" if the run made some for this weight, and otherwise "influence", which
            repeats the fits. The error of sW counts the fit of the whole sample. That of sQ is
            √Σ sQ², in which the rows of one `input.event` are added up before they are squared.
        corrected : bool, default False
            Whether to divide by the detector's efficiency in each bin. The config needs
            `simulation.accepted` and `simulation.generated`.
        systematics : bool, default False
            Whether to fit the config's `analysis.variations` too, which gives `systematic_errors`.

        Returns
        -------
        Yields

        Examples
        --------
        >>> result.yields(weight="sQ")
        Yields, with errors from √Σ sQ²
          bin   n_events        yield
          all      6,000   2,004 ± 55
        >>> result.yields("t", bins=[0, 1, 2, 5], select="mass > 0.75")
        Yields, with errors from each event's influence on the fits
          bin      n_events      yield
          0 to 1      2,983   966 ± 42
          1 to 2        915   483 ± 26
          2 to 5        617   467 ± 23
        """
        query = Query(
            variables, (), (), weight, component, relative_to, (), select, error, corrected
        )
        yields = self._measure(query, bins, range, systematics)
        assert isinstance(yields, Yields)
        return yields

    def means(
        self,
        expressions: str | Sequence[str],
        *variables: str,
        bins: int | Sequence[Any] | Floats = DEFAULT_BINS,
        range: Sequence[Any] | None = None,
        weight: Weight | None = None,
        select: str | None = None,
        component: str | None = None,
        relative_to: str | None = None,
        error: Method | None = None,
        systematics: bool = False,
    ) -> Measurement:
        """Average expressions with the weights, in total or in bins, as `qfactor hist --mean` does.

        The mean is Σ weight × expression / Σ weight. An asymmetry is the mean of a sign.

        Parameters
        ----------
        expressions : str or list of str
            What to average. With a list, the result has a first axis for its items.
        *variables : str
            The columns or expressions to bin in. Without any, you get the mean of all events.
        bins : int or sequence, default 20
            As in `yields`.
        range : (float, float), optional
            As in `yields`.
        weight : {"sW", "sQ", "Q", "background"}, optional
            As in `weights`. It has to suit the expressions as well as the variables.
        select : str, optional
            As in `yields`.
        component : str, optional
            As in `weights`.
        relative_to : str, optional
            The name of a component. Each mean is divided by that component's.
        error : {"replicas", "influence"}, optional
            As in `yields`.
        systematics : bool, default False
            As in `yields`.

        Returns
        -------
        Measurement

        Examples
        --------
        >>> result.means("t", weight="sQ")
        Means, with errors from √Σ sQ²
          quantity   bin   n_events            mean
          t          all      6,000   1.530 ± 0.039
        """
        is_one = isinstance(expressions, str) or not hasattr(expressions, "__iter__")
        listed: list[Any] = [expressions] if is_one else list(expressions)
        if not listed:
            raise InputError("expressions: needs at least one expression to average.")
        query = Query(variables, (), (), weight, component, relative_to, listed, select, error)
        means = self._measure(query, bins, range, systematics)
        if not is_one:
            return means
        replicas = None if means.replicas is None else means.replicas[0]
        values, errors = means.values[0, ...], means.errors[0, ...]
        if means.systematic_errors is not None:
            means = replace(means, systematic_errors=means.systematic_errors[0, ...])
        return replace(means, values=values, errors=errors, replicas=replicas)

    def _measure(self, query: Query, bins: Any, ranges: Any, systematics: bool) -> Measurement:
        """Measure a query in the user's bins, and warn if the weight does not suit it."""
        query = replace(
            query,
            bins=_per_variable(query.variables, "bins", bins),
            ranges=_per_variable(query.variables, "range", ranges),
        )
        if systematics:
            written_variations(self._events.config, self._events.data)
        measurement = measure_and_test(self._events, query)
        self._warn_of_misuse(query.expressions, query.kinds(self._events.config)[0])
        return with_systematics(self._events, query, measurement) if systematics else measurement

    def likelihood(
        self,
        density: Callable[..., ArrayLike],
        *variables: str,
        weight: Weight | None = None,
        select: str | None = None,
        component: str | None = None,
        normalise: bool = False,
    ) -> WeightedLikelihood:
        """Make a cost function, with which iminuit fits a density to the weighted events.

        Parameters
        ----------
        density : callable
            It takes an array for each variable, then its parameters, and returns an array. Without
            `normalise`, it must be normalised over the selected region, acceptance included, for
            all values of the parameters. qfactor cannot check that.
        *variables : str
            The columns or expressions that `density` takes, in its order.
        weight : {"sW", "sQ", "Q", "background"}, optional
            As in `weights`. A weight that does not suit the variables gets a warning.
        select : str, optional
            An expression. Only the events for which it is true count. The fits stay as they are.
        component : str, optional
            As in `weights`.
        normalise : bool, default False
            Whether to normalise `density` over the events of `simulation.accepted`, which corrects
            the fit for the detector. It may then be any intensity, but no parameter may merely
            scale it. It counts relative to the distribution in which the simulation was generated.

        Returns
        -------
        WeightedLikelihood

        Examples
        --------
        >>> from iminuit import Minuit
        >>> def decay(t, tau):
        ...     return np.exp(-t / tau) / tau
        >>> cost = result.likelihood(decay, "t", weight="sQ")
        >>> cost.estimate(Minuit(cost, tau=1).migrad())
        Estimate, with errors by the method 'sandwich'
          tau   1.530 ± 0.039
        """
        kind = checked_kind(self._events.config, weight, component)
        cost = WeightedLikelihood(self._events, density, variables, kind, select, normalise)
        self._warn_of_misuse(Query(variables, select=select).expressions, kind)
        return cost

    def _warn_of_misuse(self, expressions: Sequence[str], kind: WeightKind) -> None:
        """Warn if this kind of weight is not valid in these expressions."""
        for message in misuses(self._events, expressions, kind):
            warn(message)


def compute(
    config: ConfigSource,
    *,
    data: Mapping[str, ArrayLike] | None = None,
    settings: Sequence[str] = (),
    workers: int | None = None,
) -> Result:
    """Fit the weights in memory. They are those that `qfactor run` gives, but no file is written.

    Parameters
    ----------
    config : path or dict
        A config file, or its keys as a dictionary. Paths in a dictionary are relative to the
        current folder.
    data : dict of arrays, optional
        The events, with an array for each column. They take the place of `input.files`.
    settings : list of str, optional
        Changes to the config, written as for `--set`, such as `["neighbours.n_c=200"]`.
    workers : int, optional
        The number of threads. By default there is one for each core that the process may use.
        A script needs no `__main__` guard for them.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If the config or the data are wrong.
    QFactorError
        If the fit of the shapes to the whole sample does not converge.

    Examples
    --------
    This toy has 2,000 signal events, with a peak in the mass and a lifetime of 1.5. Its 4,000
    background events have a flat mass and a lifetime of 0.7.

    >>> import numpy as np
    >>> import qfactor_cli
    >>> rng = np.random.default_rng(1)
    >>> data = {
    ...     "mass": np.append(rng.normal(0.78, 0.01, 2000), rng.uniform(0.68, 0.88, 4000)),
    ...     "t": np.append(rng.exponential(1.5, 2000), rng.exponential(0.7, 4000)),
    ... }
    >>> config = {
    ...     "reference": {"column": "mass", "range": [0.68, 0.88]},
    ...     "neighbours": {"n_c": 200, "coordinates": ["t"]},
    ...     "signal": {"shape": "gaussian", "mean": 0.78, "sigma": 0.01},
    ...     "background": {"shape": "polynomial", "degree": 1},
    ... }
    >>> result = qfactor_cli.compute(config, data=data)
    >>> print(f"{result['sQ'].sum():.0f}")
    2004
    """
    if workers is not None and not (isinstance(workers, int) and workers > 0):
        raise InputError(f"workers: needs a positive whole number, not {workers!r}.")
    if data is not None and not hasattr(data, "keys"):
        raise InputError("data: needs a mapping from each column's name to its array.")
    return Result(compute_weights(_configure(config, settings), data, workers))


def load(config: ConfigSource, *, settings: Sequence[str] = ()) -> Result:
    """Open the weights that `qfactor run` wrote, beside their input.

    If some fits failed in that run, or the model failed its test, a warning says so.

    Parameters
    ----------
    config : path or dict
        The config of the run, as a file or as a dictionary.
    settings : list of str, optional
        The changes that the run was given with `--set`, such as `["neighbours.n_c=200"]`. If it
        had `--input` or `--output`, give those as `input.files=...` and `output.file=...`.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If there is no output, or if it was made from another config or another input.

    Examples
    --------
    This follows `qfactor run configs/omega.yaml`, in a clone of the repository.

    >>> omega = qfactor_cli.load("configs/omega.yaml")
    >>> len(omega)
    20000
    """
    loaded = _configure(config, settings)
    events = load_weights(loaded, open_input(loaded))
    for message in caveats(events):
        warn(message)
    return Result(events)


def _configure(config: ConfigSource, settings: Sequence[str]) -> Config:
    """Load the config with its changes, which may be one text in place of a list."""
    return load_config(config, settings=[settings] if isinstance(settings, str) else settings)


def _per_variable(variables: Sequence[str], key: str, value: Any) -> list[Any]:
    """Return the argument `bins` or `range` as a list with one item for each variable."""
    if len(variables) == 1 or not hasattr(value, "__len__"):
        return [value] * len(variables)
    if len(value) != len(variables):
        raise InputError(
            f"{key}: has {len(value)} items for {len(variables)} variables. Give one item for each "
            "variable."
        )
    return list(value)
