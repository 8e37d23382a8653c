"""The test of the model over the whole sample: a score test against each likely alternative.

An alternative adds h to the expected spectrum I. Its test function r is h / I, less whatever the
yields and the fitted parameters could absorb. Then Σ r over the events has mean 0 whatever those
are, so the test owes nothing to the local fits. Each alternative is sought in the whole sample, and
as a difference between the slices of each variable.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Records
from qfactor_cli.goodness.alternatives import Alternative, alternatives
from qfactor_cli.goodness.spectra import Spectrum
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model

LEAST_EVENTS = 40
# An alternative of which the model can absorb all but this fraction is not tested, unless the rest
# is this many standard deviations off. Otherwise a very flexible model would escape every test.
LEAST_UNABSORBED, GLARING = 0.02, 7.0
# The tests overlap, and act like this fraction of as many independent ones. It is measured with
# fixed shapes, where they overlap least.
INDEPENDENT = 0.9


class Score(NamedTuple):
    """The evidence for one alternative in one spectrum."""

    spectrum: Spectrum
    deviations: float
    """The signed significance, in standard deviations."""
    response: float
    """The deviations that an alternative of one size in all slices would cause here."""
    signal: float
    error: float
    """The statistical error of the signal yield."""
    shift: float
    """How the signal yield would change if the model allowed for the alternative."""


class ScoreTest(NamedTuple):
    """The test of one alternative, in the whole sample or between the slices of one variable."""

    alternative: Alternative
    scores: list[Score]
    chi2: float
    ndf: int

    @property
    def log_p(self) -> float:
        return log_chi2_tail(self.chi2, self.ndf)


def log_chi2_tail(chi2: float, ndf: int) -> float:
    """Return the logarithm of the p-value of `chi2` with `ndf` degrees of freedom. Importing SciPy
    for this would take longer than the test."""
    half = max(chi2, 1e-300) / 2
    # P = exp(−half) × (Σ_k half^k / k!, over k = ndf/2 − 1, ndf/2 − 2... ≥ 0, plus any odd part).
    series = sum(half**k / math.gamma(k + 1) for k in np.arange(ndf / 2 - 1, -0.25, -1).tolist())
    if ndf % 2:
        is_far = half > 300
        series += (math.pi * half) ** -0.5 if is_far else math.erfc(half**0.5) * math.exp(half)
    return min(math.log(series) - half, 0.0)


def _project_out(functions: Floats, absorbed: Floats) -> Floats:
    """Return the part of each row of `functions` that is orthogonal to all rows of `absorbed`."""
    units = absorbed / (np.linalg.norm(absorbed, axis=1, keepdims=True) + 1e-300)
    _, sizes, basis = np.linalg.svd(units, full_matrices=False)
    basis = basis[sizes > 1e-5]
    return np.asarray(functions - functions @ basis.T @ basis)


def _correct_skewness(z: Floats, skewness: Floats) -> Floats:
    """Convert `z`, a skewed sum divided by its error, to Gaussian standard deviations. The sum is
    taken as the Poisson count of the same `skewness`, whose mean is 1 / skewness², and the result
    is the signed root of that count's deviance."""
    excess = np.maximum(z * skewness, -1 + 1e-9)
    is_small = np.abs(excess) < 1e-4
    safe = np.where(is_small, 1.0, excess)
    ratio = np.sqrt(2 * ((1 + safe) * np.log1p(safe) - safe)) / np.abs(safe)
    return np.asarray(z * np.where(is_small, 1.0, ratio) + np.clip(skewness, -1, 1) / 6)


