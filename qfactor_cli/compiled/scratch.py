"""Small arrays on the stack, so that a kernel can have temporaries without allocating.

They start undefined, live until their function returns, and must not be returned.
"""

import math
from collections.abc import Callable
from typing import Any, cast

from numba.core import cgutils, types
from numba.extending import intrinsic

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.vectors import LANES

SIZE = 48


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
