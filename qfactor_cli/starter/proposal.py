"""The settings that the data suggest for a reference and some coordinates."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.errors import InputError
from qfactor_cli.goodness.verdict import REJECTED
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.messages import log, warn
from qfactor_cli.prepare.coordinates import is_azimuth, squashed_bulk
from qfactor_cli.prepare.gaps import _gaps
from qfactor_cli.prepare.sample import some_positions
from qfactor_cli.starter.binned import Fit
from qfactor_cli.starter.designs import Section, Window, rounded
from qfactor_cli.starter.peaks import find_peaks, range_around, whole_range
from qfactor_cli.starter.repairs import MOST_PEAKS, settle
from qfactor_cli.starter.scene import Scene
from qfactor_cli.starter.shared_events import event_columns
from qfactor_cli.starter.spectrum import MIN_EVENTS, Bump, Spectrum
from qfactor_cli.starter.trial import USUAL_N_C, Events, Trial, best_trial, neighbours_for
from qfactor_cli.wording import describe_p

# Half-widths of the range in σ: the usual one, and that for a peak with long tails.
REACHES = (12.0, 24.0)
# Models whose signals differ by this share, and by far more than their errors, are worth a warning.
MODEL_SPREAD = 0.1


@dataclass
class Axis:
    """A proposed coordinate, with what decides its period and its scale."""

    column: str
    is_angle: bool = False
    has_outliers: bool = False

    @property
    def section(self) -> Section:
        period = {"period": "2*pi"} if self.is_angle else {}
        return {"column": self.column} | period | ({"scale": "rank"} if self.has_outliers else {})


@dataclass
class Proposal:
    """The settings of a starter config. What is None or empty is left for the user to fill in."""

    reference: str | None = None
    range: tuple[float, float] | None = None
    peak: Bump | None = None
    model: Trial | None = None
    event: list[str] = field(default_factory=list)
    coordinates: list[Axis] = field(default_factory=list)
    n_c: int = USUAL_N_C
    select: str | None = None

    def blanks(self) -> list[str]:
        keys = {
            "reference": self.reference,
            "neighbours.coordinates": self.coordinates,
            "signal": self.model,
        }
        return [key for key, value in keys.items() if not value]

    def findings(self) -> Iterator[str]:
        if self.event:
            yield (
                f"Some events fill several rows, so input.event is [{', '.join(self.event)}]. The "
                "errors allow for that, but the yields count every row."
            )
        if not (self.peak and (model := self.model)):
            return
        (low, high), (centre, sigma) = model.design.range, self.peak
        yield f"Peak at {centre:.5g} with σ about {sigma:.2g}. The range is {low} to {high}."
        yield f"The model is {model.design.name}."
        for start, stop in model.design.exclude:
            yield f"It leaves out {start} to {stop}, where no smooth shape follows the events."
        for name, own in model.drifts.items():
            variables = ", ".join(own["varies_with"])
            least, most = (
                rounded(own[end], (own["max"] - own["min"]) / 10 or 1e-9) for end in ("min", "max")
            )
            yield f"{name} varies with {variables}, from {least:.10g} to {most:.10g}."
        unit = "rows" if self.event else "events"
        yield f"The signal is about {model.signal:,.0f} ± {model.error:,.0f} {unit}."
        if model.prepared and model.p_value >= REJECTED:
            p = describe_p(model.p_value)
            yield (
                f"The model passes its test on {model.prepared.size:,} of the events ({p}). The "
                "run will test it on all of them."
                if model.is_partial
                else f"The model passes its test ({p})."
            )


def propose(
    dataset: Dataset,
    reference: str | None,
    coordinates: Sequence[str],
    window: tuple[float, float] | None,
    select: str | None = None,
) -> Proposal:
    names = [name for text in coordinates for name in _split(text, dataset.columns())]
    wanted = {f"--coordinates {name}": name for name in names}
    wanted |= {"--reference": reference} if reference is not None else {}
    cut = {} if select is None else {"--select": select}
    if not wanted:
        dataset.check(cut)
        return Proposal(range=window, select=select)
    if not dataset.rows:
        raise InputError(f"There are no events in {dataset.sources[0].location}. Check the file.")
    columns = dataset.read(numbers=wanted | cut)
    passes = columns.pop("--select") if cut else np.ones(dataset.rows, dtype=bool)
    if not (kept := np.isfinite(passes) & (passes != 0)).any():
        raise InputError(f"--select: no row passes {select}. Loosen it.")
    for values in columns.values():
        kept &= np.isfinite(values)
    if not kept.any():
        raise InputError(f"No row has a value for all of {', '.join(wanted.values())}. Drop one.")
    proposal, rows = Proposal(reference, window, select=select), np.flatnonzero(kept)
    if reference is not None:
        masses = columns["--reference"][rows]
        scenes = _find_scenes(proposal, masses, dataset.columns())
        scene, fits = settle(scenes) if scenes else (None, [])
        low, high = scene.range if scene else proposal.range or (-np.inf, np.inf)
        # Rounding the range may have left out the only two events there are.
        if (inside := (masses >= low) & (masses <= high)).any():
            rows = rows[inside]
    named = {wanted[key]: values[rows] for key, values in columns.items()}
    names = list(dict.fromkeys(names))
    proposal.coordinates = [_axis(name, named[name], is_alone=len(names) == 1) for name in names]
    if reference is not None:
        labels = event_columns(dataset, rows, named[reference])
        proposal.event = list(labels)
        sections: dict[str, Section] = {
            "input": {"event": proposal.event} if labels else {},
            "reference": {"column": reference},
            "neighbours": {"coordinates": [axis.section for axis in proposal.coordinates]},
        }
        if scene:
            events = Events(named | labels, reference, sections) if names else None
            _propose_model(proposal, scene, fits, events)
    proposal.n_c = neighbours_for(rows.size, proposal.model.design.terms if proposal.model else 0)
    return proposal


def _propose_model(
    proposal: Proposal, scene: Scene, fits: list[Fit], events: Events | None
) -> None:
    proposal.range = scene.range
    if (trial := best_trial(scene, fits, events)) is None:
        warn(
            f"No model could be fitted to the peak at {scene.peak.centre:.4g}. Try another "
            "--range, or give the signal's mean and sigma yourself."
        )
        return
    proposal.peak, proposal.model = scene.peak, trial
    if trial.p_value < REJECTED:
        warn("Even the best model that was tried fails its test. Edit it, or try another --range.")
    elif any(
        abs(signal - trial.signal) > max(MODEL_SPREAD * trial.signal, 3 * error, 3 * trial.error)
        for signal, error in trial.rivals
    ):
        signals = [trial.signal, *(signal for signal, _ in trial.rivals)]
        warn(
            "The signal depends on the shapes: those that fit about as well give "
            f"{min(signals):,.0f} to {max(signals):,.0f} events. Widen the range, or take "
            "the shapes from simulation."
        )
    for message in trial.warnings:
        warn(message)


def _find_scenes(proposal: Proposal, values: Floats, taken: Collection[str]) -> list[Scene]:
    """One for each range that may serve. If there is no peak, this sets the proposal's range."""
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
        return []
    if places := [f"{other.centre:.4g}" for other in peaks[1:]]:
        log.info(
            "%s also peaks at %s. To take another peak, give --range.", name, ", ".join(places)
        )
    scenes = []
    for low, high in dict.fromkeys(window or range_around(spectrum, peaks, own) for own in REACHES):
        others = tuple(other for other in peaks[1:] if low < other.centre < high)[:MOST_PEAKS]
        empty = _empty_windows(values[(values >= low) & (values <= high)], low, high)
        scenes.append(Scene(spectrum, peaks[0], (low, high), bool(window), empty, others, taken))
    return scenes


def _empty_windows(values: Floats, low: float, high: float) -> tuple[Window, ...]:
    """Where a cut has removed the events."""
    step = (high - low) / 1000
    return tuple(
        (
            start if start == low else rounded(start - step, step),
            stop if stop == high else rounded(stop + step, step),
        )
        for start, stop in _gaps(np.unique(values[some_positions(values.size)]), low, high)
    )


def _axis(name: str, values: Floats, *, is_alone: bool) -> Axis:
    if is_azimuth(name, values):
        return Axis(name, is_angle=True)
    span = float(values.max()) - float(values.min())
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
