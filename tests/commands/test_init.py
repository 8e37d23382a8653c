"""`qfactor init`."""

import json
import re
import shutil

import numpy as np
import pytest
import uproot

from benchmarks.first_config import TUNED, UNSEEN, flat, mixture
from qfactor_cli import load
from qfactor_cli.config.load import load_config
from qfactor_cli.model.model import Model
from tests.commands.support import Z_MASS, command, contents, peaked, refused, save
from tests.io.support import FORMS, PLAIN, read, write_tree
from tests.support import PUBLIC_DATA, needs_public_data, qfactor, read_result

USUAL = ("--reference", "m", "--coordinates", "x,y")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init_and_run(*arguments, config="config.yaml"):
    said = command("init", *arguments, "--output", config).stderr + command("run", config).stderr
    loaded = load_config(config)
    return loaded, read_result(loaded.output.file)["Q"], said


def total(config):
    """The yield by the config's weight, and its statistical error."""
    yields = load(config.resolved()).yields()
    return float(yields.values), float(yields.errors)


def printed_yield(said):
    """The yield, its statistical error and the model's, as `init` prints them."""
    numbers = re.search(r"about (\S+) ± (\S+) events, .* adds about ± (\S+)\.", said).groups()
    return [float(number.replace(",", "")) for number in numbers]


def start(config, name):
    given = config.signal[0].parameters[name]
    return config.parameters.get(given, given).start if isinstance(given, str) else given.start


def test_from_the_toy_to_weights():
    command("toy", "omega.root")
    done = qfactor("init", "omega.root", "--reference", "m3pi", "--coordinates", "cos_theta,phi")
    assert "Tree events in omega.root: 20,000 rows" in done.stdout
    assert "is_signal  int32" in done.stdout
    assert "Warning" not in done.stderr + command("run", "config.yaml").stderr
    config = load_config("config.yaml")
    assert "passes its test" in done.stderr
    assert config.signal[0].shape == "voigtian"
    assert start(config, "mean") == pytest.approx(0.78256, abs=5e-4)
    assert [c.period for c in config.neighbours.coordinates] == [None, 2 * np.pi]
    mass, is_signal = read("omega.root", "m3pi", "is_signal")
    low, high = config.reference[0].range
    truth = is_signal[(mass >= low) & (mass <= high)].sum()
    assert read_result("omega_q.root")["Q"].sum() == pytest.approx(truth, rel=0.04)
    found, error = total(config)
    assert abs(found - truth) < 2.5 * error < 0.1 * truth
    assert f"about {found:,.0f} ± {error:,.0f} events" in done.stderr


@needs_public_data
@pytest.mark.parametrize(
    ("file", "reference", "mean", "signal", "precision"),
    [
        # The sum of separate fits in four bins of rapidity, between which the width changes.
        ("peakdata3.csv", "M", 9.446, 9126, 0.1),
        ("dimuon-Jpsi.csv", "M", 3.097, 109, 0.25),
        ("Zee_Run2011A.csv", Z_MASS, 91, 9190, 0.12),
    ],
)
def test_real_collisions(file, reference, mean, signal, precision):
    options = (PUBLIC_DATA / "cms" / file, "--reference", reference, "--coordinates", "eta1,eta2")
    config, _, said = init_and_run(*options)
    assert start(config, "mean") == pytest.approx(mean, rel=0.01)
    found, error = total(config)
    assert abs(found - signal) < 2 * error
    assert "Warning" not in said
    assert error < precision * signal
    if reference == Z_MASS:
        # Its tails trade events with the background, which the model's error has to hold too.
        assert np.hypot(error, printed_yield(said)[2]) < precision * signal
    # Trimming the range hardly moves the yield.
    low, high = config.reference[0].range
    cut = 0.01 * (high - low)
    trimmed = init_and_run(*options, "--range", low + cut, high - cut, config="trimmed.yaml")[0]
    after, other_error = total(trimmed)
    assert 0 < abs(after - found) < 2 * min(error, other_error)


