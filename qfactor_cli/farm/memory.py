"""The memory that jobs ask for where the config names none.

It is measured, by preparing a thinned copy of the sample at two sizes. The whole sample would be
too much work for a submit host.
"""

import logging
import math
import tracemalloc
from collections.abc import Mapping
from contextlib import suppress
from contextvars import Context
from typing import Any, cast

import numpy as np

from qfactor_cli.config.schema import Config
from qfactor_cli.errors import QFactorError
from qfactor_cli.farm.plan import CHUNK, MERGE, PREPARE
from qfactor_cli.io.candidates import Candidates
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.prepare.prepare import prepare

TRIAL_ROWS = 200_000
# For Python, its libraries, compiling, batches of input and output, and a sample of TRIAL_ROWS.
BASE_MEGABYTES = 1024
MARGIN, STEP_MEGABYTES = 1.5, 128


def default_megabytes(config: Config, dataset: Dataset) -> dict[str, int]:
    """Estimate the memory that the jobs of each step (prepare, chunk and merge) should ask for."""
    peak = kept = 0.0
    if dataset.rows > TRIAL_ROWS:
        # What the trials would warn of is true only of the thinned sample.
        disabled = logging.root.manager.disable
        logging.disable(logging.WARNING)
        try:
            with dataset:
                peak, kept = Context().run(_extrapolate, config, dataset)
        finally:
            logging.disable(disabled)
    return {
        step: BASE_MEGABYTES + STEP_MEGABYTES * math.ceil(MARGIN * size / 2**20 / STEP_MEGABYTES)
        for step, size in {PREPARE: peak, CHUNK: kept, MERGE: peak}.items()
    }


def _extrapolate(config: Config, dataset: Dataset) -> tuple[float, float]:
    """Estimate the bytes that the full sample takes while it is prepared, and afterwards."""
    # Thinning would make groups too small to be fitted.
    neighbours = config.neighbours.model_copy(update={"group_by": []})
    config = config.model_copy(update={"neighbours": neighbours})
    thinned = _Thinned(dataset)
    # This reads the columns and loads the kernels, which the measurements must not count.
    with suppress(QFactorError):
        prepare(config, thinned.every(2))
    if thinned.failure:
        raise thinned.failure
    half_peak, half_kept = _traced(config, thinned.every(2))
    peak, kept = _traced(config, thinned.every(1))
    halves_left = 2 * (dataset.rows / thinned.rows - 1)
    # Something of fixed size, such as a large template, can hide the growth of the peak.
    growth = max(peak - half_peak, 2 * (kept - half_kept))
    return peak + growth * halves_left, kept + (kept - half_kept) * halves_left


def _traced(config: Config, dataset: Dataset) -> tuple[int, int]:
    """Prepare the events, and return the peak memory and the memory still held, in bytes."""
    tracemalloc.start()
    try:
        # Too few events may pass a tight selection. Reading them is then all that counts.
        with suppress(QFactorError):
            _held = prepare(config, dataset)
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    return peak, kept


class _Thinned:
    """A dataset's stand-in with evenly spaced rows. It holds one whole column at a time."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self._spacing = math.ceil(dataset.rows / TRIAL_ROWS)
        self._columns: dict[tuple[str, str], Any] = {}
        self.failure: QFactorError | None = None
        """An error in reading. Unlike an error in a fit, it cannot be due to the thinning."""
        self.every(1)

    def every(self, step: int) -> Dataset:
        """Thin the evenly spaced rows by a further factor `step`, and return this stand-in."""
        self._step = step
        self.rows = math.ceil(self._dataset.rows / (self._spacing * step))
        # The thinned candidates stand in rows of their own.
        self.candidates = self._dataset.candidates and Candidates(np.arange(self.rows + 1))
        return cast(Dataset, self)

    def read(self, **kinds: Mapping[str, str]) -> dict[str, Any]:
        return {
            key: self._read_thinned_column(kind, key, text)[:: self._step].copy()
            for kind, texts in kinds.items()
            for key, text in texts.items()
        }

    def _read_thinned_column(self, kind: str, key: str, text: str) -> Any:
        if (kind, text) not in self._columns:
            only: dict[str, Any] = {kind: {key: text}}
            try:
                self._columns[kind, text] = self._dataset.read(**only)[key][:: self._spacing].copy()
            except QFactorError as error:
                self.failure = error
                raise
        return self._columns[kind, text]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._dataset, name)
