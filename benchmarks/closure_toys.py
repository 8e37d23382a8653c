"""The toys of the closure study: how each is drawn, what is measured in it, and the truth."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from iminuit import Minuit

import qfactor_cli
from benchmarks.toys import Measurements
from qfactor_cli import toy
from qfactor_cli.arrays import Floats, Records

COS_THETA_EDGES = np.linspace(-1, 1, 21)
EXTRA_EDGES = np.array([0, 0.05, 0.1, 0.2, 0.4, 100])
WEIGHTS: tuple[Literal["Q", "sQ"], ...] = ("Q", "sQ")
RHO_NAMES = ("ρ00", "ρ1−1", "Re ρ10")
# Accidentals for each true event under the prompt peak, and sideband events for each of those.
ACCIDENTALS, SIDEBANDS = 0.2, 4


@dataclass(frozen=True)
class Case:
    title: str
    events: int
    """Signal and background together, on average."""
    replicas: int
    fit: str | None = None
    """How σ is fitted, unless it is fixed."""
    has_accidentals: bool = False

    def config(self, replicas: int, seed: int) -> dict[str, Any]:
        sigma = (
            {"start": toy.SIGMA, "min": 0.001, "max": 0.02, "fit": self.fit}
            if self.fit
            else toy.SIGMA
        )
        coordinates = [{"column": "cos_theta", "scale": 2}, {"column": "phi", "scale": "2*pi"}]
        return {
            "input": {"weight": "weight"} if self.has_accidentals else {},
            "reference": {"column": "m3pi", "range": toy.RANGE},
            "neighbours": {"n_c": 200 if self.has_accidentals else 100, "coordinates": coordinates},
            "signal": {"shape": "voigtian", "mean": toy.MEAN, "width": toy.WIDTH, "sigma": sigma},
            "background": {"shape": "polynomial", "degree": 1},
            "fit": {"bootstrap": replicas, "seed": seed},
        }


def _draw(rng: np.random.Generator, signal: float, background: float) -> dict[str, Records]:
    """An experiment's counts fluctuate, and the errors must cover that too."""
    counts = rng.poisson([signal, background]).tolist()
    events = toy.generate(*counts, seed=int(rng.integers(2**62)))
    return events | {"weight": np.ones(sum(counts))}


def _with_accidentals(
    rng: np.random.Generator, events: dict[str, Records], expected: float
) -> dict[str, Records]:
    """Half of them peak like the signal, so only their weights can remove them."""
    wrong = _draw(rng, *[expected * (1 + SIDEBANDS) / 2] * 2)
    size = wrong["weight"].size
    wrong["cos_theta"] = rng.uniform(-1, 1, size)
    wrong["extra"] = rng.exponential(toy.BACKGROUND_EXTRA, size)
    wrong["weight"][rng.uniform(0, 1 + SIDEBANDS, size) > 1] = -1 / SIDEBANDS
    return {name: np.concatenate([events[name], wrong[name]]) for name in events}


def _cos_theta_shares() -> tuple[Floats, Floats]:
    """Of signal and of background, from the integrals of their distributions."""
    c, rho00 = COS_THETA_EDGES, toy.RHO[0]
    signal = (3 * (1 - rho00) * c + (3 * rho00 - 1) * c**3) / 4
    background = (np.pi * c + c * np.sqrt(1 - c**2) + np.arcsin(c)) / (3 * np.pi)
    return np.diff(signal), np.diff(background)


def _angles(cos_theta: Floats, phi: Floats, rho00: float, rho1m1: float, rho10: float) -> Floats:
    return toy.signal_angles(cos_theta, phi, (rho00, rho1m1, rho10))


def _fit_rho(result: qfactor_cli.Result, weight: Any, methods: list[Any]) -> Measurements:
    found, minuit = {}, None
    for method in methods:
        try:
            cost = result.likelihood(_angles, "cos_theta", "phi", weight=weight)
            minuit = minuit or Minuit(cost, 1 / 3, 0, 0).migrad()
            estimate = cost.estimate(minuit, method=method)
            fitted = [(estimate.values[key], estimate.errors[key]) for key in minuit.parameters]
        except qfactor_cli.QFactorError:
            # Negative weights can leave the likelihood without a minimum. The tables count these.
            fitted = [(np.nan, np.nan)] * len(RHO_NAMES)
        for name, truth, (value, error) in zip(RHO_NAMES, toy.RHO, fitted, strict=True):
            found[f"{name} | {weight} | {method}"] = np.array([[value - truth], [error]])
    return found


def _in_detail(result: qfactor_cli.Result, signal: float, background: float) -> Measurements:
    signal_shares, background_shares = _cos_theta_shares()
    q, rest, sq = (
        result.yields("cos_theta", bins=COS_THETA_EDGES, weight=weight, error=error)
        for weight, error in (("Q", "influence"), ("background", "influence"), ("sQ", None))
    )
    squares = np.histogram(result.read("cos_theta"), q.edges[0], weights=result.weights() ** 2)[0]
    miss, name = q.values - signal * signal_shares, "Yield in 20 bins of cos θ"
    found = {
        f"{name} | Q | influence": [miss, q.errors],
        f"{name} | 1 − Q | influence": [rest.values - background * background_shares, rest.errors],
        f"{name} | sQ | √Σ sQ²": [sq.values - signal * signal_shares, sq.errors],
        f"{name} | Q | the paper's total": [miss, q.paper_total],
        f"{name} | Q | √Σ Q²": [miss, np.sqrt(squares)],
    }
    if has_replicas := "Q_replicas" in result:
        found[f"{name} | Q | replicas"] = [
            miss,
            result.yields("cos_theta", bins=COS_THETA_EDGES).errors,
        ]
    expected = -signal * np.diff(np.exp(-EXTRA_EDGES / toy.SIGNAL_EXTRA))
    extra = result.yields("extra", bins=EXTRA_EDGES, weight="sQ")
    found["Yield in 5 bins of `extra` | sQ | √Σ sQ²"] = [extra.values - expected, extra.errors]
    return (
        {key: np.array(pair) for key, pair in found.items()}
        | _fit_rho(result, "Q", ["influence", "sandwich"] + ["replicas"] * has_replicas)
        | _fit_rho(result, "sQ", ["sandwich"])
    )


def measure(case: Case, purity: float, seed: int) -> Measurements:
    """One toy. Only those at half purity have replicas, and only those with signal a fit of ρ."""
    rng = np.random.default_rng([seed, round(1000 * purity), bool(case.fit), case.has_accidentals])
    signal, background = case.events * purity, case.events * (1 - purity)
    events = _draw(rng, signal, background)
    if case.has_accidentals:
        events = _with_accidentals(rng, events, ACCIDENTALS * case.events)
    config = case.config(case.replicas * (purity == 0.5), seed)
    result = qfactor_cli.compute(config, data=events, workers=1)

    found = _in_detail(result, signal, background) if purity else {}
    found["failed"] = np.array([[np.mean(result["fit_status"] == 3)], [0]])
    for weight in WEIGHTS:
        total = result.yields(weight=weight)
        found[f"total {weight}"] = np.array([[total.values - signal], [total.errors]])
        if purity == 0.5:
            mean = np.average(events["extra"], weights=result.weights(weight=weight))
            found[f"mean {weight}"] = np.array([[mean - toy.SIGNAL_EXTRA], [0]])
    return found
