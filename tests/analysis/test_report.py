import re
from html.parser import HTMLParser
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from qfactor_cli.analysis.scales import Labels, choose_bins
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.toy import generate
from qfactor_cli.wording import describe_measurement
from tests.support import paper_config, write_job

# Markup, and mathtext that cannot be parsed.
MASS, ANGLE = r"m <b>&amp; $\oops^$", '<script>"cos, θ" $_$ 角'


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
    assert f"of {ANGLE} with {MASS}" in page.text
    assert "The coordinate constant is constant" in page.text
    assert "script" not in page.tags
    assert [link.partition(",")[0] for link in page.links] == ["data:image/png;base64"] * 8
    assert command("report", job, "--html", "-").out == text

    assert list(command("inspect", job, "--entry", 0).rows[0])[3:] == [ANGLE, "constant", MASS]
    command("hist", job, MASS, "--plot", "h.svg")
    assert r"&lt;b&gt;&amp;amp; $\oops^$" in Path("h.svg").read_text()


@pytest.fixture
def drawn(monkeypatch):
    """The axes of each figure that is made. Laying them out would take most of the time."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure.axes))
    return figures


def test_it_opens_with_the_yield_and_the_verdict(run, command, drawn):
    arguments = "--variable", "extra", "--variable", "m3pi", "--error", "paper", "--log"
    arguments += ("--no-systematics",)
    text = Page(command("report", run.config, "--html", "-", *arguments).out).text
    fitted = run.output["fit_status"] < 3
    weights = run.events["w"][fitted] * run.output["sQ"][fitted]
    expected = f"{weights.sum():,.0f} ± {np.linalg.norm(weights):.0f}"
    assert re.search(f"Signal yield {expected}.*passes its test.*Single fits", text, re.DOTALL)
    assert "the paper's total" in text
    assert "systematic" not in text
    overlays = drawn[2]
    assert [axes.get_xlabel() for axes in overlays[1::2]] == ["cos_theta", "phi", "extra", "m3pi"]
    assert {axes.get_yscale() for axes in (*overlays[::2], drawn[0][0])} == {"log"}
    assert [len(axes.containers) for axes in overlays[::2]] == [3, 3, 3, 1]
    with pytest.raises(InputError, match="extra"):
        command("report", run.config, "--variable", "exrta")


def test_a_wrong_model_is_the_one_warning(tmp_path, command, drawn):
    job = write_job(tmp_path, generate(2500, 2500))
    command("run", job, "--workers", 1, "--set", "signal.mean=0.79")
    done = command("report", job, "--html", "-", "--set", "signal.mean=0.79")
    assert done.out.count('class="check') == done.out.count("The model fails its test") == 1
    assert done.err.count("Warning") == 1
    assert "does not describe the data" in Page(done.out).text


def test_groups_two_references_and_a_window(tmp_path, command, drawn):
    rng, smooth = np.random.default_rng(0), {"start": 0.1, "min": 0.02, "max": 0.3, "fit": "smooth"}
    x, y = np.hstack([rng.normal(0, 0.1, (2, 1500)), rng.uniform(-1, 1, (2, 1500))])
    columns = {"x": x, "y": y, "c": rng.uniform(size=3000), "g": rng.choice(["a", "<b>"], 3000)}
    y[:1500] *= 0.5 + columns["c"][:1500]
    peak, line = (
        {"shape": "gaussian", "mean": 0, "sigma": 0.1},
        {"shape": "polynomial", "degree": 1},
    )
    job = write_job(
        tmp_path,
        columns,
        reference=[
            {"column": "x", "range": [-1, 1], "exclude": [[0.5, 0.6]]},
            {"column": "y", "range": [-1, 1]},
        ],
        neighbours={"n_c": 100, "coordinates": ["c"], "group_by": ["g"]},
        signal={"shape": "product", "factors": [peak, peak | {"sigma": smooth}]},
        background={"shape": "product", "factors": [line, line]},
    )
    command("run", job, "--workers", 1)
    assert (
        'class="check warning' not in command("report", job, "--html", "-", "--no-systematics").out
    )
    assert [axes.get_xlabel() for axes in drawn[0][1::2]] == ["x", "y"]
    (band,) = drawn[2]
    assert {name.strip() for name in band.get_legend_handles_labels()[1]} == {"g = a", "g = <b>"}


@pytest.mark.parametrize(
    ("arguments", "scales"),
    [
        (["phi"], ("linear", "linear")),
        (["phi", "--log"], ("linear", "log")),
        (["extra"], ("linear", "log")),
        (["extra", "--no-log"], ("linear", "linear")),
        (["extra", "--edges", "0.01,0.03,0.1,0.3,1"], ("log", "linear")),
        (["extra", "--log", "--range", -2, -1], ("linear", "linear")),
    ],
)
def test_the_axes_of_hist(run, command, drawn, arguments, scales):
    command("hist", run.config, *arguments, "--plot", "h.png")
    assert (drawn[0][0].get_xscale(), drawn[0][0].get_yscale()) == scales


def test_log_serves_maps_and_scans(run, command, drawn):
    command("hist", run.config, "phi", "cos_theta", "--log", "--plot", "h.png")
    assert [axes.get_yscale() for axes in drawn[0][2:]] == ["log", "log"]
    command("scan", run.config, "phi", "--vary", "fit.bootstrap=0", "--log", "--plot", "s.png")
    assert [axes.get_yscale() for axes in drawn[1]] == ["linear", "log", "linear"]
    with pytest.raises(InputError, match="Add --plot"):
        command("hist", run.config, "phi", "--log")


def test_logarithmic_ticks_are_plain_text(run, command):
    command("hist", run.config, "extra", "--log", "--plot", "h.svg")
    assert "<!-- 100 -->" in (text := Path("h.svg").read_text())
    assert "mathdefault" not in text


def test_only_a_long_tail_gets_logarithmic_bins():
    rng = np.random.default_rng(0)
    assert choose_bins(rng.lognormal(0, 1.2, 5000), 20).is_log
    assert not choose_bins(rng.exponential(1, 5000), 20).is_log
    assert not choose_bins(rng.uniform(0, 1, 5000), 20).is_log
    assert choose_bins(rng.integers(3, size=50) * 1.0, 20).edges.tolist() == [-0.5, 0.5, 1.5, 2.5]
    assert choose_bins(np.append(rng.uniform(0, 1, 5000), -999), 20).edges[0] >= 0


def test_labels():
    long, other = (
        "sqrt(2 * pt1 * pt2 * (cosh(eta1 - eta2) - 1))",
        "a_first_long_name + a_second_long_name",
    )
    reference = {"column": long, "range": [0.68, 0.88]}
    labels = Labels(load_config(paper_config(reference=reference, define={"t": "-(p - q)**2"})))
    assert [labels(text) for text in ("t", "-((p-q) ** 2)", "2 * t")] == ["t", "t", "2 * t"]
    assert [labels(text) for text in (long.replace(" ", ""), other)] == ["reference", "variable 1"]
    assert labels.explain(["t", other, other]) == f"“variable 1” is {other}."


def test_a_measurement_is_rounded_to_its_error():
    assert describe_measurement(20430.4, 6026.2) == "20,430 ± 6,026"
    assert describe_measurement(-0.012345, 0.00123) == "−0.0123 ± 0.0012"
    assert describe_measurement(-1e-9, 2.0) == "0.0 ± 2.0"


def test_the_cut_is_shown_and_only_what_varies_is_drawn(tmp_path, command, drawn):
    rng, smooth = np.random.default_rng(0), {"start": 0.1, "min": -0.3, "max": 0.3, "fit": "smooth"}
    c, d = rng.uniform(size=(2, 3000))
    x = np.r_[rng.normal(0, 0.05 + 0.1 * c[:2000]), rng.uniform(-1, 1, 1000)]
    cut = " && ".join(["d < 2"] * 20)
    job = write_job(
        tmp_path,
        {"x": x, "c": c, "d": d},
        input={"select": cut},
        reference={"column": "x", "range": [-1, 1]},
        neighbours={"n_c": 100, "coordinates": ["c", "d"]},
        signal={"shape": "gaussian", "mean": smooth, "sigma": smooth | {"min": 0.02}},
    )
    command("run", job, "--workers", 1)
    text = Page(
        command("report", job, "--html", "-", "--error", "paper", "--no-systematics").out
    ).text
    assert text.index(cut) < text.index("Yields") < text.rindex(cut)
    mean = re.search(r"no sign of varying: signal_mean = (\S+)\.", text)[1]
    assert abs(float(mean.replace("−", "-"))) < 0.01
    assert [(a.get_ylabel(), a.get_xlabel()) for a in drawn[2]] == [("signal_sigma", "c")]
    titles = " ".join(axes.get_title() for axes in drawn[1])
    assert "≤" in titles
    assert not re.search(r"\.\d{5}|e−", titles)


def test_long_variations_do_not_overlap_in_a_scan(run, command, drawn):
    shapes = (
        f"{{shape: voigtian, mean: 0.78256000000, width: 0.00844000000, sigma: {sigma:.40f}}}"
        for sigma in (0.004, 0.005, 0.006, 0.007)
    )
    options = "--set", "fit.bootstrap=0", "--weight", "sQ", "--workers", 1, "--plot", "s.png"
    bins = "cos_theta", "--edges", "-1,0,inf"
    command("scan", run.config, *bins, "--vary", f"signal={','.join(shapes)}", *options)
    axes = drawn[0][0]
    axes.figure.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in axes.get_yticklabels()]
    assert all(upper.y0 > lower.y1 for upper, lower in pairwise(boxes))
