"""One HTML page about a run, with its pictures inside it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from importlib.resources import files
from itertools import chain
from pathlib import Path
from string import Template
from typing import Any, cast

import numpy as np
import yaml
from scipy.special import chdtrc

from qfactor_cli.analysis.diagnostics import Finding, count_statuses, diagnose, goodness_of_fit
from qfactor_cli.analysis.inspection import EventFit, fit_again
from qfactor_cli.analysis.measurement import METHODS, ROWS_FIRST
from qfactor_cli.analysis.measuring import measure
from qfactor_cli.analysis.overlays import (
    SPLOT,
    Comparison,
    Sums,
    compare,
    leading_weight,
    overlay_simulation,
    sum_as_given,
)
from qfactor_cli.analysis.projections import (
    describe_slice,
    group_names,
    parameter_bands,
    project,
    worst_slices,
)
from qfactor_cli.analysis.query import Query
from qfactor_cli.analysis.saving import MARK
from qfactor_cli.analysis.scales import Labels
from qfactor_cli.analysis.systematics import Systematics, study_measurement
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.errors import InputError
from qfactor_cli.goodness.verdict import REJECTED
from qfactor_cli.local_fit.results import Status
from qfactor_cli.messages import warn
from qfactor_cli.plots.alternatives import draw_alternatives
from qfactor_cli.plots.canvas import COLOURS
from qfactor_cli.plots.event_fit import draw_fits
from qfactor_cli.plots.report_figures import (
    Panel,
    draw_bands,
    draw_distributions,
    draw_overlays,
    draw_projections,
    draw_weighted_reference,
)
from qfactor_cli.plots.simulation import draw_simulation
from qfactor_cli.report.markup import Html, box, figure, table, tag
from qfactor_cli.report.systematic_error import advice, source_rows
from qfactor_cli.run.fitter import Fitter
from qfactor_cli.run.summary import count_events
from qfactor_cli.version import __version__
from qfactor_cli.weights import Method, Weight
from qfactor_cli.wording import abridged, describe_measurement, describe_p, describe_with_systematic

SHOWN_FITS = 3
SHOWN_SLICES = 3
LISTED_PARAMETERS = 60


def _describe_total(sums: Sums) -> str:
    value, error = float(sums.values[0]), float(sums.errors[0])
    return f"{value:,.0f}" if np.isnan(error) else describe_measurement(value, error)


@dataclass(frozen=True)
class Report:
    """The measurements for the page. Each section of the page is a method."""

    events: WeightedEvents
    labels: Labels
    comparison: Comparison
    findings: Sequence[Finding]
    log: bool | None
    """Whether the axes of yields are logarithmic. With None, the data decide."""
    systematics: Systematics | None = None

    @property
    def warnings(self) -> list[str]:
        faults = [str(finding) for finding in self.findings if finding.advice]
        return [*filter(None, [goodness_of_fit(self.events)["message"]]), *faults]

    def page(self) -> bytes:
        """Draw every picture, and return the finished HTML file."""
        config = self.events.config
        title = f"Q-factors of {abridged([Path(file).name for file in config.input.files], 1)}"
        settings = {key: value for key, value in config.resolved().items() if key != "farm"}
        style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": 2**30}
        text = ""
        for key, value in settings.items():
            flow_style = False if key == "define" else None
            text += yaml.safe_dump({key: value}, default_flow_style=flow_style, **style)
        sections = {
            "Yields": self._yields(),
            "The systematic error": self._systematic_error(),
            "The model and the data": self._model(),
            "Shape parameters": chain(self._global_parameters(), self._varying_parameters()),
            "The signal in each variable": self._overlays(),
            "The signal and the simulation": self._simulation(),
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

    def _explain_labels(self, *variables: str) -> str:
        """Spell out any stand-in labels of the references and these variables, for a caption."""
        return self.labels.explain([*(r.column for r in self.events.config.reference), *variables])

    def _opening(self) -> Iterator[Html]:
        """Yield the top of the page: the signal yield, the test of the model and any warnings."""
        events = self.events
        test = goodness_of_fit(events)
        leader = leading_weight(self.comparison.totals)
        total = _describe_total(self.comparison.totals[leader])
        has_systematic = bool(self.systematics and self.systematics.by_source)
        if self.systematics and has_systematic:
            value, error = (float(x[0]) for x in self.comparison.totals[leader][:2])
            total = describe_with_systematic(value, error, float(self.systematics.errors))
        yield tag("p", "Signal yield ", tag("b", total), kind="yield")
        factor = f" × {weight}" if (weight := events.config.input.weight) else ""
        rows, fitted, unit = events.dataset.rows, events.fitted.size, events.dataset.unit
        text = f"This is the sum of {leader}{factor} over "
        text += (
            f"all {rows:,} {unit}s." if fitted == rows else f"{fitted:,} of the {rows:,} {unit}s."
        )
        text += " The first error is statistical" if has_systematic else " The error is statistical"
        if test["message"]:
            text += ", and does not cover the fault below"
        elif leader == "sW":
            text += ", and includes that of the fitted shapes"
        yield tag("p", f"{text}." + " The second is systematic." * has_systematic)
        if cut := events.config.input.select:
            yield tag("p", "The cut is ", tag("code", cut))
        if events.joins_rows:
            count = count_events(events.prepared)
            counts = f"The {events.prepared.size:,} fitted {unit}s belong to {count:,} events."
            yield tag(
                "p", f"{counts} The errors allow for that, but the yields count every {unit}."
            )
        p_value = describe_p(test["p_value"])
        if test["message"]:
            yield box("warning", "The model fails its test", test["message"])
        elif test["tests"]:
            yield box(
                "ok",
                f"The model passes its test ({p_value})",
                "The test looks for the likely faults of the shapes, in the whole sample and in "
                f"slices of each coordinate. A model fails below p = {REJECTED:g}.",
            )
        else:
            yield box("note", "The model is not tested", "There are too few events for that.")
        for message in self.systematics.warnings if self.systematics else ():
            yield box("warning", "Warning: a variation failed", message)
        for finding in self.findings:
            if finding.advice:
                topic = finding.topic[0].lower() + finding.topic[1:]
                yield box("warning", f"Warning: {topic}", str(finding))

    def _yields(self) -> Iterator[Html]:
        """Yield the table of the total yields, by each weight and for each component."""
        events = self.events
        totals = self.comparison.totals
        joined = ROWS_FIRST if events.joins_rows else ""
        squares = METHODS["squares"] + joined
        splot_method = f"√Σ w²{joined}{' and' if joined else ', with'} the shapes held"
        influence = METHODS["influence"]
        rows = (
            [["Signal, by sW", _describe_total(totals["sW"]), influence]] if "sW" in totals else []
        )
        rows += [
            ["Signal, by sQ", _describe_total(totals["sQ"]), squares],
            ["Signal, by Q", _describe_total(totals["Q"]), self.comparison.q_error_method],
            ["Signal, by one global sPlot"]
            + (
                [_describe_total(totals[SPLOT]), splot_method]
                if SPLOT in totals
                else ["its fit fails", ""]
            ),
        ]
        background = sum_as_given(events, 1 - events.column("sQ"))
        rows.append(["Background, by 1 − sQ", _describe_total(background), f"√Σ (1 − sQ)²{joined}"])
        names = [name for _, name, _ in events.config.components()]
        for name in names if events.config.fit.per_component else ():
            if "sW" in totals:
                by_sw = measure(events, Query(weight="sW", component=name))
                text = describe_measurement(float(by_sw.values), float(by_sw.errors))
                rows.append([f"Component {name}, by sW_{name}", text, influence])
            total = sum_as_given(events, events.column(f"sQ_{name}"))
            rows.append([f"Component {name}, by sQ_{name}", _describe_total(total), squares])
        yield table(["Yield", "Rows" if joined else "Events", "Error from"], rows)

    def _systematic_error(self) -> Iterator[Html]:
        """Yield the table of the sources of systematic error, and the picture of the shapes."""
        if (systematics := self.systematics) is None:
            return
        totals, sample = self.comparison.totals, self.events.sample
        if systematics.shifts:
            rows = source_rows(systematics, float(totals[leading_weight(totals)].errors[0]))
            yield table(["Source and variation", "Shift", ""], rows)
        yield tag("p", " ".join(systematics.notes))
        if systematics.by_source:
            yield tag("p", advice(systematics, sample))
        if (alternatives := systematics.plan.alternatives) and alternatives.chosen:
            yield figure(
                partial(draw_alternatives, sample=sample, alternatives=alternatives, log=self.log),
                "The standard alternatives over the data, with their backgrounds dashed.",
                "All describe the data about as well, but they split the events differently.",
                self._explain_labels(),
            )

    def _model(self) -> Iterator[Html]:
        """Yield the pictures of the model against all the data, and against the worst slices."""
        prepared = self.events.prepared
        axes = range(len(self.events.config.reference))
        draw = partial(draw_projections, config=prepared.config, log=self.log)
        everything = prepared.model_test.spectra[0]
        shown = [Panel("All events", axis, project(prepared, everything, axis)) for axis in axes]
        yield figure(
            partial(draw, shown=shown, columns=len(shown)),
            "The data, and the sum of every event's shapes with the yields fitted again.",
            "A pull is the distance of a bin from the model, in standard deviations.",
            "About 95% of them should lie in the grey band.",
            self._explain_labels(),
        )
        if slices := worst_slices(prepared, SHOWN_SLICES):
            titled = [(describe_slice(self.events, s, self.labels), s) for s in slices]
            shown = [Panel(title, a, project(prepared, s, a)) for a in axes for title, s in titled]
            yield figure(
                partial(draw, shown=shown, columns=len(slices)),
                "The slices that fit worst, each with its own yields.",
                f"They were picked from {len(prepared.model_test.spectra) - 1}, "
                "so a right model too looks a little worse here.",
                self._explain_labels(*(s.variable or "" for s in slices)),
            )

    def _global_parameters(self) -> Iterator[Html]:
        """Yield the table of the parameters that have one value for a group or for all events."""
        rows = [
            [name, describe_measurement(p["value"], p["error"]), fitted["group"] or "all events"]
            for fitted in self.events.prepared.facts["global_parameters"]
            for name, p in fitted["parameters"].items()
        ]
        if rows:
            yield table(["Global parameter", "Value", "Fitted to"], rows[:LISTED_PARAMETERS])
        if len(rows) > LISTED_PARAMETERS:
            yield tag("p", f"The output records {len(rows) - LISTED_PARAMETERS:,} more.")

    def _varying_parameters(self) -> Iterator[Html]:
        """Yield the curves of the parameters that vary, and notes on those that do not."""
        prepared = self.events.prepared
        fits = {g: fit for g, fit in enumerate(prepared.sample.fits) if fit}
        if names := sorted({name for fit in fits.values() for name in fit.undetermined}):
            where = " in some groups" if len(fits) > 1 else ""
            reason = "since there is too little of their component"
            yield tag("p", f"These stay at their starts{where}, {reason}: {', '.join(names)}.")
        largest = sorted(sorted(fits, key=lambda g: -fits[g].rows.size)[: len(COLOURS)])
        omits_groups = len(fits) > len(largest)
        by_group = [list(parameter_bands(fits[g])) for g in largest]
        all_bands = [band for bands in by_group for band in bands]
        varying = {band[:2] for band in all_bands if band.varies}
        varying_names = {name for name, _ in varying}
        constants = {b.parameter: b.values for b in all_bands if b.parameter not in varying_names}
        if constants:
            where = f" in the largest {len(largest)} groups" if omits_groups else ""
            listed = ", ".join(
                name + f" = {values.mean():.5g}".replace("-", "−") if len(fits) == 1 else name
                for name, values in constants.items()
            )
            yield tag("p", f"These show no sign of varying{where}: {listed}.")
        if not varying:
            return
        by_group = [[band for band in bands if band[:2] in varying] for bands in by_group]
        names = group_names(self.events, prepared.index.group_starts[largest], self.labels)
        local = ", ".join(p.name for p in prepared.model(0).parameters if p.name in varying_names)
        note = (
            f"For {local}, sW and sQ use the curve, and Q the value from each neighbourhood's fit."
        )
        yield figure(
            partial(draw_bands, groups=dict(zip(names, by_group, strict=True)), labels=self.labels),
            "Each parameter that varies, against each variable that it depends on.",
            "The band is one standard deviation.",
            "A curve is the mean over the events of the parameter's component, so it also shows "
            "the effect of any correlated variable.",
            note if local else "",
            f"These are the largest {len(largest)} of {len(fits)} groups." if omits_groups else "",
            self.labels.explain(band.variable for bands in by_group for band in bands),
        )

    def _overlays(self) -> Iterator[Html]:
        """Yield the picture of the signal in each variable, by each weight."""
        overlays = self.comparison.overlays
        leader = leading_weight(self.comparison.totals)
        yield figure(
            partial(draw_overlays, overlays=overlays, labels=self.labels, log=self.log),
            f"The signal yield by {'sW, by ' * (leader == 'sW')}sQ, by Q and by one global sPlot.",
            f"The strips show each one's difference from {leader}, over the error of {leader}.",
            "All come from the same events, so they should differ by less than their error "
            "bars suggest.",
            "Where sQ's error is the larger, it scatters that much more in the strip."
            * (leader == "sW"),
            "Q has no error bars in so large a sample, unless you give --error."
            * any(np.isnan(overlay.sums["Q"].errors).any() for overlay in overlays),
            "Where Q stays on one side over many bins, it is biased.",
            "The global sPlot has one set of shapes for all events, so it is biased where the "
            "true shapes vary.",
            self.labels.explain(overlay.variable for overlay in overlays),
        )

    def _simulation(self) -> Iterator[Html]:
        """Yield the picture of the signal beside the accepted simulation, if the config has one."""
        config = self.events.config
        overlays = []
        faults: dict[str, None] = {}
        for overlay in self.comparison.overlays if config.simulation.accepted else ():
            try:
                overlays.append(overlay_simulation(config, overlay))
            except InputError as error:
                faults[str(error)] = None
        for fault in faults:
            warn(fault)
            yield box("warning", "Warning: the simulation cannot be drawn", fault)
        if overlays:
            yield figure(
                partial(draw_simulation, overlays=overlays, labels=self.labels, log=self.log),
                "The signal, and the accepted simulation scaled to it.",
                "The band is the error from the simulation's size.",
                "A ratio that is not flat shows physics or a detector that the simulation lacks.",
                self.labels.explain(overlay.variable for overlay in overlays),
            )

    def _notes(self) -> Iterator[Html]:
        """Yield the table of the checks that gave no warning."""
        notes = [[check.topic, check.measured] for check in self.findings if not check.advice]
        yield table(["Check", "Outcome"], notes, kind="words")
        coordinates = [c.column for c in self.events.config.neighbours.coordinates]
        if explained := self._explain_labels(*coordinates):
            yield tag("p", explained)

    def _weights(self) -> Iterator[Html]:
        """Yield the pictures of the weights, and the table of the fits' statuses."""
        events = self.events
        yield figure(
            partial(draw_weighted_reference, events=events, labels=self.labels, log=self.log),
            "The reference, weighted by Q and by 1 − Q.",
            "A background that does not peak should run smoothly under the signal.",
            self._explain_labels(),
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
        """Yield pictures of a few neighbourhoods' fits: typical, worst and failed ones."""
        events = self.events
        fitter = Fitter(events.prepared)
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
                fits.append(fit := fit_again(fitter, int(candidates[0]), events.dataset))
                candidates = candidates[~np.isin(candidates, [fit.entry, *fit.entries])]
            if fits:
                drawing = partial(draw_fits, fits=fits, config=events.config)
                yield figure(drawing, caption, self._explain_labels())
        yield tag("p", "qfactor inspect --entry N shows the fit of any event.")


def make_report(
    events: WeightedEvents,
    variables: Sequence[str] = (),
    *,
    error: Method | None = None,
    log: bool | None = None,
    systematics: bool = False,
) -> Report:
    """Measure what the report shows. It has the signal in the coordinates and in `variables`."""
    labels = Labels(events.config)
    shown = [c.column for c in events.config.neighbours.coordinates] + list(variables)
    distinct = {labels.name(text): text for text in shown}
    comparison = compare(events, list(distinct.values()), error)
    shifts = None
    if systematics:
        query = Query(weight=cast(Weight, leading_weight(comparison.totals)))
        shifts = study_measurement(events, query, measure(events, query))
    return Report(events, labels, comparison, diagnose(events, comparison, labels), log, shifts)