def test_what_was_fitted_stays_floating():
    events = TUNED["Drifting mean, width and slope"](np.random.default_rng(0))
    said = command("init", save("e.parquet", events), "--reference", "m", "--coordinates", "c,u1")
    floating = Model(load_config("config.yaml")).floating
    for name in ("signal_mean", "signal_sigma", "background_slope"):
        assert floating[name].fit == "smooth"
        assert f"{name} varies with c, from" in said.stderr


def test_a_given_range_stays_and_what_is_missing_is_excluded():
    events = TUNED["Depleted ends"](np.random.default_rng(0))
    kept = abs(events["m"] - 1835) > 2
    file = save("e.parquet", {name: values[kept] for name, values in events.items()})
    options = ("--reference", "m", "--coordinates", "c", "--range", 1810, 1920)
    config, _, said = init_and_run(file, *options)
    assert config.reference[0].range == (1810, 1920)
    below, above = config.reference[0].spans
    assert 1816 < below[0] < 1827
    assert (below[1], above[0]) == pytest.approx((1833, 1837), abs=0.3)
    assert 1903 < above[1] < 1914
    found, error = total(config)
    assert abs(found - events["truth"].sum()) < 2.5 * error < 600
    assert "It leaves out 1810" in said
    assert "Warning" not in said


def test_a_yield_that_depends_on_the_shapes_is_not_passed_off():
    # With such short sidebands, some shapes fit this toy as well with a quarter more signal.
    events = UNSEEN["Breit-Wigner above a threshold"](np.random.default_rng([9, 10]))
    options = ["--reference", "m", "--coordinates", "c", "--range", "1.0", "1.04"]
    said = command("init", save("e.parquet", events), *options)
    signal, error, model_error = printed_yield(said.stderr)
    inside = (events["m"] > 1.0) & (events["m"] < 1.04)
    assert model_error > 0.1 * signal
    assert abs(signal - events["truth"][inside].sum()) < 2 * np.hypot(error, model_error)


def test_a_model_that_fails_is_not_passed_off():
    def square(rng, c):
        return rng.uniform(0.76, 0.8, c.size)

    events = mixture((0.6, 1), (15_000, square), (5000, flat(0.6, 1)))(np.random.default_rng(0))
    said = command("init", save("e.parquet", events), "--reference", "m", "--coordinates", "c")
    assert "Even the best model that was tried fails" in said.stderr
    assert said.stderr.count("does not describe the data") == 1
    assert "passes" not in said.stderr


