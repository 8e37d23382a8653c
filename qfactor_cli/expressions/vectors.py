"""Four-vectors and three-vectors: their columns, their methods and the frames of a decay."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np

from qfactor_cli.expressions.arrays import Array
from qfactor_cli.expressions.functions import delta_phi
from qfactor_cli.expressions.syntax import KindError


class NoVectorError(KindError):
    """A number stands where a vector is needed."""


class NoEnergyError(KindError):
    """A three-vector stands where a four-vector is needed."""


@dataclass(frozen=True)
class Vector:
    """A three-vector in each row, or with `t` a four-vector. A missing component is NaN."""

    x: Array
    y: Array
    z: Array
    t: Array | None = None
    # Kept when it is given, since E² − p² loses the mass of a fast, light particle.
    given_mass: Array | None = None

    @property
    def energy(self) -> Array:
        if self.t is None:
            raise NoEnergyError("a three-vector has no energy or mass.")
        return self.t

    @property
    def pt(self) -> Array:
        return np.asarray(np.hypot(self.x, self.y))

    @property
    def p2(self) -> Array:
        return dot3(self, self)

    @property
    def m2(self) -> Array:
        if self.given_mass is not None:
            return np.asarray(self.given_mass * np.abs(self.given_mass))
        return np.asarray(self.energy**2 - self.p2)

    @property
    def eta(self) -> Array:
        return np.asarray(np.arcsinh(self.z / self.pt))

    @property
    def phi(self) -> Array:
        # Adding 0 turns −0 into 0, so that a vector along −z has φ = 0, as in ROOT.
        return np.asarray(np.arctan2(self.y, self.x + 0.0))

    @property
    def parts(self) -> list[Array]:
        """The arrays from which `Vector(*parts)` makes this vector again."""
        return [part for part in vars(self).values() if part is not None]

    def scaled(self, factor: Array | float) -> Vector:
        t = None if self.t is None else self.t * factor
        return Vector(self.x * factor, self.y * factor, self.z * factor, t)

    def __add__(self, other: Vector) -> Vector:
        t = None if self.t is None and other.t is None else self.energy + other.energy
        return Vector(self.x + other.x, self.y + other.y, self.z + other.z, t)


def dot3(a: Vector, b: Vector) -> Array:
    """Return the scalar product of the spatial parts."""
    return np.asarray(a.x * b.x + a.y * b.y + a.z * b.z)


def _dot(a: Vector, b: Vector) -> Array:
    """Return the Minkowski product of four-vectors, or the scalar product of three-vectors."""
    return dot3(a, b) if a.t is None and b.t is None else a.energy * b.energy - dot3(a, b)


def cross(a: Vector, b: Vector) -> Vector:
    return Vector(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)


def in_rest_frame(p: Vector, parent: Vector) -> Vector:
    """Boost `p` to the parent's rest frame. NaN unless the parent is time-like, with E > 0."""
    mass = np.sqrt(np.where((parent.m2 > 0) & (parent.energy > 0), parent.m2, np.nan))
    energy = _dot(p, parent) / mass
    # The usual (γ − 1) / β² is 0/0 for a parent at rest; this form is not.
    boost = (p.energy + energy) / (parent.energy + mass)
    x, y, z = p.x - boost * parent.x, p.y - boost * parent.y, p.z - boost * parent.z
    given_mass = None if p.given_mass is None else np.where(np.isnan(energy), np.nan, p.given_mass)
    return Vector(x, y, z, energy, given_mass)


def _three_vector(vector: Vector, method: str) -> Vector:
    if vector.t is not None:
        raise KindError(f"'{method}' takes three-vectors. Write '.Vect()' after a four-vector.")
    return vector


def _boosted(p: Vector, beta: Vector) -> Vector:
    """Boost the four-vector `p` by the velocity `beta`, as ROOT's `Boost` does."""
    if beta.t is not None:
        raise KindError(
            "'Boost' takes a velocity, such as '-parent.BoostVector()', not a four-vector. "
            "Or write 'in_rest_frame(p, parent)'."
        )
    return in_rest_frame(p, Vector(-beta.x, -beta.y, -beta.z, np.ones(1)))


def _unit(vector: Vector) -> Vector:
    """Return the unit vector. As in ROOT, the null vector stays as it is."""
    square = _three_vector(vector, "Unit").p2
    return vector.scaled(1 / np.sqrt(np.where(square == 0, 1, square)))


