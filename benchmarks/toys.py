"""Running many toys, and printing what they show."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.messages import log
from qfactor_cli.run.cores import allowed_cores

POOL_TOYS = 60

Measurements = dict[str, Floats]
"""Each quantity as [value − truth or error, bin]; over many toys, with the toy as first axis."""


def repeat(title: str, measure: Callable[[int], dict[str, Any]], toys: int) -> Measurements:
    """`measure` is given each toy's number. It may leave a quantity out of the later ones."""
    print(f"{title}: {toys} toys", file=sys.stderr, flush=True)
    # Thousands of runs would repeat their warnings; the tables count what matters.
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        # The first compiles, once for all the workers.
        each = [measure(0)]
        if toys < POOL_TOYS:
            each += map(measure, range(1, toys))
        else:
            with ProcessPoolExecutor(allowed_cores()) as pool:
                each += pool.map(measure, range(1, toys), chunksize=4)
    finally:
        log.setLevel(level)
    return {key: np.array([one[key] for one in each if key in one]) for key in each[0]}


def table(title: str, headings: list[str], rows: Iterable[list[str]]) -> Iterator[str]:
    yield f"**{title}**\n"
    for cells in (headings, ["---"] * len(headings), *rows):
        yield f"| {' | '.join(cells)} |"
    yield ""
