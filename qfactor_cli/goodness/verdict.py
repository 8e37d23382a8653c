"""The outcome of the test of the model, with advice in words if it fails."""

import math
from collections.abc import Sequence
from typing import Any

from qfactor_cli.goodness.alternatives import Alternative
from qfactor_cli.goodness.score_test import Score, ScoreTest, p_value
from qfactor_cli.model.factors import Bernstein, BuiltIn, Factor
from qfactor_cli.model.model import Model
from qfactor_cli.model.shapes import SHAPES
from qfactor_cli.model.template import Tabulated
from qfactor_cli.wording import describe_p

REJECTED = 1e-3
LONGEST_NAME = 30
GROUPS = "the groups"

_TAILS = {
    "low tail": "`shape: crystal_ball`, with alpha and n floating",
    "high tail": "`shape: double_crystal_ball`, with its alphas floating",
    "tails": "`shape: voigtian` for a natural width, or else a `sum` of two Gaussians",
}


def verdict(model: Model, references: Sequence[str], tests: Sequence[ScoreTest]) -> dict[str, Any]:
    """Return what the output records as `goodness_of_fit`: the p-value of the `tests` and, if the
    model fails, a `message` that says what is wrong and how to mend it."""
    outcome: dict[str, Any] = {"p_value": p_value(tests), "tests": len(tests), "message": ""}
    if outcome["p_value"] >= REJECTED:
        return outcome
    references = [name if len(name) <= LONGEST_NAME else "the reference" for name in references]
    first = _likeliest(tests)
    alternative, worst = first.alternative, _worst_score(first)
    variable, limits = worst.spectrum.variable, worst.spectrum.limits
    what, fix = _diagnose(model, references, first)
    where = "In the whole sample"
    if limits and variable != GROUPS:
        where = f"For {variable} from {limits[0]:.4g} to {limits[1]:.4g}"
    elif limits:
        where = "In some of the groups"
    size = abs(worst.shift) / (worst.error or 1.0)
    effect = (
        f"{where}, mending that would move the signal yield of about {_rounded(worst.signal, 3)} "
        f"by roughly {_rounded(worst.shift, 2, '+')}, which is {size:.1f} times its statistical "
        "error. "
    )
    # The estimate is linear, and means nothing if it exceeds all the events.
    if abs(worst.shift) > worst.spectrum.counts.sum():
        effect = ""
    p = describe_p(outcome["p_value"])
    outcome["message"] = f"The model does not describe the data ({p}): {what}. {effect}{fix}."
    # Shapes seldom drift in one way alone.
    others = {
        test.alternative[:3]: test
        for test in reversed(tests)
        if _is_drift(test) and test.log_p < math.log(REJECTED / len(tests))
    }
    for test in sorted(others.values(), key=lambda test: test.log_p)[:3]:
        if test.alternative[:3] != alternative[:3] and _is_drift(first):
            what, fix = _diagnose(model, references, test)
            outcome["message"] += f" Also, {what}. {fix}."
    return outcome | {
        "fault": alternative.kind,
        "variable": variable,
        "slice": limits and list(limits),
        "signal": worst.signal,
        "error": worst.error,
        "shift": float(worst.shift),
    }


def _rounded(value: float, digits: int, sign: str = "") -> str:
    """Format `value` with only this many significant `digits`, since it is a rough estimate."""
    return f"{float(f'{value:.{digits}g}'):{sign},.12g}"


def _worst_score(test: ScoreTest) -> Score:
    """Return the score of the slice whose signal yield is biased most, relative to its error."""
    return max(test.scores, key=lambda score: abs(score.shift) / (score.error or 1.0))


def _is_drift(test: ScoreTest) -> bool:
    """Tell whether the test is of a position, width or slope that differs between slices."""
    is_simple = test.alternative.kind in ("position", "width") or test.alternative.place == 1
    return is_simple and len(test.scores) > 1


def _likeliest(tests: Sequence[ScoreTest]) -> ScoreTest:
    """Return the test that best explains a failure. A width that drifts also looks like tails, and
    a shift like one tail, so among tests that are about as significant a drift is preferred."""
    close = [test for test in tests if test.log_p < 0.6 * tests[0].log_p]
    drifts = [t for t in close if _is_drift(t)]
    return (drifts or close)[0]


