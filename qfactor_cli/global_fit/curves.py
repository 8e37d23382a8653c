"""Fractions and parameters as smooth functions of the variables, and their likelihood.

Each function η is a constant plus *blocks*: sums of one variable's basis functions, or of their
products for two. A term's fraction is in proportion to exp(η) of each function that includes it,
and a parameter lies 1 / (1 + exp(−η)) of the way between its limits. Every coefficient has a
Gaussian prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.likelihood import information, mix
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
    designs: list[Floats]
    """The design matrix of each block, as [basis function, event]."""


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

    def at(self, rows: GroupEvents) -> CurveValues:
        """Return the fractions and the parameters at these events."""

        @cache
        def functions_of(v: int) -> Floats:
            return self.bases[v].table.take(rows.levels[v], axis=1)

        # If this called itself, its arrays would pile up until Python next looked for cycles.
        @cache
        def design(variables: tuple[int, ...]) -> Floats:
            if len(variables) == 2:
                first, second = (functions_of(v)[:PAIRED] for v in variables)
                return np.reshape(first[:, None] * second, (-1, rows.size))
            return functions_of(variables[0]) if variables else np.ones((1, rows.size))

        designs = [design(block.variables) for block in self.blocks]
        etas: list[Floats | float] = [0.0] * len(self.functions)
        for block, matrix in zip(self.blocks, designs, strict=True):
            # A function that is constant stays a number, so that its shape is integrated once.
            is_flat = not (block.variables and block.coefficients.any())
            added = block.coefficients.sum() if is_flat else block.coefficients @ matrix
            etas[block.function] = etas[block.function] + added
        fractions, quantities, jacobians = np.ones((self.model.n_terms, rows.size)), {}, {}
        for function, eta in zip(self.functions, etas, strict=True):
            if (p := function.parameter) is None:
                fractions[function.terms] *= np.exp(np.clip(eta, -100, 100))
                continue
            unit = eta if function.is_linear else 0.5 + 0.5 * np.tanh(eta / 2)
            quantities[p.name] = value = p.value_at(unit)
            jacobians[p.name] = p.rate_at(value) * (1 if function.is_linear else unit * (1 - unit))
        fractions /= fractions.sum(axis=0)
        return CurveValues(fractions, quantities, jacobians, designs)

    def scores(self, rows: GroupEvents, total_weight: float) -> tuple[Floats, Floats, list[Floats]]:
        """Return the density, ∂log(density)/∂η as [function, event], and the design matrices."""
        fractions, quantities, jacobians, designs = self.at(rows)
        mixture = mix(self.model, rows, fractions, quantities, self.names, total_weight)
        mean = (fractions * mixture.terms).sum(axis=0)
        scores = [
            mixture.scores[self.names.index(p.name)] * jacobians[p.name]
            if p
            else (fractions[terms] * (mixture.terms[terms] - mean)).sum(axis=0)
            for terms, p, _ in self.functions
        ]
        return mixture.density, np.array(scores), designs

    def coefficient_scores(self, scores: Floats, designs: list[Floats]) -> Floats:
        """Turn scores of [function, event] into those of [coefficient, event] by the chain rule."""
        result = np.empty((self.slices[-1].stop, scores.shape[1]))
        for block, span, design in zip(self.blocks, self.slices, designs, strict=True):
            np.multiply(design, scores[block.function], out=result[span])
        return result

    def summed_scores(self, scores: Floats, designs: list[Floats]) -> Floats:
        """Return the sum of `coefficient_scores` over the events, without building that table."""
        pairs = zip(self.blocks, designs, strict=True)
        return np.concatenate([design @ scores[block.function] for block, design in pairs])

    def likelihood(self, rows: GroupEvents, with_hessian: bool) -> State:
        """Return the NLL of `rows` and its derivatives by the coefficients, without the prior."""
        total_weight = float(rows.weights.sum())

        def sums(some: GroupEvents) -> list[Floats]:
            density, scores, designs = self.scores(some, total_weight)
            score = self.summed_scores(scores * some.weights, designs)
            hessian = np.empty(0)
            if with_hessian:
                hessian = information(self.coefficient_scores(scores, designs), some.weights)
            return [some.weights @ np.log(density), score, hessian]

        log_likelihood, score, hessian = rows.sum(sums)
        return State(self.concatenated("coefficients"), -float(log_likelihood), -score, hessian)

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
