"""The weights of the `sweights` package for the drifting toy, from one fit to all events."""

import contextlib
import io
import warnings

import numpy as np
from iminuit import Minuit
from scipy import stats
from sweights import Cow, SWeight

from benchmarks.drifting_toys import HIGH, LOW
from qfactor_cli.arrays import Floats


def _peak(m: Floats, mean: float, sigma: float) -> Floats:
    return np.exp(-0.5 * ((m - mean) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))


def _falling(m: Floats, slope: float) -> Floats:
    return slope * np.exp(slope * (m - LOW)) / np.expm1(slope * (HIGH - LOW))


def peer_weights(m: Floats) -> dict[str, Floats]:
    def nll(signal: float, background: float, mean: float, sigma: float, slope: float) -> float:
        density = signal * _peak(m, mean, sigma) + background * _falling(m, slope)
        return signal + background - np.log(density).sum()

    minuit = Minuit(nll, 0.2 * m.size, 0.8 * m.size, 5.28, 0.02, -2.5)
    minuit.errordef = Minuit.LIKELIHOOD
    minuit.limits = [(0, None), (0, None), (5.25, 5.31), (0.005, 0.08), (-15, -0.01)]
    *yields, mean, sigma, slope = minuit.migrad().values
    shapes = [lambda x: _peak(x, mean, sigma), lambda x: _falling(x, slope)]
    cubic = [stats.beta(k + 1, 4 - k, LOW, HIGH - LOW).pdf for k in range(4)]

    def density(x: Floats) -> Floats:
        return (yields[0] * shapes[0](x) + yields[1] * shapes[1](x)) / sum(yields)

    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        splot = SWeight(m, shapes, yields, [(LOW, HIGH)], checks=False)
        cow = Cow((LOW, HIGH), shapes[0], cubic, density)
        return {
            "Global sPlot": splot.get_weight(0, m),
            "Orthogonal weight functions": cow.get_weight(0, m),
        }
