"""SIMD arithmetic for kernels, on eight float64 at a time.

A `Vector` takes + − × ÷, `abs` and comparisons, with another or with a scalar. LLVM maps it onto
whatever registers the CPU has. Spelling this out, rather than hoping that a loop gets vectorised,
also fixes the order of every sum, so results do not depend on how work is divided.
"""

import math
import operator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import types

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled import intrinsics
from qfactor_cli.compiled.intrinsics import INT32, INT64, Function, call, operation, overload
from qfactor_cli.compiled.jit import inlined

LANES = 8

Vector: TypeAlias = Any

_FLOATS, _WORDS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(INT64, LANES)
VECTOR = intrinsics.SimdType("Vector", _FLOATS, types.float64)
_MASK = intrinsics.SimdType("Mask", ir.VectorType(ir.IntType(1), LANES))
_UNARY, _BINARY = VECTOR(VECTOR), VECTOR(VECTOR, VECTOR)


def _comparison(symbol: str) -> Function:
    """Return the emitter of a comparison such as `<`, which is false where either side is NaN."""
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


for _name in ("add", "sub", "mul"):
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        overload(_operator, _BINARY, getattr(ir.IRBuilder, f"f{_name}"))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "ne": "!="}.items():
    overload(getattr(operator, _name), _MASK(VECTOR, VECTOR), _comparison(_symbol))
overload(operator.truediv, _BINARY, ir.IRBuilder.fdiv)
overload(operator.and_, _MASK(_MASK, _MASK), ir.IRBuilder.and_)
overload(operator.neg, _UNARY, ir.IRBuilder.fneg)
overload(abs, _UNARY, lambda builder, x: call(builder, "llvm.fabs.v8f64", _FLOATS, x))


def _reduction(combine: Function) -> Function:
    """Return a function for kernels that combines the lanes of a vector into one number."""
    return operation(types.float64(VECTOR), partial(intrinsics.reduce_lanes, combine=combine))


def _bitwise(signature: Any, combine: Function) -> Function:
    """Return a function for kernels that applies an integer instruction to each number's bits."""

    def emit(builder: Any, *vectors: Any) -> Any:
        words = [builder.bitcast(vector, _WORDS) for vector in vectors]
        return builder.bitcast(combine(builder, *words), _FLOATS)

    return operation(signature, emit)


def _as_integer(builder: Any, mask: Any, integer_type: Any) -> Any:
    """Emit an integer with one bit for each lane of the mask."""
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), integer_type)


def _store_chosen(builder: Any, address: Any, vector: Any, mask: Any) -> None:
    """Emit a store of `vector[mask]`. The rest of one vector's room is left undefined."""
    intrinsics.store_chosen_at(builder, address, vector, _as_integer(builder, mask, INT32))


spread = operation(_UNARY, lambda _, x: x)
"""`spread(x)` has the scalar x in every lane."""
counting_from = operation(_UNARY, lambda b, x: b.fadd(x, _FLOATS([*map(float, range(LANES))])))
"""`counting_from(x)` has the lanes x, x + 1, x + 2 and so on."""
fma = operation(VECTOR(*[VECTOR] * 3), lambda b, *xs: call(b, "llvm.fmuladd.v8f64", _FLOATS, *xs))
"""`fma(a, b, c)` is a × b + c, rounded only once if the CPU can do that."""
where = operation(VECTOR(_MASK, VECTOR, VECTOR), ir.IRBuilder.select)
maximum = operation(_BINARY, intrinsics.larger)
minimum = operation(_BINARY, intrinsics.smaller)
# These four give one number for all the lanes. `count` gives how many of a mask are true.
total = _reduction(ir.IRBuilder.fadd)
largest = _reduction(intrinsics.larger)
smallest = _reduction(intrinsics.smaller)
count = operation(types.int64(_MASK), lambda b, mask: b.ctpop(_as_integer(b, mask, INT64)))
# These treat each number as its 64 bits, of which the mantissa takes the lowest 52.
into_exponent = _bitwise(_UNARY, lambda builder, words: builder.shl(words, _WORDS(52)))
out_of_exponent = _bitwise(_UNARY, lambda builder, words: builder.lshr(words, _WORDS(52)))
bits_and = _bitwise(_BINARY, ir.IRBuilder.and_)
bits_or = _bitwise(_BINARY, ir.IRBuilder.or_)
# These take an array and an index first, and work on `array[index : index + LANES]`.
load, store = intrinsics.load_and_store(VECTOR)
store_chosen = intrinsics.memory_operation(VECTOR, types.void(VECTOR, _MASK), _store_chosen)


@inlined
def padded(size: int) -> int:
    """Round `size` up to a multiple of LANES."""
    return (size + LANES - 1) // LANES * LANES


def aligned_zeros(*shape: int) -> Floats:
    """Return zeros that start on a cache line. A vector that straddles two loads half as fast."""
    size = math.prod(shape)
    buffer = np.zeros(size + LANES)
    skip = -buffer.ctypes.data // buffer.itemsize % LANES
    return buffer[skip : skip + size].reshape(shape)
