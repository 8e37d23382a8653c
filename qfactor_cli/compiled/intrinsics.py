"""How a SIMD type and its operations are declared to Numba.

`vectors` and `simd_float32` are both built on this. They give each operation as an *emitter*: a
function that takes LLVM's instruction builder and the operands, and writes the instructions.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from qfactor_cli.compiled.cache import cpu_features

Function = Callable[..., Any]
INT32, INT64 = ir.IntType(32), ir.IntType(64)


class SimdType(types.Type):  # type: ignore[misc]
    """Numba's type of an LLVM vector, which arrays of any of the `dtypes` can hold.

    A scalar operand is converted to the first of them.
    """

    def __init__(self, name: str, llvm_type: Any, *dtypes: Any) -> None:
        self.llvm_type, self.dtypes = llvm_type, dtypes
        super().__init__(name)


@register_model(SimdType)
class _SimdModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells Numba which LLVM type stands for a `SimdType`."""

    def __init__(self, manager: Any, kind: SimdType) -> None:
        super().__init__(manager, kind, kind.llvm_type)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name`, which returns the LLVM type `result`."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    """Emit a vector of the given lanes, which are numbered through `first` and then `second`."""
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(lanes))(list(lanes)))


def broadcast(builder: Any, scalar: Any, n_lanes: int) -> Any:
    """Emit a vector with the scalar in every lane."""
    vector = builder.insert_element(ir.VectorType(scalar.type, n_lanes)(None), scalar, INT32(0))
    return shuffle(builder, vector, vector, [0] * n_lanes)


def larger(builder: Any, a: Any, b: Any) -> Any:
    """Emit the larger of `a` and `b` in each lane, or `b` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def smaller(builder: Any, a: Any, b: Any) -> Any:
    """Emit the smaller of `a` and `b` in each lane, or `b` where either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def reduce_lanes(builder: Any, vector: Any, combine: Function) -> Any:
    """Emit one scalar from all lanes, by combining the lower half with the upper repeatedly."""
    half = n_lanes = vector.type.count
    while half := half // 2:
        upper = shuffle(builder, vector, vector, [lane % half + half for lane in range(n_lanes)])
        vector = combine(builder, vector, upper)
    return builder.extract_element(vector, INT32(0))


def store_at(builder: Any, address: Any, vector: Any) -> None:
    """Emit a store of all lanes, to an address that need only be aligned for one of them."""
    alignment = 8 if vector.type.element == ir.DoubleType() else 4
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=alignment)


def store_chosen_at(builder: Any, address: Any, vector: Any, bits: Any) -> None:
    """Emit a store, without gaps, of the lanes whose bits are set in the integer `bits`."""
    n_lanes = vector.type.count
    if "+avx512f" in cpu_features():
        mask_type = ir.VectorType(ir.IntType(1), n_lanes)
        mask = builder.bitcast(builder.trunc(bits, ir.IntType(n_lanes)), mask_type)
        name = f"llvm.x86.avx512.mask.compress.v{n_lanes}{vector.type.element.intrinsic_name}"
        store_at(builder, address, call(builder, name, vector.type, vector, vector, mask))
        return
    # Always write, and advance only if chosen: a branch here could not be predicted.
    for lane in map(bits.type, range(n_lanes)):
        builder.store(builder.extract_element(vector, lane), address)
        address = builder.gep(address, [builder.and_(builder.lshr(bits, lane), bits.type(1))])


def _convert(context: Any, builder: Any, values: Any, given: Any, wanted: Any) -> list[Any]:
    """Convert operands from their `given` types to those `wanted`. A scalar fills every lane."""

    def convert(value: Any, source: Any, target: Any) -> Any:
        if isinstance(target, SimdType) and not isinstance(source, SimdType):
            scalar = context.cast(builder, value, source, target.dtypes[0])
            return broadcast(builder, scalar, target.llvm_type.count)
        return context.cast(builder, value, source, target)

    return [convert(*operand) for operand in zip(values, given, wanted, strict=True)]


def _lowering(signature: Any, emit: Function) -> Function:
    """Wrap an emitter for Numba, so that it gets its operands in the types of `signature`."""
    return lambda context, builder, given, values: emit(
        builder, *_convert(context, builder, values, given.args, signature.args)
    )


def _declare(result: Any, lower: Function) -> Function:
    """Return a new function that kernels can call, whose machine code `lower` writes."""

    def function(*_: Any) -> Any:
        raise TypeError("vector operations exist only in compiled code")

    type_callable(function)(lambda _: lambda a=None, b=None, c=None, d=None: result)
    lower_builtin(function, types.VarArg(types.Any))(lower)
    return function


def overload(operator: Any, signature: Any, emit: Function) -> None:
    """Extend a Python operator to the vectors of `signature`. One of two may be a scalar."""
    kind = signature.args[0]

    def result_type(left: Any, right: Any = None) -> Any:
        return signature.return_type if kind in (left, right) else None

    type_callable(operator)(lambda _: result_type)
    for operands in product((kind, types.Number), repeat=len(signature.args)):
        if kind in operands:
            lower_builtin(operator, *operands)(_lowering(signature, emit))


def operation(signature: Any, emit: Function) -> Function:
    """Return a function for kernels that has this signature and compiles to `emit`."""
    return _declare(signature.return_type, _lowering(signature, emit))


def memory_operation(kind: SimdType, signature: Any, emit: Function, n_lanes: int = 0) -> Function:
    """Return a function for kernels that takes an array, an index and the operands of `signature`.

    `emit` gets the address of that element, then the operands. NUMBA_BOUNDSCHECK=1 checks that
    `n_lanes` elements from there lie in the array: by default, one vector of type `kind`.
    """

    def lower(context: Any, builder: Any, given: Any, values: Any) -> Any:
        array_type, index_type, *others = given.args
        if (array_type.ndim, array_type.layout) != (1, "C") or array_type.dtype not in kind.dtypes:
            raise TypeError(f"a {kind} lives in a contiguous row of {kind.dtypes}: {array_type}")
        array = context.make_array(array_type)(context, builder, values[0])
        start = context.cast(builder, values[1], index_type, types.intp)
        if numba.config.BOUNDSCHECK:
            last = builder.add(start, start.type((n_lanes or kind.llvm_type.count) - 1))
            for index in (start, last):
                cgutils.do_boundscheck(context, builder, index, array.nitems)
        address = builder.gep(array.data, [start])
        address = builder.bitcast(address, kind.llvm_type.element.as_pointer())
        operands = _convert(context, builder, values[2:], others, signature.args)
        return emit(builder, address, *operands)

    return _declare(signature.return_type, lower)


def load_and_store(kind: SimdType) -> tuple[Function, Function]:
    """Return `load(array, start)` and `store(array, start, vector)` for one type of vector."""

    def load_at(builder: Any, address: Any) -> Any:
        address = builder.bitcast(address, kind.llvm_type.as_pointer())
        return builder.load(address, align=kind.dtypes[0].bitwidth // 8)

    load = memory_operation(kind, kind(), load_at)
    return load, memory_operation(kind, types.void(kind), store_at)
