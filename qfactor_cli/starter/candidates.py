"""The candidate shapes and models for a first config, with their parameters' starts and limits."""

import copy
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Config
from qfactor_cli.starter.peaks import Bump

Section: TypeAlias = dict[str, Any]
Window: TypeAlias = tuple[float, float]

MAX_DEGREE = 5
# What a shape must gain in 2 ln L, beyond the penalty for its number of parameters.
# Events that die out speak for an endpoint, which a polynomial can mimic with another yield.
FURTHER_PEAK, TWO_WIDTHS, ENDPOINT = 6.0, 1.0, -4.0
# Two widths with tails lie between two Gaussians and a Voigtian, and their error covers both.
BRIDGE = -3.0
# The power of a tail that is too faint to tell its own.
USUAL_POWER = 5
# The start and the limits of the distance in σ at which a tail begins.
ALPHA = 1.5, 0.3, 4.0


class ProposedShape(NamedTuple):
    """A shape that may be proposed for one component, with its section of the config."""

    name: str
    reason: str
    """A sentence for the config's reader."""
    section: Section
    named_parameters: Mapping[str, Section] = {}
    """The entries that it needs in the config's `parameters` section."""
    penalty: float = 0.0
    tails: tuple[int, ...] = ()
    """The sides on which a signal has more than a Gaussian: 0 is the low one."""
    extends: str = ""
    """The name of the simpler shape that this one replaces, if the data clearly show its tails."""


class CandidateModel(NamedTuple):
    """A signal and a background that may be proposed, and the range that they describe."""

    range: Window
    exclude: tuple[Window, ...]
    signal: ProposedShape
    background: tuple[ProposedShape, ...]
    """The continuum, then any further peaks."""

    @property
    def name(self) -> str:
        count = len(self.background) - 1
        peaks = f", with {count} further peak{'s' if count > 1 else ''}" if count else ""
        return f"{self.signal.name} on {self.background[0].name}{peaks}"

    @property
    def terms(self) -> int:
        """Return the number of yields in each neighbourhood's fit."""
        return 1 + sum(1 + shape.section.get("degree", 0) for shape in self.background)

    @property
    def has_natural_width(self) -> bool:
        return "width" in self.signal.section

    def config(self, **others: Section) -> Config:
        """Return a config with this model and placeholder files. `others` add to its sections."""
        sections: Section = {
            "input": {"files": "in.root"},
            "reference": {"column": "m", "range": self.range, "exclude": self.exclude},
            "neighbours": {"n_c": 1000, "coordinates": ["x"]},
            "output": {"file": "out.root"},
        }
        sections = {key: keys | others.get(key, {}) for key, keys in sections.items()}
        return load_config(sections | self._shape_sections())

    def with_starts(self, values: Mapping[str, float]) -> Self:
        """Return a copy whose parameters start at these `values`, which are given by config key."""
        candidate = copy.deepcopy(self)
        low, high = self.range
        for key, value in values.items():
            entry: Any = candidate._shape_sections() | {
                "parameters": candidate.signal.named_parameters
            }
            for step in key.split("."):
                if isinstance(entry, list):
                    entry = entry[int(step)] if step.isdigit() else entry[0][step]
                else:
                    entry = entry[step]
            if key.endswith("cutoff") and value > high + 0.01 * (high - low):
                # Outside the range it is an ordinary parameter, which the errors include.
                entry["min"] = high
            precision = 1e-3 * min(entry["max"] - entry["min"], abs(value) * 10 or 1)
            entry["start"] = min(max(rounded(value, precision), entry["min"]), entry["max"])
        return candidate

    def _shape_sections(self) -> Section:
        return {
            "parameters": dict(self.signal.named_parameters),
            "signal": self.signal.section,
            "background": [shape.section for shape in self.background],
        }


def rounded(value: float, precision: float) -> float:
    """Round to a multiple of the power of ten at or below `precision`."""
    return round(float(value), -math.floor(math.log10(precision))) + 0.0


def _floating(start: float, low: float, high: float, fit: str = "global") -> Section:
    return {"start": start, "min": low, "max": high, "fit": fit}


def _rounded_floating(start: float, low: float, high: float, fit: str = "global") -> Section:
    start, low, high = (rounded(x, (high - low) / 50) for x in (start, low, high))
    return _floating(start, low, high, fit)


def _floating_width(start: float, below: float, above: float, fit: str = "smooth") -> Section:
    """Return the config of a width that floats between start / `below` and start × `above`."""
    start, low, high = (rounded(x, x / 10) for x in (start, start / below, start * above))
    return _floating(start, low, high, fit)


def _mean_and_sigma(peak: Bump, step: float, reach: float) -> Section:
    """Return the config of a peak's floating mean, within ± `reach` σ, and sigma. The lower limit
    of sigma keeps the peak from sitting on one value of a reference that is rounded to `step`."""
    centre, sigma = peak.centre, max(peak.sigma, step)
    return {
        "mean": _rounded_floating(centre, centre - reach * sigma, centre + reach * sigma, "smooth"),
        "sigma": _floating_width(sigma, min(6, 2.5 * sigma / step) if step else 6, 5),
    }


