"""The systematic error: the user's variations, and the standard alternatives to the shapes."""

import html
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
import yaml
from iminuit import Minuit
from matplotlib.axes import Axes

from qfactor_cli import InputError, compute
from qfactor_cli.analysis import systematics
from qfactor_cli.analysis.variations import written_variations
from qfactor_cli.candidates.alternatives import find_alternatives
from qfactor_cli.candidates.replacing import Replacer
from qfactor_cli.candidates.slicing import histograms_of
from qfactor_cli.config.load import load_config
from qfactor_cli.io.dataset import from_arrays
from qfactor_cli.model.model import Model
from qfactor_cli.prepare.fitted_sample import fit_sample


def free(start, low, high, fit="global", **more):
    return {"start": start, "min": low, "max": high, "fit": fit, **more}


PEAK = {"shape": "gaussian", "mean": free(5.28, 5.25, 5.31), "sigma": free(0.02, 0.005, 0.06)}
WIDTHS = ["signal.sigma=0.018", "signal.sigma=0.024"]


def make_config(variations=None, **changes):
    return {
        "input": {"files": "in.parquet"},
        "reference": {"column": "m", "range": [5.0, 5.6]},
        "neighbours": {"n_c": 100, "coordinates": ["c"]},
        "signal": PEAK,
        "background": {"shape": "polynomial", "degree": 1},
        "output": {"file": "q.parquet"},
        "analysis": {"weight": "sW", "variations": variations or {}},
    } | changes


def make_events(n=1500, wide=0.0, drift=0.0):
    """There are n signal events, of which the fraction `wide` is four times as wide."""
    rng = np.random.default_rng(0)
    c = rng.random(3 * n)
    widths = np.where(rng.random(n) < wide, 0.08, 0.02) * (1 + drift * (c[:n] - 0.5))
    m = np.r_[rng.normal(5.28, widths), rng.uniform(5, 5.6, 2 * n)]
    return {"m": m, "c": c, "t": rng.exponential(np.repeat([1.5, 0.7], [n, 2 * n]))}


def write(variations):
    pq.write_table(pa.table(make_events()), "in.parquet")
    Path("config.yaml").write_text(yaml.safe_dump(make_config(variations), sort_keys=False))
    return "config.yaml"


def test_the_largest_shifts_add_in_quadrature():
    both = ["background.degree=2", "signal.mean=5.282"]
    config, data = make_config({"shapes": [], "width": WIDTHS, "rest": [both]}), make_events()

    def lifetime(t, tau):
        return np.exp(-t / tau) / tau

    def measured(settings=(), **option):
        result = compute(config, data=data, settings=settings, workers=1)
        cost = result.likelihood(lifetime, "t")
        minuit = Minuit(cost, tau=1)
        minuit.tol = 1e-4
        fit = cost.estimate(minuit.migrad(), **option)
        return result.yields("c", bins=[0, 0.3, 1], **option), result.means("t", **option), fit

    def numbers(settings=()):
        yields, mean, fit = measured(settings)
        assert yields.systematic_errors is None
        return np.r_[yields.values, mean.values, fit.values["tau"]]

    nominal = numbers()
    narrow, wide, rest = (abs(numbers(each) - nominal) for each in (*WIDTHS, both))
    yields, mean, fit = measured(systematics=True)
    errors = np.r_[yields.systematic_errors, mean.systematic_errors, fit.systematic_errors["tau"]]
    np.testing.assert_allclose(errors, np.hypot(np.maximum(narrow, wide), rest), rtol=0.02)
    assert mean.systematic_errors.shape == ()
    assert repr(fit).count("±") == 2
    shift = fit.shifts["width: signal.sigma=0.024"]["tau"]
    assert abs(shift) == pytest.approx(wide[-1], rel=0.02)


