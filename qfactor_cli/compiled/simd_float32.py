"""Sixteen single-precision numbers at a time, for kernels.

`Singles` take + − × ÷ and `abs`, with each other only. A comparison gives a plain integer with one
bit for each lane. The lanes can also carry uint32 from one array to another, untouched.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from qfactor_cli.compiled.cache import cpu_features
from qfactor_cli.compiled.vectors import aligned_zeros

WIDTH = 16

Singles: TypeAlias = Any
Floats32: TypeAlias = NDArray[np.float32]
Counts32: TypeAlias = NDArray[np.uint32]

_INT, _LONG = ir.IntType(32), ir.IntType(64)
_FLOATS, _HALF = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.FloatType(), WIDTH // 2)
_WORDS, _HALF_WORDS = ir.VectorType(_INT, WIDTH), ir.VectorType(_INT, WIDTH // 2)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)


class _SinglesType(types.Type):  # type: ignore[misc]
    """Numba's type of a vector of float32."""


_singles = _SinglesType("Singles")


@register_model(_SinglesType)
class _SinglesModel(models.PrimitiveModel):  # type: ignore[misc]
    """Its form in LLVM."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(lanes))(list(lanes)))


def _everywhere(builder: Any, value: Any) -> Any:
    lanes = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _INT(0))
    return _shuffle(builder, lanes, lanes, [0] * WIDTH)


def _overload(function: Any, operands: int, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any = _singles) -> Any:
        return _singles if left == right == _singles else None

    type_callable(function)(lambda _: typer)
    lower = lower_builtin(function, *[_SinglesType] * operands)
    lower(lambda _, builder, signature, values: emit(builder, *values))


_overload(operator.add, 2, ir.IRBuilder.fadd)
_overload(operator.sub, 2, ir.IRBuilder.fsub)
_overload(operator.mul, 2, ir.IRBuilder.fmul)
_overload(operator.truediv, 2, ir.IRBuilder.fdiv)
_overload(abs, 1, lambda builder, value: _call(builder, "llvm.fabs.v16f32", _FLOATS, value))


def _operation(result: Any, *kinds: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A function for kernels, from one that emits its instructions given a builder. Numbers are
    converted to `kinds`, and an array and the index after it become one address."""

    def decorate(emit: Callable[..., Any]) -> Callable[..., Any]:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *values)

        def operation(*_: Any) -> Any:
            raise TypeError("vector operations exist only in compiled code")

        def typer(a: Any = None, b: Any = None) -> Any:
            given = [kind for kind in (a, b) if kind is not None]
            return result(*(kinds or given))

        type_callable(operation)(lambda _: typer)
        lower_builtin(operation, types.VarArg(types.Any))(lower)
        return operation

    return decorate


@_operation(_singles, types.float32)
def repeated(builder: Any, value: Any) -> Any:
    return _everywhere(builder, value)


@_operation(_singles, types.int64)
def numbered_from(builder: Any, first: Any) -> Any:
    """Consecutive uint32."""
    words = builder.add(_everywhere(builder, builder.trunc(first, _INT)), _WORDS([*range(WIDTH)]))
    return builder.bitcast(words, _FLOATS)


@_operation(_singles)
def narrowed(builder: Any, first: Any, second: Any) -> Any:
    """Two `Vector`s, rounded."""
    return builder.fptrunc(_shuffle(builder, first, second, range(WIDTH)), _FLOATS)


@_operation(_singles)
def add_square(builder: Any, total: Any, value: Any) -> Any:
    return _call(builder, "llvm.fmuladd.v16f32", _FLOATS, value, value, total)


@_operation(_singles)
def square_root(builder: Any, value: Any) -> Any:
    return _call(builder, "llvm.sqrt.v16f32", _FLOATS, value)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


larger = _operation(_singles)(_larger)
"""The second, if either is NaN."""


