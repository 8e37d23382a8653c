"""The settings that the data suggest for a reference and some coordinates."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.candidates.pairs import Pair
from qfactor_cli.candidates.shapes import Section, rounded
from qfactor_cli.config.settings import split_at_commas
from qfactor_cli.errors import InputError
from qfactor_cli.goodness.verdict import REJECTED
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.source import FILE_NUMBER
from qfactor_cli.messages import log, warn
from qfactor_cli.prepare.coordinates import is_azimuth, squashed_bulk
from qfactor_cli.prepare.event_ids import find_event_ids
from qfactor_cli.prepare.sample import LOOKED_AT, some_positions
from qfactor_cli.prepare.spoilers import MANY_REPEATS, find_gaps, repeated_share
from qfactor_cli.starter.peaks import find_peaks, range_around, rounded_range
from qfactor_cli.starter.region import FitRegion, Window
from qfactor_cli.starter.selection import CLEAR, MOST_PEAKS, choose_region
from qfactor_cli.starter.spectrum import MIN_EVENTS, Bump, MassSpectrum
from qfactor_cli.starter.trial import USUAL_N_C, Trial, TrialSample, best_trial, neighbours_for
from qfactor_cli.wording import describe_p

# Half-widths of the range in σ: the usual one, and that for a peak with long tails.
REACHES = (12.0, 24.0)

MOST_COLUMNS, MOST_ROWS_EACH = 10, 20
_EVENT_LIKE = re.compile("event|evt|run|spill|lumi", re.IGNORECASE)


@dataclass
class ProposedCoordinate:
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
    coordinates: list[ProposedCoordinate] = field(default_factory=list)
    n_c: int = USUAL_N_C
    select: str | None = None
    has_lists: bool = False

    def blanks(self) -> list[str]:
        """Return the config keys that the user still has to fill in."""
        keys = ("reference", "neighbours.coordinates", "signal")
        values = (self.reference, self.coordinates, self.model)
        return [key for key, value in zip(keys, values, strict=True) if not value]

    def findings(self) -> Iterator[str]:
        """Yield sentences that tell the user what was found and chosen."""
        if self.event:
            yield (
                f"Some events fill several rows, so input.event is [{', '.join(self.event)}]. The "
                "errors allow for that, but the yields count every row."
            )
        if self.has_lists:
            yield f"{self.reference} is a list in each row, so every element is a candidate."
        if not (self.peak and (model := self.model)):
            return
        (low, high), (centre, sigma) = model.candidate.range, self.peak
        yield f"Peak at {centre:.5g} with σ about {sigma:.2g}. The range is {low} to {high}."
        yield f"The model is {model.candidate.name}."
        for start, stop in model.candidate.exclude:
            yield f"It leaves out {start} to {stop}, where no smooth shape follows the events."
        for name, span in model.drifts.items():
            variables = ", ".join(span["varies_with"])
            precision = (span["max"] - span["min"]) / 10 or 1e-9
            least, most = rounded(span["min"], precision), rounded(span["max"], precision)
            yield f"{name} varies with {variables}, from {least:.10g} to {most:.10g}."
        unit = "candidates" if self.has_lists else "rows" if self.event else "events"
        yield (
            f"The signal is about {model.signal:,.0f} ± {model.error:,.0f} {unit}, and the choice "
            f"of model adds about ± {model.model_error:,.0f}."
        )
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
    """Choose a starter config's range, shapes, coordinates and n_c from the data."""
    names = [name for text in coordinates for name in _split_coordinates(text, dataset.columns())]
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
    proposal = Proposal(reference, window, select=select)
    rows = np.flatnonzero(kept)
    if reference is not None:
        masses = columns["--reference"][rows]
        regions = _find_regions(proposal, masses, dataset.columns())
        region, pairs = choose_region(regions) if regions else (None, [])
        low, high = region.range if region else proposal.range or (-np.inf, np.inf)
        # Rounding the range may have left out the only two events there are.
        if (inside := (masses >= low) & (masses <= high)).any():
            rows = rows[inside]
    named = {wanted[key]: values[rows] for key, values in columns.items()}
    names = list(dict.fromkeys(names))
    proposal.coordinates = [
        _propose_coordinate(name, named[name], is_alone=len(names) == 1) for name in names
    ]
    if reference is not None:
        if dataset.candidates is None:
            labels = _event_columns(dataset, rows, named[reference])
            proposal.event = list(labels)
        else:
            labels, proposal.has_lists = {"entry$": dataset.candidates.entries()[rows]}, True
        sections: dict[str, Section] = {
            "input": {"event": list(labels)} if labels else {},
            "reference": {"column": reference},
            "neighbours": {
                "coordinates": [coordinate.section for coordinate in proposal.coordinates]
            },
        }
        if region:
            events = TrialSample(named | labels, reference, sections) if names else None
            _propose_model(proposal, region, pairs, events)
    n_terms = proposal.model.candidate.terms if proposal.model else 0
    proposal.n_c = neighbours_for(rows.size, n_terms)
    return proposal


def _propose_model(
    proposal: Proposal, region: FitRegion, pairs: list[Pair], events: TrialSample | None
) -> None:
    """Put the best model into the proposal, and warn if it fails its test."""
    proposal.range = region.range
    if (trial := best_trial(region, pairs, events)) is None:
        warn(
            f"No model could be fitted to the peak at {region.peak.centre:.4g}. Try another "
            "--range, or give the signal's mean and sigma yourself."
        )
        return
    proposal.peak, proposal.model = region.peak, trial
    if trial.p_value < REJECTED:
        warn("Even the best model that was tried fails its test. Edit it, or try another --range.")
    for message in trial.prepared.facts["warnings"] if trial.prepared else ():
        warn(message)


