"""The outcome of the test of the model, in plain words."""

import math
from collections.abc import Sequence
from typing import Any

from qfactor_cli.goodness.alternatives import Alternative
from qfactor_cli.goodness.score_test import Score, Test, p_value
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


def verdict(model: Model, references: Sequence[str], tests: Sequence[Test]) -> dict[str, Any]:
    """What the output records as `goodness_of_fit`. `message` is empty unless the model fails."""
    found: dict[str, Any] = {"p_value": p_value(tests), "tests": len(tests), "message": ""}
    if found["p_value"] >= REJECTED:
        return found
    references = [name if len(name) <= LONGEST_NAME else "the reference" for name in references]
    first = _likeliest(tests)
    fault, worst = first.fault, _worst(first)
    variable, limits = worst.spectrum.variable, worst.spectrum.limits
    what, fix = _diagnose(model, references[fault.axis], fault, worst, variable)
    where = "In the whole sample"
    if limits and variable != GROUPS:
        where = f"For {variable} from {limits[0]:.4g} to {limits[1]:.4g}"
    elif limits:
        where = "In some of the groups"
    size = abs(worst.shift) / (worst.error or 1.0)
    found["message"] = (
        f"The model does not describe the data ({describe_p(found['p_value'])}): {what}. {where}, "
        f"mending that would move the signal yield of about {_roughly(worst.signal, 3)} by roughly "
        f"{_roughly(worst.shift, 2, '+')}, which is {size:.1f} times its statistical error. "
        f"{fix}."
    )
    # Shapes seldom drift in one way alone.
    others = {
        test.fault[:3]: test
        for test in reversed(tests)
        if _is_drift(test) and test.log_p < math.log(REJECTED / len(tests))
    }
    for test in sorted(others.values(), key=lambda test: test.log_p)[:3]:
        if test.fault[:3] != fault[:3] and _is_drift(first):
            own = _worst(test)
            what, fix = _diagnose(
                model, references[test.fault.axis], test.fault, own, own.spectrum.variable
            )
            found["message"] += f" Also, {what}. {fix}."
    numbers = {"signal": worst.signal, "error": worst.error, "shift": float(worst.shift)}
    return found | {
        "fault": fault.kind,
        "variable": variable,
        "slice": limits and list(limits),
        **numbers,
    }


def _roughly(value: float, digits: int, sign: str = "") -> str:
    """The shift is a first-order estimate, and the yield is from a binned fit."""
    return f"{float(f'{value:.{digits}g}'):{sign},.12g}"


def _worst(test: Test) -> Score:
    return max(test.scores, key=lambda score: abs(score.shift) / (score.error or 1.0))


def _is_drift(test: Test) -> bool:
    is_plain = test.fault.kind in ("position", "width") or test.fault.place == 1
    return is_plain and len(test.scores) > 1


def _likeliest(tests: Sequence[Test]) -> Test:
    """A width that drifts also looks like tails, and a shift like one tail. So among faults that
    show about as clearly, take the plainest."""
    close = [test for test in tests if test.log_p < 0.6 * tests[0].log_p]
    drifts = [t for t in close if _is_drift(t)]
    return (drifts or close)[0]


