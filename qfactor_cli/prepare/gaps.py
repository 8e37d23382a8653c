"""Noticing a cut on the reference, which the shapes know nothing of and which biases every fit."""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.messages import warn
from qfactor_cli.model.grid import Grid
from qfactor_cli.prepare.sample import Sample, some_positions
from qfactor_cli.prepare.spoilers import MANY_REPEATS, repeated_share

# The events beside a gap that must keep up the density of the next ones for its edge to be sharp.
OUTER, INNER = 20, 80
MIN_EXPECTED = 25
MIN_SHARE = 0.005


def warn_of_gaps(config: Config, sample: Sample, grid: Grid, integrals: Floats) -> bool:
    """`integrals` are the terms at the grid's nodes. Returns whether there was a gap."""
    few, found = some_positions(sample.entries.size), False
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
            for low, high in _gaps(x[(x >= span[0]) & (x <= span[1])], *span):
                # A model may itself vanish there, as beyond an endpoint.
                if integrals[:, (nodes > low) & (nodes < high)].sum(axis=1).max() > MIN_SHARE:
                    found, is_at_end = True, low in reference.range or high in reference.range
                    start, stop = _rounded_outwards(low, high)
                    fix = f"Leave that window out with reference.exclude: [[{start}, {stop}]]"
                    fix = "Keep reference.range within the data and any cut" if is_at_end else fix
                    warn(
                        f"The events stop abruptly, and none has {reference.column} between "
                        f"{start} and {stop}. The shapes expect events there, so Q and sQ "
                        f"will be biased. {fix}."
                    )
    return found


def _rounded_outwards(low: float, high: float) -> tuple[str, str]:
    """Format the ends of a window to about a hundredth of its width, without narrowing it."""
    step = 10.0 ** np.floor(np.log10((high - low) / 30))
    low, high = np.floor(low / step + 1e-6) * step, np.ceil(high / step - 1e-6) * step
    return f"{low:.12g}", f"{high:.12g}"


def _gaps(x: Floats, low: float, high: float) -> list[tuple[float, float]]:
    """The widest empty stretches beside which these sorted values are dense to the very edge."""
    bounds = np.concatenate([[low], x, [high]])
    widths = np.diff(bounds)
    # Rounded values leave gaps everywhere.
    step = np.median(widths[widths > 0])
    found = []
    for k in np.sort(np.argsort(widths)[-3:]):
        if widths[k] < max(5 * step, MIN_SHARE * (high - low)):
            continue
        for side in (x[:k][::-1], x[k:]):
            if side.size > OUTER + INNER:
                outer, inner = np.abs(np.diff(side[[0, OUTER, OUTER + INNER]])) + step
                is_sharp = OUTER / outer > 0.4 * INNER / inner
                if is_sharp and widths[k] * OUTER / outer > MIN_EXPECTED:
                    found.append((float(bounds[k]), float(bounds[k + 1])))
                    break
    return found
