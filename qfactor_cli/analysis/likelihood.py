"""The paper's weighted likelihood for iminuit, and errors that allow for the weights.

With s the gradient of an event's log density and H the Hessian, a change δw of the weights moves
the estimate by H⁻¹ Σ δw s. Independent events then give the sandwich H⁻¹ (Σ w² s sᵀ) H⁻¹
(Langenbruch, arXiv:1911.01303), and each replica gives one such shift without a refit.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias, cast

import numpy as np
from iminuit import Minuit
from iminuit.util import describe
from numpy.typing import ArrayLike

from qfactor_cli.analysis.acceptance import (
    dominance_of_simulation,
    simulation_influence,
    summed_squares,
    warn_of_uncovered_data,
)
from qfactor_cli.analysis.bins import DEFAULT_BINS, bin_table, make_edges
from qfactor_cli.analysis.measurement import LateMatrix, Measurement
from qfactor_cli.analysis.misfits import judge_bins, judge_slices, misfit_warning
from qfactor_cli.analysis.query import Query
from qfactor_cli.analysis.simulation import read_simulation, section_of
from qfactor_cli.analysis.sums import WeightedSums, covariance
from qfactor_cli.analysis.systematics import Systematics, study
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.messages import warn
from qfactor_cli.weights import Weight, WeightKind
from qfactor_cli.wording import aligned, describe_measurement, describe_shift

# What an event costs where the density is not positive: more than any logarithm of a float.
PENALTY = 1000.0
# The step of a numerical derivative, as a fraction of the parameter's error.
STEP = 1e-2

FitMethod: TypeAlias = Literal["replicas", "influence", "sandwich"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """The result of a weighted fit, with errors that allow for the weights.

    `WeightedLikelihood.estimate` makes it.

    Attributes
    ----------
    values : dict
        The fitted value of each parameter, by its name.
    errors : dict
        The statistical error of each parameter, by its name. A fixed parameter has 0.
    covariance : ndarray
        The covariance matrix, in the order of `values`.
    method : str
        How the errors were found: "sandwich", "influence" or "replicas".
    simulation_errors : dict
        With `normalise=True`, the part of each error that comes from the simulation's finite size.
        `errors` and `covariance` include it. Without a simulation it is empty.
    systematic_errors : dict
        With `systematics=True`, each parameter's error from `analysis.variations`. Otherwise it is
        empty.
    shifts : dict
        With `systematics=True`, how far each variation moves each parameter, by the variation's
        name and then by the parameter's.

    Examples
    --------
    >>> from iminuit import Minuit
    >>> cost = result.likelihood(lambda t, tau: np.exp(-t / tau) / tau, "t", weight="sQ")
    >>> fit = cost.estimate(Minuit(cost, tau=1).migrad())
    >>> print(f"{fit.values['tau']:.2f} ± {fit.errors['tau']:.2f}")
    1.53 ± 0.04
    """

    values: dict[str, float]
    errors: dict[str, float]
    covariance: Floats
    method: FitMethod
    simulation_errors: dict[str, float] = field(default_factory=dict)
    systematic_errors: dict[str, float] = field(default_factory=dict)
    shifts: dict[str, dict[str, float]] = field(default_factory=dict)
    _is_uncorrected: bool = False

    def __repr__(self) -> str:
        rows = [[n, describe_measurement(x, self.errors[n])] for n, x in self.values.items()]
        for row, (n, error) in zip(rows, self.systematic_errors.items(), strict=False):
            row[1] += f" (stat.) ± {describe_shift(error, self.errors[n]).lstrip('+')} (syst.)"
        for row, error in zip(rows, self.simulation_errors.values(), strict=False):
            row.append(f"the simulation's size gives {error:.2g} of the statistical error")
        lines = [f"Estimate, with errors by the method '{self.method}'", *aligned(rows)]
        for label, shifts in self.shifts.items():
            texts = (f"{n} {describe_shift(shift, self.errors[n])}" for n, shift in shifts.items())
            lines.append(f"Shift by {label}: {', '.join(texts)}")
        if self._is_uncorrected:
            lines.append("It is not corrected for the detector. For that, give normalise=True.")
        return "\n  ".join(lines)


class WeightedLikelihood:
    """The cost function −Σ weight × ln density, for iminuit. `Result.likelihood` makes it.

    Minuit's own errors are wrong for weighted events, so take the errors from `estimate`.

    With `input.weight`, the cost is divided by the typical size of those weights, so that their
    scale does not affect convergence.

    Attributes
    ----------
    errordef : float
        It is 0.5, which tells iminuit that the cost is a negative log-likelihood.

    Examples
    --------
    Call it with the parameters of the density. The true lifetime costs less than a wrong one.

    >>> cost = result.likelihood(lambda t, tau: np.exp(-t / tau) / tau, "t", weight="sQ")
    >>> cost(1.5) < cost(1.0)
    True
    """

    errordef = 0.5

    def __init__(
        self,
        events: WeightedEvents,
        density: Callable[..., ArrayLike],
        variables: Sequence[str],
        kind: WeightKind,
        select: str | None,
        normalise: bool = False,
    ) -> None:
        # iminuit reads the names and limits of the parameters from this attribute.
        arguments = describe(density, annotations=True) if callable(density) else {}
        self._parameters = dict(list(arguments.items())[len(variables) :])
        if not variables or not self._parameters:
            raise InputError(
                "density: must take an array for each variable, then its parameters by name, as "
                "in density(cos_theta, rho00). List the variables after the density."
            )
        self._events = events
        self._density = density
        self._kind = kind
        self._variables = variables
        self._select = select
        self._rows, self._values = events.choose(variables, select)
        # Minuit's tolerance is absolute, so the input weights' scale must not reach it.
        self._weights = events.weights(kind)[self._rows] / events.typical_weight
        self._total_weight = float(self._weights.sum())
        if not self._total_weight > 0:
            raise InputError(
                f"The weights of the {self._rows.size:,} chosen events add up to 0 or less, so "
                "there is nothing to fit. Choose more events."
            )
        pairs = zip(variables, self._values, strict=True)
        tests = [judge_slices(events, name, select, self._rows, values) for name, values in pairs]
        tests.append(judge_bins(events, [], [], select, self._rows, np.zeros_like(self._rows)))
        if message := misfit_warning(events, tests):
            warn(message)
        self._accepted = None
        if normalise:
            section_of(events.config, "accepted", "normalise")
            accepted = read_simulation(events.config, "accepted", variables, select)
            self._simulated_weight = float(accepted.weights.sum())
            self._accepted = accepted._replace(weights=accepted.weights / self._simulated_weight)
            warn_of_uncovered_data(variables, self._values, self._weights, accepted)

    def _densities(self, values: Sequence[Floats], parameters: Sequence[float] | Floats) -> Floats:
        """Evaluate the user's density at some events, given as the values of each variable."""
        densities = np.asarray(self._density(*values, *parameters), dtype=np.float64)
        if densities.shape != values[0].shape:
            raise InputError("density: must return one number for each event.")
        return densities

    def __call__(self, *parameters: float) -> float:
        densities = self._densities(self._values, parameters)
        with np.errstate(all="ignore"):
            cost = -float(self._weights @ np.log(densities))
        if not math.isfinite(cost):
            good = _positive_and_finite(densities)
            logs = np.log(densities, where=good, out=np.zeros(densities.size))
            # A floor on the density would reward negative weights for reaching it.
            cost = float(PENALTY * np.abs(self._weights[~good]).sum() - self._weights @ logs)
        if self._accepted is None:
            return cost
        weights = self._accepted.weights
        intensities = self._densities(self._accepted.values, parameters)
        with np.errstate(all="ignore"):
            integral = float(weights @ intensities)
        if not (math.isfinite(integral) and intensities.min() >= 0):
            good = (intensities >= 0) & (intensities < np.inf)
            integral = float(weights[good] @ intensities[good])
            cost += PENALTY * self._total_weight * np.abs(weights[~good]).sum()
        return cost + self._total_weight * (math.log(integral) if integral > 0 else PENALTY)

    def _simulated_intensities(self, values: Sequence[Floats], parameters: Floats) -> Floats:
        """Evaluate the intensity at simulated events, and refuse values that it must not have."""
        intensities = self._densities(values, parameters)
        if (bad := np.flatnonzero(~((intensities >= 0) & (intensities < np.inf)))).size:
            pairs = zip(self._variables, values, strict=True)
            where = ", ".join(f"{name} = {column[bad[0]]:.4g}" for name, column in pairs)
            raise QFactorError(
                f"At the fitted values the intensity is negative or not finite for {bad.size:,} "
                f"simulated event(s), as at {where}. Limit the parameters, or use a form that "
                "cannot go negative."
            )
        return intensities

    def estimate(
        self, minuit: Minuit, *, method: FitMethod | None = None, systematics: bool = False
    ) -> Estimate:
        """Give the result of a finished fit, with errors that allow for the weights.

        The errors are of first order, so they do not hold for a parameter at its limit.

        Parameters
        ----------
        minuit : iminuit.Minuit
            A minimiser of this cost function, after its `migrad()`.
        method : {"sandwich", "influence", "replicas"}, optional
            For sQ the default is "sandwich", which takes the weights as given. That is too small
            for the other weights. sW has "influence", which counts the fit of the whole sample.
            Q and 1 − Q have "replicas" if the run made some for this weight, and otherwise
            "influence", which repeats the fits of the neighbourhoods.
        systematics : bool, default False
            Whether to repeat the fit with the weights of each of the config's
            `analysis.variations`. That gives the estimate's `systematic_errors`.

        Returns
        -------
        Estimate

        Raises
        ------
        QFactorError
            If the fit has not converged, or if its density is not positive for every event.

        Examples
        --------
        >>> from iminuit import Minuit
        >>> cost = result.likelihood(lambda t, tau: np.exp(-t / tau) / tau, "t")
        >>> minuit = Minuit(cost, tau=1)
        >>> minuit.limits["tau"] = (0.1, 10)
        >>> cost.estimate(minuit.migrad())
        Estimate, with errors by the method 'influence'
          tau   1.525 ± 0.039
        """
        methods = self._kind.methods(self._events.config.fit.bootstrap)
        if method not in (None, "sandwich", "replicas", "influence"):
            raise InputError(f"method: needs replicas, influence or sandwich, not {method!r}.")
        if method == "replicas" and method not in methods:
            raise InputError("method: replicas need fit.bootstrap, and the weight Q or background.")
        if method == "influence" and method not in methods:
            raise InputError("method: influence is for sW, Q and background. For sQ, use sandwich.")
        if method is None:
            method = "sandwich" if methods[0] == "squares" else cast(FitMethod, methods[0])
        influences, from_simulation = self._influences(minuit)
        factors = influences / self._events.typical_weight
        shifts = WeightedSums.of(self._events, self._kind, self._rows, factors)
        matrix = covariance(self._events, shifts, "squares" if method == "sandwich" else method)
        if message := dominance_of_simulation(np.diag(from_simulation), np.diag(matrix)):
            warn(message)

        def by_name(values: Floats) -> dict[str, float]:
            return dict(zip(minuit.parameters, values.tolist(), strict=True))

        varied = self._repeat_for_variations(minuit) if systematics else None
        return Estimate(
            values=by_name(np.array(minuit.values)),
            errors=by_name(np.sqrt(np.diag(matrix + from_simulation))),
            covariance=matrix + from_simulation,
            method=method,
            simulation_errors=by_name(np.sqrt(np.diag(from_simulation))) if self._accepted else {},
            systematic_errors=by_name(varied.errors) if varied else {},
            shifts={s.variation.label: by_name(s.values) for s in varied.shifts} if varied else {},
            _is_uncorrected=bool(self._events.config.simulation.accepted and not self._accepted),
        )

    def _repeat_for_variations(self, minuit: Minuit) -> Systematics:
        """Repeat a finished fit for each variation, from its minimum and within its limits."""
        weight: Weight = "background" if self._kind.is_complement else self._kind.symbol
        query = Query(
            self._variables, weight=weight, component=self._kind.component, select=self._select
        )

        def refit(_: object, varied: WeightedEvents) -> Floats:
            [kind], is_normalised = query.kinds(varied.config), self._accepted is not None
            cost = WeightedLikelihood(
                varied, self._density, self._variables, kind, self._select, is_normalised
            )
            again = Minuit(cost, *minuit.values, name=minuit.parameters)
            again.errors, again.limits = list(minuit.errors), list(minuit.limits)
            again.fixed, again.tol = list(minuit.fixed), minuit.tol
            if not again.migrad().valid:
                raise QFactorError("The fit of the likelihood does not converge.")
            return np.array(again.values)

        return study(self._events, query, np.array(minuit.values), refit)

    def project(
        self,
        fit: Estimate | Minuit,
        variable: str,
        *,
        bins: int | Sequence[float] | Floats = DEFAULT_BINS,
        range: Sequence[float] | None = None,
    ) -> Measurement:
        """Give the fitted model in bins as the detector sees it, to draw over `Result.yields`.

        It is the accepted simulation, weighted by the fitted intensity and scaled to the signal.
        So the likelihood needs `normalise=True`.

        Parameters
        ----------
        fit : Estimate or iminuit.Minuit
            The result of the fit.
        variable : str
            A column or expression. It need not be one that the intensity takes.
        bins : int or sequence, default 20
            As in `Result.yields`.
        range : (float, float), optional
            As in `Result.yields`. By default the bins span the data, as they do there.

        Returns
        -------
        Measurement
            Its `errors` come from the simulation's size alone, and its `n_events` are simulated.

        Examples
        --------
        Here the simulation is even in the decay time, as for a perfect detector.

        >>> from iminuit import Minuit
        >>> rows = [[0.78, t] for t in np.linspace(0, 20, 50_000)]
        >>> np.savetxt("mc.csv", rows, delimiter=",", header="mass,t", comments="")
        >>> with_mc = config | {"simulation": {"accepted": {"files": "mc.csv"}}}
        >>> seen = qfactor_cli.compute(with_mc, data=data)
        >>> def decay(t, tau):
        ...     return np.exp(-t / tau)
        >>> cost = seen.likelihood(decay, "t", weight="sQ", normalise=True)
        >>> fit = cost.estimate(Minuit(cost, tau=1).migrad())
        >>> cost.project(fit, "t", bins=4, range=(0, 4)).values.round(-1)
        array([960., 500., 260., 140.])
        """
        if (accepted := self._accepted) is None:
            raise InputError("project: needs a likelihood that was made with normalise=True.")
        try:
            best = np.array([fit.values[name] for name in self._parameters])
        except (AttributeError, KeyError, TypeError):
            names = ", ".join(self._parameters)
            raise InputError(f"fit: needs an Estimate or a Minuit that has {names}.") from None
        _, (data,) = self._events.choose([variable], self._select)
        edges = make_edges(variable, data, bins, range)
        expressions = [variable, *self._variables]
        rows = read_simulation(self._events.config, "accepted", expressions, self._select)
        # The whole simulation is scaled to the whole signal, also if some events lack the variable.
        mean_intensity = accepted.weights @ self._simulated_intensities(accepted.values, best)
        signal = self._total_weight * self._events.typical_weight
        weights = rows.weights * self._simulated_intensities(rows.values[1:], best)
        weights *= signal / (self._simulated_weight * mean_intensity)
        table = bin_table(rows.values[:1], [edges], weights)
        squares = summed_squares(table, rows.event_ids)
        return Measurement(
            edges=(edges,),
            n_events=np.diff(table.indptr),
            values=table.sum(axis=1),
            errors=np.sqrt(squares.diagonal()),
            method="simulation",
            replicas=None,
            _covariance=LateMatrix(squares.toarray),
        )

    def _influences(self, minuit: Minuit) -> tuple[Floats, Floats]:
        """Return how far a unit of each event's weight moves the estimate, as [parameter, event],
        and the covariance that the simulation's size gives the estimate."""
        is_fitted = isinstance(minuit, Minuit) and minuit.fmin is not None
        best = np.array(minuit.values if is_fitted else [])
        is_ours = best.size == len(self._parameters)
        if not is_ours or not np.isclose(minuit.fval, self(*best), rtol=1e-12, atol=1e-6):
            raise InputError("Call migrad() on a Minuit of this likelihood, then estimate().")
        accepted = self._accepted
        intensities = (
            self._simulated_intensities(accepted.values, best) if accepted else np.empty(0)
        )
        if not (minuit.valid and minuit.hesse().valid and minuit.accurate):
            check = "the density is normalised for all its parameters, or give normalise=True"
            check = "no parameter merely scales the intensity" if accepted else check
            raise QFactorError(
                "The fit has not converged to a minimum. Try other starts or limits, and check "
                f"that {check}."
            )
        if minuit.fmin.has_parameters_at_limit:
            warn("A parameter is at its limit, where symmetric errors do not hold.")
        scores = np.zeros((best.size, self._weights.size))
        derivatives = np.zeros((best.size, intensities.size))
        for a in np.flatnonzero(~np.array(minuit.fixed)).tolist():
            below, above = best.copy(), best.copy()
            step = STEP * minuit.errors[a]
            below[a], above[a] = np.clip([best[a] - step, best[a] + step], *minuit.limits[a])
            lower, upper = (self._densities(self._values, point) for point in (below, above))
            if not (_positive_and_finite(lower) & _positive_and_finite(upper)).all():
                raise QFactorError(
                    "At the fitted values the density is not positive for every event. Limit the "
                    "parameters, or use a form that cannot go negative."
                )
            scores[a] = np.log(upper / lower) / (above[a] - below[a])
            if accepted:
                ends = [self._simulated_intensities(accepted.values, p) for p in (below, above)]
                derivatives[a] = (ends[1] - ends[0]) / (above[a] - below[a])
        inverse_hessian: Floats = np.array(minuit.covariance) * self.errordef / minuit.errordef
        if accepted is None:
            return inverse_hessian @ scores, np.zeros_like(inverse_hessian)
        mean_score, spread = simulation_influence(accepted, intensities, derivatives)
        response = inverse_hessian * self._total_weight
        return inverse_hessian @ (scores - mean_score[:, None]), response @ spread @ response.T


def _positive_and_finite(densities: Floats) -> np.typing.NDArray[np.bool_]:
    return (densities > 0) & (densities < np.inf)
