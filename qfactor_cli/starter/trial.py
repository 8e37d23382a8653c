"""Trying designs as a run would: with shapes that vary, and with the test of the model."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Records
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.global_fit.rows import GroupEvents, sum_by_event
from qfactor_cli.goodness.verdict import REJECTED
from qfactor_cli.io.dataset import Dataset, from_arrays
from qfactor_cli.messages import collecting, log
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.starter.binned import Fit
from qfactor_cli.starter.comparison import HOPELESS, by_preference, compare, rivals
from qfactor_cli.starter.designs import Design, Section
from qfactor_cli.starter.scene import Scene
from qfactor_cli.starter.spectrum import Spectrum

USUAL_N_C, LEAST_N_C = 100, 20
# A sample of up to so many rows is tried whole. Of a larger one, the histograms know more than a
# trial could in the time. It gets fewer trials, on a number of rows that is WORK over the design's
# yields and parameters. They are taken in runs, which keep most events' rows together.
WHOLE_ROWS, WORK, RUN = 40_000, 150_000, 50
MOST_TRIALS, MOST_PARTIAL_TRIALS = 4, 2
SLICES, LEAST_IN_SLICE = 4, 200
# A peak drifts if its mean or width spreads by this share of the width.
DRIFT = 0.08
# A trial's error over that of the histograms. Below the first, it no longer reaches the yields of
# the rival designs. Above the second, some events' shapes are undetermined.
DEFLATED, INFLATED = 0.6, 2.0


@dataclass(frozen=True)
class Events:
    """The usable rows in the range, and the part of the config that is not the model."""

    columns: dict[str, Records]
    reference: str
    sections: dict[str, Section]

    @property
    def size(self) -> int:
        return self.columns[self.reference].size

    def some(self, count: int) -> Dataset:
        if self.size <= WHOLE_ROWS:
            return from_arrays(self.columns)
        runs = np.random.default_rng(0).permutation(self.size // RUN)[: count // RUN]
        rows = (np.sort(runs)[:, None] * RUN + np.arange(RUN)).ravel()
        return from_arrays({name: values[rows] for name, values in self.columns.items()})


class Trial(NamedTuple):
    """A design, and what a run makes of it."""

    design: Design
    signal: float
    error: float
    """Like `signal`, in rows of the whole sample. Both are the run's own if every row was tried."""
    rivals: list[tuple[float, float]]
    """The signal and the error of each design that fits as well as the best."""
    prepared: Prepared | None = None
    """None if there are no coordinates to try it with."""
    is_partial: bool = False
    """Whether only a part of the rows was tried."""
    inflation: float = 1.0
    """The error of ΣsQ over that of the fit to the histograms."""

    @property
    def warnings(self) -> list[str]:
        return list(self.prepared.facts["warnings"]) if self.prepared else []

    @property
    def p_value(self) -> float:
        return self.prepared.facts["goodness_of_fit"]["p_value"] if self.prepared else 1.0

    @property
    def faults(self) -> tuple[bool, bool, bool]:
        """Whether it fails the test, has an unexpected error, and is held back by a limit."""
        is_limited = any(" limit, " in own for own in self.warnings)
        return self.p_value < REJECTED, not DEFLATED < self.inflation < INFLATED, is_limited

    @property
    def drifts(self) -> dict[str, Section]:
        """The span of each parameter that was found to vary, and its variables."""
        groups = self.prepared.facts["smooth_parameters"] if self.prepared else []
        return {n: own for g in groups for n, own in g["parameters"].items() if own["varies_with"]}