def _score(
    model: Model, grid: Grid, spectrum: Spectrum, is_fitted: Records
) -> dict[Alternative, Score]:
    """Return the score of each alternative that can be tested in this spectrum. `is_fitted` marks
    the shape parameters that were free to adapt to it, which count as nuisance parameters."""
    hypotheses, changes = zip(*alternatives(model, grid, spectrum), strict=True)
    density = (spectrum.yields + spectrum.unit) @ spectrum.terms
    # Where the model expects next to nothing, one event must not count without bound.
    density += 0.02 * spectrum.unit
    sqrt_density = np.sqrt(density)
    nuisance = np.vstack([spectrum.terms, spectrum.derivatives[is_fitted]]) / sqrt_density
    scaled = np.array(changes) / sqrt_density
    unabsorbed = _project_out(scaled, nuisance)
    for k, alternative in enumerate(hypotheses):
        if alternative.kind == "background" and alternative.place > 1:
            lower = scaled[k + 1 - int(alternative.place) : k]
            unabsorbed[k] = _project_out(scaled[k], np.vstack([nuisance, lower]))
    norms = np.linalg.norm(unabsorbed, axis=1) + 1e-300
    functions = unabsorbed / sqrt_density / norms[:, None]

    variances = np.maximum(
        functions**2 @ spectrum.variances, functions**2 @ spectrum.expected * spectrum.unit / 4
    )
    variances *= (inflation := spectrum.inflation(functions))
    errors = np.sqrt(variances + 1e-300)
    typical = spectrum.moments[2].sum() / spectrum.moments[1].sum() * inflation**2
    skewness = typical * (functions**3 @ spectrum.variances) / errors**2 / errors
    deviations = _correct_skewness(functions @ spectrum.counts / errors, skewness)

    # The signal yield is Σ s_weight over the events. Adding a × h adds a × Σ s_weight × h.
    is_signal = np.arange(len(nuisance)) < model.n_signal
    scales = np.linalg.norm(nuisance, axis=1) + 1e-300
    s_weight = (
        (is_signal / scales) @ np.linalg.pinv(nuisance / scales[:, None], 1e-5).T / sqrt_density
    )
    signal = float(s_weight @ spectrum.counts)
    error = math.sqrt(s_weight**2 @ spectrum.moments[1] * spectrum.inflation(s_weight[None])[0])
    shifts = -(functions @ spectrum.counts) / norms * (np.array(changes) @ s_weight)
    scores = {}
    for k, alternative in enumerate(hypotheses):
        is_glaring = abs(deviations[k]) > GLARING and alternative.kind not in ("position", "width")
        least = 1e-6 if is_glaring else LEAST_UNABSORBED
        if norms[k] ** 2 > least * scaled[k] @ scaled[k] + 1e-200:
            response = norms[k] / errors[k]
            scores[alternative] = Score(spectrum, deviations[k], response, signal, error, shifts[k])
    return scores


def run_tests(
    model: Model, grid: Grid, spectra: Sequence[Spectrum], fitted: Mapping[str | None, Records]
) -> list[ScoreTest]:
    """Test the model against each alternative, and return the tests, the most significant first.

    `fitted` marks the parameters that may vary with each variable; under None, it marks those that
    were fitted to the whole sample.
    """
    tests = []
    for variable, group in groupby(spectra, lambda spectrum: spectrum.variable):
        scores_of: dict[Alternative, list[Score]] = {}
        for spectrum in group:
            if spectrum.counts.sum() > 0 and spectrum.counts.sum() > LEAST_EVENTS * spectrum.unit:
                for alternative, score in _score(model, grid, spectrum, fitted[variable]).items():
                    scores_of.setdefault(alternative, []).append(score)
        for alternative, scores in scores_of.items():
            z, responses = np.array([(s.deviations, s.response) for s in scores]).T
            if variable is None:
                tests.append(ScoreTest(alternative, scores, float(z @ z), 1))
                continue
            is_one_tail = alternative.kind in ("low tail", "high tail")
            if len(scores) > 1 and not is_one_tail and alternative.place < 3:
                # Less the part that is common to all slices, which the whole sample tests.
                chi2 = z @ z - (z @ responses) ** 2 / (responses @ responses)
                tests.append(ScoreTest(alternative, scores, float(chi2), len(scores) - 1))
    return sorted(tests, key=lambda test: test.log_p)


def p_value(tests: Sequence[ScoreTest]) -> float:
    """Return the p-value of the most significant of the sorted `tests`, with Šidák's correction for
    the look-elsewhere effect."""
    if not tests or (smallest_p := math.exp(tests[0].log_p)) >= 1:
        return 1.0
    return -math.expm1(max(INDEPENDENT * len(tests), 1) * math.log1p(-smallest_p))