def test_a_hidden_tail_is_covered_without_fitting_neighbourhoods(monkeypatch):
    config = make_config(background={"shape": "polynomial", "degree": 2})
    result = compute(config, data=make_events(6000, wide=0.15), workers=1)
    monkeypatch.setattr("qfactor_cli.analysis.weighted.fit_in_memory", None)
    total = result.yields(systematics=True)
    miss = abs(total.values - 6000)
    assert 4 * total.errors < miss < 2 * total.systematic_errors < 6 * miss


def test_the_commands_agree(command):
    config = write({"<b>width": WIDTHS, "cut": "input.select=c > 0.5", "n": "neighbours.n_c=9000"})
    command("run", config, "--workers", 1)
    scan = command("scan", config, "--plot", "scan.png")
    sources = np.array([row["key"] for row in scan.rows])
    assert [row["counted"] for row in scan.rows[-4:]] == ["yes", "yes", "no", "failed"]
    assert "unless that is corrected for acceptance" in scan.err
    assert "The variation n: neighbours.n_c=9000 failed" in scan.err
    shifts = np.abs(scan.numbers("shift"))
    expected = np.hypot(*(shifts[sources == name].max() for name in ("shapes", "<b>width")))
    hist = command("hist", config, "--systematics")
    assert hist.numbers("error_systematic") == pytest.approx([expected])
    columns = list(hist.rows[0])
    assert columns.index("error_systematic") > columns.index("error_paper_total")

    command("report", config)
    page = Path("config_report.html").read_text()
    value, error = hist.numbers("yield")[0], hist.numbers("error")[0]
    assert f"<b>{value:,.0f} ± {error:,.0f} ± {expected:,.0f}</b>" in page
    assert html.escape("<b>width") in page
    assert "<b>width" not in page
    assert "The largest source is" in page
    assert "The standard alternatives over the data" in page


def test_plots_and_histograms_hold_the_systematic_errors(command, monkeypatch):
    config, boxes = write({"shapes": [], "width": WIDTHS}), []
    monkeypatch.setattr(Axes, "bar", lambda _, x, heights, *rest, **style: boxes.append(heights))
    command("run", config, "--workers", 1)
    # The second time, the files must be known as ours.
    for _ in range(2):
        files = "--plot", "c.png", "--root", "c.root"
        errors = command("hist", config, "c", "--bins", 3, "--systematics", *files)
    with uproot.open("c.root") as file:
        for name, column in (("yield", "error"), ("yield_systematic", "error_systematic")):
            np.testing.assert_allclose(file[name].values(), errors.numbers("yield"))
            np.testing.assert_allclose(file[name].errors(), errors.numbers(column))
    np.testing.assert_allclose(boxes[-1], 2 * errors.numbers("error_systematic"))


def test_a_cut_counts_in_a_mean():
    config = make_config({"shapes": [], "cut": "input.select=t > 0.2"})
    result = compute(config, data=make_events(), workers=1)
    assert result.yields(systematics=True).systematic_errors == 0
    # An exponential has no memory, so the cut adds itself to the mean.
    assert result.means("t", systematics=True).systematic_errors == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize("name", ["scan", "report", "check", "hist --systematics"])
@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("signal.alpha=3", "gaussian has no such parameter"),
        ("signal.sigma", "key.path=value"),
        ("input.select=cc > 0", "no column 'cc'"),
        ("input.event=nope", "no column 'nope'"),
        ("neighbours.group_by=nope", "no column 'nope'"),
        ("signal.sigma=0.02 * nope", "nope"),
        ("output.prefix=a", "changes no weight"),
    ],
)
def test_a_bad_variation_is_refused_before_any_fit(command, monkeypatch, name, setting, words):
    monkeypatch.setattr("qfactor_cli.prepare.fitted_sample.fit_groups", None)
    with pytest.raises(InputError, match=rf"(?s)analysis\.variations\.mine: .*{words}"):
        command(*name.split(), write({"mine": [WIDTHS[0], setting]}))


