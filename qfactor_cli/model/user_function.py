"""A shape that is a NumPy function in a file of the user's."""

import itertools
import runpy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from qfactor_cli.arrays import Floats, Records
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.model.evaluate import UNIT_NODES, UNIT_WEIGHTS
from qfactor_cli.model.factors import Factor, Peak, PeakSettings
from qfactor_cli.model.parameters import Bounds, Parameter
from qfactor_cli.model.template import quantile_peaks
from qfactor_cli.model.user_imports import UserImports

# A fixed shape is integrated once and a floating one at every step of every fit.
FIXED_PANELS, FLOATING_PANELS = 4096, 48
MAX_PANELS = 100_000
TOLERANCE, EVEN_TOLERANCE = 1e-10, 1e-5
STEP = 1e-5


class _Rule(NamedTuple):
    """A rule of integration for one set of values."""

    nodes: Floats
    weights: Floats
    integrals: Floats
    """The weights times the function."""
    height: float
    """The largest value met."""


def split_function(function: str) -> tuple[str, str]:
    """The two parts of `file.py:name`."""
    path, _, name = function.rpartition(":")
    return path, name


def function_file(key: str, function: str) -> tuple[Path, str]:
    """As `split_function`, for a file that must be there."""
    path, name = split_function(function)
    if not path or not name.isidentifier():
        raise InputError(f"{key}.function: write it as file.py:name, not {Path(function).name}.")
    if not Path(path).is_file():
        raise InputError(f"{key}.function: there is no file {path}. Correct the path.")
    return Path(path), name


