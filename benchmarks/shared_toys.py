"""Toys in which one event fills several rows."""

import numpy as np

from benchmarks.drifting_toys import HIGH, LOW, Config, Events, places

SIGNAL, BACKGROUND, SIDEBANDS = 1500, 2500, 4


def several_rows(rng: np.random.Generator, *, accidentals: bool) -> tuple[Events, Config]:
    """Each event has one to three candidates, whose masses and coordinates are nearly the same.

    With `accidentals` it is instead as in GlueX: an event has a row for each tagged photon. Its
    true one is there for 80% of the events, and false ones come with weight 1 or −1/4.
    """
    events = places(rng, SIGNAL, BACKGROUND, 2)
    size = events["c"].size
    events["m"] = np.where(
        events["truth"], rng.normal(5.28, 0.02, size), rng.uniform(LOW, HIGH, size)
    )
    counts = np.array([rng.integers(1, 4, size), np.zeros(size, dtype=int)])
    if accidentals:
        prompt = (rng.random(size) < 0.8) + rng.poisson(0.4, size)
        counts = np.array([prompt, rng.poisson(0.4 * SIDEBANDS, size)])
    rows = np.repeat(np.repeat(np.arange(size), 2), counts.T.ravel())
    events = {name: values[rows] for name, values in events.items()} | {"event": rows}
    events["w"] = np.repeat(np.tile([1, -1 / SIDEBANDS], size), counts.T.ravel())
    events["u1"] = events["u1"] + rng.normal(0, 0.05, rows.size)
    return events, {
        "input": {"event": "event"} | ({"weight": "w"} if accidentals else {}),
        "reference": {"column": "m", "range": [LOW, HIGH]},
        "neighbours": {"n_c": 400 if accidentals else 200, "coordinates": ["c", "u1"]},
        "signal": {"shape": "gaussian", "mean": 5.28, "sigma": 0.02},
        "background": {"shape": "polynomial", "degree": 1},
    }


def expected_signal(*, accidentals: bool) -> float:
    return SIGNAL * (0.8 if accidentals else 2.0)
