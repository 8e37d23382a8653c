"""exp, log and the Faddeeva function on vectors; the C library's take one number at a time."""

import math
from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import inlined, kernel
from qfactor_cli.compiled.vectors import (
    LANES,
    Vector,
    bits_and,
    bits_or,
    fma,
    into_exponent,
    load,
    maximum,
    minimum,
    out_of_exponent,
    spread,
    store,
    where,
)

Complex = tuple[Vector, Vector]

# Below this exp gives 0, so that squares of densities never become denormal, which is slow.
SMALLEST_EXPONENT = -340.0

_LN2_HIGH, _LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
# Adding 2**52 rounds to a whole number, and leaves that number in the lowest bits.
_WHOLE = 2.0**52
_BIAS = 1023.0
_MANTISSA = float(np.array((1 << 52) - 1, dtype=np.uint64).view(np.float64))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))


@inlined
def exp(x: Vector) -> Vector:
    bounded = minimum(maximum(x, SMALLEST_EXPONENT), 700.0)
    biased = fma(bounded, 1 / math.log(2), _WHOLE + _BIAS)
    power = biased - (_WHOLE + _BIAS)
    rest = fma(power, -_LN2_LOW, fma(power, -_LN2_HIGH, bounded))
    series = spread(0.0)
    for coefficient in _EXP_SERIES:
        series = fma(series, rest, coefficient)
    return where(x < SMALLEST_EXPONENT, 0.0, series * into_exponent(biased))


def exp_of(x: Any) -> Any:
    """Return exp of a number or a row of them. Without AVX-512, NumPy's is far slower."""
    if np.ndim(x) != 1 or x.size < 64 * LANES:
        return np.exp(x)
    _fill_with_exp(np.ascontiguousarray(x), result := np.empty(x.size))
    return result


@kernel
def _fill_with_exp(x: Floats, out: Floats) -> None:
    for j in range(0, x.size, LANES):
        # The last vector overlaps the one before.
        start = min(j, x.size - LANES)
        store(out, start, exp(load(x, start)))


@inlined
def split(x: Vector) -> tuple[Vector, Vector]:
    """Split a positive, normal number into a mantissa from 1 to 2, and a power of two."""
    power = bits_or(out_of_exponent(x), _WHOLE) - (_WHOLE + _BIAS)
    return bits_or(bits_and(x, _MANTISSA), 1.0), power


@inlined
def log(x: Vector) -> Vector:
    """Return the natural logarithm of positive, normal numbers."""
    mantissa, power = split(x)
    halve = mantissa > math.sqrt(2)
    mantissa = where(halve, mantissa * 0.5, mantissa)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = spread(0.0)
    for coefficient in _ATANH_SERIES:
        series = fma(series, square, coefficient)
    return fma(where(halve, power + 1.0, power), math.log(2), series * ratio)


def _weideman_series(terms: int, length: float) -> tuple[float, ...]:
    """Return the coefficients of the polynomial p in `faddeeva`, where `length` is L."""
    angles = np.arange(1 - 2 * terms, 2 * terms) * np.pi / (2 * terms)
    t = length * np.tan(angles / 2)
    samples = np.exp(-(t**2)) * (length**2 + t**2)
    return tuple(math.fsum(samples * np.cos(k * angles)) / (4 * terms) for k in range(terms, 0, -1))


_TERMS = 32
_LENGTH = math.sqrt(_TERMS / math.sqrt(2))
_FADDEEVA_SERIES = tuple(_weideman_series(_TERMS, _LENGTH)[k::4] for k in range(4))


@inlined
def _complex_multiply_add(a: Complex, b: Complex, c: Complex) -> Complex:
    return fma(a[0], b[0], fma(-a[1], b[1], c[0])), fma(a[0], b[1], fma(a[1], b[0], c[1]))


@inlined
def _complex_multiply(a: Complex, b: Complex) -> Complex:
    return fma(a[0], b[0], -(a[1] * b[1])), fma(a[0], b[1], a[1] * b[0])


@inlined
def _real_polynomial(series: tuple[float, ...], z: Complex) -> Complex:
    """Evaluate a real polynomial at a complex z, in half the work of Horner's rule."""
    # It divides by the real quadratic that has z as a root.
    re, im = z
    twice_re, minus_norm = re + re, -fma(re, re, im * im)
    last, before = fma(twice_re, series[0], series[1]), spread(series[0])
    for coefficient in series[2:]:
        last, before = fma(twice_re, last, fma(minus_norm, before, coefficient)), last
    return fma(-re, before, last), im * before


@inlined
def faddeeva(x: Vector, y: Vector) -> Complex:
    """Return the Faddeeva function w(z) at z = x + iy, for y ≥ 0, to about 1e-13.

    It is the series of J. A. C. Weideman, SIAM J. Numer. Anal. 31 (1994) 1497: with
    u = 1 / (L − iz) and Z = (L + iz) u, it is w = u (1 / √π + 2 u p(Z)).
    """
    shifted = y + _LENGTH
    scale = 1.0 / fma(shifted, shifted, x * x)
    u = shifted * scale, x * scale
    z = fma(u[0], 2 * _LENGTH, -1.0), u[1] * (2 * _LENGTH)
    # p is split into four series in Z⁴, which the CPU works on side by side.
    fourth = _complex_multiply(_complex_multiply(z, z), _complex_multiply(z, z))
    p = _real_polynomial(_FADDEEVA_SERIES[0], fourth)
    p = _complex_multiply_add(p, z, _real_polynomial(_FADDEEVA_SERIES[1], fourth))
    p = _complex_multiply_add(p, z, _real_polynomial(_FADDEEVA_SERIES[2], fourth))
    p = _complex_multiply_add(p, z, _real_polynomial(_FADDEEVA_SERIES[3], fourth))
    re, im = _complex_multiply(u, p)
    return _complex_multiply(u, (fma(re, 2.0, 1 / math.sqrt(math.pi)), im + im))


@inlined
def normal_tail(z: Vector) -> Vector:
    """Return the probability that a standard normal variable exceeds |z|."""
    # It is exp(−y²) w(iy) / 2 at y = |z| / √2, where all in the series of `faddeeva` is real.
    u = 1.0 / fma(abs(z), math.sqrt(0.5), _LENGTH)
    ratio = fma(u, 2 * _LENGTH, -1.0)
    fourth, p = (ratio * ratio) * (ratio * ratio), spread(0.0)
    for series in _FADDEEVA_SERIES:
        part = spread(series[0])
        for coefficient in series[1:]:
            part = fma(part, fourth, coefficient)
        p = fma(p, ratio, part)
    return exp(-0.5 * z * z) * u * fma(u, p, 0.5 / math.sqrt(math.pi))