@dataclass(kw_only=True)
class UserFunction(Factor):
    """A factor that calls the user's function, and integrates it numerically."""

    function: str
    floating: Mapping[str, Parameter]

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.key}: {Path(self.function).name} {cause}") from None

    @cached_property
    def imports(self) -> UserImports:
        return UserImports(function_file(self.key, self.function)[0])

    @cached_property
    def _callable(self) -> Callable[..., Any]:
        path, name = function_file(self.key, self.function)
        try:
            with self.imports:
                names = runpy.run_path(str(path))
        except (Exception, SystemExit) as error:
            self._refuse(f"cannot be loaded: {type(error).__name__}: {error}. Correct the file.")
        if not callable(found := names.get(name)):
            choices = [key for key, value in names.items() if callable(value)]
            self._refuse(f"is not a function in that file. {suggest(name, choices)}")
        return found  # type: ignore[no-any-return]

    def _call(self, x: Floats, values: Mapping[str, Any]) -> Floats:
        """`values` are numbers, or arrays like x."""
        function = self._callable
        try:
            with np.errstate(all="ignore"), self.imports:
                returned = np.asarray(function(x.copy(), **values))
        except (Exception, SystemExit) as error:
            self._refuse(
                f"raised {type(error).__name__}: {error}. It must take an array x and the "
                f"parameters ({', '.join(values) or 'none'}) by name."
            )
        if returned.dtype.kind not in "biuf" or returned.shape not in (x.shape, ()):
            self._refuse("must return one real number for each x.")
        result = np.broadcast_to(returned.astype(np.float64), x.shape)
        if (bad := ~((result >= 0) & (result < np.inf))).any():
            at = {name: np.broadcast_to(value, x.shape)[bad][0] for name, value in values.items()}
            where = "".join(f", {name} = {value:g}" for name, value in at.items())
            self._refuse(
                f"is {result[bad][0]:g} at x = {x[bad][0]:g}{where}. A shape must be finite and "
                "not negative over the whole range, and within its parameters' limits."
            )
        return result

    @cached_property
    def _starts(self) -> dict[str, float] | None:
        """The values at which the fits start, unless they depend on the event."""
        if not self.names <= self.floating.keys():
            return None
        return self.values({name: p.start for name, p in self.floating.items()})

    def sampled(self) -> Records:
        """Values across the range, rounded so that CPUs agree on them."""
        if self._starts is None:
            return np.empty(0, "f4")
        with np.errstate(over="ignore"):
            return self._call(np.linspace(*self.ranges[0], 103)[1:-1], self._starts).astype("f4")

    def _panels(self, edges: Floats) -> tuple[Floats, Floats]:
        """The starts and widths of the panels between these edges that lie in the spans."""
        ends = np.ravel(self.spans[0])
        edges = np.unique(np.concatenate([np.clip(edges, ends[0], ends[-1]), ends]))
        is_inside = np.searchsorted(ends, edges[:-1], side="right") % 2 == 1
        return edges[:-1][is_inside], np.diff(edges)[is_inside]

    def _rule(self, values: Mapping[str, float]) -> _Rule:
        """By adaptive quadrature."""
        low, high = self.ranges[0]
        even = np.linspace(low, high, 1 + (FLOATING_PANELS if self.names else FIXED_PANELS))
        # A peak too narrow for even panels most likely sits at one of the parameters.
        steps = (even[1] - even[0]) * 0.25 ** np.arange(12)
        near = [v + side * steps for v in values.values() if low <= v <= high for side in (-1, 1)]
        starts, widths = self._panels(np.concatenate([even, *near]))
        unit_nodes = np.concatenate([UNIT_NODES, UNIT_NODES / 2, (UNIT_NODES + 1) / 2])
        unit_weights = np.concatenate([UNIT_WEIGHTS, UNIT_WEIGHTS / 2, UNIT_WEIGHTS / 2])
        nodes, weights, integrals, area, height = [], [], [], 0.0, 0.0
        while starts.size:
            if starts.size > MAX_PANELS:
                self._refuse("is too rough to integrate. It must give the same values every time.")
            x = starts[:, None] + widths[:, None] * unit_nodes
            sampled = self._call(x.ravel(), values).reshape(x.shape)
            mass = sampled * unit_weights * widths[:, None]
            whole, halves = np.split(mass, [UNIT_NODES.size], axis=1)
            error = np.abs(whole.sum(axis=1) - halves.sum(axis=1))
            good = (error <= TOLERANCE * (area + halves.sum())) | (widths < 1e-12 * (high - low))
            nodes.append(x[good, UNIT_NODES.size :].ravel())
            weights.append((unit_weights * widths[:, None])[good, UNIT_NODES.size :].ravel())
            integrals.append(halves[good].ravel())
            area, height = area + integrals[-1].sum(), max(height, sampled.max())
            widths = np.tile(widths[~good] / 2, 2)
            starts = np.concatenate([starts[~good], starts[~good] + widths[: widths.size // 2]])
        if not 0 < area < np.inf:
            self._refuse(f"integrates to {area:g} over {low:g} to {high:g}. Check its units.")
        return _Rule(
            np.concatenate(nodes), np.concatenate(weights), np.concatenate(integrals), height
        )

    @cached_property
    def _fixed_rule(self) -> _Rule:
        return self._rule(self.values({}))

    def rows(self, points: Floats, values: Mapping[str, Any], slots: Sequence[str] = ()) -> Floats:
        if any(map(np.ndim, values.values())):
            density, nodes, weights = self._for_each, *self._even_rule(values)
            result = density(points[0], values) / (density(nodes, values) @ weights)[:, None]
        else:
            rule = self._rule(values) if self.names else self._fixed_rule
            nodes, weights, density = rule.nodes[None], rule.weights, self._for_all
            result = self._checked(points[0, 0], values, rule)[None] / rule.integrals.sum()
        rows = [result]
        for slot in slots:
            ends = self._either_side(slot, values[slot])
            below, above = (
                density(points[0], moved) / (density(nodes, moved) @ weights)[:, None]
                for moved in ({**values, slot: end} for end in ends)
            )
            rows.append((above - below) / np.reshape(ends[1] - ends[0], (-1, 1)))
        return np.array(rows)

    def _checked(self, x: Floats, values: Mapping[str, float], rule: _Rule) -> Floats:
        result = self._call(x, values)
        alone = x[result.argmax(), None]
        if values == self._starts and not np.isclose(
            self._call(alone, values)[0], result.max(), atol=0
        ):
            self._refuse("gives a value at x that depends on the other x. Do not normalise it.")
        if result.max() > 2 * rule.height:
            self._refuse(
                f"has a peak at x = {alone[0]:g} too narrow to be found by the integration. Make "
                "its position one of the parameters."
            )
        return result

    def _either_side(self, slot: str, value: Any) -> tuple[Any, Any]:
        """For a derivative. The function need not be valid beyond the limits."""
        if not (setting := self.settings[slot]).names <= self.floating.keys():
            step = STEP * (np.abs(value) + 1e-3 * np.abs(value).max() + 1e-30)
            return value - step, value + step
        low, high = setting.extremes({n: (p.low, p.high) for n, p in self.floating.items()})
        step = STEP * np.clip(np.abs(value), 1e-3 * (high - low), high - low)
        return np.maximum(value - step, low), np.minimum(value + step, high)

    def _for_all(self, x: Floats, values: Mapping[str, float]) -> Floats:
        return self._call(x[0], values)[None]

    def _for_each(self, x: Floats, values: Mapping[str, Any]) -> Floats:
        """[set of values, point]: in one call if the function takes arrays as its parameters."""
        arrays = {name: value for name, value in values.items() if np.ndim(value)}
        sets = max(map(len, arrays.values()))
        x = np.broadcast_to(x, (sets, x.shape[1]))

        def alone(i: int) -> Floats:
            return self._call(x[i], {**values, **{k: float(v[i]) for k, v in arrays.items()}})

        with suppress(InputError):
            repeated = {name: np.repeat(value, x.shape[1]) for name, value in arrays.items()}
            result = self._call(x.ravel(), {**values, **repeated}).reshape(x.shape)
            if all(np.allclose(result[i], alone(i), rtol=1e-9, atol=0) for i in (0, sets - 1)):
                return result
        return np.array([alone(i) for i in range(sets)])

    def _even_rule(self, values: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """Even panels, doubled in number until they serve the most extreme sets of values."""
        arrays = [value for value in values.values() if np.ndim(value)]
        some = [
            0,
            len(arrays[0]) // 2,
            *(pick(a) for a in arrays for pick in (np.argmin, np.argmax)),
        ]
        probes = {name: value[some] if np.ndim(value) else value for name, value in values.items()}
        rules: list[tuple[Floats, Floats, Floats]] = []
        while True:
            if rules and rules[-1][1].size > MAX_PANELS:
                self._refuse("is too narrow or too rough to integrate for each event.")
            starts, widths = self._panels(np.linspace(*self.ranges[0], 1 + (6 << len(rules))))
            nodes = (starts[:, None] + widths[:, None] * UNIT_NODES).reshape(1, -1)
            weights = (widths[:, None] * UNIT_WEIGHTS).ravel()
            rules.append((nodes, weights, areas := self._for_each(nodes, probes) @ weights))
            if rules[1:] and (np.abs(areas - rules[-2][2]) < EVEN_TOLERANCE * areas).all():
                return rules[-2][:2]

    def peaks(self, bounds: Bounds) -> list[Peak]:
        """From the start and from the corners of the bounds, which also checks the function."""
        names = [name for name in bounds if name in self.names]
        corners = itertools.product(*({*bounds[name]} for name in names))
        sets = [
            self.values(dict(zip(names, c, strict=True))) for c in itertools.islice(corners, 64)
        ]
        peaks = []
        for values in sets if self._starts is None else [self._starts, *sets]:
            rule = self._rule(values)
            order = np.argsort(rule.nodes)
            peaks += quantile_peaks(self.axes[0], rule.nodes[order], rule.integrals[order])
        return peaks

    def peak_settings(self) -> list[PeakSettings]:
        """Any of its parameters may place a peak."""
        return [PeakSettings(self.axes[0], slot, ()) for slot in self.settings]
