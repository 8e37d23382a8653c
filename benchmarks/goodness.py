"""The test of the model on toys: how often it rejects a right model, and a wrong one."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.drifting_toys import HIGH, LOW, Config, Events, falling, free, names, places
from benchmarks.toys import repeat, table
from qfactor_cli.config.load import load_config
from qfactor_cli.io.dataset import from_arrays
from qfactor_cli.prepare.prepare import prepare

EVENTS, PURITY = 30_000, 0.3
GAUSSIAN = {"shape": "gaussian", "mean": 5.28, "sigma": 0.02}
LINE = {"shape": "polynomial", "degree": 1}


def _config(signal: Config, background: Config, count: int) -> Config:
    return {
        "reference": {"column": "m", "range": [LOW, HIGH]},
        "neighbours": {"n_c": 200, "coordinates": names(count)},
        "signal": signal,
        "background": background,
    }


def sound_toy(rng: np.random.Generator, most_events: int = 200_000) -> tuple[Events, Config]:
    """Of any size, purity and number of coordinates, with a model that is right."""
    size, count = np.exp(rng.uniform(*np.log([2000, most_events]))), int(rng.integers(1, 6))
    purity, fit = rng.choice([0, 0.02, 0.1, 0.3, 0.6, 0.9]), rng.choice(["", "local", "smooth"])
    # A third of the toys have accidentals, which peak too, and sidebands that take them away.
    extra = 1.0 * (rng.random() < 1 / 3)
    events = places(rng, size * purity * (1 + extra), size * (1 - purity) * (1 + extra), count)
    c, drift = events["c"], 1.0 * bool(fit)
    events["w"] = np.where(rng.random(c.size) < 0.4 * extra, -0.25, 1.0)
    sigma = rng.uniform(0.01, 0.03)
    peak = rng.normal(5.28 + 0.005 * c * drift, sigma * (1 + 0.5 * c**2 * drift))
    signal = GAUSSIAN | {"sigma": sigma}
    if fit:
        signal |= {"mean": free(5.28, 5.25, 5.31, fit), "sigma": free(0.02, 0.004, 0.09, fit)}
    if rng.random() < 0.5:
        # A line that tilts with c.
        is_rising = rng.random(c.size) < 0.4 + 0.3 * c
        flat = LOW + (HIGH - LOW) * np.abs(~is_rising - np.sqrt(rng.random(c.size)))
        background = LINE
    else:
        flat = falling(rng, -3 - 2 * c * drift)
        background = {"shape": "exponential", "slope": free(-2, -15, 5, fit) if fit else -3}
    events["m"] = np.where(events["truth"], peak, flat)
    return events, _config(signal, background, count) | {"input": {"weight": "w"} if extra else {}}


def _wrong(
    rng: np.random.Generator,
    peak: Callable[[np.random.Generator, np.ndarray], np.ndarray] | None = None,
    slope: float = -1e-6,
    second: float = 0.0,
) -> tuple[Events, Config, float]:
    """The model is always a fixed Gaussian on a line. Also returns the true signal."""
    signal = EVENTS * PURITY
    events = places(rng, signal, EVENTS - signal, 2)
    c = events["c"]
    rest = falling(rng, np.full(c.size, slope))
    rest = np.where(
        rng.random(c.size) < second * signal / (EVENTS - signal),
        rng.normal(5.44, 0.02, c.size),
        rest,
    )
    events["m"] = np.where(
        events["truth"], peak(rng, c) if peak else rng.normal(5.28, 0.02, c.size), rest
    )
    return events, _config(GAUSSIAN, LINE, 2), signal


def _drifting_width(rng: np.random.Generator, c: np.ndarray) -> np.ndarray:
    """By ±20%."""
    return rng.normal(5.28, 0.02 * (1 + 0.2 * c))


def _tail(rng: np.random.Generator, c: np.ndarray) -> np.ndarray:
    """A tenth of the events lose three σ on average."""
    return rng.normal(5.28, 0.02, c.size) - (rng.random(c.size) < 0.1) * rng.exponential(
        0.06, c.size
    )


FAULTS = {
    "A drifting width": partial(_wrong, peak=_drifting_width),
    "A missed tail": partial(_wrong, peak=_tail),
    "A second peak of 7% of the signal": partial(_wrong, second=0.07),
    "A line for an exponential": partial(_wrong, slope=-2.6),
}


def _measure(fault: str | None, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([12, seed])
    events, config, *truth = FAULTS[fault](rng) if fault else sound_toy(rng)
    prepared = prepare(load_config(config), from_arrays(events))
    found = {
        "p": prepared.facts["goodness_of_fit"]["p_value"],
        # A toy with next to no signal is rightly told that its peak cannot be measured.
        "warned": any("too little signal" not in text for text in prepared.facts["warnings"]),
    }
    if not fault:
        fit = config["signal"]["sigma"]
        kind = fit["fit"] if isinstance(fit, dict) else "fixed"
        return found | {"kind": kind, "weighted": bool(config["input"]), "events": events["m"].size}
    whole = prepared.model_test.tests
    score = next(test.scores[0] for test in whole if test.scores[0].spectrum.variable is None)
    return found | {"miss": (score.signal - truth[0]) / score.error}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=450, help="with a right model")
    toys = parser.parse_args().toys
    sound = repeat("Right models", partial(_measure, None), toys)
    parts = {"All": sound["p"] >= 0} | {
        f"{k.capitalize()} shapes": sound["kind"] == k for k in ("fixed", "local", "smooth")
    }
    parts |= {"Negative weights": sound["weighted"], "Over 50,000 rows": sound["events"] > 50_000}
    rows = [
        [
            name,
            str(own.sum()),
            *(f"{np.mean(sound['p'][own] < p):.1%}" for p in (0.5, 0.05)),
            str(sound["warned"][own].sum()),
        ]
        for name, own in parts.items()
    ]
    print(
        *table("Right models", ["Toys", "Number", "p < 0.5", "p < 0.05", "Warned"], rows),
        sep="\n",
    )
    wrong = {name: repeat(name, partial(_measure, name), toys // 3) for name in FAULTS}
    rows = [
        [name, f"{own['miss'].mean():+.1f}", f"{own['warned'].mean():.1%}"]
        for name, own in wrong.items()
    ]
    headings = ["Fault", "Shift of the total yield, in errors", "Warned of"]
    print(*table(f"Wrong models, {toys // 3} toys each", headings, rows), sep="\n")


if __name__ == "__main__":
    main()
