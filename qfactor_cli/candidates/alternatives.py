"""The standard alternatives to a fitted sample's shapes: those that fit about as well as any."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.candidates.binned import BinnedFit, Histograms, fit_histograms
from qfactor_cli.candidates.pairs import Pair, fit_pairs, plausible
from qfactor_cli.candidates.replacing import OWN_CONTINUUM, OWN_PEAK, Replacer
from qfactor_cli.candidates.slicing import histograms_of, typical_values
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.prepare.fitted_sample import FittedSample, one_blas_thread

# After those with the extreme yields, alternatives are added until there are this many, or until
# the rest differ from one already chosen by less than this fraction of the largest difference.
MOST_CHOSEN, LEAST_DIFFERENCE = 5, 0.4
# One that differs from the nominal fit by less than this fraction is not worth a fit.
SAME = 0.02


class Alternatives(NamedTuple):
    """The outcome of fitting the candidates to a sample's histograms."""

    histograms: Histograms
    unit: float
    """The weight that one count in the histograms stands for."""
    nominal: BinnedFit | None
    n_tried: int
    plausible: list[Pair]
    chosen: list[Pair]
    """The few plausible pairs that differ most, and so stand for all of them."""
    notes: list[str]
    """Sentences that say which shapes were not varied."""


@one_blas_thread
def find_alternatives(sample: FittedSample, dataset: Dataset) -> Alternatives:
    """Fit every candidate in place of the config's shapes, to the sample of this dataset."""
    config, templates = sample.config, sample.templates
    histograms, unit = histograms_of(sample, dataset)
    values = typical_values(sample)
    nominal = fit_histograms(config, histograms, values, templates)

    def is_new(pair: Pair) -> bool:
        return (pair.peak.name, pair.continuum.name) != (OWN_PEAK, OWN_CONTINUUM)

    n_tried, good, notes = 0, [], []
    for axis, reference in enumerate(config.reference):
        replacer = Replacer(config, sample.model, axis, values, dataset.columns())
        notes += [note for note in replacer.notes if note not in notes]
        pairs = fit_pairs(
            replacer.peaks, replacer.continua, replacer.config, histograms, values, templates
        )
        n_tried += sum(map(is_new, pairs))
        for pair in filter(is_new, plausible(pairs)):
            if config.reference[1:]:
                name = f"{pair.continuum.name} in {reference.column}"
                pair = pair._replace(continuum=pair.continuum._replace(name=name))
            good.append(pair)
    chosen = _most_different(good, nominal or good[0].fit) if good else []
    return Alternatives(histograms, unit, nominal, n_tried, good, chosen, notes)


def _most_different(pairs: Sequence[Pair], nominal: BinnedFit) -> list[Pair]:
    """Return the pairs with the extreme yields and ratios of the signal's components, and then
    those whose signal is least like that of the nominal fit and of any pair chosen before."""
    n_signals = len(nominal.config.signal)
    yields = np.array([pair.fit.expected[:n_signals].sum(axis=(1, 2)) for pair in pairs]).T
    totals = yields.sum(axis=0)
    quantities = [totals, *(yields / np.maximum(totals, 1e-300) if n_signals > 1 else ())]
    chosen = {int(extreme(x)) for x in quantities for extreme in (np.argmin, np.argmax)}
    errors = np.sqrt(nominal.expected.sum(axis=0) + 1)

    def distances(fit: BinnedFit) -> Floats:
        differences = ((pair.fit.expected - fit.expected)[:n_signals] / errors for pair in pairs)
        return np.array([np.linalg.norm(difference) for difference in differences])

    from_nominal = distances(nominal)
    while len(chosen) < MOST_CHOSEN:
        nearest = np.min([from_nominal, *(distances(pairs[k].fit) for k in chosen)], axis=0)
        if nearest.max() <= LEAST_DIFFERENCE * from_nominal.max():
            break
        chosen.add(int(nearest.argmax()))
    # A candidate may be the config's own model under another name, and then shifts nothing.
    chosen = {k for k in chosen if from_nominal[k] > SAME * from_nominal.max()} or chosen
    return [pairs[k] for k in sorted(chosen, key=totals.__getitem__)]
