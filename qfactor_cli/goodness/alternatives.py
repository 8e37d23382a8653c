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
_NORMAL_CDF = np.array([0.5 * math.erfc(-z / math.sqrt(2)) for z in _Z])


class Alternative(NamedTuple):
    """One alternative hypothesis to the model. It compares equal in every slice of the sample."""

    kind: Kind
    axis: int
    component: str = ""
    """The name of the signal's component, or empty for the background."""
    place: float = 0.0
    """A bump's position, or the degree of a change to the background."""
    width: float = 0.0


class _Projection(NamedTuple):
    """A binned shape, projected on to one reference variable."""

    x: Floats
    widths: Floats
    z: Floats
    """The number of standard deviations at which a Gaussian has the same fraction below it."""
    centre: float
    sigma: float
    across: Floats
    """The shape's fractions along any other reference."""


def _project(grid: Grid, integrals: Floats, axis: int) -> _Projection:
    """Project a shape, given by its `integrals` over the grid's cells, on to reference `axis`."""
    edges = (grid.edges_x, grid.edges_y)[axis]
    plane = integrals.reshape(grid.edges_x.size - 1, -1) / (integrals.sum() + 1e-300)
    shape = (-1, 1) if axis == 0 else (1, -1)
    along = plane.sum(axis=1 - axis)
    cdf = np.cumsum(along)
    low, centre, high = np.interp([0.25, 0.5, 0.75], [0, *cdf], edges)
    x = (edges[1:] + edges[:-1]) / 2
    z = np.interp(cdf - along / 2, _NORMAL_CDF, _Z).clip(-3.5, 3.5)
    x, widths, z = (array.reshape(shape) for array in (x, np.diff(edges), z))
    sigma = max((high - low) / 1.349, np.diff(edges).min())
    across = plane.sum(axis=axis, keepdims=True)
    return _Projection(x, widths, z, float(centre), float(sigma), across)


def alternatives(
    model: Model, grid: Grid, spectrum: Spectrum
) -> Iterator[tuple[Alternative, Floats]]:
    """Yield each alternative to the model, with the change that it makes to the expected count in
    each cell of `spectrum`. Extra bumps are sought only in the whole sample."""
    term_counts = (spectrum.yields + spectrum.unit)[:, None] * spectrum.terms
    shape = (grid.edges_x.size - 1, -1)
    axes = range(len(model.ranges))
    background = term_counts[model.n_signal :].sum(axis=0).reshape(shape)
    is_open = term_counts.sum(axis=0).reshape(shape) > 0

    def change(component: Floats, added: Floats) -> Floats:
        """Return `added`, less the multiple of `component` that keeps its yield the same."""
        return np.ravel(added - component * (added.sum() / (component.sum() + 1e-300)))

    peaks: list[list[_Projection]] = []
    for name, terms in model.term_slices.items():
        if terms.start >= model.n_signal:
            break
        counts = term_counts[terms].sum(axis=0).reshape(shape)
        peaks.append(projections := [_project(grid, counts, axis) for axis in axes])
        for axis, projection in enumerate(projections):
            yield Alternative("position", axis, name), change(counts, counts * projection.z)
            yield Alternative("width", axis, name), change(counts, counts * projection.z**2)
            distance = (projection.x - projection.centre) / projection.sigma
            flat = counts.sum() * projection.widths / projection.sigma * projection.across * is_open
            tails: dict[Kind, Floats] = {"tails": np.exp(-0.5 * (distance / 2.5) ** 2)}
            sides: dict[Kind, Floats] = {"low tail": -distance, "high tail": distance}
            for kind, side in sides.items():
                tails[kind] = np.exp(-np.abs(side) / 2.5) * (1 + np.tanh(side - 1))
            for kind, tail in tails.items():
                yield Alternative(kind, axis, name), change(counts, flat * tail)
        if len(projections) == 2:
            added = counts * projections[0].z * projections[1].z
            yield Alternative("correlation", 0, name), change(counts, added)

    projections = [_project(grid, background, axis) for axis in axes]
    scaled = [
        (2 * projection.x - sum(ends)) / np.ptp(ends)
        for projection, ends in zip(projections, model.ranges, strict=True)
    ]
    for axis, projection in enumerate(projections):
        polynomials = np.polynomial.legendre.legvander(scaled[axis], BACKGROUND_DEGREES)
        for degree in range(1, BACKGROUND_DEGREES + 1):
            added = background * polynomials[..., degree]
            yield Alternative("background", axis, place=degree), change(background, added)
        if spectrum.variable is None:
            low, high = model.ranges[axis]
            known = [peak[axis] for peak in peaks]
            narrowest = min(peak.sigma for peak in known)
            sigma = float(np.clip(narrowest, (high - low) / (1.5 * MOST_BUMPS), (high - low) / 15))
            for place in np.linspace(low, high, 1 + round((high - low) / (1.5 * sigma))).tolist():
                if all(abs(place - peak.centre) > 2.5 * peak.sigma for peak in known):
                    gaussian = np.exp(-0.5 * ((projection.x - place) / sigma) ** 2)
                    bump = gaussian * projection.widths * projection.across
                    yield Alternative("bump", axis, "", place, sigma), np.ravel(bump * is_open)
    if len(projections) == 2:
        yield Alternative("correlation", 0), change(background, background * scaled[0] * scaled[1])