def test_a_path_in_a_variation_is_relative_to_the_config(command, tmp_path, monkeypatch):
    write({"sample": ["input.files=b.parquet", "input={files: [b.parquet]}"]})
    pq.write_table(pa.table(make_events(100)), "b.parquet")
    monkeypatch.chdir(tmp_path.parent)
    config = load_config(tmp_path / "config.yaml")
    files = [variation.config.input.files for variation in written_variations(config)]
    assert files == [[str(tmp_path / "b.parquet")]] * 2
    with pytest.raises(InputError, match="cannot be varied"):
        written_variations(config, make_events())


def test_a_variation_that_loses_events_has_failed(monkeypatch):
    result = compute(make_config({"shapes": [], "w": WIDTHS[0]}), data=make_events(), workers=1)
    fit = systematics.compute_weights

    def losing(*arguments, **options):
        events = fit(*arguments, **options)
        events.fitted = events.fitted[::2]
        return events

    monkeypatch.setattr(systematics, "compute_weights", losing)
    with systematics.silenced():
        study = systematics.study(result._events, systematics.Query(), np.zeros(()), None)
    assert "fail for 50% of the events" in study.warnings[0]


def candidates(**changes):
    """The notes, and the model of each candidate peak on the config's own background."""
    config = load_config(make_config(**changes))
    model = Model(config)
    values = {name: p.start for name, p in model.floating.items()} | dict.fromkeys(model.columns, 1)
    replacer = Replacer(config, model, 0, values, ["peak_mean_0"])
    configs = [replacer.config(peak, replacer.continua[0]) for peak in replacer.peaks[1:]]
    return replacer, [Model(each) for each in configs]


@pytest.mark.parametrize(
    ("signal", "reason"),
    [
        ({"shape": "gaussian", "mean": 5.28, "sigma": 0.02}, "its parameters are all fixed"),
        ({"shape": "template", "files": "mc.root", "shift": free(0, -1, 1)}, "it is a template"),
    ],
)
def test_a_known_peak_stays(signal, reason):
    replacer, models = candidates(signal=signal)
    assert not models
    assert replacer.notes == [f"The shape of signal is not varied, since {reason}."]
    assert len(replacer.continua) > 3


def test_a_background_without_a_continuum_is_said_to_stay():
    replacer, _ = candidates(background={"shape": "gaussian", "mean": 4, "sigma": free(1, 0.2, 3)})
    assert len(replacer.continua) == 1
    assert replacer.notes[0].startswith("The shape of background is not varied, since it is a peak")


def test_constraints_drifts_and_natural_widths_stay():
    alpha = free(1.5, 0.3, 4, constraint={"mean": 1.6, "sigma": 0.1})
    sigma = free(0.02, 0.005, 0.06, "smooth", varies_with="t")
    ball = PEAK | {"shape": "crystal_ball", "alpha": alpha, "n": 3, "sigma": sigma}
    models = candidates(signal=ball)[1]
    assert len(models) > 2
    for model in models:
        assert [p.constraint for p in model.floating.values() if p.constraint] == [(1.6, 0.1)]
        assert {p.varies_with for p in model.floating.values() if p.fit == "smooth"} == {("t",)}
        assert "peak_mean_0" not in model.floating
    models = candidates(signal=PEAK | {"shape": "voigtian", "width": 0.008})[1]
    assert len(models) > 2
    assert {model.factors[0].settings["width"].value({}) for model in models} == {0.008}


def test_tied_peaks_change_together():
    parameters = {"mass": PEAK["mean"], "width": PEAK["sigma"]}
    first = {"name": "B0", "shape": "gaussian", "mean": "mass", "sigma": "width"}
    second = first | {"name": "Bs", "mean": "mass + 0.087", "sigma": "1.02 * width"}
    apart = PEAK | {"name": "other", "mean": 5.1}
    backgrounds = [{"shape": "polynomial", "degree": 1}, second, apart]
    models = candidates(parameters=parameters, signal=first, background=backgrounds)[1]
    assert len(models) > 8
    for model in models:
        b0, bs, other = (
            [f for f in model.factors if f.key.startswith(model.keys[name])]
            for name in ("B0", "Bs", "other")
        )
        assert [f.names for f in b0] == [f.names for f in bs]
        assert [f.names for f in other] == [{"other_sigma"}]


