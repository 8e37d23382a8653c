"""A shape that is a NumPy function in a file of the user's."""

import itertools
import runpy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from qfactor_cli.arrays import Floats, Records
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.model.evaluate import UNIT_NODES, UNIT_WEIGHTS
from qfactor_cli.model.factors import Factor, Peak
from qfactor_cli.model.template import quantile_peaks
from qfactor_cli.model.user_imports import UserImports
from qfactor_cli.model.user_imports import modules_in as modules_in

# A fixed shape is integrated once and a floating one at every step of every fit.
FIXED_PANELS, FLOATING_PANELS = 4096, 48
MAX_PANELS = 100_000
TOLERANCE = 1e-10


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
    function: str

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

    def _call(self, x: Floats, values: Mapping[str, float]) -> Floats:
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
            where = "".join(f", {name} = {value:g}" for name, value in values.items())
            self._refuse(
                f"is {result[bad][0]:g} at x = {x[bad][0]:g}{where}. A shape must be finite and "
                "not negative over the whole range, and within its parameters' limits."
            )
        return result

    def sampled(self) -> Records:
        """Values across the range, rounded so that CPUs agree on them."""
        with np.errstate(over="ignore"):
            return self._call(np.linspace(*self.ranges[0], 103)[1:-1], self.values).astype("f4")

    def _rule(self, values: Mapping[str, float]) -> tuple[Floats, Floats, float]:
        """Nodes in order, their masses, and the largest value met, by adaptive quadrature."""
        low, high = self.ranges[0]
        even = np.linspace(low, high, 1 + (FLOATING_PANELS if self.floating else FIXED_PANELS))
        # A peak too narrow for even panels most likely sits at one of the parameters.
        steps = (even[1] - even[0]) * 0.25 ** np.arange(12)
        near = [v + side * steps for v in values.values() if low <= v <= high for side in (-1, 1)]
        edges = np.unique(np.clip(np.concatenate([even, *near]), low, high))
        starts, widths = edges[:-1], np.diff(edges)
        unit_nodes = np.concatenate([UNIT_NODES, UNIT_NODES / 2, (UNIT_NODES + 1) / 2])
        unit_weights = np.concatenate([UNIT_WEIGHTS, UNIT_WEIGHTS / 2, UNIT_WEIGHTS / 2])
        nodes, masses, area, height = [], [], 0.0, 0.0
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
            masses.append(halves[good].ravel())
            area, height = area + masses[-1].sum(), max(height, sampled.max())
            widths = np.tile(widths[~good] / 2, 2)
            starts = np.concatenate([starts[~good], starts[~good] + widths[: widths.size // 2]])
        if not 0 < area < np.inf:
            self._refuse(f"integrates to {area:g} over {low:g} to {high:g}. Check its units.")
        return np.concatenate(nodes), np.concatenate(masses), height

    @cached_property
    def _rule_at_start(self) -> tuple[Floats, Floats, float]:
        return self._rule(self.values)

    def density(self, points: Floats, values: Mapping[str, float]) -> Floats:
        _, masses, height = self._rule(values) if self.floating else self._rule_at_start
        result = self._call(points[0], values)
        alone = points[0, result.argmax(), None]
        if values == self.values and not np.isclose(
            self._call(alone, values)[0], result.max(), atol=0
        ):
            self._refuse("gives a value at x that depends on the other x. Do not normalise it.")
        if result.max() > 2 * height:
            self._refuse(
                f"has a peak at x = {points[0, result.argmax()]:g} too narrow to be found by the "
                "integration. Make its position one of the parameters."
            )
        return np.atleast_2d(result / masses.sum())

    def peaks(self) -> list[Peak]:
        """From the start and from the corners of the limits, which also checks the function."""
        corners = itertools.product(*([p.low, p.high] for p in self.floating.values()))
        peaks = []
        for corner in [(), *itertools.islice(corners, 64)]:
            x, masses, _ = self._rule({**self.values, **dict(zip(self.floating, corner))})  # noqa: B905
            order = np.argsort(x)
            peaks += quantile_peaks(self.axes[0], x[order], masses[order])
        return peaks
