"""Trying candidate models as a run would: with shapes that vary, and with the test of the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Records
from qfactor_cli.candidates.pairs import Pair, plausible
from qfactor_cli.candidates.shapes import GAUSSIAN, Section
from qfactor_cli.candidates.slicing import drifting_setting, setting_at, slice_numbers
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.goodness.verdict import REJECTED
from qfactor_cli.io.dataset import Dataset, from_arrays
from qfactor_cli.messages import silenced
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.prepare.shapes import parameters_at_limit
from qfactor_cli.starter.region import CandidateModel, FitRegion
from qfactor_cli.starter.spectrum import MassSpectrum

USUAL_N_C, LEAST_N_C = 100, 20
# A sample of up to so many rows is tried whole. Of a larger one, the histograms know more than a
# trial could in the time. It gets fewer trials, on a number of rows that is WORK over the model's
# yields and parameters. They are taken in runs, which keep most events' rows together.
MOST_ROWS, WORK, RUN = 40_000, 150_000, 50
MOST_TRIALS, MOST_PARTIAL_TRIALS = 4, 2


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
    model_error: float
    """The most that any model which fits the histograms about as well shifts the signal."""
    prepared: Prepared | None = None
    """None if there are no coordinates to try it with."""
    is_partial: bool = False
    """Whether only a part of the rows was tried."""

    @property
    def p_value(self) -> float:
        return self.prepared.facts["goodness_of_fit"]["p_value"] if self.prepared else 1.0

    @property
    def defects(self) -> tuple[bool, bool]:
        """Tell whether it fails the test, and whether it has a parameter at a limit."""
        fits = self.prepared.sample.fits if self.prepared else ()
        is_limited = any(map(parameters_at_limit, filter(None, fits)))
        return self.p_value < REJECTED, is_limited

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


def best_trial(region: FitRegion, pairs: list[Pair], events: TrialSample | None) -> Trial | None:
    """Try the best candidates in turn, and return the first without defects, or the least bad."""
    if not pairs:
        return None
    if events is None:
        return _from_histograms(pairs[0], pairs, region)
    tried: dict[str, tuple[CandidateModel, Prepared | None]] = {}

    def run_trial(pair: Pair) -> Trial:
        trial = _from_histograms(pair, pairs, region)
        dataset = events.subsample(WORK // (pair.fit.model.n_terms + len(pair.fit.values)))
        if pair.name not in tried:
            tried[pair.name] = trial.candidate, _run_global_fit(trial.candidate, events, dataset)
        candidate, prepared = tried[pair.name]
        trial = trial._replace(candidate=candidate, prepared=prepared)
        if prepared is None or dataset.rows < events.size:
            return trial._replace(is_partial=True)
        sw = prepared.s_weights[prepared.layout.s_weights.index("sW")]
        return trial._replace(signal=float(sw.sum()), error=prepared.facts["yield_error"] or 0.0)

    # A width that drifts looks like two tails in the whole sample, but not within a slice.
    simplest = next((pair for pair in pairs if pair.peak.name == GAUSSIAN), pairs[0])
    if slices := _slice_spectra(run_trial(simplest), region, events):
        pairs = region.compare(slices) or pairs
    # A model that the histograms rule out can still pass the test, with a wrong yield.
    good = {pair.name for pair in (pairs[0], *plausible(pairs))}
    most = MOST_TRIALS if events.size <= MOST_ROWS else MOST_PARTIAL_TRIALS
    trials: list[Trial] = []
    for pair in [pair for pair in pairs if pair.name in good][:most]:
        if (trial := run_trial(pair)).prepared:
            trials.append(trial)
            if not any(trial.defects):
                break
    return min(trials, key=lambda trial: trial.defects, default=None)


def _from_histograms(pair: Pair, pairs: Sequence[Pair], region: FitRegion) -> Trial:
    """Return a Trial that holds only the binned fit's yields, scaled to the whole sample."""
    fit, repeats, thinning = pair.fit, region.spectrum.repeats, region.spectrum.thinning
    starts = {fit.model.floating[name].key: value for name, value in fit.values.items()}
    shift = max(abs(other.fit.signal - fit.signal) for other in plausible(pairs))
    return Trial(
        region.model(pair.peak, pair.continuum).with_starts(starts),
        fit.signal * repeats * thinning,
        fit.error * repeats * math.sqrt(thinning),
        shift * repeats * thinning,
    )


def _run_global_fit(
    candidate: CandidateModel, events: TrialSample, dataset: Dataset
) -> Prepared | None:
    """Fit and test the candidate on the dataset as a run would, or return None if that fails."""
    n_c = neighbours_for(events.size, candidate.terms)
    sections = events.sections | {"neighbours": events.sections["neighbours"] | {"n_c": n_c}}
    # Only what is said of the model that is chosen concerns the user.
    try:
        with silenced():
            return prepare(candidate.config(**sections), dataset)
    except InputError:
        raise
    except QFactorError:
        return None


def _slice_spectra(trial: Trial, region: FitRegion, events: TrialSample) -> list[MassSpectrum]:
    """Return the spectra in slices of the peak's mean or width, if the trial shows it to drift."""
    if not (trial.prepared and (setting := drifting_setting(sample := trial.prepared.sample))):
        return []
    levels: Sequence[Records] = [
        np.searchsorted(each.edges[1:-1], events.columns[each.name], "right")
        for each in sample.variables
    ]
    rows = GroupEvents(np.empty((1, events.size)), np.empty(events.size), {}, levels)
    [(_, fit, _)] = sample.fitted_groups()
    numbers = slice_numbers(setting_at(setting, fit, rows), trial.signal / region.spectrum.repeats)
    masses = events.columns[events.reference]
    slices = [MassSpectrum(masses[numbers == k]) for k in np.unique(numbers)]
    for spectrum in slices:
        spectrum.repeats = region.spectrum.repeats * region.spectrum.thinning / spectrum.thinning
    return slices if slices[1:] and all(spectrum.is_searchable for spectrum in slices) else []
