"""Linear algebra on the few free parameters of one fit. Only lower triangles are used."""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import inlined
from qfactor_cli.compiled.scratch import small_matrix, small_vector


@inlined
def factorise(matrix: Floats, n: int, fixed: int, factors: Floats) -> bool:
    """Factorise a matrix as L D Lᵀ, and tell whether it is positive definite. Rows whose bits are
    set in `fixed` are left out. `factors` gets L below its diagonal, 1 / D on it, and L D above."""
    for a in range(n):
        pivot = matrix[a, a]
        for b in range(a):
            entry = 0.0 if fixed >> a & 1 else matrix[a, b]
            for c in range(b):
                entry -= factors[c, a] * factors[b, c]
            factors[b, a], factors[a, b] = entry, entry * factors[b, b]
            pivot -= entry * factors[a, b]
        if fixed >> a & 1:
            factors[a, a] = 0.0
        elif pivot > 0:
            factors[a, a] = 1 / pivot
        else:
            return False
    return True


@inlined
def solve(factors: Floats, n: int, vector: Floats) -> None:
    """Multiply `vector` by the inverse of a factorised matrix. Fixed entries become 0."""
    for a in range(n):
        for b in range(a):
            vector[a] -= factors[a, b] * vector[b]
    for a in range(n - 1, -1, -1):
        vector[a] *= factors[a, a]
        for b in range(a + 1, n):
            vector[a] -= factors[b, a] * vector[b]


@inlined
def bounded_step(
    hessian: Floats, gradient: Floats, lower: Floats, upper: Floats, n: int, step: Floats
) -> float:
    """Minimise gradient·step + step·hessian·step / 2 for lower ≤ step ≤ upper, by active sets.

    Returns −gradient·step, which is twice the gain expected, or −1 if the problem is not convex.
    """
    factors, residual, move = small_matrix(), small_vector(), small_vector()
    fixed = 0
    for a in range(n):
        step[a], residual[a] = 0.0, gradient[a]
        fixed |= int((lower[a] if gradient[a] > 0 else upper[a]) == 0) << a
    for _ in range(4 * n + 4):
        if not factorise(hessian, n, fixed, factors):
            return -1.0
        for a in range(n):
            move[a] = -residual[a]
        solve(factors, n, move)
        length, blocked = 1.0, -1
        for a in range(n):
            if not lower[a] <= step[a] + move[a] <= upper[a]:
                room = ((lower[a] if move[a] < 0 else upper[a]) - step[a]) / move[a]
                if room <= length:
                    length, blocked = room, a
        for a in range(n):
            step[a] = min(max(step[a] + length * move[a], lower[a]), upper[a])
        if blocked >= 0:
            step[blocked] = lower[blocked] if move[blocked] < 0 else upper[blocked]
            fixed |= 1 << blocked
        if fixed == 0:
            break
        released, steepest = -1, 1e-12
        for a in range(n):
            residual[a] = gradient[a]
            for b in range(n):
                residual[a] += hessian[max(a, b), min(a, b)] * step[b]
            inwards = -residual[a] if step[a] == lower[a] else residual[a]
            if fixed >> a & 1 and inwards > steepest:
                released, steepest = a, inwards
        if blocked < 0:
            if released < 0:
                break
            fixed ^= 1 << released
    decrement = 0.0
    for a in range(n):
        decrement -= gradient[a] * step[a]
    return max(decrement, 0.0) if np.isfinite(decrement) else -1.0


@inlined
def copy(source: Floats, target: Floats, n: int) -> None:
    for a in range(n):
        target[a] = source[a]
