"""The sWeights from the shapes that the global fit gives each event.

Both weights are combinations of some functions g_a, over their mixture I:

    W_ab = ∫ g_a g_b / I dx          weight = Σ_{s in signal} Σ_b (W⁻¹)_sb g_b(x) / I(x)

For sQ, the g_a are the model's terms and their derivatives by the fitted parameters, so the fit's
errors do not reach it. For sW they are only the components, each with its fitted form, which makes
it more precise. A wrong coefficient β then lets one component leak into another's yield, and the
*leak* of an event is the derivative of its expected sW by β.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Records
from qfactor_cli.global_fit.clusters import Clusters, sum_clusters
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.rows import BLOCK
from qfactor_cli.global_fit.variables import SLICES
from qfactor_cli.local_fit.likelihood import FLOOR
from qfactor_cli.local_fit.sweights import RIDGE
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Derivative

# Relative to W's diagonal. Derivatives can be nearly dependent, as those by a tail's α and n are.
DERIVATIVE_RIDGE = 1e-7
# Added to each component's fraction in I, which keeps sW small where only one of them reaches.
ADDED_FRACTION = 0.002
# Where a component falls below this fraction of its usual size, its parameters move no yield.
# They are also extrapolated there, so that orthogonality could cost much. It is then given up.
EMPTY = 0.05
# A parameter that hardly changes an event's shape within the range, such as a tail that starts at
# its very end, would need a huge weight to be orthogonal to. But it lies within its limits, and so
# can do no harm. The limits enter W as this much information, shared among the group's events.
LIMITS_INFORMATION = 1.0
# A smaller group counts as one of this size, or the limits would bias what it can measure.
FEWEST_EVENTS = 2000


class SampleWeights(NamedTuple):
    """What one pass over a group's events gives besides their weights."""

    spectra: Floats
    """The spectra that the test of the model expects, as [term, then derivative of their sum by
    each parameter; variable; slice; node of the grid]."""
    gradient: Floats
    """The derivative of the signal's Σ sW by each coefficient of the fit."""


class _Shapes(NamedTuple):
    """The model's terms and their derivatives, either at events or as [cluster, node]."""

    terms: list[Floats]
    derivatives: list[Derivative]


def _inverse(overlaps: Floats) -> Floats:
    """Invert each cluster's matrix W, after adding a ridge to its diagonal."""
    diagonal = np.einsum("caa->ca", overlaps)
    diagonal += RIDGE * diagonal + FLOOR
    # The functions differ in size by many orders of magnitude.
    scales = 1 / np.sqrt(diagonal)
    scales = scales[:, :, None] * scales[:, None]
    return np.asarray(np.linalg.inv(overlaps * scales) * scales)


