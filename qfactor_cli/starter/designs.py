"""The shapes from which a first model is put together, with their limits and their reasons."""

import copy
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Config, Reference
from qfactor_cli.starter.spectrum import Bump

Section: TypeAlias = dict[str, Any]
Window: TypeAlias = tuple[float, float]

MAX_DEGREE = 5
# What a form must gain, in twice the log of the likelihood, beyond the price of its parameters.
# Events that die out speak for an endpoint, which a polynomial can mimic with another yield.
FURTHER_PEAK, TWO_WIDTHS, ENDPOINT = 6.0, 1.0, -4.0
# Two widths with tails lie between two Gaussians and a Voigtian, and their error covers both.
BRIDGE = -3.0
# The power of a tail that is too faint to tell its own.
USUAL_POWER = 5


class Form(NamedTuple):
    """One component, as the config has it."""

    name: str
    reason: str
    """A sentence for the config's reader."""
    section: Section
    shared: Mapping[str, Section] = {}
    """What it needs under `parameters`."""
    handicap: float = 0.0
    tails: tuple[int, ...] = ()
    """The sides on which a signal has more than a Gaussian: 0 is the low one."""
    extends: str = ""
    """The form with the usual power that this one replaces, if the data clearly show its tails."""


class Design(NamedTuple):
    """A model and the stretch of the reference that it describes."""

    range: Window
    exclude: tuple[Window, ...]
    signal: Form
    background: tuple[Form, ...]
    """The continuum, then any further peaks."""

    @property
    def name(self) -> str:
        further = len(self.background) - 1
        peaks = f", with {further} further peak{'s' * (further > 1)}" if further else ""
        return f"{self.signal.name} on {self.background[0].name}{peaks}"

    @property
    def terms(self) -> int:
        """The number of yields in each neighbourhood's fit."""
        return 1 + sum(1 + form.section.get("degree", 0) for form in self.background)

    @property
    def has_natural_width(self) -> bool:
        return "width" in self.signal.section

    def config(self, **others: Section) -> Config:
        """`others` add to its sections. The files are placeholders."""
        sections: Section = {
            "input": {"files": "in.root"},
            "reference": {"column": "m", "range": self.range, "exclude": self.exclude},
            "neighbours": {"n_c": 1000, "coordinates": ["x"]},
            "output": {"file": "out.root"},
        }
        sections = {key: own | others.get(key, {}) for key, own in sections.items()}
        return load_config(sections | self._shapes())

    def starting_at(self, values: Mapping[str, float]) -> Self:
        """`values` are by the parameters' keys in the config."""
        design = copy.deepcopy(self)
        for key, value in values.items():
            own: Any = design._shapes() | {"parameters": design.signal.shared}
            for step in key.split("."):
                if isinstance(own, list):
                    own = own[int(step)] if step.isdigit() else own[0][step]
                else:
                    own = own[step]
            if key.endswith("cutoff") and value > (top := self.range[1]) + 0.01 * (
                top - self.range[0]
            ):
                # Outside the range it is an ordinary parameter, which the errors include.
                own["min"] = top
            precision = 1e-3 * min(own["max"] - own["min"], abs(value) * 10 or 1)
            own["start"] = min(max(rounded(value, precision), own["min"]), own["max"])
        return design

    def _shapes(self) -> Section:
        return {
            "parameters": dict(self.signal.shared),
            "signal": self.signal.section,
            "background": [form.section for form in self.background],
        }


def spans_of(window: Window, exclude: tuple[Window, ...]) -> list[Window]:
    return Reference(column="m", range=window, exclude=list(exclude)).spans


def rounded(value: float, precision: float) -> float:
    """To the power of ten at or below `precision`."""
    return round(float(value), -math.floor(math.log10(precision))) + 0.0


def _free(start: float, low: float, high: float, fit: str = "global") -> Section:
    start, low, high = (rounded(x, (high - low) / 50) for x in (start, low, high))
    return {"start": start, "min": low, "max": high, "fit": fit}


def _width(start: float, below: float, above: float, fit: str = "smooth") -> Section:
    start, low, high = (rounded(x, x / 10) for x in (start, start / below, start * above))
    return {"start": start, "min": low, "max": high, "fit": fit}


def _core(peak: Bump, step: float, reach: float) -> Section:
    """`step` is that to which the reference is rounded. A narrower peak could sit on one value."""
    centre, sigma = peak.centre, max(peak.sigma, step)
    return {
        "mean": _free(centre, centre - reach * sigma, centre + reach * sigma, "smooth"),
        "sigma": _width(sigma, min(6, 2.5 * sigma / step) if step else 6, 5),
    }


