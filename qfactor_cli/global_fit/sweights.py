"""The sWeights from the shapes that the global fit gives each event.

sQ is orthogonal to every fitted parameter, so the fit's errors do not reach it. sW takes the fitted
shapes as they are, which makes it more precise. A wrong coefficient β then lets one component leak
into another's yield, and the *leak* of an event is the derivative of its expected sW by β.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qfactor_cli import spill
from qfactor_cli.arrays import Floats, Records
from qfactor_cli.compiled.vectors import aligned_zeros
from qfactor_cli.global_fit.curves import CurveValues
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.rows import BLOCK, GroupEvents
from qfactor_cli.global_fit.variables import SLICES
from qfactor_cli.local_fit.sweights import (
    EventShapes,
    ExpectedSpectra,
    component_weights,
    orthogonal_weights,
)
from qfactor_cli.model.grid import Grid

# Numbers in the table of one block's shapes, which should stay in the CPU's cache.
BLOCK_VALUES = 1 << 19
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


class SWeighter:
    """Computes the sWeights of one group's events from its global fit.

    `wanted` lists the yields to give weights for, each as a slice of the model's terms.
    """

    def __init__(self, fit: GroupFit, grid: Grid, wanted: Sequence[slice]) -> None:
        self._fit, self._grid = fit, grid
        self._model = model = fit.curves.model
        # An endpoint is known far better than any yield, and the derivative by it is infinite.
        self._names = [name for name, p in model.floating.items() if p.cusps_below is None]
        self._term_ranges = np.array([(terms.start, terms.stop) for terms in wanted])
        starts = np.array([terms.start for terms in model.term_slices.values()])
        self._component_starts = np.append(starts, model.n_terms)
        first, last = self._term_ranges.T[:, :, None]
        terms = np.arange(model.n_terms)
        self._has_term = ((first <= terms) & (terms < last)).astype(np.float64)
        self._has_component = self._has_term[:, starts]
        n_rows = model.n_terms + len(self._names)
        self._block = max(16, BLOCK_VALUES // (grid.weights.size * n_rows))

    def _shapes(self, rows: GroupEvents, curves: CurveValues) -> EventShapes:
        """Evaluate these events' terms and their derivatives, on the grid and at the events."""
        model, names, n_terms = self._model, self._names, self._model.n_terms
        given = rows.columns | curves.quantities
        terms, derivatives = model.terms_and_derivatives(
            self._grid.nodes, given, names, on_nodes=True
        )
        event_terms, event_derivatives = model.terms_and_derivatives(rows.reference, given, names)
        at_nodes = [*terms, *(d.values for d in derivatives)]
        return EventShapes(
            np.concatenate(at_nodes),
            np.cumsum([0, *map(len, at_nodes)]),
            np.array([*event_terms, *(d.values for d in event_derivatives)]),
            np.array([*range(n_terms), *(d.term for d in derivatives)]),
            np.array([*range(n_terms), *(n_terms + names.index(d.parameter) for d in derivatives)]),
        )

    def _sw_and_leaks(self, shapes: EventShapes, curves: CurveValues) -> tuple[Floats, Floats]:
        """Return sW as [wanted yield, event], and the leaks as [wanted yield, function η, event].

        An event leaks as signal or as background, in proportion to its own sW for each. A sum in
        any variable then gets the right leak, also where the fit does not know the purity in it.
        """
        model, fractions, node_weights = self._model, curves.fractions, self._grid.weights
        n_components, n_events = len(model.term_slices), fractions.shape[1]
        weights = np.empty((n_components, n_events))
        responses = np.empty((n_components, shapes.terms.size, n_events))
        scratch = aligned_zeros(n_components + 1, node_weights.size)
        starts = self._component_starts
        component_weights(shapes, fractions, starts, node_weights, scratch, weights, responses)
        # A failed event gets weight 0 in the end.
        sound_weights = np.nan_to_num(weights)
        amounts = fractions.copy()
        is_signal = np.arange(model.n_terms) < model.n_signal
        for side in (is_signal, ~is_signal):
            amounts[side] *= sound_weights[side[starts[:-1]]].sum(axis=0) / fractions[side].sum(0)
        responses = np.tensordot(self._has_component, responses, 1)
        # More of one term only matters as far as it differs from the rest of its component.
        responses[:, : model.n_terms] -= self._has_term[:, :, None]
        responses *= amounts[shapes.terms]
        functions = self._fit.curves.functions
        leaks = np.zeros((len(responses), len(functions), n_events))
        for f, (terms, p, _) in enumerate(functions):
            if p is None:
                leaks[:, f] = responses[:, terms].sum(axis=1)
            elif p.name in self._names:
                is_derivative = shapes.targets == model.n_terms + self._names.index(p.name)
                leaks[:, f] = responses[:, is_derivative].sum(axis=1) * curves.jacobians[p.name]
        return self._has_component @ weights, -leaks

    def sw_and_leaks(self) -> tuple[Floats, Records]:
        """Return sW and the leaks of all the group's events, as `_sw_and_leaks` does for some."""
        fit = self._fit
        weights = np.empty((len(self._term_ranges), fit.rows.size))
        leaks = np.empty((len(weights), len(fit.curves.functions), fit.rows.size), np.float32)

        def work(rows: GroupEvents, span: slice) -> None:
            curves = fit.curves.at(rows)
            shapes = self._shapes(rows, curves)
            weights[:, span], leaks[:, :, span] = self._sw_and_leaks(shapes, curves)

        list(fit.rows.map(work, self._block))
        return weights, leaks

    def fill(self, n_c: int, slices: Sequence[Any], sq: Floats, sw: Floats) -> SampleWeights:
        """Fill in `sq` and `sw`, each [wanted yield, event]. `sw` has no rows if nothing floats.

        `slices` has, for each variable, the slice of the model's test to which each level belongs.
        """
        fit, model, names, grid = self._fit, self._model, self._names, self._grid
        belongs = np.array([np.isin(range(model.n_terms), model.terms_with(n)) for n in names])
        belongs = belongs.reshape(-1, model.n_terms).astype(np.float64)
        usual_fractions = fit.curves.at(fit.rows.thinned(BLOCK)).fractions.mean(axis=1)
        usual_sizes = belongs @ usual_fractions[:, None]

        def work(rows: GroupEvents, span: slice) -> tuple[Floats, Floats]:
            fractions, quantities, jacobians, designs = curves = fit.curves.at(rows)
            shapes = self._shapes(rows, curves)
            # A fraction is never quite 0, so each term keeps its shape in every slice.
            sizes = [*(fractions + 1e-9)]
            sizes += [jacobians.get(name, 1.0) + np.zeros(rows.size) for name in names]
            spectra = ExpectedSpectra(
                np.array(sizes) * rows.weights,
                np.array([of[levels] for of, levels in zip(slices, rows.levels, strict=True)]),
                aligned_zeros(len(slices), SLICES, len(sizes), grid.weights.size),
            )
            ridges = np.empty((2, len(names), rows.size))
            ridges[0] = np.minimum(EMPTY * usual_sizes / (belongs @ fractions + 1e-300), 100) ** 4
            for ridge, name in zip(ridges[1], names, strict=True):
                span_of_limits = model.floating[name].rate_at((model.held | quantities)[name])
                ridge[:] = (
                    LIMITS_INFORMATION / max(fit.rows.size, FEWEST_EVENTS) / span_of_limits**2
                )
            # One more event in each neighbourhood for every term, as with fixed shapes.
            yields = fractions + 1 / n_c
            scratch = aligned_zeros(len(sizes) + 1, grid.weights.size)
            block_sq = np.empty((len(sq), rows.size))
            orthogonal_weights(
                shapes, yields, ridges, grid.weights, self._term_ranges, spectra, scratch, block_sq
            )
            sq[:, span] = block_sq
            if not len(sw):
                return spectra.sums, np.empty(0)
            sw[:, span], leaks = self._sw_and_leaks(shapes, curves)
            return spectra.sums, fit.curves.summed_scores(leaks[0] * rows.weights, designs)

        sums, gradient = np.zeros(()), np.zeros(())
        for block_sums, block_gradient in spill.releasing(fit.rows.map(work, self._block), 4096):
            sums, gradient = sums + block_sums, gradient + block_gradient
        return SampleWeights(np.moveaxis(sums * grid.weights, 2, 0), gradient)
