"""Shares and parameters as smooth functions of the variables, and their likelihood.

Each function η is a constant plus blocks: functions of one variable, or products for two. The
shares are exp(η_a) / Σ exp(η_b), and a parameter lies 1 / (1 + exp(−η)) of the way between its
limits. Every coefficient has a Gaussian prior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.density import information, mix
from qfactor_cli.global_fit.descent import Box, State
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.global_fit.variables import PAIRED, Basis
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Parameter

# The prior's width for the constant of a function, and the most that one step may change it.
CONSTANT_WIDTH, MAX_STEP = 3.0, 1.0


class Function(NamedTuple):
    """The share of one term, relative to the largest one's, or else one parameter."""

    term: int | None
    parameter: Parameter | None
    variables: tuple[int, ...]
    """Those with which it may vary."""

    @property
    def is_linear(self) -> bool:
        """Whether η is the parameter itself, between 0 and 1, so that it can reach a limit."""
        return self.parameter is not None and not self.variables


class Block(NamedTuple):
    """Some of a function's coefficients."""

    function: int
    variables: tuple[int, ...]
    """None for the constant, one, or a pair."""
    coefficients: Floats
    centres: Floats
    precisions: Floats
    """Of the prior."""


class Evaluated(NamedTuple):
    """The curves at some events."""

    shares: Floats
    quantities: dict[str, Floats | float]
    rates: dict[str, Floats | float]
    """∂parameter/∂η."""
    designs: list[Floats]
    """For each block, [its functions, event]."""


@dataclass(frozen=True)
class Curves:
    """One set of functions, with their coefficients."""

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
        stops = accumulate((block.coefficients.size for block in self.blocks), initial=0)
        return [slice(*ends) for ends in pairwise(stops)]

    def joined(self, field: str) -> Floats:
        return np.concatenate([getattr(block, field) for block in self.blocks])

    def moved(self, point: Floats) -> Self:
        pairs = zip(self.blocks, self.slices, strict=True)
        return replace(self, blocks=[b._replace(coefficients=point[own]) for b, own in pairs])

    def box(self) -> Box:
        sizes = [block.coefficients.size for block in self.blocks]
        is_linear = np.repeat([self.functions[b.function].is_linear for b in self.blocks], sizes)
        limits = np.where(is_linear, np.array([[0], [1], [0.2]]), [[-np.inf], [np.inf], [MAX_STEP]])
        return Box(*limits)

    def orders(self, variables: tuple[int, ...]) -> Floats:
        """How rough each function of a block is."""
        if len(variables) == 1:
            return self.bases[variables[0]].orders
        return np.outer(*(self.bases[v].orders[:PAIRED] for v in variables)).ravel()

    def at(self, rows: GroupEvents) -> Evaluated:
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
        for block, own in zip(self.blocks, designs, strict=True):
            # A function that is constant stays a number, so that its shape is integrated once.
            is_flat = not (block.variables and block.coefficients.any())
            added = block.coefficients.sum() if is_flat else block.coefficients @ own
            etas[block.function] = etas[block.function] + added
        found = Evaluated(np.ones((self.model.n_terms, rows.size)), {}, {}, designs)
        for function, eta in zip(self.functions, etas, strict=True):
            if (p := function.parameter) is None:
                found.shares[function.term] = np.exp(np.clip(eta, -100, 100))
                continue
            unit = eta if function.is_linear else 0.5 + 0.5 * np.tanh(eta / 2)
            found.quantities[p.name] = value = p.value_at(unit)
            found.rates[p.name] = p.rate_at(value) * (
                1 if function.is_linear else unit * (1 - unit)
            )
        found.shares[:] /= found.shares.sum(axis=0)
        return found

    def scores(self, rows: GroupEvents, net: float) -> tuple[Floats, Floats, list[Floats]]:
        """The density, [function, event] of ∂log(density)/∂η, and the designs."""
        shares, quantities, rates, designs = self.at(rows)
        mixture = mix(self.model, rows, shares, quantities, self.names, net)
        mean = (shares * mixture.terms).sum(axis=0)
        scores = [
            mixture.scores[self.names.index(p.name)] * rates[p.name]
            if p
            else shares[term] * (mixture.terms[term] - mean)
            for term, p, _ in self.functions
        ]
        return mixture.density, np.array(scores), designs

    def spread(self, scores: Floats, designs: list[Floats]) -> Floats:
        """[coefficient, event], from [function, event]."""
        result = np.empty((self.slices[-1].stop, scores.shape[1]))
        for block, own, design in zip(self.blocks, self.slices, designs, strict=True):
            np.multiply(design, scores[block.function], out=result[own])
        return result

    def likelihood(self, rows: GroupEvents, with_hessian: bool) -> State:
        """Without the prior."""
        net = float(rows.weights.sum())

        def sums(some: GroupEvents) -> list[Floats]:
            density, scores, designs = self.scores(some, net)
            pulls = [
                d @ (scores[b.function] * some.weights)
                for b, d in zip(self.blocks, designs, strict=True)
            ]
            hessian = np.empty(0)
            if with_hessian:
                hessian = information(self.spread(scores, designs), some.weights)
            return [some.weights @ np.log(density), np.concatenate(pulls), hessian]

        logs, pulls, hessian = rows.sum(sums)
        return State(self.joined("coefficients"), -float(logs), -pulls, hessian)

    def with_prior(self, state: State) -> State:
        precisions, offsets = self.joined("precisions"), state.point - self.joined("centres")
        hessian = state.hessian + np.diag(precisions) if state.hessian.size else state.hessian
        value = state.value + 0.5 * float(precisions @ offsets**2)
        return State(state.point, value, state.gradient + precisions * offsets, hessian)

    def blocks_of(self, name: str) -> Iterator[int]:
        for number, block in enumerate(self.blocks):
            if (p := self.functions[block.function].parameter) and p.name == name:
                yield number


def constant_curves(
    model: Model,
    bases: Sequence[Basis],
    shares: Floats,
    values: dict[str, float],
    variables: dict[str, tuple[int, ...]],
    net: float,
) -> Curves:
    """Those that give these constants. `variables` lists the parameters that are to float."""
    shares, everything = np.maximum(shares, 0.5 / max(net, 10)), tuple(range(len(bases)))
    terms = [term for term in range(model.n_terms) if term != shares.argmax()]
    functions = [Function(term, None, everything) for term in terms]
    functions += [Function(None, model.floating[name], own) for name, own in variables.items()]
    blocks = []
    for number, (term, p, _) in enumerate(functions):
        if p is None:
            eta = centre = np.log(shares[term] / shares.max())
        else:
            eta, centre = units = np.array([p.unit_of(values[p.name]), p.unit_of(p.start)])
            if not functions[number].is_linear:
                eta, centre = 2 * np.arctanh(np.clip(2 * units - 1, -0.995, 0.995))
        precision = 1e-6 if functions[number].is_linear else CONSTANT_WIDTH**-2
        blocks.append(Block(number, (), *np.array([[eta], [centre], [precision]])))
    held = {name: value for name, value in values.items() if name not in variables}
    return Curves(model.holding(held), bases, functions, blocks)
