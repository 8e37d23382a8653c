"""The paper's weighted likelihood for iminuit, and errors that allow for the weights.

With s the gradient of an event's log density and H the Hessian, a change δw of the weights moves
the estimate by H⁻¹ Σ δw s. Independent events then give the sandwich H⁻¹ (Σ w² s sᵀ) H⁻¹
(Langenbruch, arXiv:1911.01303), and each replica gives one such shift without a refit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, cast

import numpy as np
from iminuit import Minuit
from iminuit.util import describe
from numpy.typing import ArrayLike

from qfactor_cli.analysis.sums import WeightedSums, covariance
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.messages import warn
from qfactor_cli.weights import WeightKind
from qfactor_cli.wording import aligned, describe_measurement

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

    def __repr__(self) -> str:
        rows = [[n, describe_measurement(x, self.errors[n])] for n, x in self.values.items()]
        return "\n  ".join([f"Estimate, with errors by the method '{self.method}'", *aligned(rows)])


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
    ) -> None:
        # iminuit reads the names and limits of the parameters from this attribute.
        self._parameters = dict(list(describe(density, annotations=True).items())[len(variables) :])
        if not variables or not self._parameters:
            raise InputError(
                "density: must take an array for each variable, then its parameters by name, as "
                "in density(cos_theta, rho00). List the variables after the density."
            )
        self._events, self._density, self._kind = events, density, kind
        self._rows, self._values = events.choose(variables, select)
        # Minuit's tolerance is absolute, so the input weights' scale must not reach it.
        self._weights = events.weights(kind)[self._rows] / events.typical_weight
        if not self._weights.sum() > 0:
            raise InputError(
                f"The weights of the {self._rows.size:,} chosen events add up to 0 or less, so "
                "there is nothing to fit. Choose more events."
            )

    def _densities(self, parameters: Sequence[float] | Floats) -> Floats:
        """Evaluate the user's density at every chosen event, for these values of its parameters."""
        densities = np.asarray(self._density(*self._values, *parameters), dtype=np.float64)
        if densities.shape != self._weights.shape:
            raise InputError("density: must return one number for each event.")
        return densities

    def __call__(self, *parameters: float) -> float:
        densities = self._densities(parameters)
        good = _positive_and_finite(densities)
        logs = np.log(densities, where=good, out=np.zeros(densities.size))
        # A floor on the density would reward negative weights for reaching it.
        return float(PENALTY * np.abs(self._weights[~good]).sum() - self._weights @ logs)

    def estimate(self, minuit: Minuit, *, method: FitMethod | None = None) -> Estimate:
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
        factors = self._influences(minuit).T / self._events.typical_weight
        shifts = WeightedSums.of(self._events, self._kind, self._rows, factors)
        matrix = covariance(self._events, shifts, "squares" if method == "sandwich" else method)
        return Estimate(
            values=dict(zip(minuit.parameters, minuit.values, strict=True)),
            errors=dict(zip(minuit.parameters, np.sqrt(np.diag(matrix)).tolist(), strict=True)),
            covariance=matrix,
            method=method,
        )

    def _influences(self, minuit: Minuit) -> Floats:
        """Return [event, parameter]: how far a unit of each event's weight moves the estimate."""
        best = np.array(minuit.values)
        is_ours = len(best) == len(self._parameters) and minuit.fmin is not None
        if not is_ours or not np.isclose(minuit.fval, self(*best), rtol=1e-12, atol=1e-6):
            raise InputError("Call migrad() on a Minuit of this likelihood, then estimate().")
        if not (minuit.valid and minuit.hesse().valid and minuit.accurate):
            raise QFactorError(
                "The fit has not converged to a minimum. Try other starts or limits, and check "
                "that the density is normalised for every value of its parameters."
            )
        if minuit.fmin.has_parameters_at_limit:
            warn("A parameter is at its limit, where symmetric errors do not hold.")
        scores = np.zeros((self._weights.size, best.size))
        for a in np.flatnonzero(~np.array(minuit.fixed)).tolist():
            below = best.copy()
            above = best.copy()
            step = STEP * minuit.errors[a]
            below[a], above[a] = np.clip([best[a] - step, best[a] + step], *minuit.limits[a])
            lower, upper = self._densities(below), self._densities(above)
            if not (_positive_and_finite(lower) & _positive_and_finite(upper)).all():
                raise QFactorError(
                    "At the fitted values the density is not positive for every event. Limit the "
                    "parameters, or use a form that cannot go negative."
                )
            scores[:, a] = np.log(upper / lower) / (above[a] - below[a])
        inverse_hessian: Floats = np.array(minuit.covariance) * self.errordef / minuit.errordef
        return scores @ inverse_hessian


def _positive_and_finite(densities: Floats) -> np.typing.NDArray[np.bool_]:
    return (densities > 0) & (densities < np.inf)
