"""The density of a mixture of the model's terms, and its scores."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Quantities

# Of a flat density. It keeps an event that no shape reaches from deciding the fit.
FLOOR = 1e-9


class Mixture(NamedTuple):
    """Σ_a share_a f_a at some events."""

    density: Floats
    terms: Floats
    """[term, event]: f_a / density."""
    scores: Floats
    """[parameter, event]: ∂log(density)/∂θ."""


def floor_of(model: Model, weights: Floats, net: float) -> Any:
    """Under a negative weight the NLL would fall without bound as the density goes to 0. So such a
    row sees its own weight, spread over the range, added to the density."""
    volume = math.prod(high - low for low, high in model.ranges)
    return (FLOOR + np.maximum(-weights, 0) / net) / volume


def mix(
    model: Model,
    rows: GroupEvents,
    shares: Floats,
    quantities: Quantities,
    names: Sequence[str],
    net: float,
) -> Mixture:
    """`shares` is [term, 1 or event], and `net` the sum of the weights of the whole fit."""
    listed, slopes = model.terms_and_derivatives(
        rows.reference, {**rows.columns, **quantities}, names
    )
    terms, scores = np.array(listed), np.zeros((len(names), rows.size))
    density = (shares * terms).sum(axis=0) + floor_of(model, rows.weights, net)
    for term, name, values in slopes:
        scores[names.index(name)] += shares[term] * values
    inverse = 1 / density
    return Mixture(density, terms * inverse, scores * inverse)


def information(scores: Floats, weights: Floats) -> Floats:
    """Σ w s sᵀ, made positive by taking |w| and scaling back to the net weight."""
    sizes = np.abs(weights)
    scaled = scores * np.sqrt(sizes)
    return np.asarray(
        scaled @ scaled.T * (max(weights.sum(), 0.1 * sizes.sum()) / (sizes.sum() or 1))
    )
