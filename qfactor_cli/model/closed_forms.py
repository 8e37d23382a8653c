"""The integrals of the shapes that have a formula for them, which is quicker than quadrature."""

import math

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.model.shapes import HIGH, LOW, SHAPES

CLOSED_FORMS = GAUSSIAN, EXPONENTIAL, CRYSTAL_BALL, DOUBLE_CRYSTAL_BALL = tuple(
    map(list(SHAPES).index, ("gaussian", "exponential", "crystal_ball", "double_crystal_ball"))
)
# Beyond this many σ, a Gaussian's tail is smaller than the rounding error.
FAR = 8.5


@helper
def _half_peak(end: float, alpha: float, n: float) -> tuple[float, float, float, float]:
    """Integrate a unit Gaussian f that turns into a power law of exponent n at z = alpha, from z =
    0 to `end`. Return the area, f(end), and the area's derivatives by alpha and n."""
    core = min(end, alpha)
    if core > FAR and end <= alpha:
        return math.sqrt(math.pi / 2), 0.0, 0.0, 0.0
    area, height = (
        math.sqrt(math.pi / 2) * math.erf(core / math.sqrt(2)),
        math.exp(-core * core / 2),
    )
    if end <= alpha:
        return area, height, 0.0, 0.0
    # In the tail f = height / uⁿ, where u = 1 + (z − alpha) alpha / n, and s = ln u.
    u = 1 + (end - alpha) * alpha / n
    s = math.log(u)
    x = (1 - n) * s
    power = math.exp(x)
    # ∫ u¹⁻ⁿ ds and ∫ s u¹⁻ⁿ ds.
    if abs(x) > 0.01:
        plain = (power - 1) / (1 - n)
        moment = (s * power - plain) / (1 - n)
    else:
        plain = s * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120))))
        moment = s * s * (1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x / 144))))
    # ∫ (u¹⁻ⁿ − u⁻ⁿ) ds.
    excess = plain - (1 - power / u) / n
    scale = height * n / alpha
    by_alpha, by_n = -scale * (alpha + n / alpha) * excess, scale * (excess - moment)
    return area + scale * plain, height * power / u, by_alpha, by_n


@inlined
def _add_peak(kind: int, values: Floats, span: Floats, out: Floats) -> bool:
    """Add the integrals of a Gaussian, with or without tails, unless it is far from `span` or much
    wider."""
    a, b = (span[0] - values[0]) / values[1], (span[1] - values[0]) / values[1]
    if not (a < 2 and b > -2 and b - a > 0.1):
        return False
    for z, sign in ((a, -1.0), (b, 1.0)):
        # The index of this side's alpha, which its n follows.
        k = 2 if z < 0 else 4
        has_tail = kind == DOUBLE_CRYSTAL_BALL or (kind == CRYSTAL_BALL and z < 0)
        alpha, n = (values[k], values[k + 1]) if has_tail else (math.inf, 1.0)
        area, height, by_alpha, by_n = _half_peak(abs(z), alpha, n)
        direction = -sign if z < 0 else sign
        # The mean and sigma move the end z, and sigma also scales the area.
        out[0] += direction * area * values[1]
        out[1] -= sign * height
        out[2] += direction * area - sign * z * height
        if has_tail:
            out[k + 1] += direction * by_alpha * values[1]
            out[k + 2] += direction * by_n * values[1]
    return True


@inlined
def _add_exponential(values: Floats, span: Floats, out: Floats) -> bool:
    """Add the integrals of an exponential, unless it is nearly flat."""
    slope = values[0]
    if not abs(slope) * (span[1] - span[0]) > 0.01:
        return False
    origin = values[HIGH] if slope > 0 else values[LOW]
    a, b = span[0] - origin, span[1] - origin
    at_a, at_b = math.exp(slope * a) if a else 1.0, math.exp(slope * b) if b else 1.0
    # ∫ f dx and ∫ f x dx, with f = exp(slope x) from x = a to b.
    area = (at_b - at_a) / slope
    out[0] += area
    out[1] += (b * at_b - a * at_a - area) / slope
    return True


@inlined
def add_closed_form(kind: int, values: Floats, span: Floats, out: Floats) -> bool:
    """Add the shape's integral over `span`, and its derivatives by the parameters, to `out`. Return
    False, and add nothing, for a shape without a formula or where that would lose digits."""
    if kind == EXPONENTIAL:
        return _add_exponential(values, span, out)
    if kind in (GAUSSIAN, CRYSTAL_BALL, DOUBLE_CRYSTAL_BALL):
        return _add_peak(kind, values, span, out)
    return False