@pytest.mark.parametrize("runs", [1, 3])
def test_rows_of_one_event(runs):
    rng, events = np.random.default_rng(0), peaked(900, 900)
    events["run"], events["event"] = np.divmod(np.arange(1800), 1800 // runs)
    events["tracks"] = rng.integers(2, 9, 1800)
    rows = np.repeat(np.arange(1800), rng.integers(1, 4, 1800))
    events = {name: values[rows] for name, values in events.items()}
    config, _, said = init_and_run(
        save("e.parquet", events | {"row": np.arange(rows.size)}), *USUAL
    )
    assert config.input.event == ["run", "event"][runs == 1 :]
    assert "Warning" not in said
    del events["event"]
    said = command("init", save("f.parquet", events), *USUAL, "-o", "-")
    assert "  event:" not in said.stdout
    assert "input.event" in said.stderr


def test_an_azimuth_is_known_by_its_values():
    events = peaked(3000, 3000)
    events["x"], events["y"] = 2 * np.pi * events["x"], 6 * events["y"] - 3
    config, _, said = init_and_run(save("e.parquet", events), *USUAL)
    assert [c.period for c in config.neighbours.coordinates] == [2 * np.pi, None]
    assert "Warning" not in said


@pytest.mark.parametrize(("signal", "background"), [(100, 200), (60, 60), (300, 0)])
def test_small_samples(signal, background):
    config, q, said = init_and_run(save("few.parquet", peaked(signal, background)), *USUAL)
    assert config.neighbours.n_c < 100
    assert "Warning" not in said
    assert q.sum() == pytest.approx(signal, abs=3 * signal**0.5)


@pytest.mark.parametrize(
    "names",
    [
        ("m: #1", "a, b", "phi (rad)"),
        ("null", "1.10", "*'\""),
        ("μ\nsignal: 1", "- [x", "\x1b[2J{stem}"),
    ],
)
def test_odd_names_stay_text(tmp_path, names):
    (folder := tmp_path / "a: b #[c]").mkdir()
    file = save(
        folder / "~{stem} 'é'.parquet", dict(zip(names, peaked(300, 300).values(), strict=True))
    )
    options = ("--reference", names[0], "--coordinates", ",".join(names[1:]))
    assert "\x1b" not in command("init", file, "--output", "-").stderr
    config, q, _ = init_and_run(file, *options, config=folder / "my config.yaml")
    assert config.input.files == [str(file)]
    assert [each.column for each in config.reference + config.neighbours.coordinates] == [*names]
    assert q.sum() == pytest.approx(300, abs=45)


def test_expressions_outliers_and_clashing_names():
    events = peaked(300, 300) | {"Q": np.zeros(600)}
    events["x"][np.argmin(abs(events["m"] - 0.78))] = -999
    options = ("--reference", "1000 * m", "--coordinates", "atan2(x, y),x", "--coordinates", "y")
    config, _, said = init_and_run(save("e.parquet", events), *options)
    found = [(c.column, c.scale) for c in config.neighbours.coordinates]
    assert found == [("atan2(x, y)", None), ("x", "rank"), ("y", None)]
    assert start(config, "mean") == pytest.approx(780, abs=2)
    assert config.output.prefix == "qf_"
    assert "Warning" not in said


@pytest.mark.parametrize("files", [["chain_a.root", "chain_b.root"], ["*.root"], ["."]])
def test_several_files_and_a_second_run(tmp_path, files):
    for name in ("chain_a.root", "chain_b.root"):
        shutil.copy(FORMS / name, tmp_path)
    _, q, _ = init_and_run(*files, "--reference", "mass", "--coordinates", "phi")
    assert q.size == 2000
    assert "2,000 events in" in command("run", "config.yaml").stderr


def test_a_config_behind_a_link_or_on_stdout_finds_its_data(tmp_path):
    (tmp_path / "deep" / "down").mkdir(parents=True)
    (tmp_path / "link").symlink_to("deep/down")
    save("e.parquet", peaked(300, 300))
    command("init", "e.parquet", *USUAL, "-o", "link/a.yaml")
    (tmp_path / "deep" / "b.yaml").write_text(
        command("init", "e.parquet", *USUAL, "-o", "-").stdout
    )
    for config in ("link/a.yaml", "deep/b.yaml"):
        assert load_config(config).input.files == [str(tmp_path / "e.parquet")]


def test_several_trees():
    write_tree("two.root", peaked(300, 300), "long")
    with uproot.update("two.root") as file:
        file.mktree("short", peaked(100, 100))
    shown = command("init", "two.root", "-o", "look.yaml").stdout
    assert "short  200 rows" in shown
    assert "Tree long in two.root: 600 rows" in shown
    assert "long (600 rows), short (200 rows). Choose" in refused("init", "two.root", *USUAL)
    assert init_and_run("two.root", *USUAL, "--tree", "short")[1].size == 200


def test_without_a_peak_nothing_is_invented():
    said = command("init", save("flat.parquet", peaked(0, 5000)), *USUAL).stderr
    assert "Found no peak in m" in said
    assert "Fill in signal" in said
    assert "signal.mean: is blank" in refused("run", "config.yaml")
    command("run", "config.yaml", "--set", "signal.mean=0.78", "--set", "signal.sigma=0.01")


def test_two_events_are_no_peak():
    events = peaked(2, 0) | {"m": [0.3349, 0.7651]}
    assert "Found no peak" in command("init", save("e.parquet", events), *USUAL).stderr


def test_two_peaks():
    events = peaked(3000, 3000)
    events["m"][:1000] = np.random.default_rng(1).normal(0.85, 0.004, 1000)
    config, _, said = init_and_run(save("two.parquet", events), *USUAL)
    assert "also peaks at 0.8" in said
    assert 0.81 < config.reference[0].range[1] < 0.84
    config, q, _ = init_and_run("two.parquet", *USUAL, "--range", 0.82, 0.88, config="b.yaml")
    assert config.reference[0].range == (0.82, 0.88)
    assert q.sum() == pytest.approx(1000, rel=0.08)


def test_nothing_is_overwritten_unasked(tmp_path):
    save("e.parquet", peaked(300, 300))
    (tmp_path / "config.yaml").write_text("mine")
    before = contents(tmp_path)
    assert "--force" in refused("init", "e.parquet")
    assert "is an input" in refused("init", "e.parquet", "-o", "e.parquet", "--force")
    assert contents(tmp_path) == before
    command("init", "e.parquet", "--force")
    assert "reference.column: is blank" in refused("run", "config.yaml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.root"], "does not exist"),
        (["-"], "cannot name a pipe"),
        ([PLAIN, "--reference", "mas"], "Did you mean 'mass'?"),
        ([PLAIN, "--reference", "1"], "nearly constant"),
        ([PLAIN, "--reference", "sqrt(-mass)"], "No row has a value"),
        ([PLAIN, "--coordinates", "cos_theta", "phi"], "--coordinates A,B"),
        ([PLAIN, "--reference", "mass", "--range", 680, 880], "no event lies in it"),
        ([PLAIN, "--range", 1, 0], "from low to high"),
        ([PLAIN, "--reference", "mass", "--select", "mass < 0"], "--select: no row passes"),
        ([PLAIN, "--select", "mas > 0"], "no column 'mas'"),
        ([PLAIN, "--define", "mass"], "NAME=EXPR"),
        ([PLAIN, "--define", "a=1", "--define", "a=2"], "defined twice"),
        ([PLAIN, "--define", "mass=1"], "would hide the column"),
        ([FORMS / "empty.root", "--reference", "mass"], "no events"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, arguments, message):
    assert message in refused("init", *arguments)
    assert not contents(tmp_path)