def signal_shapes(
    peak: Bump, step: float, column_names: Collection[str]
) -> Iterator[ProposedShape]:
    """Yield the candidate shapes for this peak: first the simplest, then the most flexible."""

    def unused_name(name: str) -> str:
        return unused_name(f"{name}_") if name in column_names else name

    def mean_and_sigma() -> Section:
        return _mean_and_sigma(peak, step, 3)

    def double_ball(*given: Section | str | float) -> Section:
        keys = ("alpha_low", "n_low", "alpha_high", "n_high")
        return {
            "shape": "double_crystal_ball",
            **mean_and_sigma(),
            **dict(zip(keys, given, strict=True)),
        }

    def crystal_balls(power: Section | int) -> Iterator[ProposedShape]:
        meaning = "A tail begins alpha sigmas from the mean, and falls with the power n."
        named_parameters = {n: power} if isinstance(power, dict) else {}
        named = n if named_parameters else power
        yield ProposedShape(
            "a peak with unequal tails",
            f"The peak may have a different tail on each side. {meaning}",
            double_ball(_floating(*ALPHA), named, _floating(*ALPHA), named),
            named_parameters,
            tails=(0, 1),
        )
        yield ProposedShape(
            "a peak with equal tails",
            f"The peak may have the same tail on both sides. {meaning}",
            double_ball(both, named, both, named),
            {both: _floating(*ALPHA)} | named_parameters,
            tails=(0, 1),
        )
        yield ProposedShape(
            "a peak with a low tail",
            f"The peak may have a tail on its low side, as from radiation. {meaning}",
            {"shape": "crystal_ball", **mean_and_sigma(), "alpha": _floating(*ALPHA), "n": power},
            tails=(0,),
        )
        yield ProposedShape(
            "a peak with a high tail",
            f"The peak may have a tail on its high side. {meaning} An alpha of 10 means no tail.",
            double_ball(10, USUAL_POWER, _floating(*ALPHA), power),
            tails=(1,),
        )

    mean, both, n = map(unused_name, ("peak_mean", "tail_alpha", "tail_n"))
    yield ProposedShape(
        "a Gaussian", "The peak shows no tails.", {"shape": "gaussian", **mean_and_sigma()}
    )
    yield from crystal_balls(USUAL_POWER)
    gaussian = {"shape": "gaussian", "mean": mean}
    narrow = _mean_and_sigma(peak._replace(sigma=0.8 * peak.sigma), step, 3)["sigma"]
    parts = [
        {"name": "core", **gaussian, "sigma": narrow, "fraction": _floating(0.6, 0.0, 1.0)},
        {"name": "wide", **gaussian, "sigma": _floating_width(1.8 * peak.sigma, 3, 3)},
    ]
    yield ProposedShape(
        "two Gaussians",
        "The peak has a narrow core and a wider part, with one mean.",
        {"shape": "sum", "parts": parts},
        {mean: mean_and_sigma()["mean"]},
        penalty=TWO_WIDTHS,
        tails=(0, 1),
    )
    wide = double_ball(both, 2, both, 2) | {
        "mean": mean,
        "sigma": _floating_width(1.8 * peak.sigma, 3, 3),
    }
    yield ProposedShape(
        "two widths with tails",
        "The peak has a narrow core and a wider part, with one mean. The wider part may have "
        "tails, which begin alpha sigmas from the mean.",
        {"shape": "sum", "parts": [copy.deepcopy(parts[0]), {"name": "wide", **wide}]},
        {mean: mean_and_sigma()["mean"], both: _floating(2.0, 1.0, 4.0)},
        penalty=BRIDGE,
        tails=(0, 1),
        extends="two Gaussians",
    )
    yield ProposedShape(
        "a Voigtian",
        "No other shape has the peak's long tails. `width` is the full natural width: if you know "
        "it, write it as a plain number.",
        {
            "shape": "voigtian",
            **mean_and_sigma(),
            "width": _floating_width(peak.sigma, 30, 8, "global"),
        },
        tails=(0, 1),
    )
    for shape in crystal_balls(_floating(3.0, 1.0, 50.0)):
        yield shape._replace(name=f"{shape.name} of free power", extends=shape.name)


def continuum_shapes(
    spans: list[Window], peak: Bump, *, is_at_end: bool
) -> Iterator[ProposedShape]:
    """Yield the candidate smooth backgrounds, with ARGUS if the range `is_at_end` of the data."""
    low, high = spans[0][0], spans[-1][1]
    steepest = 30 / (high - low)
    yield ProposedShape(
        "an exponential",
        "The background is exp(slope × reference).",
        {"shape": "exponential", "slope": _rounded_floating(0, -steepest, steepest, "smooth")},
    )
    for degree in range(1, MAX_DEGREE + 1):
        yield ProposedShape(
            f"a polynomial of degree {degree}",
            "Each neighbourhood fits its own polynomial. A higher degree lets it curve more.",
            {"shape": "polynomial", "degree": degree},
        )
    if is_at_end and low > 0:
        span = high - low
        # χ² (1 − (x / cutoff)²) / 2 is the exponent at the low end.
        unit = math.sqrt(2 / (1 - (low / high) ** 2))
        least = min(max(peak.centre, high - 0.1 * span), high)
        cutoff = _rounded_floating(high, least, high + 0.2 * span)
        cutoff["start"] = min(rounded(high + 0.002 * span, span / 1000), cutoff["max"])
        argus = {"shape": "argus", "cutoff": cutoff}
        argus["curvature"] = _rounded_floating(unit, 0, 5 * unit, "smooth")
        for power in (0.5, _floating(0.5, 0.05, 5.0)):
            yield ProposedShape(
                "an ARGUS shape" if power == 0.5 else "an ARGUS shape of free power",
                "The background falls to zero at a kinematic limit, the cutoff.",
                copy.deepcopy(argus) | {"power": power},
                penalty=ENDPOINT,
            )


def further_peak(peak: Bump, step: float, number: int) -> ProposedShape:
    """Return a Gaussian background component for another peak in the range."""
    return ProposedShape(
        "a further peak",
        "Another peak, which counts as background. If it is signal, list it under `signal`.",
        {"name": f"peak_{number}", "shape": "gaussian", **_mean_and_sigma(peak, step, 1.5)},
        penalty=FURTHER_PEAK,
    )