def _find_regions(
    proposal: Proposal, values: Floats, column_names: Collection[str]
) -> list[FitRegion]:
    """Return a usual and a wide region around the clearest peak, or else only set the range."""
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
    spectrum = MassSpectrum(values)
    if not (peaks := find_peaks(spectrum)):
        proposal.range = window or rounded_range(spectrum, spectrum.low, spectrum.high)
        cause = "" if spectrum.is_searchable else f": it takes under {MIN_EVENTS} different values"
        warn(
            f"Found no peak in {name} between {spectrum.low:g} and {spectrum.high:g}{cause}. "
            "Check that it is the right column, or give the signal's mean and sigma yourself."
        )
        return []
    if places := ", ".join(f"{other.centre:.4g}" for other in peaks[1:]):
        log.info("%s also peaks at %s. To take another peak, give --range.", name, places)
    regions = []
    for low, high in dict.fromkeys(window or range_around(spectrum, peaks, n) for n in REACHES):
        empty = _empty_windows(values[(values >= low) & (values <= high)], low, high)
        # Beside a window that a cut has emptied, a plateau can pass for a peak.
        others = tuple(
            other
            for other in peaks[1:]
            if low < other.centre < high
            and not any(
                a - CLEAR * other.sigma < other.centre < b + CLEAR * other.sigma for a, b in empty
            )
        )[:MOST_PEAKS]
        regions.append(
            FitRegion(spectrum, peaks[0], (low, high), bool(window), empty, others, column_names)
        )
    return regions


def _empty_windows(values: Floats, low: float, high: float) -> tuple[Window, ...]:
    """Return the intervals between low and high from which a cut has removed the events."""
    step = (high - low) / 1000
    return tuple(
        (
            start if start == low else rounded(start - step, step),
            stop if stop == high else rounded(stop + step, step),
        )
        for start, stop in find_gaps(np.unique(values[some_positions(values.size)]), low, high)
    )


def _propose_coordinate(name: str, values: Floats, *, is_alone: bool) -> ProposedCoordinate:
    if is_azimuth(name, values):
        return ProposedCoordinate(name, is_angle=True)
    span = float(values.max()) - float(values.min())
    return ProposedCoordinate(name, has_outliers=not is_alone and bool(squashed_bulk(values, span)))


def _split_coordinates(text: str, columns: Collection[str]) -> Iterator[str]:
    """Split `--coordinates` at the commas outside brackets, quotes and a column's exact name."""
    pieces = text.split(",")
    while pieces:
        prefixes = [",".join(pieces[:count]).strip() for count in range(len(pieces), 0, -1)]
        name = next((p for p in prefixes if p in columns), split_at_commas(prefixes[0])[0])
        if name:
            yield name
        del pieces[: name.count(",") + 1]


def _event_columns(dataset: Dataset, rows: Integers, masses: Floats) -> dict[str, Records]:
    """Return the one or two columns that identify an event, if the `masses` of `rows` repeat."""
    if repeated_share(masses) < MANY_REPEATS:
        return {}
    names = [
        name
        for name, kind in dataset.columns().items()
        if re.fullmatch(r"u?int\d+", kind) or (kind == "float64" and _EVENT_LIKE.search(name))
    ]
    names = sorted(names, key=lambda name: not _EVENT_LIKE.search(name))[:MOST_COLUMNS]
    try:
        read = dataset.read(labels={name: name for name in names}) if names else {}
    except InputError:
        return {}
    columns = {
        name: np.ma.getdata(values)[rows]
        for name, values in read.items()
        if not np.ma.getmaskarray(values)[rows].any()
    }
    first = masses[:LOOKED_AT]
    files = dataset.read(labels={FILE_NUMBER: FILE_NUMBER})[FILE_NUMBER]
    files = np.ma.getdata(files)[rows]

    def explains_repeats(name: str) -> bool:
        event_ids = find_event_ids([columns[name][: first.size], first])
        return repeated_share(first[np.unique(event_ids)]) < MANY_REPEATS

    def count_events(chosen: tuple[str, ...]) -> int:
        event_ids = find_event_ids([columns[name] for name in chosen])
        return int(np.count_nonzero(event_ids == np.arange(event_ids.size)))

    # A column that is the same in all the rows of an event explains the repeats. Of those, the
    # right ones also tell the events apart. Names settle it before counts do.
    per_event = [name for name in columns if explains_repeats(name)]
    for choices in ([name for name in per_event if _EVENT_LIKE.search(name)], per_event):
        if not choices:
            continue
        n_events: dict[tuple[str, ...], int] = {(name,): count_events((name,)) for name in choices}
        (finest,) = max(n_events, key=n_events.__getitem__)
        pairs = (pair for pair in itertools.combinations(choices, 2) if finest in pair)
        n_events |= {pair: count_events(pair) for pair in pairs}
        best = max(n_events, key=n_events.__getitem__)
        columns[FILE_NUMBER] = files
        in_each_file = (FILE_NUMBER, *best)
        n_events[in_each_file] = count_events(in_each_file)
        # One event may lie across each border of two files. More mean that the jobs count anew.
        if n_events[in_each_file] > n_events[best] + files.max():
            best = in_each_file
        if n_events[best] * MOST_ROWS_EACH > rows.size:
            return {name: columns[name] for name in best}
    return {}
