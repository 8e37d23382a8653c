"""Fractions and parameters as smooth functions of the variables, and their likelihood.

Each function η is a constant plus *blocks*: sums of one variable's basis functions, or of their
products for two. A term's fraction is in proportion to exp(η) of each function that includes it,
and a parameter lies 1 / (1 + exp(−η)) of the way between its limits. Every coefficient has a
Gaussian prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate, chain, pairwise
from typing import NamedTuple, Self

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.functions import exp_of
from qfactor_cli.global_fit.likelihood import Informative, information, informative_events, mix
from qfactor_cli.global_fit.minimiser import Box, State
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.global_fit.variables import PAIRED, Basis
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Parameter

# The prior's width for the constant of a function, and the most that one step may change it.
CONSTANT_WIDTH, MAX_STEP = 3.0, 1.0
# A drift that the user names with `varies_with` is always fitted, even if it is too small to be
# seen. The prior of each of its coefficients is at least this wide, divided by its order squared.
NAMED_WIDTH = 0.5
# The Hessian only steers the fit, so this many events are enough to estimate it.
HESSIAN_EVENTS = 50_000


class Function(NamedTuple):
    """What one η describes: the common size of some terms, or else a parameter."""

    terms: slice | None
    parameter: Parameter | None
    variables: tuple[int, ...]
    """The indices of the variables on which it may depend."""

    @property
    def n_terms(self) -> int:
        return self.terms.stop - self.terms.start if self.terms else 0

    @property
    def is_linear(self) -> bool:
        """Whether η is the parameter itself, between 0 and 1, so that it can reach a limit."""
        return self.parameter is not None and not self.variables


class Block(NamedTuple):
    """The coefficients with which one function depends on some variables, and their prior."""

    function: int
    variables: tuple[int, ...]
    """Empty for the constant, and otherwise one variable or a pair."""
    coefficients: Floats
    centres: Floats
    precisions: Floats
    """The prior has its mean at `centres`, and the variance 1 / `precisions`."""


class CurveValues(NamedTuple):
    """The values of the curves at some events."""

    fractions: Floats
    """[term, event]."""
    quantities: dict[str, Floats | float]
    jacobians: dict[str, Floats | float]
    """∂parameter/∂η."""


@dataclass(frozen=True)
class Curves:
    """The functions η of one fit, with their coefficients."""

    model: Model
    """It holds the parameters that are not among the functions."""
    bases: Sequence[Basis]
    functions: Sequence[Function]
    blocks: Sequence[Block]

    @cached_property
    def names(self) -> list[str]:
        return [function.parameter.name for function in self.functions if function.parameter]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each block lies in the array of all coefficients."""
        stops = accumulate((block.coefficients.size for block in self.blocks), initial=0)
        return [slice(*ends) for ends in pairwise(stops)]

    def concatenated(self, field: str) -> Floats:
        """Return one field of `Block`, such as "coefficients", for all blocks as one array."""
        return np.concatenate([getattr(block, field) for block in self.blocks])

    def with_coefficients(self, point: Floats) -> Self:
        pairs = zip(self.blocks, self.slices, strict=True)
        return replace(self, blocks=[b._replace(coefficients=point[span]) for b, span in pairs])

    def box(self) -> Box:
        """Return the limits and the largest step of each coefficient, for the minimiser."""
        sizes = [block.coefficients.size for block in self.blocks]
        is_linear = np.repeat([self.functions[b.function].is_linear for b in self.blocks], sizes)
        limits = np.where(is_linear, np.array([[0], [1], [0.2]]), [[-np.inf], [np.inf], [MAX_STEP]])
        return Box(*limits)

    def orders(self, variables: tuple[int, ...]) -> Floats:
        """Return the order of each basis function in a block; for a pair, the product of both."""
        if len(variables) == 1:
            return self.bases[variables[0]].orders
        return np.outer(*(self.bases[v].orders[:PAIRED] for v in variables)).ravel()

    @cached_property
    def _tables(self) -> list[Floats | float]:
        """Each block's sum at each level of its first variable. For a pair, there is one row for
        each basis function of the second. A block that is flat stays a number."""
        tables = []
        for _, variables, coefficients, *_ in self.blocks:
            if not (variables and coefficients.any()):
                tables.append(coefficients.sum())
            elif len(variables) == 1:
                tables.append(coefficients @ self.bases[variables[0]].table)
            else:
                first = self.bases[variables[0]].table[:PAIRED]
                tables.append(coefficients.reshape(len(first), -1).T @ first)
        return tables

    def etas(self, rows: GroupEvents) -> list[Floats | float]:
        """Return each function η at these events. One that is constant is a number, so that its
        shape is integrated only once."""
        etas: list[Floats | float] = [0.0] * len(self.functions)
        levels = cache(lambda v: rows.levels[v].astype(np.intp))
        for (f, variables, *_), added in zip(self.blocks, self._tables, strict=True):
            if isinstance(added, np.ndarray):
                added = added.take(levels(variables[0]), axis=-1)
                if variables[1:]:
                    added = np.einsum("ij,ij->j", added, self._paired(variables[1], rows))
            etas[f] = etas[f] + added
        return etas

    def _paired(self, v: int, rows: GroupEvents) -> Floats:
        """Return the basis functions of variable `v` that enter pairs, as [function, event]."""
        return self.bases[v].table[:PAIRED].take(rows.levels[v], axis=1)

    def designs(self, rows: GroupEvents) -> list[Floats]:
        """Return the design matrix of each block, as [basis function, event]."""
        matrices: dict[tuple[int, ...], Floats] = {(): np.ones((1, rows.size))}
        for variables in {block.variables for block in self.blocks} - {()}:
            if len(variables) == 1:
                matrix = self.bases[variables[0]].table.take(rows.levels[variables[0]], axis=1)
            else:
                first, second = (self._paired(v, rows) for v in variables)
                matrix = np.reshape(first[:, None] * second, (-1, rows.size))
            matrices[variables] = matrix
        return [matrices[block.variables] for block in self.blocks]

    def at(self, rows: GroupEvents) -> CurveValues:
        """Return the fractions and the parameters at these events."""
        fractions, quantities, jacobians = np.ones((self.model.n_terms, rows.size)), {}, {}
        for function, eta in zip(self.functions, self.etas(rows), strict=True):
            if (p := function.parameter) is None:
                fractions[function.terms] *= exp_of(np.clip(eta, -100, 100))
                continue
            unit = eta if function.is_linear else 1 / (1 + exp_of(np.minimum(-eta, 100)))
            quantities[p.name] = value = p.value_at(unit)
            jacobians[p.name] = p.rate_at(value) * (1 if function.is_linear else unit * (1 - unit))
        fractions *= 1 / fractions.sum(axis=0)
        return CurveValues(fractions, quantities, jacobians)

    def scores(self, rows: GroupEvents, total_weight: float) -> tuple[Floats, Floats]:
        """Return the density, and ∂log(density)/∂η as [function, event]."""
        fractions, quantities, jacobians = self.at(rows)
        mixture = mix(self.model, rows, fractions, quantities, self.names, total_weight)
        excess = fractions * mixture.terms
        excess -= fractions * excess.sum(axis=0)
        scores = np.empty((len(self.functions), rows.size))
        for row, (terms, p, _) in zip(scores, self.functions, strict=True):
            if p is None:
                excess[terms].sum(axis=0, out=row)
            else:
                np.multiply(mixture.scores[self.names.index(p.name)], jacobians[p.name], out=row)
        return mixture.density, scores

    def coefficient_scores(self, scores: Floats, rows: GroupEvents) -> Floats:
        """Turn scores of [function, event] into those of [coefficient, event] by the chain rule."""
        result = np.empty((self.slices[-1].stop, rows.size))
        for block, span, design in zip(self.blocks, self.slices, self.designs(rows), strict=True):
            np.multiply(design, scores[block.function], out=result[span])
        return result

    def summed_scores(self, scores: Floats, rows: GroupEvents) -> Floats:
        """Return the sum of `coefficient_scores` over the events, without building that table."""
        levels = cache(lambda v: rows.levels[v].astype(np.intp))
        pairs = [block for block in self.blocks if len(block.variables) == 2]
        # One product of matrices serves all the pairs.
        firsts = list(dict.fromkeys((b.function, b.variables[0]) for b in pairs))
        seconds = list(dict.fromkeys(b.variables[1] for b in pairs))
        paired = cache(lambda v: self._paired(v, rows))
        left, right = (np.zeros((len(some), PAIRED, rows.size)) for some in (firsts, seconds))
        for target, (f, v) in zip(left, firsts, strict=True):
            np.multiply(paired(v), scores[f], out=target[: len(paired(v))])
        for target, v in zip(right, seconds, strict=True):
            target[: len(paired(v))] = paired(v)
        products = np.tensordot(left, right, (2, 2))
        sums = []
        for f, variables, *_ in self.blocks:
            if len(variables) == 2:
                v, w = variables
                of_pair = products[firsts.index((f, v)), :, seconds.index(w)]
                sums.append(of_pair[: len(paired(v)), : len(paired(w))])
            elif variables:
                table = self.bases[variables[0]].table
                sums.append(table @ np.bincount(levels(variables[0]), scores[f], table.shape[1]))
            else:
                sums.append(scores[f].sum())
        return np.concatenate(sums, axis=None)

    def survey(self, rows: GroupEvents, most: int) -> tuple[State, list[Informative]]:
        """Return the NLL of `rows` and its gradient by the coefficients, without the prior. Also
        return about `most` of the events, in blocks, from which to estimate the Hessian."""
        total_weight = float(rows.weights.sum())

        def sums(some: GroupEvents, _: slice) -> tuple[float, Floats, list[Informative]]:
            density, scores = self.scores(some, total_weight)
            score = self.summed_scores(scores * some.weights, some)
            chosen = [informative_events(some, scores, most / rows.size)] if most else []
            return float(some.weights @ np.log(density)), score, chosen

        log_likelihoods, scores, chosen = zip(*rows.map(sums), strict=True)
        point, gradient = self.concatenated("coefficients"), -np.sum(scores, axis=0)
        state = State(point, -sum(log_likelihoods), gradient, np.empty(0))
        return state, [*chain(*chosen)]

    def information(self, events: Sequence[Informative]) -> Floats:
        """Return the Fisher information on the coefficients, from the events of a `survey`."""
        scores = (self.coefficient_scores(each.scores, each.rows) for each in events)
        return sum(map(information, scores, (each.weights for each in events)), np.zeros(()))

    def likelihood(self, rows: GroupEvents, with_hessian: bool) -> State:
        """Return the NLL of `rows` and its derivatives by the coefficients, without the prior."""
        state, events = self.survey(rows, HESSIAN_EVENTS * with_hessian)
        return state._replace(hessian=self.information(events)) if with_hessian else state

    def with_prior(self, state: State) -> State:
        """Add the coefficients' Gaussian prior to an NLL and its derivatives."""
        return state.with_prior(self.concatenated("centres"), self.concatenated("precisions"))

    def blocks_of(self, name: str) -> list[int]:
        """Return the indices of the blocks that make up this parameter."""
        parameters = (self.functions[block.function].parameter for block in self.blocks)
        return [b for b, p in enumerate(parameters) if p and p.name == name]

    def index_of(self, name: str) -> int:
        """Return the index of this parameter's constant among all coefficients."""
        return int(self.slices[self.blocks_of(name)[0]].start)

    def named_precisions(self, function: int, variables: tuple[int, ...]) -> Floats | None:
        """Return the largest precisions that a block's prior may have if `varies_with` names its
        variable. Return None for any other block, which the data must ask for."""
        p = self.functions[function].parameter
        if p and p.varies_with and len(variables) == 1:
            return (self.orders(variables) ** 2 / NAMED_WIDTH) ** 2
        return None


