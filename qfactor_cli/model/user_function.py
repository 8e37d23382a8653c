"""A shape that is a NumPy function in a file of the user's, and that file's private imports."""

import itertools
import pkgutil
import runpy
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from qfactor_cli.arrays import Floats, Records
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.model.evaluate import UNIT_NODES, UNIT_WEIGHTS
from qfactor_cli.model.factors import Factor, Peak, PeakSettings
from qfactor_cli.model.parameters import Bounds, Parameter, bounds_of
from qfactor_cli.model.template import quantile_peaks

# A fixed shape is integrated once and a floating one at every step of every fit.
FIXED_PANELS, FLOATING_PANELS = 4096, 48
MAX_PANELS = 100_000
TOLERANCE, EVEN_TOLERANCE = 1e-10, 1e-5
STEP = 1e-5

# A physicist's signal.py must not take the place of the one that libraries import.
_NEVER_REPLACED = sys.stdlib_module_names | {"__main__", __name__.partition(".")[0]}

# sys.modules, sys.path and sys.stdout belong to all threads.
_lock = threading.RLock()


class _Quadrature(NamedTuple):
    """Nodes and weights that integrate the user's function for one set of parameter values."""

    nodes: Floats
    weights: Floats
    integrals: Floats
    """The weights times the function."""
    height: float
    """The largest value met."""


def split_function(function: str) -> tuple[str, str]:
    """Split `file.py:name` into the path and the function's name."""
    path, _, name = function.rpartition(":")
    return path, name


