"""The region that a first model must describe, and the candidate models for it."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from qfactor_cli.candidates.binned import Histograms, fine_edges
from qfactor_cli.candidates.pairs import Pair, fit_pairs
from qfactor_cli.candidates.shapes import (
    CandidateShape,
    Core,
    Section,
    continuum_shapes,
    endpoint_shapes,
    floating_width,
    peak_shapes,
    rounded,
    rounded_floating,
    with_inline_parameters,
)
from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Config, Reference
from qfactor_cli.starter.spectrum import Bump, MassSpectrum

Window: TypeAlias = tuple[float, float]


class CandidateModel(NamedTuple):
    """A signal and a background that may be proposed, and the range that they describe."""

    range: Window
    exclude: tuple[Window, ...]
    signal: CandidateShape
    background: tuple[CandidateShape, ...]
    """The continuum, then any further peaks."""

    @property
    def name(self) -> str:
        count = len(self.background) - 1
        peaks = f", with {count} further peak{'s' if count > 1 else ''}" if count else ""
        return f"{self.signal.name} on {self.background[0].name}{peaks}"

    @property
    def terms(self) -> int:
        """Return the number of yields in each neighbourhood's fit."""
        return 1 + sum(1 + shape.section.get("degree", 0) for shape in self.background)

    def config(self, **others: Section) -> Config:
        """Return a config with this model and placeholder files. `others` add to its sections."""
        sections: Section = {
            "input": {"files": "in.root"},
            "reference": {"column": "m", "range": self.range, "exclude": self.exclude},
            "neighbours": {"n_c": 1000, "coordinates": ["x"]},
            "output": {"file": "out.root"},
        }
        sections = {key: keys | others.get(key, {}) for key, keys in sections.items()}
        return load_config(sections | self._shape_sections())

    def with_starts(self, values: Mapping[str, float]) -> Self:
        """Return a copy whose parameters start at these `values`, which are given by config key."""
        candidate = copy.deepcopy(self)
        low, high = self.range
        for key, value in values.items():
            entry: Any = candidate._shape_sections()
            for step in key.split("."):
                if isinstance(entry, list):
                    entry = entry[int(step)] if step.isdigit() else entry[0][step]
                else:
                    entry = entry[step]
            if key.endswith("cutoff") and value > high + 0.01 * (high - low):
                # Outside the range it is an ordinary parameter, which the errors include.
                entry["min"] = high
            precision = 1e-3 * min(entry["max"] - entry["min"], abs(value) * 10 or 1)
            entry["start"] = min(max(rounded(value, precision), entry["min"]), entry["max"])
        return candidate

    def _shape_sections(self) -> Section:
        return {
            "parameters": dict(self.signal.parameters),
            "signal": self.signal.section,
            "background": [shape.section for shape in self.background],
        }


@dataclass(frozen=True)
class FitRegion:
    """The range, the excluded windows and the peaks that a first model has to describe."""

    spectrum: MassSpectrum
    peak: Bump
    range: Window
    is_range_fixed: bool
    exclude: tuple[Window, ...]
    others: tuple[Bump, ...]
    """The further peaks inside the range."""
    column_names: Collection[str]
    freedom: float = 2.5
    """The factor within which the width of a further peak floats."""

    @property
    def spans(self) -> list[Window]:
        return Reference(column="m", range=self.range, exclude=list(self.exclude)).spans

    @property
    def ends(self) -> Window:
        return self.spans[0][0], self.spans[-1][1]

    def histograms(self, slices: Sequence[MassSpectrum] = ()) -> Histograms:
        """Bin the spectrum, or these slices of it, far more finely than the narrowest peak."""
        edges = fine_edges(self.spans, min(bump.sigma for bump in (self.peak, *self.others)))
        return Histograms(
            np.concatenate([(e[1:] + e[:-1]) / 2 for e in edges])[None],
            np.concatenate([np.diff(e) for e in edges])[None],
            np.array([np.concatenate([*map(s.counts, edges)]) for s in slices or [self.spectrum]]),
        )

    def cut_at(self, side: int, end: float) -> Self:
        """Return the region without what lies beyond `end`, on its low (0) or high (1) `side`."""
        low, high = (self.range[0], end) if side else (end, self.range[1])
        exclude = tuple(each for each in self.exclude if each[0] < high and each[1] > low)
        others = tuple(each for each in self.others if low < each.centre < high)
        if not self.is_range_fixed:
            return replace(self, range=(low, high), exclude=exclude, others=others)
        window = (end, self.range[1]) if side else (self.range[0], end)
        return replace(self, exclude=tuple(sorted([*exclude, window])), others=others)

    def model(self, signal: CandidateShape, continuum: CandidateShape) -> CandidateModel:
        """Return the model with these two shapes, and a Gaussian for each further peak."""
        reason = (
            "Another peak, which counts as background. If it is signal, list it under `signal`."
        )
        further = (
            {"name": f"peak_{number}", "shape": "gaussian", **self._core(bump, 1.5, self.freedom)}
            for number, bump in enumerate(self.others, 2)
        )
        peaks = (CandidateShape("a further peak", reason, section) for section in further)
        return CandidateModel(self.range, self.exclude, signal, (continuum, *peaks))

    def compare(
        self,
        slices: Sequence[MassSpectrum] = (),
        peaks: Sequence[CandidateShape] = (),
        continua: Sequence[CandidateShape] = (),
    ) -> list[Pair]:
        """Fit each of these peaks on each of these continua, or else all, with the best first."""
        low, high = self.ends
        core = Core(**self._core(self.peak, 3, 6), size=self.peak.sigma, length=high - low)
        return fit_pairs(
            peaks or [*map(with_inline_parameters, peak_shapes(core, self.column_names))],
            continua or [*continuum_shapes(low, high), *self._endpoint_shapes()],
            lambda signal, continuum: self.model(signal, continuum).config(),
            self.histograms(slices),
        )

    def _core(self, peak: Bump, reach: float, factor: float) -> Section:
        """Return the config of a mean that floats within ± `reach` σ, and of a sigma that floats
        within this `factor`. The peak must not sit on one value of a rounded reference."""
        step = self.spectrum.step
        centre, sigma = peak.centre, max(peak.sigma, step)
        low, high = centre - reach * sigma, centre + reach * sigma
        below = min(factor, 2.5 * sigma / step) if step else factor
        return {
            "mean": rounded_floating(centre, low, high, "smooth"),
            "sigma": floating_width(sigma, below, factor),
        }

    def _endpoint_shapes(self) -> list[CandidateShape]:
        """Return the ARGUS shapes if the events thin out at the range's top, and soon end."""
        low, high = self.ends
        span, counts = high - low, self.spectrum.counts(np.linspace(low, high, 41))
        is_last = self.spectrum.high < high + 0.15 * span
        if not (low > 0 and is_last and counts[-1] < 0.7 * np.median(counts)):
            return []
        # χ² (1 − (x / cutoff)²) / 2 is the exponent at the low end.
        unit = math.sqrt(2 / (1 - (low / high) ** 2))
        least = min(max(self.peak.centre, high - 0.1 * span), high)
        cutoff = rounded_floating(high, least, high + 0.2 * span)
        cutoff["start"] = min(rounded(high + 0.002 * span, span / 1000), cutoff["max"])
        return list(endpoint_shapes(cutoff, rounded_floating(unit, 0, 5 * unit, "smooth")))
