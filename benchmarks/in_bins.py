"""The closure study of the model's test in the user's own bins: how often it warns, and should."""

import argparse
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import kstest

from benchmarks.drifting_toys import Config, Events, drifting_config, falling, places
from benchmarks.goodness import sound_toy
from benchmarks.toys import repeat, table
from qfactor_cli.analysis.weighted import compute_weights
from qfactor_cli.api import Result
from qfactor_cli.config.load import load_config
from qfactor_cli.messages import collecting

MOST_BINS = 100


def weighted(events: Events, config: Config) -> Result:
    """Return the sWeights, without the neighbourhoods' fits where the shapes allow that."""
    settings = load_config(config, settings=["analysis.weight=sW"])
    return Result(compute_weights(settings, events, 1, needs_q=False))


def _steady(rng: np.random.Generator, signal: float, background: float) -> Events:
    events = places(rng, signal, background, 1)
    peak = rng.normal(5.28, 0.02, size := events["c"].size)
    return events | {"m": np.where(events["truth"], peak, falling(rng, np.full(size, -2.0)))}


def _bump(m: Any, width: float) -> Any:
    return np.exp(-0.5 * ((m - 5.29) / width) ** 2)


def lifetime(rng: np.random.Generator) -> Events:
    """Near the peak, the background lives a fifth longer."""
    events = _steady(rng, 20_000, 80_000)
    lifetimes = np.where(events["truth"], 1.5, 0.7 + 0.14 * _bump(events["m"], 0.1))
    return events | {"t": rng.exponential(lifetimes)}


def classifier(rng: np.random.Generator) -> Events:
    """A classifier has learnt a little of the mass."""
    events = _steady(rng, 5000, 100_000)
    return events | {
        "score": rng.normal(np.where(events["truth"], 2, 0.15 * _bump(events["m"], 0.08)))
    }


def border(rng: np.random.Generator) -> Events:
    """At one end of c, the highest masses are out of reach."""
    events = _steady(rng, 4000, 20_000)
    is_possible = events["m"] < 5.36 + 1.2 * (events["c"] + 1)
    return {name: values[is_possible] for name, values in events.items()}


def band(rng: np.random.Generator) -> Events:
    """Another decay lies beside the peak, in a fiftieth of c."""
    events = _steady(rng, 5000, 40_000)
    events["m"][-200:] = rng.normal(5.33, 0.03, 200)
    events["c"][-200:] = rng.uniform(0.2, 0.24, 200)
    return events


FAULTS = {
    "A background that lives longer near the peak": (lifetime, lambda r: r.means("t")),
    "A cut that shapes the background": (classifier, lambda r: r.yields(select="score > 1")),
    "A kinematic border": (border, lambda r: r.yields("c", bins=10, range=(-1, 1))),
    "Another decay in a narrow band": (band, lambda r: r.yields("c", bins=50, range=(-1, 1))),
}


def _wrong(name: str, seed: int) -> dict[str, Any]:
    draw, ask = FAULTS[name]
    result = weighted(draw(np.random.default_rng([21, seed])), drifting_config("smooth", 1))
    with collecting() as warnings:
        ask(result)
    return {"in bins": bool(warnings), "in the run": bool(result.warnings)}


def sound_analysis(seed: int, most_events: int = 60_000) -> dict[str, Any]:
    """Test a right model in bins of a coordinate, or of a variable that tells the classes apart."""
    rng = np.random.default_rng([23, seed])
    events, config = sound_toy(rng, most_events)
    events["t"] = rng.exponential(np.where(events["truth"], 1.5, 0.7))
    if is_shared := rng.random() < 1 / 3:
        rows = np.repeat(np.arange(events["m"].size), rng.integers(1, 4, events["m"].size))
        events = {name: values[rows] for name, values in events.items()} | {"event": rows}
        events["t"] = events["t"] * rng.uniform(0.8, 1.2, rows.size)
        config["input"] |= {"event": "event"}
    result = weighted(events, config)
    count = round(MOST_BINS ** rng.random())
    with collecting() as warnings:
        p_values = result.yields(str(rng.choice(["c", "t"])), bins=count).p_values
    assert p_values is not None
    return {
        "p": np.append(p_values, np.full(MOST_BINS - count, np.nan)),
        "warned": bool(warnings),
        "run warned": bool(result.goodness_of_fit and result.goodness_of_fit["message"]),
        "Negative weights": "weight" in config["input"],
        "Shared events": is_shared,
        "Fixed shapes": "sW" not in result,
        "One to three bins": count <= 3,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=300, help="with a right model")
    toys = parser.parse_args().toys
    sound = repeat("Right models", sound_analysis, toys)
    kinds = {"All": np.ones(toys, dtype=bool)} | {k: v for k, v in sound.items() if k[0].isupper()}
    rows = []
    for kind, chosen in kinds.items():
        p = sound["p"][chosen][np.isfinite(sound["p"][chosen])]
        cells = [f"{np.mean(p < level):.1%}" for level in (0.5, 0.05, 0.01)]
        warned = [str(sound[key][chosen].sum()) for key in ("warned", "run warned")]
        distance = f"{kstest(p, 'uniform').statistic:.3f}"
        rows.append([kind, str(chosen.sum()), f"{p.size:,}", *cells, distance, *warned])
    headings = ["Toys", "Number", "Bins", "p < 0.5", "p < 0.05", "p < 0.01", "Distance from even"]
    print("\n".join(table("Right models", [*headings, "Warned", "By the run"], rows)), flush=True)
    rows = []
    for name in FAULTS:
        wrong = repeat(name, partial(_wrong, name), toys // 15)
        rows.append([name, str(toys // 15), *(f"{each.mean():.0%}" for each in wrong.values())])
    print("\n".join(table("Wrong models", ["Fault", "Toys", "Warned in bins", "By the run"], rows)))


if __name__ == "__main__":
    main()
