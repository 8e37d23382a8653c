"""SIMD arithmetic for the neighbour search, on sixteen float32 at a time.

A `Vector32` takes + − × ÷ and `abs`, and the functions that share a name with those of `vectors`
do the same. A mask is an integer with one bit for each lane. The lanes can also carry uint32 from
one array to another, untouched.
"""

import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from qfactor_cli.compiled import intrinsics
from qfactor_cli.compiled.cache import cpu_features
from qfactor_cli.compiled.intrinsics import INT32, INT64, broadcast, call, operation, overload
from qfactor_cli.compiled.vectors import VECTOR, aligned_zeros

WIDTH = 16

Vector32: TypeAlias = Any
Floats32: TypeAlias = NDArray[np.float32]
Indices32: TypeAlias = NDArray[np.uint32]

_FLOATS, _WORDS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(INT32, WIDTH)
_VECTOR32 = intrinsics.SimdType("Vector32", _FLOATS, types.float32, types.uint32)
_UNARY, _BINARY = _VECTOR32(_VECTOR32), _VECTOR32(_VECTOR32, _VECTOR32)

overload(operator.add, _BINARY, ir.IRBuilder.fadd)
overload(operator.sub, _BINARY, ir.IRBuilder.fsub)
overload(operator.mul, _BINARY, ir.IRBuilder.fmul)
overload(operator.truediv, _BINARY, ir.IRBuilder.fdiv)
overload(abs, _UNARY, lambda builder, x: call(builder, "llvm.fabs.v16f32", _FLOATS, x))


def _is_avx2() -> bool:
    """Tell whether the CPU has AVX2 and nothing wider."""
    return "+avx2" in cpu_features() and "+avx512f" not in cpu_features()


def _indices_from(builder: Any, first: Any) -> Any:
    firsts = broadcast(builder, builder.trunc(first, INT32), WIDTH)
    return builder.bitcast(builder.add(firsts, _WORDS([*range(WIDTH)])), _FLOATS)


def _to_float32(builder: Any, first: Any, second: Any) -> Any:
    """Emit the lanes of two float64 vectors, rounded to float32."""
    return builder.fptrunc(intrinsics.shuffle(builder, first, second, range(WIDTH)), _FLOATS)


def _zero_above(builder: Any, vector: Any, limit: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<=", vector, limit), vector, _FLOATS(None))


def _largest(builder: Any, vector: Any) -> Any:
    lane = intrinsics.reduce_lanes(builder, vector, intrinsics.larger)
    return builder.fpext(lane, ir.DoubleType())


def _as_mask(builder: Any, truths: Any) -> Any:
    """Emit the integer that has a bit for each lane of a comparison."""
    if not _is_avx2():
        return builder.zext(builder.bitcast(truths, ir.IntType(WIDTH)), INT64)
    # LLVM would pack the two registers into one first, which takes twice as long.
    signs = builder.bitcast(builder.sext(truths, _WORDS), _FLOATS)
    halves = (intrinsics.shuffle(builder, signs, signs, range(k, k + 8)) for k in (0, 8))
    low, high = (call(builder, "llvm.x86.avx.movmsk.ps.256", INT32, half) for half in halves)
    return builder.zext(builder.or_(low, builder.shl(high, INT32(8))), INT64)


def _at_most(builder: Any, a: Any, b: Any) -> Any:
    """Emit the mask of the lanes in which a ≤ b."""
    return _as_mask(builder, builder.fcmp_ordered("<=", a, b))


def _not_zero(builder: Any, vector: Any) -> Any:
    """Emit the mask of the lanes whose uint32 is not 0."""
    words = builder.bitcast(vector, _WORDS)
    return _as_mask(builder, builder.icmp_unsigned("!=", words, _WORDS(None)))


def _chosen_first(builder: Any, byte: Any) -> Any:
    """Emit an order of eight lanes that starts with those whose bits are set, from a table."""
    if (table := builder.module.globals.get("packing_orders")) is None:
        bits = np.arange(256)[:, None] >> np.arange(8) & 1
        orders = np.argsort(-bits, axis=1, kind="stable").astype(np.uint8)
        content = cgutils.make_bytearray(orders.tobytes())
        table = cgutils.global_constant(builder.module, "packing_orders", content)
    rows = builder.bitcast(table, ir.VectorType(ir.IntType(8), 8).as_pointer())
    return builder.zext(builder.load(builder.gep(rows, [byte]), align=1), ir.VectorType(INT32, 8))


def _store_chosen(builder: Any, address: Any, vector: Any, mask: Any) -> None:
    """Emit a store of `vector[mask]`. The rest of one vector's room is left undefined."""
    if not _is_avx2():
        intrinsics.store_chosen_at(builder, address, vector, mask)
        return
    for first in (0, 8):
        byte = builder.and_(builder.lshr(mask, INT64(first)), INT64(255))
        half = intrinsics.shuffle(builder, vector, vector, range(first, first + 8))
        half = call(builder, "llvm.x86.avx2.permps", half.type, half, _chosen_first(builder, byte))
        intrinsics.store_at(builder, address, half)
        address = builder.gep(address, [builder.ctpop(byte)])


spread = operation(_UNARY, lambda _, x: x)
indices_from = operation(_VECTOR32(types.int64), _indices_from)
to_float32 = operation(_VECTOR32(VECTOR, VECTOR), _to_float32)
add_square = operation(_BINARY, lambda b, a, x: call(b, "llvm.fmuladd.v16f32", _FLOATS, x, x, a))
"""`add_square(a, x)` is a + x²."""
sqrt = operation(_UNARY, lambda builder, x: call(builder, "llvm.sqrt.v16f32", _FLOATS, x))
maximum = operation(_BINARY, intrinsics.larger)
minimum = operation(_BINARY, intrinsics.smaller)
zero_above = operation(_BINARY, _zero_above)
largest = operation(types.float64(_VECTOR32), _largest)
at_most = operation(types.int64(_VECTOR32, _VECTOR32), _at_most)
not_zero = operation(types.int64(_VECTOR32), _not_zero)
count = operation(types.int64(types.int64), ir.IRBuilder.ctpop)
load, store = intrinsics.load_and_store(_VECTOR32)
store_chosen = intrinsics.memory_operation(
    _VECTOR32, types.void(_VECTOR32, types.int64), _store_chosen
)
load_one = intrinsics.memory_operation(
    _VECTOR32, _VECTOR32(), lambda b, address: broadcast(b, b.load(address), WIDTH), n_lanes=1
)
"""`load_one(array, index)` has `array[index]` in every lane."""


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask the CPU for the cache line of `array.flat[index]`, which need not exist."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(3), INT32(1))

    return types.void(array, types.intp), lower


prefetch: intrinsics.Function = intrinsic(prefer_literal=False)(_prefetch)


def aligned_zeros32(size: int) -> Floats32:
    """Return float32 zeros that start on a cache line."""
    return aligned_zeros((size + 1) // 2).view(np.float32)[:size]