def test_a_config_is_not_written_under_a_data_files_name(tmp_path):
    assert "End it in .yaml" in qfactor("init", PLAIN, "-o", tmp_path / "q.root", code=2).stderr


def test_a_cut_and_definitions_serve_the_proposal_and_the_run():
    events = peaked(1000, 1000)
    # A taller peak, which the cut removes.
    other = peaked(3000, 0, seed=1)
    other["m"] -= 0.06
    other["y"] += 1
    save("e.parquet", {name: np.r_[events[name], other[name]] for name in events})
    options = "--define", "mev = 1000 * m", "--define", "no=y >= 1", "--select", "!no"
    config, _, said = init_and_run("e.parquet", *options, "--reference", "mev", *USUAL[2:])
    assert (config.define, config.input.select) == ({"mev": "1000 * m", "no": "y >= 1"}, "!no")
    assert start(config, "mean") == pytest.approx(780, abs=2)
    assert "about {:,.0f} ± {:,.0f} events".format(*total(config)) in said


def test_it_lists_the_vectors():
    names = [f"L_{part}" for part in ("PX", "PY", "PZ", "M")] + ["v.x", "v.y", "v.z", "lone_pt"]
    listed = command("init", save("e.parquet", {name: [1.0] for name in names})).stdout
    assert listed.endswith(
        "form:\n  L  four-vector of L_PX, L_PY, L_PZ, L_M\n  v  three-vector of v.x, v.y, v.z\n"
    )


def test_every_command_tells_rows_from_events():
    events = peaked(700, 700) | {"event": np.arange(1400)}
    save("e.parquet", {name: np.r_[values, values[:600]] for name, values in events.items()})
    _, _, said = init_and_run("e.parquet", *USUAL, "--range", 0.68, 0.88)
    assert "input.event is [event]" in said
    assert "The 2,000 fitted rows belong to 1,400 events" in said
    assert "2,000 to fit, from 1,400 events" in command("check", "config.yaml").stdout
    assert json.loads(command("check", "config.yaml", "--json").stdout)["distinct_events"] == 1400
    said = command("hist", "config.yaml", "--weight", "sQ").stderr
    assert "√Σ sQ², with each event's rows added first" in said
