"""The test of the model over the whole sample: a score test for each likely fault.

A fault is a change h to a spectrum I. Its test function r is h / I, less whatever the yields and
the fitted parameters could absorb. Then Σ r over the events has mean 0 whatever those are, so the
test owes nothing to the neighbourhoods' fits. Each fault is sought in the whole sample, and as a
difference between the slices of each variable.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Records
from qfactor_cli.goodness.alternatives import Alternative, changes
from qfactor_cli.goodness.spectra import Spectrum
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model

LEAST_EVENTS = 40
# A fault of which the model can absorb all but this share is not tested.
LEAST_SHARE = 0.02
# The tests overlap, and act like this share of as many independent ones. Toys fixed it.
INDEPENDENT = 0.7


class Score(NamedTuple):
    """One fault in one spectrum."""

    spectrum: Spectrum
    deviations: float
    response: float
    """The deviations that a fault of one size for all slices would cause here."""
    signal: float
    error: float
    """Of the signal yield."""
    shift: float
    """How the signal yield would change if the model allowed for the fault."""


class Test(NamedTuple):
    """One fault, in the whole sample or between the slices of one variable."""

    fault: Alternative
    scores: list[Score]
    chi2: float
    ndf: int

    @property
    def log_p(self) -> float:
        return log_chi2_tail(self.chi2, self.ndf)


def log_chi2_tail(chi2: float, ndf: int) -> float:
    """The log of the chance of a larger χ². Importing SciPy would take longer than the test."""
    half = max(chi2, 1e-300) / 2
    # P = exp(−half) × (Σ_k half^k / k!, over k = ndf/2 − 1, ndf/2 − 2... ≥ 0, plus any odd part).
    series = sum(half**k / math.gamma(k + 1) for k in np.arange(ndf / 2 - 1, -0.25, -1).tolist())
    if ndf % 2:
        is_far = half > 300
        series += (math.pi * half) ** -0.5 if is_far else math.erfc(half**0.5) * math.exp(half)
    return min(math.log(series) - half, 0.0)


def _without(functions: Floats, absorbed: Floats) -> Floats:
    """What is left of each row beside the span of some others."""
    units = absorbed / (np.linalg.norm(absorbed, axis=1, keepdims=True) + 1e-300)
    _, sizes, basis = np.linalg.svd(units, full_matrices=False)
    basis = basis[sizes > 1e-5]
    return np.asarray(functions - functions @ basis.T @ basis)


def _as_normal(z: Floats, skewness: Floats) -> Floats:
    """A sum over few events is skewed. Take it as the Poisson count that is as skewed, with
    mean 1 / skewness², and return the signed root of that count's deviance."""
    excess = np.maximum(z * skewness, -1 + 1e-9)
    is_small = np.abs(excess) < 1e-4
    safe = np.where(is_small, 1.0, excess)
    ratio = np.sqrt(2 * ((1 + safe) * np.log1p(safe) - safe)) / np.abs(safe)
    return np.asarray(z * np.where(is_small, 1.0, ratio) + np.clip(skewness, -1, 1) / 6)


def _score(
    model: Model, grid: Grid, spectrum: Spectrum, is_fitted: Records
) -> dict[Alternative, Score]:
    """`is_fitted` marks the parameters that could have taken their own values in this spectrum."""
    faults, listed = zip(*changes(model, grid, spectrum), strict=True)
    density = (spectrum.yields + spectrum.unit) @ spectrum.terms
    # Where the model expects next to nothing, one event must not count without bound.
    density += 0.02 * spectrum.unit
    root = np.sqrt(density)
    nuisance = np.vstack([spectrum.terms, spectrum.slopes[is_fitted]]) / root
    whole = np.array(listed) / root
    left = _without(whole, nuisance)
    for k, fault in enumerate(faults):
        if fault.kind == "background" and fault.place > 1:
            lower = whole[k + 1 - int(fault.place) : k]
            left[k] = _without(whole[k], np.vstack([nuisance, lower]))
    norms = np.linalg.norm(left, axis=1) + 1e-300
    tests = left / root / norms[:, None]

    variances = np.maximum(
        tests**2 @ spectrum.variances, tests**2 @ spectrum.expected * spectrum.unit / 4
    )
    variances *= (inflation := spectrum.inflation(tests))
    errors = np.sqrt(variances + 1e-300)
    typical = spectrum.moments[2].sum() / spectrum.moments[1].sum() * inflation**2
    skewness = typical * (tests**3 @ spectrum.variances) / errors**2 / errors
    deviations = _as_normal(tests @ spectrum.counts / errors, skewness)

    # The signal yield is Σ weight over the events, and a fault of size a adds a × Σ weight × h.
    is_signal = np.arange(len(nuisance)) < model.n_signal
    scales = np.linalg.norm(nuisance, axis=1) + 1e-300
    weight = (is_signal / scales) @ np.linalg.pinv(nuisance / scales[:, None], 1e-5).T / root
    signal = float(weight @ spectrum.counts)
    error = math.sqrt(weight**2 @ spectrum.moments[1] * spectrum.inflation(weight[None])[0])
    shifts = -(tests @ spectrum.counts) / norms * (np.array(listed) @ weight)
    return {
        fault: Score(spectrum, deviations[k], norms[k] / errors[k], signal, error, shifts[k])
        for k, fault in enumerate(faults)
        if norms[k] ** 2 > LEAST_SHARE * whole[k] @ whole[k] + 1e-200
    }


def run_tests(
    model: Model, grid: Grid, spectra: Sequence[Spectrum], fitted: Mapping[str | None, Records]
) -> list[Test]:
    """The most significant first. `fitted` marks, for each variable and for None, the parameters
    that may vary with it."""
    tests = []
    for variable, group in groupby(spectra, lambda spectrum: spectrum.variable):
        found: dict[Alternative, list[Score]] = {}
        for spectrum in group:
            if spectrum.counts.sum() > 0 and spectrum.counts.sum() > LEAST_EVENTS * spectrum.unit:
                for fault, score in _score(model, grid, spectrum, fitted[variable]).items():
                    found.setdefault(fault, []).append(score)
        for fault, scores in found.items():
            z, responses = np.array([(s.deviations, s.response) for s in scores]).T
            if variable is None:
                tests.append(Test(fault, scores, float(z @ z), 1))
            elif (
                len(scores) > 1 and fault.kind not in ("low tail", "high tail") and fault.place < 3
            ):
                # Less the part that is common to all slices, which the whole sample tests.
                chi2 = z @ z - (z @ responses) ** 2 / (responses @ responses)
                tests.append(Test(fault, scores, float(chi2), len(scores) - 1))
    return sorted(tests, key=lambda test: test.log_p)


def p_value(tests: Sequence[Test]) -> float:
    """The chance that the best of so many tests is this significant, by Šidák's correction."""
    if not tests or (least := math.exp(tests[0].log_p)) >= 1:
        return 1.0
    return -math.expm1(max(INDEPENDENT * len(tests), 1) * math.log1p(-least))
