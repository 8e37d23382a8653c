"""The range and the peaks that a first model has to describe."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

from qfactor_cli.starter.binned import Histograms, fill
from qfactor_cli.starter.designs import Form, Window, further_peak, spans_of
from qfactor_cli.starter.spectrum import Bump, Spectrum


@dataclass(frozen=True)
class Scene:
    """All that is settled before the shapes are compared."""

    spectrum: Spectrum
    peak: Bump
    range: Window
    is_given: bool
    """Whether the range is the user's, and must stay."""
    exclude: tuple[Window, ...]
    others: tuple[Bump, ...]
    """The further peaks inside the range."""
    taken: Collection[str]
    """The names of the input's columns."""

    @property
    def spans(self) -> list[Window]:
        return spans_of(self.range, self.exclude)

    @property
    def further(self) -> list[Form]:
        return [further_peak(own, self.spectrum.step, k) for k, own in enumerate(self.others, 2)]

    def histograms(self, slices: Sequence[Spectrum] = ()) -> Histograms:
        narrowest = min(bump.sigma for bump in (self.peak, *self.others))
        return fill(slices or [self.spectrum], self.spans, narrowest)

    def ending_at(self, side: int, end: float) -> Self:
        """Without what lies beyond `end`, on the low side (0) or the high one."""
        low, high = (self.range[0], end) if side else (end, self.range[1])
        exclude = tuple(own for own in self.exclude if own[0] < high and own[1] > low)
        others = tuple(own for own in self.others if low < own.centre < high)
        if not self.is_given:
            return replace(self, range=(low, high), exclude=exclude, others=others)
        window = (end, self.range[1]) if side else (self.range[0], end)
        return replace(self, exclude=tuple(sorted([*exclude, window])), others=others)
