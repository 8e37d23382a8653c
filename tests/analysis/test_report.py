from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import spearmanr

from qfactor_cli.analysis.diagnostics import diagnose, misuses
from qfactor_cli.analysis.obtain import compute_weights
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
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
    found = diagnose(compute_weights(load_config(paper_config(), settings=settings), events, 1))
    return {finding.topic: finding for finding in found}


def warned(found):
    return {topic for topic, finding in found.items() if finding.advice}


def test_a_sound_run_is_not_warned_of_and_its_leak_matches_the_truth():
    events = generate(5000, 5000)
    found = findings(events)
    assert not warned(found)
    truth = np.average(1 - events["is_signal"], weights=events["true_Q"])
    assert float(found[LEAK].measured.partition("%")[0]) == pytest.approx(100 * truth, abs=2)


def test_a_wrong_shape():
    found = findings(generate(2500, 2500), "signal.mean=0.80")
    assert "does not describe the data" in found["From the run"].advice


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
    found = findings(generate(0, 20_000))
    assert not warned(found)
    assert "Q is biased" in found["ΣQ against ΣsQ"].measured


@pytest.mark.parametrize(
    ("expression", "count"),
    [
        ("cos_theta < 0.3", 0),
        ("log(2 + cos_theta) * sin(phi) + pi", 0),
        ("forward && m3pi > 0.7", 0),
        ("fit_status == 0", 0),
        ("extra", 1),
        ("cos_theta + extra", 1),
        ("mixed", 1),
        ("entry % 2 == 0", 1),
    ],
)
def test_only_what_does_not_follow_from_the_coordinates_is_a_misuse_of_q(expression, count):
    define = {"forward": "cos_theta > 0", "mixed": "forward * extra"}
    events = compute_weights(load_config(paper_config(define=define)), generate(150, 150), 1)
    assert len(list(misuses(events, [expression], events.kind("Q")))) == count


def test_sq_with_a_local_shape_needs_no_warning():
    events = compute_weights(
        load_config(paper_config(signal=FLOATING_VOIGTIAN)), generate(150, 150), 1
    )
    assert not list(misuses(events, ["extra"], events.kind("sQ")))
