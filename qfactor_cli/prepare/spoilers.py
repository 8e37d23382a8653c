"""Warnings about data that spoil the fits: gaps, repeated rows, rounding and huge weights."""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.messages import warn
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.prepare.sample import LOOKED_AT, Sample, some_positions

MANY_REPEATS = 0.03
MANY_DOMINATED = 0.005
FEW_NEIGHBOURS = 10
# The events beside a gap that must keep up the density of the next ones for its edge to be sharp.
OUTER, INNER = 20, 80
MIN_EXPECTED = 25
MIN_SHARE = 0.005


def warn_of_gaps(config: Config, sample: Sample, grid: Grid, integrals: Floats) -> bool:
    """Warn of a cut on the reference that the shapes know nothing of, and return whether there is
    one. `integrals` has the integral of each term around each node of the grid."""
    few = some_positions(sample.entries.size)
    has_gap = False
    for reference, values, nodes in zip(
        config.reference, sample.reference, grid.nodes, strict=True
    ):
        # Rows that repeat a value would make the events look denser than they are.
        x = (
            np.unique(values[few])
            if repeated_share(values) > MANY_REPEATS
            else np.sort(values[few])
        )
        for span in reference.spans:
            for low, high in find_gaps(x[(x >= span[0]) & (x <= span[1])], *span):
                # A model may itself vanish there, as beyond an endpoint.
                if integrals[:, (nodes > low) & (nodes < high)].sum(axis=1).max() > MIN_SHARE:
                    has_gap = True
                    is_at_end = low in reference.range or high in reference.range
                    start, stop = _rounded_outwards(low, high)
                    fix = f"Leave that window out with reference.exclude: [[{start}, {stop}]]"
                    fix = "Keep reference.range within the data and any cut" if is_at_end else fix
                    warn(
                        f"The events stop abruptly, and none has {reference.column} between "
                        f"{start} and {stop}. The shapes expect events there, so the weights "
                        f"will be biased. {fix}."
                    )
    return has_gap


def _rounded_outwards(low: float, high: float) -> tuple[str, str]:
    """Format the ends of a window to about a hundredth of its width, without narrowing it."""
    step = 10.0 ** np.floor(np.log10((high - low) / 30))
    low, high = np.floor(low / step + 1e-6) * step, np.ceil(high / step - 1e-6) * step
    return f"{low:.12g}", f"{high:.12g}"


def find_gaps(x: Floats, low: float, high: float) -> list[tuple[float, float]]:
    """Return the widest empty stretches of these sorted values that have a sharp edge."""
    bounds = np.concatenate([[low], x, [high]])
    widths = np.diff(bounds)
    # Rounded values leave gaps everywhere.
    step = np.median(widths[widths > 0])
    gaps = []
    for k in np.sort(np.argsort(widths)[-3:]):
        if widths[k] < max(5 * step, MIN_SHARE * (high - low)):
            continue
        for side in (x[:k][::-1], x[k:]):
            if side.size > OUTER + INNER:
                outer, inner = np.abs(np.diff(side[[0, OUTER, OUTER + INNER]])) + step
                is_sharp = OUTER / outer > 0.4 * INNER / inner
                if is_sharp and widths[k] * OUTER / outer > MIN_EXPECTED:
                    gaps.append((float(bounds[k]), float(bounds[k + 1])))
                    break
    return gaps


def repeated_share(values: Floats) -> float:
    """Return the fraction of rows that repeat another's value for a reason other than rounding."""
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
    """Warn if rows seem to share events that the config does not name. Return whether they do."""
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
    """Return the step to which the values are rounded, if that leaves many equal, and else 0."""
    gaps = np.diff(np.unique(few := values[some_positions(values.size)]))
    step = float(np.median(gaps)) if gaps.size else 0.0
    return step if gaps.size < 0.5 * few.size and gaps.min(initial=step) > 0.9 * step else 0.0


def warn_of_rounding(config: Config, steps: list[float], model: Model) -> bool:
    """Warn if a peak may become much narrower than the rounding step, since it would then gain
    from sitting on one value. Return whether one may."""
    bounds = model.bounds
    can_collapse = False
    for factor in (factor for factor in model.factors if factor.names <= bounds.keys()):
        for axis, _, widths, _ in factor.peak_settings():
            names = [name for slot in widths for name in sorted(factor.settings[slot].names)]
            peaks = [peak for peak in factor.peaks(bounds) if peak.axis == axis] if names else []
            if peaks and (step := steps[axis]) > 3 * peaks[0].width:
                can_collapse = True
                warn(
                    f"{config.reference[axis].column} is rounded to steps of {step:.3g}, and the "
                    f"lower limit of {names[-1]} lets the peak collapse onto one value. Raise "
                    f"{model.floating[names[-1]].key}.min to about {step / 2:.2g}."
                )
    return can_collapse


def warn_of_dominant_weights(weights: Floats, n_c: int) -> None:
    """Warn if a few large input weights decide many fits. Each stretch of n_c weights in tree
    order stands for a neighbourhood."""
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
