"""A short string that changes when a file's content does."""

import io

import xxhash

from qfactor_cli.io.access import open_access
from qfactor_cli.io.locations import is_url, split_tree

WHOLE_FILE_BYTES = 1 << 30
BLOCK_BYTES = 1 << 18
LOCAL_SAMPLES = 1024
REMOTE_SAMPLES = 16


def fingerprint(location: str) -> str:
    """Return a file's size with a hash of its content, or of samples if it is large or remote."""
    path, _ = split_tree(location)
    digest = xxhash.xxh3_128()
    with open_access(path) as access, access.open() as file:
        size = file.seek(0, io.SEEK_END)
        sampled = is_url(path) or size > WHOLE_FILE_BYTES
        samples = REMOTE_SAMPLES if is_url(path) else LOCAL_SAMPLES
        starts = list(range(0, size, BLOCK_BYTES))
        if sampled and len(starts) > samples:
            # Both ends are among the samples: that is where ROOT and Parquet keep their indices.
            starts = [(size - BLOCK_BYTES) * i // (samples - 1) for i in range(samples)]
        for start in starts:
            file.seek(start)
            digest.update(file.read(BLOCK_BYTES))
    return f"{'sampled:' if sampled else ''}{size}:{digest.hexdigest()}"
