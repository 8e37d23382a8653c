"""Means, ratios and covariances on the command line, and sW in files."""

import json
import os
import pty
import subprocess

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
import yaml

import qfactor_cli
from qfactor_cli.errors import InputError
from tests.analysis.test_sw import config, two_peaks
from tests.support import QFACTOR, qfactor, read_parquet

BINS = ("c", "--edges", "0,0.5,1")


def write(folder, events, **changes):
    pq.write_table(pa.table(events), folder / "in.parquet")
    settings = config(input={"files": "in.parquet"}, output={"file": "q.parquet"}) | changes
    (path := folder / "config.yaml").write_text(yaml.safe_dump(settings))
    return path


@pytest.fixture(scope="module")
def peaks(tmp_path_factory):
    path = write(tmp_path_factory.mktemp("peaks"), two_peaks())
    total = qfactor("run", path)
    measured = qfactor_cli.load(path).yields()
    assert f"Signal yield {measured.values:,.0f} ± {measured.errors:.0f}, by sW" in total.stderr
    return path


def test_means_with_their_covariance(peaks, command, tmp_path):
    options = ("--mean", "t", "--mean", "t**2", "--covariance", "cov.csv", "--plot", "means.png")
    for _ in range(2):
        done = command("hist", peaks, *BINS, *options)
    expected = qfactor_cli.load(peaks).means(["t", "t**2"], "c", bins=[0, 0.5, 1])
    assert list(done.rows[0])[:6] == ["quantity", "low", "high", "n_events", "mean", "error"]
    assert [row["quantity"] for row in done.rows] == ["t", "t", "t**2", "t**2"]
    np.testing.assert_allclose(done.numbers("mean"), expected.values.ravel())
    np.testing.assert_allclose(np.loadtxt(tmp_path / "cov.csv", delimiter=","), expected.covariance)
    (tmp_path / "cov.csv").write_text("1,2\n3,4\n")
    with pytest.raises(InputError, match="--force"):
        command("hist", peaks, *BINS, *options)


def test_a_ratio_in_hist_scan_and_root(peaks, command, tmp_path):
    options = (*BINS, "--component", "second", "--relative-to", "first")
    done = command("hist", peaks, *options, "--root", "ratio.root")
    assert done.numbers("ratio") == pytest.approx([0.5, 0.5], abs=3 * max(done.numbers("error")))
    with uproot.open(tmp_path / "ratio.root") as file:
        np.testing.assert_allclose(file["ratio"].errors(), done.numbers("error"))
    scan = command("scan", peaks, *options, "--vary", "parameters.width=0.03", "--plot", "s.png")
    np.testing.assert_allclose(scan.numbers("ratio")[:2], done.numbers("ratio"), rtol=1e-6)
    assert (scan.numbers("error")[2:] < scan.numbers("error")[:2]).all()


def test_a_terminal_gets_a_rounded_table(peaks):
    ours, theirs = pty.openpty()
    subprocess.run([*QFACTOR, "hist", peaks, *BINS, "--weight", "sQ"], stdout=theirs, check=True)
    lines = os.read(ours, 10_000).decode().splitlines()
    os.close(ours)
    os.close(theirs)
    expected = qfactor_cli.load(peaks).yields("c", bins=[0, 0.5, 1], weight="sQ")
    rest, last = zip(*(line.rsplit(maxsplit=1) for line in lines), strict=True)
    assert list(rest) == [line.strip() for line in repr(expected).splitlines()[1:]]
    assert last == ("p_value", *(f"{p:.2g}" for p in expected.p_values))


def test_labels_are_drawn_and_make_no_output_stale(peaks, command, tmp_path):
    labels = json.dumps({"c": "cos θ [$x$]"})
    command("hist", peaks, *BINS, "--set", f"analysis.labels={labels}", "--plot", "c.svg")
    assert "cos θ [$x$]" in (tmp_path / "c.svg").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--relative-to", "frist"), "no 'frist'"),
        (("--component", "first", "--relative-to", "first"), "divided by itself"),
        (("--mean", "t", "--error", "paper"), "only for yields"),
        (("--weight", "sW", "--error", "replicas"), "can have influence"),
        (("--covariance", "c.csv", "--error", "paper"), "--covariance"),
        (("--covariance", "c.txt"), r"\.csv"),
        ((*BINS, "--mean", "t", "--mean", "c", "--root", "h.root"), "one --mean"),
    ],
)
def test_options_that_do_not_combine(peaks, command, options, message):
    with pytest.raises(InputError, match=message):
        command("hist", peaks, *options)


@pytest.mark.parametrize("mode", ["copy", "friend"])
def test_an_input_keeps_its_own_sw(peaks, tmp_path, mode):
    events = two_peaks() | {"sW": np.arange(9500.0)}
    path = write(tmp_path, events, output={"file": "q.parquet", "mode": mode})
    assert "Warning" not in qfactor("run", path).stderr
    stored, expected = read_parquet(tmp_path / "q.parquet"), qfactor_cli.load(peaks)["sW"]
    np.testing.assert_array_equal(stored["qfactor_sW"], expected)
    np.testing.assert_array_equal(stored.get("sW", events["sW"]), events["sW"])
    np.testing.assert_array_equal(qfactor_cli.load(path).weights(), expected)


def test_the_error_of_a_run_with_fixed_shapes_adds_an_events_rows(tmp_path):
    events = two_peaks() | {"id": np.random.default_rng(0).integers(4000, size=9500)}
    fixed = {
        "parameters": {"place": 5.27, "width": 0.03},
        "background": {"shape": "polynomial", "degree": 2},
    }
    path = write(
        tmp_path, events, input={"files": "in.parquet", "event": "id", "weight": "c"}, **fixed
    )
    stated = json.loads(qfactor("run", path, "--json").stdout)["signal_yield"]
    by_event = np.bincount(events["id"], events["c"] * read_parquet(tmp_path / "q.parquet")["sQ"])
    assert (stated["value"], stated["error"]) == pytest.approx(
        (by_event.sum(), np.linalg.norm(by_event))
    )
