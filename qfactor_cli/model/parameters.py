"""A shape's parameters: checking them, and telling the held ones from those that float."""

from collections.abc import Mapping
from typing import NamedTuple

from qfactor_cli.config.components import Floating
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.model.shapes import POSITIVE, Domain


class Parameter(NamedTuple):
    """A shape parameter that the fit at hand varies."""

    name: str
    """`<component>_<parameter>`."""
    start: float
    low: float
    high: float
    is_global: bool
    is_scale: bool
    """Positive by nature, so that steps are best taken in its logarithm."""
    cusps_below: float | None = None
    """For an endpoint that can enter the range: the range's top. Up to there, the likelihood has a
    cusp at each event."""


def check_parameters(
    key: str, shape: str, given: Mapping[str, float | Floating], domains: Mapping[str, Domain]
) -> None:
    for name in given:
        if name not in domains:
            raise InputError(
                f"{key}.{name}: {shape} has no such parameter. {suggest(name, domains)}"
            )
    for name, domain in domains.items():
        if (setting := given.get(name)) is None:
            raise InputError(f"{key}.{name}: is missing. {shape} needs {', '.join(domains)}.")
        if isinstance(setting, Floating):
            ends = {".min": setting.min, ".max": setting.max}
        else:
            ends = {"": setting}
        for suffix, value in ends.items():
            if not domain.low < value < domain.high:
                raise InputError(f"{key}.{name}{suffix}: must be {domain.wording}, not {value:g}.")


def split_parameters(
    given: Mapping[str, float | Floating],
    domains: Mapping[str, Domain],
    naming: str,
    held: Mapping[str, float],
) -> tuple[dict[str, float], dict[str, Parameter]]:
    """Each parameter's value or start, and those that float. `naming` is a format for their names;
    `held` has the values of the global ones once they are fitted."""
    values, floating = {}, {}
    for key, setting in given.items():
        name = naming.format(key)
        if not isinstance(setting, Floating):
            values[key] = setting
        elif name in held:
            values[key] = held[name]
        else:
            values[key] = setting.start
            is_global, is_scale = setting.fit == "global", domains.get(key) is POSITIVE
            floating[key] = Parameter(
                name, setting.start, setting.min, setting.max, is_global, is_scale
            )
    return values, floating