def neighbours_for(rows: int, terms: int) -> int:
    """More yields need more events, or Q is biased. But a neighbourhood of most of the sample
    would say nothing about the coordinates."""
    return int(np.clip(rows // 40 * 10, LEAST_N_C, USUAL_N_C * (1 if terms <= 3 else 2)))


def best_trial(scene: Scene, fits: list[Fit], events: Events | None) -> Trial | None:
    """The first design that passes, or else the one that fails least. None if no fit converges."""
    if not fits:
        return None
    queue = by_preference(fits)
    if events is None:
        return _untried(queue[0], fits, scene)
    tried: dict[str, tuple[Design, Prepared | None]] = {}

    def attempt(fit: Fit) -> Trial:
        trial, dataset = _untried(fit, fits, scene), events.some(WORK // fit.size)
        if (name := fit.design.name) not in tried:
            tried[name] = trial.design, _prepared(trial.design, events, dataset)
        design, prepared = tried[name]
        if prepared is None:
            return trial
        weights, is_partial = prepared.s_weights[0], dataset.rows < events.size
        spread = np.linalg.norm(sum_by_event(weights[None], prepared.events.event_ids))
        error = float(np.nan_to_num(spread * math.sqrt(events.size / dataset.rows), nan=np.inf))
        signal, inflation = float(weights.sum()), error / trial.error
        if is_partial:
            signal, error = trial.signal, max(error, trial.error)
        return Trial(design, signal, error, trial.rivals, prepared, is_partial, inflation)

    # A width that drifts looks like two tails in the whole sample, but not within a slice.
    plainer = [fit for fit in queue[:1] if len(fit.design.signal.tails) < 2]
    plainer += [fit for fit in fits if not fit.design.signal.tails]
    slices = _slices(attempt((plainer or queue)[0]), scene, events)
    if slices and (again := compare(scene, slices)):
        fits, queue = again, by_preference(again)
    trials: list[Trial] = []
    most = MOST_TRIALS if events.size <= WHOLE_ROWS else MOST_PARTIAL_TRIALS
    while queue and len(trials) < most:
        trials.append(trial := attempt(fit := queue.pop(0)))
        if not any(trial.faults):
            break
        if trial.prepared and (trial.is_partial or trial.p_value >= REJECTED):
            # A design that the histograms rule out can still pass the test, with a wrong yield.
            queue = [other for other in queue if other.score < fits[0].score + HOPELESS]
        if trial.inflation > INFLATED:
            queue = [other for other in queue if other.error < fit.error]
    converged = (trial for trial in trials if trial.prepared)
    return min(converged, key=_badness, default=None)


def _badness(trial: Trial) -> tuple[tuple[bool, ...], float]:
    fails = trial.p_value < REJECTED
    return trial.faults, -trial.p_value if fails else abs(math.log(trial.inflation))


def _untried(fit: Fit, fits: Sequence[Fit], scene: Scene) -> Trial:
    repeats, thinning = scene.spectrum.repeats, scene.spectrum.thinning
    first, *others = (
        (own.signal * repeats * thinning, own.error * repeats * math.sqrt(thinning))
        for own in (fit, *rivals(fits))
    )
    return Trial(fit.started, *first, others)


def _prepared(design: Design, events: Events, dataset: Dataset) -> Prepared | None:
    """None if the fit does not converge."""
    n_c = neighbours_for(events.size, design.terms)
    sections = events.sections | {"neighbours": events.sections["neighbours"] | {"n_c": n_c}}
    try:
        with _silence(), collecting(alone=True):
            return prepare(design.config(**sections), dataset)
    except InputError:
        raise
    except QFactorError:
        return None


@contextmanager
def _silence() -> Iterator[None]:
    """Only what is said of the design that is chosen concerns the user."""
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def _slices(trial: Trial, scene: Scene, events: Events) -> list[Spectrum]:
    """The spectra of events that are alike in whatever changes the most. Empty if nothing does."""
    count = min(SLICES, int(trial.signal / scene.spectrum.repeats / LEAST_IN_SLICE))
    if count < 2 or (key := _changing(trial, scene, events)) is None:
        return []
    numbers = np.searchsorted(np.quantile(key, np.arange(1, count) / count), key)
    masses = events.columns[events.reference]
    slices = [Spectrum(masses[numbers == k]) for k in np.unique(numbers)]
    for spectrum in slices:
        spectrum.repeats = scene.spectrum.repeats * scene.spectrum.thinning / spectrum.thinning
    return [spectrum for spectrum in slices if spectrum.is_searchable] if slices[1:] else []


def _changing(trial: Trial, scene: Scene, events: Events) -> Floats | None:
    """For each row, the peak's mean or width if that drifts, or else a coordinate along which the
    test of the model failed."""
    if not (trial.prepared and (whole := trial.prepared.global_fits) and (fit := whole.fits[0])):
        return None
    floating = fit.curves.model.floating
    names = [name for name in trial.drifts if not floating[name].key.startswith("background")]
    found = fit.curves.at(fit.rows.thinned(2000)).quantities
    spreads = {name: float(np.std(found[name])) / scene.peak.sigma for name in names}
    if spreads and spreads[name := max(spreads, key=spreads.__getitem__)] > DRIFT:
        levels: Sequence[Records] = [
            np.searchsorted(own.edges[1:-1], events.columns[own.name], "right")
            for own in whole.variables
        ]
        rows = GroupEvents(np.empty((1, events.size)), np.empty(events.size), {}, levels)
        return np.concatenate([*rows.map(lambda some, _: fit.curves.at(some).quantities[name])])
    variable = trial.prepared.facts["goodness_of_fit"].get("variable")
    return events.columns[variable] if variable else None