class SWeighter:
    """Computes the sWeights of one group's events from its global fit.

    `wanted` lists the yields to give weights for, each as a slice of the model's terms.
    """

    def __init__(self, fit: GroupFit, grid: Grid, wanted: Sequence[slice]) -> None:
        self._fit, self._grid = fit, grid
        self._model = model = fit.curves.model
        # An endpoint is known far better than any yield, and the derivative by it is infinite.
        self._names = [name for name, p in model.floating.items() if p.cusps_below is None]
        terms = np.arange(model.n_terms)
        self._has_term = np.array([np.isin(terms, terms[span]) for span in wanted], dtype=float)
        spans = model.term_slices.values()
        self._components = np.array([np.isin(terms, terms[span]) for span in spans], dtype=float)
        self._component_of = self._components.argmax(axis=0)
        self._has_component = self._has_term[:, [span.start for span in spans]]

    def _sum(self, work: Callable[[Clusters], Sequence[Floats]]) -> list[Floats]:
        return sum_clusters(work, self._model, self._grid, self._fit.rows, self._fit.curves.at)

    def _shapes(self, batch: Clusters, names_at_events: Sequence[str]) -> tuple[_Shapes, _Shapes]:
        """Return the shapes of the clusters at the grid's nodes, and those of the events."""
        evaluate, means = self._model.terms_and_derivatives, batch.means.quantities
        return (
            _Shapes(*evaluate(self._grid.nodes, means, self._names, on_nodes=True)),
            _Shapes(*evaluate(batch.rows.reference, batch.quantities, names_at_events)),
        )

    def _sw_and_leaks(
        self, batch: Clusters, at_nodes: _Shapes, at_events: _Shapes
    ) -> tuple[Floats, Floats]:
        """Return sW as [wanted yield, event], and the leaks as [wanted yield, function η, event].

        An event leaks as signal or as background, in proportion to its own sW for each. A sum in
        any variable then gets the right leak, also where the fit does not know the purity in it.
        """
        model, components, fractions = self._model, self._components, batch.means.fractions
        sizes = components @ fractions
        forms, amounts = fractions / sizes[self._component_of], sizes + ADDED_FRACTION
        # [cluster, component, node].
        densities = np.zeros((*sizes.T.shape, self._grid.weights.size))
        for k, form, term in zip(self._component_of, forms, at_nodes.terms, strict=True):
            densities[:, k] += form[:, None] * term
        measured = densities * (self._grid.weights / (amounts.T[:, None] @ densities + FLOOR))
        inverse = _inverse(measured @ densities.mT)

        own = components @ (batch.fractions * at_events.terms) / (components @ batch.fractions)
        own /= (batch.for_events(amounts) * own).sum(axis=0) + FLOOR
        weights = np.einsum("kle,le->ke", batch.for_events(inverse.transpose(1, 2, 0)), own)

        def response(shape: Floats) -> Floats:
            """Return ∫ sW × shape as [wanted yield, cluster]."""
            return np.asarray(
                self._has_component @ (inverse @ (measured @ shape[..., None]))[..., 0].T
            )

        # The leak for each unit of sW, as [signal or background, wanted yield, function, cluster].
        functions, sides = self._fit.curves.functions, np.arange(model.n_terms) >= model.n_signal
        shares = fractions / np.where(
            sides[:, None], fractions[sides].sum(0), fractions[~sides].sum(0)
        )
        rates = np.zeros((2, len(self._has_term), len(functions), batch.sizes.size))
        for a, term in enumerate(at_nodes.terms):
            # More of one term only matters as far as it differs from the rest of its component.
            scaling = [f for f, (s, *_) in enumerate(functions) if s and s.start <= a < s.stop]
            excess = (response(term) - self._has_term[:, a, None]) * shares[a]
            rates[int(sides[a])][:, scaling] -= excess[:, None]
        numbers = {p.name: f for f, (_, p, _) in enumerate(functions) if p}
        for a, name, derivative in at_nodes.derivatives:
            if name in numbers:
                change = response(derivative) * (shares[a] * batch.means.jacobians[name])
                rates[int(sides[a]), :, numbers[name]] -= change
        # A failed event gets weight 0 in the end.
        n_signals = self._component_of[model.n_signal]
        by_side = [np.nan_to_num(part.sum(axis=0)) for part in np.split(weights, [n_signals])]
        leaks = np.einsum("swfe,se->wfe", batch.for_events(np.nan_to_num(rates)), by_side)
        return self._has_component @ weights, leaks

    def sw_and_leaks(self) -> tuple[Floats, Records]:
        """Return sW and the leaks of all the group's events, as `_sw_and_leaks` does for some."""
        weights = np.empty((len(self._has_term), self._fit.rows.size))
        shape = len(weights), len(self._fit.curves.functions), self._fit.rows.size
        leaks = np.empty(shape, np.float32)

        def work(batch: Clusters) -> list[Floats]:
            results = self._sw_and_leaks(batch, *self._shapes(batch, ()))
            weights[:, batch.places], leaks[:, :, batch.places] = results
            return []

        self._sum(work)
        return weights, leaks

    def _sq_functions(self, shapes: _Shapes, yields: Floats) -> Floats:
        """Return the terms, then for each parameter θ the derivative Σ_a yield_a ∂f_a/∂θ, which
        enters sQ as if it were one more background."""
        n_terms = self._model.n_terms
        size = np.broadcast_shapes(yields.shape[1:], shapes.terms[0].shape)
        functions = np.zeros((n_terms + len(self._names), *size))
        for row, term in zip(functions, shapes.terms, strict=False):
            row[:] = term
        for a, name, derivative in shapes.derivatives:
            functions[n_terms + self._names.index(name)] += yields[a] * derivative
        return functions

    def fill(self, n_c: int, slices: Sequence[Any], sq: Floats, sw: Floats) -> SampleWeights:
        """Fill in `sq` and `sw`, each [wanted yield, event]. `sw` has no rows if nothing floats.

        `slices` has, for each variable, the slice of the model's test to which each level belongs.
        """
        fit, model, names, grid = self._fit, self._model, self._names, self._grid
        n_terms = model.n_terms
        belongs = np.array([np.isin(range(n_terms), model.terms_with(n)) for n in names])
        belongs = belongs.reshape(-1, n_terms).astype(np.float64)
        usual_fractions = fit.curves.at(fit.rows.thinned(BLOCK)).fractions.mean(axis=1)
        usual_sizes = belongs @ usual_fractions[:, None]
        limits_information = LIMITS_INFORMATION / max(fit.rows.size, FEWEST_EVENTS)

        def work(batch: Clusters) -> tuple[Floats, Floats]:
            at_nodes, at_events = self._shapes(batch, names)
            fractions, quantities, _ = batch.means
            # One more event in each neighbourhood for every term, as with fixed shapes.
            yields = fractions + 1 / n_c
            functions = self._sq_functions(at_nodes, yields[:, :, None])
            measure = grid.weights / (np.einsum("ac,acj->cj", yields, functions[:n_terms]) + FLOOR)
            overlaps = (functions * measure).transpose(1, 0, 2) @ functions.transpose(1, 2, 0)
            emptiness = np.minimum(EMPTY * usual_sizes / (belongs @ fractions + 1e-300), 100) ** 4
            for a, name in enumerate(names, n_terms):
                span_of_limits = model.floating[name].rate_at((model.held | quantities)[name])
                overlaps[:, a, a] *= 1 + DERIVATIVE_RIDGE + emptiness[a - n_terms]
                overlaps[:, a, a] += limits_information / span_of_limits**2
            coefficients = (self._has_term @ _inverse(overlaps)[:, :n_terms]).transpose(1, 2, 0)
            own = self._sq_functions(at_events, yields := batch.for_events(yields))
            density = np.einsum("ae,ae->e", yields, own[:n_terms]) + FLOOR
            combined = np.einsum("wae,ae->we", batch.for_events(coefficients), own)
            sq[:, batch.places] = combined / density
            spectra = self._spectra(batch, functions, slices)
            if not len(sw):
                return spectra, np.empty(0)
            sw[:, batch.places], leaks = self._sw_and_leaks(batch, at_nodes, at_events)
            return spectra, fit.curves.summed_scores(leaks[0] * batch.rows.weights, batch.rows)

        spectra, gradient = self._sum(work)
        return SampleWeights(spectra * grid.weights, gradient)

    def _spectra(self, batch: Clusters, functions: Floats, slices: Sequence[Any]) -> Floats:
        """Add up the events' `functions` in each slice, as [function, variable, slice, node]."""
        n_clusters, rows = batch.sizes.size, batch.rows
        # A fraction is never quite 0, so each term keeps its shape in every slice.
        amounts = [*((batch.fractions + 1e-9) * rows.weights), rows.weights]
        cluster_of = batch.for_events(np.arange(n_clusters))
        sums = np.empty((len(functions), len(slices), SLICES * n_clusters))
        for v, (slice_of, levels) in enumerate(zip(slices, rows.levels, strict=True)):
            bins = (slice_of * n_clusters).take(levels) + cluster_of
            *of_terms, total = (np.bincount(bins, x, sums.shape[2]) for x in amounts)
            sums[:, v] = of_terms + [total] * len(self._names)
        sums = sums.reshape(len(functions), -1, n_clusters)
        for row, name in zip(sums[self._model.n_terms :], self._names, strict=True):
            row *= batch.means.jacobians.get(name, 1.0)
        return np.reshape(sums @ functions, (len(functions), len(slices), SLICES, -1))
