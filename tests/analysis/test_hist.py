from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

from qfactor_cli.errors import InputError
from qfactor_cli.toy import generate
from tests.support import qfactor, read_parquet, write_job

BINS = ("cos_theta", "--bins", 5, "--range", -1, 1)
FITTED = slice(30, None)
PREFIXED = {"file": "q.parquet", "prefix": "qf_"}


def summed(run, values, edges=(-1, -0.6, -0.2, 0.2, 0.6, 1)):
    return np.histogram(run.events["cos_theta"][FITTED], edges, weights=values[FITTED])[0]


def test_every_column_against_numpy(run, command):
    done = command("hist", run.config, *BINS)
    w, q, sigma = run.events["w"], run.output["Q"], run.output["sigma_Q"]
    correlated, poisson = summed(run, abs(w) * sigma), np.sqrt(summed(run, w**2 * q))
    replicas = [summed(run, w * replica) for replica in run.output["Q_replicas"].T]
    expected = {
        "low": [-1, -0.6, -0.2, 0.2, 0.6],
        "high": [-0.6, -0.2, 0.2, 0.6, 1],
        "n_events": summed(run, np.ones(3000)),
        "yield": summed(run, run.output["Q_weighted"]),
        "error": np.std(replicas, axis=0, ddof=1),
        "error_fit_correlated": correlated,
        "error_fit_uncorrelated": np.sqrt(summed(run, (w * sigma) ** 2)),
        "error_poisson": poisson,
        "error_paper_total": np.sqrt(correlated**2 + poisson**2),
    }
    assert list(done.rows[0]) == [*expected, "p_value"]
    for name, values in expected.items():
        np.testing.assert_allclose(done.numbers(name), values, rtol=1e-9, err_msg=name)
    assert "12 bootstrap replicas" in done.err
    assert "Warning" not in done.err


def test_sq_and_background(run, command):
    w, sq = run.events["w"], run.output["sQ"]
    done = command("hist", run.config, *BINS, "--weight", "sQ")
    np.testing.assert_allclose(done.numbers("yield"), summed(run, w * sq))
    np.testing.assert_allclose(done.numbers("error"), np.sqrt(summed(run, (w * sq) ** 2)))
    assert "√Σ sQ²" in done.err
    done = command("hist", run.config, *BINS, "--weight", "background")
    np.testing.assert_allclose(done.numbers("yield"), summed(run, w * (1 - run.output["Q"])))


def test_uneven_bins_and_a_selection(run, command):
    done = command("hist", run.config, "cos_theta", "--edges", "-1,0,pi/4", "--select", "phi > 0")
    chosen = run.output["Q_weighted"] * (run.events["phi"] > 0)
    np.testing.assert_allclose(done.numbers("yield"), summed(run, chosen, [-1, 0, np.pi / 4]))


def test_an_expression_joins_our_columns_to_those_of_a_chain(tmp_path, command):
    events = generate(300, 300) | {"Q": np.resize([1, -1], 600)}
    job = write_job(tmp_path, events, input={"files": ["a.pq", "b.pq"]}, output=PREFIXED)
    for name, part in (("a.pq", pa.table(events)[:250]), ("b.pq", pa.table(events)[250:])):
        pq.write_table(part, tmp_path / name, row_group_size=100)
    command("run", job, "--workers", 1)
    ours = read_parquet(tmp_path / "q.parquet")
    done = command("hist", job, "qf_Q * phi", "--edges", "-4,0,4", "--select", "sQ > 0 && Q > 0")
    chosen = ours["qf_Q"] * (ours["qf_sQ"] > 0) * (events["Q"] > 0)
    expected = np.histogram(ours["qf_Q"] * events["phi"], [-4, 0, 4], weights=chosen)[0]
    np.testing.assert_allclose(done.numbers("yield"), expected)
    assert "is the input's column" not in done.err
    scanned = command("scan", job, "--vary", "neighbours.n_c=50", "--select", "qf_Q > 0.5")
    assert scanned.numbers("yield")[0] == pytest.approx(ours["qf_Q"][ours["qf_Q"] > 0.5].sum())
    command("run", job, "--workers", 1, "--set", "output.prefix=")
    done = command("hist", job, "phi", "--select", "Q > 0", "--set", "output.prefix=")
    assert "Q in 'Q > 0' is the input's column" in done.err


