"""The axes in which a decay's angles are measured."""

from collections.abc import Callable
from functools import partial

import numpy as np

from qfactor_cli.expressions.vectors import Vector, cross, dot3, in_rest_frame

# A boosted momentum is uncertain by a few roundings of γE. This is some hundreds of them.
_ROUNDING = 1e-13


def decay_normal(a: Vector, b: Vector, parent: Vector) -> Vector:
    return cross(in_rest_frame(a, parent), in_rest_frame(b, parent))


def _in_axes(v: Vector, parent: Vector, recoil: Vector, beam: Vector, *, z_is_beam: bool) -> Vector:
    """In the parent's rest frame, y is along beam × (−recoil), z along −recoil or the beam."""
    incoming, outgoing = in_rest_frame(beam, parent), in_rest_frame(recoil, parent).scaled(-1)
    incoming_size, outgoing_size = np.sqrt(incoming.p2), np.sqrt(outgoing.p2)
    normal = cross(incoming, outgoing)
    normal_size = np.sqrt(normal.p2)
    # With the beam along the recoil there is no production plane, and the normal is only rounding.
    gamma = parent.energy / np.sqrt(parent.m2)
    noise = gamma * (np.abs(beam.energy) * outgoing_size + np.abs(recoil.energy) * incoming_size)
    one = np.where(normal_size > _ROUNDING * noise, 1, np.nan)
    y = normal.scaled(one / normal_size)
    z = incoming.scaled(one / incoming_size) if z_is_beam else outgoing.scaled(one / outgoing_size)
    v = v if v.t is None else in_rest_frame(v, parent)
    return Vector(dot3(v, cross(y, z)), dot3(v, y), dot3(v, z))


# Each with the names of its arguments. All are four-vectors, but `v` may be a three-vector.
FRAMES: dict[str, tuple[Callable[..., Vector], tuple[str, ...]]] = {
    "in_rest_frame": (in_rest_frame, ("p", "parent")),
    "decay_normal": (decay_normal, ("a", "b", "parent")),
    "helicity": (partial(_in_axes, z_is_beam=False), ("v", "parent", "recoil", "beam")),
    "gottfried_jackson": (partial(_in_axes, z_is_beam=True), ("v", "parent", "recoil", "beam")),
}