@_operation(_singles)
def smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_operation(_singles)
def zero_above(builder: Any, value: Any, limit: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<=", value, limit), value, _FLOATS(None))


@_operation(types.float64)
def largest_lane(builder: Any, value: Any) -> Any:
    for half in (8, 4, 2, 1):
        upper = _shuffle(builder, value, value, [lane % half + half for lane in range(WIDTH)])
        value = _larger(builder, value, upper)
    return builder.fpext(builder.extract_element(value, _INT(0)), ir.DoubleType())


@_operation(types.int64)
def at_most(builder: Any, a: Any, b: Any) -> Any:
    """A bit for each lane in which a ≤ b."""
    return builder.zext(builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(WIDTH)), _LONG)


@_operation(types.int64, types.int64)
def count_bits(builder: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


def _address(context: Any, builder: Any, signature: Any, values: Any, width: int = WIDTH) -> Any:
    """Where the lanes start. With NUMBA_BOUNDSCHECK=1, all of them must lie in the array."""
    kind = signature.args[0]
    if kind.layout != "C" or kind.dtype not in (types.float32, types.uint32):
        raise TypeError(f"singles live in contiguous float32 or uint32, not in {kind}")
    array = context.make_array(kind)(context, builder, values[0])
    start = context.cast(builder, values[1], signature.args[1], types.intp)
    if numba.config.BOUNDSCHECK:
        for index in (start, builder.add(start, start.type(width - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [start]), ir.FloatType().as_pointer())


def _write(builder: Any, value: Any, address: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)


def _in_memory(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(prefer_literal=False)(definition))


@_in_memory
def read(_: Any, array: Any, start: Any) -> Any:
    """`array.flat[start : start + WIDTH]`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return _singles(array, start), lower


@_in_memory
def read_one(_: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]` in every lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _everywhere(builder, builder.load(_address(context, builder, signature, values, 1)))

    return _singles(array, index), lower


@_in_memory
def write(_: Any, array: Any, start: Any, value: Any) -> Any:
    """`array.flat[start : start + WIDTH] = value`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _write(builder, values[2], _address(context, builder, signature, values))

    return types.void(array, start, _singles), lower


def _packing_order(builder: Any, byte: Any) -> Any:
    """The lanes whose bits are set in a byte, from a table."""
    if (table := builder.module.globals.get("packing_orders")) is None:
        bits = np.arange(256)[:, None] >> np.arange(8) & 1
        orders = np.argsort(-bits, axis=1, kind="stable").astype(np.uint8)
        content = cgutils.make_bytearray(orders.tobytes())
        table = cgutils.global_constant(builder.module, "packing_orders", content)
    rows = builder.bitcast(table, ir.VectorType(ir.IntType(8), 8).as_pointer())
    return builder.zext(builder.load(builder.gep(rows, [byte]), align=1), _HALF_WORDS)


@_in_memory
def write_chosen(_: Any, array: Any, start: Any, value: Any, bits: Any) -> Any:
    """Write the lanes whose bits are set from `start` on. The rest of WIDTH is left undefined."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, (lanes, chosen) = _address(context, builder, signature, values), values[2:]
        if "+avx512f" in cpu_features():
            mask = builder.bitcast(builder.trunc(chosen, ir.IntType(WIDTH)), _BITS)
            name = "llvm.x86.avx512.mask.compress.v16f32"
            _write(builder, _call(builder, name, _FLOATS, lanes, lanes, mask), address)
        elif "+avx2" in cpu_features():
            for first in (0, 8):
                byte = builder.and_(builder.lshr(chosen, _LONG(first)), _LONG(255))
                half = _shuffle(builder, lanes, lanes, range(first, first + 8))
                order = _packing_order(builder, byte)
                _write(builder, _call(builder, "llvm.x86.avx2.permps", _HALF, half, order), address)
                address = builder.gep(address, [builder.ctpop(byte)])
        else:
            # Always write, and move on only if chosen: a branch here could not be predicted.
            for lane in map(_LONG, range(WIDTH)):
                builder.store(builder.extract_element(lanes, lane), address)
                address = builder.gep(address, [builder.and_(builder.lshr(chosen, lane), _LONG(1))])

    return types.void(array, start, _singles, types.int64), lower


@_in_memory
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of `array.flat[index]`, which need not exist."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))

    return types.void(array, types.intp), lower


def aligned_singles(size: int) -> Floats32:
    """Zeros that start on a cache line."""
    return aligned_zeros((size + 1) // 2).view(np.float32)[:size]