def test_a_width_that_drifts_is_not_taken_for_tails():
    signal = PEAK | {"sigma": free(0.02, 0.003, 0.06, "smooth")}
    config = load_config(make_config(signal=signal))
    dataset = from_arrays(make_events(drift=1.5))
    alternatives = find_alternatives(fit_sample(config, dataset), dataset)
    assert len(alternatives.histograms.counts) == 4
    best = min(pair.score for pair in alternatives.plausible)
    assert alternatives.nominal.score(3) < best + 3


@pytest.mark.parametrize("drift", [0, 1])
def test_the_order_of_a_peaks_parts_does_not_matter(drift):
    core = PEAK | {"mean": "mass", "sigma": free(0.02, 0.005, 0.04, "smooth")}
    wide = core | {"sigma": free(0.08, 0.05, 0.12)}
    dataset = from_arrays(make_events(3000, wide=0.25, drift=drift))

    def extremes(first, fraction, second):
        parts = [first | {"fraction": free(fraction, 0, 1)}, second]
        config = make_config(signal={"shape": "sum", "parts": parts})
        sample = fit_sample(load_config(config | {"parameters": {"mass": PEAK["mean"]}}), dataset)
        found = find_alternatives(sample, dataset)
        return len(found.histograms.counts), found.chosen[0].fit.signal, found.chosen[-1].fit.signal

    assert extremes(wide, 0.3, core) == pytest.approx(extremes(core, 0.7, wide), rel=0.01)


def test_weights_shared_events_and_a_resolution_column():
    events = make_events(drift=1.5) | {"event": np.arange(4500), "w": np.full(4500, 3.0)}
    doubled = from_arrays({name: np.tile(values, 2) for name, values in events.items()})
    config = make_config(
        input={"weight": "w", "event": "event"},
        parameters={"scale": free(1, 0.5, 2)},
        signal=PEAK | {"sigma": "scale * (0.005 + 0.03 * c)"},
    )
    sample = fit_sample(load_config(config), doubled)
    histograms, unit = histograms_of(sample, doubled)
    assert (unit, histograms.counts.sum()) == pytest.approx((6, 4500))
    nominal = find_alternatives(sample, doubled).nominal
    assert nominal.signal == pytest.approx(1500, abs=2 * nominal.error)
    assert nominal.values["scale"] == pytest.approx(1, abs=0.1)


def test_each_of_two_references_is_varied():
    events = make_events()
    rng = np.random.default_rng(1)
    events["m2"] = np.r_[rng.normal(5.28, 0.02, 1500), rng.uniform(5, 5.6, 3000)]
    config = make_config(
        reference=[{"column": name, "range": [5.0, 5.6]} for name in ("m", "m2")],
        signal={"shape": "product", "factors": [PEAK, PEAK]},
        background={"shape": "product", "factors": [{"shape": "polynomial", "degree": 1}] * 2},
    )
    dataset = from_arrays(events)
    alternatives = find_alternatives(fit_sample(load_config(config), dataset), dataset)
    assert {pair.name.split()[-1] for pair in alternatives.plausible} == {"m", "m2"}
    signals = [pair.fit.signal for pair in alternatives.plausible]
    assert signals == pytest.approx([1500] * len(signals), rel=0.06)


def test_a_change_of_the_mass_scale_counts_though_events_cross_the_ends():
    variations = {"shapes": [], "scale": ["reference.column=m*1.001"]}
    config = make_config(variations, signal=PEAK | {"mean": 5.28})
    data = make_events()
    nominal = compute(config, data=data, workers=1).yields(systematics=True)
    scaled = compute(config, data=data, settings=variations["scale"], workers=1).yields()
    assert scaled.n_events < nominal.n_events
    assert nominal.systematic_errors == pytest.approx(abs(scaled.values - nominal.values))
