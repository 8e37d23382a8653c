"""A large group's global fit as JSON, which an output records so that no analysis need repeat it.

The record is a cache. It holds the NLL of some events, and is ignored unless it gives that again.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from qfactor_cli.arrays import Integers
from qfactor_cli.global_fit.curves import Block, Curves, Function
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.global_fit.variables import Variable, make_basis
from qfactor_cli.model.model import Model

# A smaller group is fitted again in a moment.
LEAST_EVENTS = 100_000
CHECKED_EVENTS = 2000


def describe_fit(fit: GroupFit, model: Model) -> dict[str, Any] | None:
    """Return the record of a fit. A small group has none, and nor has one that is too weak to
    measure all the parameters of the config's `model` by itself."""
    if fit.rows.size < LEAST_EVENTS:
        return None
    if fit.undetermined or fit.curves.model.floating != model.floating:
        return None
    return {
        "functions": [
            [terms and [terms.start, terms.stop], p and p.name, variables]
            for terms, p, variables in fit.curves.functions
        ],
        "blocks": [[*b[:2], np.array(b[2:]).tolist()] for b in fit.curves.blocks],
        "special_errors": fit.special_errors,
        "at_limit": fit.at_limit,
        "nll": _nll_of_some(fit.curves, fit.rows),
    }


def restore_fit(
    record: Any, model: Model, rows: GroupEvents, event_ids: Integers, variables: Sequence[Variable]
) -> GroupFit | None:
    """Return the fit that `describe_fit` recorded, or None if the record does not hold it."""
    with suppress(LookupError, TypeError, ValueError):
        functions = [
            Function(terms and slice(*terms), name and model.floating[name], tuple(indices))
            for terms, name, indices in record["functions"]
        ]
        blocks = [Block(f, tuple(vs), *np.array(arrays)) for f, vs, arrays in record["blocks"]]
        bases = [make_basis(*pair) for pair in zip(variables, rows.levels, strict=True)]
        curves = Curves(model, bases, functions, blocks)
        if abs(_nll_of_some(curves, rows) - record["nll"]) < 1e-6:
            errors, at_limit = record["special_errors"], record["at_limit"]
            return GroupFit(rows, event_ids, curves, variables, errors, [], at_limit)
    return None


def _nll_of_some(curves: Curves, rows: GroupEvents) -> float:
    some = rows.thinned(CHECKED_EVENTS)
    return -float(some.weights @ np.log(curves.scores(some, float(rows.weights.sum()))[0]))
