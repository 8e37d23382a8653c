"""The settings that the data suggest for a reference and some coordinates."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.authoring.peak_fit import Peak
from qfactor_cli.authoring.peaks import describe_peak, find_peaks, whole_range
from qfactor_cli.authoring.spectrum import MIN_EVENTS, Spectrum
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.messages import warn
from qfactor_cli.prepare.coordinates import squashed_bulk

USUAL_N_C, LEAST_N_C = 100, 20
# Models whose signals differ by this share of the proposed one are worth a warning.
MODEL_SPREAD = 0.2


@dataclass
class Axis:
    column: str
    is_angle: bool = False
    has_outliers: bool = False


@dataclass
class Proposal:
    """What is None or empty is left for the user to fill in."""

    reference: str | None = None
    range: tuple[float, float] | None = None
    peak: Peak | None = None
    coordinates: list[Axis] = field(default_factory=list)
    n_c: int = USUAL_N_C

    def blanks(self) -> list[str]:
        keys = {
            "reference": self.reference,
            "neighbours.coordinates": self.coordinates,
            "signal": self.peak,
        }
        return [key for key, value in keys.items() if not value]


def propose(
    dataset: Dataset,
    reference: str | None,
    coordinates: Sequence[str],
    window: tuple[float, float] | None,
) -> Proposal:
    names = [name for text in coordinates for name in _split(text, dataset.columns())]
    wanted = {f"--coordinates {name}": name for name in names}
    wanted |= {"--reference": reference} if reference is not None else {}
    if not wanted:
        return Proposal(range=window)
    if not dataset.rows:
        raise InputError(f"There are no events in {dataset.sources[0].location}. Check the file.")
    columns = dataset.read(numbers=wanted)
    kept = np.ones(dataset.rows, dtype=bool)
    for values in columns.values():
        kept &= np.isfinite(values)
    if not kept.any():
        raise InputError(f"No row has a value for all of {', '.join(wanted.values())}. Drop one.")
    proposal = Proposal(reference, window)
    if reference is not None:
        masses = columns.pop("--reference")
        _propose_model(proposal, masses[kept])
        low, high = proposal.range or (-math.inf, math.inf)
        # Rounding the range may have left out the only two events there are.
        if (inside := kept & (masses >= low) & (masses <= high)).any():
            kept = inside
    # A neighbourhood of most of the sample would say nothing about the coordinates.
    proposal.n_c = int(np.clip(kept.sum() // 40 * 10, LEAST_N_C, USUAL_N_C))
    proposal.coordinates = [
        _axis(wanted[key], values[kept], is_alone=len(columns) == 1)
        for key, values in columns.items()
    ]
    return proposal


def _propose_model(proposal: Proposal, values: Floats) -> None:
    name, window = proposal.reference, proposal.range
    extent = f"{name} runs from {values.min():g} to {values.max():g}"
    if window:
        values = values[(values >= window[0]) & (values <= window[1])]
        if not values.size:
            raise InputError(f"--range: no event lies in it; {extent}. Correct the range.")
    if not 1e-25 < np.ptp(np.quantile(values, [0.02, 0.98], method="nearest")) < 1e25:
        raise InputError(
            f"--reference: {name} is nearly constant or too large to fit; {extent}. Choose a "
            "continuous variable with a peak, such as a mass."
        )
    spectrum = Spectrum(values)
    if not (peaks := find_peaks(spectrum)):
        proposal.range = window or whole_range(spectrum)
        cause = "" if spectrum.is_searchable else f": it takes under {MIN_EVENTS} different values"
        warn(
            f"Found no peak in {name} between {spectrum.low:g} and {spectrum.high:g}{cause}. "
            "Check that it is the right column, or give the signal's mean and sigma yourself."
        )
        return
    peak, signals = describe_peak(spectrum, peaks, window)
    proposal.peak, proposal.range = peak, peak.range
    if others := [f"{other.centre:.4g}" for other in peaks[1:]]:
        warn(f"{name} also peaks at {', '.join(others)}. To take another peak, give --range.")
    if peak.is_poor:
        warn("The proposed shapes describe the data badly. Choose better ones, or another range.")
    elif max(signals) - min(signals) > MODEL_SPREAD * peak.signal:
        warn(
            f"The signal depends on the shapes: others that fit as well or better give "
            f"{min(signals):,.0f} to {max(signals):,.0f} events. "
            "Take them from simulation if you can."
        )


def _axis(name: str, values: Floats, *, is_alone: bool) -> Axis:
    span = float(values.max()) - float(values.min())
    # The span alone could be chance, as for |η| < 3.1.
    if re.search("phi|φ|ϕ", name, re.IGNORECASE) and 0.9 < span / (2 * math.pi) < 1.0001:
        return Axis(name, is_angle=True)
    return Axis(name, has_outliers=not is_alone and bool(squashed_bulk(values, span)))


def _split(text: str, columns: Collection[str]) -> Iterator[str]:
    """At the commas that are not inside brackets, quotes or a column's exact name."""
    pieces = text.split(",")
    while pieces:
        joined = [",".join(pieces[:count]).strip() for count in range(1, len(pieces) + 1)]
        exact = [i for i, name in enumerate(joined) if name in columns]
        whole = (i for i, name in enumerate(joined) if _is_closed(name))
        last = exact[-1] if exact else next(whole, len(pieces) - 1)
        if joined[last]:
            yield joined[last]
        del pieces[: last + 1]


def _is_closed(text: str) -> bool:
    bare = re.sub(r"`[^`]*`|\"[^\"]*\"|'[^']*'", "", text)
    return not set(bare) & set("`\"'") and sum(map(bare.count, "([")) <= sum(map(bare.count, ")]"))
