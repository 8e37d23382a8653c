"""Small arrays on the stack, and pointers to named tuples, so that kernels never allocate or copy.

The arrays start undefined, live until their function returns, and must not be returned.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.vectors import LANES

SIZE = 48
T = TypeVar("T")


def _on_stack(*shape: int) -> Callable[[], Floats]:
    """Return a function for kernels that makes a float64 array of this shape on the stack."""
    kind = types.Array(types.float64, len(shape), "C")

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = context.get_data_type(types.float64)
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array,
            data=cgutils.alloca_once(builder, number, size=math.prod(shape)),
            shape=[cgutils.intp_t(length) for length in shape],
            strides=[cgutils.intp_t(8 * math.prod(shape[k + 1 :])) for k in range(len(shape))],
            itemsize=8,
            meminfo=None,
        )
        return array._getvalue()

    def definition(_: Any) -> Any:
        return kind(), lower

    return cast(Callable[[], Floats], intrinsic(definition))


small_vector = _on_stack(SIZE)
small_matrix = _on_stack(SIZE, SIZE)
small_vectors = _on_stack(SIZE * (SIZE + 5) // 2, LANES)
"""Room for a vector for each entry of a triangular matrix, and of two more rows."""


class _Reference(types.Type):  # type: ignore[misc]
    """The type of a pointer to a named tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.target.instance_class.__name__, ()


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells Numba that LLVM holds a reference as one pointer."""

    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    """Tells Numba the types of a reference's fields. An inner named tuple is a reference too."""

    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        field = reference.target[reference.target.fields.index(name)]
        return _Reference(field) if isinstance(field, types.NamedTuple) else field


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    """Emit the code that reads the field `name` through a pointer to a named tuple."""
    position = kind.target.fields.index(name)
    address = cgutils.gep_inbounds(builder, pointer, 0, position)
    return address if isinstance(kind.target[position], types.NamedTuple) else builder.load(address)


def _by_reference(_: Any, value: Any) -> Any:
    """Tell Numba how to compile `by_reference`: copy the tuple to the stack, and point to it."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return _Reference(value)(value), lower


def by_reference(value: T) -> T:
    """Return a pointer to a named tuple, which stands for it until the kernel returns."""
    raise TypeError("references exist only in compiled code")


by_reference = cast(Any, intrinsic(_by_reference))  # noqa: F811
