"""Passing a named tuple of arrays between helpers as one pointer, not as hundreds of words."""

from typing import Any, TypeVar, cast

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

T = TypeVar("T")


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
    position = kind.target.fields.index(name)
    address = cgutils.gep_inbounds(builder, pointer, 0, position)
    return address if isinstance(kind.target[position], types.NamedTuple) else builder.load(address)


def _by_reference(_: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return _Reference(value)(value), lower


def by_reference(value: T) -> T:
    """Return a pointer to a named tuple, which stands for it until the kernel returns."""
    raise TypeError("references exist only in compiled code")


by_reference = cast(Any, intrinsic(_by_reference))  # noqa: F811