def function_file(key: str, function: str) -> tuple[Path, str]:
    """Split `file.py:name` into the path, which must exist, and the function's name."""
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
        """Raise an InputError that names the user's function and the `cause`."""
        raise InputError(f"{self.key}: {Path(self.function).name} {cause}") from None

    @cached_property
    def imports(self) -> "UserImports":
        return UserImports(function_file(self.key, self.function)[0])

    @cached_property
    def _callable(self) -> Callable[..., Any]:
        """Run the user's file, and return the function that it defines."""
        path, name = function_file(self.key, self.function)
        try:
            with self.imports:
                names = runpy.run_path(str(path))
        except (Exception, SystemExit) as error:
            self._refuse(f"cannot be loaded: {type(error).__name__}: {error}. Correct the file.")
        if not callable(function := names.get(name)):
            choices = [key for key, value in names.items() if callable(value)]
            self._refuse(f"is not a function in that file. {suggest(name, choices)}")
        return function  # type: ignore[no-any-return]

    def _call(self, x: Floats, values: Mapping[str, Any]) -> Floats:
        """Call the user's function at x with these parameters, and refuse an invalid density."""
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
        """Return the function's starting arguments, or None if they differ between events."""
        if not self.names <= self.floating.keys():
            return None
        return self.values({name: p.start for name, p in self.floating.items()})

    def sampled(self) -> Records:
        """Return the function's values across the range, rounded so that CPUs agree on them."""
        if self._starts is None:
            return np.empty(0, "f4")
        with np.errstate(over="ignore"):
            return self._call(np.linspace(*self.ranges[0], 103)[1:-1], self._starts).astype("f4")

    def probed(self) -> Records:
        """Return the function's values for made-up parameters, also where columns supply them."""
        low, high = self.ranges[0]
        samples = [np.empty(0)]
        for fraction, column in enumerate(((high - low) / 30, (low + high) / 2, 0.4, 2.5), 1):
            quantities = dict.fromkeys(self.names, column)
            for name, parameter in self.floating.items():
                quantities[name] = parameter.low + (parameter.high - parameter.low) * fraction / 5
            # The function need not be valid for values that no event has.
            with suppress(InputError), np.errstate(all="ignore"):
                x = np.linspace(low, high, 103)[1:-1]
                samples.append(self._call(x, self.values(quantities)))
        with np.errstate(over="ignore"):
            return np.concatenate(samples).astype("f4")

    def _panels(self, edges: Floats) -> tuple[Floats, Floats]:
        """Return the starts and widths of the intervals between `edges` that are not excluded."""
        ends = np.ravel(self.spans[0])
        edges = np.unique(np.concatenate([np.clip(edges, ends[0], ends[-1]), ends]))
        is_inside = np.searchsorted(ends, edges[:-1], side="right") % 2 == 1
        return edges[:-1][is_inside], np.diff(edges)[is_inside]

    def _adaptive_rule(self, values: Mapping[str, float]) -> _Quadrature:
        """Integrate the function over the range, halving panels until each one is accurate."""
        low, high = self.ranges[0]
        even = np.linspace(low, high, 1 + (FLOATING_PANELS if self.names else FIXED_PANELS))
        # A peak too narrow for even panels most likely sits at one of the parameters.
        steps = (even[1] - even[0]) * 0.25 ** np.arange(12)
        near = [v + side * steps for v in values.values() if low <= v <= high for side in (-1, 1)]
        starts, widths = self._panels(np.concatenate([even, *near]))
        unit_nodes = np.concatenate([UNIT_NODES, UNIT_NODES / 2, (UNIT_NODES + 1) / 2])
        unit_weights = np.concatenate([UNIT_WEIGHTS, UNIT_WEIGHTS / 2, UNIT_WEIGHTS / 2])
        nodes, weights, integrals = [], [], []
        area = height = 0.0
        while starts.size:
            if starts.size > MAX_PANELS:
                self._refuse("is too rough to integrate. It must give the same values every time.")
            x = starts[:, None] + widths[:, None] * unit_nodes
            heights = self._call(x.ravel(), values).reshape(x.shape)
            summands = heights * unit_weights * widths[:, None]
            coarse, halves = np.split(summands, [UNIT_NODES.size], axis=1)
            error = np.abs(coarse.sum(axis=1) - halves.sum(axis=1))
            good = (error <= TOLERANCE * (area + halves.sum())) | (widths < 1e-12 * (high - low))
            nodes.append(x[good, UNIT_NODES.size :].ravel())
            weights.append((unit_weights * widths[:, None])[good, UNIT_NODES.size :].ravel())
            integrals.append(halves[good].ravel())
            area += integrals[-1].sum()
            height = max(height, heights.max())
            widths = np.tile(widths[~good] / 2, 2)
            starts = np.concatenate([starts[~good], starts[~good] + widths[: widths.size // 2]])
        if not 0 < area < np.inf:
            self._refuse(f"integrates to {area:g} over {low:g} to {high:g}. Check its units.")
        return _Quadrature(
            np.concatenate(nodes), np.concatenate(weights), np.concatenate(integrals), height
        )

    @cached_property
    def _fixed_quadrature(self) -> _Quadrature:
        return self._adaptive_rule(self.values({}))

    def pdf(self, points: Floats, values: Mapping[str, Any], slots: Sequence[str] = ()) -> Floats:
        if any(map(np.ndim, values.values())):
            density = self._call_each_set
            nodes, weights = self._even_rule(values)
            result = density(points[0], values) / (density(nodes, values) @ weights)[:, None]
        else:
            rule = self._adaptive_rule(values) if self.names else self._fixed_quadrature
            density = self._call_one_set
            nodes, weights = rule.nodes[None], rule.weights
            result = self._call_and_check(points[0, 0], values, rule)[None] / rule.integrals.sum()
        results = [result]
        for slot in slots:
            ends = self._difference_points(slot, values[slot])
            below, above = (
                density(points[0], moved) / (density(nodes, moved) @ weights)[:, None]
                for moved in ({**values, slot: end} for end in ends)
            )
            results.append((above - below) / np.reshape(ends[1] - ends[0], (-1, 1)))
        return np.array(results)

    def _call_and_check(self, x: Floats, values: Mapping[str, float], rule: _Quadrature) -> Floats:
        """Call the function at x. Refuse it if it normalises itself, or `rule` missed its peak."""
        result = self._call(x, values)
        x_max, highest = x[result.argmax(), None], result.max()
        if values == self._starts and not np.isclose(self._call(x_max, values)[0], highest, atol=0):
            self._refuse("gives a value at x that depends on the other x. Do not normalise it.")
        if highest > 2 * rule.height:
            self._refuse(
                f"has a peak at x = {x_max[0]:g} too narrow to be found by the integration. Make "
                "its position one of the parameters."
            )
        return result

    def _difference_points(self, slot: str, value: Any) -> tuple[Any, Any]:
        """Return two values around `value`, within its limits, for a finite difference."""
        if not (setting := self.settings[slot]).names <= self.floating.keys():
            step = STEP * (np.abs(value) + 1e-3 * np.abs(value).max() + 1e-30)
            return value - step, value + step
        low, high = setting.extremes(bounds_of(self.floating.values()))
        step = STEP * np.clip(np.abs(value), 1e-3 * (high - low), high - low)
        return np.maximum(value - step, low), np.minimum(value + step, high)

    def _call_one_set(self, x: Floats, values: Mapping[str, float]) -> Floats:
        return self._call(x[0], values)[None]

    def _call_each_set(self, x: Floats, values: Mapping[str, Any]) -> Floats:
        """Return the function for many sets of parameter values, as [set, point]."""
        arrays = {name: value for name, value in values.items() if np.ndim(value)}
        sets = max(map(len, arrays.values()))
        x = np.broadcast_to(x, (sets, x.shape[1]))

        def call_with_set(i: int) -> Floats:
            return self._call(x[i], {**values, **{k: float(v[i]) for k, v in arrays.items()}})

        with suppress(InputError):
            repeated = {name: np.repeat(value, x.shape[1]) for name, value in arrays.items()}
            result = self._call(x.ravel(), {**values, **repeated}).reshape(x.shape)
            if all(
                np.allclose(result[i], call_with_set(i), rtol=1e-9, atol=0) for i in (0, sets - 1)
            ):
                return result
        return np.array([call_with_set(i) for i in range(sets)])

    def _even_rule(self, values: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """Return evenly spread nodes and weights that integrate the function at all `values`."""
        arrays = [value for value in values.values() if np.ndim(value)]
        sets = [0, len(arrays[0]) // 2, *(i for a in arrays for i in (np.argmin(a), np.argmax(a)))]
        probes = {name: value[sets] if np.ndim(value) else value for name, value in values.items()}
        rules: list[tuple[Floats, Floats, Floats]] = []
        while True:
            if rules and rules[-1][1].size > MAX_PANELS:
                self._refuse("is too narrow or too rough to integrate for each event.")
            starts, widths = self._panels(np.linspace(*self.ranges[0], 1 + (6 << len(rules))))
            nodes = (starts[:, None] + widths[:, None] * UNIT_NODES).reshape(1, -1)
            weights = (widths[:, None] * UNIT_WEIGHTS).ravel()
            areas = self._call_each_set(nodes, probes) @ weights
            rules.append((nodes, weights, areas))
            if rules[1:] and (np.abs(areas - rules[-2][2]) < EVEN_TOLERANCE * areas).all():
                return rules[-2][:2]

    def peaks(self, bounds: Bounds) -> list[Peak]:
        """Return where the function has its area, at the start and at the corners of `bounds`."""
        names = [name for name in bounds if name in self.names]
        corners = itertools.islice(itertools.product(*({*bounds[name]} for name in names)), 64)
        sets = [self.values(dict(zip(names, corner, strict=True))) for corner in corners]
        peaks = []
        for values in sets if self._starts is None else [self._starts, *sets]:
            rule = self._adaptive_rule(values)
            order = np.argsort(rule.nodes)
            peaks += quantile_peaks(self.axes[0], rule.nodes[order], rule.integrals[order])
        return peaks

    def peak_settings(self) -> list[PeakSettings]:
        """Return every parameter, since any of them may set the position of a peak."""
        return [PeakSettings(self.axes[0], slot, ()) for slot in self.settings]


class UserImports:
    """The helper modules and import path of one file of the user's, in force inside a `with` block.

    Each instance imports them anew, so a notebook sees edits. What the block prints goes to stderr,
    as stdout may carry data. A block takes about two microseconds, and blocks do not nest.
    """

    def __init__(self, file: Path) -> None:
        self.folder = file.absolute().parent
        # Python remembers a folder's listing, which may lack a helper that was just written.
        sys.path_importer_cache.pop(str(self.folder), None)
        in_folder = {module.name for module in pkgutil.iter_modules([str(self.folder)])}
        self._names = in_folder - _NEVER_REPLACED - {file.stem}
        self._path = [*sys.path, str(self.folder)]
        self._modules: dict[str, ModuleType] = {}

    def files(self) -> list[Path]:
        """Return the files in the user's folder that have been imported so far."""
        modules = list((sys.modules | self._modules).items())
        files = (_file_of(module) for name, module in modules if self._is_from_folder(name, module))
        return [file for file in files if file is not None]

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Find a module in the user's folder. Python asks this before it searches sys.path."""
        return PathFinder.find_spec(name, [str(self.folder)]) if name in self._names else None

    def __enter__(self) -> None:
        _lock.acquire()
        self._outside = sys.path, sys.stdout, sys.dont_write_bytecode
        self._hidden = self._hide_namesakes()
        sys.modules.update(self._modules)
        self._known = len(sys.modules)
        sys.path, sys.stdout = self._path, sys.stderr
        sys.meta_path.insert(0, self)
        # Bytecode can pass for current after an edit within the same second.
        sys.dont_write_bytecode = True

    def __exit__(self, *_: object) -> None:
        try:
            self._path = sys.path
            sys.meta_path.remove(self)
            sys.path, sys.stdout, sys.dont_write_bytecode = self._outside
            if len(sys.modules) != self._known:
                # A dict keeps its keys in the order in which they came.
                imported = list(sys.modules.items())[self._known :]
                self._modules |= {n: m for n, m in imported if self._is_from_folder(n, m)}
            for name in self._modules:
                sys.modules.pop(name, None)
            sys.modules.update(self._hidden)
        finally:
            _lock.release()

    def _hide_namesakes(self) -> dict[str, ModuleType]:
        """Take out of sys.modules, and return, other modules named like one of the user's."""
        taken: dict[str, ModuleType] = {}
        for name in sys.modules.keys() & self._names:
            if not self._is_from_folder(name, sys.modules[name]):
                is_package = hasattr(sys.modules[name], "__path__")
                inner = [n for n in list(sys.modules) if is_package and n.startswith(f"{name}.")]
                taken |= {each: sys.modules.pop(each) for each in (name, *inner)}
        return taken

    def _is_from_folder(self, name: str, module: ModuleType) -> bool:
        """Tell whether the module was found in the user's folder, not just somewhere below it."""
        package = name.partition(".")[0]
        if package in _NEVER_REPLACED:
            return False
        if (file := _file_of(module)) is None:
            # A folder without __init__.py, or a module that is built in.
            is_folder = "__path__" in getattr(module, "__dict__", {})
            return is_folder and (self.folder / package).is_dir()
        is_single = file.parent == self.folder and file.name.partition(".")[0] == package
        return is_single or file.is_relative_to(self.folder / package)


def _file_of(module: ModuleType) -> Path | None:
    # Asking a lazy module for an attribute would load it.
    file = getattr(module, "__dict__", {}).get("__file__")
    return Path(file) if file else None