def signals(peak: Bump, step: float, taken: Collection[str]) -> Iterator[Form]:
    """The plainest first, and the most flexible second. `taken` are the input's columns."""

    def unused(name: str) -> str:
        return unused(f"{name}_") if name in taken else name

    def core() -> Section:
        return _core(peak, step, 3)

    def alpha() -> Section:
        return {"start": 1.5, "min": 0.3, "max": 4.0, "fit": "global"}

    def tails(*given: Section | str | float) -> Section:
        keys = ("alpha_low", "n_low", "alpha_high", "n_high")
        return {"shape": "double_crystal_ball", **core(), **dict(zip(keys, given, strict=True))}

    def tailed(power: Section | int) -> Iterator[Form]:
        meaning = "A tail begins alpha sigmas from the mean, and falls with the power n."
        shared = {n: power} if isinstance(power, dict) else {}
        named = n if shared else power
        yield Form(
            "a peak with unequal tails",
            f"The peak may have a different tail on each side. {meaning}",
            tails(alpha(), named, alpha(), named),
            shared,
            tails=(0, 1),
        )
        yield Form(
            "a peak with equal tails",
            f"The peak may have the same tail on both sides. {meaning}",
            tails(both, named, both, named),
            {both: alpha()} | shared,
            tails=(0, 1),
        )
        yield Form(
            "a peak with a low tail",
            f"The peak may have a tail on its low side, as from radiation. {meaning}",
            {"shape": "crystal_ball", **core(), "alpha": alpha(), "n": power},
            tails=(0,),
        )
        yield Form(
            "a peak with a high tail",
            f"The peak may have a tail on its high side. {meaning} An alpha of 10 means no tail.",
            tails(10, USUAL_POWER, alpha(), power),
            tails=(1,),
        )

    mean, both, n = map(unused, ("peak_mean", "tail_alpha", "tail_n"))
    yield Form("a Gaussian", "The peak shows no tails.", {"shape": "gaussian", **core()})
    yield from tailed(USUAL_POWER)
    gaussian = {"shape": "gaussian", "mean": mean}
    narrow = _core(peak._replace(sigma=0.8 * peak.sigma), step, 3)["sigma"]
    share = {"start": 0.6, "min": 0.0, "max": 1.0, "fit": "global"}
    parts = [
        {"name": "core", **gaussian, "sigma": narrow, "fraction": share},
        {"name": "wide", **gaussian, "sigma": _width(1.8 * peak.sigma, 3, 3)},
    ]
    yield Form(
        "two Gaussians",
        "The peak has a narrow core and a wider part, with one mean.",
        {"shape": "sum", "parts": parts},
        {mean: core()["mean"]},
        handicap=TWO_WIDTHS,
        tails=(0, 1),
    )
    wide = tails(both, 2, both, 2) | {"mean": mean, "sigma": _width(1.8 * peak.sigma, 3, 3)}
    yield Form(
        "two widths with tails",
        "The peak has a narrow core and a wider part, with one mean. The wider part may have "
        "tails, which begin alpha sigmas from the mean.",
        {"shape": "sum", "parts": [copy.deepcopy(parts[0]), {"name": "wide", **wide}]},
        {mean: core()["mean"], both: alpha() | {"start": 2.0, "min": 1.0}},
        handicap=BRIDGE,
        tails=(0, 1),
        extends="two Gaussians",
    )
    yield Form(
        "a Voigtian",
        "No other shape has the peak's long tails. `width` is the full natural width: if you know "
        "it, write it as a plain number.",
        {"shape": "voigtian", **core(), "width": _width(peak.sigma, 30, 8, "global")},
        tails=(0, 1),
    )
    for form in tailed({"start": 3.0, "min": 1.0, "max": 50.0, "fit": "global"}):
        yield form._replace(name=f"{form.name} of free power", extends=form.name)


def continua(spans: list[Window], peak: Bump, *, is_at_end: bool) -> Iterator[Form]:
    """`is_at_end` if the events die out where the spans end, as at a kinematic limit."""
    low, high = spans[0][0], spans[-1][1]
    steepest = 30 / (high - low)
    yield Form(
        "an exponential",
        "The background is exp(slope × reference).",
        {"shape": "exponential", "slope": _free(0, -steepest, steepest, "smooth")},
    )
    for degree in range(1, MAX_DEGREE + 1):
        yield Form(
            f"a polynomial of degree {degree}",
            "Each neighbourhood fits its own polynomial. A higher degree lets it curve more.",
            {"shape": "polynomial", "degree": degree},
        )
    if is_at_end and low > 0:
        span = high - low
        # χ² (1 − (x / cutoff)²) / 2 is the exponent at the low end.
        unit = math.sqrt(2 / (1 - (low / high) ** 2))
        least = min(max(peak.centre, high - 0.1 * span), high)
        cutoff = _free(high, least, high + 0.2 * span)
        cutoff["start"] = min(rounded(high + 0.002 * span, span / 1000), cutoff["max"])
        argus = {"shape": "argus", "cutoff": cutoff}
        argus["curvature"] = _free(unit, 0, 5 * unit, "smooth")
        for power in (0.5, {"start": 0.5, "min": 0.05, "max": 5.0, "fit": "global"}):
            yield Form(
                "an ARGUS shape" if power == 0.5 else "an ARGUS shape of free power",
                "The background falls to zero at a kinematic limit, the cutoff.",
                copy.deepcopy(argus) | {"power": power},
                handicap=ENDPOINT,
            )


def further_peak(peak: Bump, step: float, number: int) -> Form:
    return Form(
        "a further peak",
        "Another peak, which counts as background. If it is signal, list it under `signal`.",
        {"name": f"peak_{number}", "shape": "gaussian", **_core(peak, step, 1.5)},
        handicap=FURTHER_PEAK,
    )