def _signed_root(square: Array) -> Array:
    """Return √|square| with the sign of `square`. As in ROOT, space-like masses are negative."""
    return np.asarray(np.copysign(np.sqrt(np.abs(square)), square))


def _squared_length(vector: Vector) -> Array:
    if vector.t is not None:
        raise KindError(
            "a four-vector's 'mag' is its mass in ROOT but its momentum in Python. "
            "Write '.M()' or '.P()'."
        )
    return vector.p2


def _four_vector_from_mass(x: Array, y: Array, z: Array, mass: Array) -> Vector:
    energy = np.sqrt(np.maximum(x * x + y * y + z * z + mass * np.abs(mass), 0))
    return Vector(x, y, z, energy, np.where(np.isnan(energy), np.nan, mass))


def _cartesian(pt: Array, eta: Array, phi: Array) -> tuple[Array, Array, Array]:
    return pt * np.cos(phi), pt * np.sin(phi), pt * np.sinh(eta)


CONSTRUCTORS: dict[tuple[str, int], Callable[..., Vector]] = {
    ("pxpypze", 4): Vector,
    ("tlorentzvector", 4): Vector,
    ("tvector3", 3): Vector,
    ("pxpypzm", 4): _four_vector_from_mass,
    ("ptetaphi", 3): lambda pt, eta, phi: Vector(*_cartesian(pt, eta, phi)),
    ("ptetaphie", 4): lambda pt, eta, phi, e: Vector(*_cartesian(pt, eta, phi), e),
    ("ptetaphim", 4): lambda pt, eta, phi, m: _four_vector_from_mass(*_cartesian(pt, eta, phi), m),
}

_SPELLINGS: dict[tuple[str, int], Callable[..., Array | Vector]] = {
    ("px x", 0): lambda v: v.x,
    ("py y", 0): lambda v: v.y,
    ("pz z", 0): lambda v: v.z,
    ("e energy t", 0): lambda v: v.energy,
    ("m mass", 0): lambda v: _signed_root(v.m2),
    ("m2 mass2", 0): lambda v: v.m2,
    ("p", 0): lambda v: np.sqrt(v.p2),
    ("mag", 0): lambda v: np.sqrt(_squared_length(v)),
    ("mag2", 0): _squared_length,
    # Only ROOT spells it with a capital, so this one has a single meaning.
    ("Mag2", 0): lambda v: v.p2 if v.t is None else v.m2,
    ("unit", 0): _unit,
    ("boostvector", 0): lambda v: Vector(v.x, v.y, v.z).scaled(1 / v.energy),
    ("boost", 1): _boosted,
    ("cross", 1): lambda a, b: cross(_three_vector(a, "Cross"), _three_vector(b, "Cross")),
    ("pt perp", 0): lambda v: v.pt,
    ("eta pseudorapidity", 0): lambda v: v.eta,
    ("phi", 0): lambda v: v.phi,
    ("theta", 0): lambda v: np.arctan2(v.pt, v.z + 0.0),
    ("costheta", 0): lambda v: v.z / np.sqrt(v.p2),
    ("rapidity", 0): lambda v: np.arctanh(v.z / v.energy),
    ("beta", 0): lambda v: np.sqrt(v.p2) / v.energy,
    ("vect", 0): lambda v: Vector(v.x, v.y, v.z),
    ("dot", 1): _dot,
    ("deltaphi", 1): lambda a, b: delta_phi(a.phi, b.phi),
    ("deltar", 1): lambda a, b: np.hypot(a.eta - b.eta, delta_phi(a.phi, b.phi)),
    ("angle deltaangle", 1): lambda a, b: np.arccos(
        np.clip(dot3(a, b) / np.sqrt(a.p2 * b.p2), -1, 1)
    ),
}
METHODS = {(name, n): method for (names, n), method in _SPELLINGS.items() for name in names.split()}