def _diagnose(
    model: Model, reference: str, fault: Alternative, score: Score, variable: str | None
) -> tuple[str, str]:
    """What is wrong, and the change to the config that is most likely to help."""
    drifts, is_excess = variable is not None, score.deviations > 0
    changes = f"changes with {variable}" if variable != GROUPS else "differs between the groups"
    owner = f"the {fault.component}" if fault.component == "signal" else fault.component
    if fault.kind in ("position", "width"):
        wrong = ("higher", "lower") if fault.kind == "position" else ("wider", "narrower")
        what = f"the peak in {reference} is {wrong[not is_excess]} than {owner}'s shape"
        what = f"the {fault.kind} of the peak in {reference} {changes}" if drifts else what
        return what, _let_float(model, fault, variable)
    if fault.kind == "correlation":
        what = f"the two references are correlated in {owner or 'the background'}"
        return (
            what,
            "Use `shape: gaussian2d`, with rho floating" if owner else "Add a background component",
        )
    if fault.kind == "bump":
        low, high = model.ranges[fault.axis]
        amount = "many" if is_excess else "few"
        what = f"there are too {amount} events near {reference} = {fault.place:.4g}"
        if min(fault.place - low, high - fault.place) < 2 * fault.width:
            return what, "Narrow reference.range, to leave out that end"
        window = f"[{fault.place - 3 * fault.width:.4g}, {fault.place + 3 * fault.width:.4g}]"
        if is_excess and score.signal < 3 * score.error + abs(score.shift):
            return what, "If that is the signal, move its shape there, or let its position float"
        add = "Add a peak there to the background, or leave" if is_excess else "Leave"
        return what, f"{add} the stretch out with reference.exclude: [{window}]"
    if fault.kind == "background":
        what = f"the background's shape in {reference} {changes if drifts else 'is wrong'}"
        return what, _free_background(model, fault, variable)
    if drifts:
        return f"the tails of the peak in {reference} differ, as its shape {changes}", _let_float(
            model, fault, variable
        )
    sides = {"tails": "both sides", "low tail": "its low side", "high tail": "its high side"}
    tail = f"{'more' if is_excess else 'less'} of a tail on {sides[fault.kind]}"
    what = f"the peak in {reference} has {tail} than {owner}'s shape"
    key = model.keys[fault.component]
    shapes = [
        list(SHAPES)[f.kind] for f in _factors(model, [key], fault.axis) if isinstance(f, BuiltIn)
    ]
    if is_excess and set(shapes) != {"gaussian"} and not any("crystal_ball" in s for s in shapes):
        return what, f"Make {key} a `sum` of its present shape and a `crystal_ball` for the tail"
    if any("crystal_ball" in shape for shape in shapes):
        return what, f"Let the parameters of the tails of {key} float, or give it another shape"
    return (
        what,
        f"Give {key} {_TAILS[fault.kind]}. `qfactor init` can propose the values"
        if is_excess
        else "Choose a shape with lighter tails, or let the background curve more",
    )


def _factors(model: Model, keys: Sequence[str], axis: int) -> list[Factor]:
    prefixes = tuple(f"{key}." for key in keys)
    return [f for f in model.factors if axis in f.axes and f"{f.key}.".startswith(prefixes)]


def _let_float(model: Model, fault: Alternative, variable: str | None) -> str:
    key = model.keys[fault.component]
    for factor in _factors(model, [key], fault.axis):
        if isinstance(factor, Tabulated):
            slot = "shift" if fault.kind == "position" else "smear"
            return _advise(model, f"{factor.key}.{slot}", set(), variable)
        for peak_settings in factor.peak_settings():
            if peak_settings.axis == fault.axis and peak_settings.widths:
                slot = peak_settings.place if fault.kind == "position" else peak_settings.widths[-1]
                return _advise(model, f"{factor.key}.{slot}", factor.settings[slot].names, variable)
    return _advise(model, f"the parameters of {key}", set(), variable)


def _advise(model: Model, key: str, names: set[str], variable: str | None) -> str:
    fit = "global" if variable in (None, GROUPS) else "smooth"
    for p in (p for name, p in model.floating.items() if name in names):
        if fit == "smooth" and p.fit == "global":
            return f"Give {p.key} `fit: smooth`"
        if fit == "smooth" and p.varies_with and variable not in p.varies_with:
            return f"Add {variable} to {p.key}.varies_with"
        return f"Check the limits of {p.key}, or choose another shape"
    return f"Let {key} float: {{start: …, min: …, max: …, fit: {fit}}}"


def _free_background(model: Model, fault: Alternative, variable: str | None) -> str:
    keys = [key for key in model.keys.values() if key.startswith("background")]
    factors = _factors(model, keys, fault.axis)
    for factor in factors:
        if isinstance(factor, Bernstein):
            return f"Raise {factor.key}.degree to {factor.degree + 1}, or narrow reference.range"
    for factor in factors:
        for slot in factor.settings.keys() & {"slope", "curvature"}:
            names = factor.settings[slot].names
            if not names or (variable and fault.place == 1):
                return _advise(model, f"{factor.key}.{slot}", names, variable)
    return "Give the background `shape: polynomial` with `degree: 3`, or narrow reference.range"
