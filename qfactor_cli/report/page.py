"""One HTML page about a run, with its pictures inside it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import yaml
from scipy.special import chdtrc

from qfactor_cli.analysis.bands import bands
from qfactor_cli.analysis.diagnostics import Finding, count_statuses, diagnose, goodness_of_fit
from qfactor_cli.analysis.inspection import EventFit, fit_again
from qfactor_cli.analysis.labels import Labels
from qfactor_cli.analysis.overlays import SPLOT, Comparison, Sums, compare, orthogonal_total
from qfactor_cli.analysis.projections import project
from qfactor_cli.analysis.saving import MARK
from qfactor_cli.analysis.slices import describe_slice, global_fits_of, group_names, worst_slices
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.analysis.yields import METHODS, ROWS_FIRST
from qfactor_cli.goodness.verdict import REJECTED
from qfactor_cli.local_fit.results import Status
from qfactor_cli.plots.canvas import COLOURS
from qfactor_cli.plots.event_fit import draw_fits
from qfactor_cli.plots.model import Panel, draw_bands, draw_projections
from qfactor_cli.plots.sample import draw_distributions, draw_overlays, draw_split
from qfactor_cli.report.markup import Html, figure, table, tag
from qfactor_cli.run.fitter import Fitter
from qfactor_cli.run.summary import count_events
from qfactor_cli.version import __version__
from qfactor_cli.weights import Method
from qfactor_cli.wording import abridged, describe_measurement, describe_p

SHOWN_FITS, SHOWN_SLICES, LISTED_PARAMETERS = 3, 3, 60


def _total(sums: Sums) -> str:
    return describe_measurement(float(sums.values[0]), float(sums.errors[0]))


@dataclass(frozen=True)
class Report:
    """All that was measured for the page. Its sections are methods."""

    events: WeightedEvents
    labels: Labels
    comparison: Comparison
    findings: Sequence[Finding]
    log: bool | None
    """Whether the axes of yields are logarithmic. With None, the data decide."""

    @property
    def warnings(self) -> list[str]:
        found = [str(finding) for finding in self.findings if finding.advice]
        return [*filter(None, [goodness_of_fit(self.events)["message"]]), *found]

    def page(self) -> bytes:
        config = self.events.config
        title = f"Q-factors of {abridged([Path(file).name for file in config.input.files], 1)}"
        settings = {key: value for key, value in config.resolved().items() if key != "farm"}
        style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": 2**30}
        text = "".join(
            yaml.safe_dump(
                {key: own}, default_flow_style=False if key == "define" else None, **style
            )
            for key, own in settings.items()
        )
        sections = {
            "Yields": self._yields(),
            "The model and the data": self._model(),
            "Shape parameters": self._parameters(),
            "The signal in each variable": self._overlays(),
            "Notes": self._notes(),
            "Weights": self._weights(),
            "Single fits": self._single_fits(),
            "Config": [tag("pre", text), tag("p", f"This page is from qfactor {__version__}.")],
        }
        body = [tag("h1", title), *self._opening()]
        for heading, section in sections.items():
            if parts := list(section):
                body += [tag("h2", heading), *parts]
        page = Template((files(__package__) / "page.html").read_text(encoding="utf-8"))
        filled = page.substitute(mark=MARK, title=escape(title), body="".join(body))
        return filled.encode(errors="replace")

    def _explained(self, *variables: str) -> str:
        return self.labels.explain(variables)

    @property
    def _references(self) -> list[str]:
        return [reference.column for reference in self.events.config.reference]

    def _opening(self) -> Iterator[Html]:
        events, test = self.events, goodness_of_fit(self.events)
        yield tag(
            "p", "Signal yield ", tag("b", _total(self.comparison.totals["sQ"])), kind="yield"
        )
        factor = f" × {weight}" if (weight := events.config.input.weight) else ""
        rows, fitted = events.dataset.rows, events.fitted.size
        text = f"This is the sum of sQ{factor} over "
        text += f"all {rows:,} rows." if fitted == rows else f"{fitted:,} of the {rows:,} rows."
        text += " The error is statistical"
        if test["message"]:
            text += ", and does not cover the fault below"
        elif events.prepared.model(0).floating and events.record.get("format_version") != 1:
            text += ", and includes that of the fitted shapes"
        yield tag("p", f"{text}.")
        if cut := events.config.input.select:
            yield tag("p", "The cut is ", tag("code", cut))
        if events.config.input.event:
            count = count_events(events.prepared)
            shared = f"The {events.prepared.size:,} fitted rows belong to {count:,} events."
            yield tag("p", f"{shared} The errors allow for that, but the yields count every row.")
        p_value = describe_p(test["p_value"])
        if test["message"]:
            yield _box("warning", "The model fails its test", test["message"])
        elif test["tests"]:
            yield _box(
                "ok",
                f"The model passes its test ({p_value})",
                "The test looks for the likely faults of the shapes, in the whole sample and in "
                f"slices of each coordinate. A model fails below p = {REJECTED:g}.",
            )
        else:
            yield _box("note", "The model is not tested", "There are too few events for that.")
        for finding in self.findings:
            if finding.advice:
                yield _box("warning", f"Warning: {finding.topic.lower()}", str(finding))

    def _yields(self) -> Iterator[Html]:
        events, totals = self.events, self.comparison.totals
        joined = ROWS_FIRST * bool(events.config.input.event)
        squares = METHODS["squares"] + joined
        held = f"√Σ w²{joined}{' and' if joined else ', with'} the shapes held"
        rows = [
            ["Signal, by sQ", _total(totals["sQ"]), squares],
            ["Signal, by Q", _total(totals["Q"]), self.comparison.q_errors],
            ["Signal, by one global sPlot"]
            + ([_total(totals[SPLOT]), held] if SPLOT in totals else ["its fit fails", ""]),
        ]
        background = orthogonal_total(events, 1 - events.column("sQ"))
        rows.append(["Background, by 1 − sQ", _total(background), f"√Σ (1 − sQ)²{joined}"])
        for _, name, _ in events.config.components() if events.config.fit.per_component else ():
            own = orthogonal_total(events, events.column(f"sQ_{name}"))
            rows.append([f"Component {name}, by sQ_{name}", _total(own), squares])
        yield table(["Yield", "Rows" if joined else "Events", "Error from"], rows)

    def _model(self) -> Iterator[Html]:
        prepared, axes = self.events.prepared, range(len(self._references))
        draw = partial(draw_projections, config=prepared.config, log=self.log)
        everything = global_fits_of(prepared).tested.spectra[0]
        shown = [Panel("All events", axis, project(prepared, everything, axis)) for axis in axes]
        yield figure(
            partial(draw, shown=shown, columns=len(shown)),
            "The data, and the sum of every event's shapes with the yields fitted again.",
            "A pull is the distance of a bin from the model, in standard deviations.",
            "About 95% of them should lie in the grey band.",
            self._explained(*self._references),
        )
        if slices := worst_slices(prepared, SHOWN_SLICES):
            shown = [
                Panel(
                    describe_slice(self.events, own, self.labels),
                    axis,
                    project(prepared, own, axis),
                )
                for axis in axes
                for own in slices
            ]
            yield figure(
                partial(draw, shown=shown, columns=len(slices)),
                "The slices that fit worst, each with its own yields.",
                f"They were picked from {len(global_fits_of(prepared).tested.spectra) - 1}, "
                "so a right model too looks a little worse here.",
                self._explained(*self._references, *(own.variable or "" for own in slices)),
            )

    def _parameters(self) -> Iterator[Html]:
        prepared = self.events.prepared
        if held := [
            [
                name,
                describe_measurement(own["value"], own["error"]),
                fitted["group"] or "all events",
            ]
            for fitted in prepared.facts["global_parameters"]
            for name, own in fitted["parameters"].items()
        ]:
            yield table(["Global parameter", "Value", "Fitted to"], held[:LISTED_PARAMETERS])
            if (rest := len(held) - LISTED_PARAMETERS) > 0:
                yield tag("p", f"The output records {rest:,} more.")
        fits = {g: fit for g, fit in enumerate(global_fits_of(prepared).fits) if fit}
        if idle := sorted({name for fit in fits.values() for name in fit.undetermined}):
            where = " in some groups" * (len(fits) > 1)
            reason = "since there is too little of their component"
            yield tag("p", f"These stay at their starts{where}, {reason}: {', '.join(idle)}.")
        largest = sorted(sorted(fits, key=lambda g: -fits[g].rows.size)[: len(COLOURS)])
        found = [list(bands(fits[g])) for g in largest]
        varying = {band[:2] for own in found for band in own if band.varies}
        drawn = {name for name, _ in varying}
        if steady := {
            band.parameter: f" = {band.values.mean():.5g}".replace("-", "−") * (len(fits) == 1)
            for own in found
            for band in own
            if band.parameter not in drawn
        }:
            where = f" in the largest {len(largest)} groups" * (len(fits) > len(largest))
            listed = ", ".join(name + value for name, value in steady.items())
            yield tag("p", f"These show no sign of varying{where}: {listed}.")
        if not any(found := [[band for band in own if band[:2] in varying] for own in found]):
            return
        names = group_names(self.events, prepared.index.group_starts[largest], self.labels)
        groups = dict(zip(names, found, strict=True))
        local = ", ".join(p.name for p in prepared.model(0).parameters if p.name in drawn)
        yield figure(
            partial(draw_bands, groups=groups, labels=self.labels),
            "Each parameter that varies, against each variable that it depends on.",
            "The band is one standard deviation.",
            "A curve is the mean over the events of the parameter's component, so it also shows "
            "the effect of any correlated variable.",
            f"For {local}, sQ uses the curve, and Q the value from each neighbourhood's fit."
            * bool(local),
            f"These are the largest {len(largest)} of {len(fits)} groups."
            * (len(fits) > len(largest)),
            self._explained(*(band.variable for own in found for band in own)),
        )

    def _overlays(self) -> Iterator[Html]:
        overlays = self.comparison.overlays
        yield figure(
            partial(draw_overlays, overlays=overlays, labels=self.labels, log=self.log),
            "The signal yield by sQ, by Q and by one global sPlot.",
            "The strips show each one's difference from sQ, over the error of sQ.",
            "All three come from the same events, so they should differ by less than their error "
            "bars suggest.",
            "Where Q stays on one side over many bins, it is biased.",
            "The global sPlot has one set of shapes for all events, so it is biased where the "
            "true shapes vary.",
            self._explained(*(overlay.variable for overlay in overlays)),
        )

    def _notes(self) -> Iterator[Html]:
        notes = [[own.topic, own.measured] for own in self.findings if not own.advice]
        yield table(["Check", "Outcome"], notes, kind="words")
        named = [own.column for own in self.events.config.neighbours.coordinates]
        if explained := self._explained(*self._references, *named):
            yield tag("p", explained)

    def _weights(self) -> Iterator[Html]:
        events = self.events
        yield figure(
            partial(draw_split, events=events, labels=self.labels, log=self.log),
            "The reference, weighted by Q and by 1 − Q.",
            "A background that does not peak should run smoothly under the signal.",
            self._explained(*self._references),
        )
        yield figure(
            partial(draw_distributions, events=events, log=self.log),
            f"The weights, and the fits of the {events.config.neighbours.n_c:,} nearest events.",
            "χ²/ndf should centre on 1.",
            "fit_radius is the distance to the farthest neighbour, in scaled coordinates.",
        )
        rows = [
            [f"{status}: {meaning}", f"{count:,}", f"{count / events.dataset.rows:.1%}"]
            for status, meaning, count in count_statuses(events)
        ]
        yield table(["fit_status", "Rows", "Share"], rows)

    def _single_fits(self) -> Iterator[Html]:
        events, fitter = self.events, Fitter(self.events.prepared)
        rows = events.fitted[events.column("fit_ndf")[events.fitted] > 0]
        chi2, ndf = events.column("fit_chi2")[rows], events.column("fit_ndf")[rows]
        # χ²/ndf orders the fits whose probabilities underflow.
        ranked = rows[np.lexsort((-chi2 / ndf, chdtrc(ndf, chi2)))] if rows.size else events.fitted
        failed = np.flatnonzero(events.column("fit_status") == Status.FAILED)
        kinds = {
            "Typical fits, whose χ² probability is near the median.": ranked[ranked.size // 2 :],
            "The worst fits by χ² probability. Among so many, some are bad by chance.": ranked,
            "Failed fits.": failed,
        }
        for caption, candidates in kinds.items():
            fits: list[EventFit] = []
            # Neighbours have almost the same fit, so each picture is from another place.
            while candidates.size and len(fits) < SHOWN_FITS:
                fits.append(fit := fit_again(fitter, int(candidates[0])))
                candidates = candidates[~np.isin(candidates, [fit.entry, *fit.entries])]
            if fits:
                drawing = partial(draw_fits, fits=fits, config=events.config)
                yield figure(drawing, caption, self._explained(*self._references))
        yield tag("p", "qfactor inspect --entry N shows the fit of any event.")


def _box(kind: str, heading: str, text: str) -> Html:
    return tag("div", tag("b", heading), tag("p", text), kind=f"check {kind}")


def make_report(
    events: WeightedEvents,
    variables: Sequence[str] = (),
    *,
    error: Method | None = None,
    log: bool | None = None,
) -> Report:
    """`variables` are shown after the coordinates."""
    labels = Labels(events.config)
    shown = [own.column for own in events.config.neighbours.coordinates] + list(variables)
    distinct = {labels(text): text for text in shown}
    comparison = compare(events, list(distinct.values()), error)
    return Report(events, labels, comparison, diagnose(events, labels), log)