# The members, in lower case, of TLorentzVector, of ROOT::Math's vectors and of plain records.
# The first that fits is taken, so a momentum wins over a position with the same prefix.
_LAYOUTS = [
    ("pxpypze", "fp.fx fp.fy fp.fz fe"),
    ("pxpypze", "fcoordinates.fx fcoordinates.fy fcoordinates.fz fcoordinates.ft"),
    ("pxpypzm", "fcoordinates.fx fcoordinates.fy fcoordinates.fz fcoordinates.fm"),
    ("ptetaphie", "fcoordinates.fpt fcoordinates.feta fcoordinates.fphi fcoordinates.fe"),
    ("ptetaphim", "fcoordinates.fpt fcoordinates.feta fcoordinates.fphi fcoordinates.fm"),
    *(("pxpypze", f"px py pz {last}") for last in ("e", "energy")),
    *(("pxpypzm", f"px py pz {last}") for last in ("m", "mass")),
    *(("ptetaphim", f"pt eta phi {last}") for last in ("m", "mass")),
    *(("ptetaphie", f"pt eta phi {last}") for last in ("e", "energy")),
    ("tvector3", "fx fy fz"),
    ("tvector3", "fcoordinates.fx fcoordinates.fy fcoordinates.fz"),
    ("tvector3", "px py pz"),
    ("ptetaphi", "pt eta phi"),
    ("pxpypze", "x y z t"),
    ("tvector3", "x y z"),
]
_MOMENTUM_MEMBERS = ("p", "pt", "px", "py", "pz", "eta", "phi", "theta", "e energy", "m mass")


def find_vector(
    name: str, columns: Collection[str]
) -> tuple[Callable[..., Vector], list[str]] | None:
    """Return the constructor and columns of a vector stored as `name.px`, `name_px` or the like."""
    for prefix in (f"{name}.", f"{name}_"):
        members: dict[str, list[str]] = {}
        for column in columns:
            if column.startswith(prefix):
                members.setdefault(column[len(prefix) :].lower(), []).append(column)
        for constructor, layout in _LAYOUTS:
            candidates = [members.get(member, []) for member in layout.split()]
            if all(len(matches) == 1 for matches in candidates):
                components = [matches[0] for matches in candidates]
                return CONSTRUCTORS[constructor, len(components)], components
    return None


def stored_property(name: str, wanted: str, columns: Collection[str]) -> str | None:
    """Return the column that `name.wanted()` means, if the prefix mixes momentum and position.

    So `trk.Z()` is `trk_z` although `trk` is a momentum, and `trk.Pt()` is never a distance.
    """
    if (vector := find_vector(name, columns)) is None:
        return None
    prefix = vector[1][0][: len(name) + 1]
    is_position = vector[1][0][len(prefix) :].lower() == "x"
    groups = _MOMENTUM_MEMBERS if is_position else ("x", "y", "z", "t")
    spellings = next((g.split() for g in groups if wanted.lower() in g.split()), [])
    members = (column for column in columns if column.startswith(prefix))
    return next((c for c in members if c[len(prefix) :].lower() in spellings), None)


def stored_vectors(columns: Collection[str]) -> dict[str, list[str]]:
    """Return the name of each vector that these columns hold, with its components' columns."""
    first = r"(.+?)[._](?:px|pt|x|(?:fp\.|fcoordinates\.)?f(?:x|pt))"
    matches = (re.fullmatch(first, column, re.IGNORECASE) for column in columns)
    names = dict.fromkeys(match[1] for match in matches if match)
    return {name: vector[1] for name in names if (vector := find_vector(name, columns))}


# A boosted momentum is uncertain by a few roundings of γE. This is some hundreds of them.
_ROUNDING = 1e-13


def decay_normal(a: Vector, b: Vector, parent: Vector) -> Vector:
    """Return a × b in the parent's rest frame, which is normal to the plane of its decay."""
    return cross(in_rest_frame(a, parent), in_rest_frame(b, parent))


def _in_axes(v: Vector, parent: Vector, recoil: Vector, beam: Vector, *, z_is_beam: bool) -> Vector:
    """Return the components of `v` in the parent's helicity or Gottfried–Jackson frame.

    In the parent's rest frame, y is along beam × (−recoil), and z along −recoil or the beam.
    """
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


# Each function comes with its arguments' names. All are four-vectors; `v` may be a three-vector.
FRAMES: dict[str, tuple[Callable[..., Vector], tuple[str, ...]]] = {
    "in_rest_frame": (in_rest_frame, ("p", "parent")),
    "decay_normal": (decay_normal, ("a", "b", "parent")),
    "helicity": (partial(_in_axes, z_is_beam=False), ("v", "parent", "recoil", "beam")),
    "gottfried_jackson": (partial(_in_axes, z_is_beam=True), ("v", "parent", "recoil", "beam")),
}