def _diagnose(model: Model, references: Sequence[str], test: ScoreTest) -> tuple[str, str]:
    """Return in words what a failed test has found, and the change to the config that may help."""
    kind, axis, component, place, width = alternative = test.alternative
    score = _worst_score(test)
    reference, variable = references[axis], score.spectrum.variable
    drifts, is_excess = variable is not None, score.deviations > 0
    changes = f"changes with {variable}" if variable != GROUPS else "differs between the groups"
    owner = f"the {component}" if component == "signal" else component
    if kind in ("position", "width"):
        wrong = ("higher", "lower") if kind == "position" else ("wider", "narrower")
        what = f"the peak in {reference} is {wrong[not is_excess]} than {owner}'s shape"
        what = f"the {kind} of the peak in {reference} {changes}" if drifts else what
        return what, _let_float(model, alternative, variable)
    if kind == "correlation":
        what = f"the two references are correlated in {owner or 'the background'}"
        fix = "Use `shape: gaussian2d`, with rho floating"
        return what, fix if owner else "Add a background component"
    if kind == "bump":
        low, high = model.ranges[axis]
        amount = "many" if is_excess else "few"
        what = f"there are too {amount} events near {reference} = {place:.4g}"
        if min(place - low, high - place) < 2 * width:
            return what, "Narrow reference.range, to leave out that end"
        window = f"[{place - 3 * width:.4g}, {place + 3 * width:.4g}]"
        if is_excess and score.signal < 3 * score.error + abs(score.shift):
            return what, "If that is the signal, move its shape there, or let its position float"
        add = "Add a peak there to the background, or leave" if is_excess else "Leave"
        return what, f"{add} the stretch out with reference.exclude: [{window}]"
    if kind == "background":
        what = f"the background's shape in {reference} {changes if drifts else 'is wrong'}"
        return what, _free_background(model, alternative, variable)
    if drifts:
        what = f"the tails of the peak in {reference} differ, as its shape {changes}"
        return what, _let_float(model, alternative, variable)
    sides = {"tails": "both sides", "low tail": "its low side", "high tail": "its high side"}
    tail = f"{'more' if is_excess else 'less'} of a tail on {sides[kind]}"
    what = f"the peak in {reference} has {tail} than {owner}'s shape"
    key = model.keys[component]
    shapes = [list(SHAPES)[f.kind] for f in _factors(model, [key], axis) if isinstance(f, BuiltIn)]
    if is_excess and set(shapes) != {"gaussian"} and not any("crystal_ball" in s for s in shapes):
        return what, f"Make {key} a `sum` of its present shape and a `crystal_ball` for the tail"
    if any("crystal_ball" in shape for shape in shapes):
        return what, f"Let the parameters of the tails of {key} float, or give it another shape"
    if is_excess:
        return what, f"Give {key} {_TAILS[kind]}. `qfactor init` can propose the values"
    return what, "Choose a shape with lighter tails, or let the background curve more"


def _factors(model: Model, keys: Sequence[str], axis: int) -> list[Factor]:
    """Return the shapes in reference `axis` that the config defines under any of these `keys`."""
    prefixes = tuple(f"{key}." for key in keys)
    return [f for f in model.factors if axis in f.axes and f"{f.key}.".startswith(prefixes)]


def _let_float(model: Model, alternative: Alternative, variable: str | None) -> str:
    """Return advice on which parameter of a peak to free, for a wrong position or width."""
    key = model.keys[alternative.component]
    for factor in _factors(model, [key], alternative.axis):
        if isinstance(factor, Tabulated):
            slot = "shift" if alternative.kind == "position" else "smear"
            return _advise(model, f"{factor.key}.{slot}", set(), variable)
        for peak in factor.peak_settings():
            if peak.axis == alternative.axis and peak.widths:
                slot = peak.place if alternative.kind == "position" else peak.widths[-1]
                return _advise(model, f"{factor.key}.{slot}", factor.settings[slot].names, variable)
    return _advise(model, f"the parameters of {key}", set(), variable)


def _advise(model: Model, key: str, names: set[str], variable: str | None) -> str:
    """Return advice on how to free the config's `key`, whose value depends on the parameters
    `names`, so that it can follow `variable`. With None, it need only fit the whole sample."""
    fit = "global" if variable in (None, GROUPS) else "smooth"
    for p in (p for name, p in model.floating.items() if name in names):
        if fit == "smooth" and p.fit == "global":
            return f"Give {p.key} `fit: smooth`"
        if fit == "smooth" and p.varies_with and variable not in p.varies_with:
            return f"Add {variable} to {p.key}.varies_with"
        return f"Check the limits of {p.key}, or choose another shape"
    return f"Let {key} float: {{start: …, min: …, max: …, fit: {fit}}}"


def _free_background(model: Model, alternative: Alternative, variable: str | None) -> str:
    """Return advice on how to make the background's shape more flexible."""
    keys = [key for key in model.keys.values() if key.startswith("background")]
    factors = _factors(model, keys, alternative.axis)
    for factor in factors:
        if isinstance(factor, Bernstein):
            return f"Raise {factor.key}.degree to {factor.degree + 1}, or narrow reference.range"
    for factor in factors:
        for slot in factor.settings.keys() & {"slope", "curvature"}:
            names = factor.settings[slot].names
            if not names or (variable and alternative.place == 1):
                return _advise(model, f"{factor.key}.{slot}", names, variable)
    return "Give the background `shape: polynomial` with `degree: 3`, or narrow reference.range"
