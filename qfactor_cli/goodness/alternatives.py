"""The likely ways for a model to be wrong, each as a change to the expected spectrum."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.goodness.spectra import Spectrum
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model

Kind: TypeAlias = Literal[
    "position", "width", "low tail", "high tail", "tails", "correlation", "background", "bump"
]
BACKGROUND_DEGREES, MOST_BUMPS = 4, 80

_Z = np.linspace(-5, 5, 401)
_BELOW = np.array([0.5 * math.erfc(-z / math.sqrt(2)) for z in _Z])


class Alternative(NamedTuple):
    """One way to be wrong. It has the same name in every slice."""

    kind: Kind
    axis: int
    component: str = ""
    """Of the signal. Empty for the background."""
    place: float = 0.0
    """A bump's position, or the degree of a change to the background."""
    width: float = 0.0


class _Line(NamedTuple):
    """A shape of the cells, seen along one reference."""

    x: Floats
    widths: Floats
    z: Floats
    """The number of standard deviations at which a Gaussian has the same share below it."""
    centre: float
    sigma: float
    across: Floats
    """The shape's shares along any other reference."""


def _line(grid: Grid, integrals: Floats, axis: int) -> _Line:
    edges = (grid.edges_x, grid.edges_y)[axis]
    plane = integrals.reshape(grid.edges_x.size - 1, -1) / (integrals.sum() + 1e-300)
    shape = (-1, 1) if axis == 0 else (1, -1)
    along = plane.sum(axis=1 - axis)
    below = np.cumsum(along)
    low, centre, high = np.interp([0.25, 0.5, 0.75], [0, *below], edges)
    x, z = (edges[1:] + edges[:-1]) / 2, np.interp(below - along / 2, _BELOW, _Z).clip(-3.5, 3.5)
    x, widths, z = (array.reshape(shape) for array in (x, np.diff(edges), z))
    sigma = max((high - low) / 1.349, np.diff(edges).min())
    return _Line(x, widths, z, float(centre), float(sigma), plane.sum(axis=axis, keepdims=True))


def changes(model: Model, grid: Grid, spectrum: Spectrum) -> Iterator[tuple[Alternative, Floats]]:
    """Each change leaves its component's yield as it is. Bumps are sought in the whole sample."""
    parts = (spectrum.yields + spectrum.unit)[:, None] * spectrum.terms
    shape, axes = (grid.edges_x.size - 1, -1), range(len(model.ranges))
    background = parts[model.n_signal :].sum(axis=0).reshape(shape)
    is_open = parts.sum(axis=0).reshape(shape) > 0

    def change(of: Floats, added: Floats) -> Floats:
        return np.ravel(added - of * (added.sum() / (of.sum() + 1e-300)))

    peaks: list[list[_Line]] = []
    for name, terms in model.term_slices.items():
        if terms.start >= model.n_signal:
            break
        own = parts[terms].sum(axis=0).reshape(shape)
        peaks.append(lines := [_line(grid, own, axis) for axis in axes])
        for axis, line in enumerate(lines):
            yield Alternative("position", axis, name), change(own, own * line.z)
            yield Alternative("width", axis, name), change(own, own * line.z**2)
            away = (line.x - line.centre) / line.sigma
            flat = own.sum() * line.widths / line.sigma * line.across * is_open
            tails: dict[Kind, Floats] = {"tails": np.exp(-0.5 * (away / 2.5) ** 2)}
            sides: dict[Kind, Floats] = {"low tail": -away, "high tail": away}
            for kind, side in sides.items():
                tails[kind] = np.exp(-np.abs(side) / 2.5) * (1 + np.tanh(side - 1))
            for kind, tail in tails.items():
                yield Alternative(kind, axis, name), change(own, flat * tail)
        if len(lines) == 2:
            yield Alternative("correlation", 0, name), change(own, own * lines[0].z * lines[1].z)

    lines = [_line(grid, background, axis) for axis in axes]
    scaled = [
        (2 * line.x - sum(ends)) / np.ptp(ends)
        for line, ends in zip(lines, model.ranges, strict=True)
    ]
    for axis, line in enumerate(lines):
        polynomials = np.polynomial.legendre.legvander(scaled[axis], BACKGROUND_DEGREES)
        for degree in range(1, BACKGROUND_DEGREES + 1):
            added = background * polynomials[..., degree]
            yield Alternative("background", axis, place=degree), change(background, added)
        if spectrum.variable is None:
            (low, high), own_peaks = model.ranges[axis], [peak[axis] for peak in peaks]
            narrowest = min(peak.sigma for peak in own_peaks)
            sigma = float(np.clip(narrowest, (high - low) / (1.5 * MOST_BUMPS), (high - low) / 15))
            for place in np.linspace(low, high, 1 + round((high - low) / (1.5 * sigma))).tolist():
                if all(abs(place - peak.centre) > 2.5 * peak.sigma for peak in own_peaks):
                    bump = (
                        np.exp(-0.5 * ((line.x - place) / sigma) ** 2) * line.widths * line.across
                    )
                    yield Alternative("bump", axis, "", place, sigma), np.ravel(bump * is_open)
    if len(lines) == 2:
        yield Alternative("correlation", 0), change(background, background * scaled[0] * scaled[1])
