"""Arrays too large to keep in memory, which lie in a file and are worked on a block at a time."""

import math
import mmap
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar
from weakref import WeakSet

import numpy as np
from numpy.typing import DTypeLike

from qfactor_cli.arrays import Records
from qfactor_cli.errors import QFactorError

LARGE_BYTES = 1 << 28

T = TypeVar("T")

_mappings: WeakSet[mmap.mmap] = WeakSet()


def zeros(shape: tuple[int, ...], dtype: DTypeLike, folder: Path | None) -> Records:
    """Return an array of zeros. A large one is mapped to a nameless file in `folder`, if given."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if folder is None or size < LARGE_BYTES or not hasattr(os, "posix_fallocate"):
        return np.zeros(shape, dtype)
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            # A disk that filled up later would end the process without a word.
            os.posix_fallocate(file.fileno(), 0, size)
            memory = mmap.mmap(file.fileno(), size)
    except OSError as error:
        raise QFactorError(
            f"Cannot keep {size / 1e9:.1f} GB in {folder}: {error.strerror}. Make room, or choose "
            "another place with --work-dir."
        ) from None
    _mappings.add(memory)
    return np.ndarray(shape, dtype, memory)


def releasing(blocks: Iterable[T], every: int = 1) -> Iterator[T]:
    """Yield the blocks. Before every `every`th, free the memory that file-backed arrays use."""
    for number, block in enumerate(blocks):
        if not number % every:
            for memory in list(_mappings):
                memory.madvise(mmap.MADV_DONTNEED)
        yield block
