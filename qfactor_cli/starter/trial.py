"""Trying candidate models as a run would: with shapes that vary, and with the test of the model."""

import math
from collections.abc import Sequence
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
from qfactor_cli.prepare.shapes import parameters_at_limit
from qfactor_cli.starter.binned import CandidateFit, FitRegion
from qfactor_cli.starter.candidates import CandidateModel, Section
from qfactor_cli.starter.peaks import MassSpectrum
from qfactor_cli.starter.selection import HOPELESS, compare, in_order_of_preference, rivals

USUAL_N_C, LEAST_N_C = 100, 20
# A sample of up to so many rows is tried whole. Of a larger one, the histograms know more than a
# trial could in the time. It gets fewer trials, on a number of rows that is WORK over the model's
# yields and parameters. They are taken in runs, which keep most events' rows together.
MOST_ROWS, WORK, RUN = 40_000, 150_000, 50
MOST_TRIALS, MOST_PARTIAL_TRIALS = 4, 2
SLICES, LEAST_IN_SLICE = 4, 200
# A peak drifts if its mean or width spreads by this fraction of the width.
DRIFT = 0.08
# A trial's error over that of the histograms. Below the first, it no longer reaches the yields of
# the rival models. Above the second, some events' shapes are undetermined.
DEFLATED, INFLATED = 0.6, 2.0


