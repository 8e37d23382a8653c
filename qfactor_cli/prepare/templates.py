"""Reading the templates: simulated events, or histograms of them."""

from collections.abc import Mapping

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.config.components import Template
from qfactor_cli.config.schema import Config, Reference
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.histograms import Histogram, read_histograms
from qfactor_cli.messages import log, warn
from qfactor_cli.model.model import Model
from qfactor_cli.model.template import Movable, Smoothed, movable_table, smooth, smooth_histogram

MAX_WIDENING, MAX_NEGATIVE = 0.04, 0.005
# A histogram that ends inside the range must have fallen to this share of its height.
ENDED = 0.01


def read_templates(
    config: Config, columns: Mapping[str, Floats]
) -> tuple[dict[str, Floats], dict[str, Smoothed]]:
    """Return each template's table, and how it was smoothed. Shifts may use the `columns`."""
    tables = {}
    smoothed = {}
    model = Model(config)
    bounds = model.bounds
    bounds |= {name: (values.min(), values.max()) for name, values in columns.items()}
    factors = {factor.key: factor for factor in model.factors if isinstance(factor, Movable)}
    for key, axis, shape in config.shapes():
        if not isinstance(shape, Template):
            continue
        reference = config.reference[axis]
        wanted = reach = reference.range
        if key in factors:
            shifts, smears = (
                setting.extremes(bounds) for setting in factors[key].settings.values()
            )
            reach = reach[0] - shifts[1], reach[1] - shifts[0]
            wanted = (
                min(wanted[0], reach[0]) - 5 * smears[1],
                max(wanted[1], reach[1]) + 5 * smears[1],
            )
        template, limits = _read(key, shape, reference, wanted, config)
        tables[key] = template.table
        smoothed[key] = template
        if key in factors:
            tables[key] = movable_table(template, limits, reach, (max(smears[0], 0), smears[1]))
        _judge(key, shape, template)
    return tables, smoothed


def _read(
    key: str, shape: Template, reference: Reference, wanted: tuple[float, float], config: Config
) -> tuple[Smoothed, tuple[float, float]]:
    """Smooth a template over the range, and as far into `wanted` as its simulation goes. Return it
    with the ends that it reaches."""

    def limits(low: float, high: float) -> tuple[float, float]:
        return np.clip(low, wanted[0], reference.range[0]), np.clip(
            high, reference.range[1], wanted[1]
        )

    if (histogram := read_histograms(shape.files, shape.tree)) and (shape.column or shape.weight):
        raise InputError(f"{key}: a histogram has no column or weight. Remove that key.")
    if isinstance(histogram, Histogram):
        edges, contents, variances = histogram
        slack, heights = 1e-6 * np.ptp(edges), contents / np.diff(edges)
        is_short = edges[0] - slack > reference.range[0], edges[-1] + slack < reference.range[1]
        if (heights[[0, -1]] * is_short > ENDED * heights.max()).any():
            raise InputError(
                f"{key}: the histogram covers only {edges[0]:g} to {edges[-1]:g}, and has not "
                "fallen to 0 there. Make it cover reference.range, or narrow the range."
            )
        ends = limits(edges[0], edges[-1])
        return smooth_histogram(key, edges, contents, variances, ends, shape.bandwidth), ends
    x, weights = histogram or _read_events(key, shape, reference, config)
    known = x[np.isfinite(x)]
    ends = limits(known.min(initial=np.inf), known.max(initial=-np.inf))
    return smooth(key, x, weights, ends, shape.bandwidth), ends


def _read_events(
    key: str, shape: Template, reference: Reference, config: Config
) -> tuple[Floats, Floats]:
    """Return the values and the weights of a template's simulated events."""
    column = shape.column or reference.column
    numbers = {f"{key}.column": column} | ({f"{key}.weight": shape.weight} if shape.weight else {})
    ranges = {column: reference.range}
    with Dataset(
        shape.files, shape.tree, define=config.define, ranges=ranges, reference=[column]
    ) as dataset:
        columns = dataset.read(numbers=numbers)
    x = columns[f"{key}.column"]
    return x, columns.get(f"{key}.weight", np.ones(x.size))


def _judge(key: str, shape: Template, template: Smoothed) -> None:
    _, bandwidth, widening, negative, _ = template
    log.info("%s: the template is smoothed with bandwidth %.3g.", key, bandwidth)
    if widening > MAX_WIDENING and shape.bandwidth is None:
        warn(
            f"{key}: smoothing with bandwidth {bandwidth:.3g} widens the template's peak "
            f"by about {widening:.0%}, which biases Q. Give it more events or finer "
            "values, or set its bandwidth."
        )
    if negative > MAX_NEGATIVE:
        warn(
            f"{key}: the template is negative in places, by {negative:.1%} of its area. It "
            "is cut off at 0 there, which leaves false tails and biases Q. Give it more "
            "events, or a larger bandwidth."
        )
