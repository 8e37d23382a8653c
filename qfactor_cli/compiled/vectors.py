"""Eight numbers at a time, for kernels.

A `Vector` takes + − × ÷, `abs` and comparisons, with another or with a plain number. LLVM maps it
onto whatever registers the CPU has. Spelling this out, rather than hoping that a loop gets
vectorised, also fixes the order of every sum, so results do not depend on how work is divided.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.cache import cpu_features
from qfactor_cli.compiled.jit import inlined

LANES = 8

Vector: TypeAlias = Any

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_BITS = ir.VectorType(ir.IntType(1), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    """The type of a vector of numbers, or of a mask with one bit for each."""


_vector, _mask = _LanesType("Vector"), _LanesType("Mask")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    """Its form in LLVM."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _vector else _BITS)


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(_INT, LANES)(lanes))


def _operand(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """A vector as it is, or a plain number in every lane."""
    if isinstance(kind, _LanesType):
        return value
    value = context.cast(builder, value, kind, types.float64)
    return _shuffle(builder, builder.insert_element(_FLOATS(None), value, _INT(0)), [0] * LANES)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_operand(context, builder, *pair) for pair in pairs))

    return lower


def _binary(functions: list[Any], result: Any, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        return result if isinstance(left, _LanesType) or isinstance(right, _LanesType) else None

    pairs = [(_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)]
    for function in functions:
        type_callable(function)(lambda _: typer)
        for pair in pairs:
            lower_builtin(function, *pair)(_lowering(emit))


def _unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda value: _vector if value == _vector else None)
    lower_builtin(function, _LanesType)(_lowering(emit))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


_binary([operator.add, operator.iadd], _vector, ir.IRBuilder.fadd)
_binary([operator.sub, operator.isub], _vector, ir.IRBuilder.fsub)
_binary([operator.mul, operator.imul], _vector, ir.IRBuilder.fmul)
_binary([operator.truediv], _vector, ir.IRBuilder.fdiv)
_binary([operator.and_], _mask, ir.IRBuilder.and_)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "ne": "!="}.items():
    _binary([getattr(operator, _name)], _mask, _comparison(_symbol))
_unary(operator.neg, ir.IRBuilder.fneg)
_unary(abs, lambda builder, value: _call(builder, "llvm.fabs.v8f64", _FLOATS, value))


def _operation(result: Any, emit: Callable[..., Any]) -> Callable[..., Any]:
    """A function for kernels, from one that emits its instructions given a builder."""

    def operation(*_: Any) -> Any:
        raise TypeError("vector operations exist only in compiled code")

    def typer(a: Any = None, b: Any = None, c: Any = None) -> Any:
        return result

    type_callable(operation)(lambda _: typer)
    lower_builtin(operation, types.VarArg(types.Any))(_lowering(emit))
    return operation


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        for half in (4, 2, 1):
            upper = _shuffle(builder, value, [lane % half + half for lane in range(LANES)])
            value = combine(builder, value, upper)
        return builder.extract_element(value, _INT(0))

    return _operation(types.float64, emit)


def _count(builder: Any, mask: Any) -> Any:
    bits = builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))
    return builder.ctpop(bits)


def _shifted(shift: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        return builder.bitcast(shift(builder, builder.bitcast(value, _WORDS), _WORDS(52)), _FLOATS)

    return _operation(_vector, emit)


def _bitwise(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        words = combine(builder, builder.bitcast(a, _WORDS), builder.bitcast(b, _WORDS))
        return builder.bitcast(words, _FLOATS)

    return _operation(_vector, emit)


spread = _operation(_vector, lambda _, value: value)
counting_from = _operation(_vector, lambda b, x: b.fadd(x, _FLOATS([*map(float, range(LANES))])))
fma = _operation(_vector, lambda b, *abc: _call(b, "llvm.fmuladd.v8f64", _FLOATS, *abc))
where = _operation(_vector, ir.IRBuilder.select)
maximum = _operation(_vector, _larger)
minimum = _operation(_vector, _smaller)
total = _reduction(ir.IRBuilder.fadd)
largest = _reduction(_larger)
smallest = _reduction(_smaller)
count = _operation(types.int64, _count)
# These treat each number as its 64 bits, of which the mantissa takes the lowest 52.
into_exponent = _shifted(ir.IRBuilder.shl)
out_of_exponent = _shifted(ir.IRBuilder.lshr)
bits_and = _bitwise(ir.IRBuilder.and_)
bits_or = _bitwise(ir.IRBuilder.or_)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Where a vector starts. With NUMBA_BOUNDSCHECK=1, all of it must lie in the array."""
    kind = signature.args[0]
    if (kind.ndim, kind.layout, kind.dtype) != (1, "C", types.float64):
        raise TypeError(f"vectors live in contiguous rows of float64, not in {kind}")
    array = context.make_array(kind)(context, builder, values[0])
    start = context.cast(builder, values[1], signature.args[1], types.intp)
    if numba.config.BOUNDSCHECK:
        for index in (start, builder.add(start, start.type(LANES - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.gep(array.data, [start])


def _in_memory(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(prefer_literal=False)(definition))


@_in_memory
def load(_: Any, array: Any, start: Any) -> Any:
    """`array[start : start + LANES]`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=8)

    return _vector(array, start), lower


@_in_memory
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """`array[start : start + LANES] = value`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        lanes = _operand(context, builder, value, values[2])
        builder.store(lanes, builder.bitcast(address, _FLOATS.as_pointer()), align=8)

    return types.void(array, start, value), lower


@_in_memory
def store_chosen(_: Any, array: Any, start: Any, value: Any, mask: Any) -> Any:
    """Write `value[mask]` from `start` on. The rest of that vector's room is left undefined."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        lanes, chosen = values[2:]
        if "+avx512f" in cpu_features():
            name = "llvm.x86.avx512.mask.compress.v8f64"
            packed = _call(builder, name, _FLOATS, lanes, lanes, chosen)
            builder.store(packed, builder.bitcast(address, _FLOATS.as_pointer()), align=8)
            return
        # Always write, and move on only if chosen: a branch here could not be predicted.
        bits = builder.zext(builder.bitcast(chosen, ir.IntType(LANES)), _INT)
        for lane in map(_INT, range(LANES)):
            builder.store(builder.extract_element(lanes, lane), address)
            address = builder.gep(address, [builder.and_(builder.lshr(bits, lane), _INT(1))])

    return types.void(array, start, value, mask), lower


@inlined
def padded(size: int) -> int:
    """`size` rounded up to whole vectors."""
    return (size + LANES - 1) // LANES * LANES


def aligned_zeros(*shape: int) -> Floats:
    """An array that starts on a cache line; a vector that straddles two loads at half the speed."""
    size = math.prod(shape)
    room = np.zeros(size + LANES)
    skip = -room.ctypes.data // room.itemsize % LANES
    return room[skip : skip + size].reshape(shape)
