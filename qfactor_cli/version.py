"""The program's version, and that of the files it writes."""

from functools import cache
from pathlib import Path

__version__ = "0.3.0"

# Raise this when a stored output would be read differently, and keep the older ones readable.
FORMAT_VERSION = 2


@cache
def source_files() -> dict[Path, bytes]:
    """Return the text of every Python file of qfactor, by its path, in a fixed order."""
    return {path: path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))}
