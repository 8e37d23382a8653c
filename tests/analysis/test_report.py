from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import spearmanr

from qfactor_cli.analysis.diagnostics import diagnose, misuses
from qfactor_cli.analysis.obtain import compute_weights
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import from_arrays
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.toy import generate
from tests.support import FLOATING_VOIGTIAN, paper_config, write_job

# Markup, and mathtext that cannot be parsed.
MASS, ANGLE = r"m <b>&amp; $\oops^$", '<script>"cos, θ" $_$ 角'
LEAK = "Background in other variables"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.text, self.tags, self.links = "", set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_names_stay_as_typed(tmp_path, command):
    events = generate(1000, 1000)
    job = write_job(
        tmp_path,
        {MASS: events["m3pi"], ANGLE: events["cos_theta"], "constant": np.ones(2000)},
        reference={"column": MASS, "range": [0.68, 0.88]},
        neighbours={"n_c": 100, "coordinates": [ANGLE, "constant"]},
    )
    command("run", job, "--workers", 1)
    Path("config_report.html").write_text("somebody's notes")
    with pytest.raises(InputError, match="--force"):
        command("report", job)
    command("report", job, "--force")
    page = Page(text := Path("config_report.html").read_text())
    assert f"{MASS}: weighted by Q" in page.text
    assert f"{ANGLE}, constant: weighted by Q" in page.text
    assert "The coordinate constant is constant" in page.text
    assert "script" not in page.tags
    assert [link.partition(",")[0] for link in page.links] == ["data:image/png;base64"] * 5
    assert command("report", job, "--html", "-").out == text

    assert list(command("inspect", job, "--entry", 0).rows[0])[3:] == [ANGLE, "constant", MASS]
    command("hist", job, MASS, "--plot", "h.svg")
    assert r"&lt;b&gt;&amp;amp; $\oops^$" in Path("h.svg").read_text()


def findings(events, *settings):
    config, dataset = load_config(paper_config(), settings=settings), from_arrays(events)
    found = diagnose(compute_weights(config, dataset, 1), prepare(config, dataset))
    return {finding.topic: finding for finding in found}


def warned(found):
    return {topic for topic, finding in found.items() if finding.advice}


def test_a_sound_run_is_warned_only_of_the_leak_which_matches_the_truth():
    events = generate(5000, 5000)
    found = findings(events)
    assert warned(found) == {LEAK}
    truth = np.average(1 - events["is_signal"], weights=events["true_Q"])
    assert float(found[LEAK].measured.partition("%")[0]) == pytest.approx(100 * truth, abs=2)
    assert LEAK not in warned(findings(generate(5000, 20)))


def test_a_wrong_shape():
    assert "Fit quality" in warned(findings(generate(2500, 2500), "signal.mean=0.80"))


def test_a_coordinate_that_hardly_counts():
    found = findings(generate(2500, 2500), "neighbours.coordinates.1.scale=1000")
    assert "too wide in phi," in found["Neighbourhood width"].advice


def test_a_coordinate_that_follows_the_reference():
    events = generate(2500, 2500)
    events["phi"] -= 30 * events["m3pi"]
    finding = findings(events)["Correlation with the reference"]
    assert f"{spearmanr(events['phi'], events['m3pi']).statistic:+.2f}" in finding.measured
    assert "phi with m3pi" in finding.advice


def test_signal_found_in_pure_background():
    assert "ΣQ against ΣsQ" in warned(findings(generate(0, 20_000)))


@pytest.mark.parametrize(
    ("settings", "count"),
    [([], 1), (["neighbours.include_self=false"], 0), (["signal.sigma.fit=global"], 0)],
)
def test_sq_with_a_shape_that_floats_on_the_event_itself(settings, count):
    config = load_config(paper_config(signal=FLOATING_VOIGTIAN), settings=settings)
    events = compute_weights(config, from_arrays(generate(150, 150)), 1)
    assert len(list(misuses(events, ["extra"], "sQ"))) == count