def test_a_usual_name_wins_over_a_stored_one(tmp_path, command):
    output = {"file": "q.parquet", "rename": {"Q": "paper", "sQ": "Q"}}
    command("run", job := write_job(tmp_path, generate(300, 300), output=output), "--workers", 1)
    q = read_parquet(tmp_path / "q.parquet")["paper"]
    done = command("hist", job, "phi", "--bins", 1, "--select", "Q > 0.3")
    assert done.numbers("yield") == pytest.approx(q[q > 0.3].sum())


def test_the_papers_error_on_request_with_its_small_yield_form(tmp_path, command):
    command("run", job := write_job(tmp_path, generate(300, 300)), "--workers", 1)
    done = command("hist", job, "m3pi", "--edges", "0.6,0.68,0.7,0.88", "--error", "paper")
    empty, few, many = done.numbers("yield")
    assert empty == 0 < few < 10 < many
    expected = [1 + np.sqrt(0.75), 1 + np.sqrt(few + 0.75), np.sqrt(many)]
    np.testing.assert_allclose(done.numbers("error_poisson"), expected)
    np.testing.assert_array_equal(done.numbers("error"), done.numbers("error_paper_total"))
    assert "the paper's total" in done.err


def test_two_variables_in_csv_and_in_real_root(run, command):
    arguments = ["cos_theta", "phi", "--edges", "-1,0.2,1", "--edges", "-pi,-1,0,pi"]
    done = command("hist", run.config, *arguments, "--root", "h2.root", "--plot", "h.svg")
    points = [run.events[name][FITTED] for name in ("cos_theta", "phi")]
    edges = [[-1, 0.2, 1], [-np.pi, -1, 0, np.pi]]
    expected = np.histogram2d(*points, edges, weights=run.output["Q_weighted"][FITTED])[0]
    np.testing.assert_allclose(done.numbers("yield"), expected.ravel())
    one = command("hist", run.config, *BINS, "--root", "h1.root")

    root = pytest.importorskip("ROOT")
    for path, table, lows in (("h2.root", done, ("x_low", "y_low")), ("h1.root", one, ("low",))):
        with root.TFile.Open(path) as file:
            histogram = file.Get("yield")
            for row in table.rows:
                at = histogram.FindBin(*(float(row[low]) + 1e-6 for low in lows))
                assert histogram.GetBinContent(at) == pytest.approx(float(row["yield"]))
                assert histogram.GetBinError(at) == pytest.approx(float(row["error"]))
            assert histogram.Integral() == pytest.approx(expected.sum())
            centre = np.average(points[0], weights=run.output["Q_weighted"][FITTED])
            assert histogram.GetMean() == pytest.approx(centre, abs=0.15)
            assert histogram.GetStdDev() > 0.4


@pytest.mark.parametrize(
    "output",
    [
        {"file": "out/{stem}.root", "dtype": "float32", "rename": {"Q": "Weight"}},
        {"file": "out/all.csv", "mode": "copy", "prefix": "qf_"},
    ],
)
def test_every_kind_of_output_gives_the_same_yields(run, tmp_path, command, output):
    halves = [{name: v[part] for name, v in run.events.items()} for part in np.s_[:900, 900:]]
    source = {"files": "*.parquet", "weight": "w"}
    job = write_job(
        tmp_path, halves[0], input=source, output=output, fit={"bootstrap": 12, "seed": 5}
    )
    pq.write_table(pa.table(halves[1]), tmp_path / "more.parquet")
    command("run", job, "--workers", 1)
    split, whole = (command("hist", c, *BINS, "--weight", "background") for c in (job, run.config))
    for name in ("yield", "error"):
        np.testing.assert_allclose(split.numbers(name), whole.numbers(name), rtol=1e-5)


