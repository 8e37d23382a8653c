"""The labels, bins and scales of the plots' axes, chosen without matplotlib."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Records
from qfactor_cli.config.schema import Config
from qfactor_cli.expressions.containment import contains, name_for
from qfactor_cli.prepare.spoilers import rounding_step

LONGEST_LABEL = 32
# The fraction of events at each end that may be left off an axis, lest they squash the rest.
TAIL = 0.005
SAMPLED_VALUES = 100_000
MOST_INTEGER_BINS = 40


class Labels:
    """The label of each expression: its text under `analysis.labels`, its name under `define`, its
    own text if that is short, or else a stand-in that a caption must explain."""

    def __init__(self, config: Config) -> None:
        self._define = config.define
        self._given = config.analysis.labels
        self._stand_ins = dict[str, str]()
        self._references = [reference.column for reference in config.reference]

    def _is_same(self, first: str, second: str) -> bool:
        """Tell whether two expressions are the same, once the names under `define` are expanded."""
        return contains(first, second, self._define) and contains(second, first, self._define)

    def name(self, expression: str) -> str:
        """Return the name that `define` gives the expression, or else the expression."""
        if expression.strip() in self._define:
            return expression.strip()
        return name_for(expression, self._define) or expression

    def given(self, expression: str) -> str | None:
        """Return the expression's text under `analysis.labels`, if it has one."""
        same = (text for key, text in self._given.items() if self._is_same(key, expression))
        return self._given.get(expression, next(same, None))

    def __call__(self, expression: str) -> str:
        if (text := self.given(expression)) is not None:
            return text
        if len(name := self.name(expression)) <= LONGEST_LABEL:
            return name
        for number, reference in enumerate(self._references, 1):
            if self._is_same(reference, name):
                return f"reference {number}" if len(self._references) > 1 else "reference"
        return self._stand_ins.setdefault(name, f"variable {len(self._stand_ins) + 1}")

    def explain(self, expressions: Iterable[str]) -> str:
        """Return a caption's sentences, which spell out the expressions with stand-in labels."""
        unlabelled = (text for text in expressions if self.given(text) is None)
        long = {self(text): text for text in unlabelled if self(text) != self.name(text)}
        return " ".join(f"“{short}” is {text}." for short, text in long.items())


class Binning(NamedTuple):
    """The bins along one axis of a plot."""

    edges: Floats
    is_log: bool = False

    @property
    def centres(self) -> Floats:
        return self.at(0.5)

    def at(self, fraction: float) -> Floats:
        """Return the point that is drawn this fraction of the way through each bin."""
        low, high = self.edges[:-1], self.edges[1:]
        return low * (high / low) ** fraction if self.is_log else low + fraction * (high - low)


def has_long_tail(values: Floats) -> bool:
    """Tell whether the values are positive, and most would crowd the low end of a linear axis."""
    if not values.size or values.min() <= 0:
        return False
    low, middle, high = np.quantile(values, [TAIL, 0.5, 1 - TAIL])
    is_crowded = high > 8 * low and middle - low < 0.11 * (high - low)
    # Values that reach down to 0, as decay times do, would crowd the top of a logarithmic one.
    return bool(is_crowded and np.log(middle / low) < 0.6 * np.log(high / low))


def needs_log(heights: Floats) -> bool:
    """Tell whether most of the positive heights would vanish at the foot of a linear axis."""
    positive = heights[heights > 0]
    if positive.size < max(3, 0.75 * np.count_nonzero(heights)):
        # Bins that scatter about zero are the point of such a plot, and a logarithm hides half.
        return False
    return bool(np.median(positive) < 0.06 * positive.max())


def choose_bins(values: Floats, count: int) -> Binning:
    """Return about `count` bins over all but far outliers, or a bin for each of a few integers."""
    if not values.size:
        return Binning(np.array([0.0, 1.0]))
    least, most = values.min(), values.max()
    sample = values[:: 1 + values.size // SAMPLED_VALUES]
    if most - least < MOST_INTEGER_BINS and abs(most) < 1e15 and (values == values.round()).all():
        return Binning(np.arange(least - 0.5, most + 1))
    is_log = least > 0 and has_long_tail(sample)
    scaled = np.log(sample) if is_log else sample
    low, high = np.quantile(scaled, [TAIL, 1 - TAIL])
    reach = (high - low) / 4 if high > low else np.inf
    limits = np.array([low - reach, high + reach])
    limits = np.exp(limits) if is_log else limits
    near = values[(values >= limits[0]) & (values <= limits[1])]
    low, high = near.min(), near.max()
    if high - low <= 1e-9 * abs(high):
        return Binning(low + max(0.5, 1e-6 * abs(low)) * np.array([-1, 1]))
    return Binning((np.geomspace if is_log else np.linspace)(low, high, count + 1), bool(is_log))


def reference_edges(values: Floats, limits: tuple[float, float], wanted: float) -> Floats:
    """Return about `wanted` even bins within `limits`, of a width that takes few digits. If the
    values are rounded, each bin holds equally many steps, or the steps would pass for bumps."""
    low, high = limits
    if step := rounding_step(values):
        step = float(np.ptp(values)) / round(np.ptp(values) / step)
        width = step * max(1, round((high - low) / wanted / step))
        edges = np.arange(
            low + (values.min() - step / 2 - low + 1e-9 * step) % step, high + 1e-6 * step, width
        )
        if edges.size > 1:
            return edges

    def digits_of_width(count: int) -> int:
        return len(f"{(high - low) / count:.6e}".partition("e")[0].rstrip("0").replace(".", ""))

    counts = range(round(0.75 * wanted), round(1.35 * wanted) + 1)
    best = min(counts, key=lambda count: (min(digits_of_width(count), 3), abs(count - wanted)))
    return np.linspace(low, high, best + 1)


def are_cut(edges: Floats, windows: Iterable[tuple[float, float]]) -> Records:
    """Tell for each bin whether an excluded window takes any part of it."""
    slack = 1e-9 * np.ptp(edges)
    is_cut = np.zeros(edges.size - 1, dtype=bool)
    for low, high in windows:
        is_cut |= (edges[1:] > low + slack) & (edges[:-1] < high - slack)
    return is_cut


def given_bins(edges: Floats) -> Binning:
    """Return the axis on which to draw a user's edges. It is logarithmic if the bins grow about as
    on one. An open bin is drawn as wide as the widest other bin."""
    finite = edges[np.isfinite(edges)] if np.isfinite(edges).any() else np.zeros(1)
    is_log = bool(finite[-1] > 20 * finite[0] > 0) and _is_geometric(finite)
    if is_log:
        factor = (finite[1:] / finite[:-1]).max()
        return Binning(edges.clip(finite[0] / factor, finite[-1] * factor), is_log)
    width = np.diff(finite).max(initial=0) or abs(finite[0]) or 1.0
    return Binning(edges.clip(finite[0] - width, finite[-1] + width))


def _is_geometric(edges: Floats) -> bool:
    """Tell whether the bins are clearly more even on a logarithmic axis than on a linear one."""
    linear, logarithmic = (np.diff(x).max() / np.diff(x).min() for x in (edges, np.log(edges)))
    return bool(2 * logarithmic < linear)
