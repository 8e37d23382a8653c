"""What the compiled kernels are built from: Numba's options, its cache, and vector arithmetic."""

from qfactor_cli.borrowed import require_hooks

require_hooks("numba")