def test_an_output_made_from_a_pipe(run, tmp_path, command):
    piped = {"input": (run.config.parent / "events.parquet").read_bytes(), "text": False}
    output = ["--output", tmp_path / "piped.arrow"]
    qfactor("run", run.config, "--input", "-", *output, **piped)
    expected = command("hist", run.config, *BINS).out
    assert command("hist", run.config, *BINS, *output).out == expected
    assert (
        qfactor("hist", run.config, *BINS, "--input", "-", *output, **piped).stdout.decode()
        == expected
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["extra"], "extra is not a coordinate"),
        (["phi", "--select", "extra > 1"], "extra > 1 is not a coordinate"),
        (["m3pi", "--weight", "sQ"], "sQ is not valid"),
        (["sqrt(phi)"], "which are left out"),
        (["phi", "--range", 10, 20], "No event is in these bins"),
    ],
)
def test_warnings(run, command, arguments, words):
    assert words in command("hist", run.config, *arguments).err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["cos_thet"], "cos_theta"),
        (["phi +"], r"cannot read 'phi \+'"),
        (["log(-extra)"], "not finite for every event"),
        (["phi", "--bins", 0], "from 1 to"),
        (["phi", "--range", 1, 1], "low then high"),
        (["phi", "--range", 0, "nan"], "finite number"),
        (["phi", "--range", 0, "inf"], "For an open bin"),
        (["phi", "--edges", "0,inf,inf"], "rising order"),
        (["phi", "--edges", "0,inf", "--root", "h.root"], "two finite edges"),
        (["phi", "--range", 1, "1+1e-15"], "narrower than the rounding"),
        (["phi", "--edges", "0,2,1"], "rising order"),
        (["phi", "--edges", "0,1", "--bins", 3], "one or the other"),
        (["phi", "extra", "--range", 0, 1], "once for each variable"),
        (["phi", "extra", "--bins", 2000], "4,000,000 in all"),
        (["phi", "extra", "w"], "one or two variables"),
        (["0 * phi"], "does not vary"),
        (["phi", "--plot", "h.jpg"], "must end in .png"),
        (["phi", "--output", "h.png"], "with --plot"),
        (["phi", "--output", "none.root"], "does not exist"),
    ],
)
def test_bad_input_writes_nothing(run, command, tmp_path, arguments, words):
    with pytest.raises(InputError, match=words):
        command("hist", run.config, *arguments, "--root", "h.root")
    assert not list(tmp_path.iterdir())


def test_an_output_of_another_config_is_refused(run):
    done = qfactor("hist", run.config, *BINS, "--set", "signal.sigma=0.006", code=2)
    assert "signal.sigma is 0.006, but was 0.005 in the run." in done.stderr
    assert not done.stdout


@pytest.mark.parametrize(
    ("arguments", "is_warned"),
    [
        (["phi", "--select", "m3pi > 0.75"], True),
        (["abs(1000 * `m3pi` - 782)"], True),
        (["phi", "--select", "extra > 0.1"], False),
    ],
)
def test_sq_in_a_cut_or_function_of_the_reference_is_warned_of(run, command, arguments, is_warned):
    done = command("hist", run.config, *arguments, "--weight", "sQ")
    assert ("sQ is not valid" in done.err) == is_warned


def test_open_bins(run, command):
    edges = "--edges", "-inf,-0.5,0,0.5,inf"
    done = command("hist", run.config, "cos_theta", *edges, "--root", "h.root", "--plot", "h.svg")
    expected = summed(run, run.output["Q_weighted"], [-1, -0.5, 0, 0.5, 1])
    np.testing.assert_allclose(done.numbers("yield"), expected)
    assert done.numbers("high")[-1] == np.inf
    with uproot.open("h.root") as file:
        np.testing.assert_allclose(file["yield"].values(flow=True), expected)
        assert file["yield"].axis().edges().tolist() == [-0.5, 0, 0.5]
    assert "−∞" in Path("h.svg").read_text()
    both = "cos_theta", "phi", *edges, "--edges", "0,1,inf"
    done = command("hist", run.config, *both, "--root", "h.root", "--plot", "h.svg")
    with uproot.open("h.root") as file:
        np.testing.assert_allclose(
            file["yield"].values(flow=True)[:, 1:].ravel(), done.numbers("yield")
        )
