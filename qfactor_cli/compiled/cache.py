"""Where compiled kernels are kept between runs."""

import atexit
import hashlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
from llvmlite import binding

from qfactor_cli.files import atomic
from qfactor_cli.version import source_files

CACHE_VARIABLE = "QFACTOR_CACHE_DIR"
_COMPILED_FUNCTION = re.compile(rb"\n *@(?:kernel|helper|inlined)\n")


def cpu_features() -> str:
    """The instruction sets that Numba compiles for, as in `+avx2,-avx512f`."""
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES)
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def kernel_sources() -> dict[Path, bytes]:
    """Return the source of every package that defines a compiled function, and of this one."""
    sources = source_files()
    packages = {path.parent for path, text in sources.items() if _COMPILED_FUNCTION.search(text)}
    packages.add(Path(__file__).parent)
    return {path: text for path, text in sources.items() if path.parent in packages}


def _key() -> str:
    """Numba notices a change only in a kernel's own file, and nodes with different CPUs would
    race for one index. So each state of the sources, on each kind of CPU, gets its own folder."""
    cpu = numba.config.CPU_NAME or binding.get_host_cpu_name()
    target = (sys.version, numba.__version__, cpu, cpu_features(), numba.config.BOUNDSCHECK)
    digest = hashlib.sha256(repr(target).encode())
    digest.update(b"".join(kernel_sources().values()))
    return digest.hexdigest()[:20]


def _candidates() -> Iterator[Path]:
    for variable in (CACHE_VARIABLE, "NUMBA_CACHE_DIR"):
        if chosen := os.environ.get(variable):
            yield Path(chosen)
    if shared := os.environ.get("XDG_CACHE_HOME"):
        yield Path(shared, "qfactor")
    if (home := os.environ.get("HOME")) and Path(home).is_dir():
        yield Path(home, ".cache", "qfactor")
    # Cached code gets run, so in a folder open to all it must be ours alone.
    private = Path(tempfile.gettempdir(), f"qfactor-cache-{os.getuid()}")
    try:
        private.mkdir(mode=0o700, exist_ok=True)
    except OSError:
        return
    status = private.lstat()
    if status.st_uid == os.getuid() and not status.st_mode & 0o022:
        yield private


@cache
def cache_folder() -> Path:
    key = _key()
    read_only = []
    for base in _candidates():
        try:
            (base / key).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=base / key).close()
        except OSError:
            read_only.append(base / key)
            continue
        return _filled_from(read_only, base / key)
    throwaway = Path(tempfile.mkdtemp(prefix="qfactor-cache-"))
    atexit.register(shutil.rmtree, throwaway, ignore_errors=True)
    return _filled_from(read_only, throwaway)


def _filled_from(sources: list[Path], folder: Path) -> Path:
    """Copy the kernels that `folder` lacks into it, since Numba reads only where it can write."""
    for source in sources:
        with suppress(OSError):
            # The data comes before the index that points to it.
            for file in (*source.glob("*/*.nbc"), *source.glob("*/*.nbi")):
                if not (target := folder / file.relative_to(source)).exists():
                    target.parent.mkdir(exist_ok=True)
                    with atomic(target) as temporary:
                        shutil.copyfile(file, temporary)
    return folder
