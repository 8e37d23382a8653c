"""The candidate shapes of a peak and of a continuum, as sections of a config."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

Section: TypeAlias = dict[str, Any]
Entry: TypeAlias = Section | str | float
"""What a config gives for one parameter: it floats, is an expression or is fixed."""

GAUSSIAN = "a Gaussian"
MAX_DEGREE = 6
# The power of a tail that is too faint to tell its own, and the alpha that stands for no tail.
USUAL_POWER, NO_TAIL = 5, 10
# A part of a peak must be this many times narrower than the range, or it is background.
WIDTHS_IN_RANGE = 6


class CandidateShape(NamedTuple):
    """A shape that one component may take, with its section of the config."""

    name: str
    reason: str
    """A sentence for the config's reader."""
    section: Section
    parameters: Mapping[str, Entry] = {}
    """The entries that it needs in the config's `parameters` section."""
    is_elaborate: bool = False
    """Whether it is tried only for a peak that clearly has tails. Elsewhere its freedom would let
    it take any part of the background for signal."""


class Core(NamedTuple):
    """What every candidate for one peak keeps: its position, its width and whatever is known."""

    mean: Entry
    sigma: Entry
    size: float
    """The σ of a Gaussian as wide as the whole peak, which sets the limits of new parameters."""
    length: float
    """That of the range."""
    known: Mapping[str, Entry] = {}
    """A natural `width`, or tails under the keys of a double Crystal Ball, that must stay."""
    label: str = ""
    """What tells the names of this peak's parameters from those of other peaks."""
    tie: str | None = None
    """The same for the parameters that it shares with other peaks, if it is tied to any."""


def rounded(value: float, precision: float) -> float:
    """Round to a multiple of the power of ten at or below `precision`."""
    return round(float(value), -math.floor(math.log10(precision))) + 0.0


def floating(start: float, low: float, high: float, fit: str = "global") -> Section:
    return {"start": start, "min": low, "max": high, "fit": fit}


def rounded_floating(start: float, low: float, high: float, fit: str = "global") -> Section:
    start, low, high = (rounded(x, (high - low) / 50) for x in (start, low, high))
    return floating(start, low, high, fit)


def floating_width(start: float, below: float, above: float, fit: str = "smooth") -> Section:
    """Return the config of a width that floats between start / `below` and start × `above`."""
    start, low, high = (rounded(x, x / 10) for x in (start, start / below, start * above))
    return floating(start, low, high, fit)


