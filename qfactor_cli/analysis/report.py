"""One HTML page about a run, with its pictures inside it."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np
import yaml
from scipy.special import chdtrc

from qfactor_cli.analysis.canvas import Drawing, render
from qfactor_cli.analysis.diagnostics import Finding
from qfactor_cli.analysis.inspection import EventFit, fit_again
from qfactor_cli.analysis.plot_fit import draw_fits
from qfactor_cli.analysis.plot_sample import draw_distributions, draw_split
from qfactor_cli.analysis.saving import MARK
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.analysis.yields import describe_errors, sum_yields
from qfactor_cli.fit.results import Status
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.run.fitter import Fitter
from qfactor_cli.version import __version__
from qfactor_cli.weights import KINDS
from qfactor_cli.wording import abridged, describe_yield

SHOWN_FITS = 3


class _Html(str):
    """Markup of ours. Any other text is escaped on its way into the page."""


def _tag(name: str, *children: str, attributes: str = "") -> _Html:
    inner = "".join(child if isinstance(child, _Html) else escape(child) for child in children)
    return _Html(f"<{name}{attributes}>{inner}</{name}>\n")


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> _Html:
    head = _tag("tr", *(_tag("th", heading) for heading in headings))
    return _tag("table", head, *(_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows))


def _figure(draw: Drawing, caption: str) -> _Html:
    data = base64.b64encode(render(draw)).decode()
    image = _Html(f'<img alt="{escape(caption)}" src="data:image/png;base64,{data}">')
    return _tag("figure", image, _tag("figcaption", caption))


def _overview(events: WeightedEvents, prepared: Prepared) -> Iterator[_Html]:
    totals = {kind.title: sum_yields(events, kind=kind) for kind in KINDS.values()}
    yield _table(
        ["Total", "Events", "Error from"],
        [
            [
                weight,
                f"{describe_yield(y.values)} ± {describe_yield(y.errors)}",
                describe_errors(y),
            ]
            for weight, y in totals.items()
        ],
    )
    counts = np.bincount(events.column("fit_status"))
    yield _table(
        ["Status", "Rows", "Share"],
        [
            [f"{status}: {Status(status).meaning}", f"{count:,}", f"{count / counts.sum():.1%}"]
            for status, count in enumerate(counts.tolist())
            if count
        ],
    )
    if held := [
        [name, "{value:.6g} ± {error:.2g}".format(**parameter), fitted["group"] or "all events"]
        for fitted in prepared.facts["global_parameters"]
        for name, parameter in fitted["parameters"].items()
    ]:
        yield _table(["Global parameter", "Value", "Fitted to"], held)


def _checks(findings: Sequence[Finding]) -> Iterator[_Html]:
    for finding in sorted(findings, key=lambda finding: not finding.advice):
        verdict = "Warning" if finding.advice else "OK"
        yield _tag(
            "div",
            _tag("b", f"{verdict}: {finding.topic}"),
            _tag("p", str(finding)),
            attributes=f' class="check {verdict.lower()}"',
        )


def _extreme_fits(events: WeightedEvents, prepared: Prepared) -> Iterator[_Html]:
    rows = events.fitted[events.column("fit_ndf")[events.fitted] > 0]
    chi2, ndf = events.column("fit_chi2")[rows], events.column("fit_ndf")[rows]
    # χ²/ndf orders the fits whose probabilities underflow.
    ranked = rows[np.lexsort((-chi2 / ndf, chdtrc(ndf, chi2)))] if rows.size else events.fitted
    failed = np.flatnonzero(events.column("fit_status") == Status.FAILED)
    fitter = Fitter(prepared)
    kinds = {"Best fits": ranked[::-1], "Worst fits": ranked, "Failed fits": failed}
    for title, candidates in kinds.items():
        fits: list[EventFit] = []
        # Neighbours have almost the same fit, so each picture is from another place.
        while candidates.size and len(fits) < SHOWN_FITS:
            fits.append(fit := fit_again(fitter, int(candidates[0])))
            candidates = candidates[~np.isin(candidates, [fit.entry, *fit.entries])]
        if fits:
            order = "" if title == "Failed fits" else ", by χ² probability"
            caption = f"{title}{order}. qfactor inspect --entry N shows any event's fit."
            yield _tag("h2", title)
            yield _figure(partial(draw_fits, fits=fits, config=events.config), caption)


def _body(
    events: WeightedEvents, prepared: Prepared, findings: Sequence[Finding]
) -> Iterator[_Html]:
    config = events.config
    yield _tag("h2", "Yields")
    yield from _overview(events, prepared)
    yield _tag("h2", "Checks")
    yield from _checks(findings)
    for title, variables in (
        ("Reference", [(r.column, r.range) for r in config.reference]),
        ("Coordinates", [(c.column, None) for c in config.neighbours.coordinates]),
    ):
        caption = f"{', '.join(name for name, _ in variables)}: weighted by Q and by 1 − Q"
        caption += f", times {config.input.weight}." if config.input.weight else "."
        if title == "Reference":
            caption += " The background should run smoothly under the peak."
        yield _tag("h2", title)
        yield _figure(partial(draw_split, events=events, variables=variables), caption)
    yield _tag("h2", "Weights and fits")
    yield _figure(
        partial(draw_distributions, events=events),
        "One entry for each fitted event. χ²/ndf should centre on 1. fit_radius is the distance "
        "to the farthest neighbour, in scaled coordinates.",
    )
    yield from _extreme_fits(events, prepared)
    yield _tag("h2", "Config")
    text = yaml.safe_dump(
        config.resolved(), sort_keys=False, default_flow_style=None, allow_unicode=True
    )
    yield _tag("pre", text)


def make_page(events: WeightedEvents, prepared: Prepared, findings: Sequence[Finding]) -> bytes:
    config = events.config
    title = f"Q-factors of {abridged([Path(file).name for file in config.input.files], 1)}"
    summary = (
        f"{events.dataset.rows:,} rows, {events.fitted.size:,} with weights. Each fit takes the "
        f"{config.neighbours.n_c:,} nearest events. Page made by qfactor {__version__}."
    )
    body = "".join([_tag("h1", title), _tag("p", summary), *_body(events, prepared, findings)])
    page = Template((files("qfactor_cli.analysis") / "report.html").read_text(encoding="utf-8"))
    return page.substitute(mark=MARK, title=escape(title), body=body).encode(errors="replace")
