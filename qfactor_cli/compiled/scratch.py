"""Small arrays on the stack, so that a kernel can have temporaries without allocating.

They start undefined, live until their function returns, and must not be returned.
"""

from collections.abc import Callable
from typing import Any, cast

from numba.core import cgutils, types
from numba.extending import intrinsic

from qfactor_cli.arrays import Floats

SIZE = 48


def _on_stack(dimensions: int) -> Callable[[], Floats]:
    kind = types.Array(types.float64, dimensions, "C")

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = context.get_data_type(types.float64)
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array,
            data=cgutils.alloca_once(builder, number, size=SIZE**dimensions),
            shape=[cgutils.intp_t(SIZE)] * dimensions,
            strides=[cgutils.intp_t(8 * SIZE**axis) for axis in reversed(range(dimensions))],
            itemsize=8,
            meminfo=None,
        )
        return array._getvalue()

    def definition(_: Any) -> Any:
        return kind(), lower

    return cast(Callable[[], Floats], intrinsic(definition))


small_vector = _on_stack(1)
small_matrix = _on_stack(2)