@dataclass(frozen=True)
class TrialSample:
    """The usable rows in the range, and the part of the config that is not the model."""

    columns: dict[str, Records]
    reference: str
    sections: dict[str, Section]

    @property
    def size(self) -> int:
        return self.columns[self.reference].size

    def subsample(self, count: int) -> Dataset:
        """Return about `count` rows, in random runs of adjacent ones, or all of a small sample."""
        if self.size <= MOST_ROWS:
            return from_arrays(self.columns)
        runs = np.random.default_rng(0).permutation(self.size // RUN)[: count // RUN]
        rows = (np.sort(runs)[:, None] * RUN + np.arange(RUN)).ravel()
        return from_arrays({name: values[rows] for name, values in self.columns.items()})


class Trial(NamedTuple):
    """A candidate model, and the result of its fit to the whole sample and of its test."""

    candidate: CandidateModel
    signal: float
    error: float
    """The signal and its error count rows of the whole sample, as a run would."""
    rivals: list[tuple[float, float]]
    """The signal and the error of each candidate that fits as well as the best."""
    prepared: Prepared | None = None
    """None if there are no coordinates to try it with."""
    is_partial: bool = False
    """Whether only a part of the rows was tried."""
    inflation: float = 1.0
    """The error of ΣsQ over that of the fit to the histograms."""

    @property
    def p_value(self) -> float:
        return self.prepared.facts["goodness_of_fit"]["p_value"] if self.prepared else 1.0

    @property
    def defects(self) -> tuple[bool, bool, bool]:
        """Tell whether it fails the test, has an odd error, and has a parameter at a limit."""
        fits = self.prepared.sample.fits if self.prepared else ()
        is_limited = any(map(parameters_at_limit, filter(None, fits)))
        return self.p_value < REJECTED, not DEFLATED < self.inflation < INFLATED, is_limited

    @property
    def drifts(self) -> dict[str, Section]:
        """Return the span and the variables of each parameter that was found to vary."""
        groups = self.prepared.facts["smooth_parameters"] if self.prepared else []
        return {
            n: span for g in groups for n, span in g["parameters"].items() if span["varies_with"]
        }


def neighbours_for(rows: int, terms: int) -> int:
    """Propose n_c for a sample of `rows` and a model with `terms` yields. More yields need more
    events or Q is biased, but a neighbourhood must stay a small part of the sample."""
    return int(np.clip(rows // 40 * 10, LEAST_N_C, USUAL_N_C * (1 if terms <= 3 else 2)))


def best_trial(
    region: FitRegion, fits: list[CandidateFit], events: TrialSample | None
) -> Trial | None:
    """Try the candidates in turn, and return the first without defects, or else the least bad."""
    if not fits:
        return None
    queue = in_order_of_preference(fits)
    if events is None:
        return _from_histograms(queue[0], fits, region)
    tried: dict[str, tuple[CandidateModel, Prepared | None]] = {}

    def run_trial(fit: CandidateFit) -> Trial:
        trial = _from_histograms(fit, fits, region)
        dataset = events.subsample(WORK // fit.size)
        if (name := fit.candidate.name) not in tried:
            tried[name] = trial.candidate, _run_global_fit(trial.candidate, events, dataset)
        candidate, prepared = tried[name]
        if prepared is None:
            return trial
        weights = prepared.s_weights[0]
        is_partial = dataset.rows < events.size
        spread = np.linalg.norm(sum_by_event(weights[None], prepared.events.event_ids))
        error = float(np.nan_to_num(spread * math.sqrt(events.size / dataset.rows), nan=np.inf))
        signal = float(weights.sum())
        inflation = error / trial.error
        if is_partial:
            signal, error = trial.signal, max(error, trial.error)
        return Trial(candidate, signal, error, trial.rivals, prepared, is_partial, inflation)

    # A width that drifts looks like two tails in the whole sample, but not within a slice.
    simpler = [fit for fit in queue[:1] if len(fit.candidate.signal.tails) < 2]
    simpler += [fit for fit in fits if not fit.candidate.signal.tails]
    slices = _slice_spectra(run_trial((simpler or queue)[0]), region, events)
    if slices and (again := compare(region, slices)):
        fits, queue = again, in_order_of_preference(again)
    trials: list[Trial] = []
    most = MOST_TRIALS if events.size <= MOST_ROWS else MOST_PARTIAL_TRIALS
    while queue and len(trials) < most:
        fit = queue.pop(0)
        trials.append(trial := run_trial(fit))
        if not any(trial.defects):
            break
        if trial.prepared and (trial.is_partial or trial.p_value >= REJECTED):
            # A model that the histograms rule out can still pass the test, with a wrong yield.
            queue = [other for other in queue if other.score < fits[0].score + HOPELESS]
        if trial.inflation > INFLATED:
            queue = [other for other in queue if other.error < fit.error]
    converged = (trial for trial in trials if trial.prepared)
    return min(converged, key=_badness, default=None)


def _badness(trial: Trial) -> tuple[tuple[bool, ...], float]:
    """Return a key that sorts trials by their defects, and then by their p-value or their error."""
    fails = trial.p_value < REJECTED
    return trial.defects, -trial.p_value if fails else abs(math.log(trial.inflation))


def _from_histograms(fit: CandidateFit, fits: Sequence[CandidateFit], region: FitRegion) -> Trial:
    """Return a Trial that holds only the binned fit's yields, scaled to the whole sample."""
    repeats, thinning = region.spectrum.repeats, region.spectrum.thinning
    first, *others = (
        (each.signal * repeats * thinning, each.error * repeats * math.sqrt(thinning))
        for each in (fit, *rivals(fits))
    )
    return Trial(fit.with_fitted_starts, *first, others)


def _run_global_fit(
    candidate: CandidateModel, events: TrialSample, dataset: Dataset
) -> Prepared | None:
    """Fit and test the candidate on the dataset as a run would, or return None if that fails."""
    n_c = neighbours_for(events.size, candidate.terms)
    sections = events.sections | {"neighbours": events.sections["neighbours"] | {"n_c": n_c}}
    # Only what is said of the model that is chosen concerns the user.
    was_disabled, log.disabled = log.disabled, True
    try:
        with collecting(alone=True):
            return prepare(candidate.config(**sections), dataset)
    except InputError:
        raise
    except QFactorError:
        return None
    finally:
        log.disabled = was_disabled


def _slice_spectra(trial: Trial, region: FitRegion, events: TrialSample) -> list[MassSpectrum]:
    """Return the spectra in slices of the variable with which the shapes change most."""
    count = min(SLICES, int(trial.signal / region.spectrum.repeats / LEAST_IN_SLICE))
    if count < 2 or (key := _slicing_variable(trial, region, events)) is None:
        return []
    numbers = np.searchsorted(np.quantile(key, np.arange(1, count) / count), key)
    masses = events.columns[events.reference]
    slices = [MassSpectrum(masses[numbers == k]) for k in np.unique(numbers)]
    for spectrum in slices:
        spectrum.repeats = region.spectrum.repeats * region.spectrum.thinning / spectrum.thinning
    return [spectrum for spectrum in slices if spectrum.is_searchable] if slices[1:] else []


def _slicing_variable(trial: Trial, region: FitRegion, events: TrialSample) -> Floats | None:
    """Return each row's peak mean or width if that drifts, or else the coordinate along which the
    test of the model failed, or else None."""
    if not (
        trial.prepared and trial.prepared.sample.fits and (fit := trial.prepared.sample.fits[0])
    ):
        return None
    floating = fit.curves.model.floating
    names = [name for name in trial.drifts if not floating[name].key.startswith("background")]
    quantities = fit.curves.at(fit.rows.thinned(2000)).quantities
    spreads = {name: float(np.std(quantities[name])) / region.peak.sigma for name in names}
    if max(spreads.values(), default=0) > DRIFT:
        name = max(spreads, key=spreads.__getitem__)
        levels: Sequence[Records] = [
            np.searchsorted(each.edges[1:-1], events.columns[each.name], "right")
            for each in trial.prepared.sample.variables
        ]
        rows = GroupEvents(np.empty((1, events.size)), np.empty(events.size), {}, levels)
        return np.concatenate([*rows.map(lambda block, _: fit.curves.at(block).quantities[name])])
    variable = trial.prepared.facts["goodness_of_fit"].get("variable")
    return events.columns[variable] if variable else None