def peak_shapes(core: Core, taken: Collection[str]) -> list[CandidateShape]:
    """Return the candidates for a peak, the simplest first. New parameters avoid the `taken` names.

    Every floating parameter is named, so that the parts of a sum and tied peaks can share it.
    """
    pool: dict[str, Entry] = {}
    known, shared = core.known, core.label if core.tie is None else core.tie

    def named(name: str, entry: Entry, label: str = shared) -> Entry:
        if not isinstance(entry, dict):
            return entry
        name += label
        while name in taken:
            name += "_"
        pool[name] = entry
        return name

    mean = named("peak_mean", core.mean, core.label)
    sigma = named("peak_sigma", core.sigma, core.label)
    kept = {key: named(f"known_{key}", entry, core.label) for key, entry in known.items()}
    alphas = (named(f"tail_{x}", floating(1.5, 0.3, 4.0)) for x in ("alpha", "low", "high"))
    alpha, low, high = alphas
    power = named("tail_n", floating(3.0, 1.0, 50.0))
    width = kept.get("width", named("natural_width", floating_width(core.size, 100, 8, "global")))
    fraction = named("core_fraction", floating(0.8, 0.4, 1.0))

    def ball(low: Entry = NO_TAIL, high: Entry = NO_TAIL, n: Entry = USUAL_POWER) -> Section:
        tails = {"alpha_low": low, "n_low": n, "alpha_high": high, "n_high": n} | kept
        tails.pop("width", None)
        if tails["alpha_high"] != NO_TAIL:
            return {"shape": "double_crystal_ball", "mean": mean, "sigma": sigma, **tails}
        tail = {"alpha": tails["alpha_low"], "n": tails["n_low"]}
        return {"shape": "crystal_ball", "mean": mean, "sigma": sigma, **tail}

    def two(first: Section, second: Section, name: str = "wide") -> Section:
        parts = [{"name": "core", **first, "fraction": fraction}, {"name": name, **second}]
        return {"shape": "sum", "parts": parts}

    gaussian: Section = {"shape": "gaussian", "mean": mean, "sigma": sigma}
    voigtian = gaussian | {"shape": "voigtian", "width": width}
    plain = voigtian if "width" in known else ball() if known else gaussian
    # An expression holds one floating parameter, so a width that is not free gets fixed ratios.
    widest = min(max(core.length / WIDTHS_IN_RANGE / core.size, 2), 4)
    ratios = dict.fromkeys((2, round(widest)))
    wider: dict[str, Entry] = {f", {k} times apart": f"{k} * ({sigma})" for k in ratios}
    if isinstance(core.sigma, dict) and core.tie is None and "constraint" not in core.sigma:
        limits = floating_width(1.6 * core.size, 1.6, widest / 1.6)
        limits["fit"] = "global" if core.sigma.get("fit") == "global" else "smooth"
        wider = {"": named("wide_sigma", core.sigma | limits)}

    shapes = [] if known else [CandidateShape(GAUSSIAN, "The peak shows no tails.", gaussian)]
    meaning = "A tail begins alpha sigmas from the mean, and falls with the power n."
    for n in () if "width" in known else (USUAL_POWER, power):
        for name, place, section in (
            ("a low tail", "a tail on its low side, as from radiation", ball(low, n=n)),
            ("a high tail", "a tail on its high side only", ball(high=high, n=n)),
            ("equal tails", "the same tail on both sides", ball(alpha, alpha, n)),
            ("unequal tails", "a different tail on each side", ball(low, high, n)),
        ):
            name = f"a peak with {name}{' of free power' * (n == power)}"
            reason = f"The peak has {place}. {meaning}"
            shapes.append(CandidateShape(name, reason, section, is_elaborate=n == power))
    reason = "The peak has a narrow core and a wider part, with one mean."
    for ratio, wide in wider.items():
        name = f"two {'widths' if known else 'Gaussians'}{ratio}"
        shapes.append(CandidateShape(name, reason, two(plain, plain | {"sigma": wide})))
        if not known:
            far = named("wide_alpha", floating(2.0, 1.0, 4.0))
            section = two(gaussian, ball(far, far) | {"sigma": wide})
            name = f"two widths with tails{ratio}"
            shapes.append(CandidateShape(name, f"{reason} {meaning}", section, is_elaborate=True))
    if known.keys() <= {"width"}:
        reason = "`width` is the full natural width: if you know it, write it as a plain number."
        shapes.append(CandidateShape("a Voigtian", reason, voigtian))
        section = two(voigtian, ball(named("long_alpha", floating(0.4, 0.1, 2.0))), "tail")
        name = "a Voigtian with a low tail"
        shapes.append(CandidateShape(name, f"{reason} {meaning}", section, is_elaborate=True))
    return [shape._replace(parameters=in_use(pool, shape.section)) for shape in shapes]


def in_use(parameters: Mapping[str, Entry], sections: Any) -> dict[str, Entry]:
    """Return the named parameters that these sections use, directly or through one another."""
    words = _words(sections)
    for _ in parameters:
        words |= _words([entry for name, entry in parameters.items() if name in words])
    return {name: entry for name, entry in parameters.items() if name in words}


def with_inline_parameters(shape: CandidateShape) -> CandidateShape:
    """Return the shape with each named parameter that it uses only once written in its place."""
    uses = Counter(re.findall(r"\w+", str(shape.section)))

    def inline(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: inline(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(inline, value))
        return shape.parameters.get(value, value) if uses[value] == 1 else value

    section = inline(shape.section)
    return shape._replace(section=section, parameters=in_use(shape.parameters, section))


def _words(value: Any) -> set[str]:
    """Return the words in the texts that a part of a config gives for its shapes' parameters."""
    if isinstance(value, dict):
        others = ("name", "shape", "files", "tree", "column", "weight", "function")
        value = [] if "start" in value else [v for key, v in value.items() if key not in others]
    if isinstance(value, list):
        return set().union(*map(_words, value))
    return set(re.findall(r"\w+", value)) if isinstance(value, str) else set()


def continuum_shapes(low: float, high: float) -> Iterator[CandidateShape]:
    """Yield the candidates for a smooth background between `low` and `high`, the simplest first."""
    steepest = 30 / (high - low)
    yield CandidateShape(
        "an exponential",
        "The background is exp(slope × reference).",
        {"shape": "exponential", "slope": rounded_floating(0, -steepest, steepest, "smooth")},
    )
    for degree in range(1, MAX_DEGREE + 1):
        yield CandidateShape(
            f"a polynomial of degree {degree}",
            "Each neighbourhood fits its own polynomial. A higher degree lets it curve more.",
            {"shape": "polynomial", "degree": degree},
        )


def endpoint_shapes(cutoff: Entry, curvature: Entry) -> Iterator[CandidateShape]:
    """Yield the candidates for a background that ends at a kinematic limit."""
    for name, power in (("", 0.5), (" of free power", floating(0.5, 0.05, 5.0))):
        yield CandidateShape(
            f"an ARGUS shape{name}",
            "The background falls to zero at a kinematic limit, the cutoff.",
            {"shape": "argus", "cutoff": cutoff, "curvature": curvature, "power": power},
        )