def constant_curves(
    model: Model,
    bases: Sequence[Basis],
    fractions: Floats,
    values: dict[str, float],
    variables: dict[str, tuple[int, ...]],
    total_weight: float,
) -> Curves:
    """Return flat curves at these fractions and parameter values. Only the parameters that are in
    `variables` float, and it gives the indices of the variables on which each may depend."""
    fractions = np.maximum(fractions, 0.5 / max(total_weight, 10))
    largest, every_variable = fractions.argmax(), tuple(range(len(bases)))
    others = [term for term in range(model.n_terms) if term != largest]
    functions = [Function(slice(term, term + 1), None, every_variable) for term in others]
    functions += [Function(None, model.floating[name], vs) for name, vs in variables.items()]
    blocks = []
    for number, (_, p, _) in enumerate(functions):
        if p is None:
            eta = centre = np.log(fractions[others[number]] / fractions[largest])
        else:
            eta, centre = units = np.array([p.unit_of(values[p.name]), p.unit_of(p.start)])
            if not functions[number].is_linear:
                eta, centre = 2 * np.arctanh(np.clip(2 * units - 1, -0.995, 0.995))
        precision = 1e-6 if functions[number].is_linear else CONSTANT_WIDTH**-2
        if p and p.constraint:
            centre, precision = p.unit_constraint
        blocks.append(Block(number, (), *np.array([[eta], [centre], [precision]])))
    # A polynomial also gets a function for all its terms together, which needs no constant. If a
    # change of the purity took a block for each term, the selection would drop some and bend it.
    for terms in model.term_slices.values():
        whole = Function(terms, None, every_variable)
        if whole.n_terms > 1 and not terms.start <= largest < terms.stop:
            functions.append(whole)
    held = {name: value for name, value in values.items() if name not in variables}
    curves = Curves(model.holding(held), bases, functions, blocks)
    named = [
        Block(f, (v,), np.zeros(precisions.size), np.zeros(precisions.size), precisions)
        for f, function in enumerate(functions)
        for v in function.variables
        if (precisions := curves.named_precisions(f, (v,))) is not None and precisions.size
    ]
    return replace(curves, blocks=[*blocks, *named])
