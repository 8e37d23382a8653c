"""Taking Arrow arrays apart into leaves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from qfactor_cli.expressions.arrays import TEXT, Column, Flat, Lists
from qfactor_cli.io.source import Leaf


def is_text(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_list(kind: Any) -> bool:
    return isinstance(
        kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType
    ) and not isinstance(kind, pa.MapType)


def leaves_of(kind: Any, leaf: Leaf) -> Iterator[Leaf]:
    """The leaves of an array of this type. `leaf` describes the way to it."""
    types = pa.types
    if isinstance(kind, pa.BaseExtensionType):
        yield from leaves_of(kind.storage_type, leaf)
    elif types.is_dictionary(kind):
        yield from leaves_of(kind.value_type, leaf)
    elif types.is_struct(kind):
        for field in kind:
            inner = replace(leaf, name=f"{leaf.name}.{field.name}", path=(*leaf.path, field.name))
            yield from leaves_of(field.type, inner)
    elif _is_list(kind):
        size = getattr(kind, "list_size", None)
        yield from leaves_of(kind.value_type, replace(leaf, shape=(*leaf.shape, size)))
    elif is_text(kind):
        yield replace(leaf, dtype=TEXT)
    elif types.is_decimal(kind) or types.is_null(kind):
        yield replace(leaf, dtype=np.dtype(np.float64))
    elif types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        yield replace(leaf, dtype=_numpy_type(kind))
    else:
        yield replace(leaf, problem=f"it has the type {kind}")


def column_of(array: Any, path: tuple[str, ...] = ()) -> Column:
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return column_of(array.storage, path)
    if pa.types.is_dictionary(kind):
        return column_of(array.dictionary_decode(), path)
    if pa.types.is_struct(kind):
        # Unlike `field`, `flatten` passes a missing record on to its fields.
        return column_of(array.flatten()[kind.get_field_index(path[0])], path[1:])
    missing = array.is_null().to_numpy(zero_copy_only=False) if array.null_count else None
    if _is_list(kind):
        counts = array.value_lengths().fill_null(0).to_numpy()
        return Lists.packed(counts, column_of(array.flatten(), path), missing)
    if is_text(kind):
        encoded = array.cast(pa.large_string()).fill_null("").dictionary_encode()
        words = np.array(encoded.dictionary.to_pylist(), TEXT)
        return Flat(words[encoded.indices.to_numpy()], missing)
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        # Through text, since the direct cast does not always give the nearest float64.
        array = array.cast(pa.string()).cast(pa.float64())
    if missing is not None and not pa.types.is_floating(array.type):
        array = array.fill_null(False if pa.types.is_boolean(kind) else 0)
    return Flat(array.to_numpy(zero_copy_only=False), missing)


def _numpy_type(kind: Any) -> np.dtype[Any]:
    """Arrow's own conversion needs pandas in some versions."""
    if pa.types.is_boolean(kind):
        return np.dtype(np.bool_)
    code = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    return np.dtype(f"{code}{kind.bit_width // 8}")
