"""The classic sWeights of Pivk and Le Diberder, from one fit to all events, as a cross-check."""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.constants import GlobalLikelihood
from qfactor_cli.global_fit.density import mix
from qfactor_cli.global_fit.rows import GroupEvents, weight_unit
from qfactor_cli.global_fit.search import FINE, find_constants
from qfactor_cli.prepare.prepared import Prepared


def global_s_weights(prepared: Prepared, threads: int = 1) -> Floats | None:
    """The signal's sWeight at each position, or None if the fit does not converge.

    Each floating parameter takes one value for all events and groups. The shapes are then held,
    as is customary, and with I = Σ_a y_a f_a over the components,

        W_ab = Σ w f_a f_b / I²        sWeight = Σ_s∈signal Σ_b (W⁻¹)_sb f_b / I
    """
    model, events = prepared.model(0), prepared.events
    weights = events.weights if events.weights.size else np.ones(prepared.size)
    if not weights.sum() > 0:
        return None
    weights = weights / weight_unit(weights, events.event_ids)
    columns = {name: events.quantities(model, slice(None))[name] for name in model.columns}
    rows = GroupEvents(
        events.reference, weights, columns, [], 1 if model.has_user_function else threads
    )
    fit = GlobalLikelihood(model, rows)
    with np.errstate(all="ignore"):
        found = find_constants(fit)
        if (best := found and fit.descend(found.point, found.held, FINE)) is None:
            return None
    shares, values = best.point[: model.n_terms], fit.values(best.point)

    # [component, term]. A component that the fit leaves empty still needs a shape.
    mixtures = np.zeros((len(model.term_slices), model.n_terms))
    for mixture, terms in zip(mixtures, model.term_slices.values(), strict=True):
        mixture[terms] = (shares[terms] + 1e-12) / (shares[terms] + 1e-12).sum()

    def over_density(some: GroupEvents, _: slice) -> Floats:
        return mixtures @ mix(model, some, shares[:, None], values, [], fit.net).terms / fit.net

    ratios = np.hstack(list(rows.map(over_density)))
    covariance = np.linalg.pinv(ratios * weights @ ratios.T, hermitian=True)
    return np.asarray(covariance[: len(prepared.config.signal)].sum(axis=0) @ ratios)
