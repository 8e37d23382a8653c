"""Noticing rows that are not the independent, equal events that the fits take them for."""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.messages import warn
from qfactor_cli.model.model import Model
from qfactor_cli.prepare.sample import LOOKED_AT, Sample, some_positions

MANY_REPEATS, MANY_DOMINATED = 0.03, 0.005
FEW_NEIGHBOURS = 10


def repeated_share(values: Floats) -> float:
    """The share of rows that repeat another's value for a reason other than rounding."""
    values = values[:LOOKED_AT]
    distinct, counts = np.unique(values, return_counts=True)
    if distinct.size < 50:
        return 0.0
    # Rounding makes values that are one step apart twice as common as equal ones.
    gaps = np.diff(distinct)
    by_chance = np.mean(gaps < 2.5 * gaps.min())
    share = np.mean(counts > 1) - 5 * by_chance if by_chance < 0.05 else 0.0
    # Even then the rows of one event show, by following each other, unless the file is sorted.
    steps = np.diff(values)
    if 0.2 < np.mean(steps[steps != 0] > 0) < 0.8:
        share = max(share, np.mean(steps == 0) - np.mean(values[40:] == values[:-40]))
    return float(share)


def warn_of_repeats(config: Config, sample: Sample) -> bool:
    """Returns whether rows seem to share events that the config does not name."""
    if sample.event_ids is not None:
        return False
    if (share := min(map(repeated_share, sample.reference))) < MANY_REPEATS:
        return False
    warn(
        f"About {share:.0%} of the values of {config.reference[0].column} occur in several rows, "
        "as if one event filled more than one. Errors then come out too small. Name the columns "
        "that identify an event in input.event, as in [run, event]."
    )
    return True


def rounding_step(values: Floats) -> float:
    """The step of a lattice that is coarse enough to leave many values equal, or else 0."""
    gaps = np.diff(np.unique(few := values[some_positions(values.size)]))
    step = float(np.median(gaps)) if gaps.size else 0.0
    return step if gaps.size < 0.5 * few.size and gaps.min(initial=step) > 0.9 * step else 0.0


def warn_of_rounding(config: Config, steps: list[float], model: Model) -> bool:
    """A peak that is much narrower than the rounding step gains from sitting on one value. Returns
    whether one can be."""
    bounds, found = {name: (p.low, p.high) for name, p in model.floating.items()}, False
    for factor in (factor for factor in model.factors if factor.names <= bounds.keys()):
        for axis, _, widths, _ in factor.peak_settings():
            names = [name for slot in widths for name in sorted(factor.settings[slot].names)]
            peaks = [peak for peak in factor.peaks(bounds) if peak.axis == axis] if names else []
            if peaks and (step := steps[axis]) > 3 * peaks[0].width:
                found = True
                warn(
                    f"{config.reference[axis].column} is rounded to steps of {step:.3g}, and the "
                    f"lower limit of {names[-1]} lets the peak collapse onto one value. Raise "
                    f"{model.floating[names[-1]].key}.min to about {step / 2:.2g}."
                )
    return found


def warn_of_dominant_weights(weights: Floats, n_c: int) -> None:
    """Each stretch of n_c weights in tree order stands for a neighbourhood."""
    stretches = np.abs(weights[: weights.size // n_c * n_c]).reshape(-1, n_c)
    stretches = stretches[:: 1 + len(stretches) // LOOKED_AT]
    stretches = stretches[stretches.any(axis=1)]
    effective = stretches.sum(axis=1) ** 2 / (stretches**2).sum(axis=1)
    is_few = effective < min(FEW_NEIGHBOURS, n_c / 10)
    if is_few.sum() > MANY_DOMINATED * is_few.size:
        warn(
            f"input.weight: a few large weights decide about {is_few.mean():.0%} of the fits, "
            f"where the effective number of neighbours is as low as {effective.min():.1f} of "
            f"{n_c}. Q and its error mean little there. Check the weights, cap them, or raise n_c."
        )
