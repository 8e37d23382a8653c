"""The one fit that settles the `fit: global` parameters."""

from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import QFactorError
from qfactor_cli.fit import results
from qfactor_cli.fit.engines import make_engine
from qfactor_cli.fit.plain import Data, at_events
from qfactor_cli.fit.task import Events, Options
from qfactor_cli.messages import warn
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model

# Distances from the optimum that are tried, as shares of the way to a limit.
STEPS = 0.5 ** np.arange(0, 20, 0.5)


def fit_globally(
    config: Config,
    model: Model,
    grid: Grid,
    events: Events,
    positions: Integers,
    group: str,
) -> dict[str, dict[str, Any]]:
    """Fit a whole group as one neighbourhood. Local parameters float too, with one value each."""
    engine = make_engine(config.fit.engine, model, grid, events, positions.size, Options())
    row = np.zeros((1, results.PARAMETERS + len(model.parameters)))
    details = np.zeros((1, 2, model.n_terms + len(model.parameters)))
    engine(int(positions[0]), positions[None], row, details)
    where = f"the events with {group}" if group else "the whole sample"
    if row[0, results.STATUS] == results.Status.FAILED or not np.isfinite(details).all():
        raise QFactorError(
            f"The fit of the global parameters to {where} failed. Check their starts and limits, "
            "or fix them."
        )
    fitted = {}
    for place, parameter in enumerate(model.parameters, model.n_terms):
        value, error = details[0, :, place]
        if parameter.is_global:
            if parameter.cusps_below is not None:
                # The curvature beside a cusp can be as large as it likes.
                data = at_events(model, events, positions)
                error = max(error, _half_interval(data, details[0, 0], place))
            fitted[parameter.name] = {"value": float(value), "error": float(error)}
            if not parameter.low < value < parameter.high:
                warn(f"{parameter.name} is at its limit, {value:g}, for {where}. Widen the limits.")
            elif value == parameter.start:
                warn(
                    f"{parameter.name} stayed at its start: {where} may hold none of its component."
                )
    return fitted


def _half_interval(data: Data, estimates: Floats, place: int) -> float:
    """Half the span in which one parameter, moved alone, raises the NLL by less than ½."""
    parameter = data.model.parameters[place - data.model.n_terms]
    ceiling = data.nll(estimates) + 0.5 * data.unit
    span, moved = 0.0, estimates.copy()
    for limit in (parameter.low, parameter.high):
        for step in STEPS * (limit - estimates[place]):
            moved[place] = estimates[place] + step
            if data.nll(moved) < ceiling:
                span += abs(step)
                break
    return span / 2
