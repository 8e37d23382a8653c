"""What the compiled kernels are built from: Numba's options, its cache, and vector arithmetic."""
